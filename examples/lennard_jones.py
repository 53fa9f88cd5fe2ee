"""The lowest-energy cluster of 38 Lennard-Jones atoms, at −173.928427, by basin hopping.

It is a truncated octahedron in a narrow funnel, while most chains settle among the icosahedra.
"""

import jax
import jax.numpy as jnp
from jax import Array

import jaxopt_local as jo


def energy(positions: Array) -> Array:
    # The identity gives each atom's pair with itself an energy of zero.
    squares = jnp.eye(len(positions)) + sum((c[:, None] - c[None, :]) ** 2 for c in positions.T)
    attraction = squares**-3
    return 2 * jnp.sum(attraction**2 - attraction)


def main(atoms: int = 38, chains: int = 64, hops: int = 400) -> float:
    starts_key, key = jax.random.split(jax.random.key(0))
    starts = atoms ** (1 / 3) * (jax.random.uniform(starts_key, (chains, atoms, 3)) - 0.5)
    result = jo.multistart(energy, starts, hops=hops, key=key)
    # Turned and relabelled copies differ in x, so clusters are told apart by their energy.
    for minimum in result.minima(by="value")[:4]:
        print(f"energy {minimum.fun:.6f}, from {minimum.count} of {chains} chains")
    print(f"{result.unexplored(by='value'):.0%} of further chains would end somewhere new")
    return float(result.fun)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
