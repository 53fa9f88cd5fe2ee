"""Bounds for searches: all of space, folded smoothly into the box.

Clipping flattens a simplex or a Gaussian against a bound, and it never recovers. Here the search
runs without bounds, and its points are mirrored into the box. Next to a bound the mirror is
rounded into a parabola, so a minimum on the bound is an ordinary smooth minimum to the search.
Everywhere else the map is the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import safe_sqrt
from ..._protocol.box import Box


class Fold(NamedTuple):
    """The vertices of the parabolas, and half the width of each. Open ends are infinite."""

    low: Array
    high: Array
    low_margin: Array
    high_margin: Array

    @classmethod
    def of(cls, box: Box, scale: Array) -> "Fold":
        """The fold of a box, for a search whose first steps are about `scale` long."""
        box, scale = jax.lax.stop_gradient((box, scale))
        width = jnp.where(box.upper > box.lower, box.upper - box.lower, 1)

        def margin(end: Array) -> Array:
            # A margin far above the bound's own size would cost digits next to it.
            return jnp.minimum(jnp.minimum(width, 4 * scale), jnp.maximum(jnp.abs(end), 1)) / 20

        # Each parabola reaches a little past its bound, so that clipping lands exactly on it.
        reach = 1 + float(jnp.finfo(scale.dtype).eps) ** 0.5
        below, above = margin(box.lower), margin(box.upper)
        return cls(box.lower - reach * below, box.upper + reach * above, below, above)

    def inward(self, z: Array) -> Array:
        """The point that `z`, or each row of it, stands for. It has yet to be clipped."""
        low, high, below, above = (jnp.broadcast_to(field, z.shape) for field in self)
        closed = jnp.isfinite(high - low) & (high > low)
        period = jnp.where(closed, 2 * (high - low), 1)
        turns = jnp.floor((z - jnp.where(closed, low, 0)) / period + 0.25)
        z = z - jnp.where(closed, turns * period, 0)
        z = jnp.where(z < low, 2 * low - z, jnp.where(z > high, 2 * high - z, z))
        up, down = jnp.minimum(z - low, 2 * below), jnp.minimum(high - z, 2 * above)
        x = jnp.where(up < 2 * below, low + below + up * (up / (4 * below)), z)
        return jnp.where(down < 2 * above, high - above - down * (down / (4 * above)), x)

    def outward(self, x: Array) -> Array:
        """A `z` that stands for the point `x` of the box."""
        low, high, below, above = self
        up, down = jnp.minimum(x - (low + below), below), jnp.minimum(high - above - x, above)
        z = jnp.where(up < below, low + 2 * below * safe_sqrt(up / below), x)
        return jnp.where(down < above, high - 2 * above * safe_sqrt(down / above), z)
