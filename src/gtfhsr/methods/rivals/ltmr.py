"""LTMR: groups of similar patches of the subspace's coefficients have a low tensor multi-rank."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gtfhsr.errors import InputError
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.protocol import Size
from gtfhsr.methods.rivals.common.article import TIP, Article
from gtfhsr.methods.rivals.common.interpolation import bicubic
from gtfhsr.methods.rivals.common.observations import POSITIVE, Observations, SeededSettings, count, pixels, setting
from gtfhsr.methods.rivals.common.rival import Rival
from gtfhsr.methods.rivals.common.solvers import SubspaceSylvester
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.sensors.ratio import corner_offset

_PATCH, _STRIDE = 7, 3
_GROUPS_PER_PIXEL = 200 / 256**2  # as in the authors' demo
_MOST_LLOYD_STEPS = 300
_DISTANCES_AT_A_TIME = 1 << 20


@dataclass(frozen=True, kw_only=True)
class LtmrSettings(SeededSettings):
    """The settings of `method="ltmr"`.

    Attributes
    ----------
    components
        The size of the spectral subspace.
    groups
        K, the clusters of patches. None takes 200 for each 256 × 256 pixels.
    rank_weight, penalty, iterations
        η, μ, and the rounds of ADMM.
    """

    components: int = count(10)
    groups: int | None = count(None)
    rank_weight: float = setting(1e-3)
    penalty: float = setting(1e-3, POSITIVE)
    iterations: int = count(100)


class Ltmr(Rival):
    name, title, Settings, most_side = "ltmr", "LTMR", LtmrSettings, 2048
    article = Article(
        "Dian, Renwei and Li, Shutao",
        "Hyperspectral image super-resolution via subspace-based low tensor multi-rank regularization",
        TIP, 2019, 28, 10, "5135--5146",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        settings = self.settings
        basis = leading_axes(pair.hsi, settings.components)[1]
        coarse, response = pair.hsi @ basis, pair.srf @ basis
        solver = SubspaceSylvester(pair.blur, response.T @ response + settings.penalty * np.eye(basis.shape[1]), coarse)
        clusters = settings.groups or max(round(_GROUPS_PER_PIXEL * len(pixels(pair.msi))), 1)
        groups = PatchGroups(pair.msi, clusters, np.random.default_rng(settings.seed))

        # The authors' start takes the two grids to share a corner, whatever the offset. The result depends on that.
        ratio = pair.blur.ratio
        resize = Degradation([[1]], pair.blur.shape, ratio, corner_offset(ratio), "reflect", pair.blur.coarse_shape)
        from_msi, low_rank = pair.msi @ response, bicubic(coarse, resize)
        dual = np.zeros_like(low_rank)  # the paper's Λ / 2μ
        for done in range(1, settings.iterations):
            coefficients = solver.solve(from_msi + settings.penalty * (low_rank + dual))
            low_rank = groups.shrink(coefficients - dual, settings.rank_weight / (2 * settings.penalty))
            dual += low_rank - coefficients
            pair.progress(done, settings.iterations - 1)
        return Factored(solver.solve(from_msi + settings.penalty * (low_rank + dual)), basis.T)

    def check(self, size: Size) -> None:
        super().check(size)
        if min(size.msi[:2]) < _PATCH:
            raise InputError(
                f"The MSI has {size.msi[0]} × {size.msi[1]} pixels, and LTMR's patches have {_PATCH} a side. "
                "Give a larger pair, or choose another method."
            )

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 22 * self.settings.components + 8 * msi_bands + 30


class PatchGroups:
    """Overlapping patches, clustered by what the MSI shows in them."""

    def __init__(self, msi: np.ndarray, clusters: int, rng: np.random.Generator) -> None:
        rows, cols = msi.shape[:2]
        tops, lefts = (np.r_[0 : size - _PATCH + 1 : _STRIDE, size - _PATCH] for size in (rows, cols))
        within = (np.arange(_PATCH)[:, None] + cols * np.arange(_PATCH)).ravel()  # column by column
        members = (cols * tops[:, None] + lefts).reshape(-1, 1) + within
        labels = k_means(pixels(msi.astype(np.float32))[members].reshape(len(members), -1), clusters, rng)

        self.members = np.ascontiguousarray(members[np.argsort(labels, kind="stable")].T)  # (49, patches) of pixels
        self.groups = [slice(*ends) for ends in itertools.pairwise(np.r_[0, np.bincount(labels).cumsum()])]
        owners = self.members.ravel()
        shares = 1 / np.bincount(owners).astype(np.float32)[owners]
        self._average = sparse.csc_array((shares, owners, np.arange(len(owners) + 1)))

        # The DFT along a patch's pixels, as a real matrix. The slices that it leaves out are conjugates.
        waves = np.fft.rfft(np.eye(_PATCH**2), axis=0)
        self._dft = np.vstack([waves.real, waves.imag]).astype(np.float32)
        self._inverse_dft = np.linalg.pinv(self._dft, 1e-3)

    def shrink(self, image: np.ndarray, weight: float) -> np.ndarray:
        """Apply the prox of weight · Σ log σ to each Fourier slice of each group, and average the patches."""
        patches = pixels(image.astype(np.float32)).take(self.members, 0)
        real, imaginary = (self._dft @ patches.reshape(len(patches), -1)).reshape(2, -1, *patches.shape[1:])
        slices = np.empty(real.shape, np.complex64)
        slices.real, slices.imag = real, imaginary

        grams = np.stack([slices[:, group].conj().swapaxes(1, 2) @ slices[:, group] for group in self.groups])
        for group, filters in zip(self.groups, _log_sum_filters(grams, weight)):
            slices[:, group] = slices[:, group] @ filters

        patches = self._inverse_dft @ np.concatenate([slices.real, slices.imag]).reshape(2 * len(slices), -1)
        return (self._average @ patches.reshape(-1, image.shape[2])).reshape(image.shape).astype(float)


def _log_sum_filters(grams: np.ndarray, weight: float) -> np.ndarray:
    """For each SᴴS, return the F for which S F has (σ + √(σ² − 4 weight)) / 2, or 0, in place of each σ of S."""
    # Most slices are too weak to keep any singular value, and need no decomposition.
    strong = np.linalg.norm(grams, axis=(-2, -1)) > 4 * weight
    powers, vectors = np.linalg.eigh(grams[strong])
    kept = powers > 4 * weight
    factors = kept * (1 + np.sqrt(1 - 4 * weight / np.where(kept, powers, np.inf))) / 2

    filters = np.zeros_like(grams)
    filters[strong] = (vectors * factors[:, None]) @ vectors.conj().swapaxes(1, 2)
    return filters


def k_means(points: np.ndarray, clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Label the points by Lloyd's algorithm, from centres that are drawn among them. Empty clusters vanish."""
    points = points - points.mean(0)
    centres = points[rng.choice(len(points), min(clusters, len(points)), replace=False)]
    labels = np.full(len(points), -1)
    for _ in range(_MOST_LLOYD_STEPS):
        blocks = np.array_split(points, 1 + len(points) * len(centres) // _DISTANCES_AT_A_TIME)
        half_norms = np.sum(centres**2, 1) / 2
        nearest = np.concatenate([(block @ centres.T - half_norms).argmax(1) for block in blocks])
        if np.array_equal(nearest, labels):
            break
        _, labels, sizes = np.unique(nearest, return_inverse=True, return_counts=True)
        centres = (
            sparse.csc_array((1 / sizes.astype(points.dtype)[labels], labels, np.arange(len(labels) + 1))) @ points
        )
    return labels
