"""Every method on every reference under every condition, and what is kept of the runs."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version

import numpy as np

from gtfhsr.evaluate.experiment.contenders import Contender
from gtfhsr.evaluate.experiment.preparation import Preparation
from gtfhsr.evaluate.experiment.protocol import Protocol
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.experiment.sweeps import SOLVERS, SweepPoint, sweep_points
from gtfhsr.evaluate.experiment.trials import Row, Trial, attempt
from gtfhsr.evaluate.report.figures import Portrait
from gtfhsr.methods.result import Iteration
from gtfhsr.methods.settings import BgsSettings
from gtfhsr.runtime.limits import cpu_limit
from gtfhsr.version import __version__

Progress = Callable[[int, int], None]


@dataclass
class Study:
    """What lies beyond `rows` is of the first reference under the protocol's showcase condition."""

    references: Sequence[Reference]
    preparation: Preparation
    protocol: Protocol
    methods: Sequence[Contender]
    rows: list[Row] = field(default_factory=list)
    portraits: dict[str, Portrait] = field(default_factory=dict)
    histories: dict[str, Sequence[Iteration]] = field(default_factory=dict)
    cores: dict[str, tuple[np.ndarray, tuple[int, int, int]]] = field(default_factory=dict)  # with the block
    swept: list[tuple[SweepPoint, Row]] = field(default_factory=list)

    def compare(self, progress: Progress) -> None:
        total = len(self.references) * len(self.protocol.conditions) * len(self.methods)
        progress(0, total)
        for reference in self.references:
            for condition in self.protocol.conditions:
                problem = self.protocol.problem(reference, condition)
                for method in self.methods:
                    row, trial = attempt(method, problem, reference, condition)
                    self.rows.append(row)
                    if trial and reference is self.references[0] and condition == self.protocol.showcase:
                        self._keep(method, trial)
                    progress(len(self.rows), total)

    def sweep(self, progress: Progress) -> None:
        reference, condition = self.references[0], self.protocol.showcase
        points, problem = (
            sweep_points(self.methods, reference.cube.shape),
            self.protocol.problem(reference, condition),
        )
        compared = (row for row in self.rows if (row.scene, row.condition) == (reference.name, condition))
        done = {method.settings: row for method, row in zip(self.methods, compared)}
        for point in points:
            row = done.get(point.method.settings) or attempt(point.method, problem, reference, condition)[0]
            self.swept.append((point, row))
            progress(len(self.swept), len(points))

    def record(self) -> dict[str, str]:
        """What it takes to repeat the study, apart from its scenes and methods."""
        packages = [f"{name} {version(name)}" for name in ("numpy", "scipy", "numba")]
        return {
            "seed": str(self.protocol.seed),
            "protocol": str(self.protocol),
            "preparation": self.preparation.of_bands if self.protocol.is_wald else str(self.preparation),
            "versions": ", ".join([f"gtfhsr {__version__}", *packages, f"Python {platform.python_version()}"]),
            "machine": f"{platform.machine()}, {cpu_limit().amount} threads",
        }

    def _keep(self, method: Contender, trial: Trial) -> None:
        reference = self.references[0]
        self.portraits[method.name] = Portrait.of(trial.cube, reference.cube, reference.wavelengths)
        if method.name in SOLVERS and trial.result and isinstance(method.settings, BgsSettings):
            if trial.result.history:
                self.histories[method.name] = trial.result.history
            if trial.result.core is not None and trial.result.core.any():
                self.cores[method.name] = trial.result.core, method.settings.block
