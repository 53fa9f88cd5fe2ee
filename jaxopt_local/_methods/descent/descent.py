"""A direction combined with a step rule: the line search and the bounds, written once."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._convergence.rounding import change_in_f
from ..._jax import control
from ..._linalg.vectors import dot, everywhere, largest, normalised, ratio
from ..._protocol.method import Curvature, Method, Point, Step
from ..._protocol.problem import Problem
from ..step_rules.rule import Line, Sample, StepRule
from ..step_rules.wolfe import Wolfe

# Variables whose sizes differ by more than this, times their number, may need their own units.
_WIDE_SPAN = 100
# Such units are taken afresh when a variable has outgrown its own by this factor.
_DRIFT = 8


class Turn(NamedTuple):
    """What a method is told when it must choose a new direction.

    The vectors are in the rescaled variables, and `g` and `y` are zero where a bound holds.

    Attributes:
        g: The gradient.
        s: The last step; zero if `fresh`.
        y: The last change in gradient; zero if `fresh`.
        free: Which variables may move.
        fresh: Whether the method should forget what it has learnt.
        point: The new iterate, in the original variables.
        units: The factors from the rescaled variables to the original ones.
        size: The magnitude of each variable.
        alpha: The multiple of the last direction that was taken.
    """

    g: Array
    s: Array
    y: Array
    free: Array
    fresh: Array
    point: Point
    units: Array
    size: Array
    alpha: Array


class Direction(NamedTuple):
    """A method's answer to a `Turn`.

    Attributes:
        memory: What it keeps for the next turn.
        p: The direction.
        natural: Whether α = 1 is a good first step.
        exact: Whether `p` is the true Newton step.
        products: The products with the Hessian that it used.
        steepest: Whether to search along −g after all, and disregard `p`.
    """

    memory: Any
    p: Array
    natural: Any = False
    exact: Any = False
    products: Any = 0
    steepest: Any = False


class _State(NamedTuple):
    memory: Any
    search: Any
    line: Line
    p: Array
    length: Array
    units: Array | None  # None where variables are never rescaled.
    wide: Array
    f_start: Array
    measured: Any = None  # Whether `units` come from a check. Version 1 pickles lack it.


class Descent(Method):
    """The base of methods that search along a direction; write `remember` and `direction`.

    With bounds, the direction is taken in the variables that no bound holds, and the search
    follows its projection onto the box, so that one step can reach or leave many bounds.

    Attributes:
        line_search: The step rule.
    """

    line_search: StepRule = Wolfe()

    # False for a direction that is already independent of the variables' units.
    rescaled: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, StepRule):
            raise TypeError(
                f"line_search must be a step rule such as jo.Wolfe(), not {self.line_search!r}."
            )

    @property
    def safeguarded(self) -> bool:  # type: ignore[override]
        return self.line_search.searches

    def remember(self, problem: Problem) -> Any:
        """The memory before the first direction."""
        return ()

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        """The direction to search from a new iterate."""
        raise NotImplementedError

    def init(self, problem: Problem) -> Step:
        zero = jnp.zeros((), problem.dtype)
        state = _State(
            memory=self.remember(problem),
            search=self.line_search.init(problem),
            line=Line(zero, zero, zero, jnp.asarray(False)),
            p=jnp.zeros_like(problem.x0),
            length=zero,
            units=jnp.ones_like(problem.x0) if self._rescales(problem) else None,
            wide=jnp.asarray(False),
            f_start=zero,
            measured=jnp.asarray(False),
        )
        return Step(state, problem.x0)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        fresh = ~jnp.isfinite(current.f)
        sample = _sample(problem, state, current, point)
        accepted = fresh | self.line_search.accepts(state.search, state.line, sample)

        def retry() -> tuple[_State, Array, Array]:
            search, length = self.line_search.retry(problem, state.search, state.line, sample)
            return state._replace(search=search, length=length), jnp.asarray(False), jnp.int32(0)

        def turn() -> tuple[_State, Array, Array]:
            return self._turn(problem, state, current, point, fresh)

        if self.order == 2 and not self.dense:
            # Products with the Hessian read the function's data, which a `cond` would copy.
            state, exact, products = control.rarely(accepted, turn, retry())
        else:
            state, exact, products = control.cond(accepted, turn, retry)
        trial = jnp.where(accepted, point.x, current.x) + state.length * state.p
        return Step(state, trial, accepted, exact=exact, products=products)

    def _resume(self, problem: Problem, state: _State, curvature: Curvature | None) -> _State:
        if curvature is None or state.units is None:
            return state
        guess = jnp.maximum(jnp.abs(problem.x0), problem.typical())
        known = (curvature.lengths > 0) & jnp.isfinite(curvature.lengths)
        units = jnp.where(known, ratio(1, curvature.lengths), guess)
        memory = self._informed(state.memory, curvature, state.units / units)
        return state._replace(memory=memory, units=units, measured=jnp.asarray(True))

    def _informed(self, memory: Any, curvature: Curvature, rescaling: Array) -> Any:
        """The memory for a fresh start, in units in which the Hessian has a diagonal of ones.

        `rescaling` takes a step from the old units to the new.
        """
        return memory

    def _rescales(self, problem: Problem) -> bool:
        return self.rescaled and self.line_search.searches and problem.has_few_variables

    def _turn(
        self, problem: Problem, state: _State, current: Point, point: Point, fresh: Array
    ) -> tuple[_State, Array, Array]:
        kept, wide = state.units, state.wide
        if (last := state.units) is not None:
            # A dense method learns the true scales by itself.
            if not self.dense:
                fresh |= control.cond(
                    wide & ~state.measured,
                    lambda: _has_drifted(problem, point.x, last),
                    lambda: jnp.zeros_like(wide),
                )
            kept, wide = control.cond(
                fresh & ~state.measured,
                lambda: _units(problem, point),
                lambda: (last, state.wide),
            )
        # Constant ones, so that the products with them compile away where nothing is rescaled.
        units = jnp.ones_like(point.x) if kept is None else kept
        s = jnp.where(fresh, 0, point.x - current.x)
        y = jnp.where(fresh, 0, point.grad - current.grad)
        free = problem.free(point.x, point.grad)
        g = jnp.where(free, point.grad, 0)
        turn = Turn(
            g=g * units,
            s=s / units,
            y=jnp.where(free | (s != 0), y, 0) * units,
            free=free,
            fresh=fresh,
            point=point,
            units=units,
            size=jnp.maximum(jnp.abs(point.x), problem.typical()) / units,
            alpha=ratio(state.length, state.line.unit, 1),
        )
        direction = self.direction(problem, state.memory, turn)

        def feasible(p: Array) -> Array:
            p = jnp.where(free, p * units, 0)
            return p if problem.box is None else jnp.where(problem.box.blocks(point.x, p), 0, p)

        def unnatural() -> tuple[Array, Line]:
            p = feasible(jnp.where(direction.steepest, -turn.g, direction.p))
            unit, guess = _first_length(point.x / units, p / units, turn)
            p = p * ratio(1, unit, 1)
            return p, Line(dot(g, p), unit, guess, jnp.asarray(False))

        def natural() -> tuple[Array, Line]:
            p, one = feasible(direction.p), jnp.ones((), problem.dtype)
            return p, Line(dot(p, g), one, one, jnp.asarray(True))

        p, line = control.cond(jnp.asarray(direction.natural), natural, unnatural)
        search = control.select(fresh, self.line_search.init(problem), state.search)
        choice = self.line_search.begin(problem, search, line)
        f_start = jnp.where(fresh, jnp.maximum(jnp.abs(point.f), state.f_start), state.f_start)
        state = _State(
            direction.memory,
            choice.state,
            line,
            p,
            choice.length,
            kept,
            wide,
            f_start,
            state.measured,
        )
        exact = (
            jnp.asarray(direction.exact) & self.line_search.searches & (choice.length == line.unit)
        )
        return state, exact, jnp.asarray(direction.products, jnp.int32)


def _units(problem: Problem, at: Point) -> tuple[Array, Array]:
    """Units for the variables near a point, and whether they are other than ones.

    One random start in a hundred has an entry that is small by chance, and would crawl in a unit
    of that size. A variable that is small by nature has a steep slope to match: its effect is
    nearer to the others' in its own unit than in theirs.
    """
    sizes = jnp.maximum(problem.metric(at.x), problem.typical())
    slopes = jnp.abs(problem.projected_gradient(at.x, at.grad))
    greatest = jnp.max(sizes)
    small = _WIDE_SPAN * problem.n * sizes < greatest
    effects = jnp.where(slopes > 0, slopes * jnp.sqrt(sizes * greatest), jnp.inf)
    wide = jnp.max(jnp.where(small, effects, 0)) > jnp.max(slopes * sizes)
    return jnp.where(wide, sizes, 1), wide


def _has_drifted(problem: Problem, x: Array, units: Array) -> Array:
    growth = jnp.maximum(problem.metric(x), problem.typical()) / units
    return jnp.max(growth) > _DRIFT * jnp.min(growth)


def _first_length(x: Array, p: Array, turn: Turn) -> tuple[Array, Array]:
    """The size of a direction without a natural length, and how far to try along it.

    That is to the minimum if the last step's curvature holds, else by about the size of x.
    """
    p, unit = normalised(p)
    curvature = ratio(dot(turn.s, turn.y), dot(turn.s, turn.s)) * dot(p, p)
    first = ratio(0.9, largest(p / jnp.maximum(jnp.abs(x), 1)))
    reach = jnp.where(turn.fresh, first, 4 * largest(turn.s))
    return unit, jnp.where(curvature > 0, ratio(-dot(turn.g, p), curvature), reach)


def _sample(problem: Problem, state: _State, current: Point, point: Point) -> Sample:
    line, length = state.line, state.length
    finite = jnp.isfinite(point.f) & jnp.isfinite(current.f)
    grad = jnp.where(finite, point.grad, 0)
    bent: Any = False
    if problem.box is None:
        slope = dot(grad, state.p)
        expected, hindsight = length * line.slope, length * slope
    else:
        cut = problem.box.blocks(point.x, state.p)
        slope, bent = dot(grad, jnp.where(cut, 0, state.p)), jnp.any(cut)
        move = jnp.where(cut, point.x - current.x, length * state.p)
        expected, hindsight = dot(current.grad, move), dot(grad, move)

    # Over a very short step, the size that f started with is the better guide to its noise.
    def is_short() -> Array:
        return jnp.abs(point.x - current.x) <= 8 * problem.eps**0.5 * problem.size(current.x)

    f_scale = jnp.where(everywhere(is_short), state.f_start, 0)
    change = change_in_f(problem.eps, current, point, (expected + hindsight) / 2, f_scale)
    return Sample(length, change, slope, expected, bent)
