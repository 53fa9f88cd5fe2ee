"""Root finders that keep a change of sign between two ends."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from ..._linalg.vectors import ratio
from ..._protocol.method import Point, Step
from ..._protocol.status import Status, first_of, is_running, is_success
from .enclosure import Enclosure, End, enclose, inside
from .expansion import Expansion
from .open_roots import NewtonRoot, OpenRootFinder, SecantRoot
from .problem import ScalarMethod, ScalarProblem, scattered

# The stages of a solve. Given a bracket, the first two evaluate its ends.
_FIRST, _OPENING, _EXPANDING, _ENCLOSED = range(4)
# An open method that has seen no change of sign and is this slow gives way to the search.
_MAX_OPEN_STEPS = 1200


class _State(NamedTuple):
    stage: Array
    enclosure: Enclosure
    memory: Any
    search: Any  # From x0: the `Expansion`, the open method's state, and the evaluations so far.


class BracketingRootFinder(ScalarMethod):
    """The base of bracketing root finders; write `propose`."""

    solves: ClassVar[tuple[str, ...]] = ("root_scalar",)
    order: ClassVar[int] = 0
    # Steps after which a bracket that spans orders of magnitude is split geometrically.
    patience: ClassVar[int] = 5
    # True if the iterate is the last point, and not the better end.
    follows_trials: ClassVar[bool] = False

    def open_method(self) -> OpenRootFinder | None:
        """The method to try from `x0` before searching for a bracket."""
        return None

    def remember(self, problem: ScalarProblem) -> Any:
        return ()

    def propose(
        self, problem: ScalarProblem, memory: Any, enclosure: Enclosure, iterate: Point
    ) -> tuple[Any, Array]:
        """The new memory and the next point. `iterate` is one of the ends."""
        raise NotImplementedError

    def report(self, problem: Any, state: _State) -> dict[str, Any]:
        ends = state.enclosure.ordered()
        return {"bracket": tuple(jnp.where(state.stage == _ENCLOSED, x, jnp.nan) for x in ends)}

    def init(self, problem: ScalarProblem) -> Step:  # type: ignore[override]
        blank, open_method = End(problem.x0, problem.constant(1)), self.open_method()
        enclosure = enclose(blank, blank, self.patience)
        state = _State(jnp.int32(_FIRST), enclosure, self.remember(problem), None)
        if problem.bracketed:
            return Step(state, problem.ends()[0])
        opening = open_method and open_method.init(problem).state
        search = Expansion.begin(problem, blank.f), opening, jnp.int32(0)
        return Step(state._replace(search=search), problem.x0)

    def step(self, problem: ScalarProblem, state: _State, current: Point, point: Point) -> Step:  # type: ignore[override]
        new, enclosed = End(point.x, point.value), state.stage == _ENCLOSED
        # Until there is a bracket: the next stage, the end to pair with `point`, and the step.
        look = _check_ends if problem.bracketed else self._search
        stage, partner, outside = look(problem, state, current, point)
        stage = jnp.where(enclosed, _ENCLOSED, stage)
        missed = enclosed & state.enclosure.is_hole(new)
        first = enclose(new, partner, self.patience)
        enclosure = select(enclosed, state.enclosure.shrunk(new), first)
        state = _State(stage, enclosure, state.memory, outside.state)
        status = enclosure.verdict(problem)

        # The iterate stays if it is still an end, and the better one.
        remains = (current.x == enclosure.other.x) & (current.f < point.f)
        if self.follows_trials:
            remains &= ~enclosed | ~is_running(status)
        accepted = jnp.isfinite(point.f) & ~remains
        iterate = select(accepted, point.bare(), current)
        memory, trial = self.propose(problem, state.memory, enclosure, iterate)
        lower, upper = enclosure.ordered()
        if problem.bracketed and problem.guessed:
            tries_guess = ~enclosed & (lower < problem.x0) & (problem.x0 < upper)
            trial = jnp.where(tries_guess, problem.x0, trial)
        # A NaN inside has left the bracket as it was, so another point must be tried.
        trial = jnp.where(missed, scattered(lower, upper, enclosure.holes), trial)
        trial = inside(problem, trial, lower, upper)

        memory, trial, accepted, status, x_change = select(
            stage == _ENCLOSED,
            (memory, trial, accepted, status, enclosure.uncertainty()),
            (state.memory, outside.trial, outside.accepted, outside.status, outside.x_change),
        )
        completed = enclosed if problem.bracketed else enclosed | accepted
        residual = jnp.where(accepted, point.f, current.f)
        state = state._replace(memory=memory)
        return Step(state, trial, accepted, completed, status, x_change, f_change=residual)

    def _search(
        self, problem: ScalarProblem, state: _State, current: Point, point: Point
    ) -> tuple[Array, End, Step]:
        """Look for a change of sign: by the open method until it fails, then outwards from x0."""
        new, (fronts, opening, count) = End(point.x, point.value), state.search
        first, expanding = state.stage == _FIRST, state.stage == _EXPANDING
        partner = select(first, new, fronts.active.end)
        advanced, crossed = fronts.advance(problem, new)
        fronts = select(first, Expansion.begin(problem, new.f), select(expanding, advanced, fronts))
        found = (expanding & crossed) | (first & (new.f == 0))
        stage = jnp.where(found, jnp.int32(_ENCLOSED), _EXPANDING)
        failure = first_of((fronts.has_failed(problem), Status.NO_BRACKET))
        search, trial = (fronts, opening, count), fronts.trial(problem)
        outwards = Step(search, trial, accepted=False, status=failure, x_change=jnp.inf)
        if (open_method := self.open_method()) is None:
            return stage, partner, outwards

        step = open_method.step(problem, opening, current, point)
        step = step._replace(state=(fronts, step.state, count + 1), f_change=None)
        crossed = jnp.sign(point.value) == -jnp.sign(current.value)
        persists = is_running(step.status) & (count < _MAX_OPEN_STEPS)
        stays_open = ~expanding & (crossed | persists | is_success(step.status))
        open_stage = jnp.where(crossed, jnp.int32(_ENCLOSED), _OPENING)
        last = End(current.x, current.value)
        return select(stays_open, (open_stage, last, step), (stage, partner, outwards))


def _check_ends(
    problem: ScalarProblem, state: _State, current: Point, point: Point
) -> tuple[Array, End, Step]:
    """Take in an end of the given bracket. The second must differ in sign from the first."""
    first = state.stage == _FIRST
    partner = select(first, End(point.x, point.value), state.enclosure.newest)
    alike = jnp.sign(point.value) == jnp.sign(partner.f)
    alike |= jnp.isnan(point.value) & jnp.isnan(partner.f)
    stage = jnp.where((point.value == 0) | ~alike, jnp.int32(_ENCLOSED), _OPENING)
    failure = first_of((~first, Status.NO_BRACKET))
    better = point.f < current.f
    return stage, partner, Step(None, problem.ends()[1], better, status=failure, x_change=jnp.inf)


class Bisection(BracketingRootFinder):
    """Bisection for a root: keep the half of the bracket in which the sign changes.

    One value a step, and one bit. A bracket that still spans orders of magnitude after twenty
    steps is split geometrically, so that a root near zero costs few more steps than any other.

    Attributes:
        geometric: False always halves, as in the textbook.

    Reference: Kochenderfer and Wheeler, Algorithms for Optimization, chapter 3.
    """

    geometric: bool = True

    patience: ClassVar[int] = 20
    follows_trials: ClassVar[bool] = True

    def propose(
        self, problem: ScalarProblem, memory: Any, enclosure: Enclosure, iterate: Point
    ) -> tuple[Any, Array]:
        if self.geometric:
            return memory, enclosure.middle(problem)
        return memory, enclosure.newest.x / 2 + enclosure.other.x / 2


class Chandrupatla(BracketingRootFinder):
    """Inverse quadratic interpolation where it is safe, and bisection elsewhere. One value a step.

    With a the newest end, b the other and c the end just dropped, let ξ = (a − b)/(c − b) and
    Φ = (f(a) − f(b))/(f(c) − f(b)). The interpolant is monotonic, and so is used, if Φ² < ξ and
    (1 − Φ)² < 1 − ξ.

    Reference: Chandrupatla, Advances in Engineering Software 28 (1997).
    """

    def propose(
        self, problem: ScalarProblem, memory: Any, enclosure: Enclosure, iterate: Point
    ) -> tuple[Any, Array]:
        return memory, chandrupatla_point(problem, enclosure)


def chandrupatla_point(problem: ScalarProblem, enclosure: Enclosure) -> Array:
    a, b, c = enclosure.newest, enclosure.other, enclosure.dropped
    phi, width, span = ratio(a.f - b.f, c.f - b.f), jnp.abs(a.x - b.x), jnp.abs(c.x - b.x)
    # The tests, rearranged so that a small ξ is not lost beside 1.
    safe = (phi**2 * span < width) & (width < phi * (2 - phi) * span)
    # From the better end and in ratios of f, so that nothing cancels or overflows.
    near, far = enclosure.by_merit()
    to_far, to_dropped = ratio(near.f, far.f - near.f), ratio(near.f, c.f - near.f)
    weight = ratio(far.f, c.f - far.f)
    step = (c.x - near.x) * to_dropped * weight - (far.x - near.x) * to_far * (1 + weight)
    return jnp.where(safe & jnp.isfinite(step), near.x + step, enclosure.middle(problem))


class HybridRoot(BracketingRootFinder):
    """Newton or secant steps inside a bracket. One value a step, and for Newton one slope.

    It bisects when a step would leave the bracket, or is not under half of the step before last.
    From `x0` alone it takes such steps until the sign changes, so it also finds double roots; if
    they lead nowhere, it searches outwards for a bracket.

    Attributes:
        secant: Use the slope through the last two points, and no derivative.

    Reference: Press et al., Numerical Recipes, section 9.4.
    """

    secant: bool = False

    @property
    def order(self) -> int:  # type: ignore[override]
        return 0 if self.secant else 1

    def open_method(self) -> OpenRootFinder:
        return SecantRoot() if self.secant else NewtonRoot()

    def remember(self, problem: ScalarProblem) -> tuple[Array, Array]:
        return problem.constant(jnp.inf), problem.constant(jnp.inf)

    def propose(
        self, problem: ScalarProblem, memory: Any, enclosure: Enclosure, iterate: Point
    ) -> tuple[Any, Array]:
        last, before_last = memory
        x, (lower, upper) = iterate.x, enclosure.ordered()
        if self.secant:
            a, b, c = enclosure.newest, enclosure.other, enclosure.dropped
            nearer = (c.x != a.x) & (jnp.abs(c.x - x) < jnp.abs(b.x - x))
            partner = select(x == a.x, select(nearer, c, b), a)
            step = (x - partner.x) * ratio(iterate.value, partner.f - iterate.value, jnp.inf)
        else:
            step = -ratio(iterate.value, iterate.grad, jnp.inf)
        length = jnp.maximum(jnp.abs(step), problem.spacing(x))
        usable = (lower <= x + step) & (x + step <= upper) & (length < before_last / 2)
        # Towards a multiple root at zero, steps shrink for ever but stay a fixed share of x.
        usable &= (enclosure.reach > 0) | (length < jnp.abs(x) / 64)
        trial = jnp.where(usable, x + step, enclosure.middle(problem))
        return (jnp.where(usable, length, jnp.abs(trial - x)), last), trial
