"""The half-width of a confidence interval, in standard errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import control

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# Newton's method gains about a factor of e in the tail's mass with each step.
_STEPS = 40
# With so many degrees of freedom Student's distribution is the normal one.
_MANY = 1e12


def student_quantile(miss: Array, dof: Any) -> Array:
    """The t that |T| exceeds with probability `miss`. If `dof` is None, T is normal.

    With t = √ν tan θ, the density of θ is cos θ to the power ν − 1, which is smooth enough for
    Gauss's quadrature. JAX has no inverse of the beta function.
    """
    dof = jnp.asarray(_MANY if dof is None else jnp.maximum(dof, 1)).astype(miss.dtype)
    shares, weights = (jnp.asarray(v, miss.dtype) for v in ((_NODES + 1) / 2, _WEIGHTS / 2))
    top = jnp.minimum(np.pi / 2, 10 / jnp.sqrt(dof))

    def density(angle: Array) -> Array:
        return jnp.exp((1 - dof) / 2 * jnp.log1p(jnp.tan(angle) ** 2))

    def tail(angle: Array) -> Array:
        return (top - angle) * jnp.sum(weights * density(angle + (top - angle) * shares))

    zero = jnp.zeros_like(top * miss)
    target = miss * tail(zero)
    angle = control.fori_loop(_STEPS, lambda _, a: a + (tail(a) - target) / density(a), zero)
    return jnp.sqrt(dof) * jnp.tan(angle)


def interval_width(fit: Any, level: float) -> float:
    """For one fit, outside jit: Student's quantile if it estimated its noise, or the normal one."""
    dof = int(fit.dof) if fit._noise_is_estimated and fit.dof > 0 else _MANY
    with jax.enable_x64(True):
        return float(jax.jit(student_quantile)(np.float64(1 - level), np.float64(dof)))
