"""Sequential quadratic programming."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import is_finite, largest, matvec
from ..._protocol.lagrangian import ConstrainedProblem, Scales, Weights, as_answer, excess
from ..._protocol.method import Curvature, Point, Step
from ..._protocol.status import Status, first_of
from . import merit
from . import scales as scaling
from .base import guessed_hessian, hessian_at, pushed_inside
from .sqp_state import FIRST_RADIUS, Proposal, State
from .subproblem import propose
from .verdict import kkt
from .verdict.runs import SecondOrder

# The linearised constraints count as consistent if they leave at most this share of the violation.
_CONSISTENT = 0.25
# The share of a step to try if f was not finite at its end.
_SHORT_OF_BOUND = 0.9
# An estimate of the Hessian is discarded if a variable's scale grows by this factor.
_LEAP = 4


class SQP(SecondOrder):
    """Sequential quadratic programming in a trust region, for general constraints.

    Each step minimises a quadratic model of the Lagrangian subject to the linearised constraints.
    It is judged by the merit f + ω‖violation‖, and gets a second-order correction if the
    constraints' curvature has spoilt it. While the linearised constraints are inconsistent, it
    takes Newton steps on the squared violation instead. The Hessian is exact where autodiff gives
    it, and else a symmetric rank-one estimate. O((n + m) n²) a step, for m constraints.

    Reference: Fletcher, Practical Methods of Optimization, sections 12.4 and 14.5.
    """

    def init(self, problem: Any) -> Step:
        if (y := problem.multipliers) is None:
            return Step(State.blank(problem, problem.blank.aux.multipliers), problem.x0)
        (lower, upper), x = problem.sides, problem.x0
        bounds = jnp.where(x >= upper, 1, jnp.where(x <= lower, -1, jnp.zeros_like(x)))
        return Step(State.blank(problem, y)._replace(sides=jnp.append(jnp.sign(y), bounds)), x)

    def step(self, problem: Any, state: State, current: Point, point: Point) -> Step:
        singular = ~state.forced & merit.is_beside_pole(problem, current, point)
        point = point._replace(f=jnp.where(singular, jnp.inf, point.f))
        accepted, corrects, radius = control.once(merit.judge(problem, state, current, point))
        measures = accepted & _is_due_to_measure(problem, state, point)
        moved = _moved(problem, state, current, point, measures)
        at, now = control.select(accepted, (point.bare(), moved), (current, state))
        now = now._replace(radius=radius, corrected=corrects)

        corrected = point.aux.values - matvec(at.aux.jacobian, point.x - at.x)
        values = jnp.where(corrects & jnp.isfinite(point.f), corrected, at.aux.values)
        at, now, values = control.once((at, now, values))
        proposal = control.once(propose(problem, now, at, values))
        tiny_region = jnp.all(radius * now.scales.x <= scaling.resolution(problem, at, now.scales))
        collapsed, no_step = ~accepted & (state.forced | tiny_region), ~is_finite(proposal.trial)
        anew = state.forced | (now.restoring != state.restoring)
        following, whole = _following(problem, now, at, proposal, anew, collapsed)

        stuck = no_step | (collapsed & (now.measured | state.forced))
        verdict = kkt.decide(problem, now, at, proposal._replace(whole=whole), accepted, stuck)
        progress, record, ending, certain = control.once(verdict)
        # A function is often undefined on a bound alone, as x log x is.
        short = at.x + _SHORT_OF_BOUND * (point.x - at.x)
        trial = jnp.where(corrects & ~jnp.isfinite(point.f), short, proposal.trial)
        feasible = merit.violation_of(problem, at.aux.values, now.scales) <= problem.eps**0.5
        settled = accepted & whole & ~now.restoring & feasible
        step = Step(
            following._replace(progress=progress, record=record),
            jnp.where(following.forced | no_step, at.x, trial),
            accepted=accepted,
            completed=accepted & jnp.any(point.x != current.x),
            x_change=jnp.where(settled, largest(proposal.move), jnp.inf),
            f_change=jnp.where(settled, proposal.gain, jnp.inf),
            products=jnp.where(measures, problem.n, 0),
        )
        step = self._concluded(problem, step, ending, certain)
        # A start at which f is not finite is moved off its bounds, if that changes it.
        inside = pushed_inside(point.x, problem.sides, problem.typical())
        status = first_of((jnp.all(inside == point.x), Status.NON_FINITE))
        again = step._replace(state=state, trial=inside, status=status, halted=False)
        return control.select(jnp.isfinite(at.f), step, again)

    def _anew(self, problem: ConstrainedProblem, state: State, condition: Any, y: Array) -> State:
        # The check needs the Hessian, but a new run does not inherit an estimate.
        hessian = jnp.where(state.record.age > 0, state.hessian, 0)
        fresh = State.blank(problem, y)._replace(hessian=hessian, record=state.record)
        fresh = fresh._replace(scales=state.scales, first_lengths=state.first_lengths)
        return control.select(condition, fresh, state)

    def _to_check(self, state: State, current: Point) -> Point:
        """With the scales as they were before x grew."""
        best = state.record.best
        scales = best.aux.scales._replace(x=jnp.minimum(best.aux.scales.x, state.first_lengths))
        return as_answer(best, best.aux.multipliers, scales)

    def _resume(self, problem: Any, state: State, curvature: Curvature | None) -> State:
        """The scales are found anew, since poor ones are the usual cause of a refusal."""
        unscaled = state._replace(scales=jax.tree.map(jnp.zeros_like, state.scales))
        return super()._resume(problem, unscaled, curvature)


def _is_due_to_measure(problem: ConstrainedProblem, state: State, point: Point) -> Array:
    """Whether to replace the estimate of the Hessian by differences, as convergence requires.

    An indefinite one is replaced every 2n + 10 steps, since no step may go where it is wrong; and
    when the predicted decrease vanishes at a feasible point, which only a true one can confirm.
    """
    due = (state.record.age + 1) % (2 * problem.n + 10) == 0
    if not problem.exact_hessian:
        scales = _updated(problem, state.scales, point, state.hessian)
        gaps = jnp.abs(excess(point.aux.values, problem.ends))
        feasible = jnp.all(gaps <= scaling.allowance(problem, point, scales))
        due |= feasible & (state.predicted.decrease <= scaling.vanishing(problem, scales))
    ending = (state.progress.settled > 0) | (state.forced & state.measured)
    return ending | (due & ~state.predicted.definite)


def _lengths(problem: ConstrainedProblem, state: State, at: Point, hessian: Array) -> Array:
    """The variables' scales so far. They stay, unless they were a guess: the constraints' curvature
    shows only at a run's second point, which has multipliers.
    """
    old, record, warm = state.scales.x, state.record, problem.multipliers is not None

    def estimated() -> Array:
        new = scaling.warm_lengths(problem) if warm else scaling.first_lengths(problem, at, hessian)
        return jnp.where((old == 0) | ((old == 1) & (at.x == 0)), new, old)

    due = (record.age <= 1) & ((record.restarts == 0) | record.checked)
    return control.rarely(due, estimated, old, cheap=True)


def _updated(problem: ConstrainedProblem, old: Scales, at: Point, hessian: Array) -> Scales:
    """The scales at a new iterate. Those of the variables do not shrink, or x would stall at 0."""
    (objective, values, jacobian, *_), width = at.aux, problem.width
    lengths = jnp.maximum(old.x, jnp.minimum(jnp.abs(at.x), width))
    moving = jnp.where(width > 0, lengths, 0)
    slopes = jnp.max(jnp.abs(jacobian) * moving[None, :], axis=1)
    rows = jnp.maximum(jnp.maximum(slopes, jnp.abs(excess(values, problem.ends))), old.rows / 2)
    curvature = largest(moving[:, None] * hessian * moving[None, :])
    size = jnp.maximum(largest(objective.grad * moving), curvature)
    return Scales(
        lengths,
        jnp.where(rows > 0, rows, jnp.where(values != 0, jnp.abs(values), 1)),
        jnp.where(size > 0, size, jnp.where(objective.f != 0, jnp.abs(objective.f), 1)),
    )


def _moved(
    problem: ConstrainedProblem, state: State, current: Point, at: Point, measures: Array
) -> State:
    """With the Hessian and the scales at a new iterate."""
    restoring, measured = state.weights.objective == 0, measures | problem.exact_hessian
    hessian, first = hessian_at(problem, state, current, at, measures), state.first_lengths
    opening = (state.record.age <= 1) & (state.record.restarts == 0)
    lengths = _lengths(problem, state, at, hessian)
    # With huge scales any violation would pass for rounding, and with tiny ones none would.
    longest = jnp.maximum(jnp.abs(at.x), first) * problem.eps**-0.5
    lengths = jnp.where(opening, lengths, jnp.clip(lengths, first * problem.eps**0.5, longest))
    known = jnp.where(measured, hessian, 0)
    scales = _updated(problem, state.scales._replace(x=lengths), at, known)
    scales = control.select(restoring & state.restoring, state.scales, scales)
    scales = scales._replace(rows=state.record.weighed(scales.rows))
    if not problem.exact_hessian:
        guess = jnp.where(restoring, 0, guessed_hessian(scales))
        # An estimate made on far smaller scales says nothing of the present ones.
        outgrown = jnp.any(scales.x > _LEAP * state.scales.x)
        stale = state.forced | (restoring != state.restoring) | outgrown
        hessian = jnp.where(stale & ~measured, guess, hessian)
    state = state._replace(scales=scales, first_lengths=jnp.where(opening, scales.x, first))
    return state._replace(hessian=hessian, restoring=restoring, measured=measured)


def _following(
    problem: ConstrainedProblem,
    state: State,
    at: Point,
    proposal: Proposal,
    anew: Array,
    collapsed: Array,
) -> tuple[State, Array]:
    """The state for the next trial, and whether the proposal is Newton's whole step for its aim.

    The iterate is evaluated again if restoration begins, or to measure its Hessian once the trust
    region has `collapsed`.
    """
    scales, restoring, corrects, eps = state.scales, state.restoring, state.corrected, problem.eps
    penalty, predicted = control.once(merit.predict(problem, state, at, proposal, anew))
    gaps = excess(at.aux.values, problem.ends)
    violation = scaling.violation_of(gaps, scales)
    left = merit.violation_of(problem, proposal.values, scales)
    rounding = scaling.violation_of(scaling.allowance(problem, at, scales), scales)
    consistent = left <= _CONSISTENT * violation + rounding + eps**0.5 * predicted.length
    restores = ~consistent & ~restoring & ~corrects & (violation > rounding)
    consistent, restores, collapsed = control.once((consistent, restores, collapsed))

    seeks_feasibility = restores | (restoring & (~consistent | collapsed))
    y = jnp.where(restoring & ~seeks_feasibility, 0, proposal.multipliers)
    y = jnp.where(restores, gaps / scales.rows / scales.rows, y)
    weights = Weights((~seeks_feasibility).astype(y.dtype), y)
    keeps_sides = (predicted.decrease > 0) | (predicted.length <= eps**0.5)
    return state._replace(
        weights=control.select(corrects, state.weights, weights),
        radius=jnp.where(collapsed, FIRST_RADIUS, state.radius),
        penalty=jnp.where(consistent | restoring, penalty, state.penalty),
        sides=jnp.where(keeps_sides & ~restores, proposal.sides, 0),
        shift=proposal.shift,
        predicted=predicted,
        forced=restores | collapsed,
        measured=collapsed | (state.measured & ~restores),
    ), proposal.whole & ~corrects & (consistent != restoring)
