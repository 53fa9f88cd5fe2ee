"""The linear solve behind implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._derivatives.autodiff import images_of_basis
from ..._jax import control
from ..._linalg.dense.null_space import without
from ..._linalg.dense.singular import UNRESOLVED, factorise
from ..._linalg.dense.square import pivoted_solve
from ..._linalg.iterative import residual_minimisers
from ..._linalg.iterative.equilibration import root_diagonal
from ..._linalg.sparse import banded
from ..._linalg.sparse.pattern import Band
from ..._linalg.vectors import largest, matvec, norm, ratio, safe_sqrt

Operator = Callable[[Array], Array]

_DENSE_SIZE = 1000
_RESTART = 40


class Solution(NamedTuple):
    """The point at which the operator was taken, flat and without derivatives.

    Attributes:
        residual: What remains of the optimality condition there.
        size: The magnitude of each variable; zero for one that is held.
        operator_at: For a semidefinite operator, the same at another point.
        balance: Units in which its entries are about one, if its own entries would not show them.
    """

    x: Array
    f: Array
    residual: Array
    size: Array
    operator_at: Callable[[Array], Operator] | None
    balance: Array | None


def solve_linear(
    operator: Operator,
    rhs: Array,
    at: Solution,
    *,
    eps: float,
    guard: Callable[[Operator], Operator],
    symmetric: bool,
    diagonal: bool = False,
    matrix_free: bool = False,
    is_map: bool = False,
    band: Band | None = None,
) -> Array:
    """The minimum-norm solution of `operator`(x) = `rhs`, differentiable and transposable.

    `guard` is applied to the operator, or to its transpose, before any product is taken.
    """
    if diagonal:
        entries = operator(jnp.ones_like(rhs))
        return rhs * ratio(1, jnp.where(jnp.isfinite(entries), entries, 0))

    def solve(operator: Operator, rhs: Array) -> Array:
        operator = guard(operator)
        if rhs.size <= (residual_minimisers.LARGEST_WITHOUT_KRYLOV if matrix_free else _DENSE_SIZE):
            return _dense(operator, rhs, at, eps)
        budget = min(20 * rhs.size + 1000, 200_000)

        def by_krylov(budget: Any) -> residual_minimisers.Solution:
            x = _iterative(operator, rhs, symmetric, eps, budget)
            return residual_minimisers.Solution(x, rhs, jnp.int32(0))

        if band is not None:
            found, solved = _by_band(operator, rhs, band, eps)
            return control.rarely(~solved, lambda: by_krylov(budget).x, found)
        if not is_map:
            return by_krylov(budget).x
        return residual_minimisers.by_iteration_first(operator, rhs, eps**0.9, budget, by_krylov).x

    def enclosed(operator: Operator, rhs: Array) -> Array:
        # Inside shard_map, JAX would make the solve's constants vary a second time.
        return jax.jit(lambda rhs: solve(operator, rhs))(rhs)

    return lax.custom_linear_solve(operator, rhs, enclosed, enclosed, symmetric=symmetric)


def _dense(operator: Operator, rhs: Array, at: Solution, eps: float) -> Array:
    matrix = images_of_basis(operator, rhs).T
    # Balanced first, so that badly scaled variables are not mistaken for a singularity.
    rows = columns = jnp.ones_like(rhs)
    if at.operator_at is not None:
        rows = columns = ratio(1, safe_sqrt(jnp.abs(jnp.diag(matrix))), 1)
    elif at.balance is not None:
        rows = columns = jnp.where((at.size > 0) & (at.balance > 0), at.balance, 1)
    balanced = rows[:, None] * matrix * columns[None, :]
    for _ in range(3 if at.operator_at is None else 0):
        rows = rows * ratio(1, safe_sqrt(jnp.max(jnp.abs(balanced), axis=1)), 1)
        columns = columns * ratio(1, safe_sqrt(jnp.max(jnp.abs(balanced), axis=0)), 1)
        balanced = rows[:, None] * matrix * columns[None, :]
    solution, pivot = pivoted_solve(balanced, rows * rhs)

    def by_conjugate_directions() -> Array:
        assert at.operator_at is not None
        factors = factorise(at.operator_at, operator, at.x, at.f, at.residual, at.size, eps)
        return jnp.where(at.size > 0, factors.solve(rhs), rhs)

    def by_singular_values() -> Array:
        left, values, right = jnp.linalg.svd(balanced)
        # The entries are uncertain by their rounding, and by as much as x is.
        uncertainty = ratio(largest(rows * at.residual), largest(at.size / columns))
        null = values <= jnp.clip(2 * uncertainty, 2 * eps * len(rhs) ** 0.5, eps**0.5) * values[0]
        # The null spaces are found in balanced units, but norms are the user's.
        consistent = without(rows[None, :] * left.T, null)(rhs)
        weights = jnp.where(null, 0, ratio(matvec(left.T, rows * consistent), values))
        weights = jnp.where(~null & (UNRESOLVED * values < eps * values[0]), jnp.nan, weights)
        return without(columns[None, :] * right, null)(columns * matvec(right.T, weights))

    # Elimination on the entries is cheapest, and serves while it keeps two thirds of the digits.
    careful = by_singular_values if at.operator_at is None else by_conjugate_directions
    return control.rarely(pivot <= eps ** (1 / 3), careful, columns * solution)


def _by_band(operator: Operator, rhs: Array, band: Band, eps: float) -> tuple[Array, Array]:
    """A direct solve, and whether refining it changes only its last digits."""
    inverse = banded.inverse(operator, band, rhs)

    def refine(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        correction = inverse(rhs - operator(carry[0]))
        return carry[0] + correction, correction

    found, last = control.fori_loop(3, refine, (0 * rhs, rhs), unroll=False)
    return found, norm(last) <= eps**0.3 * norm(found)


def _iterative(operator: Operator, rhs: Array, symmetric: bool, eps: float, budget: Any) -> Array:
    # In raw units a small residual would hide the whole error of a variable of small scale.
    ones = jnp.ones_like(rhs)
    scales = ratio(1, root_diagonal(operator, ones > 0, rhs), 1) if symmetric else ones

    # Raw units come first all the same, since only they give the minimum norm.
    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units = jnp.where(carry[0] == 0, ones, scales)
        solution = units * residual_minimisers.solve_matrix_free(
            lambda v: units * operator(units * v), units * rhs, eps**0.75, budget,
            restart=_RESTART, symmetric=symmetric,
        ).x  # fmt: skip
        solved = norm(scales * (operator(solution) - rhs)) <= eps**0.4 * norm(scales * rhs)
        return jnp.where(solved, 2, carry[0] + 1), jnp.where(solved, solution, jnp.nan)

    return control.while_loop(
        lambda carry: carry[0] <= int(symmetric), attempt, (jnp.int32(0), rhs)
    )[1]
