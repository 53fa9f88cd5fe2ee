"""Small vector operations that are safe at zero and across the floating range."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax import control
from .._sizes import FUSED_PRODUCT, LONG_VECTOR, TINY

T = TypeVar("T")
# A matrix, as its product with a vector.
Operator = Callable[[Array], Array]

# So many entries of a long vector are tested before all of them are.
_SAMPLE = 31


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b) if a.size <= TINY else matmul(a, b)


def matvec(matrix: Array, vector: Array) -> Array:
    if max(matrix.shape) <= TINY:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return matmul(matrix, vector)


def small_matmul(a: Array, b: Array) -> Array:
    """A product of matrices that, if they are small, keeps a loop within one kernel on the CPU."""
    if a.size * b.shape[1] <= FUSED_PRODUCT:
        a, b = control.once((a, b))
        return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)
    return matmul(a, b)


def gram(rows: Array) -> Array:
    """RᵀR. On the CPU a product of matrices would keep a small solve from being one kernel."""
    if control.is_side_by_side():
        return small_matmul(rows.T, rows)
    return lax.map(lambda column: matmul(column, rows), rows.T)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


@jax.custom_jvp
def largest(vector: Array) -> Array:
    """The largest magnitude of any entry."""
    magnitudes = jnp.abs(vector)
    # They order as their bits do, and integers reduce faster.
    bits = lax.bitcast_convert_type(magnitudes, jnp.dtype(f"int{8 * magnitudes.dtype.itemsize}"))
    return lax.bitcast_convert_type(jnp.max(bits, initial=0), magnitudes.dtype)


@largest.defjvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda vector: jnp.max(jnp.abs(vector), initial=0), primals, tangents)


def is_long(vector: Array) -> bool:
    return vector.size >= LONG_VECTOR


def everywhere(test: Callable[[], Array]) -> Array:
    """Whether all of `test()` holds. For a long vector, a sample as a rule shows that it fails."""
    entries = test()
    if not is_long(entries):
        return jnp.all(entries)
    sample = jnp.all(entries.ravel()[:: entries.size // _SAMPLE])
    return control.rarely(sample, lambda: jnp.all(test()), sample)


def replaced_if(condition: Array, new: T, old: T) -> T:
    """`control.select` of two pytrees. XLA copies a short vector faster than it selects one."""
    leaves = jax.tree.leaves(old)
    if any(map(is_long, leaves)) or all(leaf.size <= TINY for leaf in leaves):
        return control.select(condition, new, old)
    # Without the barrier XLA would turn the branch back into a selection.
    return control.rarely(condition, lambda: control.once(new), old, cheap=True)


def has_nan(vector: Array) -> Array:
    # XLA sums a long vector twice as fast as it reduces flags.
    return jnp.isnan(jnp.sum(vector * vector)) if is_long(vector) else jnp.any(jnp.isnan(vector))


def is_finite(vector: Array) -> Array:
    return jnp.sum(vector - vector) == 0 if is_long(vector) else jnp.all(jnp.isfinite(vector))


def norm(vector: Array) -> Array:
    """The Euclidean norm, without overflow or underflow in the squares."""
    unit, size = normalised(vector)
    return size * safe_sqrt(dot(unit, unit))


def normalised(vector: Array) -> tuple[Array, Array]:
    """The vector scaled to a largest entry of one (or left at zero), and the factor removed."""
    size = largest(vector)
    return vector / jnp.where(size > 0, size, 1), size


def ratio(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0) -> Array:
    """A quotient, or `otherwise` where the denominator is zero; its derivative is finite too."""
    usable = denominator != 0
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), otherwise)


def safe_sqrt(value: Array) -> Array:
    """A square root that is zero, with zero derivative, where `value` is not positive."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)


def irregular(like: Array, variant: ArrayLike = 0) -> Array:
    """A fixed vector with no pattern, so that no symmetry of a problem is orthogonal to it."""
    index = (lax.iota(jnp.int32, like.size) % 4099 + 1).astype(like.dtype)
    turns = index * (0.6180339887 + 0.4142135624 * jnp.asarray(variant, like.dtype))
    return turns - jnp.floor(turns) - 0.45  # Not `% 1`, which is a library call for each entry.


def entry(array: Array | np.ndarray, index: Array) -> Array:
    """`array[index]` without the test for a negative index, which XLA repeats for each entry."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def picked(vector: Array, places: np.ndarray) -> Array:
    """`vector[places]` for places that are known to be in range, so that XLA tests none."""
    return vector.at[places.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def summed(terms: Array, places: np.ndarray, size: int) -> Array:
    """The transpose of `picked`."""
    total = jnp.zeros_like(terms, shape=size).at[places.astype(np.int32)]
    return total.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def with_entry(array: Array, value: Array, index: Array | int) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
