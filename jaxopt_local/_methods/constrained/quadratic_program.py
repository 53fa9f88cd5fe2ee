"""Strictly convex quadratic programs, by a dual active-set method.

It starts at the minimum without constraints and adds violated ones, so it needs no feasible point,
and passes over a constraint that depends on, or contradicts, those that it holds.

Reference: Goldfarb and Idnani, Mathematical Programming 27 (1983). One matrix with rank-one updates
stands here for their triangular factors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, entry, matmul, matvec, outer, ratio, small_matmul
from ..._protocol.box import Box


class Solution(NamedTuple):
    """The minimum. Its rows are the constraints and then the bounds."""

    step: Array
    multipliers: Array
    sides: Array  # 1 or −1 for a row that is held at its upper or lower end, and otherwise 0.
    freedom: Array  # The diagonal of the inverse Hessian on the null space of those rows.
    solved: Array  # Whether no row had to be given up.


class _Rows(NamedTuple):
    """In the variables u = root⁻¹d, where the problem is to find the nearest point."""

    normals: Array
    lengths: Array
    ends: Box
    noise: Array
    priorities: Array
    negligible: float

    def most_violated(self, values: Array, slack: Array, sides: Array) -> Array:
        gaps = jnp.maximum(self.ends.lower - values, values - self.ends.upper)
        urgency = control.once(jnp.where((sides != 0) | ~(gaps > slack), 0, gaps * self.priorities))
        j = jnp.argmax(urgency).astype(jnp.int32)
        return jnp.where(entry(urgency, j) > 0, j, -1)


class _State(NamedTuple):
    # For a held row, its row of their pseudo-inverse; for another, its part outside their span.
    tableau: Array
    values: Array
    multipliers: Array
    sides: Array
    slack: Array
    entering: Array  # −1 when none is left.
    pivots: Array


def solve(
    root: Array, gradient: Array, matrix: Array, ends: Box, rounding: Array, likely: Array
) -> Solution:
    """Minimise gᵀd + ½dᵀBd with A d and d between their `ends`, where B⁻¹ = root rootᵀ.

    The ends are uncertain by their `rounding`. The `likely` rows are tried first.
    """
    (m, n), eps = matrix.shape, float(jnp.finfo(root.dtype).eps)
    normals = jnp.concatenate([small_matmul(matrix, root), root])
    lengths, negligible = jnp.sqrt(jnp.sum(normals * normals, axis=1)), eps**0.7
    values, zeros = matvec(normals, -matvec(root.T, gradient)), jnp.zeros_like(lengths)
    urgent = jnp.where(likely | (ends.lower == ends.upper), 1 / negligible, zeros + 1)
    noise = rounding + eps * jnp.abs(values)
    rows = _Rows(normals, lengths, ends, noise, ratio(urgent, lengths), negligible)
    slack = jnp.where(jnp.arange(m + n) < m, eps * jnp.abs(ends.project(zeros)), 0)
    entering = rows.most_violated(values, slack, zeros)
    first = _State(normals, values, zeros, zeros, slack, entering, jnp.int32(0))
    last = control.while_loop(
        lambda s: (s.entering >= 0) & (s.pivots < 5 * (m + n)), lambda s: _pivot(rows, s), first
    )

    # The path may come from far away, so its end is refined to meet the held rows again.
    held, step = last.sides != 0, last.values[m:]
    reached = jnp.concatenate([matvec(matrix, step), step])
    misses = jnp.where(held, last.values - reached, 0)
    step = jnp.where(held[m:], step, step + matvec(root, matvec(last.tableau.T, misses)))
    freedom = jnp.where(held[m:], 0, jnp.sum(last.tableau[m:] ** 2, axis=1))
    solved = (last.entering < 0) & jnp.all(last.slack < jnp.inf)
    return Solution(step, jnp.where(held, last.multipliers, 0), last.sides, freedom, solved)


def _pivot(rows: _Rows, state: _State) -> _State:
    """Move until the entering row j is met and added, or a held row k is dropped on the way."""
    normals, lengths, ends, noise, _, negligible = rows
    tableau, values, multipliers, sides, slack, j, pivots = state
    held, index = sides != 0, jnp.arange(len(sides), dtype=jnp.int32)
    normal, outside = control.once((entry(normals, j), entry(tableau, j)))
    value, lower, upper, span = (entry(a, j) for a in (values, *ends, lengths))
    side = jnp.where(value > lower, 1, -1).astype(values.dtype)
    end = jnp.where(side > 0, upper, lower)
    # As the entering multiplier grows, held multipliers and other values fall at these rates.
    rates = jnp.where(held, matmul(tableau, normal), matmul(tableau, outside))
    # The held rows make up the rest of this one with these weights, which carry their errors.
    weights = jnp.where(held, jnp.abs(rates), jnp.where(index == j, 1, 0))
    independent = entry(rates, j) > (negligible * dot(weights, lengths)) ** 2
    to_end = jnp.where(independent, ratio(jnp.abs(value - end), entry(rates, j)), jnp.inf)
    shrinks = (ends.lower != ends.upper) & (side * sides * rates * lengths > negligible * span)
    to_zero = control.once(jnp.where(shrinks, jnp.abs(ratio(multipliers, rates)), jnp.inf))
    k = jnp.argmin(to_zero).astype(j.dtype)
    length = jnp.minimum(to_end, entry(to_zero, k))
    # At a degenerate vertex the held rows decide another, and meet it only to their rounding.
    doubt = 4 * dot(weights, noise)
    met = ~independent & (jnp.abs(value - end) <= doubt) & (entry(multipliers, j) == 0)
    stuck = met | ~(length < jnp.inf)
    adds, drops = ~stuck & (to_end <= length), ~stuck & (to_end > length)

    move = jnp.where(stuck, 0, side * length)
    added, dropped = adds & (index == j), drops & (index == k)
    values = jnp.where(held | ~independent, values, values - move * rates)
    multipliers += move * jnp.where(held, -rates, jnp.where(index == j, 1, 0))
    sides = jnp.where(added, side, jnp.where(dropped, 0, sides))

    axis = control.once(jnp.where(adds, outside, entry(tableau, k)))

    def along_axis() -> Array:
        return jnp.where(held, matmul(tableau, axis), -matmul(normals, axis))

    shares = control.rarely(drops, along_axis, rates, cheap=True)
    reflected = control.once(jnp.where(stuck, 0, ratio(axis, jnp.sum(axis * axis))))
    tableau -= outer(shares, reflected)
    tableau = jnp.where((added | dropped)[:, None], reflected[None, :], tableau)
    slack = jnp.where(stuck & (index == j), jnp.where(met, doubt, jnp.inf), slack)
    values, multipliers = jnp.where(added, end, values), jnp.where(dropped, 0, multipliers)
    entering = jnp.where(drops, j, rows.most_violated(values, slack, sides))
    return _State(tableau, values, multipliers, sides, slack, entering, pivots + 1)
