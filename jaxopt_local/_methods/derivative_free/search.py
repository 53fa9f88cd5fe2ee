"""The base of the derivative-free methods, which leaves each only its own mathematics.

Clipping flattens a simplex or a Gaussian against a bound, and it never recovers. So a `Search` runs
without bounds, and its points are mirrored into the box. Next to a bound the mirror is rounded into
a parabola, so a minimum on the bound is an ordinary smooth minimum to the search. Everywhere else
the map is the identity.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._jax.struct import require
from ..._linalg.vectors import safe_sqrt
from ..._protocol.box import Box
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .draws import Draws
from .restarts import Move, Restarted


class Scaled(Restarted):
    """A search whose first steps the user may size."""

    scale: ArrayLike | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.scale, list | tuple):
            object.__setattr__(self, "scale", np.asarray(self.scale))
        require(self, "scale", lambda scale: (scale > 0) & (scale < np.inf), "positive and finite")

    def first_scale(self, problem: Problem) -> Array:
        if self.scale is None:
            return super().first_scale(problem)
        scale = jnp.asarray(self.scale, problem.dtype).ravel()
        if scale.size not in (1, problem.n):
            raise ValueError(
                f"{type(self).__name__}: scale has {scale.size} entries, but x0 has {problem.n} "
                "variables. Give one number, or one for each variable."
            )
        return jnp.broadcast_to(scale, problem.x0.shape)


class Search(Scaled):
    """A search of unbounded space. Bounds, restarts and the verdict come with the class."""

    def begin(self, centre: Array, scale: Array, draws: Draws) -> Move:
        """The first state. The first trial, or a population's first member, is `centre`."""
        raise NotImplementedError

    def move(self, state: Any, f: Array, draws: Draws) -> Move:
        """Take in the value at the last trial, which is +inf for NaN, and name the next."""
        raise NotImplementedError

    def start_run(self, problem: Problem, start: Array, scale: Array, draws: Draws) -> Move:
        if problem.box is None:
            move = self.begin(start, scale, draws)
            return move._replace(state=(move.state, None))
        fold = Fold.of(problem.box, self.first_scale(problem))
        centre = fold.outward(start)
        up, down = (fold.outward(problem.project(start + way)) - centre for way in (scale, -scale))
        # The sign points to the side with more room, for methods whose first steps go one way.
        stretched = jnp.where(up >= -0.99 * down, up, down)
        move = self.begin(centre, jnp.where(stretched != 0, stretched, scale), draws)
        # The start itself, since the way out and back in would round it.
        trial = start
        if move.trial.ndim > 1:
            trial = jnp.concatenate([start[None, :], fold.inward(move.trial[1:])])
        return Move((move.state, fold), trial)

    def continue_run(self, problem: Problem, state: Any, point: Point, draws: Draws) -> Move:
        own, fold = state
        move = self.move(own, point.f, draws)
        trial = move.trial if fold is None else fold.inward(move.trial)
        return Move((move.state, fold), trial, move.completed)


class Fold(NamedTuple):
    """The vertices of the parabolas, and half the width of each. Open ends are infinite."""

    low: Array
    high: Array
    low_margin: Array
    high_margin: Array

    @classmethod
    def of(cls, box: Box, scale: Array) -> "Fold":
        """The fold of a box, for a search whose first steps are about `scale` long."""
        box, scale = lax.stop_gradient((box, scale))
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
