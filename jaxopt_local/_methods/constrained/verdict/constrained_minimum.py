"""Is this feasible point a minimum? The check of a minimum, on the augmented Lagrangian.

With the multipliers of the active rows, that function equals f at the point and is no higher at
feasible points nearby. So its minimum is one of the problem. The converse fails at a degenerate
solution, where a lower value may need a violation: a refusal is only a place to search from.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...._convergence.check import Memory, Oracle, Verdict
from ...._convergence.minimum import MinimumCheck
from ...._convergence.stationary_point import Halt
from ...._jax import control
from ...._linalg.vectors import dot, irregular, matvec, ratio
from ...._protocol.lagrangian import ConstrainedProblem, excess, is_active
from ...._protocol.method import Point
from ...._protocol.problem import Problem
from ...._protocol.status import HALTED, Status, first_of, is_success
from . import kkt

# Moving a row by the size of its terms costs at least this many times those of the Lagrangian.
_PENALTY = 100


class ConstrainedCheck(MinimumCheck):
    """The check of a dense method's answer. The oracle's Lagrangian has its multipliers."""

    def least_products(self, problem: Problem) -> int:
        return super().least_products(problem) + 1

    def __call__(self, problem: Any, oracle: Oracle, memory: Memory, at: Point) -> Verdict:
        augmented, centre = _augmented(problem, oracle, at)
        # A variable that began at zero has run far only if it has outgrown its scale.
        start = jnp.where(problem.x0 == 0, jnp.maximum(at.aux.scales.x, 1), problem.x0)
        verdict = super().__call__(problem.replace(x0=start), augmented, memory, centre)
        fall, move = centre.f - verdict.point.f, verdict.point.x - at.x
        status = first_of(
            (verdict.status == HALTED, HALTED),
            (_vanishes(problem, at, fall, verdict.gain, move), Status.CONVERGED),
            # The check's Newton step knows nothing of feasibility, so the method goes on from it.
            (is_success(verdict.status) & (fall > 0), Status.RUNNING),
            otherwise=verdict.status,
        )
        return verdict._replace(status=status, point=at, trial=verdict.point.x, curvature=None)

    def _wants_polish(self, halt: Halt, memory: Memory) -> Array:
        """Only for a gain that the method would count, or the point would go unscanned."""
        return halt.newton.gain > 2 * kkt.least_gain(halt.problem, halt.at.f)

    def _can_bend(self, problem: Problem) -> bool:
        return True


def _vanishes(problem: Problem, at: Point, fall: Array, promised: Any, move: Array) -> Array:
    """Whether a fall is only more of the way to zero, at a minimum as flat as x⁶."""
    f, scales = jnp.abs(at.aux.objective.f), at.aux.scales
    near = jnp.all(jnp.abs(move) <= problem.eps ** (1 / 6) * jnp.maximum(jnp.abs(at.x), scales.x))
    # At x⁴, or anything flatter, Newton's step gains at least a fifth more than it promises.
    flat = (4 * fall > f) & (fall > 1.15 * promised)
    return near & flat & (jnp.maximum(f, fall) <= kkt.vanishing(problem, scales))


def _augmented(problem: ConstrainedProblem, oracle: Oracle, at: Point) -> tuple[Oracle, Point]:
    """The function and the point for the check. Their value is the size of the Lagrangian's terms,
    so that its rounding is the Lagrangian's.
    """
    objective, values, jacobian, multipliers, scales = at.aux
    size, active = kkt.terms(at, multipliers), is_active(problem.ends, multipliers)
    rows = matvec(jnp.abs(jacobian), kkt.sizes(at, scales))
    # At x = 0 all the terms vanish, but the errors of the multipliers do not.
    size = jnp.maximum(size, dot(jnp.abs(multipliers), rows))
    size = jnp.where(size > 0, size, scales.f)
    centre = Point(at.x, size, size, objective.grad + matvec(jacobian.T, multipliers))
    plain = oracle.products(centre)
    # A penalty that is no stiffer than the Lagrangian adds little to its rounding.
    stiffness = jnp.nansum(jnp.abs(at.x * plain.matvec(irregular(at.x) * at.x)))
    units = jnp.where(active, ratio(jnp.sqrt(_PENALTY * size + stiffness), rows), 0)
    slack = jnp.abs(excess(values, problem.ends)) + kkt.allowance(problem, at, scales)

    def evaluate(x: Array) -> Point:
        point = oracle.evaluate(x)
        moved = jnp.where(active, point.aux.values - values, 0)
        forces = units * (units * moved)
        f = size + (point.f - objective.f + dot(moved, multipliers + forces / 2))
        f = jnp.where(jnp.isfinite(f), f, jnp.inf)
        found = Point(x, f, f, point.grad + matvec(point.aux.jacobian.T, forces))
        # An inactive row is a wall. Beyond it a rise still shows curvature, but a fall is no gain.
        beyond = ~active & (jnp.abs(excess(point.aux.values, problem.ends)) > slack)
        return control.select(jnp.any(beyond) & ~((f > size) & (f < jnp.inf)), centre, found)

    def product(v: Array) -> Array:
        return plain.matvec(v) + matvec(jacobian.T, units * (units * matvec(jacobian, v)))

    augmented = oracle._replace(
        evaluate=evaluate,
        products=lambda _: plain._replace(matvec=product),
        setup=oracle.setup + oracle.product_calls,
        f0=size + jnp.abs(oracle.f0 - objective.f),
    )
    return augmented, centre
