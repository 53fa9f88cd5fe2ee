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


def infeasibility(runs: Any) -> Array:
    """For each run, its largest violation; zero if it meets its constraints, or has none."""
    flags = jax.tree.leaves(getattr(runs, "violated", None))
    if not flags:
        return jnp.zeros(runs.status.shape)
    violated = jnp.concatenate([flag.reshape(*runs.status.shape, -1) for flag in flags], axis=-1)
    return jnp.where(violated.any(axis=-1), jnp.nan_to_num(runs.violation, nan=jnp.inf), 0)


def best_index(runs: Any) -> Array:
    """The best successful run; if none succeeded, the best of the least violating."""
    violation = infeasibility(runs)
    eligible = jnp.where(jnp.any(runs.success), runs.success, violation == jnp.min(violation))
    return jnp.argmin(jnp.where(eligible, merit(runs), jnp.inf))


def best_first(runs: Any, genuine: Array) -> Array:
    """The runs' order: successes, failures, then those that only fill a block. Ties keep theirs."""
    keys = (merit(runs), infeasibility(runs), ~runs.success, ~genuine)
    return jnp.lexsort(jax.lax.stop_gradient(keys))
