"""When Levenberg-Marquardt can get no further."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import largest, norm
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .proposal import Proposal
from .scales import Scales

# Steps without a new lowest cost or gradient before the solve counts as halted.
_PATIENCE = 30


class Progress(NamedTuple):
    """The records, which show progress where single steps are lost in rounding."""

    length: Array
    gradient: Array
    stale: Array

    @staticmethod
    def blank(problem: Problem) -> "Progress":
        never = jnp.asarray(jnp.inf, problem.dtype)
        return Progress(never, never, jnp.int32(0))

    def after(self, problem: Problem, scales: Scales, at: Point) -> "Progress":
        """The records after an accepted step."""
        gradient = largest(_relative_gradient(problem, scales, at) * scales.sizes(at.x))
        lower = scales.length < self.length
        improved = lower | (gradient < 0.95 * self.gradient)
        return self._replace(
            length=jnp.where(lower, scales.length, self.length),
            gradient=jnp.where(improved, gradient, self.gradient),
            stale=jnp.where(improved, 0, self.stale + 1),
        )


def is_negligible(problem: Problem, scales: Scales, x: Array, step: Array) -> Array:
    return jnp.all(jnp.abs(step) <= scales.tolerance(problem, x))


def is_close(problem: Problem, scales: Scales, x: Array, proposal: Proposal) -> Array:
    """Whether the Gauss-Newton step leaves half the digits of x alone."""
    sizes = jnp.maximum(jnp.abs(x), jnp.minimum(scales.origin, 1))
    return jnp.all(jnp.abs(proposal.newton) <= problem.eps**0.5 * sizes)


def is_own_check(problem: Problem, x: Array, step: Array) -> Array:
    """Whether a whole Gauss-Newton step that gains nothing, as the last did, shows a minimum.

    A check from products would only find that step again. On a tail it would not be short.
    Both vectors are in units of the Jacobian's columns.
    """
    short = norm(step) <= problem.eps**0.3 * norm(x)
    return short & problem.default_stop & problem.exact_jacobian


def is_stale(progress: Progress) -> Array:
    return progress.stale >= _PATIENCE


def _relative_gradient(problem: Problem, scales: Scales, at: Point) -> Array:
    return scales.relative(problem.projected_gradient(at.x, at.grad))
