"""The base of the derivative-free methods, which leaves each only its own mathematics."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._jax.struct import require
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .draws import Draws
from .fold import Fold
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
