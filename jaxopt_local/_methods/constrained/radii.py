"""The trust region of SQP: a box with a radius for each variable, in its own scale.

Scales are guesses. With one radius, a variable whose scale is far too large would hold back all.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import is_finite, largest, ratio

# What a rejected step leaves of the radius of a variable without blame, and of the one with most.
_SPARED, _BLAMED = 0.8, 0.25


def after_rejection(radii: Array, step: Array, length: Array, blame: Array) -> Array:
    """`step` has the magnitudes of the trial's entries, and `length` is the proposal's. `blame` is
    each variable's part in the model's error.
    """
    within, share = jnp.minimum(radii, length), ratio(blame, largest(blame))
    taken = jnp.where(step > 0, jnp.minimum(step, within), within)
    cut = _SPARED * within * (_BLAMED * ratio(taken, _SPARED * within)) ** share
    return jnp.where(is_finite(blame) & jnp.any(blame > 0), cut, _BLAMED * within)
