"""The attempts that Levenberg-Marquardt makes by default.

No one scaling suits every poor start, and where one fails another most often succeeds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._protocol.method import Point
from ..._protocol.problem import Problem
from ..._protocol.status import Status, is_running, is_success

# By sizes; by columns; by sizes from an enlarged start; by sizes from the best point.
_FIRST, MARQUARDT, _ENLARGED, _LAST = range(4)
_ENLARGEMENT = 10
# Each but the last has this many evaluations. More are a crawl along a valley, as a rule.
_EVALUATIONS = 400
# A curve that leaves this share of what a constant leaves has explained next to nothing.
_POOR_FIT = 0.9
_FAILURES = np.array([Status.STALLED, Status.NO_MINIMUM, Status.UNRESOLVED], np.int32)


class Attempt(NamedTuple):
    number: Array
    evaluations: Array
    # The cost to reach, or another follows: about the least of the earlier attempts, and for a
    # curve, clearly less than a constant's.
    record: Array
    least_nullity: Array  # The fewest directions without effect that any iterate has had.

    @staticmethod
    def first(problem: Problem) -> "Attempt":
        record = jnp.asarray(jnp.inf, problem.dtype)
        if problem.trivial_cost is not None:
            # A peak that has settled on the noise, far from its place, does no better.
            record = jnp.where(problem.trivial_cost > 0, _POOR_FIT * problem.trivial_cost, record)
        return Attempt(jnp.int32(_FIRST), jnp.int32(0), record, jnp.int32(problem.n))

    def counted(self, finite: Array, nullity: Array) -> "Attempt":
        """After one more evaluation. A new start that is not finite spends the attempt."""
        spoilt = ~finite & (self.number == _ENLARGED)
        return self._replace(
            evaluations=jnp.where(spoilt, _EVALUATIONS, self.evaluations + 1),
            least_nullity=jnp.minimum(nullity, self.least_nullity),
        )

    def is_spent(self) -> Array:
        return (self.number < _LAST) & (self.evaluations >= _EVALUATIONS)

    def after_check(
        self, problem: Problem, verdict: Array, at: Point, best: Point, nullity: Array
    ) -> tuple[Array, "Attempt", Array]:
        """Whether another attempt follows; the attempt; and where a new one starts."""
        # Where no variable has ever had an effect, no scaling can help.
        failed = jnp.any(verdict == _FAILURES) & (self.least_nullity < problem.n)
        poor = at.f > self.record
        if problem.trivial_cost is not None:
            # A rise that has become a step. A redundant parameter is one from the start.
            poor |= (nullity > self.least_nullity) & (best.f > problem.eps * problem.trivial_cost)
        retries = failed | (is_success(verdict) & poor) | (is_running(verdict) & self.is_spent())
        retries &= self.number < _LAST
        number = self.number + retries.astype(jnp.int32)
        x0 = jnp.where(number == _ENLARGED, _ENLARGEMENT * problem.x0, problem.x0)
        record = jnp.minimum(self.record, (1 + problem.eps**0.25) * best.f)
        attempt = self._replace(
            number=number,
            evaluations=jnp.where(retries, 0, self.evaluations),
            record=jnp.where(retries, record, self.record),
        )
        return retries, attempt, jnp.where(number == _LAST, best.x, x0)
