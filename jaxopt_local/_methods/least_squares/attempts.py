"""The attempts that Levenberg-Marquardt makes by default.

No one scaling suits every poor start, and where one fails another most often succeeds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._protocol.method import Point
from ..._protocol.problem import Problem
from ..._protocol.status import Status, is_running, is_verified

# Scaled by the variables' sizes; by J's columns; then by sizes again, from an enlarged start, from
# the best point's mirror image, and from the best point.
_FIRST, MARQUARDT, _ENLARGED, _MIRRORED, _LAST = range(5)
# As in Moré, Garbow and Hillstrom's second start.
_ENLARGEMENT = 10
# Each but the last has this many evaluations. As a rule, more mean a crawl along a valley.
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
    least_nullity: Array  # The least n − rank(J) at any iterate.
    # Whether a curve has since lost rank, as when a sigmoid becomes a step, and is not fitted
    # exactly; or has had full rank, and fits worse than a constant.
    doubtful: Array

    @staticmethod
    def first(problem: Problem) -> "Attempt":
        record = jnp.asarray(jnp.inf, problem.dtype)
        if problem.trivial_cost is not None:
            # A peak that has settled on the noise, far from its place, does no better.
            record = jnp.where(problem.trivial_cost > 0, _POOR_FIT * problem.trivial_cost, record)
        count, no = jnp.int32(0), jnp.asarray(False)
        return Attempt(count, count, record, jnp.int32(problem.n), no)

    def counted(self, problem: Problem, f: Array, non_finite: Array, nullity: Array) -> "Attempt":
        """After one more evaluation. A start at which f is not finite ends its attempt."""
        bad_start, doubtful = non_finite & (self.number >= _ENLARGED), self.doubtful
        if problem.trivial_cost is not None:
            most = jnp.where(self.least_nullity == 0, problem.trivial_cost, jnp.inf)
            most = jnp.where(nullity > self.least_nullity, problem.eps * problem.trivial_cost, most)
            doubtful = f > most
        return self._replace(
            evaluations=jnp.where(bad_start, _EVALUATIONS, self.evaluations + 1),
            least_nullity=jnp.minimum(nullity, self.least_nullity),
            doubtful=doubtful,
        )

    def limited(self, radius: Array) -> Array:
        """One attempt keeps to steps of about each variable's size, which leap over no pole."""
        return jnp.where(self.number == _ENLARGED, jnp.minimum(radius, 1), radius)

    def is_spent(self) -> Array:
        return (self.number < _LAST) & (self.evaluations >= _EVALUATIONS)

    def after_check(
        self, problem: Problem, verdict: Array, at: Point, best: Point
    ) -> tuple[Array, "Attempt", Array]:
        """Whether another attempt follows; the attempt; and where a new one starts."""
        # Where no variable has ever had an effect, no scaling can help.
        failed = jnp.any(verdict == _FAILURES) & (self.least_nullity < problem.n)
        poor = (at.f > self.record) | self.doubtful
        crawls = is_running(verdict) & (self.evaluations >= _EVALUATIONS)
        retries = (failed | (is_verified(verdict) & poor) | crawls) & (self.number < _LAST)
        number = self.number + retries.astype(jnp.int32)
        x0 = jnp.where(number == _ENLARGED, _ENLARGEMENT * problem.x0, problem.x0)
        # A valley that leads to infinity goes on beyond it, as a lifetime does whose rate passes
        # through zero. The start is halfway back in the logarithm, where the slope is clear.
        size = jnp.max(jnp.abs(best.x), initial=jnp.finfo(problem.dtype).tiny)
        x0 = jnp.where(number == _MIRRORED, best.x / -jnp.sqrt(size), x0)
        record = jnp.minimum(self.record, (1 + problem.eps**0.25) * best.f)
        attempt = self._replace(
            number=number,
            evaluations=jnp.where(retries, 0, self.evaluations),
            record=jnp.where(retries, record, self.record),
        )
        return retries, attempt, jnp.where(number == _LAST, best.x, x0)
