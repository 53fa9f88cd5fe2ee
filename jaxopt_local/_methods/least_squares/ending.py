"""When Levenberg-Marquardt stops, and whether it has then found a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._parts.problem import Problem
from ..._parts.protocol import Point
from ..._parts.status import Status, first_of
from ..._parts.vectors import largest
from .proposal import Proposal
from .site import Site

# Steps without a new lowest cost or gradient before the solve counts as halted.
_PATIENCE = 30
# Negligible steps that are still taken while they cut the cost or reach a bound.
_POLISHING_STEPS = 3
# The Gauss-Newton step is worth taking if it removes this share of the residuals.
_WORTHWHILE = 1e-3
# The largest jump in the cost that may be the function's own noise.
_ROUGHNESS = 1e-3


class Progress(NamedTuple):
    """The records, which show progress where single steps are lost in rounding."""

    length: Array
    gradient: Array
    stale: Array

    @staticmethod
    def blank(problem: Problem) -> "Progress":
        never = jnp.asarray(jnp.inf, problem.dtype)
        return Progress(never, never, jnp.int32(0))

    def after(self, problem: Problem, site: Site, at: Point) -> "Progress":
        """The records after an accepted step."""
        gradient = largest(_relative_gradient(problem, site, at) * site.sizes(at.x))
        lower = site.length < self.length
        improved = lower | (gradient < 0.95 * self.gradient)
        return self._replace(
            length=jnp.where(lower, site.length, self.length),
            gradient=jnp.where(improved, gradient, self.gradient),
            stale=jnp.where(improved, 0, self.stale + 1),
        )


def is_negligible(problem: Problem, site: Site, x: Array, step: Array) -> Array:
    return jnp.all(jnp.abs(step) <= site.tolerance(problem, x))


def is_close(problem: Problem, site: Site, x: Array, proposal: Proposal) -> Array:
    """Whether the Gauss-Newton step leaves half the digits of x alone."""
    sizes = jnp.maximum(jnp.abs(x), jnp.minimum(site.origin, 1))
    return jnp.all(jnp.abs(proposal.newton) <= problem.eps**0.5 * sizes)


def is_polished(
    problem: Problem, x: Array, proposal: Proposal, reducible: Array, taken: Array, lands: Array
) -> Array:
    """Whether a negligible step can be left untaken, after `taken` of its kind."""
    rounding = jnp.all(jnp.abs(proposal.step) <= 2 * problem.eps * jnp.abs(x))
    return ((rounding | (reducible <= _WORTHWHILE)) & ~lands) | (taken > _POLISHING_STEPS)


def is_stale(progress: Progress) -> Array:
    return progress.stale >= _PATIENCE


def has_run_off(problem: Problem, site: Site, x: Array, proposal: Proposal) -> Array:
    """Whether a variable has gone far out, along a valley that the model says goes on."""
    far = jnp.abs(x) * problem.eps**0.25 > jnp.maximum(site.origin, 1)
    return jnp.any(far & jnp.isfinite(proposal.newton) & (jnp.abs(proposal.newton) > jnp.abs(x)))


def verdict_at_halt(
    problem: Problem, site: Site, at: Point, turn: Array, change: Array, resolved: Array
) -> Array:
    """No step gains any more. Success needs the Gauss-Newton step `resolved`, or no gradient.

    `turn` and `change` are those of the gradient and the cost over the last, negligible trial.
    """
    finite = jnp.isfinite(change)
    roughness = jnp.where(finite, 4 * jnp.abs(change), 0)
    small = jnp.sqrt(jnp.maximum(jnp.minimum(roughness, _ROUGHNESS), problem.eps**0.5))
    gradient = jnp.abs(_relative_gradient(problem, site, at))
    orthogonal = gradient * site.length <= small * site.columns
    # A column may vanish at a minimum, as for x² + 1. On a plateau the gradient would not turn.
    vanishing = (gradient * site.sizes(at.x) <= small) & (jnp.abs(at.grad) <= 100 * jnp.abs(turn))
    stationary = orthogonal | (vanishing & finite)
    if problem.box is not None:
        reach = jnp.sign(at.grad) * 4 * site.tolerance(problem, at.x)
        stationary |= problem.box.holds(at.x - reach, at.grad)
    return first_of(
        (resolved | jnp.all(stationary), Status.PRECISION_LIMIT),
        (~finite, Status.NON_FINITE),
        otherwise=Status.STALLED,
    )


def _relative_gradient(problem: Problem, site: Site, at: Point) -> Array:
    return site.relative(problem.projected_gradient(at.x, at.grad))
