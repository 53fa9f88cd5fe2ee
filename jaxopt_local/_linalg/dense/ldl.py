"""LDLᵀ factors and solves."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..vectors import outer
from .cholesky import triangular_solve


def ldl(matrix: Array) -> tuple[Array, Array]:
    index = jnp.arange(len(matrix))

    def eliminate(j: Any, work: Array) -> Array:
        below = jnp.where(index > j, work[:, j], 0)
        return work - outer(below, below) / jnp.where(j < len(matrix) - 1, work[j, j], 1)

    reduced = control.fori_loop(len(matrix), eliminate, matrix)
    pivots = jnp.diag(reduced)
    strictly_lower = jnp.tril(reduced / pivots.at[-1].set(1)[None, :], -1)
    return strictly_lower + jnp.eye(len(matrix), dtype=matrix.dtype), pivots


def ldl_solve(lower: Array, pivots: Array, rhs: Array) -> Array:
    return triangular_solve(lower.T, triangular_solve(lower, rhs, lower=True) / pivots, lower=False)
