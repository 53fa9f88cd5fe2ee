"""General square systems."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from ..._jax import control
from ..vectors import entry, matvec, outer, ratio
from .cholesky import by_size


def pivoted_solve(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve by elimination with row pivoting. Also returns the smallest pivot's magnitude."""

    def library() -> tuple[Array, Array]:
        factors = jax.scipy.linalg.lu_factor(matrix)
        return jax.scipy.linalg.lu_solve(factors, rhs), jnp.min(jnp.abs(jnp.diag(factors[0])))

    return by_size(len(matrix), lambda: _gauss_jordan(matrix, rhs), library)


def pivoted_inverse(matrix: Array) -> tuple[Array, Array]:
    """The same for the inverse, which serves several right-hand sides."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return pivoted_solve(matrix, identity)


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

    augmented = jnp.column_stack([matrix, rhs])
    work, smallest = control.fori_loop(
        len(rhs), eliminate, (augmented, jnp.asarray(jnp.inf, rhs.dtype))
    )
    return work[:, -1] if rhs.ndim == 1 else work[:, len(rhs) :], smallest


def pseudo_solve(matrix: Array, rhs: Array, cutoff: float) -> Array:
    """The shortest x that minimises ‖Ax − b‖, for a small balanced matrix of any shape and rank.

    Pivoted Gram-Schmidt on the columns of [A −b; I 0] leaves Ax − b above x in the last one. A
    column that the others explain to the share `cutoff` is left with a null vector of A below, and
    these are then projected out of x in the same way.

    Reference: Rust, Burrus and Schneeberger, Communications of the ACM 9 (1966).
    """
    m, n = matrix.shape
    upper, floors = np.arange(m + n) < m, cutoff**2 * jnp.sum(matrix * matrix, axis=0)

    def eliminate(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, pending = carry
        squares = jnp.sum(columns[:n, :m] ** 2, axis=1)
        scores = jnp.where(pending, jnp.where(squares > floors, squares, 0), -1)
        pivot = jnp.argmax(scores)
        column = entry(columns, pivot)
        products = matvec(columns, jnp.where(upper == (entry(scores, pivot) > 0), column, 0))
        shares = products / entry(products, pivot)
        return columns - outer(shares, column), pending & (np.arange(n) != pivot)

    top = jnp.concatenate([matrix.T, -rhs[None, :]])
    start = jnp.concatenate([top, np.eye(n + 1, n, dtype=rhs.dtype)], axis=1), jnp.ones(n, bool)
    return control.fori_loop(n, eliminate, start, unroll=False)[0][n, m:]
