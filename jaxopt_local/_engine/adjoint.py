"""The linear solve behind implicit derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._parts import control
from .._parts.autodiff import images_of_basis
from .._parts.linalg.residual_minimisers import solve_matrix_free
from .._parts.linalg.square import pivoted_solve
from .._parts.vectors import largest, matvec, norm, ratio, safe_sqrt

Operator = Callable[[Array], Array]

_DENSE_SIZE = 1000
# Up to this size a Krylov basis would be as large as the matrix.
_TINY_SIZE = 50
_RESTART = 40


def solve_linear(
    operator: Operator,
    rhs: Array,
    *,
    symmetric: bool,
    eps: float,
    residual: Array,
    size: Array,
    diagonal: bool = False,
    matrix_free: bool = False,
) -> Array:
    """The minimum-norm solution of `operator`(x) = `rhs`, differentiable and transposable.

    `residual` is what remains of the optimality condition at a point of magnitude `size`. The
    operator is uncertain by that much, which decides what counts as singular.
    """
    if diagonal:
        entries = operator(jnp.ones_like(rhs))
        return rhs * ratio(1, jnp.where(jnp.isfinite(entries), entries, 0))

    def solve(operator: Operator, rhs: Array) -> Array:
        if rhs.size > (_TINY_SIZE if matrix_free else _DENSE_SIZE):
            return _iterative(operator, rhs, symmetric, eps)
        matrix = images_of_basis(operator, rhs).T
        return _dense(matrix, rhs, eps, residual, size)

    return lax.custom_linear_solve(operator, rhs, solve, solve, symmetric=symmetric)


def _dense(matrix: Array, rhs: Array, eps: float, residual: Array, size: Array) -> Array:
    # Balanced first, so that badly scaled variables are not mistaken for a singularity.
    rows = columns = jnp.ones_like(rhs)
    balanced = matrix
    for _ in range(3):
        rows = rows * ratio(1, safe_sqrt(jnp.max(jnp.abs(balanced), axis=1)), 1)
        columns = columns * ratio(1, safe_sqrt(jnp.max(jnp.abs(balanced), axis=0)), 1)
        balanced = rows[:, None] * matrix * columns[None, :]
    uncertainty = ratio(largest(rows * residual), largest(size / columns))
    cutoff = jnp.clip(10 * uncertainty, 4 * eps * len(rhs) ** 0.5, eps**0.5)
    solution, pivot = pivoted_solve(balanced, rows * rhs)

    def minimum_norm() -> Array:
        left, values, right = jnp.linalg.svd(balanced)
        kept = values > cutoff * values[0]
        # The null spaces are found in balanced units, but norms are the user's.
        consistent = _without(rows[:, None] * left, ~kept, rhs)
        weights = jnp.where(kept, ratio(matvec(left.T, rows * consistent), values), 0)
        return _without(columns[:, None] * right.T, ~kept, columns * matvec(right.T, weights))

    return control.rarely(pivot <= 100 * cutoff, minimum_norm, columns * solution)


def _without(basis: Array, chosen: Array, vector: Array) -> Array:
    """`vector` less its projection on the `chosen` columns of `basis`, which are the last ones."""
    orthonormal = jnp.linalg.qr(basis[:, ::-1])[0]
    return vector - matvec(orthonormal, jnp.where(chosen[::-1], matvec(orthonormal.T, vector), 0))


def _iterative(operator: Operator, rhs: Array, symmetric: bool, eps: float) -> Array:
    budget = min(20 * rhs.size + 1000, 200_000)
    solution = solve_matrix_free(
        operator, rhs, eps**0.75, budget, restart=_RESTART, symmetric=symmetric
    ).x
    solved = norm(operator(solution) - rhs) <= eps**0.4 * norm(rhs)
    return jnp.where(solved, solution, jnp.nan)
