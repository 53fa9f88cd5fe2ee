"""How often each kind of confidence interval holds the truth, by simulation."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxopt_local as jo

from .harness import Table, show

FITS, LEVEL = 4000, 0.95
Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def normal(rng: np.random.Generator, curve: np.ndarray) -> np.ndarray:
    return rng.normal(size=(FITS, curve.size))


def proportional(rng: np.random.Generator, curve: np.ndarray) -> np.ndarray:
    return normal(rng, curve) * curve / curve.mean()


def heavy(rng: np.random.Generator, curve: np.ndarray) -> np.ndarray:
    return rng.standard_t(2, (FITS, curve.size))


class Curve(NamedTuple):
    model: Callable[..., Array]
    x: np.ndarray
    truth: tuple[float, ...]
    noise: float
    draw: Draw = normal
    loss: str = "linear"

    def data(self, rng: np.random.Generator) -> np.ndarray:
        curve = np.asarray(self.model(self.x, *self.truth))
        return curve + self.noise * self.draw(rng, curve)

    def fit(self, y: Array, **options: Any) -> jo.FitResult:
        start = np.array(self.truth)
        return jo.curve_fit(
            self.model, self.x, y, start, loss=self.loss, f_scale=self.noise, **options
        )


class Likelihood(NamedTuple):
    loglik: Callable[[Array, Array], Array]
    truth: tuple[float, ...]
    data: Callable[[np.random.Generator], np.ndarray]

    def fit(self, y: Array, **options: Any) -> jo.FitResult:
        return jo.mle(self.loglik, np.array(self.truth), (y,), **options)


def two_decays(t: Array, fast: Array, short: Array, slow: Array, long: Array) -> Array:
    return fast * jnp.exp(-t / short) + slow * jnp.exp(-t / long)


def hill(dose: Array, top: Array, half: Array, slope: Array) -> Array:
    return top / (1 + (half / dose) ** slope)


def rise(t: Array, top: Array, time: Array) -> Array:
    return top * (1 - jnp.exp(-t / time))


def lorentzian(x: Array, height: Array, centre: Array, width: Array) -> Array:
    return height / (1 + ((x - centre) / width) ** 2)


def gamma(p: Array, waits: Array) -> Array:
    return jax.scipy.stats.gamma.logpdf(waits, p[0], scale=p[1])


DOSES = np.linspace(-2, 2, 60)
RATES = np.exp(1.5 + 0.5 * DOSES)


def logit(p: Array, outcomes: Array) -> Array:
    return jax.nn.log_sigmoid((2 * outcomes - 1) * p[1] * (DOSES - p[0]))


def poisson(p: Array, counts: Array) -> Array:
    return counts * (p[0] + p[1] * DOSES) - jnp.exp(p[0] + p[1] * DOSES)


_PEAK = lorentzian, np.linspace(-5, 5, 100), (2.0, 0.3, 1.2), 0.1
CASES: dict[str, Curve | Likelihood] = {
    "Two decays": Curve(two_decays, np.linspace(0, 8, 40), (2.0, 0.7, 1.0, 4.0), 0.05),
    "Hill's curve": Curve(hill, np.geomspace(0.1, 6, 12), (1.0, 2.0, 1.5), 0.06),
    "A rise to a plateau": Curve(rise, np.linspace(0.5, 5, 8), (10.0, 4.0), 0.5),
    "Gamma waits": Likelihood(gamma, (2.0, 1.5), lambda rng: rng.gamma(2.0, 1.5, (FITS, 40))),
    "Logit doses": Likelihood(
        logit,
        (0.3, 1.5),
        lambda rng: 1.0 * rng.binomial(1, special.expit(1.5 * (DOSES - 0.3)), (FITS, 60)),
    ),
    "A peak, noise in proportion": Curve(*_PEAK, proportional),
    "A peak, Student's noise, Huber's loss": Curve(*_PEAK, heavy, "huber"),
    "Overdispersed counts as Poisson's": Likelihood(
        poisson, (1.5, 0.5), lambda rng: 1.0 * rng.negative_binomial(3, 3 / (3 + RATES), (FITS, 60))
    ),
}


def _row(name: str, case: Curve | Likelihood) -> list[Any]:
    data, truth, cells = case.data(np.random.default_rng(0)), np.array(case.truth), []
    for cov in (None, "sandwich"):
        run = jax.vmap(lambda y, cov=cov: case.fit(y, cov=cov, intervals="profile", level=LEVEL))
        fit = jax.device_get(jax.jit(run)(data))
        dof = np.inf if fit.dof is None else fit.dof[:, None]
        half = stats.t.ppf((1 + LEVEL) / 2, dof) * fit.stderr
        for low, high in ((fit.x - half, fit.x + half), fit.intervals):
            shares = 100 * np.mean(((low <= truth) & (truth <= high))[fit.success], axis=0)
            cells.append(f"{shares.min():.1f} to {shares.max():.1f}")
    return [name, data.shape[1], *cells, int(np.sum(~fit.success))]


def tables() -> Iterator[Table]:
    yield Table(
        f"Coverage of {LEVEL:.0%} intervals",
        f"Each row is one `vmap` over {FITS:,} simulated data sets, fitted from the truth. A cell "
        "is the percentage of the successful fits whose interval holds the truth, from the worst "
        "parameter to the best; chance moves it by about 0.35. An end that is NaN is a miss. In "
        "the last three rows the noise is not what the fit assumes.",
        ["Model", "Points", "From `stderr`", "Profile", "Sandwich", "Both", "Failed fits"],
        [_row(name, case) for name, case in CASES.items()],
    )


if __name__ == "__main__":
    show(tables())
