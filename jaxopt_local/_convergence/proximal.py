"""Is this point a minimum of f + g? The check for a problem with a non-smooth term.

A short proximal gradient step proves little where f is ill-conditioned. So the check takes Newton's
step on x = prox(x − t∇f), and looks for negative curvature among the directions that g leaves free.
Values then decide. It also runs now and then on the way, since once the zeros are right that step
does the work of many.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import control
from .._linalg.iterative.equilibration import EQUILIBRATION_PRODUCTS, root_diagonal
from .._linalg.iterative.krylov import conjugate_gradient
from .._linalg.vectors import dot, irregular, is_finite, largest, norm, ratio
from .._protocol.method import Curvature, Point
from .._protocol.problem import Problem
from .._protocol.proximal import ProximalProblem
from .._protocol.status import Status, first_of
from .check import Check, LastCheck, Oracle, Verdict
from .rounding import underflow

Product = Callable[[Array], Array]

_POWER_STEPS = 4
# The metric is estimated at most so often, until what is left to correct is within this factor.
_ESTIMATES, _EVEN = 3, 2
# Products for Newton's step: so many more after each refusal, up to a limit.
_MORE_PRODUCTS, _MOST_PRODUCTS, _SADDLE_PRODUCTS = 50, 1000, 10
# Newton's step is tried at so many lengths. Then comes a direction without curvature, each way.
_LENGTHS, _SHORTER = 8, 4
_SADDLE_DISTANCE = 0.03


def rounding(problem: Problem, at: Point) -> Array:
    """The change in f + g that rounding accounts for."""
    terms = jnp.abs(at.f) + dot(jnp.abs(at.grad), jnp.abs(at.x))
    return 4 * problem.eps * terms + underflow(problem)


def _lengths(hessian: Product, like: Array) -> tuple[Array, Array]:
    """Roughly √Hᵢᵢ, and how many estimates that took: one closes only part of a wide gap."""

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        units = ratio(1, carry[0])
        found = root_diagonal(lambda v: units * hessian(units * v), units > 0, like)
        spread = largest(found) * largest(ratio(1, found))
        return carry[0] * found, spread, carry[2] + 1

    first = (jnp.ones_like(like), jnp.full((), jnp.inf, like.dtype), jnp.int32(0))
    return control.while_loop(lambda c: (c[1] > _EVEN) & (c[2] < _ESTIMATES), again, first)[::2]


def safe_steps(problem: ProximalProblem, hessian: Product, at: Point) -> tuple[Array, Array]:
    """For each variable a step that suits its curvature; and the estimates that those took."""
    lengths, estimates = _lengths(hessian, at.x)
    # Where f is linear, the step that moves x by its own size will do.
    linear = jnp.abs(at.grad) / jnp.maximum(jnp.abs(at.x), problem.typical())
    curvatures = jnp.where(lengths > 0, lengths**2, linear)
    stiffest = jnp.where(largest(curvatures) > 0, largest(curvatures), 1)
    steps = problem.term.evened(1 / jnp.where(curvatures > 0, curvatures, stiffest))

    def power(_: Any, vector: Array) -> Array:
        return jnp.sqrt(steps) * hessian(jnp.sqrt(steps) * ratio(vector, norm(vector)))

    top = norm(control.fori_loop(_POWER_STEPS, power, irregular(at.x) + 0 * at.x, unroll=False))
    return steps / jnp.where(top > 1, top, 1), estimates


class _Probes(NamedTuple):
    best: Point
    made: Array
    over: Array


class ProximalCheck(Check):
    """The check of a minimum with a non-smooth term."""

    def least_products(self, problem: Problem) -> int:
        return _ESTIMATES * EQUILIBRATION_PRODUCTS + _POWER_STEPS + _SADDLE_PRODUCTS + 2

    def __call__(self, problem: Any, oracle: Oracle, memory: LastCheck, at: Point) -> Verdict:
        hessian, eps, noise = oracle.products(at).matvec, problem.eps, rounding(problem, at)
        steps, estimates = safe_steps(problem, hessian, at)
        ahead, slope = jax.linearize(lambda z: problem.term.prox(z, steps), at.x - steps * at.grad)
        residual, roots = at.x - ahead, jnp.sqrt(steps)
        # That difference rounds away a slow direction's slope. Where g is smooth there is no need.
        smooth = problem.term.separable(ahead.size) & (slope(roots) > 0)
        slopes = at.grad + jax.grad(problem.term.value)(ahead)
        residual = jnp.where(smooth & jnp.isfinite(slopes), steps * slopes, residual)
        small = jnp.all(jnp.abs(residual) <= problem.tolerance(at.x))
        settled = small | (dot(residual, residual / steps) <= noise)
        level = jnp.abs(at.f - memory.f) <= noise
        # A rough step misses the slow directions, so it may lead on but must not end the solve.
        may_end = settled | level

        def reduced(u: Array) -> Array:
            """With D the slope of prox: the symmetric D H D + D (I − D)/t, in scaled units."""
            free = slope(roots * u)
            image = slope(steps * hessian(free) + (roots * u - free)) / roots
            return jnp.where(jnp.isfinite(image), image, 0)

        rhs = slope(steps * hessian(residual) - residual) / roots
        spare = oracle.affordable_products() - self.least_products(problem)
        wanted = jnp.where(may_end, _MOST_PRODUCTS, _MORE_PRODUCTS * memory.refusals)
        budgets = jnp.stack(
            [
                jnp.minimum(jnp.minimum(wanted, _MOST_PRODUCTS), spare),
                jnp.where(may_end, _SADDLE_PRODUCTS, 0 * spare),
            ]
        )
        rtol = jnp.where(may_end, eps**0.75, eps**0.25).astype(problem.dtype)
        sides = jnp.stack([rhs, slope(roots * irregular(at.x)) / roots])
        solves = lax.map(
            lambda job: conjugate_gradient(reduced, job[0], rtol, job[1]), (sides, budgets)
        )
        newton = slope(roots * solves.x[0]) - residual
        slow = slope(
            roots * jnp.where(solves.indefinite[0], solves.direction[0], solves.direction[1])
        )
        slow *= ratio(
            _SADDLE_DISTANCE, largest(slow / jnp.maximum(jnp.abs(at.x), problem.typical()))
        )
        bends = hessian(newton)
        used = EQUILIBRATION_PRODUCTS * estimates + _POWER_STEPS + 2
        used += jnp.sum(solves.iterations, dtype=jnp.int32)
        spent = oracle.setup + oracle.product_calls * used
        tiny = jnp.all(jnp.abs(newton) <= eps**0.3 * jnp.maximum(jnp.abs(at.x), problem.typical()))
        doubts = may_end & jnp.any(solves.indefinite)

        def probe(state: _Probes) -> _Probes:
            along = state.made < _LENGTHS
            share = jnp.where(along, (1 / _SHORTER) ** state.made.astype(problem.dtype), 0)
            aside = jnp.where(along, 0, jnp.where(state.made == _LENGTHS, slow, -slow))
            # A step from the end of the move puts it back on the set, with exact zeros.
            aim = at.x + share * newton + aside - steps * (at.grad + share * bends)
            point = oracle.evaluate(problem.term.prox(aim, steps))
            falls = point.f < at.f - noise
            # A gain that f cannot show is still worth the digits that it gives x.
            polishes = (state.made == 0) & settled & (point.f <= at.f + noise)
            made = jnp.where(along & (polishes | (settled & tiny)), _LENGTHS, state.made + 1)
            over = falls | (made >= _LENGTHS + jnp.where(doubts, 2, 0))
            return _Probes(control.select(falls | polishes, point, state.best), made, over)

        def counted(carry: tuple[_Probes, Array]) -> tuple[_Probes, Array]:
            return probe(carry[0]), carry[1] + oracle.calls

        first = _Probes(at, jnp.int32(0), ~is_finite(newton) | (~settled & (memory.refusals == 0)))
        last, calls = control.while_loop(
            lambda c: ~c[0].over & (c[1] + oracle.calls <= oracle.budget), counted, (first, spent)
        )
        fell = last.best.f < at.f - noise
        outward = dot(newton, at.x) > 0
        # On a tail Newton's step stays as long as it was, and gains nothing.
        length = largest(newton)
        tail = settled & ~tiny & ~fell & outward & (length > 0.9 * memory.gain)
        status = first_of(
            (~last.over, Status.MAX_EVALS),
            (fell, Status.RUNNING),
            (settled & tiny, Status.CONVERGED),
            (level & tail & (last.best.x != at.x).any(), Status.NO_MINIMUM),
            (level & settled, Status.PRECISION_LIMIT),
            (level & tiny, Status.PRECISION_LIMIT),
            (level, Status.STALLED),
        )
        return Verdict(
            status,
            last.best,
            calls,
            (calls - spent) // oracle.calls + oracle.setup,
            Curvature(roots),
            gain=length,
        )
