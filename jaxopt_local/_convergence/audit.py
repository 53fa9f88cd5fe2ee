"""The audit: an independent check that a point where a gradient method has stopped is a minimum.

A small step or a small gradient proves nothing: both also occur on the floor of a narrow valley,
at a saddle, and when a learning rate has decayed. So the audit estimates the Newton step by
conjugate gradients, from gradients at nearby probes. If that step is negligible, the point is a
minimum. If not, the audit walks along it, and the values of f decide. Nothing here depends on
the scale or offset of f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._parts import control
from .._parts.problem import Problem
from .._parts.protocol import Point
from .._parts.status import Status, code, first_of
from .._parts.vectors import dot, irregular, largest, normalised, ratio

# The estimated error may be this many tolerances, since a method's own step understates it.
_SLACK = 16
_MAX_WALKS = 12
_MAX_RETREATS = 4


class Audit(NamedTuple):
    """An audit in progress. Vectors are in the units of `problem.metric`."""

    newton: Array  # The Newton step so far.
    residual: Array  # In units of `unit`.
    heading: Array  # Where the next evaluation is, as seen from the point.
    unit: Array
    length: Array
    stiffness: Array  # The largest curvature seen.
    scatter: Array  # How far f has strayed from what its gradients imply.
    probes: Array  # How many are left.
    tries: Array
    walking: Array
    shortened: Array
    contradictions: Array
    blocked: Array  # The way down is barred by points that are not finite.


class Finding(NamedTuple):
    """What one evaluation has shown: a verdict, a point that `gains`, or neither yet."""

    audit: Audit
    status: Array
    gains: Array
    polishes: Array  # The evaluated point is closer to the minimum, though f cannot show it.


def blank(problem: Problem) -> Audit:
    vector, zero = jnp.zeros_like(problem.x0), jnp.zeros((), problem.dtype)
    count, no = jnp.int32(0), jnp.asarray(False)
    return Audit(vector, vector, vector, zero, zero, zero, zero, count, count, no, no, count, no)


def begin(problem: Problem, at: Point, probes: Array) -> Finding:
    residual, unit = normalised(-problem.projected_gradient(at.x, at.grad) * problem.metric(at.x))
    audit = blank(problem)._replace(
        residual=residual,
        heading=_feasible(problem, at, _seeded(problem, residual, probes)),
        unit=unit,
        length=jnp.asarray(problem.eps**0.45, problem.dtype),
        probes=probes,
    )
    cornered = jnp.all(audit.heading == 0)
    return Finding(audit, first_of((cornered, Status.CONVERGED)), *[jnp.asarray(False)] * 2)


def trial(problem: Problem, audit: Audit, at: Point) -> Array:
    return at.x + audit.length * audit.heading * problem.metric(at.x)


def advance(problem: Problem, audit: Audit, at: Point, point: Point, lowest: Array) -> Finding:
    """Take in the evaluated trial. A gain must beat `lowest`, the best value so far."""
    return control.select(
        audit.walking, _walk(problem, audit, at, point, lowest), _probe(problem, audit, at, point)
    )


def _seeded(problem: Problem, residual: Array, variant: Array) -> Array:
    """Once the residual is spent, probes go on to look for negative curvature."""
    return residual + problem.eps**0.75 * irregular(residual, variant)


def _feasible(problem: Problem, at: Point, heading: Array) -> Array:
    if problem.box is not None:
        heading = jnp.where(problem.free(at.x, at.grad), heading, 0)
        heading = jnp.where(problem.box.blocks(at.x, heading), 0, heading)
    return normalised(heading)[0]


def _probe(problem: Problem, audit: Audit, at: Point, point: Point) -> Finding:
    metric, finite = problem.metric(at.x), jnp.isfinite(point.f)
    move = jnp.where(finite, point.x - at.x, 0)
    turn = jnp.where(finite & problem.free(at.x, at.grad), point.grad - at.grad, 0)
    s = move / metric / audit.length
    y, strength = normalised(turn * metric / audit.length)
    curvature, slope = dot(s, y), dot(audit.residual, s)
    flat = (curvature <= 0) & jnp.any(s != 0)

    share = jnp.where(flat, 0, ratio(slope, curvature))
    newton = audit.newton + share * ratio(audit.unit, strength) * s
    residual = audit.residual - share * y
    seeded = _seeded(problem, residual, audit.probes - 1)
    conjugate = seeded - ratio(dot(seeded, y), curvature) * s

    probed = finite & (flat | (audit.probes <= 1))
    negligible = jnp.all(jnp.abs(newton * metric) <= _SLACK * problem.tolerance(at.x))
    heading = jnp.where(flat, newton + jnp.where(slope < 0, -0.1, 0.1) * s, newton)
    # On a long walk, mere rounding in a stiff variable would swamp the gain in a soft one.
    heading = jnp.where(jnp.abs(heading) > problem.eps**0.5 * largest(heading), heading, 0)
    implied = dot(at.grad, move) + dot(turn, move) / 2
    onward = audit._replace(
        newton=newton,
        residual=residual,
        heading=_feasible(problem, at, jnp.where(probed, heading, conjugate)),
        length=jnp.where(probed, jnp.minimum(largest(heading), 1), audit.length),
        stiffness=jnp.maximum(audit.stiffness, strength),
        scatter=jnp.maximum(audit.scatter, jnp.abs(jnp.where(finite, point.f, 0) - at.f - implied)),
        probes=audit.probes - 1,
        tries=jnp.where(probed, 0, audit.tries),
        walking=probed,
    )
    retreat = audit._replace(length=audit.length / 16, tries=audit.tries + 1)
    status = first_of(
        (probed & negligible & ~flat, Status.CONVERGED),
        (~finite & (audit.tries >= _MAX_RETREATS), Status.NON_FINITE),
    )
    return Finding(control.select(finite, onward, retreat), status, *[jnp.asarray(False)] * 2)


def _walk(problem: Problem, audit: Audit, at: Point, point: Point, lowest: Array) -> Finding:
    finite, move = jnp.isfinite(point.f), point.x - at.x
    slope_here, slope_there = dot(at.grad, move), dot(jnp.where(finite, point.grad, 0), move)
    # Rounding f, and rounding x along the stiffest direction.
    noise = 4 * problem.eps * jnp.abs(at.f) + 4 * problem.eps**2 * audit.stiffness
    gains = point.f < lowest - noise
    level = jnp.abs(point.f - at.f) <= 2 * noise
    descending = finite & (slope_there < jnp.minimum(slope_here / 2, 0))
    blocked = jnp.where(finite, audit.blocked & descending, audit.blocked | (-slope_here > noise))

    promised = -(slope_here + slope_there) / 2
    denied = finite & (slope_there < 0) & (promised > 8 * jnp.maximum(noise, audit.scatter))
    contradictions = audit.contradictions + denied.astype(jnp.int32)
    lengthen = level & descending & ~audit.shortened & ~denied
    resolved = jnp.all(jnp.abs(move) <= 4 * problem.tolerance(at.x))
    # Shorter steps cannot show a gain once the slope promises none and f curves upwards.
    futile = finite & (-slope_here <= 4 * noise) & (slope_there >= 0) & (audit.tries >= 2)
    shorten = (~level | denied) & ~resolved & ~futile
    over = ~(lengthen | shorten) | (audit.tries >= _MAX_WALKS)

    audit = audit._replace(
        length=audit.length * jnp.where(lengthen, 16, 1 / 6).astype(problem.dtype),
        tries=audit.tries + 1,
        shortened=audit.shortened | shorten,
        contradictions=contradictions,
        blocked=blocked,
    )
    verdict = first_of(
        (blocked, Status.NON_FINITE),
        (contradictions >= 2, Status.STALLED),
        otherwise=Status.PRECISION_LIMIT,
    )
    status = jnp.where(over & ~gains, verdict, code(Status.RUNNING))
    polishes = over & level & (jnp.abs(slope_there) < -slope_here / 2)
    return Finding(audit, status, gains, polishes)
