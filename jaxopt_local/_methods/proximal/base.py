"""What the proximal gradient methods share: their metric, and when they halt."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._convergence.proximal import rounding
from ..._linalg.vectors import dot, largest, ratio
from ..._protocol.method import Curvature, Method, Point, Step
from ..._protocol.proximal import ProximalProblem
from ..._protocol.status import Status, first_of

# The check is called again after so many evaluations, and half as many more each time.
_FIRST_INTERVAL, _LONGEST_INTERVAL = 40, 2000


class Move(NamedTuple):
    """A method's answer to one evaluation. `gain` is what a step from the iterate would promise."""

    state: Any
    trial: Array
    accepted: Array
    gain: Array


class _State(NamedTuple):
    own: Any
    steps: Array  # For each variable, as the check has measured them.
    countdown: Array
    interval: Array


class Proximal(Method):
    """A proximal gradient method. Write `begin` and `move`."""

    solves: ClassVar[tuple[str, ...]] = ("problems with prox",)
    safeguarded: ClassVar[bool] = True
    _halts: ClassVar[bool] = True
    # The evaluations before the first check, which measures the metric.
    _first_check: ClassVar[int] = 0

    def begin(self, problem: ProximalProblem) -> Any:
        raise NotImplementedError

    def move(
        self, problem: ProximalProblem, state: Any, steps: Array, current: Point, point: Point
    ) -> Move:
        """`current.f` is infinite at a fresh start."""
        raise NotImplementedError

    def init(self, problem: Any) -> Step:
        countdown, interval = jnp.int32(self._first_check), jnp.int32(_FIRST_INTERVAL)
        state = _State(self.begin(problem), jnp.zeros_like(problem.x0), countdown, interval)
        return Step(state, problem.x0)

    def step(self, problem: Any, state: _State, current: Point, point: Point) -> Step:
        # Until the check has measured them, the steps move x by its likely size.
        guess = ratio(largest(problem.typical()), largest(point.grad), 1)
        state = state._replace(steps=jnp.where(state.steps > 0, state.steps, guess))
        move = self.move(problem, state.own, state.steps, current, point)
        lost = ~jnp.isfinite(current.f) & ~jnp.isfinite(point.f)
        share = 1 if problem.default_stop else problem.eps
        still = move.gain <= share * rounding(problem, point)
        still &= jnp.isfinite(point.f)
        return Step(
            state._replace(own=move.state, countdown=state.countdown - 1),
            move.trial,
            move.accepted,
            completed=move.accepted & jnp.isfinite(current.f),
            status=first_of((lost, Status.NON_FINITE)),
            halted=still | (state.countdown <= 0) | jnp.all(move.trial == current.x),
        )

    def _resume(self, problem: Any, state: _State, curvature: Curvature | None) -> _State:
        assert curvature is not None
        longer = jnp.minimum(state.interval + state.interval // 2, _LONGEST_INTERVAL)
        interval = jnp.where(state.countdown < 0, longer, state.interval)
        return _State(self.begin(problem), curvature.units**2, state.interval, interval)

    def _answer(self, problem: Any, state: Any, status: Array, current: Point) -> Point:
        """A lower point may lie outside the set."""
        return current


def squared_length(move: Array, steps: Array) -> Array:
    return dot(move, move / steps)
