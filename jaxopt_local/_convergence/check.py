"""What the loop asks of a check, once a method has halted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.struct import Struct
from .._protocol.method import Curvature, Linearisation, Point
from .._protocol.problem import Problem


class Oracle(NamedTuple):
    """The user's function, as a check may call it."""

    evaluate: Callable[[Array], Point]  # With the gradient, if there is one.
    calls: int  # The calls of the function that `evaluate` takes.
    products: Callable[[Point], Linearisation]  # The derivative of the optimality condition.
    setup: int  # The calls that `products` takes.
    product_calls: int  # The calls that each product takes; zero unless it is a difference.
    budget: Array  # The calls that are left.
    f0: Array  # The value at the start.
    # The method's exact linear model of equations, Hessian under constraints, or metric for `prox`.
    model: Any = None
    # Whether a curve has lost rank on the way, or fits worse than a constant.
    doubtful: Array | None = None

    def calls_for(self, evaluations: Array) -> Array:
        return evaluations * self.calls if self.calls > 1 else evaluations

    def affordable_evaluations(self) -> Array:
        return self.budget // self.calls if self.calls > 1 else self.budget

    def affordable_products(self) -> Array:
        if not self.product_calls:
            return jnp.int32(jnp.iinfo(jnp.int32).max)
        return (self.budget - self.setup) // self.product_calls


class LastCheck(NamedTuple):
    """What one check of a solve hands on to the next."""

    refusals: Array  # How many checks have sent the method on.
    point: Point  # The point that it checked. Before the first, `f` is +inf.
    reached: Array  # The value that a restart must get below, to count as progress.
    gain: Array  # The decrease that Newton's step predicted there; with `prox`, that step's length.
    status: Array  # Its `Verdict.fallback`.
    restart: Array  # Whether the method is to start afresh from its next trial.

    @property
    def f(self) -> Array:
        return self.point.f

    @staticmethod
    def blank(point: Point) -> "LastCheck":
        """Given a point whose `f` is +inf."""
        count, no = jnp.zeros(point.f.shape, jnp.int32), jnp.zeros(point.f.shape, bool)
        return LastCheck(count, point, point.f, point.f, count, no)


class Verdict(NamedTuple):
    """A check's answer."""

    status: Array  # `RUNNING` is a refusal: the method goes on from `point`.
    point: Point  # The point checked, or a better one.
    calls: Array  # The calls of the function that the check made.
    derivatives: Array  # The gradients or Jacobians among them.
    curvature: Curvature | None = None  # What it measured, for the method to go on with.
    trial: Array | None = None  # Where the method should go on from, if not from `point`.
    reached: Array | None = None  # For `LastCheck.reached`.
    gain: Array | None = None  # For `LastCheck.gain`.
    fallback: Array | None = None  # After a refusal, the status if the method finds nothing as low.


class Check(Struct):
    """Decides whether the point at which a method has halted is a solution."""

    moves: bool  # Whether it may answer with a better point. If not, the method keeps to its path.

    def __call__(self, problem: Problem, oracle: Oracle, last: LastCheck, at: Point) -> Verdict:
        raise NotImplementedError

    def least_products(self, problem: Problem) -> int:
        """The products without which it cannot begin."""
        return 0
