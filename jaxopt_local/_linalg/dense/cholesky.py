"""Cholesky factors and solves: LLᵀ, and LDLᵀ without the square roots."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._sizes import TINY, WRITTEN_OUT_SIZE
from ..vectors import outer

T = TypeVar("T")


def by_size(size: int, written_out: Callable[[], T], library: Callable[[], T]) -> T:
    """Whichever of two ways to a result suits a matrix of this size, on this platform."""
    if size > WRITTEN_OUT_SIZE:
        return library()
    if control.is_side_by_side():
        return written_out() if size <= TINY else library()
    return control.by_platform(written_out, library)


def cholesky(matrix: Array) -> Array:
    """The lower factor L of a symmetric matrix; it holds NaN unless that is positive definite."""

    def library() -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    return by_size(len(matrix), lambda: _written_out_cholesky(matrix), library)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """Solve L Lᵀ x = rhs for a vector."""
    return triangular_solve(factor.T, triangular_solve(factor, rhs, lower=True), lower=False)


def ldl(matrix: Array) -> tuple[Array, Array]:
    index = jnp.arange(len(matrix))

    def eliminate(j: Any, work: Array) -> Array:
        below = jnp.where(index > j, work[:, j], 0)
        return work - outer(below, below) / jnp.where(j < len(matrix) - 1, work[j, j], 1)

    reduced = control.fori_loop(len(matrix), eliminate, matrix)
    pivots = jnp.diag(reduced)
    strictly_lower = jnp.tril(reduced / pivots.at[-1].set(1)[None, :], -1)
    return strictly_lower + jnp.eye(len(matrix), dtype=matrix.dtype), pivots


def triangular_solve(triangle: Array, rhs: Array, *, lower: bool) -> Array:
    """Solve a triangular system for a vector."""

    def library() -> Array:
        column = lax.linalg.triangular_solve(triangle, rhs[:, None], left_side=True, lower=lower)
        return column[:, 0]

    return by_size(len(triangle), lambda: _substitute(triangle, rhs, lower), library)


def _written_out_cholesky(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))

    def eliminate(j: Any, work: Array) -> Array:
        pivot = work[j, j]
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        column = jnp.where(index >= j, work[:, j], 0) / root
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
