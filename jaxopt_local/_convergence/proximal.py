"""Is this point a minimum of f + g? The check for a problem with a non-smooth term.

A short proximal gradient step proves little where f is ill-conditioned. So the check takes Newton's
step on r(x) = x − prox(x − t∇f) = 0. The slope D of prox picks out the support, and a variable off
it has r = 0 just if its gradient meets the sign condition. Near the end, a variable that the step
would take through zero stops there, as in an active-set method. Success needs a step that is short
and changes no zero, so it rests on the digits of the gradient and not on those of f. The check also
runs now and then on the way, since once the zeros are right that step does the work of many.

Products with the Hessian H are differences of gradients, so one loop serves them and the values.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import control
from .._linalg.vectors import dot, irregular, ratio
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._protocol.proximal import Metric, ProximalProblem
from .._protocol.status import Status, first_of
from .check import Check, LastCheck, Oracle, Verdict
from .rounding import underflow

# Products for Newton's step: so many more after each refusal, up to a limit.
_MORE_PRODUCTS, _MOST_PRODUCTS = 50, 1000
# Newton's step is tried at so many lengths. Then comes a direction without curvature, each way.
_LENGTHS, _SHORTER = 8, 4
# The direction without curvature is followed for this share of the variables' sizes.
_SADDLE_DISTANCE = 0.03
# ‖r‖² overstates what is to gain by the largest eigenvalue of tH, which grows with n up to this.
_SLACK = 500
# Zeros that still change after so many checks without a gain in f are lost in rounding.
_UNCHANGED_CHECKS = 8


def rounding(problem: Problem, at: Point) -> Array:
    """The change in f + g that rounding, or underflow in its derivatives, accounts for."""
    terms = jnp.abs(at.f) + dot(jnp.abs(at.grad), jnp.abs(at.x))
    return 4 * problem.eps * terms + underflow(problem)


class _Solve(NamedTuple):
    """Conjugate gradients, in units of ‖r‖."""

    step: Array  # p.
    grad_change: Array  # Hp.
    residual: Array  # Of Newton's equations.
    squared: Array  # Its squared norm.
    direction: Array  # d, in the space of u.
    move: Array  # Dd, in that of x.
    indefinite: Array
    done: Array
    unstopped: Array  # The variables that have not been stopped at zero.


class _Probes(NamedTuple):
    best: Point
    made: Array
    done: Array


class ProximalCheck(Check):
    """The check of a minimum with a non-smooth term. The method's model is its `Metric`."""

    def __call__(self, problem: Any, oracle: Oracle, last: LastCheck, at: Point) -> Verdict:
        metric: Any = oracle.model
        halt = _Halt(problem, at, metric, last)

        def trip(carry: tuple[_Solve, _Probes, Array]) -> tuple[_Solve, _Probes, Array]:
            solve, probes, made = carry
            length = metric.stride(solve.move)
            beside = at.x + length * solve.move
            x = control.rarely(solve.done, lambda: halt.trial(solve, probes), beside, cheap=True)
            point = oracle.evaluate(problem.project(x))
            iterated = halt.iterated(solve, (point.grad - at.grad) / length, made)
            probes = halt.probed(solve, probes, point)
            return control.select(solve.done, solve, iterated), probes, made + 1

        solve, probes, made = control.while_loop(
            lambda carry: ~carry[1].done & (carry[2] < oracle.affordable_evaluations()),
            trip,
            (halt.unsolved(), _Probes(at, jnp.int32(0), halt.products == 0), jnp.int32(0)),
        )
        length = halt.size * jnp.max(jnp.abs(solve.step))
        # This check has no status to fall back on, so that field counts the checks in a row
        # between which f has not changed.
        rounds = jnp.where(halt.unchanged, last.status + 1, 0)
        status = halt.verdict(solve, probes, length > 0.9 * last.gain, rounds)
        calls = oracle.calls_for(made)
        return Verdict(status, probes.best, calls, made, gain=length, fallback=rounds)


