"""What the Newton-like methods for equations share: when to accept a step, and when to halt."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot, is_finite, largest, norm, ratio
from ..._protocol.equation_scales import magnitudes, shortened
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of

# The usual share of the predicted decrease that a step must reach.
_SUFFICIENT = 1e-4
# This many shortened steps in a row, each gaining next to nothing, mark a minimum of the norm.
_MAX_CRAWLS = 20
# A move of so many times a variable's size must have been well predicted.
_LEAP = 10


class SystemProblem(Problem):
    """A problem with `surplus` more equations than variables."""

    surplus: int = 0


class Model(NamedTuple):
    """The equations, linearised at the iterate: F + Jp.

    Attributes:
        newton: The step that comes nearest to solving them.
        solves: Whether it does solve them.
        units: D. The length of a step p is ‖Dp‖.
        weights: W. The size of a residual F is ‖WF‖.
        length: ‖Dp‖ for Newton's step.
        merit: ‖WF‖ at the iterate.
        at_rounding: Whether rounding x could account for the residual.
        memory: The method's own.
    """

    newton: Array
    solves: Array
    units: Array
    weights: Array
    length: Array
    merit: Array
    at_rounding: Array
    memory: Any


class State(NamedTuple):
    model: Model
    radius: Array
    crawls: Array
    own: Any = None  # For a subclass with a `step` of its own.


class LinearisedRootFinder(Method):
    """The base of methods that step towards the root of a linear model.

    It halts at a negligible Newton step, at a residual that rounding accounts for, or when stuck.
    """

    solves: ClassVar[tuple[str, ...]] = ("root", "fixed_point")
    # True if the longest step allowed is carried from one iterate to the next.
    keeps_radius: ClassVar[bool] = True
    # False to take every step in full.
    safeguarded: ClassVar[bool] = True
    _halts: ClassVar[bool] = True

    def default_max_steps(self, n: int) -> int:
        return 2000

    def remember(self, problem: Problem, m: int) -> Any:
        """`Model.memory` before the first point."""
        raise NotImplementedError

    def linearise(
        self, problem: Problem, old: Model, before: Point, point: Point, anew: Array
    ) -> tuple[Model, Array, Any]:
        """The model at `point`, whether its derivatives are finite, and the products it took."""
        raise NotImplementedError

    def move(self, model: Model, radius: Array) -> Array:
        """A step no longer than `radius`: by default, along Newton's."""
        return jnp.minimum(ratio(radius, model.length), 1) * model.newton

    def predicted_gain(self, model: Model, current: Point, move: Array) -> Array:
        """The share of the residual's norm that the model expects `move` to remove."""
        raise NotImplementedError

    def init(self, problem: Problem) -> Step:
        m = problem.n + getattr(problem, "surplus", 0)
        no, zero = jnp.asarray(False), jnp.zeros((), problem.dtype)
        zeros, weights = jnp.zeros_like(problem.x0), jnp.ones(m, problem.dtype)
        model = Model(zeros, no, zeros, weights, zero, zero, no, self.remember(problem, m))
        return Step(State(model, zero, jnp.int32(0)), problem.x0)

    def step(self, problem: Problem, state: State, current: Point, point: Point) -> Step:
        old, fresh, move = state.model, jnp.isinf(current.f), point.x - current.x
        gain = 1 - unit_norm(old.weights * point.value / old.merit)
        quality = gain / self.predicted_gain(old, current, move)
        wanted = jnp.isfinite(point.f) & (
            fresh | self._is_enough(problem, current, move, gain, quality)
        )

        def linearised() -> tuple[Model, Array, Array]:
            new, usable, products = self.linearise(problem, old, current, point, fresh)
            usable |= fresh | (point.f == 0)
            return control.select(usable, new, old), usable, jnp.asarray(products, jnp.int32)

        # Not a `cond`, which under `vmap` would copy the function's data for each lane.
        rejected = (old, jnp.asarray(False), jnp.int32(0))
        model, accepted, products = control.rarely(wanted, linearised, rejected, cheap=self.dense)
        x, f = control.select(accepted, (point.x, point.f), (current.x, current.f))
        quality = jnp.where(accepted, quality, 0)
        radius = self._radius(problem, model, state.radius, x, move, quality)
        radius = jnp.where(fresh if self.keeps_radius else accepted, model.length, radius)
        trial = problem.project(x + self.move(model, radius))

        crawling = ~fresh & (gain < 1e-4) & (quality < 0.75)
        crawls = jnp.where(accepted, jnp.where(crawling, state.crawls + 1, 0), state.crawls)
        size = problem.size(x)
        stuck = ~accepted & jnp.all(jnp.abs(move) <= 2 * problem.eps * size)
        stuck |= (crawls >= _MAX_CRAWLS) | jnp.all(trial == x) | ~is_finite(trial)
        if not self.safeguarded:
            no_gain = ~fresh & (gain <= 4 * problem.eps)
            stuck |= ~accepted | (no_gain & _is_within(old, size * problem.eps**0.3))
        solved = _is_within(model, problem.tolerance(x)) | model.at_rounding
        # With no check to follow, a halt would count as a success.
        failed = not problem._checked and stuck & ~solved & (model.merit > problem.eps**0.3)
        step = Step(
            State(model, radius, crawls),
            jnp.where(stuck, x, trial),
            accepted,
            completed=accepted & ~fresh,
            status=first_of((jnp.isinf(f), Status.NON_FINITE), (failed, Status.NOT_A_ROOT)),
            halted=stuck | solved,
            products=products,
        )
        if problem.default_stop:
            return step
        error = jnp.maximum(largest(model.newton), largest(move))
        return step._replace(x_change=jnp.where(model.solves, error, jnp.inf), f_change=f)

    def _is_enough(
        self, problem: Problem, current: Point, move: Array, gain: Array, quality: Array
    ) -> Any:
        """Whether to accept a step. `gain` is its share of ‖WF‖, `quality` gain over prediction."""
        enough = (gain > 4 * problem.eps) & ((quality > _SUFFICIENT) | (quality < 0))
        if not self.keeps_radius:
            # One equation's gain must not pay for throwing another variable far into a flat tail.
            leaps = jnp.any(jnp.abs(move) > _LEAP * magnitudes(problem, current.x))
            enough &= ~leaps | (quality > 0.75)
        return enough if self.safeguarded else True

    def _radius(
        self, problem: Problem, model: Model, radius: Array, x: Array, move: Array, quality: Array
    ) -> Array:
        """Shorter after a poor step, and longer after a good one."""
        length = norm(model.units * move)
        size = unit_norm(model.units * magnitudes(problem, x))
        shorter = shortened(jnp.minimum(length, radius), size)
        if not self.keeps_radius:
            return shorter
        grown = jnp.where(quality > 0.5, jnp.maximum(radius, 2 * length), radius)
        grown = jnp.where(jnp.abs(quality - 1) < 1e-3, 4 * grown, grown)
        longest = float(jnp.finfo(x.dtype).max) / 16
        return jnp.where(quality >= 0.1, jnp.minimum(grown, longest), shorter)


def unit_norm(vector: Array) -> Array:
    """The norm of a vector that is scaled to be near one, so that its squares need no guard."""
    return jnp.sqrt(dot(vector, vector))


def _is_within(model: Model, tolerance: Array) -> Array:
    return model.solves & jnp.all(jnp.abs(model.newton) <= tolerance)
