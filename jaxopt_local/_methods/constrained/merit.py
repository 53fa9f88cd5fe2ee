"""SQP's merit function, f + ω‖violation‖: a step's predicted and actual decrease, and the radii.

The trust region is a box with a radius for each variable. Scales are guesses, and with one radius
a variable whose scale is far too large would hold back all.
"""

import functools

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, is_finite, largest, ratio, safe_sqrt
from ..._protocol.lagrangian import ConstrainedProblem, Scales, Weights, excess
from ..._protocol.method import Point
from . import scales as scaling
from .base import secant_error
from .sqp_state import Prediction, Proposal, State

# The actual over the predicted decrease at which a step is taken, and widens the trust region.
_ACCEPTABLE, _GOOD = 0.01, 0.7
# What a rejected step leaves of the radius of a variable with none of the error, and with most.
_MILD_CUT, _FULL_CUT = 0.8, 0.25
# If f grows faster than this power of the distance along a step, the step ends beside a pole.
_STEEPEST = 100


def violation_of(problem: ConstrainedProblem, values: Array, scales: Scales) -> Array:
    return scaling.violation_of(excess(values, problem.ends), scales)


def is_beside_pole(problem: ConstrainedProblem, current: Point, point: Point) -> Array:
    """Whether f climbs far more steeply at the trial than on the way there.

    A bound is often set just short of where f is infinite. Newton's steps from it are as short as
    that gap, which may be lost in rounding.
    """
    old, new, move = current.aux.objective, point.aux.objective, point.x - current.x
    change = jnp.abs(new.f - old.f) + dot(jnp.abs(old.grad), jnp.abs(move))
    return dot(new.grad, move) > _STEEPEST * (change + problem.eps * jnp.abs(old.f))


def predict(
    problem: ConstrainedProblem, state: State, at: Point, proposal: Proposal, anew: Array
) -> tuple[Array, Prediction]:
    """The penalty ω that makes the step one of descent for the merit, and the descent expected.

    Unless it begins `anew`, ω falls gradually. A second-order correction is judged by those of the
    step that it corrects.
    """
    scales, old = state.scales, jnp.where(anew, 0, state.penalty)
    before, after = (violation_of(problem, v, scales) for v in (at.aux.values, proposal.values))
    slope = largest(at.aux.objective.grad * scales.x)
    dual_norm = jnp.linalg.norm(proposal.multipliers * scales.rows)
    needed = jnp.maximum(1.5 * dual_norm, jnp.where(slope > 0, slope / 10, scales.f))
    length = largest(proposal.move / scales.x)
    rises = (before > 2 * after) & (before > problem.eps**0.5 * length)
    needed = jnp.maximum(needed, jnp.where(rises, ratio(2 * proposal.change, before - after), 0))
    penalty = jnp.maximum(needed, jnp.sqrt(needed) * jnp.sqrt(old))
    decrease = jnp.where(
        state.restoring,
        before - safe_sqrt(after**2 + 2 * proposal.change),
        penalty * (before - after) - proposal.change,
    )
    whole = proposal.whole & (length < 0.9 * state.predicted.length)
    new = Prediction(decrease, proposal.change, proposal.values, length, whole, proposal.definite)
    penalty = jnp.where(state.restoring, 1, penalty)
    return control.select(state.corrected, (state.penalty, state.predicted), (penalty, new))


def judge(
    problem: ConstrainedProblem, state: State, current: Point, point: Point
) -> tuple[Array, Array, Array]:
    """Whether to take the trial, whether to correct it, and the next radii."""
    predicted, scales, multipliers = state.predicted, state.scales, state.weights.multipliers
    before, after = (violation_of(problem, p.aux.values, scales) for p in (current, point))
    rise = jnp.where(state.restoring, 0, point.aux.objective.f - current.aux.objective.f)
    decrease = state.penalty * (before - after) - rise
    size = jnp.where(state.restoring, 0, scaling.terms(current, multipliers))
    rows = scaling.violation_of(scaling.allowance(problem, current, scales, 1), scales)
    noise = 4 * problem.eps * size + state.penalty * rows
    # The Maratos effect: the constraints' curvature spoils the merit, but not the Lagrangian.
    error = rise - predicted.change + dot(multipliers, point.aux.values - predicted.values)
    well_predicted = ~state.restoring & (error < (1 - _GOOD) * predicted.decrease)

    finite = jnp.isfinite(point.f)
    sufficient = decrease + noise >= _ACCEPTABLE * predicted.decrease
    sufficient &= predicted.decrease > -noise
    # Close to a solution f may not show the gain, but then Newton's step can be trusted.
    unresolved = problem.eps**0.5 * (size + state.penalty * before) + state.penalty * rows
    short = predicted.whole & (predicted.length <= problem.eps**0.25)
    trusted = short | (state.progress.settled > 0) | (state.progress.idle > 1)
    trusted &= jnp.abs(decrease) <= unresolved
    accepted = finite & (state.forced | trusted | (sufficient & (after <= jnp.maximum(before, 1))))
    curved = after > 2 * violation_of(problem, predicted.values, scales)
    if_feasible = state.penalty * before - rise
    correctable = curved & ~state.restoring & (if_feasible > _ACCEPTABLE * predicted.decrease)
    corrects = ~accepted & ~state.corrected & ~state.forced & (correctable | ~finite)

    good = well_predicted | (decrease + noise >= _GOOD * predicted.decrease)
    poor = decrease + noise < predicted.decrease / 4
    radius = jnp.where(poor, jnp.minimum(state.radius, 2 * predicted.length), state.radius)
    step = jnp.abs(point.x - current.x) / scales.x
    radius = jnp.where(good, jnp.maximum(state.radius, 2 * step), radius)
    stays = state.forced | corrects
    radius = jnp.where(stays, state.radius, radius)
    cut = functools.partial(_cut, problem, state, current, point)
    return accepted, corrects, control.rarely(~(accepted | stays), cut, radius, cheap=True)


def _cut(problem: ConstrainedProblem, state: State, current: Point, point: Point) -> Array:
    """After a rejection, each radius is cut by its variable's share of the model's error."""
    scales, restoring, move = state.scales, state.restoring, point.x - current.x
    gaps = excess(point.aux.values, problem.ends)
    slopes = state.penalty * ratio(gaps / scales.rows, scaling.violation_of(gaps, scales))
    multipliers = jnp.where(restoring, 0, state.weights.multipliers) + slopes / scales.rows
    weights = Weights((~restoring).astype(move.dtype), multipliers)
    missed = secant_error(jnp.where(restoring, 0, state.hessian), weights, current, point)
    errors = jnp.where(jnp.isfinite(point.f), jnp.abs(move * missed), jnp.inf)

    step, share = jnp.abs(move) / scales.x, ratio(errors, largest(errors))
    within = jnp.minimum(state.radius, state.predicted.length)
    taken = jnp.where(step > 0, jnp.minimum(step, within), within)
    cut = _MILD_CUT * within * (_FULL_CUT * ratio(taken, _MILD_CUT * within)) ** share
    cut = jnp.where(is_finite(errors) & jnp.any(errors > 0), cut, _FULL_CUT * within)
    return jnp.maximum(cut, scaling.resolution(problem, current, scales) / scales.x / 2)
