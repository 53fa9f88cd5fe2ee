"""The linear solve behind implicit derivatives. An answer that fails `refined` is NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._derivatives.autodiff import images_of_basis
from ..._jax import control
from ..._jax.fast_products import with_fast_products
from ..._linalg import kkt
from ..._linalg.dense.conjugate import revealing_order
from ..._linalg.dense.singular import UNRESOLVED, factorise, without
from ..._linalg.dense.square import pivoted_inverse
from ..._linalg.iterative import residual_minimisers
from ..._linalg.iterative.equilibration import root_diagonal, row_and_column_lengths
from ..._linalg.refinement import refined
from ..._linalg.sparse import banded
from ..._linalg.sparse.kkt_pattern import KKTPattern
from ..._linalg.sparse.pattern import Band
from ..._linalg.vectors import Operator, largest, matvec, norm, ratio, safe_sqrt
from ..._protocol.problem import Problem
from ..._sizes import LARGEST_FACTORISED, LARGEST_WITHOUT_KRYLOV
from ..task import Formulation

# The vectors that GMRES keeps, which bound its memory.
_GMRES_RESTART = 40
# Each sweep halves the logarithm of the imbalance between rows and columns.
_RUIZ_SWEEPS = 6
# In a large fixed point, a variable below this share of the largest is scaled by its own size.
_TINY_SHARE = 1e-5
# A relative residual below this counts as rounding, even where ε is smaller.
_LEAST_NOISE = 1e-13


class Solution(NamedTuple):
    """The point at which the operator was taken, flat and without derivatives.

    Attributes:
        residual: What remains of the optimality condition there.
        size: The magnitude of each variable; zero for one that is held.
        guard: What is applied to the operator, or to its transpose, before any product is taken.
        operator_at: For a semidefinite operator, the same at another point.
        balance: For a KKT matrix K, a diagonal D such that DKD has entries of about one, and the
            scale of f that D assumes.
    """

    formulation: Formulation
    problem: Problem
    x: Array
    f: Array
    residual: Array
    size: Array
    guard: Callable[[Operator], Operator]
    operator_at: Callable[[Array], Operator] | None
    balance: tuple[Array, Array] | None


def solve_linear(operator: Operator, rhs: Array, at: Solution, matrix_free: bool) -> Array:
    """The minimum-norm solution of `operator`(x) = `rhs`, differentiable and transposable."""
    if at.formulation.diagonal:
        entries = operator(jnp.ones_like(rhs))
        return rhs * ratio(1, jnp.where(jnp.isfinite(entries), entries, 0))

    is_large = rhs.size > (LARGEST_WITHOUT_KRYLOV if matrix_free else LARGEST_FACTORISED)
    band = at.problem.pattern and at.formulation.band(at.problem.pattern)

    def solve(operator: Operator, rhs: Array) -> Array:
        if isinstance(band, KKTPattern):
            return _by_frontal_kkt(at.guard(operator), rhs, at, band)
        return _large(operator, rhs, at, band) if is_large else _dense(at.guard(operator), rhs, at)

    def jitted(operator: Operator, rhs: Array) -> Array:
        # Inside shard_map, JAX would make the solve's constants vary a second time.
        inverse = jax.jit(lambda rhs: solve(operator, rhs))
        return (with_fast_products(inverse, rhs) if is_large else inverse)(rhs)

    if not (at.formulation.is_map and is_large):
        return lax.custom_linear_solve(operator, rhs, jitted, jitted, at.formulation.symmetric)
    # No entry of a map's Jacobian shows that a variable is tiny, and norms would hide its error.
    shares = ratio(at.size, largest(at.size))
    shares = jnp.where((shares > 0) & (shares < _TINY_SHARE), shares, 1)
    return shares * lax.custom_linear_solve(
        lambda v: operator(shares * v) / shares, rhs / shares, jitted, jitted
    )


def _by_frontal_kkt(operator: Operator, rhs: Array, at: Solution, pattern: KKTPattern) -> Array:
    """A KKT system, in the units of the solve, by the factorisation that the solve used."""
    assert at.balance is not None
    n, units, eps = pattern.n, jnp.where(at.balance[0] > 0, at.balance[0], 1), at.problem.eps
    x, y = jnp.split(jnp.zeros_like(rhs), [n])

    def by_x(v: Array) -> Array:
        return operator(jnp.concatenate([v, y]))

    def by_y(w: Array) -> Array:
        return operator(jnp.concatenate([x, w]))

    hessian = pattern.hessian_entries(lambda v: by_x(v)[:n], x)
    jacobian = pattern.jacobian_entries(lambda v: by_x(v)[n:], lambda w: by_y(w)[:n], x)
    # An inactive row has a one on the diagonal, and nothing else.
    inactive, unit = by_y(y + 1)[n:] != 0, units[n:] ** -2
    factorised = kkt.solver(pattern, hessian, jacobian, inactive.astype(y.dtype), unit, eps)
    solve = factorised(eps**0.9 / units[:n] ** 2)[0]

    def inverse(residual: Array) -> Array:
        dx, dy = solve(*jnp.split(residual, [n]))
        return jnp.concatenate([dx, jnp.where(inactive, residual[n:], dy)])

    return refined(inverse, operator, rhs, units, eps).or_nan()


def _dense(operator: Operator, rhs: Array, at: Solution) -> Array:
    """By elimination on the equilibrated matrix; if that fails, by a pseudo-inverse."""
    matrix, eps = images_of_basis(operator, rhs).T, at.problem.eps
    rows, columns = _balance(matrix, at)
    balanced = rows[:, None] * matrix * columns[None, :]
    eliminated, pivot = pivoted_inverse(balanced)
    found = refined(
        lambda v: columns * matvec(eliminated, rows * v),
        lambda v: matvec(matrix, v),
        rhs, columns, eps,
    )  # fmt: skip

    def rank_revealing() -> Array:
        if at.operator_at is None:
            inverse = _by_singular_values(balanced, rows, columns, at)
        else:
            inverse = _by_conjugate_directions(operator, balanced, at)
        return refined(inverse, operator, rhs, columns, eps).or_nan()

    # Elimination on the entries is cheapest. After a small pivot the matrix may be singular.
    return control.rarely(~found.accurate | (pivot <= eps ** (1 / 3)), rank_revealing, found.x)


def _balance(matrix: Array, at: Solution) -> tuple[Array, Array]:
    """Factors for the rows and the columns, so that bad scales are not mistaken for singularity."""
    if at.operator_at is not None:
        units = ratio(1, safe_sqrt(jnp.abs(jnp.diag(matrix))), 1)
        return units, units
    rows = jnp.ones_like(at.x)
    if at.balance is not None:
        # One variable near a singularity, as in x log x, can inflate the assumed scale of f. So it
        # is capped by max(|f|, maxᵢ |Hᵢᵢ| xᵢ²).
        (units, assumed), diagonal = at.balance, jnp.abs(jnp.diag(matrix))
        actual = jnp.maximum(largest(jnp.where(at.size > 0, diagonal * at.x**2, 0)), jnp.abs(at.f))
        units *= jnp.where(diagonal > 0, jnp.sqrt(jnp.maximum(ratio(assumed, actual), 1)), 1)
        rows = jnp.where((at.size > 0) & (units > 0), units, 1)

    def sweep(_: Any, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = factors
        sizes = jnp.abs(rows[:, None] * matrix * columns[None, :])
        across, down = (ratio(1, safe_sqrt(jnp.max(sizes, axis)), 1) for axis in (1, 0))
        return rows * across, columns * down

    return control.fori_loop(_RUIZ_SWEEPS, sweep, (rows, rows), unroll=False)


def _by_conjugate_directions(operator: Operator, balanced: Array, at: Solution) -> Operator:
    """The pseudo-inverse of a semidefinite operator."""
    assert at.operator_at is not None
    order, eps = revealing_order(balanced), at.problem.eps
    inverse = factorise(
        at.operator_at, operator, at.x, at.f, at.residual, at.size, eps, order
    ).inverse()
    return lambda rhs: jnp.where(at.size > 0, inverse(rhs), rhs)


def _by_singular_values(balanced: Array, rows: Array, columns: Array, at: Solution) -> Operator:
    """The pseudo-inverse of any matrix. NaN if a singular value is neither null nor resolved."""
    (left, values, right), eps = jnp.linalg.svd(balanced), at.problem.eps
    # The entries are uncertain by their rounding, and by as much as x is.
    uncertainty = ratio(largest(rows * at.residual), largest(at.size / columns))
    null = values <= jnp.clip(2 * uncertainty, 2 * eps * len(rows) ** 0.5, eps**0.5) * values[0]
    # The null spaces are found in balanced units, but norms are the user's.
    consistent = without(rows[None, :] * left.T, null)
    shortest = without(columns[None, :] * right, null)

    def inverse(rhs: Array) -> Array:
        weights = jnp.where(null, 0, ratio(matvec(left.T, rows * consistent(rhs)), values))
        weights = jnp.where(~null & (UNRESOLVED * values < eps * values[0]), jnp.nan, weights)
        return shortest(columns * matvec(right.T, weights))

    return inverse


def _large(unguarded: Operator, rhs: Array, at: Solution, band: Band | None) -> Array:
    """By a banded factorisation, or for a map by iterating it; else by a Krylov method."""
    operator, eps, budget = at.guard(unguarded), at.problem.eps, min(20 * rhs.size + 1000, 200_000)

    def by_krylov(budget: Any) -> residual_minimisers.Solution:
        x = _iterative(unguarded, rhs, at, budget)
        return residual_minimisers.Solution(x, rhs, jnp.int32(0))

    if band is not None:
        inverse = banded.inverse(operator, band, rhs)
        found = refined(inverse, operator, rhs, jnp.stack(_units(unguarded, rhs, at)[1:]), eps)
        return control.rarely(~found.accurate, lambda: by_krylov(budget).x, found.x)
    if not at.formulation.is_map:
        return by_krylov(budget).x
    return residual_minimisers.by_iteration_first(operator, rhs, eps**0.9, budget, by_krylov).x


def _units(unguarded: Operator, like: Array, at: Solution) -> tuple[Array, Array, Array]:
    """Factors that balance the rows and the columns, and sizes by which a user would judge errors.

    The last two differ for a variable with little curvature.
    """
    operator = at.guard(unguarded)
    if at.formulation.symmetric:
        factors = ratio(1, root_diagonal(operator, jnp.ones_like(like, bool), like), 1)
        return factors, factors, jnp.where(at.size > 0, at.size, jnp.inf)
    transposed = at.guard(lambda v: jax.linear_transpose(unguarded, like)(v)[0])
    rows, columns = (
        ratio(1, side, 1) for side in row_and_column_lengths(operator, transposed, like)
    )
    return rows, columns, columns


def _iterative(unguarded: Operator, rhs: Array, at: Solution, budget: Any) -> Array:
    """By a Krylov method: unscaled, which alone gives the minimum norm; failing that, balanced."""
    operator, eps = at.guard(unguarded), at.problem.eps
    rows, columns, sizes = _units(unguarded, rhs, at)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = (jnp.where(carry[0] == 0, 1, side) for side in (rows, columns))

        def inverse(residual: Array) -> Array:
            # A correction that grows is the only sign of a direction that rounding hides.
            return right * residual_minimisers.solve_matrix_free(
                lambda v: left * operator(right * v), left * residual, eps**0.6, budget,
                restart=_GMRES_RESTART, symmetric=at.formulation.symmetric, keep_best=False,
            ).x  # fmt: skip

        found = refined(inverse, operator, rhs, jnp.stack([columns, sizes]), eps)
        # A Krylov method misses a direction whose singular value is very small. The correction d
        # then leaves more of the residual, ‖r − Ad‖, than rounding would along a null space.
        unexplained = norm(rows * (found.residual - operator(found.correction)))
        x = found.or_nan(unexplained <= max(eps / 4, _LEAST_NOISE) * norm(found.x / columns))
        return jnp.where(jnp.any(jnp.isnan(x)), carry[0] + 1, 2), x

    return control.while_loop(lambda carry: carry[0] < 2, attempt, (jnp.int32(0), rhs))[1]
