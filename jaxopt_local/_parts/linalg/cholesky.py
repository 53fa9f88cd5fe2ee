"""Cholesky factors and solves."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .. import control
from ..vectors import outer

# On the CPU a LAPACK call costs more than the arithmetic up to about this size, and keeps XLA
# from compiling the solver's loop into one kernel.
WRITTEN_OUT_SIZE = 20


def cholesky(matrix: Array) -> Array:
    """The lower factor L of a symmetric matrix; it holds NaN unless that is positive definite."""

    def library() -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    if len(matrix) > WRITTEN_OUT_SIZE:
        return library()
    return control.by_platform(lambda: _written_out_cholesky(matrix), library)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """Solve L Lᵀ x = rhs for a vector."""
    return triangular_solve(factor.T, triangular_solve(factor, rhs, lower=True), lower=False)


def triangular_solve(triangle: Array, rhs: Array, *, lower: bool) -> Array:
    """Solve a triangular system for a vector."""

    def library() -> Array:
        return lax.linalg.triangular_solve(triangle, rhs[:, None], left_side=True, lower=lower)[
            :, 0
        ]

    if len(triangle) > WRITTEN_OUT_SIZE:
        return library()
    return control.by_platform(lambda: _substitute(triangle, rhs, lower), library)


def _written_out_cholesky(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))

    def eliminate(j: Any, work: Array) -> Array:
        pivot = work[j, j]
        column = jnp.where(index >= j, work[:, j], 0) / jnp.sqrt(
            jnp.where(pivot > 0, pivot, jnp.nan)
        )
        remaining = jnp.where(index[None, :] > j, work - outer(column, column), work)
        return jnp.where(index[None, :] == j, column[:, None], remaining)

    return control.fori_loop(len(matrix), eliminate, matrix)


def _substitute(triangle: Array, rhs: Array, lower: bool) -> Array:
    n = len(rhs)
    index = jnp.arange(n)

    def eliminate(count: Any, work: Array) -> Array:
        j = count if lower else n - 1 - count
        solved = work[j] / triangle[j, j]
        pending = index > j if lower else index < j
        return jnp.where(index == j, solved, work - jnp.where(pending, triangle[:, j] * solved, 0))

    return control.fori_loop(n, eliminate, rhs)
