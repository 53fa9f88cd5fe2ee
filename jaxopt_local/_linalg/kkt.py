"""Newton's equations under constraints, [H + Σ, Jᵀ; J, −E], for diagonal Σ and E > 0.

Each factorisation also tells whether H + Σ + JᵀE⁻¹J is positive definite, which for a small E is
to say that H + Σ is so on the null space of J.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .dense.convexify import inverse_root
from .sparse.kkt_pattern import KKTPattern
from .sparse.pattern import Pattern
from .vectors import is_finite, matvec, picked, small_matmul, summed

# From both parts of a right-hand side to those of the solution.
Solve = Callable[[Array, Array], tuple[Array, Array]]
# From Σ to a solve, and whether the matrix is definite in that sense.
Solver = Callable[[Array], tuple[Solve, Array]]


class Matrix(NamedTuple):
    """An array of two dimensions, or the entries of a `pattern`."""

    values: Array
    pattern: Pattern | None = None

    def __abs__(self) -> "Matrix":
        return Matrix(jnp.abs(self.values), self.pattern)

    def times(self, vector: Array) -> Array:
        if (p := self.pattern) is None:
            return matvec(self.values, vector)
        return summed(self.values * picked(vector, p.columns), p.rows, p.shape[0])

    def transposed_times(self, vector: Array) -> Array:
        if (p := self.pattern) is None:
            return matvec(self.values.T, vector)
        return summed(self.values * picked(vector, p.rows), p.columns, p.shape[1])

    def diagonal(self) -> Array:
        if (p := self.pattern) is None:
            return jnp.diag(self.values)
        return picked(self.values, np.flatnonzero(p.rows == p.columns))


def solver(
    pattern: KKTPattern | None,
    hessian: Array,
    jacobian: Array,
    softness: Array,
    unit: Array,
    eps: float,
) -> Solver:
    """E is `softness` plus a small share of `unit`, which regularises dependent rows.

    `unit` is the size of J H⁻¹ Jᵀ. Iterative refinement can take that share out again.
    """
    if pattern is None:
        return _condensed(hessian, jacobian, softness + eps**0.5 * unit)
    return _frontal(pattern, hessian, jacobian, softness + eps**0.9 * unit, unit)


def _condensed(hessian: Array, jacobian: Array, softness: Array) -> Solver:
    """By the Cholesky factor of H + Σ + JᵀE⁻¹J, which loses the digits of 1/E."""
    whole = hessian + small_matmul(jacobian.T / softness[None, :], jacobian)
    least = 2 * jnp.finfo(whole.dtype).eps * jnp.abs(jnp.diag(whole))

    def factorised(diagonal: Array) -> tuple[Solve, Array]:
        root = inverse_root(whole + jnp.diag(diagonal + least))

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            x = matvec(root, matvec(root.T, a + matvec(jacobian.T, b / softness)))
            return x, (matvec(jacobian, x) - b) / softness

        return solve, is_finite(root)

    return factorised


def _frontal(
    pattern: KKTPattern, hessian: Array, jacobian: Array, softness: Array, unit: Array
) -> Solver:
    """By LDLᵀ, whose pivots have the signs of the eigenvalues.

    A variable without curvature would have a zero pivot. So W Jᵀ times the rows is first added to
    the variables' equations, and likewise for the columns, with W = 1/(E + `unit`). That changes
    neither the solution nor the inertia.
    """
    own, rows, n = pattern.hessian, pattern.jacobian, pattern.n
    weights = jnp.where(pattern.local_rows, 1 / (softness + unit), 0)
    left = jnp.where(pattern.local_rows, unit * weights, 1)  # 1 − WE
    below, matrix = np.flatnonzero(own.rows > own.columns), Matrix(jacobian, rows)
    values = jnp.concatenate([picked(hessian, below), jacobian * picked(left, rows.rows)])
    places = np.append(own.rows[below], n + rows.rows), np.append(own.columns[below], rows.columns)
    squares = jnp.pad(weights / left * (1 + left) / left, (n, 0))

    def factorised(diagonal: Array) -> tuple[Solve, Array]:
        diagonal = jnp.concatenate([Matrix(hessian, own).diagonal() + diagonal, -softness])
        factor = pattern.front.factorise(*places, values, diagonal, squares)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            rhs = jnp.concatenate([a + matrix.transposed_times(weights * b), b])
            x, y = jnp.split(pattern.front.solve(factor, rhs), [n])
            return x, y + weights * matrix.times(x)

        return solve, (jnp.sum(factor.pivots < 0) == pattern.m) & is_finite(factor.pivots)

    return factorised
