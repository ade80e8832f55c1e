"""Every kernel, through the function that calls it, and the public operators beside other libraries."""

import functools
import importlib
import math

import numpy as np

import gtfhsr

from .common import BANDS, PSFS, RATIO, SIDE, few, ratio, tracked, units

RANK, CALLS = 12, 10


def find(*homes):
    """A function by its "module:name" in this release or an earlier one. Without it, asv skips the benchmark."""
    for home in homes:
        module, name = home.split(":")
        try:
            return getattr(importlib.import_module(f"gtfhsr.{module}"), name)
        except (ImportError, AttributeError):
            continue
    raise NotImplementedError(f"This release has no {homes[0]}.")


def random(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def repeated(function):
    def run():
        with find("runtime.threads:thread_budget")():
            for _ in range(CALLS):
                function()

    run()
    return run


def positions(scale):
    return (np.indices((SIDE, SIDE)).transpose(1, 2, 0) / scale + 0.3).astype(np.float32, order="C")


def stencil():
    blur = gtfhsr.Degradation(PSFS["agk4"], (SIDE, SIDE), RATIO)
    return functools.partial(blur.forward, random(SIDE, SIDE, BANDS))


def products():
    spatial, factor = find("ops.tucker:spatial_products", "model.tucker:spatial"), random(SIDE, SIDE)
    return functools.partial(spatial, random(RANK, SIDE, SIDE), factor, factor)


def band_mixing():
    mix = find("ops.tucker:mode3_product", "model.tucker:mix")
    return functools.partial(mix, random(SIDE, SIDE, 2 * RANK), random(2 * RANK, BANDS))


def transposing():
    return functools.partial(find("ops.tucker:planes_of", "model.tucker:planes_of"), random(SIDE, SIDE, RANK))


def resampling():
    resampled = find("ops.images.filters:resampled", "model.filters:resampled")
    return functools.partial(resampled, random(SIDE, SIDE, RANK), positions(1))


def varying_gains():
    arrays = random(SIDE, SIDE, 6), random(SIDE // 4, SIDE // 4, 6, RANK), positions(4), random(SIDE, SIDE, RANK)
    return functools.partial(find("kernels.resampling:apply_gains", "kernels.resampling:apply_slopes"), *arrays, False)


def hinges():
    arrays = random(SIDE**2, 6), random(6, 128), random(128), random(128, RANK), random(SIDE**2, RANK)
    return functools.partial(find("kernels.hinges:hinge"), *arrays)


def banded_solve():
    """Two smooth fields, as for the light of one band."""
    weights = np.eye(2)[..., None, None] * np.ones((SIDE // 2, SIDE // 3))
    smoother = find("ops.images.fields:Smoother")(weights)
    return functools.partial(smoother.solve, random(math.prod(smoother.shape), RANK).astype(float), 0.1)


def floor():
    return functools.partial(
        find("kernels.planes.render:floor_bands", "kernels.render:floor_bands"),
        9 + random(SIDE**2, BANDS),
        abs(random(BANDS)),
    )


def rendering(dtype):
    cube = find("methods.cube:Factored")(random(SIDE, SIDE, 2 * RANK), random(2 * RANK, BANDS), abs(random(BANDS)))
    return functools.partial(cube.render, np.empty((BANDS, SIDE, SIDE), dtype), 0.01 if dtype == np.int16 else None)


def lee_filter():
    shrink, bands = find("kernels.neighbourhoods:shrink_to_local_mean"), 10
    return functools.partial(shrink, random(SIDE, SIDE, bands), np.eye(bands), np.zeros(bands), np.eye(bands), 1.0)


def noise_statistics():
    return functools.partial(find("kernels.neighbourhoods:summarise_spectra"), random(SIDE, SIDE, BANDS // 4))


def combining():
    images = random(SIDE, SIDE, 6), random(SIDE, SIDE, RANK)
    product = find("ops.tucker:stacked_mode3_product")
    return functools.partial(product, images, random(6 + RANK, 2 * RANK), base=random(SIDE, SIDE, 2 * RANK))


def halving():
    return functools.partial(find("io.formats.output.deflate:halved"), (99 * random(RANK, SIDE, SIDE)).astype("i2"))


def deflating():
    planes = (9 * random(RANK, SIDE**2)).astype("i2")
    return functools.partial(find("kernels.planes.huffman:deflate"), planes)


def admm_iteration():
    """The mode products, the Kronecker sweep, the group prox and the G step."""
    blur, factor = gtfhsr.Degradation(PSFS["agk4"], (SIDE, SIDE), RATIO), np.linalg.qr(random(SIDE, SIDE))[0]
    images = random(RANK, *blur.coarse_shape), random(6, SIDE, SIDE), random(RANK, SIDE, SIDE)
    settings = gtfhsr.PaperSettings(iterations=10**9, tolerance=0, growth=1.001, sparsity=0.1)
    solver = find("methods.bgs.coding:AdmmSolver", "methods.bgs.coding:Coder")
    return solver(*images, blur, [factor, factor], random(6, RANK), settings).iterate().__next__


KERNELS = {
    "stencil": stencil,
    "products": products,
    "band mixing": band_mixing,
    "transposing": transposing,
    "resampling": resampling,
    "varying gains": varying_gains,
    "hinges": hinges,
    "banded solve": banded_solve,
    "floor": floor,
    "rendering": functools.partial(rendering, np.float32),
    "rendering int16": functools.partial(rendering, np.int16),
    "Lee filter": lee_filter,
    "noise statistics": noise_statistics,
    "combining": combining,
    "halving": halving,
    "deflating": deflating,
    "ADMM iteration": admm_iteration,
}


class Kernels:
    params, param_names = list(KERNELS), ["kernel"]

    def setup(self, kernel):
        self.run = repeated(KERNELS[kernel]())

    @tracked("units")
    def track_time(self, kernel):
        return units(self.run, rounds=3) / CALLS


def with_tensorly(name, arguments):
    import tensorly

    if name.startswith("mode"):
        return lambda: tensorly.tenalg.mode_dot(*arguments)
    return (lambda: tensorly.tucker_to_tensor(arguments)) if name == "Tucker product" else None


def with_pylops(name, arguments):
    import pylops

    if name in ("degradation", "its adjoint"):  # its border is zero, which is no dearer
        blur, image = arguments
        shape, centre = (*blur.shape, image.shape[2]), [side // 2 for side in blur.psf.shape]
        operator = pylops.signalprocessing.Convolve2D(shape, blur.psf.astype("f4"), centre, axes=(0, 1), dtype="f4")
        for axis in 0, 1:
            kept = np.arange(0, shape[axis], blur.ratio[axis])
            operator = pylops.Restriction(operator.dimsd, kept, axis=axis, dtype="f4") @ operator
        return functools.partial(operator.matvec if name == "degradation" else operator.rmatvec, image.ravel())
    if name == "mode-1 product":
        core, matrix, _ = arguments
        return functools.partial(pylops.MatrixMult(matrix, core.shape[1:], dtype="f4").matvec, core.ravel())
    if name == "Tucker product":
        core, (down, across, spectral) = arguments
        spatial = pylops.Kronecker(*(pylops.MatrixMult(factor, dtype="f4") for factor in (down, across)), dtype="f4")
        operator = pylops.Kronecker(spatial, pylops.MatrixMult(spectral, dtype="f4"), dtype="f4")
        return functools.partial(operator.matvec, core.ravel())
    return None


OPERATORS = ["degradation", "its adjoint", *(f"mode-{n} product" for n in (1, 2, 3))]
OPERATORS += ["Tucker product", "Kronecker solve", "group prox"]


class Operators:
    """The cases of `gtfhsr bench`. A library that lacks an operation gives NaN, which asv shows as n/a."""

    params, param_names = few(*OPERATORS), ["operator"]

    def setup(self, name):
        self.case = find("evaluate.bench.operators:CASES")[name]()
        self.ours = repeated(self.case.ours)

    def _against(self, other):
        return math.nan if other is None else ratio(self.ours, other, rounds=3) / CALLS

    @tracked("ours / NumPy's")
    def track_numpy(self, name):
        return self._against(self.case.plain)

    @tracked("ours / TensorLy's")
    def track_tensorly(self, name):
        return self._against(with_tensorly(name, self.case.arguments))

    @tracked("ours / PyLops's")
    def track_pylops(self, name):
        return self._against(with_pylops(name, self.case.arguments))

    @tracked("ours / the limit")
    def track_arithmetic_bound(self, name):
        """Against the time that its operations would take at the pace of the unit's matrix product."""
        return units(self.ours, rounds=3) / (CALLS * self.case.flops / (2 * 2048**3))

    @tracked("ours / the limit")
    def track_memory_bound(self, name):
        """Against the time in which one core copies an array with as many bytes read and written."""
        source, target = (np.ones(int(self.case.moved) // 2, np.uint8) for _ in range(2))
        return self._against(lambda: np.copyto(target, source))
