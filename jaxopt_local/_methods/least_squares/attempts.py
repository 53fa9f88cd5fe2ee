"""The attempts that Levenberg-Marquardt makes by default, and the scaling of each.

No one scaling suits every poor start, and where one fails another most often succeeds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import largest, ratio
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from ..._protocol.status import Status, is_running, is_success
from .scales import Scales

# By sizes; by columns; by sizes from an enlarged start; by sizes from the best point.
_FIRST, _MARQUARDT, _ENLARGED, _LAST = range(4)
_ENLARGEMENT = 10
# Each but the last has this many evaluations. More are a crawl along a valley, as a rule.
_EVALUATIONS = 400
# A variable of little effect may move up to this many times its size, and no further.
_MOST_LEEWAY = 10
# A curve that leaves this share of what a constant leaves has explained next to nothing.
_POOR_FIT = 0.9


class Attempt(NamedTuple):
    number: Array
    evaluations: Array
    # For a curve: the directions without effect at the iterate, and the fewest there have been.
    nullity: Array
    least_nullity: Array

    @staticmethod
    def first(problem: Problem) -> "Attempt":
        return Attempt(jnp.int32(_FIRST), jnp.int32(0), jnp.int32(0), jnp.int32(problem.n))

    def with_nullity(self, nullity: Array) -> "Attempt":
        return self._replace(
            nullity=nullity, least_nullity=jnp.minimum(nullity, self.least_nullity)
        )

    def counted(self, finite: Array) -> "Attempt":
        """After one more evaluation. A new start that is not finite spends the attempt."""
        spoilt = ~finite & (self.number == _ENLARGED)
        return self._replace(evaluations=jnp.where(spoilt, _EVALUATIONS, self.evaluations + 1))

    def is_spent(self) -> Array:
        return (self.number < _LAST) & (self.evaluations >= _EVALUATIONS)

    def units(
        self, problem: Problem, scales: Scales, x: Array, by_size: Array, by_columns: Array
    ) -> Array:
        # Sizes alone hold back a variable that starts far too small. Columns alone let one of
        # little effect leap to where it has none. This is their geometric mean.
        sizes = scales.sizes(x)
        effects = scales.columns * sizes
        leeway = jnp.minimum(jnp.sqrt(ratio(largest(effects), effects, jnp.inf)), _MOST_LEEWAY)
        # A start such as all ones says nothing of the variables' sizes.
        start = jnp.abs(problem.x0)
        naive = jnp.all((start == 0) | (start == largest(start)))
        by_size = jnp.where(naive, sizes * leeway, by_size)
        return jnp.where(self.number == _MARQUARDT, by_columns, by_size)

    def after_check(
        self, problem: Problem, scales: Scales, verdict: Array, at: Point, best: Point
    ) -> tuple[Array, "Attempt", Array]:
        """Whether another attempt follows; the attempt; and where a new one starts."""
        failures = jnp.asarray((Status.STALLED, Status.NO_MINIMUM, Status.UNRESOLVED), jnp.int32)
        # Where no variable has ever had an effect, no scaling can help.
        failed = jnp.any(verdict == failures)
        failed &= jnp.any(scales.columns > 0) | jnp.any(at.x != problem.x0)
        poor = (at.f > (1 + problem.eps**0.25) * best.f) & (self.number > _FIRST)
        if problem.trivial_cost is not None:
            # Such as a peak that has settled on the noise, far from its place.
            poor |= (best.f > _POOR_FIT * problem.trivial_cost) & (problem.trivial_cost > 0)
            # Or a rise that has become a step. A redundant parameter is one from the start.
            inexact = best.f > problem.eps * problem.trivial_cost
            poor |= (self.nullity > self.least_nullity) & inexact
        retries = failed | (is_success(verdict) & poor) | (is_running(verdict) & self.is_spent())
        retries &= self.number < _LAST
        number = self.number + retries.astype(jnp.int32)
        x0 = jnp.where(number == _ENLARGED, _ENLARGEMENT * problem.x0, problem.x0)
        attempt = self._replace(number=number, evaluations=jnp.where(retries, 0, self.evaluations))
        return retries, attempt, jnp.where(number == _LAST, best.x, x0)
