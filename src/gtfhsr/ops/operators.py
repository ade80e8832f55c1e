"""The public operators. Each checks its arguments, and hands them to the kernels that the solver runs."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.kernels.group_prox import shrink_blocks
from gtfhsr.ops.checks import real_array
from gtfhsr.ops.stencil import working_type
from gtfhsr.ops.tucker import matmul
from gtfhsr.runtime.limits import check_memory
from gtfhsr.runtime.threads import side_by_side, thread_budget

_FEW_COLUMNS = 8  # of a matrix, below which most of each vector would be empty
_SURELY_FITS = 1 << 28  # bytes


def mode_product(tensor: Any, matrix: Any, mode: int) -> np.ndarray:
    """Multiply a tensor by a matrix along one axis: the mode-n product of Kolda and Bader (2009), section 2.5.

    Parameters
    ----------
    tensor
        An array with any number of axes, in any layout.
    matrix
        (J, I), where I is the length of that axis.
    mode
        The axis, counted from 0 as in NumPy and TensorLy. Negative ones count from the end.

    Returns
    -------
    numpy.ndarray
        The tensor's shape, with J in place of I. It is float64 if the tensor is, and else float32.

    Examples
    --------
    >>> cube, srf = np.ones((4, 5, 30)), np.full((3, 30), 1 / 30)
    >>> mode_product(cube, srf, 2).shape
    (4, 5, 3)
    """
    tensor = _tensor(tensor, "tensor")
    if not isinstance(mode, numbers.Integral) or not -tensor.ndim <= mode < tensor.ndim:
        raise InputError(f"The mode is {mode!r}. Give an axis of the tensor, from 0 to {tensor.ndim - 1}.")
    mode = int(mode) % tensor.ndim
    return _mode_product(tensor, _factor(matrix, tensor, mode, "matrix"), mode)


def tucker_product(core: Any, factors: Sequence[Any]) -> np.ndarray:
    """Multiply a core by a matrix along each axis: core ×₁ factors[0] ×₂ factors[1] ×₃ factors[2].

    The products are taken in the order that needs the least arithmetic.

    Parameters
    ----------
    core
        (I1, I2, I3), or an array with any other number of axes, in any layout.
    factors
        One matrix (Jn, In) for each axis. None leaves that axis as it is.

    Returns
    -------
    numpy.ndarray
        (J1, J2, J3). It is float64 if the core is, and else float32.

    Examples
    --------
    >>> tucker_product(np.ones((2, 3, 4)), [np.ones((5, 2)), None, np.ones((7, 4))]).shape
    (5, 3, 7)
    """
    core = _tensor(core, "core")
    product = _tucker_product(core, _one_for_each_axis(factors, core, "factors"))
    return product.copy("K") if product is core else product


def kronecker_solve(grams: Sequence[Any], right_side: Any, ridge: float) -> np.ndarray:
    """Solve X ×₁ grams[0] ×₂ grams[1] ×₃ grams[2] + ridge · X = right_side, without forming the Kronecker product.

    The system is diagonal in the eigenvectors of the three matrices: steps 8 to 14 of the paper's Algorithm 2.

    Parameters
    ----------
    grams
        One symmetric matrix (In, In) for each axis, such as QᵀQ. None stands for the identity.
    right_side
        (I1, I2, I3), or an array with any other number of axes, in any layout.
    ridge
        A number of at least 0. It must be positive if a matrix is singular.

    Returns
    -------
    numpy.ndarray
        X. It is float64 if the right side is, and else float32. The eigenproblems are always solved in float64.

    Examples
    --------
    >>> kronecker_solve([2 * np.eye(2), None, np.eye(1)], np.full((2, 2, 1), 6.0), ridge=1).ravel()
    array([2., 2., 2., 2.])
    """
    right_side, ridge = _tensor(right_side, "right side"), _number(ridge, "ridge", positive=False)
    grams = _one_for_each_axis(grams, right_side, "grams")
    for axis, gram in enumerate(grams):
        if gram is not None and not _is_symmetric(gram):
            raise InputError(f"grams[{axis}] is not a finite, symmetric matrix. Give one such as Q.T @ Q.")

    with thread_budget():
        pairs = side_by_side(_eigenpairs, grams) if right_side.size > 1 << 15 else list(map(_eigenpairs, grams))
        values, vectors = zip(*pairs)
        if not ridge and not all(each.all() for each in values):
            raise InputError("The system is singular. Give a positive ridge.")
        turned = _tucker_product(right_side, [None if each is None else each.T for each in vectors])
        diagonal = _diagonal(values, ridge, turned)
        if any(each.min() < 0 for each in values) and not diagonal.all():
            raise InputError("The system is singular. Give another ridge, or positive semidefinite matrices.")
        return _tucker_product(np.divide(turned, diagonal, out=None if turned is right_side else turned), vectors)


def group_prox(core: Any, block: Sequence[int], weight: float, gamma: float = 1.0) -> np.ndarray:
    """Shrink each block of a core: the proximal map of the paper's Laplace penalty, step 16 of its Algorithm 2.

    A block of Frobenius norm n keeps its direction, and gets the norm
    argmin over x ≥ 0 of (x − n)² / 2 + weight · (1 − exp(−x / gamma)).

    Parameters
    ----------
    core
        An array with one to three axes, in any layout. A block that holds NaN becomes NaN.
    block
        The blocks' length along each axis. Those at the far edges may be smaller.
    weight
        At least 0. The larger it is, the more blocks become zero.
    gamma
        Positive. Blocks whose norm is well above it are hardly shrunk.

    Returns
    -------
    numpy.ndarray
        A new array of the same shape. It is float64 if the core is, and else float32.

    Examples
    --------
    >>> group_prox(np.array([[30.0, 0.3], [40.0, 0.4]]), block=(2, 1), weight=1.0, gamma=1.0).round(6)
    array([[30.,  0.],
           [40.,  0.]])
    """
    core = _tensor(core, "core")
    weight, gamma = _number(weight, "weight", positive=False), _number(gamma, "gamma", positive=True)
    if core.ndim > 3:
        raise InputError(f"The core has shape {core.shape}. Give an array with at most three axes.")
    if np.shape(block) != (core.ndim,) or not all(isinstance(n, numbers.Integral) and n > 0 for n in block):
        raise InputError(f"The block is {block!r}. Give {core.ndim} positive whole numbers, one for each axis.")

    order = _memory_order(core)
    source = np.require(core.transpose(order), requirements=["C", "A"])
    out, lengths = np.empty_like(source), (1, 1, *(int(block[n]) for n in order))[-3:]
    shape = (1, 1, *out.shape)[-3:]
    shrink_blocks(source.reshape(shape), (lengths[0], lengths[1], lengths[2]), weight, gamma, out.reshape(shape))
    return out.transpose(np.argsort(order))


def _mode_product(tensor: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """The result has its axes in memory as the tensor has, so that nothing is transposed."""
    if (size := tensor.nbytes // tensor.shape[mode] * len(matrix)) > _SURELY_FITS:
        check_memory(size, "This product", "Multiply a part of the tensor at a time.")
    order = _memory_order(tensor)
    axis, shape = order.index(mode), [tensor.shape[n] for n in order]
    stack = tensor.transpose(order).reshape(math.prod(shape[:axis]), shape[axis], -1)
    shape[axis] = len(matrix)
    if stack.shape[2] == 1:
        product = matmul(stack[..., 0], matrix.T)
    elif stack.shape[2] < _FEW_COLUMNS:
        product = np.ascontiguousarray(matmul(stack.transpose(2, 0, 1), matrix.T).transpose(1, 2, 0))
    else:
        product = matmul(np.ascontiguousarray(matrix, tensor.dtype), stack)
    return product.reshape(shape).transpose([order.index(n) for n in range(len(order))])


def _tucker_product(core: np.ndarray, factors: Sequence[np.ndarray | None]) -> np.ndarray:
    # Comparing two neighbouring products both ways round shows that 1 / I − 1 / J should rise.
    given = [(mode, factor) for mode, factor in enumerate(factors) if factor is not None]
    for mode, factor in sorted(given, key=lambda pair: 1 / pair[1].shape[1] - 1 / len(pair[1])):
        core = _mode_product(core, factor, mode)
    return core


def _memory_order(tensor: np.ndarray) -> list[int]:
    """The axes, from the one with the longest steps to the one with the shortest."""
    if tensor.flags.c_contiguous:
        return list(range(tensor.ndim))
    return sorted(range(tensor.ndim), key=lambda axis: -abs(tensor.strides[axis]))


def _eigenpairs(gram: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Eigenvalues that are only the matrix's rounding are zero, so that a negative one cannot cancel the ridge."""
    if gram is None:
        return np.ones(1), None
    values, vectors = np.linalg.eigh(gram.astype(float))
    rounding = len(gram) * np.finfo(working_type(gram)).eps * abs(values).max()
    least = len(gram) * np.finfo(float).eps * abs(values).max()
    return np.where((values > -rounding) & (values < least), 0, values), vectors


