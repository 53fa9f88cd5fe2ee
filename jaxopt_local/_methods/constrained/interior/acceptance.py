"""Whether to accept a trial: a line search within a funnel on the violation.

Reference: Kiessling, Leyffer and Vanaret, A unified funnel restoration SQP algorithm (2024).
"""

import jax.numpy as jnp
from jax import Array

from ...._linalg.vectors import dot
from ...._protocol.lagrangian import ConstrainedProblem, Scales
from ...._protocol.method import Point
from .state import RESTORING, STEP, State
from .walls import Walls

# The usual share of its promise that a step must keep.
_ARMIJO = 1e-4


def violation_of(residual: Array, scales: Scales) -> Array:
    scaled = residual / scales.rows
    return jnp.sqrt(dot(scaled, scaled))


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
    foreseen = current.aux.values - line.iterate.p[:m] + line.length * line.newton.change
    bend = jnp.minimum(dot(state.trial.y, residual - foreseen), 0)
    rise = jnp.where(
        restoring,
        scales.f * (after - before) * (after + before) / (2 * state.entry),
        point.aux.objective.f - current.aux.objective.f + bend,
    )
    shares = jnp.maximum(walls.gaps(p), walls.rounding) / line.gaps
    rise -= line.barrier * jnp.sum(jnp.log(jnp.where(walls.present, shares, 1)))
    needed = jnp.minimum(line.length * line.slope, jnp.where(restoring, 0, -scales.f * before**2))
    descends = rise <= _ARMIJO * needed + 10 * eps * line.terms
    # A θ that is mostly rounding excuses no rise.
    least = jnp.where(line.slope > 0, before.dtype.type(eps**0.75), eps**0.5)
    mends = (after <= (1 - _ARMIJO * line.length) * before) & (before > least) & ~descends
    accepted = jnp.where(restoring, descends, (descends | mends) & (after <= state.funnel))
    narrows = mends & (state.kind == STEP) & (line.barrier > 0)
    return accepted, jnp.where(narrows, (state.funnel + after) / 2, state.funnel)
