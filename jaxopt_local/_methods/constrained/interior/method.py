"""A primal-dual interior-point method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...._jax import control
from ...._linalg.vectors import largest
from ...._protocol.lagrangian import ConstrainedProblem, as_answer
from ...._protocol.method import Point, Step
from ...._protocol.status import Status, first_of
from ..base import guessed_hessian, hessian_at, pushed_inside
from ..verdict.runs import SecondOrder, ranked
from .line import advanced
from .newton import Walls
from .phases import following, judge
from .state import ACTIVE, BARRIER, FIRST, INSIDE, STEP, State


class InteriorPoint(SecondOrder):
    """A primal-dual interior-point method, for general constraints.

    Inequalities get slacks, and all bounds a logarithmic barrier whose weight μ falls to zero. Each
    step is Newton's, with the inertia corrected, and a line search within a funnel on the
    violation. Where the path is blocked it minimises the violation instead. The last steps, and
    the first of a warm start, hold the active constraints exactly on their ends.

    If the KKT matrix has a band of width w, but for a few dense rows, a step takes O((n + m) w²).
    Otherwise it takes O((n + m) n²).

    Reference: Wächter and Biegler, Mathematical Programming 106 (2006).
    """

    def init(self, problem: Any) -> Step:
        state = State.blank(problem)
        if problem.multipliers is not None:
            warm = state.trial._replace(y=problem.multipliers)
            state = state._replace(trial=warm, phase=jnp.asarray(ACTIVE), failures=jnp.int32(-1))
        return Step(state, problem.x0)

    def step(self, problem: Any, state: State, current: Point, point: Point) -> Step:
        walls = Walls(problem)
        slacks = walls.better_slacks(point.aux.values, state.trial.p[: walls.m])
        p, on_set = jnp.concatenate([slacks, point.x]), state.phase == ACTIVE
        good, funnel = judge(problem, walls, state, current, point, p)
        accepted = (point.f < jnp.inf) & (good | (state.kind > STEP) | on_set)
        moved_on_set = accepted & on_set
        measures = accepted if problem.pattern else moved_on_set & (state.line.settled > 0)

        def moved() -> State:
            hessian = _hessian(problem, state, current, point, measures)
            updated = state._replace(funnel=funnel, hessian=hessian)
            return advanced(problem, walls, updated, point, p)

        shorter = state.line._replace(length=state.line.length / 2)
        rejected = state._replace(line=shorter, tries=state.tries + 1)
        after = control.once(control.rarely(accepted, moved, rejected, cheap=True))
        at = control.select(accepted, point.bare(), current)
        next_, ending = control.once(following(problem, walls, state, after, at))
        # The last step is negligible in x, but at a vertex it may still correct the multipliers.
        line, converged = after.line, ending == int(Status.CONVERGED)
        y = jnp.where(converged, next_.trial.y, line.multipliers)
        candidate = as_answer(at, y, after.scales)
        record = ranked(problem, state.record, candidate, line.feasible, line.terms, ending)

        lengths = jnp.where(accepted, after.scales.x, problem.typical())
        inside = pushed_inside(point.x, problem.sides, lengths)
        trial = jnp.where(next_.kind == INSIDE, inside, next_.trial.p[walls.m :])
        if problem.multipliers is not None:
            # The warm start's active set has failed, so the central path is followed from x0.
            gives_up = (state.failures < 0) & (next_.failures == 0)
            next_ = self._anew(problem, next_, gives_up, problem.multipliers)
            trial = jnp.where(gives_up, problem.x0, trial)
        x_change, f_change = _changes(problem, after, moved_on_set)
        products = problem.pattern.hessian_products if problem.pattern else problem.n
        step = Step(
            next_._replace(record=record),
            trial,
            accepted=accepted,
            completed=accepted & (state.kind == STEP),
            x_change=x_change,
            f_change=f_change,
            products=0 if problem.exact_hessian else jnp.where(measures, products, 0),
        )
        certain = (converged & line.regular) | (ending == int(Status.PRECISION_LIMIT))
        step = self._concluded(problem, step, ending, certain)
        undefined = (at.f == jnp.inf) & (state.kind == INSIDE)
        return step._replace(status=first_of((undefined, Status.NON_FINITE), otherwise=step.status))

    def _anew(self, problem: ConstrainedProblem, state: State, condition: Any, y: Array) -> State:
        """A run's first two trials set all else that it reads."""
        return state._replace(
            trial=state.trial._replace(y=jnp.where(condition, y, state.trial.y)),
            phase=jnp.where(condition, BARRIER, state.phase),
            kind=jnp.where(condition, FIRST, state.kind),
            failures=jnp.where(condition, 0, state.failures),
        )

    def _answer(self, problem: Any, state: State, status: Array, current: Point) -> Point:
        last = as_answer(current, state.line.multipliers, state.scales)
        return super()._answer(problem, state, status, last)


def _changes(problem: ConstrainedProblem, state: State, on_set: Array) -> tuple[Any, Any]:
    """For the user's tolerances, which count only at a feasible point on the active set."""
    if problem.default_stop:
        return None, None
    newton, exact = state.line.newton, on_set & state.line.feasible
    changes = largest(newton.step.p[-problem.n :]), newton.decrement
    return control.select(exact, changes, (jnp.inf, jnp.inf))


def _hessian(
    problem: ConstrainedProblem, state: State, current: Point, point: Point, measures: Array
) -> Array:
    """An estimate begins anew wherever the function has changed."""
    hessian = hessian_at(problem, state, current, point, measures)
    if problem.exact_hessian or problem.pattern is not None:
        return hessian
    guess = jnp.where(state.kind == FIRST, 0, guessed_hessian(state.scales))
    keeps = measures | (state.kind == STEP) | ((state.phase == BARRIER) & (state.failures > 0))
    return jnp.where(keeps, hessian, guess)
