"""Which of several results is better."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def merit(runs: Any) -> Array:
    """For each run, the number that it tried to make small; +inf for NaN."""
    if runs.goal == "least squares":
        value = runs.cost
    elif runs.goal == "root":
        residuals = [leaf.reshape(*runs.status.shape, -1) for leaf in jax.tree.leaves(runs.fun)]
        sizes = [jnp.max(jnp.abs(leaf), axis=-1, initial=0) for leaf in residuals]
        value = jnp.max(jnp.stack([size.astype(sizes[0].dtype) for size in sizes]), axis=0)
    else:
        value = -runs.fun if runs.goal == "maximum" else runs.fun
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


def best_index(runs: Any) -> Array:
    """The best successful run, or the best of all if none succeeded."""
    eligible = runs.success | ~jnp.any(runs.success)
    return jnp.argmin(jnp.where(eligible, merit(runs), jnp.inf))


def best_first(runs: Any, genuine: Array) -> Array:
    """The runs' order: successes, failures, then those that only fill a block. Ties keep theirs."""
    return jnp.lexsort((jax.lax.stop_gradient(merit(runs)), ~runs.success, ~genuine))
