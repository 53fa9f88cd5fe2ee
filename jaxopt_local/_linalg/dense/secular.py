"""The damped least-squares step of a given length.

It is the shortest p(λ) that minimises ‖Rp − c‖² + λ‖p‖². Newton's method on the secular equation
1/‖p(λ)‖ = 1/Δ rises from zero to the right λ without passing it (Moré).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._jax import control
from ..._sizes import MOST_SCALAR_ROWS, TINY, WIDE
from ..vectors import dot, matmul, matvec, norm, ratio, safe_sqrt
from .qr import Reduced, damped_inverse

Vector = list[Array]

# MINPACK's limit. A step that is still too long after it is cut to the radius.
_TRIES = 10
# A step this much longer than the radius is close enough.
SLACK = 1.1
# The eigenvalues of AAᵀ + λI must be this many times their rounding error.
_MARGIN = 100


class _Search(NamedTuple):
    step: Array
    excess: Array  # Its length, in radii.
    damping: Array  # For the next try.
    tries: Array


def damped_step(reduced: Reduced, radius: Array) -> tuple[Array, Array]:
    """The undamped step and True, or if that is too long, the damped one that reaches the radius.

    R's columns and c must be no longer than one.
    """
    radius = jnp.maximum(radius, jnp.finfo(radius.dtype).tiny)

    def refined(search: _Search) -> _Search:
        inverse, weights = damped_inverse(reduced, search.damping)
        step = matvec(inverse.T, reduced.c)
        square = dot(step, step)
        rate = dot(weights, matvec(inverse, step / square))
        return _Search(step, *_newton(search.damping, square, rate, radius), search.tries + 1)

    if control.is_side_by_side() and len(reduced.c) <= MOST_SCALAR_ROWS:
        step, excess, damping = _entry_by_entry(reduced, radius)
    else:
        blank, zero = jnp.zeros_like(reduced.pivots), jnp.zeros_like(radius)
        step, excess, damping, _ = control.while_loop(
            lambda search: (search.excess > SLACK) & (search.tries < _TRIES),
            refined,
            _Search(blank, zero + jnp.inf, zero, jnp.int32(0)),
        )
    return jnp.where(excess > SLACK, step / excess, step), damping == 0


def is_wide(rows: int, columns: int) -> bool:
    """With a few rows, pivoting among all the columns is as quick, and tells their rank."""
    return rows > TINY and columns >= WIDE * rows


def wide_step(matrix: Array, rhs: Array, radius: Array, cutoff: ArrayLike) -> tuple[Array, Array]:
    """`damped_step` for a matrix A with far fewer rows than columns.

    With AAᵀ = UΣ²Uᵀ the step is p = AᵀU(Σ² + λI)⁻¹Uᵀb, so only matrices of the rows' size are
    factorised. Forming AAᵀ loses the small singular values. Where λ is too small to hide that, the
    step comes from Aᵀ = QR instead, which takes several times as long. Singular values below the
    share `cutoff` of a row's length are zero.
    """

    def diagonal_step(vectors: Array, values: Array) -> tuple[Array, Array]:
        values = jnp.where(values > cutoff * norm(values) / len(rhs) ** 0.5, values, 0)
        explained = jnp.where(values > 0, matvec(vectors.T, rhs), 0)
        return damped_step(Reduced(jnp.diag(values), explained, values), radius)

    def by_qr() -> tuple[Array, Array]:
        (m, n), (packed, factors) = matrix.shape, jnp.linalg.qr(matrix.T, mode="raw")
        left, values, right = jnp.linalg.svd(jnp.tril(packed[:, :m]))
        step, full = diagonal_step(left, values)
        step = jnp.pad(matmul(step, right), (0, n - m))
        return lax.linalg.ormqr(packed.T, factors, step[:, None])[:, 0], full

    squares, vectors = jnp.linalg.eigh(matmul(matrix, matrix.T))
    values, least = safe_sqrt(squares), _MARGIN * jnp.finfo(rhs.dtype).eps * squares[-1]
    step, full = diagonal_step(vectors, values)
    step = matmul(matvec(vectors, ratio(step, values)), matrix)
    barely_damped = norm(matvec(vectors.T, rhs) * ratio(values, squares + least)) < radius
    return control.rarely(barely_damped & (squares[0] <= least), by_qr, (step, full))


def _newton(damping: Array, square: Array, rate: Array, radius: Array) -> tuple[Array, Array]:
    """‖p‖/Δ and the next λ, from ‖p‖² and the rate −d log‖p‖ / dλ."""
    excess = jnp.sqrt(square) / radius
    # λ is at most ‖Rᵀc‖/Δ, or about 1/Δ. That also stands in after an overflow.
    raised = jnp.fmin(damping + (excess - 1) / rate, 1 / radius)
    return excess, jnp.where(excess <= SLACK, damping, raised)


def _entry_by_entry(reduced: Reduced, radius: Array) -> tuple[Array, Array, Array]:
    """For a batch on an accelerator, where all the tries on scalars fuse into one kernel.

    On arrays each would take several, and the test of a loop a wait for the host.
    """
    rows, rhs = [list(row) for row in reduced.r], list(reduced.c)
    gram = [[_dot(a, b) for b in rows] for a in rows]

    @jax.jit
    def refined(damping: Array) -> tuple[Any, ...]:
        solve = _solver(gram, damping)
        weights = solve(rhs)
        fitted = [_dot(row, weights) for row in gram]
        square = _dot(weights, fitted)
        rate = _dot(weights, solve([entry / square for entry in fitted]))
        return weights, *_newton(damping, square, rate, radius)

    damping = jnp.zeros_like(radius)
    for _ in range(_TRIES):
        weights, excess, damping = refined(damping)
    return _dot(weights, list(reduced.r)), excess, damping


def _dot(a: Vector, b: Vector) -> Array:
    first, *rest = (x * y for x, y in zip(a, b, strict=True))
    return sum(rest, first)


def _less(a: Vector, factor: Array, b: Vector) -> Vector:
    return [x - factor * y for x, y in zip(a, b, strict=True)]


def _solver(gram: list[Vector], damping: Array) -> Callable[[Vector], Vector]:
    """What applies (G + λI)⁻¹: eliminate the first unknown, and recur on the Schur complement."""
    (pivot, *column), *rows = gram
    inverse = ratio(1, pivot + damping)
    if not rows:
        return lambda rhs: [rhs[0] * inverse]
    shares = [entry * inverse for entry in column]
    complement = [_less(row[1:], share, column) for row, share in zip(rows, shares, strict=True)]
    solve_rest = _solver(complement, damping)

    def solve(rhs: Vector) -> Vector:
        rest = solve_rest(_less(rhs[1:], rhs[0], shares))
        return [rhs[0] * inverse - _dot(shares, rest), *rest]

    return solve
