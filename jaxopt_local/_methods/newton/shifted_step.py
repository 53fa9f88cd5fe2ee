"""The safeguarded Newton step for a dense Hessian or a model of one."""

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.dense.cholesky import cholesky_solve
from ..._linalg.dense.shifted import shifted_cholesky, softest_direction
from ..._linalg.vectors import dot, largest, matvec, outer, ratio, safe_sqrt
from ..._protocol.problem import Problem
from ..descent.descent import Direction, Turn


def restricted(hessian: Array, free: Array) -> Array:
    """The Hessian of the free variables, with the identity for the rest and for NaN or inf."""
    usable = free & jnp.isfinite(jnp.diag(hessian))
    keep = usable[:, None] & usable[None, :] & jnp.isfinite(hessian)
    return jnp.where(keep, hessian, jnp.eye(len(free), dtype=hessian.dtype))


def balancing_units(problem: Problem, hessian: Array, size: Array, grad: Array) -> Array:
    """Units in which the Hessian's diagonal is at most one, so that a shift treats all alike."""
    curvature = jnp.abs(jnp.diag(hessian))
    coupling = jnp.max(jnp.abs(hessian) * size[None, :], axis=1) / size
    # With no curvature of its own, a variable is scaled by its coupling or its slope.
    fallback = jnp.maximum(coupling, jnp.abs(grad) / size)
    curvature = jnp.where(curvature > problem.eps * fallback, curvature, fallback)
    return ratio(1, safe_sqrt(curvature), size)


def shifted_direction(problem: Problem, hessian: Array, turn: Turn, *, trusted: bool) -> Direction:
    """Solve (H + μI)p = −g. If H is `trusted`, also follow its negative curvature."""
    hessian = restricted(hessian, turn.free)
    units = balancing_units(problem, hessian, turn.size, turn.g)
    balanced, g = hessian * outer(units, units), turn.g * units
    factor, shift = shifted_cholesky(balanced)
    p = -cholesky_solve(factor, g)
    size = turn.size / units

    def leave_saddle() -> Array:
        escape = softest_direction(factor)
        negative = dot(escape, matvec(balanced, escape)) < -(problem.eps**0.5)
        escape = jnp.where(dot(escape, g) > 0, -escape, escape)
        missing = jnp.maximum(0.1 - largest(p / size), 0)
        stuck = negative & (largest(p / size) < 1e-3)
        return p + jnp.where(stuck, ratio(missing, largest(escape / size)), 0) * escape

    if trusted:
        p = control.cond(shift > 0, leave_saddle, lambda: p)
    # A shift that barely suffices gives an enormous step.
    p = p / jnp.where(shift > 0, jnp.maximum(largest(p / jnp.maximum(size, 1 / units)), 1), 1)
    return Direction((), p * units, natural=True, exact=trusted & (shift == 0))
