"""The cost of profile intervals beside lmfit's, and of a step in a wide fit."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import jaxopt_local as jo

from .harness import Table, jitted, race, race_to_compile, show

FITS, PEER_FITS, STEPS = 1000, 100, 30
T = np.linspace(0, 8, 40)


def two_decays(p: Any, np: Any = np) -> tuple[Any, list[Any]]:
    """The curve, and the columns of its Jacobian."""
    fast, slow = np.exp(-T / p[1]), np.exp(-T / p[3])
    columns = [fast, p[0] * fast * T / p[1] ** 2, slow, p[2] * slow * T / p[3] ** 2]
    return p[0] * fast + p[2] * slow, columns


def peak(p: Any, np: Any = np) -> tuple[Any, list[Any]]:
    z = (T - p[1]) / p[2]
    shape = np.exp(-(z**2) / 2)
    return p[0] * shape, [shape, p[0] * shape * z / p[2], p[0] * shape * z**2 / p[2]]


CASES = {"Two decays": (two_decays, [2, 0.5, 1, 4.0], 0.03), "A peak": (peak, [2, 4, 1.0], 0.1)}


def _lmfit(model: Any, start: list[float], y: np.ndarray) -> np.ndarray:
    def residuals(p: lmfit.Parameters) -> np.ndarray:
        return model([own.value for own in p.values()])[0] - y

    def jacobian(p: lmfit.Parameters) -> np.ndarray:
        columns = model([own.value for own in p.values()])[1]
        return np.array([c for c, own in zip(columns, p.values(), strict=True) if own.vary])

    parameters = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(start)})
    minimizer = lmfit.Minimizer(residuals, parameters, Dfun=jacobian, col_deriv=True)
    ends = lmfit.conf_interval(minimizer, minimizer.leastsq(), sigmas=[0.95])
    return np.array([[rows[0][1], rows[2][1]] for rows in ends.values()]).T


def _profile_row(name: str, model: Any, start: list[float], noise: float) -> list[Any]:
    data = model(start)[0] + np.random.default_rng(0).normal(0, noise, (FITS, T.size))

    def fit(y: Array, intervals: str | None = "profile") -> jo.FitResult:
        return jo.curve_fit(lambda _, *p: model(p, jnp)[0], T, y, start, intervals=intervals)

    ours = race({"ours": jitted(jax.vmap(lambda y: jnp.stack(fit(y).intervals)), data)})["ours"]
    began = time.perf_counter()
    theirs = np.array([_lmfit(model, start, y) for y in data[:PEER_FITS]])
    peer = (time.perf_counter() - began) * FITS / PEER_FITS
    gap = np.max(np.abs(ours.output[:PEER_FITS] - theirs) / np.diff(theirs, axis=1))
    (plain, _), (both, _) = race_to_compile([lambda y: fit(y, None), fit], data[0])
    return [name, ours.run, peer, peer / ours.run, f"{gap:.0e}", plain, both, both / plain]


def _wide_row(dtype: Any) -> list[Any]:
    rng, sizes = np.random.default_rng(0), [1, 50, 50, 50, 1]
    layers = [
        (rng.normal(0, 1.5 / rows**0.5, (rows, columns)), rng.normal(0, 0.5, columns))
        for rows, columns in itertools.pairwise(sizes)
    ]
    x0, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(dtype), layers))
    t = jnp.linspace(-1, 1, 66, dtype=dtype)

    def residuals(x: Array) -> Array:
        *hidden, (weights, bias) = unravel(x)
        signal = t[:, None]
        for own, offset in hidden:
            signal = jnp.tanh(signal @ own + offset)
        return (signal @ weights + bias)[:, 0] - jnp.sin(6 * t)

    def plain_step(_: int, x: Array) -> Array:
        jacobian = jax.jacrev(residuals)(x)
        factors = jax.scipy.linalg.cho_factor(jacobian @ jacobian.T + 10 * jnp.eye(66, dtype=dtype))
        return x - jax.scipy.linalg.cho_solve(factors, residuals(x)) @ jacobian

    stop = jo.Stop(max_evals=STEPS)
    ours, plain = race(
        {
            "ours": jitted(lambda x: jo.least_squares(residuals, x, stop=stop).nfev, x0),
            "plain": jitted(lambda x: lax.fori_loop(0, STEPS, plain_step, x), x0),
        }
    ).values()
    each = 1000 * ours.run / int(ours.output), 1000 * plain.run / STEPS
    return [np.dtype(dtype).name, *each, each[0] / each[1]]


def tables() -> Iterator[Table]:
    yield Table(
        f"Profile intervals of {FITS:,} fits",
        "Seconds for the fits and both ends of each parameter's 95% interval, warm. lmfit has the "
        f"Jacobian in closed form, and its time is scaled from {PEER_FITS} fits. The gap is the "
        "largest between the two, as a share of the interval. The first calls are of one fit.",
        [
            *("Model", "Ours", "lmfit", "Speed-up", "Gap"),
            *("First call without (s)", "With", "Times as long"),
        ],
        [_profile_row(name, *case) for name, case in CASES.items()],
    )
    yield Table(
        "A step of a wide fit",
        f"A network with 5,251 weights on 66 points: ms for each of the first {STEPS} steps of "
        "`lm`, beside a bare step by Cholesky's factor of JJᵀ + λI with λ fixed.",
        ["Precision", "Ours", "Bare step", "Times as long"],
        [_wide_row(dtype) for dtype in (np.float64, np.float32)],
    )


if __name__ == "__main__":
    show(tables())
