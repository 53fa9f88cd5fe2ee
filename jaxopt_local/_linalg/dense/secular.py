"""A tiny least-squares step of a given length, worked out entry by entry.

Arithmetic on scalars fuses into one kernel, where the same on arrays takes one for each sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..vectors import ratio

Vector = list[Array]

# The program grows with the cube of the size.
LARGEST = 5


class _Search(NamedTuple):
    """`first` and `last` are the weights of R's rows in x."""

    first: Any
    last: Any
    damping: Array
    left: Array


def overshoot(length: Array, radius: Array) -> Array:
    """A step's length in radii, kept finite."""
    return jnp.fmin(length / radius, float(jnp.finfo(length.dtype).max))


def damping_rise(excess: Array, rate: Array) -> Array:
    """Newton's step on 1/‖x(λ)‖, where ‖x‖ is `excess` radii and its logarithm falls at `rate`.

    From zero it rises to the right damping without passing it.
    """
    return (excess - 1) / jnp.fmin(rate, float(jnp.finfo(rate.dtype).max))


def steps(r: Array, c: Array, radius: Array, slack: float, tries: int) -> tuple[Array, Array]:
    """The shortest minimisers of ‖Rx − c‖² + λ‖x‖²: for λ = 0, and after Newton's steps on λ
    that end once x is within `slack` times the `radius`.

    Pivoting must have made R's rows far from parallel, so that RRᵀ keeps their digits.
    """
    rows, rhs = [list(row) for row in r], list(c)
    gram = [[_dot(a, b) for b in rows] for a in rows]

    def attempt(search: _Search) -> _Search:
        factors = _factorised(gram, search.damping)
        weights = _solved(factors, rhs)
        fitted = [_dot(row, weights) for row in gram]
        square = _dot(weights, fitted)
        rate = _dot(weights, _solved(factors, [ratio(entry, square) for entry in fitted]))
        excess = overshoot(jnp.sqrt(square), radius)
        rise = jnp.where(excess > slack, damping_rise(excess, rate), 0)
        last = jnp.stack(weights) if is_looped else weights
        first = control.select(search.left == tries, last, search.first)
        return _Search(first, last, search.damping + rise, jnp.where(rise > 0, search.left - 1, 0))

    # An accelerator takes all the tries in less time than it waits for the test of a loop.
    is_looped = not control.is_side_by_side()
    blank = jnp.zeros_like(c) if is_looped else rhs
    search = _Search(blank, blank, jnp.zeros_like(radius), jnp.int32(tries))
    if is_looped:
        search = control.while_loop(lambda search: search.left > 0, attempt, search)
    else:
        for repeated in [jax.jit(attempt)] * tries:
            search = repeated(search)
    return _dot(list(search.first), list(r)), _dot(list(search.last), list(r))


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
