"""What a method knows of a problem with a non-smooth term."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import Struct, static
from .._linalg.vectors import dot
from .box import Box
from .method import Point
from .problem import Problem


class Term(Struct):
    """g on the flat vector, together with the bounds.

    Attributes:
        value: g(x); zero for a set.
        nearest: Of x followed by steps t: the minimum of g(z) + Σ (z − x)²/2t.
        kinks: A linear function of x, at whose zeros g may have kinks.
        blocks: The ranges of x within which all steps must be equal.
    """

    value: Callable[[Array], Array]
    nearest: Callable[[Array], Array]
    kinks: Callable[[Array], Array]
    box: Box | None
    blocks: tuple[tuple[int, int], ...] = static()

    def prox(self, x: Array, steps: Array) -> Array:
        found = self.nearest(jnp.concatenate([x, steps]))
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


class Metric(NamedTuple):
    """What a method measures of f around a halt, and hands to the check."""

    steps: Array  # t.
    limits: Array  # How far each variable may move for a difference of gradients.
    sizes: Array  # The variables' magnitudes.

    def stride(self, direction: Array) -> Array:
        """The multiple of `direction` that keeps to the limits."""
        tiny = float(jnp.finfo(direction.dtype).tiny)
        return 1 / jnp.max(jnp.abs(direction) / self.limits, initial=tiny)


def smooth_part(at: Point) -> Array:
    """f without the term: an objective's value, or half the sum of a fit's squares."""
    return dot(at.value, at.value) / 2 if at.value.ndim else at.value


def steps_for(problem: ProximalProblem, grad: Array, sizes: Array, curvatures: Array) -> Array:
    """A step t for each variable: one over its curvature, or where f is linear, size/|∇f|."""
    curvatures = jnp.where(curvatures > 0, curvatures, jnp.abs(grad) / sizes)
    stiffest = jnp.max(curvatures)
    unknown = jnp.where(stiffest > 0, stiffest, 1)
    return problem.term.evened(1 / jnp.where(curvatures > 0, curvatures, unknown))
