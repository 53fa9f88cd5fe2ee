"""The trials of the interior-point method: a line search within a funnel, or another phase.

Reference: Kiessling, Leyffer and Vanaret, A unified funnel restoration SQP algorithm (2024).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._jax import control
from ...._linalg.vectors import dot
from ...._protocol.lagrangian import ConstrainedProblem
from ...._protocol.method import Point
from ...._protocol.status import Status, first_of
from ..scales import violation_of
from ..verdict import runs
from .line import FIRST_BARRIER, softness, units_of
from .newton import Iterate, Walls, force
from .state import (
    ACTIVE,
    BARRIER,
    FIRST,
    FORCED,
    INSIDE,
    MOST_FAILURES,
    RESTORING,
    STEP,
    Line,
    State,
)

# The usual share of the predicted decrease that a step must achieve.
_ARMIJO = 1e-4
# The path is blocked after more idle steps or rejected trials than these, or with such a shift.
_MOST_IDLE, _MOST_TRIES, _HUGE_SHIFT = 4, 12, 1e6
# The active set is given up after more idle steps than this; in a warm start, after one.
_MOST_IDLE_ON_SET = 3
# Restoration ends at this share of the θ with which it began, and the funnel is then this share.
_RESTORED, _NARROWED = 0.1, 0.9


def judge(
    problem: ConstrainedProblem, walls: Walls, state: State, current: Point, point: Point, p: Array
) -> tuple[Array, Array]:
    """Whether to accept the trial at `p`, and the funnel after that.

    It must lower the barrier function by Armijo's rule, or else lower θ, which narrows the funnel.
    The constraints' curvature is not held against f, so no second-order correction is needed.
    """
    line, scales, m, eps = state.line, state.scales, walls.m, problem.eps
    residual, restoring = point.aux.values - p[:m], state.phase == RESTORING
    before, after = line.violation, violation_of(residual, scales)
    linearised = current.aux.values - line.iterate.p[:m] + line.length * line.newton.change
    second_order = jnp.minimum(dot(state.trial.y, residual - linearised), 0)
    rise = jnp.where(
        restoring,
        scales.f * (after - before) * (after + before) / (2 * state.entry),
        point.aux.objective.f - current.aux.objective.f + second_order,
    )
    shares = jnp.maximum(walls.gaps(p), walls.rounding) / line.gaps
    rise -= line.barrier * jnp.sum(jnp.log(jnp.where(walls.present, shares, 1)))
    needed = jnp.minimum(line.length * line.slope, jnp.where(restoring, 0, -scales.f * before**2))
    descends = rise <= _ARMIJO * needed + 10 * eps * line.terms
    # A fall in a θ that is mostly rounding does not justify a rise in the barrier function.
    least = jnp.where(line.slope > 0, before.dtype.type(eps**0.75), eps**0.5)
    less_violated = (after <= (1 - _ARMIJO * line.length) * before) & (before > least) & ~descends
    accepted = jnp.where(restoring, descends, (descends | less_violated) & (after <= state.funnel))
    narrows = less_violated & (state.kind == STEP) & (line.barrier > 0)
    return accepted, jnp.where(narrows, (state.funnel + after) / 2, state.funnel)


def following(
    problem: ConstrainedProblem, walls: Walls, before: State, state: State, at: Point
) -> tuple[State, Array]:
    """The state for the next trial, and how the run ends here, if it does."""
    eps, line, scales, (p, y, _) = problem.eps, state.line, state.scales, state.line.iterate
    restoring, active, errors = state.phase == RESTORING, state.phase == ACTIVE, line.errors
    starts, residual = (before.kind == FIRST) & ~active, at.aux.values - p[: walls.m]
    done = (line.settled > 1) | ((line.settled > 0) & (errors.move <= eps**0.6))
    done &= errors.is_feasible(eps, state.idle > 1) & (state.tries == 0)
    blocked = _is_blocked(problem, before, state, residual) & ~(starts | done)
    restores = blocked & (state.phase == BARRIER) & ~line.feasible
    restored = restoring & ((line.violation <= _RESTORED * state.entry) | line.feasible)
    fails, last = blocked & ~(restoring | restores), state.failures >= MOST_FAILURES
    unrestored = restoring & ~restored
    outward = dot(line.newton.step.p[walls.m :] / scales.x, at.x / scales.x) > 0
    on_tail = errors.is_on_tail(eps) & outward & (line.newton.shift == 0) & (state.failures >= 0)
    ending = first_of(
        (runs.has_diverged(problem, at) & line.feasible, Status.UNBOUNDED),
        (done, Status.CONVERGED),
        (unrestored & (line.optimal | (blocked & (errors.gain <= eps**0.25))), Status.INFEASIBLE),
        (fails & active & on_tail & line.feasible, Status.NO_MINIMUM),
        (last & line.feasible & state.saved_optimal, Status.PRECISION_LIMIT),
        (last | (unrestored & blocked), Status.STALLED),
    )

    # A new phase begins at the same point, with z on the central path for its own μ.
    entry = jnp.where(restores, line.violation, state.entry)
    share = jnp.where(restores, jnp.minimum(entry, 1) / jnp.sqrt(walls.count), 0.1)
    y = jnp.where(restores, residual / softness(scales, entry), jnp.where(starts, y, 0))
    again = Iterate(p, y, FIRST_BARRIER * scales.f * share / line.gaps)
    was_active = before.phase == ACTIVE
    saved = control.select(was_active, state.saved, line.iterate)
    # The last resort is the point on the path, on those bounds that it all but touches.
    touched = walls.gaps(saved.p) <= eps**0.6 * units_of(scales)
    touched &= state.failures == MOST_FAILURES - 1
    fallback = saved._replace(p=walls.onto(saved.p, touched))
    switches = restores | restored
    trial = control.select(switches | starts, again, _along(walls, line, active, was_active))
    trial = control.select(fails, fallback, trial)
    return state._replace(
        trial=trial,
        saved=saved,
        funnel=jnp.where(restored, jnp.maximum(_NARROWED * entry, line.violation), state.funnel),
        entry=entry,
        phase=jnp.where(restores, RESTORING, jnp.where(restored | fails, BARRIER, state.phase)),
        kind=jnp.where(starts, INSIDE, jnp.where(switches | fails, FORCED, STEP)),
        failures=state.failures + fails.astype(np.int32),
    ), ending


def _is_blocked(problem: ConstrainedProblem, before: State, state: State, residual: Array) -> Array:
    line, newton = state.line, state.line.newton
    # The linearised constraints are inconsistent, or the multipliers have run away.
    must_restore = 2 * violation_of(residual + newton.change, state.scales) > line.violation
    must_restore |= newton.shift > _HUGE_SHIFT
    # Once a run has found no feasible point, the next ones look for that alone.
    must_restore |= (before.kind == INSIDE) & (state.record.status == int(Status.INFEASIBLE))
    must_restore &= (state.phase == BARRIER) & ~line.feasible
    patience = _MOST_IDLE_ON_SET
    if problem.multipliers is not None:
        patience = jnp.where(state.failures < 0, 0, patience)  # type: ignore[assignment]
    blocked = jnp.where(
        state.phase == ACTIVE,
        (state.idle > patience) | (state.tries > 0) | ~newton.is_convex(problem.eps),
        (state.idle > _MOST_IDLE) | (state.tries > _MOST_TRIES) | must_restore,
    )
    return blocked | ~jnp.isfinite(line.slope)


def _along(walls: Walls, line: Line, active: Array, was_active: Array) -> Iterate:
    """The trial along the step. One to the active set holds each bound that it crosses."""
    (p, y, z), step = line.iterate, line.newton.step
    # With μ = 0 this is the share of the gap that the step closes, and of z that it keeps.
    closing = -walls.inward(step.p) / line.gaps
    held = active & (closing > jnp.where(was_active, (z == 0).astype(z.dtype), 0.5))
    z += line.dual_length * step.z
    z = jnp.where(active, jnp.where(held, jnp.maximum(z, jnp.finfo(z.dtype).tiny ** 0.5), 0), z)
    # Once the rows are met y keeps up with z, since rounding may cut the primal steps to nothing.
    length = jnp.where(line.feasible, line.dual_length, line.length)
    y = jnp.where(walls.equal, y + length * step.y, force(z)[: walls.m])
    return Iterate(walls.onto(p + line.length * step.p, held), y, z)
