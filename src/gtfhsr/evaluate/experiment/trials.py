"""One method on one pair: timed, checked and scored."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba.core.event import install_timer

from gtfhsr import metrics
from gtfhsr.evaluate.experiment.contenders import Contender
from gtfhsr.evaluate.experiment.problem import Problem
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.scores import scores
from gtfhsr.methods.result import Result


class Column(NamedTuple):
    heading: str
    unit: str
    decimals: int
    better: int  # 1 if higher is, and −1 if lower is


COLUMNS = {
    "psnr": Column("PSNR", "dB", 2, 1),
    "rmse": Column("RMSE", "0–255", 3, -1),
    "sam": Column("SAM", "°", 3, -1),
    "ssim": Column("SSIM", "", 4, 1),
    "ergas": Column("ERGAS", "", 3, -1),
    "cc": Column("CC", "", 4, 1),
    "uiqi": Column("UIQI", "", 4, 1),
    "q2n": Column("Q2n", "", 4, 1),
    "d_lambda": Column("Dλ", "", 4, -1),
    "d_s": Column("Ds", "", 4, -1),
    "hqnr": Column("HQNR", "", 4, 1),
    "held_out": Column("held-out band", "dB", 2, 1),
    "seconds": Column("time", "s", 2, -1),
}
_SLOW_SCORES: dict[str, Any] = {"cc": metrics.cc, "uiqi": metrics.uiqi, "q2n": metrics.q2n}


@dataclass(frozen=True, eq=False)
class Trial:
    cube: np.ndarray
    result: Result | None  # of a method from the registry
    figures: dict[str, float]  # some of COLUMNS


@dataclass(frozen=True)
class Row:
    """A line of the tables: figures, or the reason that there are none."""

    scene: str
    condition: str
    method: str
    figures: dict[str, float]
    failure: str = ""
    seed: int = 0
    estimated: str = ""  # what the method got from our calibration


def run_trial(method: Contender, problem: Problem, reference: Reference, every_score: bool = True) -> Trial:
    cube, result, seconds = _fuse(method, problem)
    if problem.is_measured:
        assert reference.real_scale is not None
        found = reference.real_scale.scores(cube, lambda reduced: _fuse(method, reduced)[0])
    else:
        found = scores(reference.cube, cube, len(cube) / len(problem.hsi))
        found["rmse"] *= 255
        found |= {name: score(reference.cube, cube) for name, score in _SLOW_SCORES.items() if every_score}
    return Trial(cube, result, found | {"seconds": np.nan if method.folder else seconds})


def _fuse(method: Contender, problem: Problem) -> tuple[np.ndarray, Result | None, float]:
    output, seconds = _timed(method, problem)
    result = output if isinstance(output, Result) else None
    cube = np.asarray(output if result is None else result.cube)
    if cube.shape != problem.shape:
        raise ValueError(f"it returned shape {cube.shape}, and the cube has {problem.shape}")
    if not np.isfinite(cube).all():  # the metrics would leave those values out, to the method's credit
        raise ValueError("it returned values that are not finite")
    return cube, result, seconds


def _timed(method: Contender, problem: Problem) -> tuple[Any, float]:
    # Numba holds this lock while it compiles or loads its cache, for a user's kernels as for ours.
    compiling: list[float] = []
    with install_timer("numba:compiler_lock", compiling.append):
        started = time.perf_counter()
        output = method.fuse(problem)
        elapsed = time.perf_counter() - started
    return output, max(elapsed - sum(compiling), 0.0)
