"""The method of multipliers, around any minimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._convergence.runaway import has_run_away
from ..._jax import control
from ..._linalg.vectors import dot, largest
from ..._protocol.lagrangian import ConstrainedProblem, Weights, as_answer
from ..._protocol.method import Curvature, Point, Step
from ..._protocol.status import Status, code, first_of, is_out_of_budget, is_running, is_success
from ..._protocol.wrapper import Wrapper
from .base import Constrained
from .scales import SAMPLES, Sampled, sample_points, with_samples
from .verdict import rounds

# A round ends once what is left to gain is this share of what the round can change.
_INNER_TOLERANCE = 0.1


class _State(NamedTuple):
    inner: Any
    weights: Weights
    origin: Array  # Where this round began; between rounds, where the last one ended.
    verdict: Array  # The minimiser's on this round, or RUNNING.
    fresh: Array  # Whether the trial is the first of a round.
    descent: rounds.Descent
    sampled: Sampled
    record: rounds.Record

    @staticmethod
    def of_round(
        problem: ConstrainedProblem, inner: Any, weights: Weights, x: Array, record: rounds.Record
    ) -> "_State":
        counts = rounds.Descent.blank(problem), Sampled.blank(problem)
        return _State(inner, weights, x, code(Status.RUNNING), jnp.asarray(True), *counts, record)


class AugmentedLagrangian(Constrained, Wrapper):
    """The augmented Lagrangian method, for general constraints.

    Each round minimises f + Σ ρ/2 dist²(c + y/ρ, its ends) within the bounds, and then updates the
    multipliers y, and the penalties ρ of rows that have not improved. A round stops short while
    the multipliers still change. It needs only what its minimiser needs: no matrix with "lbfgs",
    and no derivative with "quadratic-model" or "cma-es".

    Attributes:
        method: Any method of `minimize`, by name or as an object. None picks as `minimize` does.

    Reference: Birgin and Martínez, Practical Augmented Lagrangian Methods, chapter 4.
    """

    method: Any = None

    def init(self, problem: Any) -> Step:
        first, none = self.method.init(_for_minimiser(problem)), 0 * problem.blank.aux.multipliers
        given = none if problem.multipliers is None else problem.multipliers
        weights = Weights(jnp.ones((), problem.dtype), given, none)
        record = rounds.Record.blank(problem)
        state = _State.of_round(problem, first.state, weights, problem.x0, record)
        state = state._replace(verdict=code(Status.STALLED))  # As between rounds, to sample first.
        return Step(state, sample_points(problem, problem.x0, state.sampled, first.trial))

    def step(self, problem: Any, state: _State, current: Point, point: Point) -> Step:
        """Between rounds it samples the functions for their scales, and the minimiser idles."""
        current = current._replace(f=jnp.where(state.fresh, jnp.inf, current.f))
        step = self.method.step(_for_minimiser(problem), state.inner, current, point)
        between, lowest = ~is_running(state.verdict), jnp.min(point.f)
        accepted = ~between & (step.accepted | state.fresh)
        x = point.x if point.x.ndim == 1 else point.x[jnp.argmin(point.f)]
        descent, no = state.descent.after(lowest), jnp.asarray(False)
        left = descent.recent if self.order or step.f_change is None else step.f_change
        enough = is_running(step.status) & _has_done_enough(problem, state, current, left)
        ended = first_of(
            (between, state.verdict),
            (accepted & has_run_away(problem, x, lowest), Status.UNBOUNDED),
            (jnp.any(jnp.isnan(step.trial)), Status.NON_FINITE),
            (not problem._checked and is_running(step.status) & step.halted, Status.CONVERGED),
            (enough, Status.STALLED),
            otherwise=step.status,
        )
        sampled = control.select(between, with_samples(state.sampled, point), state.sampled)
        iterate = jnp.where(accepted & jnp.isfinite(lowest), x, current.x)
        origin = jnp.where(between | is_running(ended), state.origin, iterate)
        inner = step.state if self.order else control.select(between, state.inner, step.state)
        after = _State(inner, state.weights, origin, ended, no, descent, sampled, state.record)
        trial = control.rarely(
            ~is_running(ended),
            lambda: sample_points(problem, origin, sampled, step.trial),
            step.trial,
            cheap=True,
        )
        never = jnp.full_like(lowest, jnp.inf)
        after, trial, status, changes = control.update_if(
            sampled.taken >= SAMPLES,
            lambda carry, _: self._after_round(problem, carry[0]),
            (after, trial, code(Status.RUNNING), (never, never)),
            (),
        )
        completed = step.accepted if step.completed is None else step.completed
        return Step(
            after,
            trial,
            accepted=accepted,
            completed=(~between & completed) | (changes[0] < jnp.inf),
            status=status,
            x_change=changes[0],
            f_change=changes[1],
            products=step.products,
            calls=step.calls,
            halted=is_running(ended) & step.halted,
        )

    def _after_round(self, problem: ConstrainedProblem, state: _State) -> Any:
        centre, last = state.sampled.centre, state.record.last
        at = as_answer(centre, centre.aux.multipliers, state.sampled.scales(problem))
        record, weights, status, keeps = rounds.decide(
            problem, state.record, state.weights, at, state.verdict
        )
        key = None if problem.key is None else jax.random.fold_in(problem.key, record.made)
        posed = _for_minimiser(problem).replace(x0=record.last.x, key=key)
        begun = self.method._next_round(posed, state.inner)
        following = _State.of_round(problem, begun.state, weights, record.last.x, record)
        settled = (record.violation == 0) & is_success(state.verdict) & keeps
        changes = largest(at.x - last.x), jnp.abs(at.aux.objective.f - last.aux.objective.f)
        reported = tuple(jnp.where(settled, change, jnp.inf) for change in changes)
        return following, begun.trial, status, reported

    def _resume(self, problem: Any, state: _State, curvature: Curvature | None) -> _State:
        return state._replace(inner=self.method._resume(problem, state.inner, curvature))

    def _retry(
        self, problem: Any, state: _State, verdict: Array, at: Point, best: Point
    ) -> tuple[Array, Any, Array]:
        """The check's verdict is on one round, so the solve goes on."""
        ended = ~is_running(verdict) & ~is_out_of_budget(verdict)
        origin = jnp.where(ended, at.x, state.origin)
        return ended, state._replace(verdict=verdict, origin=origin), at.x

    def _answer(self, problem: Any, state: _State, status: Array, current: Point) -> Point:
        record = state.record
        now = as_answer(current, current.aux.multipliers, record.last.aux.scales)
        ranked = rounds.ranked(problem, record, now)
        # A start may violate little and yet be far off, so a solve cut short keeps its iterate.
        cut_short = is_out_of_budget(status) & (ranked.violation > 0)
        best = control.select(cut_short | ~jnp.isfinite(ranked.best.f), now, ranked.best)
        # Only a tolerance on the gradient is met within a round.
        solution = control.select(state.fresh, record.last, now)
        return control.select(is_success(status), solution, best)


def _has_done_enough(problem: Any, state: _State, at: Point, left: Array) -> Array:
    """Whether little is `left` to gain, beside what this round has gained and beside Σρe², by
    which the next multipliers will change f. The last rounds run to the end.
    """
    errors, penalties = rounds.errors_of(state.weights, at)
    least = jnp.minimum(dot(penalties * errors, errors), state.descent.first - at.f)
    close = rounds.is_close(problem, errors, state.record.last)
    return ~state.fresh & ~close & (left < _INNER_TOLERANCE * least)


def _for_minimiser(problem: ConstrainedProblem) -> ConstrainedProblem:
    """The user's tolerances are on the whole solve, not on its rounds."""
    return problem.replace(default_stop=True)
