"""The cheap test, at every step, for whether a method has halted. A halt proves nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._convergence.halt import active_set
from .._jax import control
from .._jax.struct import zeros
from .._linalg.vectors import dot, everywhere, is_long, largest
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Curvature, Method, Point, Step
from .._protocol.problem import Problem
from .._protocol.status import Status, code, first_of
from .._protocol.wrapper import Wrapper

# Steps without progress before a method counts as stagnant, besides one for each variable.
_PATIENCE, _MOST_EXTRA_PATIENCE = 12, 50
# A step is negligible if it predicts this share of f's rounding. Above that, slopes still guide.
_LEAST_GAIN = 1e-3
# Newton's step to a minimum at zero misses it by about so many rounding units of its length.
_ULPS = 4
# The check's Newton step brings x within the tolerance from this many times as far.
_POLISHED = 100
# After each refusal a method that keeps to its own path is left alone for twice as long.
_LONGEST_WAIT = 4096
# So is any other, but only from the fourth refusal on: the check's own steps may take three.
_FREE_WAIT = 8


class Watch(NamedTuple):
    """The records that show progress where single steps do not."""

    first_f: Array
    lowest_f: Array
    lowest_gradient: Array  # Since f last fell.
    stale: Array  # Steps since either of those improved.
    still: Array  # Negligible trials in a row.
    wait: Array  # Doubles with each refusal by the check.

    @staticmethod
    def blank(f: Array) -> "Watch":
        never, zero = jnp.full_like(f, jnp.inf), jnp.zeros_like(f, jnp.int32)
        return Watch(never, never, never, zero, zero, jnp.ones_like(zero))


class WatchedState(NamedTuple):
    method: Any
    watch: Watch


class Watched(Wrapper):
    """Runs a method that has no test of its own, and says when it has halted.

    One that is not safeguarded is also shielded from points that are not finite.
    """

    method: Method

    @property
    def safeguarded(self) -> bool:  # type: ignore[override]
        return self.method.safeguarded

    @property
    def _answers_at_rest(self) -> bool:  # type: ignore[override]
        return self.method._answers_at_rest

    def report(self, problem: Problem, state: WatchedState) -> dict[str, Array]:
        return self.method.report(problem, state.method)

    def init(self, problem: Problem) -> Step:
        first = self.method.init(problem)
        watch = Watch.blank(jnp.zeros((), problem.dtype))
        return first._replace(state=WatchedState(first.state, watch))

    def _resume(
        self, problem: Problem, state: WatchedState, curvature: Curvature | None
    ) -> WatchedState:
        longest = _FREE_WAIT * _patience(problem) if self.safeguarded else _LONGEST_WAIT
        wait = jnp.minimum(2 * state.watch.wait, longest)
        watch = Watch.blank(state.watch.first_f)._replace(wait=wait)
        if not self.safeguarded:
            return WatchedState(state.method, watch)
        return WatchedState(self.method._resume(problem, state.method, curvature), watch)

    def step(self, problem: Problem, state: WatchedState, current: Point, point: Point) -> Step:
        step = self._shielded(problem, state.method, current, point)
        at = control.select(step.accepted, _essentials(point), _essentials(current))
        polished = self.safeguarded and problem.default_stop
        move = problem.project(step.trial) - at.x

        def is_short() -> Array:
            x, shift = at.x, move
            if is_long(x):
                # Worked out anew, so that no copy is made for a branch that is not taken.
                x = jnp.where(step.accepted, point.x, current.x)
                shift = problem.project(step.trial) - x
            times = _POLISHED if polished and problem._checked else 1
            return jnp.abs(shift) <= problem.tolerance(x, times)

        still, noise = everywhere(is_short), problem.eps * jnp.abs(at.f)
        watch = self._recorded(problem, state.watch, at, noise, step.accepted)
        certain: Any = False
        if polished and point.grad is not None:
            gain, descent = jnp.abs(dot(at.grad, move)), watch.first_f - at.f
            # If f tends to zero so does its rounding, so ε times its descent is added to |f|.
            still |= gain <= _LEAST_GAIN * (noise + problem.eps**2 * descent)
            if self.order == 2:
                certain = step.exact & _is_last_newton_step(problem, at, move, gain, descent)
                still &= ~jnp.asarray(step.exact) | (gain <= _LEAST_GAIN * problem.eps**2 * descent)
                still |= certain
                if problem.box is not None:
                    # A bound whose multiplier is about zero may hide a saddle.
                    held = active_set(problem, at, jnp.abs(at.f), magnitudes(problem, at.x))
                    certain &= jnp.all(held | problem.free(at.x, at.grad))
        watch = watch._replace(still=jnp.where(still, watch.still + 1, 0))
        status = first_of(
            (at.f == jnp.inf, Status.NON_FINITE), (certain, Status.CONVERGED), otherwise=step.status
        )
        halted = self._has_halted(problem, watch)
        return step._replace(
            state=WatchedState(step.state, watch),
            status=status,
            halted=halted if step.halted is False else halted | step.halted,
        )

    def _has_halted(self, problem: Problem, watch: Watch) -> Array:
        patience = _patience(problem)
        if not self.safeguarded:
            return (watch.still >= 3 * watch.wait) | (watch.stale >= 4 * patience * watch.wait)
        # Refused again and again, it is given the steps to learn a narrow valley for itself.
        still = watch.still - (problem.n + 1) if self.method._sweeps else watch.still
        waited = _FREE_WAIT * still >= watch.wait if problem._checked else still > 0
        return waited | (watch.stale >= patience)

    def _shielded(self, problem: Problem, state: Any, current: Point, point: Point) -> Step:
        if self.safeguarded:
            return self.method.step(problem, state, current, point)

        @jax.jit  # Traced once, for its shapes and for its use.
        def own() -> Step:
            step = self.method.step(problem, state, current, point)
            products, calls = jnp.int32(step.products), jnp.int32(step.calls)
            return step._replace(status=code(step.status), products=products, calls=calls)

        def retreat() -> Step:
            """Halfway back, with every flag false and every count zero."""
            blank, halfway = zeros(own.eval_shape()), (current.x + point.x) / 2
            return blank._replace(state=state, trial=halfway, status=code(Status.RUNNING))

        return control.cond(jnp.isfinite(point.f), own, retreat)

    def _recorded(
        self, problem: Problem, watch: Watch, at: Point, noise: Array, accepted: Any
    ) -> Watch:
        improved = lower = at.f + noise < watch.lowest_f
        watch = watch._replace(
            first_f=jnp.where(watch.first_f < jnp.inf, watch.first_f, at.f),
            lowest_f=jnp.where(lower, at.f, watch.lowest_f),
        )
        # Without the check's Newton step to finish, a method must go on beyond what f can show.
        if not (self.safeguarded and problem.default_stop) and at.grad is not None:

            def steepness() -> Array:
                return largest(problem.projected_gradient(at.x, at.grad))

            matters, never = ~lower & accepted, jnp.full_like(at.f, jnp.inf)
            if is_long(problem.x0):
                gradient = control.rarely(matters, steepness, never)
            else:
                gradient = jnp.where(matters, steepness(), never)
            improved |= gradient < watch.lowest_gradient
            lowest = jnp.where(improved, gradient, watch.lowest_gradient)
            watch = watch._replace(lowest_gradient=lowest)
        stale = watch.stale + jnp.asarray(accepted, jnp.int32)
        return watch._replace(stale=jnp.where(improved, 0, stale))


def _patience(problem: Problem) -> int:
    return _PATIENCE + min(problem.n, _MOST_EXTRA_PATIENCE)


def _essentials(point: Point) -> Point:
    return Point(point.x, point.f, None, point.grad)  # type: ignore[arg-type]


def _is_last_newton_step(
    problem: Problem, at: Point, move: Array, gain: Array, descent: Array
) -> Array:
    """A negligible Newton step at a positive definite Hessian is a check in itself."""
    eps, length = problem.eps, jnp.abs(move)
    relative = jnp.all(length <= eps**0.5 * jnp.abs(at.x)) & (gain <= eps * descent)
    rounded = gain <= eps * jnp.abs(at.f) + (_ULPS * eps) ** 2 * descent
    return jnp.all(length <= problem.tolerance(at.x)) & (relative | rounded)