class _Halt:
    """Newton's equations at a point, and the values that test their solution.

    With p = Du − r they are D(tHD + I − D)u = D(tH − I)r, symmetric in the product Σab/t.
    """

    def __init__(
        self, problem: ProximalProblem, at: Point, metric: Metric, last: LastCheck
    ) -> None:
        self.problem, self.at, self.steps, self.sizes = problem, at, metric.steps, metric.sizes
        term, steps = problem.term, metric.steps
        ahead, self.slope = jax.linearize(lambda z: term.prox(z, steps), at.x - steps * at.grad)
        # From a first u with a part in every direction, conjugate gradients cannot converge without
        # meeting any negative curvature, even where r is zero.
        self.guess = jnp.copysign(jnp.sqrt(steps / problem.n) * irregular(at.x), ahead)
        self.free = self.slope(self.guess)
        # A small slope is lost to rounding in x − prox(…). Where g is smooth, r = t(∇f + ∇g).
        slopes = at.grad + jax.grad(term.value)(ahead)
        smooth = term.separable(problem.n) & (self.free != 0) & jnp.isfinite(slopes)
        self.residual = jnp.where(smooth, steps * slopes, at.x - ahead)
        gain = dot(self.residual, self.residual / steps)
        self.size, self.noise = jnp.sqrt(gain), rounding(problem, at)
        self.noise += problem.eps * jnp.sqrt(jnp.abs(at.f) * dot(at.x, at.x / steps))
        # Whether a plain proximal step gains no more than rounding, or barely moves x.
        self.stationary = gain <= min(16 * problem.n, _SLACK) * self.noise
        self.stationary |= jnp.all(jnp.abs(self.residual) <= problem.eps**0.75 * self.sizes)
        self.to_beat = at.f - self.noise
        self.unchanged = jnp.abs(at.f - last.f) <= self.noise
        # A truncated solve misses the directions of low curvature. So it serves on the way, but a
        # check that may end the solve gets all the products.
        self.may_end = self.stationary | self.unchanged
        truncated = jnp.minimum(_MORE_PRODUCTS * last.refusals, _MOST_PRODUCTS)
        self.products = jnp.where(self.may_end, _MOST_PRODUCTS, truncated)
        self.signs = jnp.where(self.may_end, jnp.sign(term.kinks(ahead)), 0)
        self.kinks = term.kinks(at.x)

    def unsolved(self) -> _Solve:
        """The first move, which is taken in full, is to p = Du − r."""
        zeros, no, never = jnp.zeros_like(self.free), jnp.asarray(False), self.size + jnp.inf
        move = self.free - ratio(self.residual, self.size)
        return _Solve(zeros, zeros, zeros, never, self.guess, move, no, no, zeros == 0)

    def iterated(self, s: _Solve, grad_change: Array, made: Array) -> _Solve:
        """One step of conjugate gradients, given H times the move."""
        eps, grad_change = self.problem.eps, jnp.where(jnp.isfinite(grad_change), grad_change, 0)
        image = self.slope(self.steps * grad_change + s.direction - s.move)
        curvature = dot(s.direction, image / self.steps)
        to_zero = self.lengths_to_zero(s)
        first, nearest = made == 0, jnp.min(to_zero)
        stops = ~first & (nearest * curvature < s.squared) & (nearest < jnp.inf)
        positive = first | (curvature > 0) | stops
        length = jnp.where(first, 1, jnp.where(positive, s.squared / curvature, 0))
        length = jnp.where(stops, nearest, length)
        unstopped = s.unstopped & ~(stops & (to_zero == nearest))
        residual = jnp.where(unstopped, s.residual - length * image, 0)
        squared = dot(residual, residual / self.steps)
        direction = residual + jnp.where(stops, 0, squared / s.squared) * s.direction
        solved = ~(squared > jnp.where(self.may_end, eps**1.5, eps**0.5).astype(squared.dtype))
        return _Solve(
            s.step + length * s.move,
            s.grad_change + length * grad_change,
            residual,
            squared,
            direction,
            jnp.where(positive, self.slope(direction), s.move),
            ~positive,
            ~positive | solved | (made >= self.products) | self.is_tied(unstopped),
            unstopped,
        )

    def lengths_to_zero(self, s: _Solve) -> Array:
        """The multiple of the move at which each kink is met; infinite if it is not."""
        step, move = map(self.problem.term.kinks, (s.step, s.move))
        return jnp.where(self.signs * move < 0, (self.kinks / self.size + step) / -move, jnp.inf)

    def is_tied(self, unstopped: Array) -> Any:
        """Whether a variable has stopped that the term ties to others, so that D has changed."""
        term = self.problem.term
        return bool(term.blocks) and ~jnp.all(unstopped | term.separable(self.problem.n))

    def is_tiny(self, s: _Solve) -> Array:
        """Whether Newton's step leaves the leading digits of x alone."""
        return jnp.all(self.size * jnp.abs(s.step) <= self.problem.eps**0.3 * self.sizes)

    def trial(self, s: _Solve, probes: _Probes) -> Array:
        """Ever shorter shares of Newton's step, then each way along the last `move`."""
        along, dtype = probes.made < _LENGTHS, self.problem.dtype
        length = jnp.where(along, (1 / _SHORTER) ** probes.made.astype(dtype), 0) * self.size
        aside = _SADDLE_DISTANCE * s.move / jnp.max(jnp.abs(s.move) / self.sizes)
        aside = jnp.where(probes.made == _LENGTHS, aside, -aside)
        move = jnp.where(along, length * s.step, aside)
        # A proximal step from the end of the move puts it back on the set, with exact zeros.
        slopes = self.at.grad + length * s.grad_change
        return self.problem.term.prox(self.at.x + move - self.steps * slopes, self.steps)

    def probed(self, s: _Solve, probes: _Probes, point: Point) -> _Probes:
        """Take in `point`, if the solve is over and so it is a `trial`."""
        falls = s.done & (point.f < self.to_beat)
        # A gain that f cannot show is still worth the digits that it gives x.
        no_higher = point.f <= self.at.f + self.noise
        polishes = s.done & (probes.made == 0) & self.stationary & no_higher
        skips = polishes | (self.stationary & self.is_tiny(s))
        least = jnp.where(skips, jnp.int32(_LENGTHS), 0)
        made = jnp.where(s.done, jnp.maximum(probes.made + 1, least), 0)
        tries_saddle = self.may_end & s.indefinite & (made < _LENGTHS + 2)
        done = falls | ((made >= _LENGTHS) & ~tries_saddle)
        return _Probes(control.select(falls | polishes, point, probes.best), made, done)

    def verdict(self, s: _Solve, probes: _Probes, undiminished: Array, rounds: Array) -> Array:
        at, tiny = self.at, self.is_tiny(s)
        zeros = self.problem.term.kinks(probes.best.x) == 0
        same = jnp.all((zeros == (self.kinks == 0)) & s.unstopped)
        # On a tail like exp(−x), Newton's step leads outwards, does not shrink, and gains nothing.
        tail = undiminished & (dot(s.step, at.x) > 0) & jnp.any(probes.best.x != at.x)
        # Or it ends where f underflows, and the differences with it.
        tail |= (at.f > 0) & (at.f < 4 * underflow(self.problem))
        return first_of(
            (~probes.done, Status.MAX_EVALS),
            (probes.best.f < self.to_beat, Status.RUNNING),
            (self.stationary & tiny & same, Status.CONVERGED),
            (~self.unchanged | (~same & (rounds < _UNCHANGED_CHECKS)), Status.RUNNING),
            (self.stationary & tail, Status.NO_MINIMUM),
            (self.stationary | tiny, Status.PRECISION_LIMIT),
            otherwise=Status.STALLED,
        )
