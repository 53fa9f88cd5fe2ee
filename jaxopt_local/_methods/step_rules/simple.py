"""Step rules that look at values alone, or at nothing."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax.struct import require
from ..._linalg.vectors import ratio
from ..._protocol.problem import Problem
from .rule import Choice, Line, Sample, StepRule


class FixedStep(StepRule):
    """Take x + αp whatever f does there; α is halved only to get away from NaN or infinity.

    Attributes:
        size: α, or an Optax schedule: a function from the step count to α.
    """

    size: ArrayLike | Callable[[Array], ArrayLike] = 1.0

    searches: ClassVar[bool] = False
    _learns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not callable(self.size):
            require(self, "size", lambda size: size > 0, "positive, or a schedule")

    def init(self, problem: Problem) -> Array:
        return jnp.int32(0)

    def begin(self, problem: Problem, state: Array, line: Line) -> Choice:
        size = self.size(state) if callable(self.size) else self.size
        return Choice(state + 1, jnp.asarray(size).astype(problem.dtype) * line.unit)

    def accepts(self, state: Array, line: Line, sample: Sample) -> Array:
        return jnp.isfinite(sample.change)

    def retry(self, problem: Problem, state: Array, line: Line, sample: Sample) -> Choice:
        return Choice(state, sample.length / 2)


class Backtracking(StepRule):
    """Shrink α until f(x + αp) ≤ f(x) + c₁ α gᵀp.

    Attributes:
        c1: The share of the predicted decrease that a step must reach.
        shrink: The factor on α after each failure.
        initial: The first α of every search; the textbook's is 1. None estimates it from the
            curvature seen so far.

    Reference: Nocedal and Wright, Numerical Optimization, section 3.1.
    """

    c1: float = 1e-4
    shrink: float = 0.5
    initial: float | None = None

    def __post_init__(self) -> None:
        require(self, "c1", lambda c: (c >= 0) & (c < 1), "at least 0 and below 1")
        require(self, "shrink", lambda c: (c > 0) & (c < 1), "between 0 and 1")
        require(self, "initial", lambda c: c > 0, "positive")

    def begin(self, problem: Problem, state: Any, line: Line) -> Choice:
        return Choice(state, line.guess if self.initial is None else self.initial * line.unit)

    def accepts(self, state: Any, line: Line, sample: Sample) -> Array:
        return sample.decreases(self.c1)

    def retry(self, problem: Problem, state: Any, line: Line, sample: Sample) -> Choice:
        return Choice(state, self.shrink * sample.length)


class _Rate(NamedTuple):
    alpha: Array  # Zero before the first line.
    natural: Array


class AdaptiveStep(StepRule):
    """Keep α between steps: grow it after a success; after a failure undo the step and shrink it.

    Along a Newton or quasi-Newton direction α never grows past 1.

    Attributes:
        grow: The factor on α after a step that lowers f.
        shrink: The factor after one that does not.
        initial: The first α. None picks one to suit the scale of the problem.
    """

    grow: float = 1.2
    shrink: float = 0.5
    initial: float | None = None

    _learns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(self, "grow", lambda c: c >= 1, "at least 1")
        require(self, "shrink", lambda c: (c > 0) & (c < 1), "between 0 and 1")
        require(self, "initial", lambda c: c > 0, "positive")

    def init(self, problem: Problem) -> _Rate:
        return _Rate(jnp.zeros((), problem.dtype), jnp.asarray(False))

    def begin(self, problem: Problem, state: _Rate, line: Line) -> Choice:
        # A direction that has gained or lost its natural length has changed its scale.
        known = (state.alpha > 0) & (state.natural == line.natural)
        alpha = jnp.where(known, self.grow * state.alpha, ratio(line.guess, line.unit))
        alpha = jnp.where(line.natural, jnp.minimum(alpha, 1), alpha)
        if self.initial is not None:
            alpha = jnp.where(state.alpha > 0, alpha, self.initial)
        return Choice(_Rate(alpha, line.natural), alpha * line.unit)

    def accepts(self, state: _Rate, line: Line, sample: Sample) -> Array:
        return sample.change < 0

    def retry(self, problem: Problem, state: _Rate, line: Line, sample: Sample) -> Choice:
        return Choice(state._replace(alpha=self.shrink * state.alpha), self.shrink * sample.length)
