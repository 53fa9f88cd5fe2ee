"""When a fit halts, and when the halt shows a minimum, so that no check need follow."""

import jax.numpy as jnp
from jax import Array

from ..._convergence.rounding import CLEAR
from ..._linalg.vectors import dot, norm
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .proposal import Proposal
from .scales import Scales

# The gain, as a share of ‖r‖², for which even a negligible step is worth taking.
_LEAST_GAIN = 1e-6
# Moving a variable by its own size must change r by this many times the rounding of r.
_LEAST_EFFECT = 150
# The share of one sum of squares below which another counts as small.
_SMALL = 0.1
# A jump of more than this share of ‖r‖² is a discontinuity, not noise.
_LARGEST_JUMP = 0.05


def ending(
    problem: Problem, scales: Scales, x: Array, proposal: Proposal, was_final: Array, poor: Array
) -> tuple[Array, Array, Array]:
    """Whether the step is `final`, whether x is stationary, and whether Δ has collapsed."""
    move = jnp.abs(proposal.step)
    negligible = jnp.all(move <= scales.tolerance(problem, x))
    noise = 2 * proposal.gain <= scales.noise**2
    short = jnp.all(move <= problem.eps**0.5 * scales.sizes)
    final = proposal.full & (negligible | (noise & short))
    # Where the residuals nearly vanish, a negligible step still changes them. One is taken.
    no_gain = noise | was_final | (proposal.gain <= _LEAST_GAIN)
    return final, (final & negligible & no_gain) | (poor & was_final), poor & negligible


def has_settled(
    problem: Problem, scales: Scales, at: Point, proposal: Proposal, last_gain: Array
) -> Array:
    """Whether two steps in a row gain only rounding. With inexact steps, x settles much later."""
    no_gain = jnp.maximum(last_gain, proposal.gain) <= scales.rounding(problem, at.value.size)
    # On a tail, as of exp(−x), they gain nothing either, but are long.
    short = norm(scales.columns * proposal.step) <= problem.eps**0.3 * norm(scales.columns * at.x)
    return proposal.full & no_gain & short & problem.default_stop


def is_within_jump(fall: Array, explained: Array) -> Array:
    """Whether the Gauss-Newton step predicts only a few times the rise of f in a tiny step.

    Such a jump is noise, as where an ODE solver adds a step. `fall` is that of f, as a share of
    ‖r‖², and `explained` is Qᵀr / ‖r‖.
    """
    return (dot(explained, explained) < -CLEAR * fall) & (fall > -_LARGEST_JUMP)


def is_minimum(problem: Problem, scales: Scales, at: Point, pivots: Array) -> Array:
    """Whether, at a stationary point, JᵀJ is definite and outweighs the rest of the Hessian.

    That rest, Σ rᵢ∇²rᵢ, is not measured. It counts as small if ‖r‖²/n < (pivotⱼ·sizeⱼ)²/10 for each
    j, with sizes capped at one since a large x may be an offset. It also does for a curve whose
    cost is below a tenth of the best constant's.
    """
    sizes, rounding = scales.sizes, scales.noise * scales.length
    if not problem.has_few_variables:
        sizes = jnp.maximum(sizes, problem.typical())
    small = (pivots * jnp.minimum(sizes, 1)) ** 2 > at.f * (2 / problem.n / _SMALL)
    if problem.trivial_cost is not None:
        small |= at.f < _SMALL * problem.trivial_cost
    determined = small & (pivots * sizes > _LEAST_EFFECT * rounding)
    if problem.box is not None:
        determined |= ~problem.free(at.x, at.grad)
    if not problem.exact_jacobian:
        # J may be wrong, which only the check's probes can show, unless r is down to rounding.
        determined &= at.f < (CLEAR * rounding) ** 2
    return jnp.all(determined)
