"""The check by restarts, for a user's own derivative-free method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._protocol.box import Box
from ..._protocol.method import Method, Point
from ..._protocol.problem import Problem
from ..._protocol.status import Status
from .draws import Draws
from .restarts import Move, Restarted


class _State(NamedTuple):
    own: Any
    current: Point
    trial: Array
    start: Array
    zoom: Array  # Later runs see the space around their start magnified by 1/zoom.
    position: Array  # Of the random stream at the start: zero in the first run alone.


class OwnSearch(Restarted):
    """Runs a method that knows nothing of restarts. The first run is the method, untouched."""

    method: Method
    blank: Point

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        return self.method.report(problem, state.search.own)

    def start_run(self, problem: Problem, start: Array, scale: Array, draws: Draws) -> Move:
        zoom = jnp.where(draws.position == 0, 1, scale / self.first_scale(problem))
        state = _State(None, self.blank._replace(x=start), start, start, zoom, draws.position)
        seen = _zoomed(problem, state)
        first = self.method.init(seen)
        state = state._replace(own=first.state, trial=seen.project(first.trial))
        return Move(state, _unzoomed(state, state.trial))

    def continue_run(self, problem: Problem, state: _State, point: Point, draws: Draws) -> Move:
        seen, point = _zoomed(problem, state), point.bare()._replace(x=state.trial)
        step = self.method.step(seen, state.own, state.current, point)
        if point.f.ndim:
            point = jax.tree.map(lambda field: field[jnp.argmin(point.f)], point)
        accepted = (step.accepted | (state.current.f == jnp.inf)) & jnp.isfinite(point.f)
        current = control.select(accepted, point, state.current)
        state = state._replace(own=step.state, current=current, trial=seen.project(step.trial))
        completed = step.accepted if step.completed is None else step.completed
        return Move(state, _unzoomed(state, state.trial), completed)


def needs_restarts(method: Method, problem: Problem, blank: Point) -> bool:
    """Whether `method` reports `x_change`, yet leaves it to others to say when it is done."""
    if isinstance(method, Restarted):
        return False

    def passive_change() -> Any:
        first = method.init(problem)
        leading = first.trial.shape[:-1]
        point = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, leading + leaf.shape), blank)
        step = method.step(problem, first.state, blank, point._replace(function=lambda x: blank.f))
        passive = step.status is Status.RUNNING and isinstance(step.calls, int) and not step.calls
        return step.x_change if passive else None

    return jax.eval_shape(passive_change) is not None


def _unzoomed(state: _State, seen: Array) -> Array:
    """From the magnified coordinates to the problem's."""
    start, zoom = (jnp.broadcast_to(field, seen.shape) for field in (state.start, state.zoom))
    return jnp.where(zoom == 1, seen, start + zoom * (seen - start))


def _zoomed(problem: Problem, state: _State) -> Problem:
    """The problem in the magnified coordinates, with a new key for each later run."""
    box, key = problem.box, problem.key
    if box is not None:
        ends = (state.start + (end - state.start) / state.zoom for end in box)
        box = control.select(state.zoom == 1, box, Box(*ends))
    if key is not None:
        key = jax.lax.select(state.position == 0, key, jax.random.fold_in(key, state.position))
    return problem.replace(x0=state.start, box=box, key=key)
