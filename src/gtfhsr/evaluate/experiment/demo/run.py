"""A first fusion, on a scene whose truth is known."""

from dataclasses import dataclass

from gtfhsr.evaluate.experiment.contenders import contender
from gtfhsr.evaluate.experiment.preparation import Preparation
from gtfhsr.evaluate.experiment.protocol import Problem, Protocol
from gtfhsr.evaluate.experiment.references import Reference, load_references
from gtfhsr.evaluate.experiment.tables import text_table
from gtfhsr.evaluate.experiment.trials import Row, Trial, run_trial

_CONDITION, _RATIO = "agk4", 4
_METHODS = ("cubic", "bgs", "guided")


@dataclass(frozen=True)
class Demo:
    reference: Reference
    problem: Problem
    trials: dict[str, Trial]

    def table(self) -> str:
        rows = (Row(self.reference.name, _CONDITION, name, trial.figures) for name, trial in self.trials.items())
        return text_table(rows)


def demo_reference() -> Reference:
    return load_references((), Preparation(), _RATIO)[0]


def run_demo(reference: Reference) -> Demo:
    problem = Protocol((_CONDITION,), _RATIO).problem(reference, _CONDITION)
    return Demo(reference, problem, {name: run_trial(contender(name), problem, reference) for name in _METHODS})
