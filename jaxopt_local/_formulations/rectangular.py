"""Equations that are more, or fewer, than their variables."""

from jax import Array

from .._protocol.problem import Problem
from .residuals import Equations


class RectangularEquations(Equations):
    """They are differentiated through JᵀF = 0, which is square and holds at every root."""

    @property
    def symmetric(self) -> bool:
        return True

    def condition(self, problem: Problem, x: Array) -> Array:
        value, _, linear = self.jac.linearise(self.function, problem, x)
        return linear.rmatvec(value)
