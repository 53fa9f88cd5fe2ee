"""SQP's merit function, f + ω‖violation‖: what a step promises, and whether it keeps that."""

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, largest, ratio, safe_sqrt
from ..._protocol.lagrangian import ConstrainedProblem, Scales, Weights, excess
from ..._protocol.method import Point
from . import radii
from . import scales as scaling
from .curvature import missed_slope
from .sqp_state import Promise, State
from .subproblem import Model, Proposal

# The shares of its promise that a step must keep to be taken, and to widen the trust region.
_ACCEPTABLE, _GOOD = 0.01, 0.7
# The highest power of the distance that counts as a wall, and not as a pole.
_STEEPEST = 100


def length_of(vector: Array) -> Array:
    return safe_sqrt(dot(vector, vector))


def violation_of(problem: ConstrainedProblem, values: Array, scales: Scales) -> Array:
    return length_of(excess(values, problem.ends) / scales.rows)


def is_beside_pole(problem: ConstrainedProblem, current: Point, point: Point) -> Array:
    """Whether f climbs far more steeply at the trial than on the way there.

    A bound is often set just short of where f is infinite. Newton's steps from it are as short as
    that gap, which may be lost in rounding.
    """
    old, new, move = current.aux.objective, point.aux.objective, point.x - current.x
    way = jnp.abs(new.f - old.f) + dot(jnp.abs(old.grad), jnp.abs(move))
    return dot(new.grad, move) > _STEEPEST * (way + problem.eps * jnp.abs(old.f))


def promised(
    problem: ConstrainedProblem, model: Model, proposal: Proposal, old: Array
) -> tuple[Array, Promise]:
    """The penalty ω that makes the step one of descent for the merit, and the descent expected."""
    at, scales, newton = model.at, model.scales, proposal.newton
    before, after = (violation_of(problem, v, scales) for v in (at.aux.values, proposal.values))
    slope = largest(at.aux.objective.grad * scales.x)
    forces = length_of(newton.multipliers * scales.rows)
    needed = jnp.maximum(1.5 * forces, jnp.where(slope > 0, slope / 10, scales.f))
    rises = (before > 2 * after) & (before > problem.eps**0.5 * largest(newton.move / scales.x))
    needed = jnp.maximum(needed, jnp.where(rises, ratio(2 * proposal.change, before - after), 0))
    penalty = jnp.maximum(needed, jnp.sqrt(needed) * jnp.sqrt(old))
    decrease = jnp.where(
        model.restoring,
        before - safe_sqrt(after**2 + 2 * proposal.change),
        penalty * (before - after) - proposal.change,
    )
    length = largest(newton.move / scales.x)
    promise = Promise(
        decrease, proposal.change, proposal.values, length, newton.whole, newton.definite
    )
    return jnp.where(model.restoring, 1, penalty), promise


def judge(
    problem: ConstrainedProblem, state: State, current: Point, point: Point
) -> tuple[Array, Array, Array]:
    """Whether to take the trial, whether to correct it, and the next radii."""
    promise, scales, multipliers = state.promise, state.scales, state.weights.multipliers
    before, after = (violation_of(problem, p.aux.values, scales) for p in (current, point))
    rise = jnp.where(state.restoring, 0, point.aux.objective.f - current.aux.objective.f)
    decrease = state.penalty * (before - after) - rise
    size = jnp.where(state.restoring, 0, scaling.terms(current, multipliers))
    rows = length_of(scaling.allowance(problem, current, scales, 1) / scales.rows)
    noise = 4 * problem.eps * size + state.penalty * rows
    # The Lagrangian keeps its promise even where the constraints' curvature spoils the merit.
    miss = rise - promise.change + dot(multipliers, point.aux.values - promise.values)
    spoilt = ~state.restoring & (miss < (1 - _GOOD) * promise.decrease)

    finite = jnp.isfinite(point.f)
    keeps = (decrease + noise >= _ACCEPTABLE * promise.decrease) & (promise.decrease > -noise)
    # Close to a solution f may not show the gain, but then Newton's step can be trusted.
    slight = problem.eps**0.5 * (size + state.penalty * before) + state.penalty * rows
    trusted = (promise.whole & (promise.length <= problem.eps**0.25)) | (state.progress.settled > 0)
    trusted |= state.progress.idle > 1
    trusted &= jnp.abs(decrease) <= slight
    accepted = finite & (state.afresh | trusted | (keeps & (after <= jnp.maximum(before, 1))))
    bent = after > 2 * violation_of(problem, promise.values, scales)
    curable = (
        bent & ~state.restoring & (state.penalty * before - rise > _ACCEPTABLE * promise.decrease)
    )
    corrects = ~accepted & ~state.corrected & ~state.afresh & (curable | ~finite)

    good = spoilt | (decrease + noise >= _GOOD * promise.decrease)
    poor = decrease + noise < promise.decrease / 4
    radius = jnp.where(poor, jnp.minimum(state.radius, 2 * promise.length), state.radius)
    step = jnp.abs(point.x - current.x) / scales.x
    radius = jnp.where(good, jnp.maximum(state.radius, 2 * step), radius)

    def cut() -> Array:
        pulls = state.penalty * ratio(excess(point.aux.values, problem.ends) / scales.rows, after)
        weights = Weights(
            jnp.where(state.restoring, 0, jnp.ones_like(after)),
            jnp.where(state.restoring, 0, multipliers) + pulls / scales.rows,
        )
        missed = missed_slope(jnp.where(state.restoring, 0, state.hessian), weights, current, point)
        blame = jnp.where(finite, jnp.abs((point.x - current.x) * missed), jnp.inf)
        least = scaling.resolution(problem, current, scales) / scales.x / 2
        return jnp.maximum(radii.after_rejection(state.radius, step, promise.length, blame), least)

    stays = state.afresh | corrects
    radius = jnp.where(stays, state.radius, radius)
    return accepted, corrects, control.rarely(~(accepted | stays), cut, radius, cheap=True)
