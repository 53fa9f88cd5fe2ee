"""Box constraints on a flat vector: the one mechanism that all methods share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Box(NamedTuple):
    """Lower and upper bounds, each shaped like the flat vector. Ends may be infinite or equal."""

    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        """The nearest point of the box, for one point or a stack of them."""
        lower, upper = (jnp.broadcast_to(side, x.shape) for side in self)
        # Not jnp.clip, whose derivative is a half on a bound.
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which variables sit on a bound that `direction` points through."""
        return jnp.where(direction > 0, x >= self.upper, (x <= self.lower) & (direction < 0))

    def holds(self, x: Array, grad: Array) -> Array:
        """Which variables the gradient presses against a bound."""
        pressed = jnp.where(grad < 0, x >= self.upper, (x <= self.lower) & (grad > 0))
        return pressed | (self.lower == self.upper)

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )


def unbounded(like: Array) -> Box:
    return Box(*(jnp.full_like(like, end) for end in (-jnp.inf, jnp.inf)))
