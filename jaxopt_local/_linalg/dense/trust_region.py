"""The exact minimiser of a quadratic model within a ball."""

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..vectors import dot, largest, matvec, norm, normalised, ratio, safe_sqrt

# A guard: the secular equation takes a few.
_MAX_ITERATIONS = 100


def trust_region_step(hessian: Array, grad: Array, radius: Array) -> tuple[Array, Array]:
    """The p that minimises gᵀp + pᵀHp/2 with ‖p‖ ≤ `radius`, and μ such that (H + μI)p = −g."""
    # In these units the radius is one, and neither H nor g is larger.
    unit = lax.stop_gradient(jnp.maximum(largest(hessian), largest(grad) / radius))
    hessian, grad = ratio(hessian, unit), ratio(grad / radius, unit)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(hessian))
    slopes = matvec(vectors.T, lax.stop_gradient(grad))

    least_shift = jnp.maximum(-values[0], 0)
    gaps = values + least_shift
    extra = _secular_root(gaps, slopes)
    shift, shifted = least_shift + extra, gaps + extra
    p = -ratio(slopes, shifted)
    # The hard case: g has no part along the negative curvature, so the step is filled up with it.
    missing = jnp.where((least_shift > 0) & (extra == 0), safe_sqrt(1 - dot(p, p)), 0)
    p = matvec(vectors, p.at[0].add(missing))

    def solve(rhs: Array) -> Array:
        return matvec(vectors, ratio(matvec(vectors.T, rhs), shifted))

    # Zero in value, this gives p the derivative that its optimality conditions imply.
    residual = matvec(hessian, p) + grad
    drift, bent = -solve(residual - lax.stop_gradient(residual)), solve(p)
    drift -= jnp.where(shift > 0, ratio(dot(p, drift), dot(p, bent)), 0) * bent
    return radius * (p + drift), unit * shift


def _secular_root(gaps: Array, slopes: Array) -> Array:
    """The least t ≥ 0 with ‖slopes / (gaps + t)‖ ≤ 1, by Newton's method on the reciprocal."""
    tolerance = 4 * float(jnp.finfo(gaps.dtype).eps)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, t, _ = carry
        p = ratio(slopes, gaps + t)
        length, heading = norm(p), normalised(p)[0]
        rate = ratio(dot(heading, ratio(heading, gaps + t)), dot(heading, heading))
        moved = t + ratio(jnp.maximum(length - 1, 0), rate)
        return count + 1, moved, (length > 1 + tolerance) & (moved > t)

    # Starting below the root, the iteration rises to it without overshooting.
    below = jnp.maximum(jnp.max(jnp.abs(slopes) - gaps), 0)
    return control.while_loop(
        lambda carry: carry[2] & (carry[0] < _MAX_ITERATIONS),
        improve,
        (jnp.int32(0), below, jnp.asarray(True)),
    )[1]
