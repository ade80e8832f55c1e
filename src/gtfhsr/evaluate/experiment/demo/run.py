"""A first fusion, on a scene whose truth is known."""

from dataclasses import dataclass

from gtfhsr.evaluate.experiment.contenders import contender
from gtfhsr.evaluate.experiment.output.tables import tabulate, text_table
from gtfhsr.evaluate.experiment.preparation import Preparation
from gtfhsr.evaluate.experiment.problem import Problem
from gtfhsr.evaluate.experiment.protocol import Protocol
from gtfhsr.evaluate.experiment.references import Reference, load_references
from gtfhsr.evaluate.experiment.trials import Row, Trial, run_trial

_CONDITION, _RATIO = "agk4", 4
_METHODS = ("cubic", "bgs", "guided")
_SCORES = ("psnr", "rmse", "sam", "ssim", "seconds")


@dataclass(frozen=True)
class Demo:
    reference: Reference
    problem: Problem
    trials: dict[str, Trial]

    def table(self) -> str:
        rows = [Row(self.reference.name, _CONDITION, name, trial.figures) for name, trial in self.trials.items()]
        return text_table(*tabulate(rows, _SCORES))


def demo_reference() -> Reference:
    return load_references((), Preparation(), _RATIO)[0]


def run_demo(reference: Reference) -> Demo:
    problem = Protocol((_CONDITION,), _RATIO).problem(reference, _CONDITION)
    return Demo(
        reference,
        problem,
        {name: run_trial(contender(name), problem, reference, every_score=False) for name in _METHODS},
    )
