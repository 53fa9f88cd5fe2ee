"""Is this feasible point a minimum? The check of a minimum, on the augmented Lagrangian.

With the multipliers of the active rows, that function equals f at the point and is no higher at
feasible points nearby. So its minimum is one of the problem. The converse fails at a degenerate
solution, where a lower value may need a violation: a refusal is only a place to search from.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...._convergence.bracket import FALLING, ONE_SIDED
from ...._convergence.check import Check, LastCheck, Oracle, Verdict
from ...._convergence.halt import Halt
from ...._convergence.rounding import CLEAR
from ...._convergence.survey import survey
from ...._linalg.vectors import dot, irregular, matvec, ratio
from ...._protocol.lagrangian import ConstrainedProblem, is_active
from ...._protocol.method import Point
from ...._protocol.problem import Problem
from ...._protocol.status import Status, first_of
from .. import scales as scaling

# Moving a row by the size of its terms costs at least this many times those of the Lagrangian.
_PENALTY = 100


class ConstrainedCheck(Check):
    """The check of a dense method's answer. The oracle has its multipliers, and its Hessian."""

    suspect: bool  # Whether the derivatives are the user's, or differences: maybe wrong.

    def __call__(self, problem: Any, oracle: Oracle, last: LastCheck, at: Point) -> Verdict:
        augmented, centre = _augmented(problem, oracle, at)
        # A variable that began at zero has run far only if it has outgrown its scale.
        start = jnp.where(problem.x0 == 0, jnp.maximum(at.aux.scales.x, 1), problem.x0)
        halt = Halt.of(problem.replace(x0=start), centre, augmented.f0, self.suspect)
        found = survey(halt, augmented)
        probe, gain, worst = found.probe, found.frame.gain, found.frame.worst
        fall = centre.f - probe.f
        # A gain within the noise is still worth another run, if the method would count it.
        counts = (gain > 4 * problem.eps * centre.f) & (fall > 0)
        falls = counts | (jnp.maximum(fall / CLEAR, gain) > found.noise)
        at_zero = halt.has_vanished(halt.small_change(found.noise))
        status = first_of(
            (found.unfinished, Status.MAX_EVALS),
            (_vanishes(problem, at, fall, gain, probe.x - at.x), Status.CONVERGED),
            (falls | (worst == FALLING), Status.RUNNING),
            (worst == ONE_SIDED, Status.NO_MINIMUM),
            ((worst < ONE_SIDED) | at_zero, Status.CONVERGED),
            otherwise=Status.STALLED,
        )
        trial = jnp.where(probe.f < jnp.inf, probe.x, at.x)
        return Verdict(
            status, at, oracle.calls_for(found.evaluations), found.evaluations, trial=trial
        )


def _vanishes(problem: Problem, at: Point, fall: Array, predicted: Any, move: Array) -> Array:
    """Whether f is all but zero, and falls only as it does beside a minimum as flat as x⁶."""
    f, scales = jnp.abs(at.aux.objective.f), at.aux.scales
    near = jnp.all(jnp.abs(move) <= problem.eps ** (1 / 6) * jnp.maximum(jnp.abs(at.x), scales.x))
    # At x⁴, or anything flatter, Newton's step gains at least a fifth more than it promises.
    flat = fall > jnp.maximum(f / 4, 1.15 * predicted)
    return near & flat & (jnp.maximum(f, fall) <= scaling.vanishing(problem, scales))


def _augmented(problem: ConstrainedProblem, oracle: Oracle, at: Point) -> tuple[Oracle, Point]:
    """The function and the point for the check. Their value is the size of the Lagrangian's terms,
    so that its rounding is the Lagrangian's.
    """
    objective, values, jacobian, multipliers, scales = at.aux
    size, active = scaling.terms(at, multipliers), is_active(problem.ends, multipliers)
    rows = matvec(jnp.abs(jacobian), scaling.sizes(at, scales))
    # At x = 0 all the terms vanish, but the errors of the multipliers do not.
    size = jnp.maximum(size, dot(jnp.abs(multipliers), rows))
    size = jnp.where(size > 0, size, scales.f)
    centre = Point(at.x, size, size, objective.grad + matvec(jacobian.T, multipliers))
    # A penalty with no more curvature than the Lagrangian adds little to its rounding.
    curvature = jnp.nansum(jnp.abs(at.x * matvec(oracle.model, irregular(at.x) * at.x)))
    root_penalties = jnp.where(active, ratio(jnp.sqrt(_PENALTY * size + curvature), rows), 0)

    def evaluate(x: Array) -> Point:
        point = oracle.evaluate(x)
        moved = jnp.where(active, point.aux.values - values, 0)
        forces = root_penalties * (root_penalties * moved)
        f = size + (point.f - objective.f + dot(moved, multipliers + forces / 2))
        f = jnp.where(jnp.isfinite(f), f, jnp.inf)
        return Point(x, f, f, point.grad + matvec(point.aux.jacobian.T, forces))

    return oracle._replace(evaluate=evaluate, f0=size + jnp.abs(oracle.f0 - objective.f)), centre
