"""A direction combined with a step rule: the line search and the bounds, written once."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._convergence.rounding import change_in_f
from ..._jax import control
from ..._linalg.vectors import dot, ratio
from ..._protocol.equation_scales import magnitudes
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
        natural: Whether α = 1 is a good first step; False for a method without a model.
        exact: Whether `p` is the true Newton step.
        products: The products with the Hessian that it used.
    """

    memory: Any
    p: Array
    natural: Any = False
    exact: Any = False
    products: Any = 0


class DescentState(NamedTuple):
    memory: Any
    search: Any
    line: Line
    p: Array
    length: Array
    units: Array | None  # None where variables are never rescaled.
    measured: Array  # Whether `units` come from a check.


class Descent(Method):
    """The base of methods that search along a direction: write `direction`, and perhaps `remember`.

    With bounds, the direction is taken in the variables that no bound holds, and the search
    follows its projection onto the box, so that one step can reach or leave many bounds.

    The direction must lead downhill. It is in variables that have been scaled alike, unless the
    class sets `rescaled = False`, as one that reads `turn.point.linear` must.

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
        raise NotImplementedError(f"{type(self).__name__} needs direction(problem, memory, turn).")

    def init(self, problem: Problem) -> Step:
        zero, one = jnp.zeros((), problem.dtype), jnp.ones((), problem.dtype)
        no = jnp.asarray(False)
        rescales = self.rescaled and self.line_search.searches and problem.has_few_variables
        state = DescentState(
            memory=self.remember(problem),
            search=self.line_search.init(problem),
            line=Line(zero, one, zero, no),
            p=problem.x0,
            length=zero,
            units=jnp.asarray(np.ones(problem.n, problem.dtype)) if rescales else None,
            measured=no,
        )
        return Step(state, problem.x0)

    def step(self, problem: Problem, state: DescentState, current: Point, point: Point) -> Step:
        fresh = current.f == jnp.inf
        sample = _sample(problem, state, current, point)
        accepted = fresh | self.line_search.accepts(state.search, state.line, sample)

        def retry() -> tuple[DescentState, Array, Array]:
            search, length = self.line_search.retry(problem, state.search, state.line, sample)
            return state._replace(search=search, length=length), jnp.asarray(False), jnp.int32(0)

        def turn() -> tuple[DescentState, Array, Array]:
            return self._turn(problem, state, current, point, fresh)

        if self.order == 2 and not self.dense:
            # Products with the Hessian read the function's data, which a `cond` would copy.
            state, exact, products = control.rarely(accepted, turn, retry())
        else:
            state, exact, products = control.cond(accepted, turn, retry)
        trial = jnp.where(accepted, point.x, current.x) + state.length * state.p
        return Step(state, trial, accepted, exact=exact, products=products)

    def _resume(
        self, problem: Problem, state: DescentState, curvature: Curvature | None
    ) -> DescentState:
        if curvature is None or state.units is None:
            return state
        memory = self._informed(state.memory, curvature)
        return state._replace(memory=memory, units=curvature.units, measured=jnp.asarray(True))

    def _informed(self, memory: Any, curvature: Curvature) -> Any:
        """The memory for a fresh start, in the units of `curvature`."""
        return memory

    def _turn(
        self, problem: Problem, state: DescentState, current: Point, point: Point, fresh: Array
    ) -> tuple[DescentState, Array, Array]:
        sizes, free = magnitudes(problem, point.x), problem.free(point.x, point.grad)
        g = point.grad if problem.box is None else jnp.where(free, point.grad, 0)
        if (last := state.units) is not None:
            # A dense method learns the true scales by itself.
            if not self.dense:
                fresh |= ~state.measured & _have_drifted(last, sizes)
            guessed = fresh & ~state.measured
            units = control.cond(guessed, lambda: _units(g, sizes), lambda: last)
            state = state._replace(units=units)
        s = jnp.where(fresh, 0, point.x - current.x)
        y = jnp.where(fresh, 0, point.grad - current.grad)
        if problem.box is not None:
            y = jnp.where(free | (s != 0), y, 0)
        # Constant ones, so that the products with them compile away where nothing is rescaled.
        units = jnp.ones_like(g) if state.units is None else state.units
        alpha = state.length / state.line.unit
        turn = Turn(
            g * units, s / units, y * units, free, fresh, point, units, sizes / units, alpha
        )
        direction = self.direction(problem, state.memory, turn)
        _check_direction(direction, state.memory)
        p, line = _line(problem, turn, direction)
        search = state.search
        if self.line_search._learns:
            search = control.select(fresh, self.line_search.init(problem), search)
        search, length = self.line_search.begin(problem, search, line)
        exact = direction.exact
        if exact is not False:
            exact &= self.line_search.searches & (length == line.unit)
        after = DescentState(direction.memory, search, line, p, length, state.units, state.measured)
        return after, jnp.asarray(exact), jnp.asarray(direction.products, jnp.int32)


def _check_direction(direction: Any, memory: Any) -> None:
    if not isinstance(direction, Direction):
        raise TypeError("direction must return jo.Direction(memory, p).")
    if len({jax.tree.structure(own) for own in (direction.memory, memory)}) > 1:
        raise TypeError("A direction's memory must be shaped like what remember(problem) returns.")


def _line(problem: Problem, turn: Turn, direction: Direction) -> tuple[Array, Line]:
    """The vector along which to search, in the original variables, and its line."""
    p, one = direction.p, jnp.ones((), problem.dtype)
    if problem.box is not None:
        p = jnp.where(turn.free & ~problem.box.blocks(turn.point.x, p), p, 0)

    def without_model() -> tuple[Array, Array]:
        # A first step changes no variable by more than its size, or one.
        entries = jnp.abs(p) + jnp.finfo(p.dtype).tiny
        unit = jnp.max(entries)
        first = 0.9 / jnp.max(entries / unit / jnp.maximum(turn.size, 1))
        reach = jnp.where(turn.fresh, first, 4 * jnp.max(jnp.abs(turn.s)))
        if direction.natural is False:
            return unit, _spectral_length(turn, p / unit, reach)
        return unit, reach

    natural = jnp.asarray(direction.natural)
    unit, guess = control.cond(natural, lambda: (one, one), without_model)
    p /= unit
    return p * turn.units, Line(dot(turn.g, p), unit, guess, natural)


def _spectral_length(turn: Turn, p: Array, otherwise: Array) -> Array:
    """To the minimum along `p`, if the curvature of the last step holds there."""
    curvature = ratio(dot(turn.s, turn.y), dot(turn.s, turn.s)) * dot(p, p)
    return jnp.where(curvature > 0, ratio(-dot(turn.g, p), curvature), otherwise)


def _units(g: Array, sizes: Array) -> Array:
    """The variables' sizes if they differ widely, and else ones.

    One random start in a hundred has an entry that is small by chance, and would crawl in a unit
    of that size. A variable that is small by nature has a steep slope to match: its effect is
    nearer to the others' in its own unit than in theirs.
    """
    slopes, greatest = jnp.abs(g), jnp.max(sizes)
    small = _WIDE_SPAN * g.size * sizes < greatest
    steep = (slopes * jnp.sqrt(sizes * greatest) > jnp.max(slopes * sizes)) | (slopes == 0)
    return jnp.where(jnp.any(small & steep), sizes, 1)


def _have_drifted(units: Array, sizes: Array) -> Array:
    growth = sizes / units
    return jnp.any(units != 1) & (jnp.max(growth) > _DRIFT * jnp.min(growth))


def _sample(problem: Problem, state: DescentState, current: Point, point: Point) -> Sample:
    bent: Any = False
    if problem.box is None:
        slope = dot(point.grad, state.p)
        expected, from_end = state.length * state.line.slope, state.length * slope
    else:
        cut, move = problem.box.blocks(point.x, state.p), point.x - current.x
        slope, bent = dot(point.grad, jnp.where(cut, 0, state.p)), jnp.any(cut)
        expected, from_end = dot(current.grad, move), dot(point.grad, move)
    change = change_in_f(problem.eps, current.f, point.f, (expected + from_end) / 2)
    return Sample(state.length, change, slope, jnp.minimum(expected, 0), bent)
