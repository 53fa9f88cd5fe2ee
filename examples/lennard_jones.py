"""The lowest-energy cluster of 13 Lennard-Jones atoms, an icosahedron at −44.326801."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_local as jo

ATOMS = 13


def energy(positions: Array) -> Array:
    i, j = np.triu_indices(ATOMS, 1)
    attraction = jnp.sum((positions[i] - positions[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def main() -> float:
    starts = jax.random.uniform(jax.random.key(0), (256, ATOMS, 3), minval=-1, maxval=1)
    result = jo.multistart(energy, starts)
    # Rotated and relabelled copies differ in x, so clusters are told apart by their energy.
    levels, counts = np.unique(np.round(result.runs.fun, 4), return_counts=True)
    for level, count in zip(levels[:4], counts, strict=False):
        print(f"energy {level:.4f}, from {count} of {len(starts)} starts")
    return float(result.fun)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
