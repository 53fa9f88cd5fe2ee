"""Where the Jacobian has lost rank, values of the cost decide whether a point is a minimum.

Along a direction that the Jacobian cannot see, the cost may be constant (a redundant parameter),
rise (a minimum), fall (a saddle, such as two equal terms of a model), or be level only nearby
(a plateau, such as a peak that has left the data). So it is probed at lengths of every order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._parts.problem import Problem
from ..._parts.protocol import Point
from ..._parts.status import Status, code, first_of
from ..._parts.vectors import irregular, largest, matvec, ratio
from .site import Site

# The first probes go along the null space, each three times as far as the last.
_RUNGS, _SHORTEST = 12, 3**-10
# The rest move only the variables that have no effect: by these shares of their sizes, ...
_REACHES = (0.04, 0.3, 1, 3)
# ... then to these shares of their values, and last of all back to the start.
_SHARES = (1 / 32, 1 / 1024)
_PROBES = _RUNGS + len(_REACHES) + len(_SHARES) + 1


class Probing(NamedTuple):
    """The probes so far, and the verdict that stands if none finds a lower cost."""

    made: Array
    verdict: Array
    level: Array  # The last probe of the unbroken run, from `_RUNGS` on, that changed nothing.


def idle() -> Probing:
    return Probing(jnp.int32(0), code(Status.RUNNING), jnp.int32(_RUNGS))


def least_change(problem: Problem, site: Site) -> Array:
    """The change in the cost that a probe must show to count."""
    return jnp.maximum(4 * site.cost_noise(), problem.eps**0.75)


def has_misfit(site: Site) -> Array:
    """Whether the residuals are more than rounding, so that there may be a lower cost to find."""
    return (site.noise < 0.1) & (site.length > 0)


def has_no_effect(problem: Problem, site: Site, x: Array) -> Array:
    return site.columns * site.sizes(x) <= problem.eps * site.length


def advance(
    problem: Problem,
    probing: Probing,
    verdict: Array,
    change: Array,
    site: Site,
    at: Point,
    units: Array,
    basis: Array | None,
) -> tuple[Probing, Array, Array]:
    """Take in the `change` at the last probe. Returns the state, the next probe and the status."""
    made, begun = probing.made, probing.made > 0
    level = ~jnp.isfinite(change) | (jnp.abs(change) <= least_change(problem, site))
    probing = Probing(
        made + 1,
        jnp.where(begun, probing.verdict, verdict),
        jnp.where(level & (probing.level == made - 1), made, probing.level),
    )
    free = problem.free(at.x, at.grad)
    inert = free & has_no_effect(problem, site, at.x)
    plateau = (probing.level > _RUNGS) & ((probing.level < _PROBES) | jnp.all(inert))
    status = first_of(
        (made < jnp.where(jnp.any(inert), _PROBES, _RUNGS), Status.RUNNING),
        (plateau, Status.STALLED),
        otherwise=probing.verdict,
    )

    sizes = site.sizes(at.x)
    heading = jnp.where(free, irregular(at.x, made) * sizes / units, 0)
    null = jnp.where(inert, heading, 0)
    if basis is not None:
        null = jnp.where(made < _RUNGS, heading - matvec(basis.T, matvec(basis, heading)), null)
    heading = ratio(null * units, largest(null * units / sizes))

    factors = [_SHORTEST * 3**rung for rung in range(_RUNGS)] + [*_REACHES, *_SHARES]
    factor = jnp.asarray(factors, problem.dtype).at[made].get(mode="clip")
    drawn_back = jnp.where(inert, jnp.where(made < _PROBES - 1, factor * at.x, problem.x0), at.x)
    trial = jnp.where(made < _RUNGS + len(_REACHES), at.x + factor * heading, drawn_back)
    return probing, trial, status
