"""One-variable minimisers that only compare values."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._jax.struct import require
from ..._protocol.status import Status, first_of
from .interval import GOLDEN, IntervalMinimiser, Move, Update
from .problem import ScalarProblem

# F(k − 1)/F(k + 1) for k = 0, 1, ...; further on it equals the golden section to rounding.
_FIBONACCI = np.array([1.0, 0.0, *np.rint(1.618033988749895 ** np.arange(1, 43) / 5**0.5)])
_SHARES = _FIBONACCI[:-2] / _FIBONACCI[2:]
# The last point of a Fibonacci search would fall on the one before, so it is set this far aside.
_LAST_SHARE = 1e-3


class Golden(IntervalMinimiser):
    """Golden section search: look (3 − √5)/2 of the way into the larger side.

    One value a step, which leaves 0.618 of the interval.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    def first_share(self, problem: ScalarProblem) -> float:
        return GOLDEN

    def propose(self, problem: ScalarProblem, memory: Any, update: Update) -> Move:
        return Move(memory, update.interval.section(GOLDEN))


class Fibonacci(IntervalMinimiser):
    """Fibonacci search: the plan that leaves the shortest interval for a number of evaluations.

    With k evaluations left it looks F(k − 1)/F(k + 1) of the way into the larger side, where
    F(1) = F(2) = 1. N evaluations leave 1/F(N + 1) of the bracket, and a thousandth of that more.
    The result has the interval as `bracket`. One value a step.

    Attributes:
        evaluations: N, a budget: the status is `MAX_EVALS` if it ends short of the tolerance.
            None takes `Stop.max_evals`, or else as many as the default tolerance needs.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    evaluations: ArrayLike | None = None

    def __post_init__(self) -> None:
        require(self, "evaluations", lambda count: count >= 2, "two or more")

    def planned(self, max_evals: Any, ftol: Any) -> Self:
        if self.evaluations is not None or max_evals is None:
            return self
        return self.replace(evaluations=jnp.maximum(max_evals, 2))

    def first_share(self, problem: ScalarProblem) -> Array:
        return _share(problem, self.remember(problem))

    def remember(self, problem: ScalarProblem) -> Array:
        """The evaluations that are left."""
        if self.evaluations is not None:
            return jnp.asarray(self.evaluations).astype(jnp.int32)
        if not problem.bracketed:
            return jnp.int32(self.default_max_steps(1))
        lower, upper = problem.ends()
        finest = problem.tolerance(problem.project(problem.constant(0))) + problem.tiny
        shrinkage = jnp.log(upper / 2 - lower / 2 + finest) - jnp.log(finest)
        return (shrinkage / -float(np.log(1 - GOLDEN))).astype(jnp.int32) + 4

    def propose(self, problem: ScalarProblem, memory: Array, update: Update) -> Move:
        left = memory - 1
        spent = self.evaluations is not None and left <= 0
        move = update.interval.section(_share(problem, left))
        return Move(left, move, status=first_of((spent, Status.MAX_EVALS)))


def _share(problem: ScalarProblem, left: Array) -> Array:
    shares = jnp.asarray(np.maximum(_SHARES, _LAST_SHARE), problem.dtype)
    return jnp.where((left > 0) & (left < len(shares)), shares.at[left].get(mode="clip"), GOLDEN)


class Dyadic(IntervalMinimiser):
    """Dyadic search: compare the middle with the quarter points, and keep half of the interval.

    One or two values a step.

    Reference: Rao, Engineering Optimization, chapter 5 (interval halving).
    """

    def remember(self, problem: ScalarProblem) -> Array:
        """Whether the point under evaluation is the second of its step."""
        return jnp.asarray(False)

    def propose(self, problem: ScalarProblem, memory: Array, update: Update) -> Move:
        completed = update.accepted | memory
        return Move(~completed, update.interval.section(0.5), completed=completed)
