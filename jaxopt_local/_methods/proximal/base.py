"""What the proximal gradient methods share: the step itself, their metric, and when they halt."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._convergence.proximal import rounding
from ..._jax import control
from ..._linalg.vectors import dot, norm, ratio
from ..._protocol.method import Method, Point, Step
from ..._protocol.proximal import Metric, ProximalProblem
from ..._protocol.status import Status, first_of
from .metric import Sweep, measure

# The metric is measured again after half as many evaluations as there have been, within these.
_SHORTEST_WAIT, _LONGEST_WAIT = 40, 2000


class Turn(NamedTuple):
    """One evaluation, as a method sees it."""

    current: Point
    point: Point
    noise: Array  # The rounding of the point's value.
    steps: Array  # t.
    measured: Array  # Whether t has been measured, and not guessed.
    fresh: Array  # Whether to start afresh from the point.


class Move(NamedTuple):
    """A method's answer. Its trial is prox(x − αt∇f), unless it `extrapolates` to `beyond`."""

    state: Any
    accepted: Array
    origin: tuple[Array, Array, Array]  # x, ∇f and α.
    from_iterate: Any  # Whether x is the iterate.
    extrapolates: Any
    beyond: Array


class _State(NamedTuple):
    own: Any
    sweep: Sweep
    evaluations: Array
    due_at: Array  # The evaluation at which the metric is next measured.
    fresh: Array
    floor: Array | None  # A lower bound on what `gtol` is compared with.


class Proximal(Method):
    """A proximal gradient method. Write `begin` and `move`.

    At a step that promises nothing, and now and then on the way, it measures the metric and halts.
    """

    solves: ClassVar[tuple[str, ...]] = ("problems with prox",)
    safeguarded: ClassVar[bool] = True
    _halts: ClassVar[bool] = True
    # The evaluations before the metric is first measured.
    _first_metric: ClassVar[int] = 0

    def begin(self, problem: ProximalProblem) -> Any:
        raise NotImplementedError

    def move(self, problem: ProximalProblem, state: Any, turn: Turn) -> Move:
        raise NotImplementedError

    def init(self, problem: Any) -> Step:
        zeros, zero = jnp.zeros_like(problem.x0), jnp.int32(0)
        floor = None if problem.default_stop else jnp.zeros((), problem.dtype)
        own, due_at = self.begin(problem), jnp.int32(self._first_metric)
        sweep = Sweep(Metric(zeros, zeros, zeros), zeros, zero)
        return Step(_State(own, sweep, zero, due_at, jnp.asarray(True), floor), problem.x0)

    def step(self, problem: Any, state: _State, current: Point, point: Point) -> Step:
        # Until they are measured, the steps move x by its likely size.
        guess = ratio(jnp.max(problem.typical()), jnp.max(jnp.abs(point.grad)), 1)
        metric = state.sweep.metric
        steps = jnp.where(metric.steps > 0, metric.steps, guess)
        noise, measured = rounding(problem, point), state.due_at > self._first_metric
        turn = Turn(current, point, noise, steps, measured, state.fresh)
        move, probing = self.move(problem, state.own, turn), state.sweep.probes > 0
        landing, still, floor = _proximal_step(problem, move, turn)
        accepted, still = move.accepted & ~probing, still & ~probing

        def measuring() -> tuple[Sweep, Array]:
            at = control.select(accepted, point.bare(), current)
            return measure(problem, sweep, at, point)

        sweep = state.sweep._replace(metric=metric._replace(steps=steps))
        usual = sweep, jnp.where(move.extrapolates, move.beyond, landing)
        due = probing | still | (state.evaluations >= state.due_at)
        sweep, trial = control.rarely(due, measuring, usual, cheap=True)
        done = probing & (sweep.probes == 0)
        wait = jnp.clip(state.evaluations >> 1, _SHORTEST_WAIT, _LONGEST_WAIT)
        next_due = jnp.maximum(state.evaluations + wait, state.due_at + 1)
        due_at = jnp.where(done, next_due, state.due_at)
        return Step(
            _State(move.state, sweep, state.evaluations + 1, due_at, done, floor),
            trial,
            accepted,
            completed=accepted & ~state.fresh,
            status=first_of((state.fresh & ~accepted, Status.NON_FINITE)),
            confirming=due,
            halted=done if problem._checked else still & measured,
        )

    def _gradient_floor(self, step: Step, current: Point) -> Array | None:
        return step.state.floor

    def _linear_model(self, state: _State, at: Point) -> Metric:
        return state.sweep.metric

    def _answer(self, problem: Any, state: Any, status: Array, current: Point) -> Point:
        """A lower point may lie outside the set."""
        return current


def _proximal_step(
    problem: ProximalProblem, move: Move, turn: Turn
) -> tuple[Array, Array, Array | None]:
    """Its end, whether it gains only rounding, and a lower bound on the step with t = 1."""
    x, grad, length = move.origin
    steps = length * turn.steps
    landing = problem.term.prox(x - steps * grad, steps)
    noise = turn.noise if problem.default_stop else problem.eps * turn.noise
    still = move.from_iterate & jnp.isfinite(turn.point.f)
    still &= squared_length(landing - x, steps) <= noise
    still |= jnp.all(landing == turn.current.x)
    if problem.default_stop:
        return landing, still, None
    # A proximal step grows with t, but no faster. This spares `gtol` a projection.
    floor = norm((landing - x) / jnp.maximum(steps, 1)) / problem.n**0.5
    return landing, still, jnp.where(move.from_iterate, floor, jnp.inf)


def squared_length(move: Array, steps: Array) -> Array:
    return dot(move, move / steps)
