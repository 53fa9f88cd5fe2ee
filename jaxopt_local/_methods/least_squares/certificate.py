"""When a negligible Gauss-Newton step shows a minimum, so that no check need follow."""

import jax.numpy as jnp
from jax import Array

from ..._convergence.rounding import CLEAR
from ..._linalg.vectors import dot, norm
from ..._protocol.method import Point
from ..._protocol.problem import Problem

# Moving a variable by its own size must change r by this many times the rounding of r.
_LEAST_EFFECT = 150
# The share of one sum of squares below which another counts as small.
_SMALL = 0.1
# A jump of more than this share of ‖r‖² is a discontinuity, not noise.
_LARGEST_JUMP = 0.05


def is_minimum(
    problem: Problem, at: Point, pivots: Array, sizes: Array, rounding: Array, f_to_beat: Array
) -> Array:
    """Whether JᵀJ is positive definite, and outweighs the rest of the Hessian, Σ rᵢ∇²rᵢ.

    That rest is not measured. It counts as small if ‖r‖²/n < (pivotⱼ·sizeⱼ)²/10 for each j, with
    sizes capped at one since a large x may be an offset. It also does for a curve whose cost is
    below a tenth of the best constant's.

    The Gauss-Newton step at `at` must be negligible. Where J has no factors, the lengths of its
    columns stand for the `pivots`. `rounding` is that of r.
    """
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
    return jnp.all(determined) & (at.f < f_to_beat)


def is_within_jump(fall: Array, explained: Array) -> Array:
    """Whether the Gauss-Newton step predicts only a few times the rise of f in a tiny step.

    Such a jump is noise, as where an ODE solver adds a step. `fall` is that of f, as a share of
    ‖r‖², and `explained` is Qᵀr / ‖r‖.
    """
    return (dot(explained, explained) < -CLEAR * fall) & (fall > -_LARGEST_JUMP)


def next_f_to_beat(f_to_beat: Array, at: Point, starts_or_halts: Array) -> Array:
    """The least cost at any start or halt. A point that is no lower is left to the check.

    A start may be stationary by symmetry, and the check has to compare a restart with its halt.
    """
    return jnp.where(starts_or_halts, jnp.minimum(f_to_beat, at.f), f_to_beat)


def is_short(problem: Problem, x: Array, step: Array) -> Array:
    """For an iterative solver, whose step is negligible once two in a row gain nothing.

    On a tail, as of exp(−x), they gain nothing either, but are long. Both vectors are multiplied
    by the lengths of J's columns.
    """
    return (norm(step) <= problem.eps**0.3 * norm(x)) & problem.default_stop
