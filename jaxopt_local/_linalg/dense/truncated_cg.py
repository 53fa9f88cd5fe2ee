"""A step that lowers a quadratic within a ball and a box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..vectors import dot, matvec, ratio, safe_sqrt


def truncated_cg(grad: Array, hessian: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """An s that lowers gᵀs + sᵀHs/2, with ‖s‖ ≤ 1 and `lower` ≤ s ≤ `upper`; and that value.

    Steihaug's conjugate gradients stop at the sphere. At a bound they start again without the
    variable that it holds.
    """

    def iterate(_: Any, carry: Any) -> Any:
        s, d, last, free = carry
        residual = -(grad + matvec(hessian, s))
        free &= jnp.where(residual > 0, s < upper, s > lower)
        residual = jnp.where(free, residual, 0)
        square = dot(residual, residual)
        d = residual + square / last * d
        along, length, curvature = dot(s, d), dot(d, d), dot(d, matvec(hessian, d))
        to_sphere = ratio(safe_sqrt(along**2 + length * (1 - dot(s, s))) - along, length)
        ends = jnp.where(d > 0, upper, lower)
        to_ends = ratio(ends - s, d, jnp.inf)
        to_minimum = ratio(square, jnp.maximum(curvature, 0), jnp.inf)
        step = jnp.minimum(jnp.minimum(to_minimum, to_sphere), jnp.min(to_ends))
        lands = to_ends <= step
        last = jnp.where((step == to_minimum) & (square > 0), square, jnp.inf)
        return jnp.where(lands, ends, s + step * d), d, last, free & ~lands & (step < to_sphere)

    zeros = jnp.zeros_like(grad)
    start = zeros, zeros, jnp.asarray(jnp.inf, grad.dtype), jnp.ones(grad.shape, bool)
    s = control.fori_loop(2 * grad.size, iterate, start, unroll=False)[0]
    return s, dot(s, grad + matvec(hessian, s) / 2)
