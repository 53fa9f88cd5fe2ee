"""The protocol of step rules.

A direction without a natural length is scaled to a largest entry of one, so that slopes stay in
range however large or small the gradient is. Lengths are multiples of that vector.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.struct import Struct
from ..._protocol.problem import Problem


class Line(NamedTuple):
    """A line to search."""

    slope: Array  # At its origin.
    unit: Array  # The length of the direction as the method gave it: the textbook's α = 1.
    guess: Array  # The best first length.
    natural: Array  # Whether `guess` comes from a model of the curvature.


class Sample(NamedTuple):
    """A point on the line, which bends where it meets a bound."""

    length: Array  # How far along it is.
    change: Array  # In f from the origin; from the slopes where rounding hides it.
    slope: Array  # Along the path.
    expected: Array  # The change that the origin's gradient predicts; never above zero.
    bent: Any  # Whether a bound has cut the step.

    def decreases(self, c1: Any) -> Array:
        """Armijo's condition of sufficient decrease."""
        return self.change < c1 * self.expected


class Choice(NamedTuple):
    """A rule's new state, and the length to try next."""

    state: Any
    length: Array


class StepRule(Struct):
    """Chooses how far to go along a descent direction."""

    # False for a rule that takes the direction as it is, so the variables may not be rescaled.
    searches: ClassVar[bool] = True
    # True for a rule that carries something from one line to the next.
    _learns: ClassVar[bool] = False

    def init(self, problem: Problem) -> Any:
        """The state before the first line."""
        return jnp.zeros((), problem.dtype)

    def begin(self, problem: Problem, state: Any, line: Line) -> Choice:
        """The first length to try on a new line."""
        raise NotImplementedError

    def accepts(self, state: Any, line: Line, sample: Sample) -> Array:
        """Whether `sample` ends the search."""
        raise NotImplementedError

    def retry(self, problem: Problem, state: Any, line: Line, sample: Sample) -> Choice:
        """The length to try after a `sample` that was not accepted."""
        raise NotImplementedError
