"""Newton's method in a trust region."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._convergence.rounding import change_in_f
from ..._jax import control
from ..._jax.struct import require
from ..._linalg.dense.trust_region import trust_region_step
from ..._linalg.vectors import dot, matvec, norm, outer, ratio
from ..._protocol.equation_scales import magnitudes
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from .newton import balancing_units, restricted


class _State(NamedTuple):
    hessian: Array
    units: Array
    radius: Array
    predicted: Array  # The change in f that the model gives for the trial.


class TrustExact(Method):
    """Newton's method in a trust region, with the subproblem solved exactly. O(n³) a step.

    The step is −(H + μI)⁻¹g with its length at the radius, or Newton's if that is shorter. The
    radius follows how well the model predicted the last change in f.

    Attributes:
        radius: The first radius. None suits it to the size of x.
        scaled: Shape the region by the Hessian's diagonal, which frees it from the units of the
            variables. False is the textbook's ball.

    Reference: Moré and Sorensen, Computing a trust region step, 1983.
    """

    radius: float | None = None
    scaled: bool = True

    order: ClassVar[int] = 2
    dense: ClassVar[bool] = True
    safeguarded: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(self, "radius", lambda radius: radius > 0, "positive")

    def default_max_steps(self, n: int) -> int:
        return 3000 + 10 * n

    def init(self, problem: Problem) -> Step:
        one = jnp.ones((), problem.dtype)
        identity = jnp.eye(problem.n, dtype=problem.dtype)
        return Step(_State(identity, jnp.ones_like(problem.x0), one, one), problem.x0)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        fresh = ~jnp.isfinite(current.f)
        move = point.x - current.x
        from_slopes = dot(current.grad + jnp.where(jnp.isfinite(point.f), point.grad, 0), move) / 2
        change = change_in_f(problem.eps, current.f, point.f, from_slopes)
        accepted = fresh | ((change < 0) & (change <= 1e-4 * state.predicted))
        length = norm(move / state.units)
        radius = jnp.where(
            change > state.predicted / 4,
            jnp.minimum(state.radius, jnp.where(length > 0, length, state.radius)) / 4,
            jnp.maximum(state.radius, jnp.where(change < 0.75 * state.predicted, 2.5 * length, 0)),
        )
        kept = state._replace(radius=radius)
        state = control.cond(
            accepted, lambda: self._remodel(problem, kept, point, fresh), lambda: kept
        )

        x, grad = control.select(accepted, (point.x, point.grad), (current.x, current.grad))
        trial, predicted, exact = _propose(problem, state, x, grad)
        products = jnp.where(accepted, jnp.int32(problem.n), 0)
        return Step(
            state._replace(predicted=predicted), trial, accepted, exact=exact, products=products
        )

    def _remodel(self, problem: Problem, state: _State, point: Point, fresh: Array) -> _State:
        hessian = restricted(point.linear.dense(), jnp.ones(problem.n, bool))
        size, units = magnitudes(problem, point.x), state.units
        if self.scaled:
            balanced = balancing_units(problem, hessian, size, point.grad)
            # A unit may shrink at once but grows slowly, lest one flat spot open up the region.
            units = jnp.where(fresh, balanced, jnp.minimum(balanced, 1.5 * units))
        first = norm(size / units) / 2 if self.radius is None else self.radius
        return state._replace(
            hessian=hessian, units=units, radius=jnp.where(fresh, first, state.radius)
        )


def _propose(problem: Problem, state: _State, x: Array, grad: Array) -> tuple[Array, Array, Any]:
    """The trial, the change that the model predicts there, and whether it is Newton's own."""
    balanced = state.hessian * outer(state.units, state.units)

    def solve(free: Array) -> tuple[Array, Array]:
        g = jnp.where(free, grad * state.units, 0)
        p, shift = trust_region_step(restricted(balanced, free), g, state.radius)
        return jnp.where(free, p * state.units, 0), shift == 0

    def model(p: Array) -> Array:
        return dot(p, grad + matvec(state.hessian, p) / 2)

    free = problem.free(x, grad)
    p, interior = solve(free)
    box = problem.box
    if box is None:
        return x + p, model(p), interior
    blocked = box.blocks(x, p)
    p = control.rarely(jnp.any(blocked), lambda: solve(free & ~blocked)[0], p)
    # Projection can spoil the step; stopping at the first bound cannot.
    projected = box.project(x + p)
    shares = jnp.where((projected != x + p) & (projected != x), ratio(projected - x, p), 1)
    share = jnp.min(shares)
    stopped = box.project(jnp.where(shares == share, projected, x + share * p))
    trial = jnp.where(model(stopped - x) < model(projected - x), stopped, projected)
    return trial, model(trial - x), interior & ~jnp.any(blocked) & jnp.all(projected == x + p)
