"""A smooth function with a non-smooth term."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from .._engine.task import Cost, Formulation
from .._jax.struct import static
from .._linalg.iterative.equilibration import refined_root_diagonal
from .._linalg.vectors import largest
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._protocol.proximal import Term, steps_for
from .expansion import expanded

_ESTIMATES = 3


class Composite(Formulation):
    """f + g. `Point.f` is the sum, and all else in a point is the smooth objective's."""

    objective: Any  # An `Objective` or a `SumOfSquares`.
    term: Term
    eps: float = static()

    stationary: ClassVar[bool] = False
    descends = True

    def primitives(self) -> frozenset[str]:
        own: Any = (self.term.value, self.term.nearest)
        return self.objective.primitives().union(*(function.primitives for function in own))

    def cost(self, problem: Problem, order: int) -> Cost:
        return self.objective.cost(problem, order)

    def blank(self, problem: Problem, order: int) -> Point:
        return self.objective.blank(problem, order)

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        point = self.objective.evaluate(problem, x, order)
        f = point.f + self.term.value(x)
        return point._replace(f=jnp.where(jnp.isnan(f), jnp.inf, f))

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        point = self.objective.describe(problem, x, order)
        return point._replace(f=point.f + self.term.value(x))

    def condition(self, problem: Any, x: Array) -> Array:
        """x − prox(x − t∇f), which is zero at a minimum for any positive steps t."""
        gradient = self.objective.condition(problem, x)
        return x - self.term.prox(x - problem.steps * gradient, problem.steps)

    def unknowns(self, problem: Any, point: Point) -> tuple[Problem, Array, None]:
        """With steps t for `condition` that suit the diagonal of the Hessian."""
        at = lax.stop_gradient(point)
        hessian = lax.stop_gradient(self.objective).products(problem, at).matvec
        lengths = refined_root_diagonal(hessian, at.x, _ESTIMATES)
        steps = steps_for(problem, at.grad, magnitudes(problem, at.x), lengths**2)
        return problem.replace(steps=jnp.where(jnp.isfinite(steps), steps, 1)), point.x, None

    def expansion(self, problem: Problem, x: Array, moving: list[int]) -> Any:
        return expanded(self, problem, x, moving)

    def gradient_norm(self, problem: Problem, point: Point) -> Array:
        """The largest move of a proximal gradient step of length one."""
        return largest(point.x - self.term.prox(point.x - point.grad, jnp.ones_like(point.x)))

    def meets_gtol(self, problem: Problem, point: Point, gtol: Any) -> Array:
        return self.gradient_norm(problem, point) <= gtol
