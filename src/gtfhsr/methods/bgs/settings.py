"""The settings of `bgs` and `paper`."""

from dataclasses import dataclass

from gtfhsr.errors import InputError
from gtfhsr.methods.protocol import check_setting
from gtfhsr.ops.checks import whole_per_axis


@dataclass(frozen=True, kw_only=True)
class BgsSettings:
    """The paper's two algorithms, at the settings of `method="bgs"`.

    Attributes
    ----------
    spatial_ranks
        (L1, L2). None keeps every row and column.
    spectral_rank
        C. It is lowered to the number of HSI bands if need be.
    learned_share
        (L − K) / L: the share of the spatial atoms that Algorithm 1 learns from the HSI.
    atom_sparsity
        μ of Algorithm 1.
    block
        The block shape t, as (rows, cols, components).
    kronecker_rank
        Keep only this many Kronecker terms of the blur. 1 is the separable model, TF-HSR.
    iterations, tolerance
        Stop after this many iterations, or when the core changes by less than this share.
    sparsity
        The first prox weight 2λ/ρ, on data scaled to a maximum of 1. None takes the authors' λ and ρ. With
        `linear_start` it holds for a noisy HSI, and is lowered in proportion for a cleaner one.
    growth
        ν: the factor by which ρ grows, and the prox weight falls, in each iteration.
    gamma
        γ of the Laplace surrogate.
    tau
        The weight τ in the G step. None is the printed kr + 1.
    balanced
        Weight the two constraints so that both bite from the first iteration.
    linear_start
        Start from the hypersharpening estimate, not from zero.
    patch
        With `linear_start`, code images that are larger than this many MSI pixels a side in overlapping
        patches, which keeps the time linear in the area.
    uncertainty
        With `linear_start`, also return each pixel's expected error.
    """

    spatial_ranks: tuple[int, int] | None = None
    spectral_rank: int = 12
    learned_share: float = 0.0
    atom_sparsity: float = 3.0
    block: tuple[int, int, int] = (4, 4, 12)
    kronecker_rank: int | None = None
    iterations: int = 10
    tolerance: float = 0.0
    sparsity: float | None = 0.1
    growth: float = 1.7
    gamma: float = 1.0
    tau: float | None = 1.0
    balanced: bool = True
    linear_start: bool = True
    patch: int = 512
    uncertainty: bool = False

    def __post_init__(self) -> None:
        if self.spatial_ranks is not None:
            object.__setattr__(self, "spatial_ranks", whole_per_axis(self.spatial_ranks, "setting spatial_ranks"))
        if not isinstance(self.block, tuple | list) or len(self.block) != 3:
            raise InputError(f"The setting block is {self.block!r}. Give three sizes: (rows, cols, components).")
        for size in self.block:
            check_setting("block", size, 1, whole=True)
        check_setting("spectral_rank", self.spectral_rank, 1, whole=True)
        check_setting("learned_share", self.learned_share, 0, 0.9)
        check_setting("atom_sparsity", self.atom_sparsity, 0)
        check_setting("kronecker_rank", 1 if self.kronecker_rank is None else self.kronecker_rank, 1, whole=True)
        check_setting("iterations", self.iterations, 0, whole=True)
        check_setting("tolerance", self.tolerance, 0)
        check_setting("sparsity", 0 if self.sparsity is None else self.sparsity, 0)
        check_setting("growth", self.growth, 1)
        check_setting("gamma", self.gamma, 1e-12)
        check_setting("tau", 1 if self.tau is None else self.tau, 1e-12)
        check_setting("patch", self.patch, 32, whole=True)
        if self.uncertainty and not self.linear_start:
            raise InputError('The paper\'s method gives no uncertainty. Choose the method "bgs" or "guided".')


@dataclass(frozen=True, kw_only=True)
class PaperSettings(BgsSettings):
    """The same solver at the settings that reproduce the authors' code: `method="paper"`."""

    block: tuple[int, int, int] = (8, 8, 3)
    iterations: int = 500
    tolerance: float = 1e-5
    sparsity: float | None = None
    growth: float = 1.1
    balanced: bool = False
    linear_start: bool = False

    @classmethod
    def printed(cls) -> "PaperSettings":
        """The settings as the paper prints them: t = (16, 16, 3), K : L − K = 15 : 1 and τ = kr + 1."""
        return cls(block=(16, 16, 3), learned_share=1 / 16, tau=None)
