"""Newton's method and the dogleg trust region, with the Jacobian as a matrix."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import dot, is_finite, matvec, norm, ratio
from ..._protocol.equation_scales import (
    column_lengths,
    held_columns,
    magnitudes,
    newton_step,
    row_weights,
    steadied,
)
from ..._protocol.linear_model import LinearModel, from_matrix
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .linearised import LinearisedRootFinder, Model, State, unit_norm

# A line search that has cut Newton's step to this share has met a nearly singular Jacobian.
_POOR_DIRECTION = 1e-3


class Memory(NamedTuple):
    x: Array
    jacobian: Array
    cauchy: Array  # The step to the least residual along the steepest descent.
    formed: Array  # How many Jacobians have been formed.
    # For a Jacobian that is updated: the inverse of its balanced form, and whether it is true.
    inverse: Any = None
    exact: Any = None


class DenseRootFinder(LinearisedRootFinder):
    """The base of methods that hold the Jacobian."""

    dense: ClassVar[bool] = True
    # An equation this many times smaller than the largest is weighted to match it.
    spread: ClassVar[float] = 1

    def remember(self, problem: Problem, m: int) -> Memory:
        jacobian = jnp.zeros((m, problem.n), problem.dtype)
        return Memory(problem.x0, jacobian, jnp.zeros_like(problem.x0), jnp.int32(0))

    def report(self, problem: Problem, state: Any) -> dict[str, Any]:
        memory = state.model.memory
        return {"jacobian_at": (memory.jacobian, memory.x), "jacobians": memory.formed}

    def _linear_model(self, state: State, at: Point) -> Callable[[Problem], LinearModel]:
        model = state.model
        return lambda _: from_matrix(at, model.newton, model.weights, model.memory.jacobian)

    def linearise(
        self, problem: Problem, old: Model, before: Point, point: Point, anew: Array
    ) -> tuple[Model, Array, Any]:
        model, usable = scaled_model(problem, old, point, anew, self.spread)
        model = with_steps(problem, model, point, lambda a, b: newton_step(problem, a, b))
        return model, usable, problem.n

    def move(self, model: Model, radius: Array) -> Array:
        return dogleg(model, radius)

    def predicted_gain(self, model: Model, current: Point, move: Array) -> Array:
        value = model.weights * current.value / model.merit
        change = model.weights * matvec(model.memory.jacobian, move) / model.merit
        # 1 − ‖value + change‖, without the cancellation.
        return -dot(change, 2 * value + change) / (1 + unit_norm(value + change))


class NewtonSystem(DenseRootFinder):
    """Newton's method for equations: solve Jp = −F, and halve p until ‖F‖ falls. O(n³) a step.

    Where J is singular or not square, p is the shortest least-squares solution, and a search that
    gets nowhere turns towards the steepest descent of ‖F‖.

    Attributes:
        backtracking: False takes every step in full, as in the textbook.

    Reference: Nocedal and Wright, Numerical Optimization, section 11.2.
    """

    backtracking: bool = True

    keeps_radius: ClassVar[bool] = False
    spread: ClassVar[float] = 1e3

    @property
    def safeguarded(self) -> bool:  # type: ignore[override]
        return self.backtracking

    def move(self, model: Model, radius: Array) -> Array:
        share = jnp.minimum(ratio(radius, model.length), 1)
        return jnp.where(share > _POOR_DIRECTION, share * model.newton, dogleg(model, radius))


class Dogleg(DenseRootFinder):
    """Powell's hybrid method: the dogleg trust region. One Jacobian and O(n³) work a step.

    The step follows the steepest descent of ‖F + Jp‖ to its lowest point, and then heads for
    Newton's step, as far as the trust radius allows. The rows and columns of J are balanced first,
    so the units of the equations and of the variables do not matter.

    Reference: Nocedal and Wright, Numerical Optimization, section 11.2.
    """


def scaled_model(
    problem: Problem, old: Model, point: Point, anew: Array, spread: float
) -> tuple[Model, Array]:
    """The true Jacobian at `point` with its scales, but no steps yet; and whether it is finite."""
    jacobian = point.linear.dense()
    usable = is_finite(jacobian)
    jacobian = jnp.where(usable, jacobian, 0)
    size, entries, value = magnitudes(problem, point.x), jnp.abs(jacobian), jnp.abs(point.value)
    rows = matvec(entries, size)
    # A nearly flat equation is sized by its value, as far as that leaves the rank plain to see.
    rows = jnp.clip(value, rows, rows / problem.eps**0.25)
    weights = steadied(row_weights(rows, value, spread), old.weights, anew)
    units = column_lengths(weights[:, None] * jacobian, size)
    units = jnp.where(anew, units, jnp.maximum(units, old.units))
    model = old._replace(
        units=jnp.where(units > 0, units, 1 / size),
        weights=weights,
        at_rounding=jnp.all(value <= matvec(entries, 4 * problem.eps * jnp.abs(point.x))),
        memory=old.memory._replace(jacobian=jacobian, formed=old.memory.formed + 1),
    )
    return model, usable


def balanced(problem: Problem, model: Model, point: Point) -> tuple[Array, Array]:
    """A = WJD⁻¹ over the variables that no bound holds, and b = −WF."""
    matrix = model.weights[:, None] * model.memory.jacobian / model.units[None, :]
    rhs = -model.weights * point.value
    return held_columns(problem, point.x, matrix, rhs), rhs


def with_steps(
    problem: Problem, model: Model, point: Point, solve: Callable[[Array, Array], Array]
) -> Model:
    """`model` with Newton's step, from `solve(A, b)`, and Cauchy's: ‖g‖²g/‖Ag‖² for g = Aᵀb."""
    matrix, rhs = balanced(problem, model, point)
    merit = norm(rhs)
    rhs = ratio(rhs, merit)
    descent = matvec(matrix.T, rhs)
    image = matvec(matrix, descent / unit_norm(descent))
    curvature = dot(image, image)
    cauchy = jnp.where(curvature > 0, descent / curvature, 0)
    newton = solve(matrix, rhs)
    newton = jnp.where(is_finite(newton), newton, cauchy)
    return model._replace(
        newton=merit * newton / model.units,
        solves=unit_norm(matvec(matrix, newton) - rhs) <= 1 / 16,
        length=merit * norm(newton),
        merit=merit,
        memory=model.memory._replace(x=point.x, cauchy=merit * cauchy / model.units),
    )


def dogleg(model: Model, radius: Array) -> Array:
    """The point at `radius` on the path through the Cauchy step c to Newton's p, or its end."""
    cauchy, leg = model.memory.cauchy, model.newton - model.memory.cauchy
    # Solve ‖c + τ(p − c)‖ = radius for τ, with lengths in units of ‖p‖.
    first, second = model.units * cauchy / model.length, model.units * leg / model.length
    share, reached, along = radius / model.length, dot(first, first), dot(first, second)
    room = share**2 - reached
    onwards = room / (along + jnp.sqrt(along**2 + dot(second, second) * room))
    bent = jnp.where(room > 0, cauchy + onwards * leg, cauchy * share / jnp.sqrt(reached))
    return jnp.where(model.length <= radius, model.newton, bent)
