"""Newton's method and the dogleg trust region, with the Jacobian as a matrix."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._convergence.linear_model import LinearModel
from ..._linalg.dense.qr import shortest_solution
from ..._linalg.vectors import dot, is_finite, matvec, norm, ratio, safe_sqrt
from ..._protocol.equation_scales import held_columns, magnitudes, row_weights
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .linearised import LinearisedRootFinder, Model

# A line search that has cut Newton's step to this share has met a nearly singular Jacobian.
_POOR_DIRECTION = 1e-3


class Memory(NamedTuple):
    x: Array
    jacobian: Array
    cauchy: Array  # The step to the least residual along the steepest descent.
    formed: Array  # How many Jacobians have been.
    inverse: Any = None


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

    def _linear_model(self, state: Any, at: Point) -> LinearModel:
        model = state.model
        return LinearModel.of_matrix(at, model.memory.jacobian, model.weights, model.newton)

    def linearise(
        self, problem: Problem, old: Model, before: Point, point: Point, anew: Array
    ) -> tuple[Model, Any]:
        model = scaled_model(problem, old, point, anew, self.spread)
        matrix, rhs = balanced(problem, model, point)
        return with_steps(
            problem, model, point, shortest_solution(matrix, rhs, problem.eps)
        ), problem.n

    def move(self, model: Model, radius: Array) -> Array:
        return dogleg(model, radius)

    def promise(self, model: Model, current: Point, move: Array) -> Array:
        value = model.weights * current.value
        scale = ratio(1, norm(value))
        value, change = scale * value, scale * model.weights * matvec(model.memory.jacobian, move)
        # 1 − ‖value + change‖, without the cancellation.
        return -dot(change, 2 * value + change) / (1 + norm(value + change))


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
    def damped(self) -> bool:
        return self.backtracking

    def move(self, model: Model, radius: Array) -> Array:
        share = jnp.minimum(ratio(radius, norm(model.units * model.newton)), 1)
        return jnp.where(share > _POOR_DIRECTION, share * model.newton, dogleg(model, radius))


class Dogleg(DenseRootFinder):
    """Powell's hybrid method: the dogleg trust region. One Jacobian and O(n³) work a step.

    The step follows the steepest descent of ‖F + Jp‖ to its lowest point, and then heads for
    Newton's step, as far as the trust radius allows. The rows and columns of J are balanced first,
    so the units of the equations and of the variables do not matter.

    Reference: Nocedal and Wright, Numerical Optimization, section 11.2.
    """


def scaled_model(problem: Problem, old: Model, point: Point, anew: Array, spread: float) -> Model:
    """The true Jacobian at `point` and the scales that it suggests, with no steps yet."""
    jacobian = point.linear.dense()
    usable = is_finite(jacobian)
    jacobian = jnp.where(usable, jacobian, 0)
    size, entries = magnitudes(problem, point.x), jnp.abs(jacobian)
    rows = matvec(entries, size)
    # A nearly flat equation is sized by its value, as far as that leaves the rank plain to see.
    rows = jnp.where(
        rows > 0,
        jnp.clip(jnp.abs(point.value), rows, rows / problem.eps**0.25),
        jnp.abs(point.value),
    )
    weights = row_weights(rows, spread, old.weights, anew)
    units = jax.vmap(norm, 1)(weights[:, None] * lax.stop_gradient(jacobian))
    units = jnp.where(anew, units, jnp.maximum(units, old.units))
    units = jnp.where(units > 0, units, 1 / size)
    at_rounding = jnp.all(
        jnp.abs(point.value) <= matvec(entries, 4 * problem.eps * jnp.abs(point.x))
    )
    memory = old.memory._replace(jacobian=jacobian, formed=old.memory.formed + 1)
    return Model(
        old.newton,
        old.solves,
        units,
        weights,
        at_rounding,
        usable,
        jnp.asarray(True),
        memory,
    )


def balanced(problem: Problem, model: Model, point: Point) -> tuple[Array, Array]:
    """The linear equations for a step in `model.units`, over the variables that no bound holds."""
    matrix = model.weights[:, None] * model.memory.jacobian / model.units[None, :]
    rhs = -model.weights * point.value
    return held_columns(problem, point.x, matrix, rhs), rhs


def with_steps(problem: Problem, model: Model, point: Point, newton: Array) -> Model:
    """`model` with its steps, given the solution of the `balanced` equations."""
    matrix, rhs = balanced(problem, model, point)
    size = norm(rhs)
    descent = matvec(matrix.T, rhs * ratio(1, size))
    heading = descent * ratio(1, norm(descent))
    curvature = norm(matvec(matrix, heading))
    cauchy = ratio(norm(descent), curvature) * ratio(size, curvature) * heading
    newton = jnp.where(is_finite(newton), newton, cauchy)
    return model._replace(
        newton=newton / model.units,
        solves=norm(matvec(matrix, newton) - rhs) <= size / 16,
        memory=model.memory._replace(x=point.x, cauchy=cauchy / model.units),
    )


def dogleg(model: Model, radius: Array) -> Array:
    """The point at `radius` on the path through the Cauchy step to Newton's, or its end."""
    cauchy, newton = model.memory.cauchy, model.newton
    first, leg = ratio(model.units * cauchy, radius), model.units * (newton - cauchy)
    reached, leg_length = norm(first), norm(leg)
    along = jnp.where(reached < 1, dot(first, leg * ratio(1, leg_length)), 0)
    room = 1 - jnp.minimum(reached, 1) ** 2
    onwards = ratio(radius * ratio(room, along + safe_sqrt(along**2 + room)), leg_length)
    bent = jnp.where(reached < 1, cauchy + onwards * (newton - cauchy), cauchy * ratio(1, reached))
    return jnp.where(norm(model.units * newton) <= radius, newton, bent)
