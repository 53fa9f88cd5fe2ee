"""The Hessian of the Lagrangian: exact, or estimated from gradients."""

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, matvec, outer, ratio
from ..._protocol.lagrangian import ConstrainedProblem, Scales, Weights
from ..._protocol.method import Point

# The update is skipped where its denominator is below this share of its terms.
_LEAST_COSINE = 1e-6


def hessian_at(
    problem: ConstrainedProblem,
    old: Array,
    weights: Weights,
    current: Point,
    point: Point,
    measures: Array,
) -> Array:
    """At `point`. Without autodiff, a dense Hessian is differenced only if it `measures`."""

    def measured() -> Array:
        matrix = point.linear.dense()
        return jnp.where(jnp.isfinite(matrix), matrix, 0)

    if problem.exact_hessian or problem.pattern is not None:
        return measured()
    return control.rarely(measures, measured, _updated(old, weights, current, point))


def guessed_hessian(scales: Scales) -> Array:
    return jnp.diag(scales.f / scales.x / scales.x)


def secant_error(hessian: Array, weights: Weights, current: Point, point: Point) -> Array:
    """Δ∇L − H Δx, between two points."""
    change = point.aux.objective.grad - current.aux.objective.grad
    of_rows = matvec((point.aux.jacobian - current.aux.jacobian).T, weights.multipliers)
    return weights.objective * change + of_rows - matvec(hessian, point.x - current.x)


def _updated(hessian: Array, weights: Weights, current: Point, point: Point) -> Array:
    """The symmetric rank-one update, which unlike BFGS can learn an indefinite matrix."""
    error, step = secant_error(hessian, weights, current, point), point.x - current.x
    along = dot(error, step)
    usable = jnp.abs(along) > _LEAST_COSINE * dot(jnp.abs(error), jnp.abs(step))
    return jnp.where(usable, hessian + outer(error, ratio(error, along)), hessian)
