"""What a method knows of a problem with constraints, lower ≤ c(x) ≤ upper.

The Lagrangian is f + yᵀc, so a multiplier is positive at an upper end and negative at a lower one.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .box import Box, unbounded
from .method import Point
from .problem import Problem


class Scales(NamedTuple):
    """A typical change in each variable, and what it does to each constraint and to f."""

    x: Array
    rows: Array
    f: Array


class Weights(NamedTuple):
    """The Lagrangian with which the next trial is to be evaluated."""

    objective: Array  # The factor of f: zero while only feasibility is sought.
    multipliers: Array
    penalties: Array | None = None  # One for each constraint too, if it is augmented.


class Evaluation(NamedTuple):
    """The `Point.aux` of a problem with constraints. `Point.grad` is the Lagrangian's."""

    objective: Point  # The point as it would be without them.
    values: Array  # c(x).
    jacobian: Array | None  # Its derivative, for a dense method.
    multipliers: Array  # Those in the gradient.
    scales: Scales  # Those of the method, once it has given the point as its answer.


class ConstrainedProblem(Problem):
    """A problem with the `ends` of its constraints, and a `blank` point to shape a state by.

    Attributes:
        exact_hessian: Whether the Lagrangian's Hessian comes from autodiff, not from differences.
        second_start: Where to make another run, whatever the first one finds.
        multipliers: Those to start from, if any.
    """

    ends: Box = dataclasses.field(kw_only=True)
    blank: Point = dataclasses.field(kw_only=True)
    exact_hessian: bool = dataclasses.field(default=True, kw_only=True)
    second_start: Array | None = dataclasses.field(default=None, kw_only=True)
    multipliers: Array | None = dataclasses.field(default=None, kw_only=True)

    def _has_bad_bounds(self) -> Array:
        return ~self.ends.is_valid() | super()._has_bad_bounds()

    @property
    def sides(self) -> Box:
        """The box, or an infinite one."""
        return self.box or unbounded(self.x0)

    @property
    def width(self) -> Array:
        lower, upper = self.sides
        return upper - lower

    @property
    def all_ends(self) -> Box:
        """Those of the constraints, and then the bounds."""
        return Box(*map(jnp.concatenate, zip(self.ends, self.sides, strict=True)))


def excess(values: Array, ends: Box) -> Array:
    """How far each value is above its upper end, or (negative) below its lower one."""
    return values - ends.project(values)


def to_nearest_end(values: Array, ends: Box) -> Array:
    """Each value's distance from it; zero for a row that has none."""
    gaps = jnp.minimum(jnp.abs(values - ends.lower), jnp.abs(values - ends.upper))
    return jnp.where(gaps < jnp.inf, gaps, 0)


def is_active(ends: Box, multipliers: Array) -> Array:
    return (multipliers != 0) | (ends.lower == ends.upper)


def from_held_end(values: Array, ends: Box, multipliers: Array) -> Array:
    """Each row's distance from the end that its multiplier belongs to; zero if it is inactive."""
    held = jnp.where(multipliers > 0, ends.upper, ends.lower)
    return jnp.where(is_active(ends, multipliers), values - held, 0)


def as_answer(point: Point, multipliers: Array, scales: Scales) -> Point:
    return point.bare()._replace(aux=point.aux._replace(multipliers=multipliers, scales=scales))
