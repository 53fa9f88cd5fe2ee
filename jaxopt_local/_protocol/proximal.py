"""What a method knows of a problem with a non-smooth term."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import Struct, static
from .box import Box
from .problem import Problem


class Term(Struct):
    """g on the flat vector, together with the bounds.

    Attributes:
        value: g(x); zero for a set.
        nearest: Of x stacked on steps t: the minimum of g(z) + Σ (z − x)²/2t.
        blocks: The ranges of x within which all steps must be equal.
    """

    value: Callable[[Array], Array]
    nearest: Callable[[Array], Array]
    box: Box | None
    blocks: tuple[tuple[int, int], ...] = static()

    def prox(self, x: Array, steps: Array) -> Array:
        found = self.nearest(jnp.stack([x, steps]))
        return found if self.box is None else self.box.project(found)

    def separable(self, size: int) -> np.ndarray:
        """Which variables lie in no block."""
        alone = np.ones(size, bool)
        for start, stop in self.blocks:
            alone[start:stop] = False
        return alone

    def evened(self, steps: Array) -> Array:
        """The longest steps that are no longer than these, and equal within each block."""
        for start, stop in self.blocks:
            inside = (np.arange(steps.size) >= start) & (np.arange(steps.size) < stop)
            steps = jnp.where(inside, jnp.min(steps[start:stop]), steps)
        return steps


class ProximalProblem(Problem):
    """A problem with its `term`; and for derivatives, the `steps` of its fixed-point condition."""

    term: Term = dataclasses.field(kw_only=True)
    steps: Array | None = dataclasses.field(default=None, kw_only=True)
