"""Finite differences of a function of a flat vector, never sampled outside a box."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.sparse.pattern import Pattern
from .._linalg.sparse.sparse import Sparse
from .._linalg.vectors import largest, ratio
from .._protocol.box import Box

Function = Callable[[Array], Array]


def central_jacobian(
    function: Function, x: Array, value: Array, increments: Array, box: Box | None = None
) -> Array:
    """Second-order differences in 2n calls, one-sided next to a bound; the last axis is x's."""
    near, far = increments, -increments
    if box is not None:
        fits = (x - increments >= box.lower) & (x + increments <= box.upper)
        # Otherwise both points lie above x if there is room, or else on the wider side.
        reach, above, below = 2 * increments, box.upper - x, x - box.lower
        upwards = (above >= reach) | (above >= below)
        inward = jnp.where(upwards, jnp.minimum(reach, above), -jnp.minimum(reach, below))
        near, far = jnp.where(fits, near, inward / 2), jnp.where(fits, far, inward)
    (a, b), slopes = _secants(function, x, value, jnp.stack([near, far]), box)
    # Extrapolate the slopes over the offsets a and b to an offset of zero.
    weight = _along_first_axis(ratio(b, b - a, 0.5), slopes[0])
    return jnp.moveaxis(weight * slopes[0] + (1 - weight) * slopes[1], 0, -1)


def forward_jacobian(function: Function, x: Array, value: Array, increments: Array) -> Array:
    """First-order differences in n calls; the last axis is x's."""
    return jnp.moveaxis(_secants(function, x, value, increments[None], None)[1][0], 0, -1)


def sparse_jacobian(
    function: Function, x: Array, increments: Array, box: Box | None, pattern: Pattern
) -> Sparse:
    """Central differences in two calls for each colour; of first order next to a bound."""
    ends = jnp.stack([x + increments, x - increments])
    ends = ends if box is None else box.project(ends)

    def change(colour: Array) -> Array:
        ahead, behind = lax.map(
            lambda end: function(jnp.where(pattern.colours == colour, end, x)), ends
        )
        return ahead - behind

    sums = lax.map(change, jnp.arange(pattern.colour_count, dtype=jnp.int32))
    return Sparse.of(pattern, sums).scaled(ratio(1, ends[0] - ends[1]))


def directional(
    function: Function, x: Array, value: Array, direction: Array, increments: Array, box: Box | None
) -> Array:
    """The derivative along `direction`, in one call, or two where there is a box."""
    length = ratio(1, largest(direction / increments))
    move = length * direction
    if box is None:
        return ratio(function(x + move) - value, length)
    # Variables that would leave the box move backwards in a second call instead.
    fits = box.project(x + move) == x + move
    ends = jnp.stack([x + jnp.where(fits, move, 0), x - jnp.where(fits, 0, move)])
    ahead, behind = lax.map(function, box.project(ends))
    return ratio(ahead - behind, length)


def _secants(
    function: Function, x: Array, value: Array, offsets: Array, box: Box | None
) -> tuple[Array, Array]:
    """For each row of per-variable offsets: the offsets as rounded, and the slopes across them."""
    moved = x[None, :] + offsets
    moved = moved if box is None else box.project(moved)
    rounded = moved - x[None, :]
    indices = jnp.tile(jnp.arange(x.size), len(offsets))
    changes = lax.map(lambda at: function(x.at[at[0]].set(at[1])) - value, (indices, moved.ravel()))
    slopes = ratio(changes, _along_first_axis(rounded.ravel(), changes))
    return rounded, slopes.reshape(*offsets.shape, *value.shape)


def _along_first_axis(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *(1,) * (like.ndim - 1))
