"""Restarting a search without derivatives until its runs agree on a minimum."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._linalg.vectors import largest
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, code, first_of
from . import agreement
from .agreement import Record, Run, Window
from .draws import Draws

# Beyond this size a box is more likely a formality than a sign of the variable's scale.
_WIDEST_INFORMATIVE_BOX = 1e4


class Move(NamedTuple):
    """A search's new state, its next trial, and whether it has just completed a step."""

    state: Any
    trial: Array
    completed: Any = True


class _Monitor(NamedTuple):
    record: Record
    run: Run
    window: Window
    x_change: Array
    f_change: Array
    status: Array
    scale: Array  # Of the latest run after the first.
    restarted: Array  # Whether the last review started that run.


class _State(NamedTuple):
    search: Any
    monitor: _Monitor
    draws: Draws
    countdown: Array  # Trials left in the window.


class Restarted(Method):
    """A search that is started afresh near where it settles, until two runs agree."""

    restart: bool = dataclasses.field(default=True, kw_only=True)

    order: ClassVar[int] = 0

    def start_run(self, problem: Problem, start: Array, scale: Array, draws: Draws) -> Move:
        """Begin at `start`, with steps about `scale` long."""
        raise NotImplementedError

    def continue_run(self, problem: Problem, state: Any, point: Point, draws: Draws) -> Move:
        raise NotImplementedError

    def first_scale(self, problem: Problem) -> Array:
        """A quarter of the box, or without one a quarter of the start."""
        size = jnp.maximum(jnp.abs(problem.x0), problem.typical())
        if problem.box is None:
            return size / 4
        width = problem.box.upper - problem.box.lower
        informative = (width > 0) & (width <= _WIDEST_INFORMATIVE_BOX * jnp.maximum(size, 1))
        return jnp.where(informative, width, size) / 4

    def _rarely_stalls(self, problem: Problem) -> bool:
        """Whether it seldom settles short of a minimum, so may use shorter windows and restarts."""
        return False

    def _conditional_spread(self, state: Any) -> Array | None:
        """The spread of each variable given those before it, for a search that follows valleys."""
        return None

    def _window_length(self, problem: Problem, population: int) -> int:
        """The trials in a window: enough evaluations to try every direction both ways."""
        spare = 2 if self._rarely_stalls(problem) else 8
        return -(-(2 * problem.n + spare) // population)

    def init(self, problem: Problem) -> Step:
        draws = Draws.start(problem.key)
        move = self.start_run(problem, problem.x0, self.first_scale(problem), draws)
        inf, zeros = jnp.asarray(jnp.inf, problem.dtype), jnp.zeros_like(problem.x0)
        record = Record(problem.x0, inf, zeros, *[jnp.int32(0)] * 5)
        run, window = agreement.new_run(problem.x0), agreement.empty_window(problem)
        running = code(Status.RUNNING)
        monitor = _Monitor(record, run, window, inf, inf, running, zeros, jnp.asarray(False))
        length = self._window_length(problem, move.trial.size // problem.n)
        return Step(_State(move.state, monitor, draws.next(), jnp.int32(length)), move.trial)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        move = self.continue_run(problem, state.search, point, state.draws)
        # The monitor only decides when to stop, so derivatives of the iterates do not pass it.
        x, f = lax.stop_gradient((point.x, point.f))
        window, run = agreement.observe(state.monitor.window, state.monitor.run, x, f)
        due, draws = state.countdown == 1, state.draws.next()
        method, constant = lax.stop_gradient((self, problem))
        monitor = control.update_if(
            due,
            lambda monitor, given: method._review(constant, monitor, point.f.size, *given),
            state.monitor._replace(window=window, run=run),
            (draws, self._conditional_spread(state.search)),
        )
        search, trial = control.rarely(
            due & monitor.restarted,
            lambda: self.start_run(constant, monitor.run.x, monitor.scale, draws.next())[:2],
            move[:2],
            cheap=True,
        )
        length = self._window_length(problem, point.f.size)
        countdown = jnp.where(due, length, state.countdown - 1)
        state = _State(search, monitor, draws.next().next(), countdown)
        lower, changes = jnp.min(point.f) < current.f, (monitor.x_change, monitor.f_change)
        return Step(state, trial, lower, move.completed, monitor.status, *changes)

    def _review(
        self,
        problem: Problem,
        monitor: _Monitor,
        population: int,
        draws: Draws,
        spread: Array | None,
    ) -> _Monitor:
        """Close a window, and with it the run if that has settled."""
        review = agreement.Review(problem, monitor.record, monitor.run, monitor.window)
        patience = (100 + 100 * problem.n // population) // self._window_length(problem, population)
        settled = review.has_settled(patience) | (spread is not None and review.has_left_record())
        level = spread is not None and settled & review.is_level(spread)
        closed_in = self._rarely_stalls(problem) and review.has_closed_in()

        def restart() -> tuple[Record, Run, Array, Array]:
            record = review.new_record(closed_in)
            status = review.verdict(record, self.restart and problem._checked, spread is not None)
            offset, start, scale = self._next_start(problem, monitor.record, record, draws)
            return record._replace(offset=offset), agreement.new_run(start), status, scale

        ends = settled | closed_in
        going_on = monitor.record, review.run, monitor.status, monitor.scale
        record, run, status, scale = control.rarely(ends, restart, going_on, cheap=True)
        status = first_of((level, Status.CONVERGED), otherwise=status)
        window, x_change = agreement.empty_window(problem), largest(review.widths)
        return _Monitor(record, run, window, x_change, review.scatter, status, scale, ends)

    def _next_start(
        self, problem: Problem, before: Record, record: Record, draws: Draws
    ) -> tuple[Array, Array, Array]:
        """The next run's offset from the record, its start and its scale."""
        # It is at random, but onwards after a gain, and opposite after every other miss.
        distance = agreement.restart_distance(problem, record)
        shares = draws.uniform(problem.x0.shape, problem.dtype)
        offset = distance * (shares + jnp.sign(shares)) / 2
        offset += jnp.where(record.gains > before.gains, record.x - before.x, 0)
        reverses = (record.misses > before.misses) & (record.misses % 2 == 1)
        offset = jnp.where(reverses & jnp.isfinite(record.f), -before.offset, offset)
        # Until some value is finite, each run looks twice as far from the start as the last.
        radius = self.first_scale(problem) * jnp.exp2(record.misses.astype(problem.dtype))
        move = jnp.where(jnp.isfinite(record.f), offset, offset / distance * radius)
        # A move that would cross a bound is reversed.
        inside = problem.project(record.x + move) == record.x + move
        start = problem.project(record.x + jnp.where(inside, move, -move))
        return offset, start, jnp.maximum(jnp.abs(move), distance)
