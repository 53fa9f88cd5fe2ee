"""The minimum of ‖x − y‖²/2 + Σ λₖ|xₖ₊₁ − xₖ|, exactly and in O(n) work.

Let mₖ(x) be the least cost of the first k entries, given that the last is x. Its slope is piecewise
linear and rises: m′ₖ₊₁(x) = x − yₖ₊₁ + clip(m′ₖ(x), −λₖ, λₖ). Clipping removes knots from both ends
and adds one at each. Going back, xₖ is xₖ₊₁, clipped to where m′ₖ lies between −λₖ and λₖ.

Reference: Johnson, Journal of Computational and Graphical Statistics 22 (2013).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control


class _Knots(NamedTuple):
    """The rows from `first` to `last` hold a place, and the slope that is added beyond it."""

    table: Array
    first: Array
    last: Array


def denoise(y: Array, weights: Array) -> Array:
    """The search finds the runs of equal entries. Their values, and derivatives, are a formula."""
    rough = _search(*lax.stop_gradient((y - jnp.mean(y), weights)))
    jumps = jnp.diff(rough)
    runs = jnp.pad(jnp.cumsum((jumps != 0) | (weights == 0), dtype=jnp.int32), (1, 0))
    pulls = jnp.diff(jnp.pad(weights * jnp.sign(jumps), 1))
    # Sums are taken about each run's largest entry, so that an offset costs no digits.
    base = lax.stop_gradient(jax.ops.segment_max(lax.stop_gradient(y), runs, y.size))[runs]
    sums, counts = (jax.ops.segment_sum(v, runs, y.size) for v in (y - base + pulls, 1 + 0 * base))
    return base + sums[runs] / counts[runs]


def _search(y: Array, weights: Array) -> Array:
    n, limits = y.size, jnp.pad(weights, 1)

    def forward(k: Any, carry: tuple[_Knots, Array]) -> tuple[_Knots, Array]:
        (table, first, last), ends = carry
        low, rise, first = _crossing(table, first, last, 1, y[k] + limits[k] - limits[k + 1])
        high, fall, last = _crossing(table, last, first, -1, y[k] - limits[k] + limits[k + 1])
        table = table.at[first - 1].set(jnp.stack([low, rise]))
        table = table.at[last + 1].set(jnp.stack([high, -fall]))
        return _Knots(table, first - 1, last + 1), ends.at[k].set(jnp.stack([low, high]))

    none = _Knots(jnp.zeros((2 * n, 2), y.dtype), jnp.int32(n), jnp.int32(n - 1))
    ends = control.fori_loop(n, forward, (none, jnp.zeros((n, 2), y.dtype)), unroll=False)[1]

    def back(x: Array, end: Array) -> tuple[Array, Array]:
        return (x := jnp.clip(x, end[0], end[1])), x

    return lax.scan(back, ends[-1, 0], ends, reverse=True)[1]


def _crossing(table: Array, start: Array, end: Array, way: int, x: Array) -> tuple[Array, ...]:
    """Where m′ meets its limit, its slope there, and the first knot that stays.

    `x` is where the outermost piece, of slope one, would meet it. The walk goes inward from there.
    """

    def is_beyond(carry: tuple[Array, ...]) -> Array:
        x, _, knot = carry
        return (way * (end - knot) >= 0) & (way * (x - table[knot, 0]) > 0)

    def inward(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, slope, knot = carry
        place, turned = table[knot, 0], slope + way * table[knot, 1]
        return place + (x - place) * slope / turned, turned, knot + way

    return control.while_loop(is_beyond, inward, (x, jnp.ones_like(x), start))
