"""The Wolfe line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from ..._jax.struct import require
from ..._protocol.problem import Problem
from .rule import Choice, Line, Sample, StepRule

# At a kink no point meets the conditions, so the search ends once its ends are within this ratio.
_CLOSED = 1.001


class Bracket(NamedTuple):
    """An acceptable step lies beyond `low`, where f is lower and still falls, and before `high`."""

    low: Array
    change: Array  # At `low`, as is the slope.
    slope: Array
    high: Array


class Wolfe(StepRule):
    """Search for a step with sufficient decrease and a flattened slope.

    A step α is accepted if f(x + αp) ≤ f(x) + c₁ α gᵀp and |g(x + αp)ᵀp| ≤ c₂ |gᵀp|. Where the
    decrease drowns in the rounding of f, it is judged from the slopes.

    Attributes:
        c1: The share of the predicted decrease that a step must reach.
        c2: The share of the slope that may remain.
        strong: False drops the absolute value, for the weak conditions.

    Reference: Nocedal and Wright, Numerical Optimization, section 3.5.
    """

    c1: float = 1e-4
    c2: float = 0.9
    strong: bool = True

    def __post_init__(self) -> None:
        for name in ("c1", "c2"):
            require(self, name, lambda c: (c > 0) & (c < 1), "between 0 and 1")

    def init(self, problem: Problem) -> Bracket:
        return _open_bracket(jnp.zeros((), problem.dtype))

    def begin(self, problem: Problem, state: Bracket, line: Line) -> Choice:
        return Choice(_open_bracket(line.slope), line.guess)

    def accepts(self, state: Bracket, line: Line, sample: Sample) -> Array:
        steepness = -jnp.abs(sample.slope) if self.strong else sample.slope
        if sample.bent is not False:
            # The slope jumps where the path bends, so it may never be small.
            steepness = jnp.where(sample.bent, sample.slope, steepness)
        flat = steepness >= self.c2 * line.slope
        return sample.decreases(self.c1) & (flat | (state.high <= _CLOSED * state.low))

    def retry(self, problem: Problem, state: Bracket, line: Line, sample: Sample) -> Choice:
        short = sample.decreases(self.c1) & (sample.slope < 0)
        span = sample.length - state.low
        length = state.low + _cubic_minimum(state, sample, span) * span
        least = jnp.where(state.low > 0, 0.1, span.dtype.type(1e-3))
        shortest = jnp.where(short, 2 * sample.length, state.low + least * span)
        longer = Bracket(sample.length, sample.change, sample.slope, state.high)
        after = select(short, longer, state._replace(high=sample.length))
        longest = 0.9 * after.high + 0.1 * after.low
        return Choice(after, jnp.clip(length, shortest, longest))


def _open_bracket(slope: Array) -> Bracket:
    zero = jnp.zeros((), slope.dtype)
    return Bracket(zero, zero, slope, jnp.asarray(jnp.inf, slope.dtype))


def _cubic_minimum(bracket: Bracket, sample: Sample, span: Array) -> Array:
    """Of −t + bt² + ct³, which meets `low` at t = 0 and the sample at t = 1. At most 100."""
    excess = 1 - (sample.change - bracket.change) / (bracket.slope * span)  # b + c
    turn = 1 - sample.slope / bracket.slope  # 2b + 3c
    b = 3 * excess - turn
    # The minimum is at the inverse of this, and that of the parabola at the inverse of 2(b + c).
    cubic = b + jnp.sqrt(jnp.maximum(b * b + 3 * (excess - b), 1e-30))
    # After a steep rise the cubic is too timid, and the parabola too bold.
    share = 1 / jnp.maximum(cubic, 0.01)
    share = jnp.where(excess > 1, jnp.minimum(share, share / 2 + 0.25 / excess), share)
    return jnp.where(share > 0, share, 0.2)
