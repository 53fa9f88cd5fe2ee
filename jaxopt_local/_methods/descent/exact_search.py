"""The exact line search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax.struct import require
from ..._protocol.problem import Problem
from ..scalar import embedded
from ..scalar.catalogue import local_minimiser
from ..scalar.problem import ScalarProblem
from ..step_rules.rule import Choice, Line, Sample, StepRule


class _State(NamedTuple):
    search: embedded.Search
    flat: Array  # A slope that counts as none.


class ExactSearch(StepRule):
    """Bracket the first minimum of f(x + αp) for α > 0, and find it by a one-variable method.

    Attributes:
        method: A method of `minimize_scalar`, or its name. The slope comes with every value, so
            "secant" is the cheapest; "newton" takes its curvature from the slopes too.
        tolerance: The share of the first slope that may remain. None is the rounding unit to
            the power 2/3.
        longest: The largest α, which makes (0, `longest`) the bracket. `ShubertPiyavskii` needs it,
            and a tight Lipschitz constant: a search of over 2,000 samples ends as `STALLED`.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 4.
    """

    method: Any = "secant"
    tolerance: ArrayLike | None = None
    longest: ArrayLike | None = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "method", local_minimiser(self, self.method, self.longest is not None)
        )
        require(self, "tolerance", lambda share: (share >= 0) & (share < 1), "from 0 to under 1")
        require(self, "longest", lambda length: (length > 0) & (length < jnp.inf), "positive")

    def init(self, problem: Problem) -> _State:
        zero = jnp.zeros((), problem.dtype)
        return self.begin(problem, None, Line(zero, zero, zero, jnp.asarray(False))).state

    def begin(self, problem: Problem, state: Any, line: Line) -> Choice:
        unit, zero = self._unit(line), jnp.zeros_like(line.slope)
        search = embedded.begin(self.method, self._along(problem), zero, line.slope * unit)
        flat = embedded.flat_share(problem, self.tolerance) * jnp.abs(line.slope)
        return Choice(_State(search, flat), search.trial * unit)

    def accepts(self, state: _State, line: Line, sample: Sample) -> Array:
        settled = state.search.finished & (sample.length > 0) & jnp.isfinite(sample.change)
        lowest = (sample.change < 0) & (sample.change <= state.search.best.f)
        # A global method must see the whole bracket first.
        early = lowest & (jnp.abs(sample.slope) <= state.flat) & (not self.method.needs_bracket)
        return settled | early

    def retry(self, problem: Problem, state: _State, line: Line, sample: Sample) -> Choice:
        unit = self._unit(line)
        search, _ = embedded.advance(
            self.method, self._along(problem), state.search, sample.change, sample.slope * unit
        )
        return Choice(state._replace(search=search), search.trial * unit)

    def _unit(self, line: Line) -> Array:
        return line.guess if self.longest is None else line.unit

    def _along(self, problem: Problem) -> ScalarProblem:
        upper = jnp.asarray(jnp.inf if self.longest is None else self.longest, problem.dtype)
        return embedded.ray(upper, problem.eps, bracketed=self.longest is not None)
