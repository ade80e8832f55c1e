"""Each method's settings."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from gtfhsr.errors import InputError
from gtfhsr.ops.checks import check_choice, whole_per_axis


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
        The first prox weight 2λ/ρ, on data scaled to a maximum of 1. None takes the authors' λ and ρ. With the
        linear start it holds for a noisy HSI, and is lowered in proportion for a cleaner one.
    growth
        ν: the factor by which ρ grows, and the prox weight falls, in each iteration.
    gamma
        γ of the Laplace surrogate.
    tau
        The weight τ in the G step. None is the printed kr + 1.
    balanced
        Weight the two constraints so that both bite from the first iteration.
    linear_start
        Start from a regression on the MSI and the smooth lift, not from zero.
    patch
        With the linear start, code images that are larger than this many MSI pixels a side in overlapping
        patches, which keeps the time linear in the area.
    uncertainty
        With the linear start, also return each pixel's expected error.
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
            _check("block", size, 1, whole=True)
        _check("spectral_rank", self.spectral_rank, 1, whole=True)
        _check("learned_share", self.learned_share, 0, 0.9)
        _check("atom_sparsity", self.atom_sparsity, 0)
        _check("kronecker_rank", 1 if self.kronecker_rank is None else self.kronecker_rank, 1, whole=True)
        _check("iterations", self.iterations, 0, whole=True)
        _check("tolerance", self.tolerance, 0)
        _check("sparsity", 0 if self.sparsity is None else self.sparsity, 0)
        _check("growth", self.growth, 1)
        _check("gamma", self.gamma, 1e-12)
        _check("tau", 1 if self.tau is None else self.tau, 1e-12)
        _check("patch", self.patch, 32, whole=True)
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


@dataclass(frozen=True, kw_only=True)
class GuidedSettings:
    """The settings of `method="guided"`.

    Attributes
    ----------
    components
        How many spectral components it predicts at most. The others keep the linear start.
    uncertainty
        Also return each pixel's expected error.
    """

    components: int = 32
    uncertainty: bool = False

    def __post_init__(self) -> None:
        _check("components", self.components, 1, whole=True)


Settings = BgsSettings | GuidedSettings

METHODS: dict[str, type[Settings]] = {"bgs": BgsSettings, "paper": PaperSettings, "guided": GuidedSettings}


def is_published(settings: Settings) -> bool:
    """Whether this is the paper's method, which starts from zero and takes the images as they are."""
    return isinstance(settings, BgsSettings) and not settings.linear_start


def method_name(settings: Settings) -> str:
    return next(name for name, kind in reversed(METHODS.items()) if isinstance(settings, kind))


def settings_for(method: str | None, settings: Settings | None) -> Settings:
    """The settings that a method's name, its settings or both ask for."""
    if method is not None:
        check_choice(method, tuple(METHODS), "method")
    if settings is None:
        return METHODS[method or "bgs"]()
    if not isinstance(settings, Settings) or method not in (None, method_name(settings)):
        raise InputError(
            f"The settings are a {type(settings).__name__}, which does not fit the method. "
            f"Give a {METHODS[method or 'bgs'].__name__}."
        )
    return settings


def _check(name: str, value: Any, least: float, most: float = math.inf, whole: bool = False) -> None:
    if not isinstance(value, numbers.Integral if whole else numbers.Real) or not least <= float(value) < most:
        span = f"of at least {least:g}" + (f" and below {most:g}" if most < math.inf else "")
        raise InputError(f"The setting {name} is {value!r}. Give a {'whole ' if whole else ''}number {span}.")
