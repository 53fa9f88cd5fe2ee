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
    """A line to search.

    Attributes:
        slope: The slope at its origin.
        unit: The length of the direction as the method gave it: the textbook's α = 1.
        guess: The best first length.
        natural: Whether `guess` comes from a model of the curvature.
    """

    slope: Array
    unit: Array
    guess: Array
    natural: Array


class Sample(NamedTuple):
    """A point on the line, which bends where it meets a bound.

    Attributes:
        length: How far along it is.
        change: The change in f from the origin; from the slopes where rounding hides it.
        slope: The slope along the path.
        expected: The fall that the origin's gradient predicts, as a change; never above zero.
        bent: Whether a bound has cut the step.
    """

    length: Array
    change: Array
    slope: Array
    expected: Array
    bent: Any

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
