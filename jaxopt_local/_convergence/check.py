"""What the loop asks of a check, once a method has halted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.struct import Struct
from .._protocol.method import Curvature, Linearisation, Point
from .._protocol.problem import Problem


class Oracle(NamedTuple):
    """The user's function, as a check may call it.

    Attributes:
        evaluate: From x to its point, with the gradient if there is one.
        calls: The calls of the function that `evaluate` takes.
        products: The derivative of the optimality condition at a point.
        setup: The calls that `products` takes.
        product_calls: The calls that each product with it takes; zero unless it is a difference.
        budget: The calls that are left.
        f0: The value at the start.
        model: The method's own exact linear model of equations, its Hessian under constraints, or
            with `prox`, its metric.
        doubtful: Whether a curve has lost rank on the way, or fits worse than a constant.
    """

    evaluate: Callable[[Array], Point]
    calls: int
    products: Callable[[Point], Linearisation]
    setup: int
    product_calls: int
    budget: Array
    f0: Array
    model: Any = None
    doubtful: Array | None = None

    def affordable_products(self) -> Array:
        if not self.product_calls:
            return jnp.int32(jnp.iinfo(jnp.int32).max)
        return (self.budget - self.setup) // self.product_calls


class LastCheck(NamedTuple):
    """What one check of a solve hands on to the next.

    Attributes:
        refusals: How many checks have sent the method on.
        point: The point that it checked. Before the first, `f` is +inf.
        reached: The value that a restart must get below, to count as progress.
        gain: The decrease that Newton's step predicted there; with `prox`, that step's length.
        status: Its `Verdict.fallback`.
        restart: Whether the method is to start afresh from its next trial.
    """

    refusals: Array
    point: Point
    reached: Array
    gain: Array
    status: Array
    restart: Array

    @property
    def f(self) -> Array:
        return self.point.f

    @staticmethod
    def blank(point: Point) -> "LastCheck":
        """Given a point whose `f` is +inf."""
        count, no = jnp.zeros(point.f.shape, jnp.int32), jnp.zeros(point.f.shape, bool)
        return LastCheck(count, point, point.f, point.f, count, no)


class Verdict(NamedTuple):
    """A check's answer.

    Attributes:
        status: `RUNNING` is a refusal: the method goes on from `point`.
        point: The point checked, or a better one.
        calls: The calls of the function that the check made.
        derivatives: The gradients or Jacobians among them.
        curvature: What it measured, for the method to go on with.
        trial: Where the method should go on from, if not from `point`.
        reached: The value that a restart must get below.
        gain: For `LastCheck.gain`.
        fallback: After a refusal, the status of this point if the method finds none as low.
    """

    status: Array
    point: Point
    calls: Array
    derivatives: Array
    curvature: Curvature | None = None
    trial: Array | None = None
    reached: Array | None = None
    gain: Array | None = None
    fallback: Array | None = None


class Check(Struct):
    """Decides whether the point at which a method has halted is a solution.

    Attributes:
        moves: Whether it may answer with a better point. If not, the method keeps to its own path.
    """

    moves: bool

    def __call__(self, problem: Problem, oracle: Oracle, last: LastCheck, at: Point) -> Verdict:
        raise NotImplementedError

    def least_products(self, problem: Problem) -> int:
        """The products without which it cannot begin."""
        return 0
