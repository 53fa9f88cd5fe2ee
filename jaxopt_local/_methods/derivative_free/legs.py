"""Running a search in legs until the verdict on it is in."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._parts import control
from ..._parts.problem import Problem
from ..._parts.protocol import Method, Point, Step
from ..._parts.status import Status, code
from ..._parts.vectors import largest
from . import verdict
from .draws import Draws

# Beyond this size a box is more likely a formality than a sign of the variable's scale.
_WIDEST_TELLING_BOX = 1e4


class Move(NamedTuple):
    """A search's new state, its next trial, and whether it has just completed a step."""

    state: Any
    trial: Array
    completed: Any = True


class _Books(NamedTuple):
    record: verdict.Record
    leg: verdict.Leg
    window: verdict.Window
    x_change: Array
    f_change: Array
    status: Array
    scale: Array  # Of the latest leg after the first.
    opens: Array  # Whether the last review began that leg.


class _State(NamedTuple):
    search: Any
    books: _Books
    draws: Draws
    countdown: Array  # Trials left in the window.


class InLegs(Method):
    """A search that is started afresh near where it settles, until two legs agree."""

    restart: bool = dataclasses.field(default=True, kw_only=True)

    order: ClassVar[int] = 0

    def open_leg(self, problem: Problem, start: Array, scale: Array, draws: Draws) -> Move:
        """Begin at `start`, with steps about `scale` long."""
        raise NotImplementedError

    def continue_leg(self, problem: Problem, state: Any, point: Point, draws: Draws) -> Move:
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

    def _window_length(self, problem: Problem, population: int) -> int:
        """The trials in a window: enough evaluations to try every direction both ways."""
        spare = 2 if self._rarely_stalls(problem) else 8
        return -(-(2 * problem.n + spare) // population)

    def init(self, problem: Problem) -> Step:
        draws = Draws.start(problem.key)
        move = self.open_leg(problem, problem.x0, self.first_scale(problem), draws)
        never = jnp.asarray(jnp.inf, problem.dtype)
        record, window = verdict.empty_record(problem), verdict.empty_window(problem)
        books = _Books(
            record, verdict.new_leg(problem.x0), window, never, never,
            code(Status.RUNNING), jnp.zeros_like(problem.x0), jnp.asarray(False),
        )  # fmt: skip
        length = self._window_length(problem, move.trial.size // problem.n)
        return Step(_State(move.state, books, draws.next(), jnp.int32(length)), move.trial)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        move = self.continue_leg(problem, state.search, point, state.draws)
        # The books only decide when to stop, so derivatives of the iterates do not pass them.
        x, f = lax.stop_gradient((point.x, point.f))
        window, leg = verdict.observe(state.books.window, state.books.leg, x, f)
        due, draws = state.countdown == 1, state.draws.next()
        judge, fixed = lax.stop_gradient((self, problem))
        books = control.update_if(
            due,
            lambda books, draws: judge._review(fixed, books, point.f.size, draws),
            state.books._replace(window=window, leg=leg),
            draws,
        )
        search, trial = control.rarely(
            due & books.opens,
            lambda: self.open_leg(fixed, books.leg.x, books.scale, draws.next())[:2],
            move[:2],
        )
        length = self._window_length(problem, point.f.size)
        countdown = jnp.where(due, length, state.countdown - 1)
        return Step(
            _State(search, books, draws.next().next(), countdown),
            trial,
            accepted=jnp.min(point.f) < current.f,
            completed=move.completed,
            status=books.status,
            x_change=books.x_change,
            f_change=books.f_change,
        )

    def _review(self, problem: Problem, books: _Books, population: int, draws: Draws) -> _Books:
        """Close a window, and with it the leg if that has settled."""
        window, trials = books.window, self._window_length(problem, population)
        leg, settled = verdict.review(problem, books.leg, window, population, trials)
        closed_in = self._rarely_stalls(problem) and verdict.has_closed_in(
            problem, books.record, leg, window
        )
        x_change, f_change = largest(window.upper - window.lower), verdict.value_range(window)
        books = books._replace(
            leg=leg, x_change=x_change, f_change=f_change, opens=settled | closed_in
        )
        books = control.rarely(
            books.opens, lambda: self._next_leg(problem, books, draws, closed_in), books
        )
        return books._replace(window=verdict.empty_window(problem))

    def _next_leg(
        self, problem: Problem, books: _Books, draws: Draws, closed_in: Array | bool
    ) -> _Books:
        record, status = verdict.conclude(
            problem, books.record, books.leg, books.window, draws,
            closed_in=closed_in, restart=self.restart,
        )  # fmt: skip
        kick, least = record.kick, verdict.stride(problem, record)
        # Until some value is finite, each leg looks twice as far from the start as the last.
        blind = ~jnp.isfinite(record.f)
        sweep = self.first_scale(problem) * jnp.exp2(record.misses.astype(problem.dtype))
        kick = jnp.where(blind, kick / least * sweep, kick)
        inside = problem.project(record.x + kick) == record.x + kick
        start = problem.project(record.x + jnp.where(inside, kick, -kick))
        scale = jnp.maximum(jnp.abs(kick), least)
        return books._replace(record=record, leg=verdict.new_leg(start), status=status, scale=scale)
