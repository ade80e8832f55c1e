"""Every method on every reference under every condition and seed, and what is kept of the runs."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from gtfhsr.errors import InputError
from gtfhsr.evaluate.experiment.contenders import Contender, summary
from gtfhsr.evaluate.experiment.exchange import export_pair, find_cube
from gtfhsr.evaluate.experiment.output.journal import Journal, Run
from gtfhsr.evaluate.experiment.preparation import Preparation
from gtfhsr.evaluate.experiment.problem import Problem
from gtfhsr.evaluate.experiment.protocol import FULL, Protocol
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.experiment.sweeps import SOLVERS, SweepPoint, sweep_points
from gtfhsr.evaluate.experiment.trials import Row, run_trial
from gtfhsr.evaluate.report.figures import Portrait
from gtfhsr.methods.protocol import Progress, Size
from gtfhsr.runtime.limits import cpu_limit
from gtfhsr.version import __version__


@dataclass
class Study:
    """`shown` and `swept` are of the first reference and seed, under the protocol's showcase condition."""

    references: Sequence[Reference]
    preparation: Preparation
    protocol: Protocol
    methods: Sequence[Contender]
    journal: Journal
    rows: list[Row] = field(default_factory=list)
    shown: dict[str, Run] = field(default_factory=dict)
    swept: list[tuple[SweepPoint, Row]] = field(default_factory=list)

    def check(self) -> None:
        """Refuse, before any fusion, a method whose package or whose cubes are missing."""
        for contender in self.methods:
            for name in self.pair_names() if contender.folder else ():
                find_cube(Path(str(contender.folder)), name)
            if contender.method is not None:
                shape = self.references[0].cube.shape
                hsi = shape[0] // self.protocol.ratio, shape[1] // self.protocol.ratio, shape[2]
                try:
                    contender.method.check(Size(hsi, (*shape[:2], self.references[0].msi_bands)))
                except InputError:
                    continue  # a scene that does not suit it fails its own rows

    def pair_names(self) -> Iterator[str]:
        """Name each pair that a method fuses."""
        for reference, condition, seed in self._cases():
            yield (name := self.protocol.name_of(reference, condition, seed))
            if condition == FULL and reference.real_scale:
                yield from (f"{name}_without{band + 1}" for band in reference.real_scale.held_out_bands)

    def export(self, folder: Path, suffix: str) -> None:
        """Write each of `pair_names`."""
        for reference, condition, seed in self._cases():
            problems = [self.protocol.problem(reference, condition, seed)]
            if condition == FULL and reference.real_scale:
                problems += map(problems[0].without_msi_band, reference.real_scale.held_out_bands)
            for problem in problems:
                export_pair(folder / (problem.name + suffix), problem, None if condition == FULL else reference.cube)

    def compare(self, progress: Progress) -> None:
        cases = list(self._cases())
        progress(0, total := len(cases) * len(self.methods))
        for reference, condition, seed in cases:
            problem = self.protocol.problem(reference, condition, seed)
            is_shown = (reference, condition) == (self.references[0], self.protocol.showcase)
            for method in self.methods:
                row, run = self._attempt(method, problem, reference, condition, is_shown)
                self.rows.append(row)
                if run and is_shown:
                    self.shown.setdefault(method.name, run)
                progress(len(self.rows), total)

    def sweep(self, progress: Progress) -> None:
        reference, condition = self.references[0], self.protocol.showcase
        if condition is None:
            return
        points, problem = sweep_points(self.methods, reference.cube.shape), self.protocol.problem(reference, condition)
        for point in points:
            self.swept.append((point, self._attempt(point.method, problem, reference, condition, False)[0]))
            progress(len(self.swept), len(points))

    def record(self) -> dict[str, str]:
        """What it takes to repeat the study, apart from its scenes and methods."""
        packages, seeds = [f"{name} {version(name)}" for name in ("numpy", "scipy", "numba")], self.protocol.seeds
        return {
            "seed": f"{seeds[0]} to {seeds[-1]}" if seeds[1:] else str(seeds[0]),
            "protocol": str(self.protocol),
            "preparation": self.preparation.of_bands if self.protocol.is_wald else str(self.preparation),
            "versions": ", ".join([f"gtfhsr {__version__}", *packages, f"Python {platform.python_version()}"]),
            "machine": f"{platform.machine()}, {cpu_limit().amount} threads",
        }

    def _cases(self) -> Iterator[tuple[Reference, str, int]]:
        for reference in self.references:
            for condition in self.protocol.conditions:
                if condition != FULL or reference.real_scale:
                    yield from ((reference, condition, seed) for seed in self.protocol.seeds)

    def _attempt(
        self, method: Contender, problem: Problem, reference: Reference, condition: str, is_shown: bool
    ) -> tuple[Row, Run | None]:
        """Take the run from the journal, or make it. A failure goes into the row, so that the experiment goes on."""
        place = reference.name, condition, method.name
        key = repr((place, method.description, method.identify(problem), problem.digest(), reference.digest))
        if (run := self.journal.find(key)) is None or (is_shown and run.portrait is None):
            try:
                trial = run_trial(method, problem, reference)
            except (Exception, SystemExit) as error:
                return Row(*place, {}, summary(error), problem.seed), None
            run = Run(trial.figures)
            if is_shown:
                portrait = Portrait.of(trial.cube, reference.cube, reference.wavelengths)
                solver = trial.result if method.name in SOLVERS else None
                run = Run(run.figures, portrait, *((solver.history, solver.core) if solver else ((), None)))
            self.journal.add(key, run)
        return Row(*place, run.figures, "", problem.seed, method.estimates(problem)), run
