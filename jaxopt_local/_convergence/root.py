"""Is this point a root? The check for systems of equations and fixed points.

An ill-conditioned J turns a small residual into a large error, so Newton's step p must be small.
A few more values then tell whether a residual above rounding is noise, and whether one of exactly
zero is a root, or only a tail such as that of exp(−x), rounded to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .._linalg.iterative.residual_minimisers import by_iteration_first, gmres
from .._linalg.vectors import dot, is_finite, is_long, matvec, ratio
from .._protocol import equation_scales as scales
from .._protocol.linear_model import ROW_PROBES, LinearModel, from_matrix, from_responses, responses
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._protocol.status import Status, first_of
from .check import Check, LastCheck, Oracle, Verdict

# The shares of the residual that p may leave at a root, and if the method is to go on from x + p.
# The first is below a half, since next to a pole p is short too, but only halves the residual.
_CONVERGING, _GAINING = 0.45, 0.9
# The most Newton steps from a residual that is within rounding, before the dtype is blamed.
_REFINEMENTS = 8
# Newton's step is wanted for its size, so a few digits of it are enough.
_RTOL, _MOST_PRODUCTS = 1e-2, 2000


class RootCheck(Check):
    """The check of a root. It forms J if `dense`, unless the method has a linear model."""

    dense: bool = True
    is_map: bool = False

    def least_products(self, problem: Problem) -> int:
        return problem.n if self.dense else ROW_PROBES + 8

    def __call__(self, problem: Problem, oracle: Oracle, last: LastCheck, at: Point) -> Verdict:
        if oracle.model is not None:
            model, used = oracle.model(problem), jnp.int32(0)
        elif self.dense:
            model, used = _by_matrix(problem, at, oracle.products(at).dense()), jnp.int32(problem.n)
        else:
            model, used = _by_products(problem, at, oracle, self.is_map)
        spent = oracle.setup + oracle.product_calls * used
        halt = _Halt(problem, model, at, oracle.f0, self.is_map)
        probes = control.while_loop(
            lambda s: ~s.done & (spent + oracle.calls_for(s.made + 1) <= oracle.budget),
            lambda s: halt.probed(s, oracle.evaluate(problem.project(at.x + s.t * halt.line))),
            halt.before_probes(),
        )
        status, point, trial = halt.verdict(probes, last.refusals, self.moves)
        derivatives = used if oracle.product_calls else jnp.int32(oracle.setup)
        calls = spent + oracle.calls_for(probes.made)
        return Verdict(status, point, calls, derivatives, trial=trial)


def _by_matrix(problem: Problem, at: Point, matrix: Array) -> LinearModel:
    matrix, size = jnp.where(jnp.isfinite(matrix), matrix, 0), scales.magnitudes(problem, at.x)
    weights = scales.row_weights(matvec(jnp.abs(matrix), size), at.value)
    weighted, rhs = weights[:, None] * matrix, -weights * at.value
    units = ratio(1, scales.column_lengths(weighted, size))
    balanced = scales.held_columns(problem, at.x, weighted * units[None, :], rhs)
    step = units * scales.newton_step(problem, balanced, rhs)
    return from_matrix(at, jnp.where(is_finite(step), step, 0), weights, matrix)


def _by_products(
    problem: Problem, at: Point, oracle: Oracle, is_map: bool
) -> tuple[LinearModel, Array]:
    """The model, and the products that it took."""
    product, size = oracle.products(at).matvec, scales.magnitudes(problem, at.x)
    seen = responses(product, at.x, size, at_once=is_map and not is_long(at.x))
    weights = scales.row_weights(seen.rows, at.value, scales.KRYLOV_SPREAD)
    # The equations of a map are in the units of x, and J keeps its eigenvalues if they stay so.
    units = 1 / weights if is_map else scales.own_units(problem, size)
    budget = jnp.minimum(oracle.affordable_products() - ROW_PROBES, _MOST_PRODUCTS)
    solve = by_iteration_first if is_map else gmres
    found = solve(lambda v: weights * product(units * v), -weights * at.value, _RTOL, budget)
    seen = seen._replace(predicted=-found.residual / weights)
    return from_responses(problem, at, units * found.x, weights, seen), found.products + ROW_PROBES


class _Probes(NamedTuple):
    made: Array
    done: Array
    t: Array  # The next is at x + t·line.
    newton: tuple[Point, Array]  # x + p, and the `excess` of its residual.
    noisy: Array
    edge: Array  # The largest of the flat equations, at the last probe where it was not zero.


class _Halt:
    """The linear model F + Jp at the point, and the probes that test it."""

    def __init__(
        self, problem: Problem, model: LinearModel, at: Point, f0: Array, is_map: bool
    ) -> None:
        self.problem, self.model, self.at, self.f0 = problem, model, at, f0
        eps, p = problem.eps, jnp.abs(model.step)
        self.terms = model.terms + jnp.abs(at.x) if is_map else model.terms
        self.scale = ratio(1, jnp.max(model.weights * jnp.abs(at.value)), 1)
        self.misfit, start = self.excess(at.value), scales.magnitudes(problem, problem.x0)
        # At a root at zero p stays as large as x, so it is also compared with the start.
        reduced = at.f <= eps**0.5 * f0
        self.near_origin = reduced & jnp.all(p <= eps**0.5 * jnp.maximum(jnp.abs(at.x), start))
        # |J||p| ≤ eps^0.3·|J||x|: p leaves the leading digits of x alone.
        self.small = (model.error <= eps**0.3) | self.near_origin
        self.negligible = self.small & jnp.all(p <= 16 * problem.tolerance(at.x))
        # Far from the start, rounding x could account for any residual, so that must have fallen.
        self.credible = reduced | (jnp.max(jnp.abs(at.x)) <= 100 * jnp.max(start))
        # Equations whose value is zero and whose slope underflows, while the others are solved.
        zero_rows = model.slopes < float(jnp.finfo(p.dtype).tiny) ** 0.5
        self.flat = zero_rows & (at.value == 0) & (self.misfit == 0) & (f0 > 0)
        self.bisects = jnp.any(self.flat)
        self.line = jnp.where(self.bisects, problem.x0 - at.x, model.step)

    def excess(self, residual: Array, roundings: float = 4) -> Array:
        """‖W max(|r| − k·eps·|J||x|, 0)‖: the part of r beyond k roundings of its terms."""
        floor = roundings * self.problem.eps * self.terms
        beyond = self.model.weights * jnp.maximum(jnp.abs(residual) - floor, 0) * self.scale
        return jnp.sqrt(dot(beyond, beyond))

    def before_probes(self) -> _Probes:
        done, one = (self.misfit == 0) & self.negligible & ~self.bisects, jnp.ones_like(self.f0)
        t, newton = jnp.where(self.bisects, -one / 8, one), (self.at, self.misfit)
        return _Probes(jnp.int32(0), done, t, newton, jnp.asarray(False), one * jnp.inf)

    def probed(self, s: _Probes, point: Point) -> _Probes:
        """Take in the probe at x + t·line, and choose the next t."""
        first, made, value, misfit = s.made == 0, s.made + 1, self.at.value, self.misfit
        # Along p, t = 1 gives the residual after the step. Then t = −1/8, −1/√8 and −1 give its
        # departure from F + tJp, which on one side of any kink can only be noise.
        expected = jnp.where(first, 0, value + s.t * (self.model.predicted - value))
        seen = self.excess(point.value - expected)
        seen = jnp.where(jnp.isfinite(point.f), seen, jnp.nan)
        noisy = ~first & (seen >= -s.t * misfit / 4)
        done = (first & (seen < _GAINING * misfit)) | noisy | (made == 4)
        newton = control.select(first & ~self.bisects, (point, seen), s.newton)
        along = done | (misfit == 0) | ~self.small, jnp.where(first, -1 / 8, 8**0.5 * s.t)

        # Beyond a root a flat equation is not zero. If it still is, bisect towards the start for
        # the place where it becomes zero, to see whether it does so only by rounding.
        size = jnp.max(jnp.where(self.flat, jnp.abs(point.value), 0))
        half = 0.5 ** made.astype(size.dtype)
        done = (first & (size != 0)) | (2 * half <= self.problem.eps ** (1 / 3))
        back = done, jnp.where(first, half, s.t + jnp.where(size == 0, half, -half))
        edge = jnp.where(first | (size == 0), s.edge, size)
        return _Probes(made, *control.select(self.bisects, back, along), newton, noisy, edge)

    def verdict(self, s: _Probes, refusals: Array, moves: bool) -> tuple[Array, Point, Array]:
        """The status, the point to answer with, and the trial from which to go on."""
        eps, misfit, small, (newton, after) = self.problem.eps, self.misfit, self.small, s.newton
        # Converged: p is negligible, solves the linear equations, and more than halves the excess.
        solves, gains = self.excess(self.model.predicted) <= misfit / 16, after < _GAINING * misfit
        # The tolerance rests on a guess of the variables' sizes, so a second sign is needed.
        confirmed = (self.model.error <= eps**0.5) | (after <= misfit / 1000)
        confirmed |= self.near_origin & (newton.f <= eps * self.f0)
        converges = self.negligible & solves & confirmed & (after <= _CONVERGING * misfit)
        # The residual is noise if it is a few digits above rounding, or the probes scatter as much.
        in_noise = (self.excess(self.at.value, 64 + eps**-0.25) == 0) | (s.noisy & solves)
        at_limit = in_noise & small
        refines = (misfit == 0) & ~small & jnp.isfinite(after) & (refusals < _REFINEMENTS)
        # One start from nearby is enough to leave a point of symmetry.
        restarts = ~(gains | at_limit | converges) & (misfit > 0) & (refusals == 0) & moves
        terms = jnp.max(jnp.where(self.flat, self.terms, 0), initial=self.f0)
        status = first_of(
            (~s.done, Status.MAX_EVALS),
            (s.edge <= 16 * eps * terms, Status.NOT_A_ROOT),
            (converges & self.credible, Status.CONVERGED),
            ((gains & ~(at_limit & (after == 0) & moves)) | restarts | refines, Status.RUNNING),
            (at_limit & self.credible, Status.PRECISION_LIMIT),
            (in_noise & self.credible, Status.UNRESOLVED),
            (~jnp.isfinite(after), Status.NON_FINITE),
            otherwise=Status.NOT_A_ROOT,
        )
        point = control.select((gains | refines | (after == 0)) & moves, newton, self.at)
        return status, point, jnp.where(restarts, scales.nearby(self.problem, self.at.x), point.x)
