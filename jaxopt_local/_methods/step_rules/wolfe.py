"""The Wolfe line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from ..._jax.struct import require
from ..._linalg.vectors import ratio, safe_sqrt
from ..._protocol.problem import Problem
from .rule import Choice, Line, Sample, StepRule

_MAX_ZOOMS = 12


class _End(NamedTuple):
    length: Array
    change: Array
    slope: Array


class _Bracket(NamedTuple):
    low: _End  # The best sample with sufficient decrease.
    high: _End  # The other end; infinitely far until a minimum is enclosed.
    zooms: Array
    settling: Array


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

    def init(self, problem: Problem) -> _Bracket:
        return _open_bracket(jnp.zeros((), problem.dtype))

    def begin(self, problem: Problem, state: _Bracket, line: Line) -> Choice:
        return Choice(_open_bracket(line.slope), line.guess)

    def accepts(self, state: _Bracket, line: Line, sample: Sample) -> Array:
        flat = sample.slope >= self.c2 * line.slope
        if self.strong:
            # The slope jumps where the path bends, so it may never be small.
            flat &= (sample.slope <= -self.c2 * line.slope) | sample.bent
        return sample.decreases(self.c1) & (flat | state.settling)

    def retry(self, problem: Problem, state: _Bracket, line: Line, sample: Sample) -> Choice:
        new = _End(sample.length, sample.change, sample.slope)
        better = sample.decreases(self.c1) & (new.change < state.low.change)
        passed = jnp.where(state.high.length > new.length, new.slope >= 0, new.slope <= 0)
        low = select(better, new, state.low)
        high = select(better, select(passed, state.low, state.high), new)

        enclosed = jnp.isfinite(high.length)
        zooms = state.zooms + (enclosed & (low.length > 0)).astype(jnp.int32)
        # At a kink no point meets the conditions: settle for the best one.
        narrow = jnp.abs(high.length - low.length) <= 1e-4 * low.length
        settling = (low.length > 0) & ((zooms > _MAX_ZOOMS) | narrow) & ~state.settling
        length = _next_length(low, select(enclosed, high, state.low), enclosed)
        bracket = _Bracket(low, high, zooms, settling)
        return Choice(bracket, jnp.where(settling, low.length, length))


def _open_bracket(slope: Array) -> _Bracket:
    zero = jnp.zeros_like(slope)
    far = jnp.full_like(slope, jnp.inf)
    return _Bracket(_End(zero, zero, slope), _End(far, far, zero), jnp.int32(0), jnp.asarray(False))


def _next_length(low: _End, other: _End, enclosed: Array) -> Array:
    """The minimum of the cubic through two samples, kept well inside or well beyond them."""
    span = other.length - low.length
    finite = jnp.isfinite(other.change)
    # In units where `low` is at 0 with slope -1 or +1, and `other` is at 1.
    unit = jnp.abs(low.slope * span)
    rise = jnp.clip(ratio(jnp.where(finite, other.change - low.change, 0), unit), -1e8, 1e8)
    start = ratio(low.slope * span, unit)
    end = jnp.clip(ratio(jnp.where(finite, other.slope, 0) * span, unit), -1e8, 1e8)
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    discriminant = square**2 - 3 * cube * start
    turning = square + safe_sqrt(discriminant)
    has_minimum = (discriminant >= 0) & (turning > 0)
    cubic = ratio(-start, turning)

    # After a steep rise the cubic is too timid, and the parabola too bold.
    parabola = ratio(1, 2 * (rise + 1), 0.5)
    inside = jnp.where(has_minimum, cubic, 0.5)
    inside = jnp.where((rise > 0) & (parabola < inside), (inside + parabola) / 2, inside)
    inside = jnp.where(finite, jnp.clip(inside, jnp.where(low.length > 0, 0.1, 1e-3), 0.9), 0.2)
    beyond = jnp.where(has_minimum, jnp.clip(cubic, -100, -0.5), -10)
    return low.length + span * jnp.where(enclosed, inside, beyond)
