"""The Shubert-Piyavskii method: a global minimum, with a certificate."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax.control import cond, select
from ..._jax.struct import require
from ..._linalg.vectors import with_entry
from ..._protocol.method import Point, Step
from ..._protocol.status import Status, first_of, is_success
from .enclosure import End
from .problem import ScalarMethod, ScalarProblem
from .values import Brent

# No function needs more than 2¹³ + 1 samples for this share of the largest possible variation.
_DEFAULT_GAP = 1e-4


class _State(NamedTuple):
    teeth: Array  # A row for each gap between samples: its ends a and b, then f(a) and f(b).
    floors: Array  # The lowest point of each tooth.
    lowest: Array  # The tooth that the trial splits.
    seen: Array
    best: Array  # The least value.
    polishing: Array
    polish: Any  # The state of Brent's method.


class ShubertPiyavskii(ScalarMethod):
    """The global minimum in a bracket, for f with |f(a) − f(b)| ≤ L|a − b|.

    Each sample bounds f from below by f(a) − L|x − a|, and the next one is taken at the lowest
    point of that sawtooth. One value and O(`capacity`) work a step. The result has `lower_bound`,
    below which f cannot go, and `gap`, its distance from `fun`.

    Attributes:
        lipschitz: L. If the samples contradict it, the status is `BAD_LIPSCHITZ`.
        gap: The gap to reach. None takes `Stop.ftol`, or else L times the width over 10,000.
        capacity: The most samples. Near a smooth minimum their number grows as 1/√gap.
        polish: Refine the best sample by Brent's method at the end. False is the textbook form.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    lipschitz: Any = None
    gap: ArrayLike | None = None
    capacity: int = 8200
    polish: bool = True

    solves: ClassVar[tuple[str, ...]] = ("minimize_scalar",)
    order: ClassVar[int] = 0
    needs_bracket: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.lipschitz is None:
            raise ValueError(
                "shubert-piyavskii needs a bound on the slope: pass "
                "method=jo.ShubertPiyavskii(lipschitz=...)."
            )
        require(self, "lipschitz", lambda value: (value > 0) & (value < jnp.inf), "positive")
        require(self, "gap", lambda value: value >= 0, "zero or more")
        require(self, "capacity", lambda value: value >= 3, "three or more")

    def default_max_steps(self, n: int) -> int:
        return self.capacity + super().default_max_steps(n)

    def planned(self, max_evals: Any, ftol: Any) -> Self:
        return self.replace(gap=ftol) if self.gap is None else self

    def report(self, problem: Any, state: _State) -> dict[str, Array]:
        bound = jnp.where(state.seen < 2, -jnp.inf, jnp.minimum(jnp.min(state.floors), state.best))
        return {"lower_bound": bound, "gap": state.best - bound}

    def init(self, problem: ScalarProblem) -> Step:  # type: ignore[override]
        if not problem.bracketed:
            raise ValueError("ShubertPiyavskii searches a whole interval: pass bracket=(a, b).")
        inf, zero = problem.constant(jnp.inf), jnp.int32(0)
        teeth, floors = jnp.full((self.capacity, 4), inf), jnp.full(self.capacity, inf)
        polish = Brent().init(problem).state
        state = _State(teeth, floors, zero, zero, inf, jnp.asarray(False), polish)
        return Step(state, problem.ends()[0])

    def step(self, problem: ScalarProblem, state: _State, current: Point, point: Point) -> Step:  # type: ignore[override]
        improves = point.f < current.f
        point = point.bare()
        best = select(improves, point, current)
        state, steep = self._split(problem, state._replace(best=best.f), point)
        lower, upper = problem.ends()
        a, b, fa, fb = state.teeth[state.lowest]
        trial = jnp.clip(a / 2 + b / 2 + (fa - fb) / (2 * self.lipschitz), a, b)
        trial = jnp.where(state.seen == 1, upper, trial)

        gap = jnp.where(state.seen < 2, jnp.inf, best.f - state.floors[state.lowest])
        wanted = _DEFAULT_GAP * self.lipschitz * (upper - lower) if self.gap is None else self.gap
        certified = gap <= wanted + 4 * problem.eps * jnp.abs(best.f)
        status = first_of(
            (~jnp.isfinite(point.f), Status.NON_FINITE),
            (steep, Status.BAD_LIPSCHITZ),
            (certified, Status.CONVERGED),
            (state.seen >= self.capacity, Status.MAX_EVALS),
        )
        width = problem.constant(jnp.inf)
        if self.polish:
            polishing = state.polishing | is_success(status)
            polish, trial, status, width = cond(
                polishing,
                lambda: _refine(problem, state, current, point, best),
                lambda: (state.polish, trial, status, width),
            )
            state = state._replace(polish=polish, polishing=polishing)
        return Step(state, trial, improves, True, status, x_change=width, f_change=gap)

    def _split(self, problem: ScalarProblem, state: _State, point: Point) -> tuple[_State, Array]:
        """Put the sample into the sawtooth. Also returns whether it contradicts the constant."""
        x, f, count = point.x, point.f, state.seen
        a, b, fa, fb = state.teeth[state.lowest]
        # The first two samples are the ends, which make one tooth.
        a, fa = select(count == 0, (x, f), (a, fa))
        b, fb = select(count < 2, (x, f), (b, fb))
        teeth, floors, steep = state.teeth, state.floors, jnp.asarray(False)
        noise = 8 * problem.eps * (jnp.abs(f) + self.lipschitz * problem.size(x))
        for row, tooth in ((count, (x, b, f, fb)), (state.lowest, (a, x, fa, f))):
            left, right, f_left, f_right = tooth
            most_change = self.lipschitz * (right - left)
            steep |= jnp.abs(f_right - f_left) > most_change + noise
            row = jnp.minimum(row, self.capacity - 1)
            new = (jnp.stack(tooth), (f_left + f_right - most_change) / 2)
            ends, floor = select(state.polishing, (teeth[row], floors[row]), new)
            teeth, floors = with_entry(teeth, ends, row), with_entry(floors, floor, row)
        lowest = jnp.argmin(floors).astype(jnp.int32)
        return state._replace(teeth=teeth, floors=floors, lowest=lowest, seen=count + 1), steep


def _refine(
    problem: ScalarProblem, state: _State, current: Point, point: Point, best: Point
) -> tuple[Any, Array, Array, Array]:
    """A step of Brent's method, which starts between the best sample's neighbours."""
    samples = state.teeth[:, 0]
    lower, upper = problem.ends()
    unknown = problem.constant(jnp.nan)
    start = state.polish._replace(
        lower=End(jnp.max(jnp.where(samples < best.x, samples, lower)), unknown),
        upper=End(jnp.min(jnp.where(samples > best.x, samples, upper), initial=upper), unknown),
    )
    unseen = best._replace(f=problem.constant(jnp.inf))
    shown = select(state.polishing, (state.polish, current, point), (start, unseen, best))
    step = Brent().step(problem, *shown)
    return step.state, step.trial, step.status, step.x_change
