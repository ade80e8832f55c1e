"""One method on one pair: timed, checked and scored."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.core.event import install_timer

from gtfhsr.evaluate.experiment.contenders import Contender, summary
from gtfhsr.evaluate.experiment.protocol import Problem
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.scores import scores
from gtfhsr.methods.result import Result

# Each figure's heading and decimals.
COLUMNS = {
    "psnr": ("PSNR", 2),
    "rmse": ("RMSE", 3),
    "sam": ("SAM", 3),
    "ssim": ("SSIM", 4),
    "seconds": ("seconds", 2),
}


@dataclass(frozen=True, eq=False)
class Trial:
    cube: np.ndarray
    result: Result | None  # of our own methods
    figures: dict[str, float]  # those of COLUMNS


@dataclass(frozen=True)
class Row:
    """A line of the tables: figures, or the reason that there are none."""

    scene: str
    condition: str
    method: str
    figures: dict[str, float]
    failure: str = ""


def run_trial(method: Contender, problem: Problem, reference: Reference) -> Trial:
    output, seconds = _timed(method, problem)
    result = output if isinstance(output, Result) else None
    cube = np.asarray(output if result is None else result.cube)
    if cube.shape != reference.cube.shape:
        raise ValueError(f"it returned shape {cube.shape}, and the cube has {reference.cube.shape}")
    if not np.isfinite(cube).all():  # the metrics would leave those values out, to the method's credit
        raise ValueError("it returned values that are not finite")
    found = scores(reference.cube, cube, len(cube) / len(problem.hsi))
    found |= {"rmse": 255 * found["rmse"], "seconds": seconds}
    return Trial(cube, result, {name: found[name] for name in COLUMNS})


def attempt(method: Contender, problem: Problem, reference: Reference, condition: str) -> tuple[Row, Trial | None]:
    """`run_trial`, with a failure put in the row so that the experiment goes on."""
    try:
        trial = run_trial(method, problem, reference)
    except (Exception, SystemExit) as error:
        return Row(reference.name, condition, method.name, {}, summary(error)), None
    return Row(reference.name, condition, method.name, trial.figures), trial


def _timed(method: Contender, problem: Problem) -> tuple[Any, float]:
    # Numba holds this lock while it compiles or loads its cache, for a user's kernels as for ours.
    compiling: list[float] = []
    with install_timer("numba:compiler_lock", compiling.append):
        started = time.perf_counter()
        output = method.fuse(problem)
        elapsed = time.perf_counter() - started
    return output, max(elapsed - sum(compiling), 0.0)
