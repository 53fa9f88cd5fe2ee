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
from .draws import Draws

# Beyond this size a box is more likely a formality than a sign of the variable's scale.
_WIDEST_INFORMATIVE_BOX = 1e4


class Move(NamedTuple):
    """A search's new state, its next trial, and whether it has just completed a step."""

    state: Any
    trial: Array
    completed: Any = True


class _Monitor(NamedTuple):
    record: agreement.Record
    run: agreement.Run
    window: agreement.Window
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
        inf = jnp.asarray(jnp.inf, problem.dtype)
        record, window = agreement.empty_record(problem), agreement.empty_window(problem)
        monitor = _Monitor(
            record, agreement.new_run(problem.x0), window, inf, inf,
            code(Status.RUNNING), jnp.zeros_like(problem.x0), jnp.asarray(False),
        )  # fmt: skip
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
        return Step(
            _State(search, monitor, draws.next().next(), countdown),
            trial,
            accepted=jnp.min(point.f) < current.f,
            completed=move.completed,
            status=monitor.status,
            x_change=monitor.x_change,
            f_change=monitor.f_change,
        )

    def _review(
        self,
        problem: Problem,
        monitor: _Monitor,
        population: int,
        draws: Draws,
        spread: Array | None,
    ) -> _Monitor:
        """Close a window, and with it the run if that has settled."""
        record, window = monitor.record, monitor.window
        patience = (100 + 100 * problem.n // population) // self._window_length(problem, population)
        run, settled = agreement.review(problem, record, monitor.run, window, patience)
        if spread is not None:
            settled |= agreement.has_left_record(problem, record, run, window)
        reliable = self._rarely_stalls(problem)
        closed_in = reliable and agreement.has_closed_in(problem, record, run, window)
        x_change, f_change = largest(window.upper - window.lower), agreement.value_range(window)
        monitor = monitor._replace(
            run=run, x_change=x_change, f_change=f_change, restarted=settled | closed_in
        )
        lowest = settled & (run.f <= record.f)
        level = spread is not None and lowest & agreement.is_level(problem, run, window, spread)
        monitor = control.rarely(
            monitor.restarted,
            lambda: self._restart(problem, monitor, draws, closed_in, spread is not None),
            monitor,
            cheap=True,
        )
        status = first_of((level, Status.CONVERGED), otherwise=monitor.status)
        return monitor._replace(window=agreement.empty_window(problem), status=status)

    def _restart(
        self,
        problem: Problem,
        monitor: _Monitor,
        draws: Draws,
        closed_in: Array | bool,
        follows_valleys: bool,
    ) -> _Monitor:
        record, status = agreement.conclude(
            problem, monitor.record, monitor.run, monitor.window, draws,
            closed_in=closed_in, restart=self.restart and problem._checked,
            follows_valleys=follows_valleys,
        )  # fmt: skip
        offset, distance = record.offset, agreement.restart_distance(problem, record)
        # Until some value is finite, each run looks twice as far from the start as the last.
        none_finite = ~jnp.isfinite(record.f)
        radius = self.first_scale(problem) * jnp.exp2(record.misses.astype(problem.dtype))
        offset = jnp.where(none_finite, offset / distance * radius, offset)
        # An offset that would cross a bound is reversed.
        inside = problem.project(record.x + offset) == record.x + offset
        start = problem.project(record.x + jnp.where(inside, offset, -offset))
        scale = jnp.maximum(jnp.abs(offset), distance)
        return monitor._replace(
            record=record, run=agreement.new_run(start), status=status, scale=scale
        )
