"""The linear algebra that the methods use. Everything here works under `jit` and `vmap`."""

from functools import partial
from typing import Any

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._inputs.layout import Layout
from ._linalg.dense import cholesky as _cholesky
from ._linalg.dense import shifted as _shifted
from ._linalg.dense import trust_region as _trust_region
from ._linalg.iterative import krylov as _krylov
from ._linalg.iterative.krylov import CGResult
from ._linalg.vectors import matvec, ratio

__all__ = [
    "CGResult", "cholesky", "cholesky_solve", "condition_number", "conjugate_gradient", "ldl",
    "ldl_solve", "shifted_cholesky", "trust_region_step",
]  # fmt: skip


def cholesky(matrix: Any) -> Array:
    """The lower triangle L with LLᵀ = `matrix`. It holds NaN unless that is positive definite."""
    return _cholesky.cholesky(_square(matrix))


def cholesky_solve(factor: Any, rhs: Any) -> Array:
    """Solve LLᵀx = `rhs` for a vector, given L from `cholesky` or `shifted_cholesky`."""
    return _cholesky.cholesky_solve(*_system(factor, rhs))


def shifted_cholesky(matrix: Any) -> tuple[Array, Array]:
    """The Cholesky factor of `matrix` + μI, and μ.

    μ is zero if the symmetric matrix is safely positive definite. Otherwise it is raised by
    factors of four until the sum is.
    """
    return _shifted.shifted_cholesky(_square(matrix))


def ldl(matrix: Any) -> tuple[Array, Array]:
    """The unit lower triangle L and the vector d with L diag(d) Lᵀ = `matrix`.

    The matrix may be indefinite. There is no pivoting, so a zero leading minor gives NaN.
    """
    return _cholesky.ldl(_square(matrix))


def ldl_solve(factors: tuple[Any, Any], rhs: Any) -> Array:
    """Solve L diag(d) Lᵀx = `rhs` for a vector, given (L, d) from `ldl`."""
    lower, vector = _system(factors[0], rhs)
    pivots = jnp.asarray(factors[1], lower.dtype)
    scaled = _cholesky.triangular_solve(lower, vector, lower=True) / pivots
    return _cholesky.triangular_solve(lower.T, scaled, lower=False)


def conjugate_gradient(
    matrix: Any, rhs: Any, *, rtol: float | None = None, max_steps: int | None = None
) -> CGResult:
    """Solve a positive definite system by conjugate gradients, starting from zero.

    Args:
        matrix: A matrix, or a function that multiplies a vector by one.
        rhs: The right-hand side.
        rtol: The relative residual to reach. The default suits the dtype.
        max_steps: The most products; ten times the size by default.
    """
    if callable(matrix):
        product, vector = matrix, _floating(rhs)
    else:
        dense, vector = _system(matrix, rhs)
        product = partial(matvec, dense)
    rtol = float(jnp.finfo(vector.dtype).eps) ** 0.75 if rtol is None else rtol
    steps = 10 * vector.size if max_steps is None else max_steps
    return _krylov.conjugate_gradient(product, vector, rtol, steps)


def trust_region_step(hessian: Any, grad: Any, radius: ArrayLike) -> tuple[Array, Array]:
    """The p that minimises gᵀp + pᵀHp/2 with ‖p‖ ≤ `radius`, and the μ with (H + μI)p = −g.

    H is symmetric and may be indefinite; the hard case is included.
    """
    matrix, vector = _system(hessian, grad)
    return _trust_region.trust_region_step(matrix, vector, jnp.asarray(radius, matrix.dtype))


def condition_number(matrix: Any) -> Array:
    """The ratio of the largest singular value to the smallest; infinite if that is zero."""
    values = jnp.linalg.svd(_floating(matrix), compute_uv=False)
    return ratio(values[0], values[-1], jnp.inf)


def _floating(array: Any) -> Array:
    array = jnp.asarray(array)
    if jnp.iscomplexobj(array):
        raise TypeError("jo.linalg takes real arrays. Use jax.scipy.linalg for complex ones.")
    return array.astype(Layout.of(array, "The array").dtype)


def _square(matrix: Any) -> Array:
    matrix = _floating(matrix)
    size = matrix.shape[0] if matrix.ndim else None
    chex.assert_shape(
        matrix, (size, size), custom_message="The matrix must be square.", exception_type=ValueError
    )
    return matrix


def _system(matrix: Any, rhs: Any) -> tuple[Array, Array]:
    matrix = _square(matrix)
    vector = _floating(rhs).astype(matrix.dtype)
    hint = "The vector must match the matrix. Use jax.vmap for several."
    chex.assert_shape(vector, matrix.shape[:1], custom_message=hint, exception_type=ValueError)
    return matrix, vector
