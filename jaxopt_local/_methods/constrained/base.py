"""What the methods for general constraints have in common."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, matvec, outer, ratio
from ..._protocol.box import Box
from ..._protocol.lagrangian import ConstrainedProblem, Scales, Weights
from ..._protocol.method import Method, Point

# Wächter and Biegler's share of a length, or of the box, by which a start is moved off a bound.
_PUSH = 1e-2
# The Hessian's update is skipped where its denominator is below this share of its terms.
_LEAST_COSINE = 1e-6


class Constrained(Method):
    """A method whose state has the `weights` of its Lagrangian, and that gives its own verdict."""

    solves: ClassVar[tuple[str, ...]] = ("problems with constraints",)
    safeguarded: ClassVar[bool] = True
    _halts: ClassVar[bool] = True

    def _posed(self, formulation: Any, state: Any) -> Any:
        return formulation.replace(weights=state.weights)


def pushed_inside(x: Array, box: Box, lengths: Array) -> Array:
    margin = _PUSH * jnp.minimum(lengths, box.upper - box.lower)
    return Box(box.lower + margin, box.upper - margin).project(x)


def hessian_at(
    problem: ConstrainedProblem, state: Any, current: Point, point: Point, measures: Array
) -> Array:
    """The Lagrangian's, at `point`. Without autodiff it is an update of the state's estimate,
    unless the method `measures` it by differences, as it always does in a band.
    """

    def measured() -> Array:
        matrix = point.linear.dense()
        return jnp.where(jnp.isfinite(matrix), matrix, 0)

    if problem.exact_hessian or problem.pattern is not None:
        return measured()
    return control.rarely(
        measures, measured, _updated(state.hessian, state.weights, current, point)
    )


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
