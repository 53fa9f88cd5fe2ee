"""Has a minimisation run off to where no solution could be told from infinity?"""

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .._linalg.vectors import dot, is_long
from .._protocol.problem import Problem
from .._protocol.status import Status


def runaway_status(problem: Problem) -> Status:
    """A sum of squares has a floor, so it can only level off."""
    return Status.UNBOUNDED if problem.m is None else Status.NO_MINIMUM


def has_run_away(problem: Problem, x: Array, f: Array) -> Array:
    """Whether an unbounded variable has grown 1/ε² times past the start, or −f nears overflow."""
    ceiling = float(jnp.finfo(problem.dtype).max)

    def is_far() -> Array:
        far = jnp.abs(x) * problem.eps**2 > jnp.max(jnp.abs(problem.x0), initial=1)
        if problem.box is not None:
            far &= jnp.isinf(jnp.where(x > 0, problem.box.upper, problem.box.lower))
        return jnp.any(far)

    if is_long(x):
        # One fast pass rules it out, unless some entry is beyond 1/eps².
        far = control.rarely(dot(x, x) >= problem.eps**-4, is_far, jnp.asarray(False))
    else:
        far = is_far()
    return far | (f < -(ceiling**0.9))
