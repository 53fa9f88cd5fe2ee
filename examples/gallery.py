"""One picture of each kind: python examples/gallery.py FILE.png"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxopt_local as jo


def peak(x: Array, height: Array, centre: Array, width: Array) -> Array:
    return height * jnp.exp(-(((x - centre) / width) ** 2) / 2)


def main() -> Figure:
    figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    valley, basins = jo.problems.rosenbrock, jo.problems.himmelblau

    results = jo.compare(valley, [-1.2, 1.0], methods=["bfgs", "newton"], history=100).results
    jo.plot.paths(valley, results, ax=axes[0, 0]).set_title("Paths on Rosenbrock's valley")
    jo.plot.convergence(results, optimum=0, ax=axes[0, 1]).set_title("Convergence")

    runs = jo.multistart(basins, 4000, bounds=basins.bounds(), key=jax.random.key(0))
    jo.plot.basins(runs, ax=axes[1, 0]).set_title("Where 4,000 starts end on Himmelblau's function")

    x = np.linspace(-4, 6, 25)
    y = peak(x, 2.0, 1.0, 1.2) + np.random.default_rng(0).normal(0, 0.2, x.size)
    fit = jo.curve_fit(peak, x, y, [1.0, 0.0, 1.0])
    jo.plot.fit(peak, x, y, fit, ax=axes[1, 1]).set_title("A fit")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main().savefig(sys.argv[1] if len(sys.argv) > 1 else "gallery.png", dpi=90)
