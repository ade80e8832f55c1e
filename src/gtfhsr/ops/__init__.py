"""The operators that the solver is made of, for use in your own methods. Numba is imported when one is first used."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gtfhsr.ops.operators import group_prox, kronecker_solve, mode_product, tucker_product

__all__ = ["group_prox", "kronecker_solve", "mode_product", "tucker_product"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gtfhsr.ops' has no attribute {name!r}")
    from gtfhsr.ops import operators

    return getattr(operators, name)


def __dir__() -> list[str]:
    return list(__all__)
