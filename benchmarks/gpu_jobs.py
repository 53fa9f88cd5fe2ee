"""Batches for a GPU, real or modelled, each with its counterpart in Optimistix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

import jaxopt_local as jo

from . import peers

PEER_TOLERANCE = 1e-9
TIMES = np.linspace(0, 4, 40)


class Job(NamedTuple):
    """Two solvers of one lane, which return the value reached, and the inputs of so many lanes."""

    ours: Callable[[Array], Array]
    peer: Callable[[Array], Array]
    batch: Callable[[int], Array]


def bfgs(fun: peers.Objective, n: int) -> Job:
    peer = peers.optimistix_bfgs(fun, PEER_TOLERANCE)
    return Job(
        lambda x0: fun(jo.minimize(fun, x0).x),
        lambda x0: fun(peer(x0)),
        lambda lanes: jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (lanes, n))),
    )


def decay(t: Array, height: Array, rate: Array, floor: Array) -> Array:
    return height * jnp.exp(-rate * t) + floor


def fit() -> Job:
    def misfit(p: Array, y: Array) -> Array:
        return decay(TIMES, *p) - y

    def ours(y: Array) -> Array:
        return jnp.sum(misfit(jo.curve_fit(decay, TIMES, y, np.ones(3)).x, y) ** 2)

    def peer(y: Array) -> Array:
        solver = optx.LevenbergMarquardt(PEER_TOLERANCE, PEER_TOLERANCE)
        found = optx.least_squares(misfit, solver, jnp.ones(3), y, throw=False)
        return jnp.sum(misfit(found.value, y) ** 2)

    def batch(lanes: int) -> Array:
        rng = np.random.default_rng(0)
        heights, rates = rng.uniform(1, 3, (lanes, 1)), rng.uniform(0.5, 2, (lanes, 1))
        return decay(TIMES, heights, rates, 0.3) + 0.02 * rng.normal(size=(lanes, TIMES.size))

    return Job(ours, peer, batch)


def ripples(x: Array) -> Array:
    return jnp.sum(x**2 + 1 - jnp.cos(3 * x))


def search(method: str) -> Job:
    """Optimistix has no such method, so its Nelder-Mead stands in, without the bounds."""

    def start(key: Array) -> Array:
        return jax.random.uniform(key, (3,), minval=-3, maxval=3)

    def ours(key: Array) -> Array:
        return jo.minimize(ripples, start(key), method=method, key=key, bounds=(-5, 5)).fun

    def peer(key: Array) -> Array:
        solver, options = optx.NelderMead(1e-8, 1e-8), {"max_steps": 2000, "throw": False}
        return ripples(optx.minimise(lambda x, _: ripples(x), solver, start(key), **options).value)

    return Job(ours, peer, lambda lanes: jax.random.split(jax.random.key(0), lanes))


TIMED = {
    "bfgs": bfgs(jo.problems.rosenbrock, 10),
    "fit": fit(),
    **{method: search(method) for method in ("ras", "cross-entropy")},
}
