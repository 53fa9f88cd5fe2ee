"""What the engine is given: a function in one of its roles, a method and a budget."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._convergence.check import Check
from .._jax.programs import CALLBACKS
from .._jax.struct import Struct, static
from .._linalg.vectors import everywhere, largest
from .._protocol.method import Linearisation, Method, Point
from .._protocol.problem import Problem
from .history import History
from .observer import Observer
from .stop import Stop


class Cost(NamedTuple):
    """Calls of the function for one evaluation, and for each product with its linearisation."""

    evaluation: int = 1
    product: int = 0


class Formulation(Struct):
    """A user's function in its role: an objective, residuals to shrink, equations to solve.

    Its pytree leaves are all the values on which the function depends.
    """

    # True if the solution makes `f` stationary, so that `condition` is its gradient.
    stationary: ClassVar[bool] = True
    # True if each entry of `condition` depends on the same entry of x alone.
    diagonal: ClassVar[bool] = False
    # True if the derivative of a symmetric `condition` is positive semidefinite at a solution.
    definite: ClassVar[bool] = True

    @property
    def descends(self) -> bool:
        """Whether a lower `f` is always better, and one without limit means no solution."""
        return self.stationary

    @property
    def is_map(self) -> bool:
        """Whether `condition` is g(x) − x."""
        return False

    @property
    def symmetric(self) -> bool:
        """Whether `condition` is a gradient, so that its derivative is a Hessian."""
        return self.stationary

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        """The point `x` as a method of that order needs it."""
        raise NotImplementedError

    def blank(self, problem: Problem, order: int) -> Point:
        """The start, not yet evaluated: shaped like `evaluate`'s answer, with f = +inf."""
        raise NotImplementedError

    def cost(self, problem: Problem, order: int) -> Cost:
        """The calls for `evaluate`, and for each product with its `Point.linear`."""
        raise NotImplementedError

    def condition(self, problem: Problem, x: Array) -> Array:
        """The function that is zero at a solution."""
        raise NotImplementedError

    def products(self, problem: Problem, at: Point) -> Linearisation:
        """The derivative of `condition` at an evaluated point, or for a fit, JᵀJ."""
        raise NotImplementedError

    def check_cost(self, problem: Problem) -> Cost:
        """The calls for `products`, and for each product. The check of a minimum takes none."""
        return Cost(0)

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        """The fields of `evaluate` that a result reports, in a form fit to differentiate."""
        raise NotImplementedError

    def differentiable_value(self, problem: Problem, x: Array) -> Array:
        """`f`, such that autodiff gives the gradient that `evaluate` does."""
        return self.describe(problem, x, 0).f

    def unknowns(self, problem: Problem, point: Point) -> tuple[Problem, Array, Any]:
        """For derivatives: the problem, x with any multipliers, and their scaling if known."""
        return problem, point.x, None

    def optimality(self) -> "Formulation":
        """The formulation whose `condition` is on those unknowns."""
        return self

    def band(self, pattern: Any) -> Any:
        """The structure of the derivative of `condition`, given the problem's `pattern`."""
        return pattern.normal_band if self.stationary else pattern.band

    def patterned(self, problem: Problem) -> list[tuple[Any, Any]]:
        """Each function for whose Jacobian a pattern was given, with its source of derivatives."""
        return []

    def envelope(self, problem: Problem, x: Array) -> Array:
        """`f`, in a form that is stationary in the free unknowns."""
        return self.describe(problem, x, 0).f

    def expansion(self, problem: Problem, x: Array, moving: list[int]) -> Any:
        """None if autodiff can differentiate `condition`. Else a function that replaces a
        formulation by its Taylor expansion in x and in the leaves at the indices `moving`.
        """
        return None

    def primitives(self) -> frozenset[str]:
        """The names of the JAX primitives in the user's functions."""
        raise NotImplementedError

    def gradient_norm(self, problem: Problem, point: Point) -> Array:
        """What `gtol` is compared with."""
        if point.grad is None:
            return jnp.full_like(point.f, jnp.nan)
        return largest(problem.projected_gradient(point.x, point.grad))

    def meets_gtol(self, problem: Problem, point: Point, gtol: Any) -> Array:
        if point.grad is None:
            return self.gradient_norm(problem, point) <= gtol
        return everywhere(lambda: jnp.abs(problem.projected_gradient(point.x, point.grad)) <= gtol)


class Task(Struct):
    """One solve, on flat vectors, with every traced input among its leaves."""

    formulation: Formulation
    problem: Problem
    method: Method
    stop: Stop
    history: int = 0
    schedule: str | int = static(default="auto")
    progress: bool = False
    check: Check | None = None  # None for a method that gives its own verdict.
    opening: Method | None = None  # A lighter method that runs first, until it halts or stalls.
    observer: Observer | None = static(default=None)

    def posed(self, state: Any) -> "Task":
        """With the function that the method, in this state, wants evaluated."""
        return self.replace(formulation=self.method._posed(self.formulation, state))

    def calls_host(self) -> bool:
        return self.observer is not None or bool(self.formulation.primitives() & CALLBACKS)


class Outcome(NamedTuple):
    """How a task ended."""

    point: Point
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    history: History | None
    extras: dict[str, Any]
