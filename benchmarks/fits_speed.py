"""Speed of many small curve fits, and the time to compile one, against the JAX peers."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

import jaxopt_local as jo

from .harness import Table, jitted, race, scheduled, show

FITS = 10_000
X = np.linspace(0, 10, 50)
NOISE = 0.05
PEER_TOLERANCE = 1e-8


class Case(NamedTuple):
    """A model, the box from which its true parameters are drawn, and the start of every fit."""

    model: Callable[..., Array]
    lowest: tuple[float, ...]
    highest: tuple[float, ...]
    start: tuple[float, ...]

    def data(self, count: int) -> Array:
        rng = np.random.default_rng(0)
        truth = rng.uniform(self.lowest, self.highest, (count, len(self.start)))
        return jax.vmap(lambda p: self.model(X, *p))(truth) + rng.normal(0, NOISE, (count, X.size))

    def residuals(self, p: Array, y: Array) -> Array:
        return self.model(X, *p) - y

    def ours(self, y: Array) -> Array:
        return jo.curve_fit(self.model, X, y, np.array(self.start)).x

    def ours_with_errors(self, y: Array) -> tuple[Array, Array]:
        fit = jo.curve_fit(self.model, X, y, np.array(self.start))
        return fit.x, fit.stderr

    def optimistix(self, y: Array) -> Array:
        solver = optx.LevenbergMarquardt(PEER_TOLERANCE, PEER_TOLERANCE)
        start = jnp.array(self.start)
        return optx.least_squares(self.residuals, solver, start, y, throw=False).value


def gaussian(x: Array, height: Array, centre: Array, width: Array, floor: Array) -> Array:
    return height * jnp.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def lorentzian(x: Array, height: Array, centre: Array, width: Array, floor: Array) -> Array:
    return height / (1 + ((x - centre) / width) ** 2) + floor


def decay(x: Array, height: Array, rate: Array, floor: Array) -> Array:
    return height * jnp.exp(-rate * x) + floor


def ringing(
    x: Array, height: Array, rate: Array, pitch: Array, phase: Array, floor: Array
) -> Array:
    return height * jnp.exp(-rate * x) * jnp.cos(pitch * x + phase) + floor


_PEAKS = ((1, 4, 0.7, 0), (3, 6, 1.5, 0.5), (1.5, 5.0, 1.0, 0.1))
CASES = {
    "Gaussian peak": Case(gaussian, *_PEAKS),
    "Lorentzian peak": Case(lorentzian, *_PEAKS),
    "Exponential decay": Case(decay, (1, 0.3, 0), (3, 1.5, 0.5), (1.0, 1.0, 0.1)),
    "Damped wave": Case(
        ringing, (1, 0.1, 1.8, 0, 0), (3, 0.4, 2.2, 1, 0.5), (1.5, 0.2, 2.0, 0.5, 0.1)
    ),
}


def _batch_row(name: str, case: Case) -> list[Any]:
    data = case.data(FITS)
    entrants = {
        "ours": jitted(jax.vmap(case.ours), data),
        "with errors": jitted(jax.vmap(case.ours_with_errors), data),
    }
    ours, with_errors, *peers = race(entrants | scheduled(case.optimistix, data), 3).values()
    best = min(peers, key=lambda timing: timing.run)
    sums = [
        np.sum(np.square(jax.vmap(case.residuals)(timing.output, data)), axis=1)
        for timing in (ours, best)
    ]
    solved = (f"{np.mean(found <= np.fmin(*sums) * (1 + 1e-10)):.2%}" for found in sums)
    milliseconds = (1000 * timing.run for timing in (ours, with_errors, *peers))
    return [name, len(case.start), *milliseconds, best.run / ours.run, " / ".join(solved)]


def tables() -> Iterator[Table]:
    yield Table(
        f"{FITS:,} small curve fits",
        f"{X.size} noisy points each, float64, warm, in ms. Ours is `curve_fit` at its defaults "
        f"under plain `jax.vmap`. Optimistix's Levenberg-Marquardt has tolerances of "
        f"{PEER_TOLERANCE:g} and the better of two schedules. A fit is solved if its residual sum "
        "is the lower of the two, to 10 digits.",
        [
            "Model",
            "Parameters",
            "Ours",
            "With standard errors",
            "Optimistix, vmap",
            "Optimistix, lax.map",
            "Speed-up",
            "Solved: ours / Optimistix",
        ],
        [_batch_row(name, case) for name, case in CASES.items()],
    )


if __name__ == "__main__":
    show(tables())
