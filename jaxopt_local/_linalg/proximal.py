"""Proximal maps that take more than a formula."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import control
from .vectors import matmul, ratio


def onto_simplex(y: Array, total: Array) -> Array:
    """max(y − θ, 0), with the θ that makes it sum to `total`.

    Reference: Held, Wolfe and Crowder, Mathematical Programming 6 (1974).
    """
    # The entries that count lie within `total` of the largest, so an offset costs no digits.
    y = y - lax.stop_gradient(jnp.max(y))
    ranked, bound = lax.stop_gradient((-jnp.sort(-y), total))
    levels = (jnp.cumsum(ranked) - bound) / jnp.arange(1, y.size + 1, dtype=y.dtype)
    used = y > jnp.max(levels)
    level = (jnp.sum(jnp.where(used, y, 0)) - total) / jnp.sum(used, dtype=y.dtype)
    return jnp.where(used & (y > level), y - level, 0 * level)


@jax.custom_jvp
def shrink_singular_values(matrix: Array, threshold: Array) -> Array:
    """Soft thresholding of singular values, with a derivative that holds where they coincide."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return matmul(left * jnp.maximum(values - threshold, 0)[None, :], right)


@shrink_singular_values.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The divided differences of Daleckii and Krein, on the symmetric and the skew part."""
    (matrix, threshold), (change, raised) = primals, tangents
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept, shrunk = values > threshold, jnp.maximum(values - threshold, 0)
    slopes = ratio(shrunk[:, None] - shrunk[None, :], values[:, None] - values[None, :])
    slopes = jnp.where(kept[:, None] & kept[None, :], 1, slopes)
    turns = ratio(shrunk[:, None] + shrunk[None, :], values[:, None] + values[None, :])

    rows, columns = matmul(left.T, change), matmul(change, right.T)
    inner, shares = matmul(rows, right.T), ratio(shrunk, values)
    core = (slopes * (inner + inner.T) + turns * (inner - inner.T)) / 2
    core -= jnp.diag(kept.astype(values.dtype)) * raised
    rows = matmul(core, right) + shares[:, None] * (rows - matmul(inner, right))
    columns = (columns - matmul(left, inner)) * shares[None, :]
    return matmul(left * shrunk[None, :], right), matmul(left, rows) + matmul(columns, right)


def denoise(y: Array, weights: Array) -> Array:
    """The minimum of ‖x − y‖²/2 + Σ λₖ|xₖ₊₁ − xₖ|, exactly and in O(n) work.

    The search finds the runs of equal entries. Their values, and derivatives, are a formula.
    """
    rough = _search(*lax.stop_gradient((y - jnp.mean(y), weights)))
    jumps = jnp.diff(rough)
    runs = jnp.pad(jnp.cumsum((jumps != 0) | (weights == 0), dtype=jnp.int32), (1, 0))
    pulls = jnp.diff(jnp.pad(weights * jnp.sign(jumps), 1))
    # Sums are taken about each run's largest entry, so that an offset costs no digits.
    base = lax.stop_gradient(jax.ops.segment_max(lax.stop_gradient(y), runs, y.size))[runs]
    sums, counts = (jax.ops.segment_sum(v, runs, y.size) for v in (y - base + pulls, 1 + 0 * base))
    return base + sums[runs] / counts[runs]


def _search(y: Array, weights: Array) -> Array:
    """Johnson's method, in the Journal of Computational and Graphical Statistics 22 (2013).

    Let mₖ(x) be the least cost of the first k entries, given that the last is x. Its slope is
    piecewise linear and rises: m′ₖ₊₁(x) = x − yₖ₊₁ + clip(m′ₖ(x), −λₖ, λₖ). Clipping removes knots
    from both ends and adds one at each. Going back, xₖ is xₖ₊₁, clipped to where |m′ₖ| ≤ λₖ.
    """
    n, limits = y.size, jnp.pad(weights, 1)

    def forward(k: Any, carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        # The table's rows from `first` to `last` hold a knot, and the slope that it adds.
        table, first, last, ends = carry
        low, rise, first = _crossing(table, first, last, 1, y[k] + limits[k] - limits[k + 1])
        high, fall, last = _crossing(table, last, first, -1, y[k] - limits[k] + limits[k + 1])
        table = table.at[first - 1].set(jnp.stack([low, rise]))
        table = table.at[last + 1].set(jnp.stack([high, -fall]))
        return table, first - 1, last + 1, ends.at[k].set(jnp.stack([low, high]))

    none = jnp.zeros((2 * n, 2), y.dtype), jnp.int32(n), jnp.int32(n - 1)
    *_, ends = control.fori_loop(n, forward, (*none, jnp.zeros((n, 2), y.dtype)), unroll=False)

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
