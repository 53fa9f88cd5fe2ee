"""Sequential quadratic programming."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import is_finite, largest, matvec
from ..._protocol.lagrangian import ConstrainedProblem, Scales, Weights, as_answer, excess
from ..._protocol.method import Curvature, Point, Step
from ..._protocol.status import Status, first_of, is_success
from . import merit
from . import scales as scaling
from .base import SecondOrder, pushed_inside
from .curvature import guessed_hessian, hessian_at
from .sqp_state import Prediction, State
from .subproblem import Model, Proposal, propose
from .verdict import kkt, runs

# In the variables' scales, so that the first step may change any sign.
_FIRST_RADIUS = 2.0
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
        none = 0 * problem.blank.aux.multipliers
        zero, no = jnp.zeros((), problem.dtype), jnp.asarray(False)
        state = State(
            weights=Weights(zero + 1, none),
            hessian=jnp.zeros((problem.n, problem.n), problem.dtype),
            scales=Scales(0 * problem.x0, none, zero),
            first_lengths=0 * problem.x0,
            radius=jnp.full_like(problem.x0, _FIRST_RADIUS),
            penalty=zero,
            restoring=no,
            sides=jnp.zeros(none.size + problem.n, problem.dtype),
            shift=zero,
            predicted=Prediction(zero, zero, none, zero, no, no),
            forced=~no,
            corrected=no,
            measured=no,
            progress=kkt.Progress.blank(problem),
            record=runs.Record.blank(problem),
        )
        if (y := problem.multipliers) is not None:
            lower, upper = problem.sides
            bounds = jnp.where(problem.x0 >= upper, 1, jnp.where(problem.x0 <= lower, -1, zero))
            state = state._replace(
                weights=Weights(zero + 1, y), sides=jnp.append(jnp.sign(y), bounds)
            )
        return Step(state, problem.x0)

    def step(self, problem: Any, state: State, current: Point, point: Point) -> Step:
        singular = ~state.forced & merit.is_beside_pole(problem, current, point)
        point = point._replace(f=jnp.where(singular, jnp.inf, point.f))
        judgement = control.once(merit.judge(problem, state, current, point))
        accepted, corrects, radius = judgement
        measures = accepted & _is_due_to_measure(problem, state, point)
        model, measured = control.once(_model(problem, state, current, point, judgement, measures))
        at, hessian, _, scales, _, restoring, *_ = model
        proposal = control.once(propose(problem, model))
        penalty, predicted = control.once(_prediction(problem, state, model, proposal, corrects))

        left = merit.violation_of(problem, proposal.values, scales)
        violation = merit.violation_of(problem, at.aux.values, scales)
        rounding = merit.length_of(scaling.allowance(problem, at, scales) / scales.rows)
        tolerance = problem.eps**0.5 * predicted.length
        consistent = left <= _CONSISTENT * violation + rounding + tolerance
        tiny_region = jnp.all(radius * scales.x <= scaling.resolution(problem, at, scales))
        collapsed = ~accepted & (state.forced | tiny_region)
        no_step = ~is_finite(proposal.trial)
        is_newton = ~corrects & (consistent != restoring)
        newton = proposal.newton._replace(whole=proposal.newton.whole & is_newton)
        decision, progress = kkt.decide(
            problem, state.record, state.progress, at, newton, scales,
            moved=accepted, measured=measured, restoring=restoring,
            stuck=no_step | (collapsed & (measured | state.forced)),
        )  # fmt: skip

        decision, consistent, collapsed = control.once((decision, consistent, collapsed))
        # The iterate is evaluated again if restoration begins, or to measure its Hessian.
        begins_restoring = ~consistent & ~restoring & ~corrects & (violation > rounding)
        repeats = begins_restoring | collapsed
        gaps = excess(at.aux.values, problem.ends) / scales.rows / scales.rows
        seeks_feasibility = begins_restoring | (restoring & (~consistent | collapsed))
        multipliers = jnp.where(restoring & ~seeks_feasibility, 0, newton.multipliers)
        multipliers = jnp.where(begins_restoring, gaps, multipliers)
        weights = Weights(jnp.where(seeks_feasibility, 0, jnp.ones_like(penalty)), multipliers)
        keeps_sides = (predicted.decrease > 0) | (predicted.length <= problem.eps**0.5)
        following = State(
            weights=control.select(corrects, state.weights, weights),
            hessian=hessian,
            scales=scales,
            first_lengths=jnp.where(_is_opening(state), scales.x, state.first_lengths),
            radius=jnp.where(collapsed, _FIRST_RADIUS, radius),
            penalty=jnp.where(consistent | restoring, penalty, state.penalty),
            restoring=restoring,
            sides=jnp.where(keeps_sides & ~begins_restoring, proposal.sides, 0),
            shift=proposal.shift,
            predicted=predicted,
            forced=repeats,
            corrected=corrects,
            measured=jnp.where(repeats, collapsed, measured),
            progress=progress,
            record=decision.record,
        )

        restarted = self._anew(problem, following, decision.record)._replace(scales=scales)
        answer = Weights(jnp.ones_like(penalty), decision.record.best.aux.multipliers)
        following = following._replace(
            weights=control.select(decision.halts, answer, following.weights)
        )
        settled = accepted & newton.whole & ~restoring & (violation <= problem.eps**0.5)
        # A function is often undefined on a bound alone, as x log x is.
        short = at.x + _SHORT_OF_BOUND * (point.x - at.x)
        trial = jnp.where(corrects & ~jnp.isfinite(point.f), short, proposal.trial)
        trial = jnp.where(repeats | no_step, at.x, trial)
        trial = jnp.where(decision.restarts, decision.start, trial)
        following = control.select(decision.restarts, restarted, following)
        # A start at which f is not finite is moved off its bounds, if that changes it.
        undefined = ~jnp.isfinite(at.f)
        inside = pushed_inside(point.x, problem.sides, problem.typical())
        fails = undefined & jnp.all(inside == point.x)
        return Step(
            control.select(undefined, state, following),
            jnp.where(undefined, inside, trial),
            accepted=accepted,
            completed=accepted & jnp.any(point.x != current.x),
            status=first_of((fails, Status.NON_FINITE), (~undefined, decision.status)),
            x_change=jnp.where(settled, largest(newton.move), jnp.inf),
            f_change=jnp.where(settled, newton.gain, jnp.inf),
            products=jnp.where(measures, problem.n, 0),
            confirming=is_success(decision.record.status),
            halted=~undefined & decision.halts,
        )

    def _to_check(self, state: State, current: Point) -> Point:
        """With the scales as they were before x grew."""
        best = state.record.best
        scales = best.aux.scales._replace(x=jnp.minimum(best.aux.scales.x, state.first_lengths))
        return as_answer(best, best.aux.multipliers, scales)

    def _resume(self, problem: Any, state: State, curvature: Curvature | None) -> State:
        """The scales are found anew, since poor ones are the usual cause of a refusal."""
        return self._anew(problem, state, runs.after_refusal(state.record))

    def _anew(self, problem: Any, state: State, record: runs.Record) -> State:
        blank = self.init(problem.replace(multipliers=None)).state
        return blank._replace(first_lengths=state.first_lengths, record=record)

    def _answer(self, problem: Any, state: State, status: Array, current: Point) -> Point:
        last = as_answer(current, current.aux.multipliers, state.scales)
        return runs.answer(state.record, status, last)


def _prediction(
    problem: ConstrainedProblem, state: State, model: Model, proposal: Proposal, corrects: Array
) -> tuple[Array, Prediction]:
    """With the penalty. A second-order correction is judged by those of the step it corrects."""
    anew = state.forced | (model.restoring != state.restoring)
    penalty, new = merit.predict(problem, model, proposal, jnp.where(anew, 0, state.penalty))
    new = new._replace(whole=new.whole & (new.length < 0.9 * state.predicted.length))
    return control.select(corrects, (state.penalty, state.predicted), (penalty, new))


def _is_opening(state: State) -> Array:
    return (state.record.age <= 1) & (state.record.restarts == 0)


def _first_lengths(problem: ConstrainedProblem, old: Array, at: Point, hessian: Array) -> Array:
    """An `old` length stays, unless it was a guess: the constraints' curvature shows only at the
    second point, which has multipliers.
    """
    warm = problem.multipliers is not None
    new = scaling.warm_lengths(problem) if warm else scaling.first_lengths(problem, at, hessian)
    return jnp.where((old == 0) | ((old == 1) & (at.x == 0)), new, old)


def _is_due_to_measure(problem: ConstrainedProblem, state: State, point: Point) -> Array:
    """Whether to replace the estimate of the Hessian by differences, as convergence requires.

    An indefinite one is replaced every 2n + 10 steps, since no step may go where it is wrong; and
    when the predicted decrease vanishes at a feasible point, which only a true one can confirm.
    """
    due = (state.record.age + 1) % (2 * problem.n + 10) == 0
    if not problem.exact_hessian:
        scales = scaling.updated(problem, state.scales, point, state.hessian)
        gaps = jnp.abs(excess(point.aux.values, problem.ends))
        feasible = jnp.all(gaps <= scaling.allowance(problem, point, scales))
        due |= feasible & (state.predicted.decrease <= scaling.vanishing(problem, scales))
    ending = (state.progress.settled > 0) | (state.forced & state.measured)
    return ending | (due & ~state.predicted.definite)


def _model(
    problem: ConstrainedProblem,
    state: State,
    current: Point,
    point: Point,
    judgement: tuple[Array, Array, Array],
    measures: Array,
) -> tuple[Model, Array]:
    """The model at the iterate, and whether its Hessian is the true one."""
    accepted, corrects, radius = judgement
    at = control.select(accepted, point.bare(), current)
    restoring = jnp.where(accepted, state.weights.objective == 0, state.restoring)
    hessian = hessian_at(problem, state.hessian, state.weights, current, point, measures)
    hessian = jnp.where(accepted, hessian, state.hessian)
    measured = measures | problem.exact_hessian
    lengths = control.rarely(
        _is_opening(state) | ((state.record.age <= 1) & state.record.checked),
        lambda: _first_lengths(problem, state.scales.x, at, hessian),
        state.scales.x,
        cheap=True,
    )
    limited = scaling.clipped_lengths(problem, lengths, state.first_lengths, at.x)
    lengths = jnp.where(_is_opening(state), lengths, limited)
    scales = scaling.updated(
        problem, state.scales._replace(x=lengths), at, jnp.where(measured, hessian, 0)
    )
    scales = control.select(accepted & ~(restoring & state.restoring), scales, state.scales)
    # The last try at an infeasible problem weighs its constraints in the user's own units.
    even = jnp.full_like(scales.rows, largest(scales.rows))
    scales = scales._replace(rows=jnp.where(runs.is_last_try(state.record), even, scales.rows))
    if not problem.exact_hessian:
        guess = jnp.where(restoring, 0, guessed_hessian(scales))
        # An estimate made on far smaller scales says nothing of the present ones.
        outgrown = jnp.any(scales.x > _LEAP * state.scales.x)
        stale = state.forced | (restoring != state.restoring) | outgrown
        hessian = jnp.where(accepted & stale & ~measured, guess, hessian)
    measured = jnp.where(accepted, measured, state.measured)

    corrected = point.aux.values - matvec(at.aux.jacobian, point.x - at.x)
    values = jnp.where(corrects & jnp.isfinite(point.f), corrected, at.aux.values)
    history = (state.sides, state.shift, state.predicted.length)
    return Model(at, hessian, values, scales, radius, restoring, *history), measured
