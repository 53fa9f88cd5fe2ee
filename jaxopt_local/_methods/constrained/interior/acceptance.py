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

# The usual share of the predicted decrease that a step must achieve.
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
