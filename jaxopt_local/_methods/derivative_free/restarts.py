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
_WIDEST_TELLING_BOX = 1e4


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
    opens: Array  # Whether the last review began that run.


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
        telling = (width > 0) & (width <= _WIDEST_TELLING_BOX * jnp.maximum(size, 1))
        return jnp.where(telling, width, size) / 4

    def _rarely_stalls(self, problem: Problem) -> bool:
        """Whether short windows and a short check are evidence enough."""
        return False

    def _thickness(self, state: Any) -> Array | None:
        """The spread of each variable given those before it, for a search that follows valleys."""
        return None

    def _window_length(self, problem: Problem, population: int) -> int:
        """The trials in a window: enough evaluations to try every direction both ways."""
        spare = 2 if self._rarely_stalls(problem) else 8
        return -(-(2 * problem.n + spare) // population)

    def init(self, problem: Problem) -> Step:
        draws = Draws.start(problem.key)
        move = self.start_run(problem, problem.x0, self.first_scale(problem), draws)
        never = jnp.asarray(jnp.inf, problem.dtype)
        record, window = agreement.empty_record(problem), agreement.empty_window(problem)
        monitor = _Monitor(
            record, agreement.new_run(problem.x0), window, never, never,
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
        judge, fixed = lax.stop_gradient((self, problem))
        monitor = control.update_if(
            due,
            lambda monitor, given: judge._review(fixed, monitor, point.f.size, *given),
            state.monitor._replace(window=window, run=run),
            (draws, self._thickness(state.search)),
        )
        search, trial = control.rarely(
            due & monitor.opens,
            lambda: self.start_run(fixed, monitor.run.x, monitor.scale, draws.next())[:2],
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
        thickness: Array | None,
    ) -> _Monitor:
        """Close a window, and with it the run if that has settled."""
        window, trials = monitor.window, self._window_length(problem, population)
        run, settled = agreement.review(
            problem, monitor.record, monitor.run, window, population, trials
        )
        if thickness is not None:
            settled |= agreement.has_left(problem, monitor.record, run, window)
        closed_in = self._rarely_stalls(problem) and agreement.has_closed_in(
            problem, monitor.record, run, window
        )
        x_change, f_change = largest(window.upper - window.lower), agreement.value_range(window)
        monitor = monitor._replace(
            run=run, x_change=x_change, f_change=f_change, opens=settled | closed_in
        )
        lowest = settled & (run.f <= monitor.record.f)
        level = thickness is not None and lowest & agreement.is_level(
            problem, run, window, thickness
        )
        monitor = control.rarely(
            monitor.opens,
            lambda: self._restart(problem, monitor, draws, closed_in, thickness is not None),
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
        kick, least = record.kick, agreement.stride(problem, record)
        # Until some value is finite, each run looks twice as far from the start as the last.
        blind = ~jnp.isfinite(record.f)
        sweep = self.first_scale(problem) * jnp.exp2(record.misses.astype(problem.dtype))
        kick = jnp.where(blind, kick / least * sweep, kick)
        inside = problem.project(record.x + kick) == record.x + kick
        start = problem.project(record.x + jnp.where(inside, kick, -kick))
        scale = jnp.maximum(jnp.abs(kick), least)
        return monitor._replace(
            record=record, run=agreement.new_run(start), status=status, scale=scale
        )
