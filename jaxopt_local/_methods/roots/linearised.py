"""What the Newton-like methods for equations share: when to accept a step, and when to halt."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import largest, norm, ratio
from ..._protocol.equation_scales import magnitudes, shortened
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of

_SUFFICIENT = 1e-4
# This many shortened steps in a row, each gaining next to nothing, mark a minimum of the norm.
_MAX_CRAWLS = 20
_LEAP = 10


class SystemProblem(Problem):
    """A problem with `surplus` more equations than variables."""

    surplus: int = 0


class Model(NamedTuple):
    """The equations, linearised at the iterate.

    Attributes:
        newton: The step that comes nearest to solving them.
        solves: Whether it does solve them.
        units: Multiply a step by these before measuring it.
        weights: Multiply the residuals by these before measuring them.
        at_rounding: Whether rounding x could account for the residual.
        usable: False if the derivatives are not finite.
        exact: False if the Jacobian is an estimate, on which no halt may rest.
        memory: The method's own.
    """

    newton: Array
    solves: Any
    units: Any
    weights: Any
    at_rounding: Any
    usable: Any
    exact: Any
    memory: Any


class _State(NamedTuple):
    model: Any
    radius: Array
    crawls: Array
    misses: Array  # Steps in a row that fell well short of the model's promise.
    renewing: Array  # Whether the trial is to be accepted and linearised afresh, whatever it is.


class LinearisedRootFinder(Method):
    """The base of methods that step towards the root of a linear model.

    It halts at a negligible Newton step, at a residual that rounding accounts for, or when stuck.
    """

    solves: ClassVar[tuple[str, ...]] = ("root", "fixed_point")
    # True if the longest step allowed is carried from one iterate to the next.
    keeps_radius: ClassVar[bool] = True
    _halts: ClassVar[bool] = True

    @property
    def safeguarded(self) -> bool:  # type: ignore[override]
        return self.damped

    @property
    def damped(self) -> bool:
        """False to take every step in full."""
        return True

    def default_max_steps(self, n: int) -> int:
        return 2000

    def remember(self, problem: Problem, m: int) -> Any:
        """`Model.memory` before the first point."""
        raise NotImplementedError

    def linearise(
        self, problem: Problem, old: Model, before: Point, point: Point, anew: Array
    ) -> tuple[Model, Any]:
        """The model at `point`, and the products that it took. If `anew`, it must be exact."""
        raise NotImplementedError

    def move(self, model: Model, radius: Array) -> Array:
        """A step no longer than `radius`."""
        raise NotImplementedError

    def promise(self, model: Model, current: Point, move: Array) -> Array:
        """The share of the residual's norm that the model expects `move` to remove."""
        raise NotImplementedError

    def init(self, problem: Problem) -> Step:
        m = problem.n + getattr(problem, "surplus", 0)
        no, zero, count = jnp.asarray(False), jnp.zeros((), problem.dtype), jnp.int32(0)
        zeros, weights = jnp.zeros_like(problem.x0), jnp.ones(m, problem.dtype)
        model = Model(zeros, no, zeros, weights, no, no, no, self.remember(problem, m))
        return Step(_State(model, zero, count, count, ~no), problem.x0)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        old, finite = state.model, jnp.isfinite(point.f)
        renewing = state.renewing | ~jnp.isfinite(current.f)
        state = state._replace(renewing=renewing)
        judged = ~renewing
        move = point.x - current.x
        current = current._replace(value=jnp.where(judged, current.value, 0))
        merits = [norm(old.weights * jnp.where(finite, p.value, 0)) for p in (current, point)]
        gain = jnp.where(finite, 1 - ratio(merits[1], merits[0]), -jnp.inf)
        promised = self.promise(old, current, move)
        gains = (gain > 0) & (gain > _SUFFICIENT * promised)
        if not self.keeps_radius:
            # One equation's gain must not pay for throwing another variable far into a flat tail.
            leaps = jnp.any(jnp.abs(move) > _LEAP * magnitudes(problem, current.x))
            gains &= ~leaps | (gain > 0.75 * promised)
        wanted = finite & (~judged | gains | (not self.damped))

        def linearised() -> tuple[Model, Array]:
            model, products = self.linearise(problem, old, current, point, ~judged)
            return model, jnp.asarray(products, jnp.int32)

        # Not a `cond`, which under `vmap` would copy the function's data for each lane.
        new, products = control.rarely(wanted, linearised, (old, jnp.int32(0)), cheap=self.dense)
        accepted = wanted & (new.usable | ~judged | (point.f == 0))
        model = control.select(accepted, new, old)
        x, f = control.select(accepted, (point.x, point.f), (current.x, current.f))
        quality = jnp.where(accepted, ratio(gain, promised), 0)
        radius = self._radius(problem, state, model, x, move, quality, accepted)
        trial = problem.project(x + self.move(model, radius))

        crawling = (gain < 1e-4) & (quality < 0.75)
        crawls = jnp.where(
            accepted, jnp.where(judged & crawling, state.crawls + 1, 0), state.crawls
        )
        misses = jnp.where(judged & (quality < 0.1), state.misses + 1, 0)
        rounding = problem.eps * problem.size(x)
        stuck = (~accepted & jnp.all(jnp.abs(move) <= 2 * rounding)) | (crawls >= _MAX_CRAWLS)
        stuck |= jnp.all(trial == x) | jnp.any(~jnp.isfinite(trial)) | (renewing & ~finite)
        if not self.damped:
            close = _is_within(old, problem.size(x) * problem.eps**0.3)
            stuck |= ~accepted | (judged & (gain <= 0) & close)
        still = _is_within(model, problem.tolerance(x)) | (f == 0)
        # An estimate of the Jacobian is replaced by the true one before the method gives up.
        doubted = ~model.exact & (stuck | still | (misses >= 2))
        return Step(
            _State(model, radius, crawls, misses, doubted),
            jnp.where(doubted | stuck, x, trial),
            accepted,
            completed=accepted & judged,
            status=first_of((~jnp.isfinite(f), Status.NON_FINITE)),
            halted=model.exact & (stuck | still | model.at_rounding),
            x_change=jnp.where(
                model.solves, jnp.maximum(largest(model.newton), largest(move)), jnp.inf
            ),
            f_change=f,
            products=products,
        )

    def _radius(
        self,
        problem: Problem,
        state: _State,
        model: Model,
        x: Array,
        move: Array,
        quality: Array,
        accepted: Array,
    ) -> Array:
        full, length = norm(model.units * model.newton), norm(model.units * move)
        size = norm(model.units * magnitudes(problem, x))
        shorter = shortened(jnp.minimum(length, state.radius), size)
        if not self.keeps_radius:
            return jnp.where(accepted, full, shorter)
        grown = jnp.where(quality > 0.5, jnp.maximum(state.radius, 2 * length), state.radius)
        grown = jnp.where(jnp.abs(quality - 1) < 1e-3, 4 * grown, grown)
        radius = jnp.where(state.renewing, full, jnp.where(quality < 0.1, shorter, grown))
        return jnp.minimum(radius, float(jnp.finfo(x.dtype).max) / 16)


def _is_within(model: Model, tolerance: Array) -> Array:
    return model.solves & jnp.all(jnp.abs(model.newton) <= tolerance)
