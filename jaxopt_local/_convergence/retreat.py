"""Telling a wall, as of max(x, 0)², from a tail, as of exp(x). Both rise on one side only.

Newton's method on f − f(x) leads from the higher probe back towards x. Down a wall xᵖ its steps
shrink by 1 − 1/p, and converge to a foot beyond which f is level. Down a tail they do not shrink.
From far up, a tail can look like a wall, so only the last two steps count.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Steps that shrink by this factor show a wall.
_WALL_RATIO = 0.8


class Retreat(NamedTuple):
    """One of those steps, as a share of the stride."""

    step: Array
    high: Array  # The change in f at the higher probe.
    under_way: Array  # Whether the stride came from such a step.
    one_sided: Array  # Whether it did, or f rises on one side only.
    is_wall: Array

    @staticmethod
    def of(limit: Array, rises: Array, high: Array, slope: Array) -> "Retreat":
        """`limit` is the longest step that shows a wall, or NaN if none has been taken."""
        step, under_way = high / slope, limit > 0
        return Retreat(step, high, under_way, rises | under_way, step < limit)

    def instead_of(
        self, settled: Array, factor: Array, lowest: Array
    ) -> tuple[Array, Array, Array]:
        """Whether the direction is still `settled`, the `factor` on its stride, and the next limit.

        Below the height `lowest`, rounding would spoil a step.
        """
        settled, rest = settled | self.under_way, 1 - self.step
        goes_on = settled & self.one_sided & (self.high * rest > lowest)
        limit = jnp.where(goes_on, _WALL_RATIO * self.step / rest, jnp.nan)
        return settled ^ goes_on, jnp.where(goes_on, rest, factor), limit