def _diagonal(values: Sequence[np.ndarray], ridge: float, like: np.ndarray) -> np.ndarray:
    """The system's eigenvalues, in the type and layout of `like`."""
    order = _memory_order(like)
    diagonal = functools.reduce(np.multiply.outer, [values[axis].astype(like.dtype) for axis in order])
    diagonal += ridge
    return diagonal.transpose(np.argsort(order))


def _is_symmetric(matrix: np.ndarray) -> bool:
    if len(matrix) != matrix.shape[1] or not np.isfinite(matrix).all():
        return False
    matrix = np.asarray(matrix, working_type(matrix))
    return bool(abs(matrix - matrix.T).max() <= np.sqrt(np.finfo(matrix.dtype).eps) * abs(matrix).max())


def _tensor(value: Any, name: str) -> np.ndarray:
    tensor = real_array(value, name)
    if not tensor.ndim:
        raise InputError(f"The {name} is a single number. Give an array.")
    return np.asarray(tensor, working_type(tensor))


def _factor(value: Any, tensor: np.ndarray, mode: int, name: str) -> np.ndarray:
    matrix = real_array(value.toarray() if hasattr(value, "toarray") else value, name)
    if matrix.ndim != 2 or matrix.shape[1] != tensor.shape[mode]:
        raise InputError(
            f"The {name} has shape {matrix.shape}, and axis {mode} of the tensor has length {tensor.shape[mode]}. "
            f"Give a matrix with {tensor.shape[mode]} columns."
        )
    return matrix


def _one_for_each_axis(matrices: Any, tensor: np.ndarray, name: str) -> list[np.ndarray | None]:
    if not hasattr(matrices, "__len__") or len(matrices) != tensor.ndim:
        raise InputError(f"The {name} do not fit a tensor of shape {tensor.shape}. Give {tensor.ndim} matrices.")
    return [None if m is None else _factor(m, tensor, n, f"matrix {name}[{n}]") for n, m in enumerate(matrices)]


def _number(value: Any, name: str, positive: bool) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or (positive and not value):
        raise InputError(f"The {name} is {value!r}. Give a finite number {'above' if positive else 'of at least'} 0.")
    return float(value)
