"""The damped least-squares step of a given length.

It is the shortest p(λ) that minimises ‖Rp − c‖² + λ‖p‖². Newton's method on the secular equation
1/‖p(λ)‖ = 1/Δ rises from zero to the right λ without passing it (Moré).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._sizes import MOST_SCALAR_ROWS
from ..vectors import dot, matvec, ratio
from .qr import Reduced, damped_inverse

Vector = list[Array]

# MINPACK's limit. A step that is still too long after it is cut to the radius.
_TRIES = 10
# A step this much longer than the radius is close enough.
SLACK = 1.1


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
        factors = _factorised(gram, damping)
        weights = _solved(factors, rhs)
        fitted = [_dot(row, weights) for row in gram]
        square = _dot(weights, fitted)
        rate = _dot(weights, _solved(factors, [entry / square for entry in fitted]))
        return weights, *_newton(damping, square, rate, radius)

    damping = jnp.zeros_like(radius)
    for _ in range(_TRIES):
        weights, excess, damping = refined(damping)
    return _dot(weights, list(reduced.r)), excess, damping


def _dot(a: Vector, b: Vector) -> Array:
    first, *rest = (x * y for x, y in zip(a, b, strict=True))
    return sum(rest, first)


def _factorised(gram: list[Vector], damping: Array) -> list[Vector]:
    """The columns of L in LDLᵀ, each from its diagonal down, with 1/D in place of the one."""
    columns = []
    while gram:
        (pivot, *column), *rest = gram
        inverse = ratio(1, pivot + damping)
        shares = [entry * inverse for entry in column]
        columns.append([inverse, *shares])
        gram = [
            [a - share * b for a, b in zip(row[1:], column, strict=True)]
            for row, share in zip(rest, shares, strict=True)
        ]
    return columns


def _solved(factors: list[Vector], rhs: Vector) -> Vector:
    ((inverse, *shares), *later), (first, *rest) = factors, rhs
    if not later:
        return [first * inverse]
    rest = _solved(later, [a - share * first for a, share in zip(rest, shares, strict=True)])
    return [first * inverse - _dot(shares, rest), *rest]
