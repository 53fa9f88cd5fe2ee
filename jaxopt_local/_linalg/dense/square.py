"""General square systems."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from ..._jax import control
from ..vectors import outer, ratio
from .cholesky import by_size


def pivoted_solve(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve by elimination with row pivoting. Also returns the smallest pivot's magnitude."""

    def library() -> tuple[Array, Array]:
        factors = jax.scipy.linalg.lu_factor(matrix)
        return jax.scipy.linalg.lu_solve(factors, rhs), jnp.min(jnp.abs(jnp.diag(factors[0])))

    return by_size(len(matrix), lambda: _gauss_jordan(matrix, rhs), library)


def _gauss_jordan(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    index = jnp.arange(len(rhs))

    def eliminate(j: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, smallest = carry
        chosen = jnp.argmax(jnp.where(index >= j, jnp.abs(work[:, j]), -1))
        row = work[chosen]
        work = jnp.where((index == chosen)[:, None], work[j][None, :], work)
        scaled = ratio(row, row[j])
        work = jnp.where((index == j)[:, None], scaled[None, :], work - outer(work[:, j], scaled))
        return work, jnp.minimum(smallest, jnp.abs(row[j]))

    augmented = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    work, smallest = control.fori_loop(
        len(rhs), eliminate, (augmented, jnp.asarray(jnp.inf, rhs.dtype))
    )
    return work[:, -1], smallest
