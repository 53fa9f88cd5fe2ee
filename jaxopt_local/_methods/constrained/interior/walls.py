"""The iterate of a primal-dual method, and the bounds that it keeps to.

Each constraint has a slack s, so that all of them read c(x) = s, and only p = (s, x) has bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._protocol.lagrangian import ConstrainedProblem


class Iterate(NamedTuple):
    """Or a step. `z` has the multipliers of the lower bounds on `p`, and below them the upper."""

    p: Array
    y: Array
    z: Array


class Walls:
    """The bounds on p that have a barrier term: a row of lower ones and a row of upper ones.

    An equality is a slack that is `fixed`, and has none.
    """

    def __init__(self, problem: ConstrainedProblem) -> None:
        self.box, self.slacks, self.m = problem.all_ends, problem.ends, problem.ends.lower.size
        ends, self.signs = jnp.stack(self.box), np.array([[1], [-1]], problem.dtype)
        self.fixed = self.box.lower == self.box.upper
        self.present = jnp.isfinite(ends) & ~self.fixed[None, :]
        self.offsets = jnp.where(self.present, self.signs * ends, -np.inf)
        self.rounding = problem.eps * jnp.abs(self.offsets)
        self.count = jnp.maximum(jnp.sum(self.present, dtype=problem.dtype), 1)
        self.equal = self.fixed[: self.m]

    def inward(self, change: Array) -> Array:
        return change[None, :] * self.signs

    def gaps(self, p: Array) -> Array:
        """Infinite where there is no wall."""
        return self.inward(p) - self.offsets

    def onto(self, p: Array, held: Array) -> Array:
        return jnp.where(held[0], self.box.lower, jnp.where(held[1], self.box.upper, p))

    def better_slacks(self, values: Array, slacks: Array) -> Array:
        """A constraint's own value is the better slack wherever it lies further inside."""
        lower, upper = self.slacks
        depths = [jnp.minimum(s - lower, upper - s) for s in (values, slacks)]
        return jnp.where(depths[0] >= depths[1], values, slacks)


def force(z: Array) -> Array:
    """What multipliers of the bounds add to the Lagrangian's gradient."""
    return z[1] - z[0]
