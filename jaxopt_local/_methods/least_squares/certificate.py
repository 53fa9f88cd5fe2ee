"""When a negligible Gauss-Newton step shows a minimum, so that no check need follow."""

import jax.numpy as jnp
from jax import Array

from ..._convergence.rounding import CLEAR
from ..._linalg.vectors import dot, norm
from ..._protocol.method import Point
from ..._protocol.problem import Problem

# The effect of each variable must be this many times the rounding in the residuals.
_LEAST_EFFECT = 150
# A sum of squares is small at this share of another.
_SMALL = 0.1
# A jump of more than this share of ‖r‖² is a wall, not noise.
_LARGEST_JUMP = 0.05


def is_minimum(
    problem: Problem, at: Point, slopes: Array, sizes: Array, rounding: Array, bar: Array
) -> Array:
    """Whether JᵀJ is positive definite, and outweighs the rest of the Hessian, Σ rᵢ∇²rᵢ.

    That rest is not measured. It counts as small if each variable's share of ‖r‖² is small beside
    the square of its effect over its own size, which is at most one since it may be an offset.
    It also does for a curve that leaves little of what a constant would.

    The Gauss-Newton step at `at` must be negligible. `slopes` are J's pivots, or where it has no
    factors, the lengths of its columns. `rounding` is that of r, and `bar` comes from `lowered`.
    """
    if not problem.has_few_variables:
        sizes = jnp.maximum(sizes, problem.typical())
    small = (slopes * jnp.minimum(sizes, 1)) ** 2 > at.f * (2 / problem.n / _SMALL)
    if problem.trivial_cost is not None:
        small |= at.f < _SMALL * problem.trivial_cost
    firm = small & (slopes * sizes > _LEAST_EFFECT * rounding)
    if problem.box is not None:
        firm |= ~problem.free(at.x, at.grad)
    if not problem.exact_jacobian:
        # It may be wrong, which only the check's probes can show, unless nothing is left to fit.
        firm &= at.f < (CLEAR * rounding) ** 2
    return jnp.all(firm) & (at.f < bar)


def is_within_jump(fall: Array, explained: Array) -> Array:
    """Whether the Gauss-Newton step promises only a few times what f rose by in a negligible step.

    Such a jump is noise, as where an ODE solver adds a step. `fall` is that of f, as a share of
    ‖r‖², and `explained` is Qᵀr / ‖r‖.
    """
    return (dot(explained, explained) < -CLEAR * fall) & (fall > -_LARGEST_JUMP)


def lowered(bar: Array, at: Point, starts_or_halts: Array) -> Array:
    """The least cost at any start or halt. A point that is no lower is left to the check.

    A start may be stationary by symmetry, and the check has to compare a restart with its halt.
    """
    return jnp.where(starts_or_halts, jnp.minimum(bar, at.f), bar)


def is_short(problem: Problem, x: Array, step: Array) -> Array:
    """For an iterative solver, whose step is negligible once two in a row gain nothing.

    On a tail they would not be short. Both vectors are in units of the Jacobian's columns.
    """
    return (norm(step) <= problem.eps**0.3 * norm(x)) & problem.default_stop
