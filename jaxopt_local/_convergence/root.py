"""Is this point a root? The check for systems of equations and fixed points.

A small residual proves little, since an ill-conditioned Jacobian turns it into a large error. So
success needs Newton's step to be small. Values then decide what the Jacobian cannot: whether a
residual above rounding is the function's own noise, and whether one of zero is the end of a tail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .._jax.packed_loop import packed_while_loop
from .._linalg.vectors import dot, irregular, largest, ratio
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._protocol.status import Status, first_of
from . import linear_model
from .check import Check, LastCheck, Oracle, Verdict
from .linear_model import LinearModel

# Multiples of Newton's step. The backward ones stay on one side of a kink, so only noise shows.
_STEPS = (1, -1 / 8, -1 / 3, -1)
# The share of the residual that Newton's step may leave. Next to a pole it is short too, but only
# halves the residual. Any gain of a tenth is worth going on from.
_CONVERGING, _GAINING = 0.45, 0.9
# Newton steps within the rounding of the residual, before the dtype is blamed.
_REFINEMENTS = 8
# Further than this from the start, rounding x could account for any residual.
_FAR = 100


class RootCheck(Check):
    """The check of a root.

    Attributes:
        dense: Whether to form the Jacobian, if the method has no linear model of its own.
        is_map: Whether the residual is g(x) − x.
    """

    dense: bool = True
    is_map: bool = False

    def least_products(self, problem: Problem) -> int:
        return problem.n if self.dense else linear_model.LEAST_PRODUCTS

    def __call__(self, problem: Problem, oracle: Oracle, memory: LastCheck, at: Point) -> Verdict:
        model, used = oracle.model, jnp.int32(0)
        if model is None and self.dense:
            model = linear_model.by_matrix(problem, at, oracle.products(at).dense())
            used = jnp.int32(problem.n)
        elif model is None:
            product, budget = oracle.products(at).matvec, oracle.affordable_products()
            model, used = linear_model.by_products(problem, at, product, budget, self.is_map)
        halt = _Halt.of(self, problem, model, at, oracle.f0, memory)
        spent = oracle.setup + oracle.product_calls * used

        def goes_on(probes: _Probes) -> Array:
            return ~probes.over & (spent + (probes.made + 1) * oracle.calls <= oracle.budget)

        def probe(probes: _Probes) -> _Probes:
            return halt.advance(probes, oracle.evaluate(problem.project(halt.trial(probes))))

        probes = packed_while_loop(goes_on, probe, halt.begin(), problem.dtype)
        status, point, trial = halt.verdict(probes)
        derivatives = used if oracle.product_calls else jnp.int32(oracle.setup)
        return Verdict(status, point, spent + probes.made * oracle.calls, derivatives, trial=trial)


class _Probes(NamedTuple):
    made: Array
    newton: Point  # The end of Newton's step, ...
    after: Array  # ... and its excess.
    noisy: Array
    # On the way back to the start, as shares of it: where dead equations are zero, and are not.
    zero: Array
    alive: Array
    edge: Array  # Their size there.
    over: Array


class _Halt(NamedTuple):
    """All that is fixed during one check.

    Attributes:
        model: With weights that make the largest residual one.
        misfit: The excess of the residual over its rounding.
        error: Newton's step as a share of x, each variable weighed by its effect.
        negligible: Whether that step is within the tolerance too.
        vanished: Whether the residual and the step are as nothing beside those of the start.
        faded: Which equations are zero and respond to nothing, if that needs looking into.
    """

    check: RootCheck
    problem: Problem
    model: LinearModel
    at: Point
    f0: Array
    refusals: Array
    misfit: Array
    error: Array
    negligible: Array
    vanished: Array
    faded: Array

    @staticmethod
    def of(
        check: RootCheck,
        problem: Problem,
        model: LinearModel,
        at: Point,
        f0: Array,
        memory: LastCheck,
    ) -> "_Halt":
        model = model._replace(
            weights=model.weights * ratio(1, largest(model.weights * at.value), 1),
            terms=model.terms + (jnp.abs(at.x) if check.is_map else 0),
        )
        misfit, length = (
            _excess(model, at.value, 4 * problem.eps),
            largest(model.lengths * model.step),
        )
        # Where x tends to zero it never rounds, so the way that it came sets a floor.
        reach = largest(model.lengths * jnp.maximum(jnp.abs(problem.x0), jnp.abs(at.x)))
        vanished = (at.f <= problem.eps**0.5 * f0) & (length <= problem.eps**0.5 * reach)
        error = jnp.where(length > 0, length / largest(model.lengths * at.x), 0)
        negligible = jnp.all(jnp.abs(model.step) <= 16 * problem.tolerance(at.x))
        faded = model.dead & (at.value == 0) & (misfit == 0) & (f0 > 0)
        return _Halt(
            check,
            problem,
            model,
            at,
            f0,
            memory.refusals,
            misfit,
            error,
            negligible,
            vanished,
            faded,
        )

    def is_small(self) -> Array:
        """Whether Newton's step leaves the leading digits of x alone."""
        return (jnp.maximum(self.error, self.model.hidden) <= self.problem.eps**0.3) | self.vanished

    def begin(self) -> _Probes:
        zero, no = jnp.zeros_like(self.misfit), jnp.asarray(False)
        settled = (self.misfit == 0) & self.negligible & self.is_small() & ~jnp.any(self.faded)
        return _Probes(
            jnp.int32(0), self.at, self.misfit, no, zero, zero + 1, zero + jnp.inf, settled
        )

    def length(self, probes: _Probes) -> Array:
        return jnp.asarray(_STEPS, self.problem.dtype).at[probes.made].get(mode="clip")

    def share(self, probes: _Probes) -> Array:
        """The first probe goes onwards: a root with no slope is not zero there, but a tail is."""
        return jnp.where(probes.made == 0, -1 / 8, (probes.zero + probes.alive) / 2)

    def trial(self, probes: _Probes) -> Array:
        back = self.share(probes) * (self.problem.x0 - self.at.x)
        return self.at.x + jnp.where(
            jnp.any(self.faded), back, self.length(probes) * self.model.step
        )

    def advance(self, probes: _Probes, point: Point) -> _Probes:
        model, eps, misfit = self.model, self.problem.eps, self.misfit
        first, length, bisects = probes.made == 0, self.length(probes), jnp.any(self.faded)
        surprise = point.value - self.at.value - length * (model.left - self.at.value)
        excess = _excess(model, jnp.where(first, point.value, surprise), 4 * eps)
        finite = jnp.isfinite(point.f)
        noisy = finite & ~first & (excess >= -length * misfit / 4)
        done = (first & (excess < _GAINING * misfit)) | noisy | (misfit == 0) | ~self.is_small()

        size, share = largest(jnp.where(self.faded, point.value, 0)), self.share(probes)
        zero, alive = control.select(size == 0, (share, probes.alive), (probes.zero, share))
        return _Probes(
            probes.made + 1,
            control.select(first & ~bisects, point, probes.newton),
            jnp.where(first & ~bisects, jnp.where(finite, excess, jnp.inf), probes.after),
            noisy,
            jnp.maximum(zero, 0),
            alive,
            jnp.where((size == 0) | first, probes.edge, size),
            jnp.where(
                bisects, alive - zero <= eps ** (1 / 3), done | (probes.made + 1 >= len(_STEPS))
            ),
        )

    def verdict(self, probes: _Probes) -> tuple[Array, Point, Array]:
        """The status, the point to answer with, and the trial from which to go on."""
        problem, model, at, misfit = self.problem, self.model, self.at, self.misfit
        eps, small, after = problem.eps, self.is_small(), probes.after
        solves = _excess(model, model.left, 4 * eps) <= misfit / 16
        converges = (after <= _CONVERGING * misfit) & solves & self.negligible & small
        # The tolerance rests on a guess of the variables' sizes, so it needs more to bear it out.
        close = jnp.all(jnp.abs(model.step) <= eps**0.5 * jnp.abs(at.x))
        converges &= (
            close | (after <= misfit / 1000) | (self.vanished & (probes.newton.f <= eps * self.f0))
        )
        gains = after < _GAINING * misfit
        # A few more lost digits than rounding x explains, or noise that the probes have shown.
        in_noise = (_excess(model, at.value, 64 * eps + eps**0.75) == 0) | (probes.noisy & solves)
        # A step from within the noise to within rounding leaves the method nothing to do.
        finishes = in_noise & small & (after == 0) & self.check.moves
        grounded = largest(at.x) <= _FAR * largest(magnitudes(problem, problem.x0))
        grounded |= at.f <= eps**0.5 * self.f0
        # Far enough out, x + 1 rounds to x.
        terms = jnp.maximum(self.f0, largest(jnp.where(self.faded, model.terms, 0)))

        refines = (misfit == 0) & ~small & jnp.isfinite(after) & (self.refusals < _REFINEMENTS)
        # One start from nearby is enough to leave a point of symmetry.
        restarts = ~(gains | (in_noise & small) | converges) & (misfit > 0) & (self.refusals == 0)
        restarts &= self.check.moves
        status = first_of(
            (~probes.over, Status.MAX_EVALS),
            (probes.edge <= 16 * eps * terms, Status.NOT_A_ROOT),
            (converges & grounded, Status.CONVERGED),
            ((gains & ~finishes) | restarts | refines, Status.RUNNING),
            (in_noise & small & grounded, Status.PRECISION_LIMIT),
            (in_noise & grounded, Status.UNRESOLVED),
            (~jnp.isfinite(after), Status.NON_FINITE),
            otherwise=Status.NOT_A_ROOT,
        )
        better = (gains | refines | (after == 0)) & self.check.moves
        point = control.select(better, probes.newton, at)
        return status, point, jnp.where(restarts, _nearby(problem, at.x), point.x)


def _excess(model: LinearModel, residual: Array, share: float) -> Array:
    """The weighted norm of what is left of `residual` beyond that share of its terms."""
    beyond = model.weights * jnp.maximum(jnp.abs(residual) - share * model.terms, 0)
    return jnp.sqrt(dot(beyond, beyond))


def _nearby(problem: Problem, x: Array) -> Array:
    offset = 0.2 * irregular(x) * magnitudes(problem, x)
    if problem.box is not None:
        offset = jnp.where(problem.box.blocks(x, offset), -offset, offset)
    return x + offset
