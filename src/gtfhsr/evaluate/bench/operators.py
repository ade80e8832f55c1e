"""The public operators beside the best plain NumPy or SciPy, at the paper's size: 256² × 162, ratio 8, rank 12."""

import functools
import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gtfhsr import ops
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.sensors.psf import agk
from gtfhsr.runtime.threads import thread_budget

SIDE, BANDS, RATIO, RANK = 256, 162, 8, 12
BLOCK, WEIGHT = (8, 8, 3), 0.1
_UNIT_SIDE = 2048
_BLAS_SPIN_SECONDS = 0.12  # for which OpenBLAS's threads keep their cores busy after a product


class Case(NamedTuple):
    """One operation on float32 arrays, in two ways."""

    ours: Callable[[], np.ndarray]
    plain: Callable[[], np.ndarray]
    arguments: tuple[Any, ...]
    flops: float
    moved: float  # bytes that must be read or written


def _random(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def _degradation(adjoint: bool) -> Case:
    """The plain way is one CSR product, which beats both the FFT and sums of shifted slices."""
    blur = Degradation(agk(4), (SIDE, SIDE), RATIO, boundary="periodic")
    matrix: Any = sum(sparse.kron(sparse.csr_array(p1), p2, "csr") for p1, p2 in blur.kronecker_terms())
    matrix = (matrix.T.tocsr() if adjoint else matrix).astype(np.float32)
    image = _random(*(blur.coarse_shape if adjoint else blur.shape), BANDS)
    ours = functools.partial(blur.adjoint if adjoint else blur.forward, image)
    moved = 4 * sum(matrix.shape) * BANDS
    return Case(ours, lambda: matrix @ image.reshape(-1, BANDS), (blur, image), 2 * matrix.nnz * BANDS, moved)


def _plain_mode_product(tensor: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """One call of BLAS where the layout allows it, and no copy."""
    shape = [len(matrix) if axis == mode else size for axis, size in enumerate(tensor.shape)]
    if mode == 2:
        return (tensor.reshape(-1, tensor.shape[2]) @ matrix.T).reshape(shape)
    return (matrix @ (tensor if mode else tensor.reshape(len(tensor), -1))).reshape(shape)


def _plain_tucker_product(core: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    for mode, factor in enumerate(factors):
        core = _plain_mode_product(core, factor, mode)
    return core


def _mode_product(mode: int) -> Case:
    arguments = core, matrix, _ = (
        _random(SIDE, SIDE, RANK),
        _random(*((BANDS, RANK) if mode == 2 else (SIDE, SIDE))),
        mode,
    )
    size = core.size // core.shape[mode] * len(matrix)
    ours, plain = (functools.partial(way, *arguments) for way in (ops.mode_product, _plain_mode_product))
    return Case(ours, plain, arguments, 2 * size * core.shape[mode], 4 * (core.size + size))


def _tucker_product() -> Case:
    core, factors = _random(SIDE, SIDE, RANK), [_random(SIDE, SIDE), _random(SIDE, SIDE), _random(BANDS, RANK)]
    ours, plain = (functools.partial(way, core, factors) for way in (ops.tucker_product, _plain_tucker_product))
    return Case(ours, plain, (core, factors), 2 * core.size * (2 * SIDE + BANDS), 4 * SIDE**2 * (RANK + BANDS))


def _kronecker_solve() -> Case:
    """The G_r step of Algorithm 2. An eigenproblem of side n counts as 9 n³ operations of float64, or twice as many."""
    right_side = _random(SIDE, SIDE, RANK)
    grams = [q.T @ q / len(q) for q in (_random(SIDE // RATIO, size) for size in right_side.shape)]

    def plain() -> np.ndarray:
        values, vectors = zip(*map(np.linalg.eigh, grams))
        turned = _plain_tucker_product(right_side, [each.T for each in vectors])
        turned /= functools.reduce(np.multiply.outer, values) + 1
        return _plain_tucker_product(turned, list(vectors))

    arguments, flops = (grams, right_side, 1.0), 4 * right_side.size * (2 * SIDE + RANK) + 36 * SIDE**3
    return Case(functools.partial(ops.kronecker_solve, *arguments), plain, arguments, flops, 2 * right_side.nbytes)


def _group_prox() -> Case:
    core, (rows, cols, planes) = 0.1 * _random(SIDE, SIDE, RANK), BLOCK

    def plain() -> np.ndarray:
        strips = core.reshape(SIDE // rows, rows, -1)
        sums = np.einsum("abc,abc->ac", strips, strips).reshape(SIDE // rows, SIDE // cols, cols, -1, planes)
        shrunk = norms = np.sqrt(np.einsum("abcde->abd", sums))
        for _ in range(4):
            shrunk = np.maximum(norms - WEIGHT * np.exp(-shrunk), 0)
        return strips * (shrunk / norms).repeat(planes, 2).repeat(cols, 1).reshape(len(strips), 1, -1)

    arguments = core, BLOCK, WEIGHT, 1.0
    return Case(functools.partial(ops.group_prox, *arguments), plain, arguments, 3 * core.size, 2 * core.nbytes)


CASES: dict[str, Callable[[], Case]] = {
    "degradation": functools.partial(_degradation, False),
    "its adjoint": functools.partial(_degradation, True),
    **{f"mode-{mode + 1} product": functools.partial(_mode_product, mode) for mode in range(3)},
    "Tucker product": _tucker_product,
    "Kronecker solve": _kronecker_solve,
    "group prox": _group_prox,
}


def best_seconds(function: Callable[[], Any], within: float) -> float:
    """Time at least three calls, and more until `within` seconds have passed. A busy machine only adds time."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < within:
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def time_operators(within: float) -> dict[str, Any]:
    """Time each case on this process's threads, and give its bounds. All times are in seconds."""
    cases = {name: make() for name, make in CASES.items()}
    with thread_budget():
        times = {name: {"seconds": best_seconds(case.ours, within)} for name, case in cases.items()}
    for name, case in cases.items():
        times[name]["numpy"] = best_seconds(case.plain, within)

    square = _random(_UNIT_SIDE, _UNIT_SIDE)
    unit = best_seconds(lambda: square @ square, 4 * within)
    time.sleep(_BLAS_SPIN_SECONDS)
    for name, case in cases.items():
        source = np.ones(int(case.moved) // 2, np.uint8)
        copy = functools.partial(np.copyto, np.empty_like(source), source)
        times[name] |= {"arithmetic": unit * case.flops / (2 * _UNIT_SIDE**3), "memory": best_seconds(copy, within / 4)}
    return {"unit": unit, "kernels": times}


def print_times(within: float) -> None:
    """The entry point of a process that was started for one thread count."""
    print(json.dumps(time_operators(within)))
