"""Batches of solves on a modelled H100, against Optimistix."""

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

import jaxopt_local as jo
from jaxopt_local._engine.vmap import side_by_side

from . import peers
from .batch_speed import singular_wells, wells
from .gpu_cost import Cost, cost
from .harness import Table, show

LANES, MANY_LANES, RESTARTS = 4096, 65_536, 1024
PEER_TOLERANCE = 1e-9
TIMES = np.linspace(0, 4, 40)


def ripples(x: Array) -> Array:
    return jnp.sum(x**2 + 1 - jnp.cos(3 * x))


def decay(t: Array, height: Array, rate: Array, floor: Array) -> Array:
    return height * jnp.exp(-rate * t) + floor


def rank_one(x: Array) -> Array:
    """Its minima form a curve, since either factor may take the scale."""
    return jnp.sum((jnp.outer(x[:3], x[3:]) - np.array([[2, 1, 0], [1, 3, 1], [1, 1, 1]])) ** 2)


OBJECTIVES = [
    ("Rosenbrock", jo.problems.rosenbrock, 2),
    ("Rosenbrock", jo.problems.rosenbrock, 10),
    ("Quartic wells", wells, 8),
    ("Singular minima", singular_wells, 6),
    ("A curve of minima", rank_one, 6),
]


def _starts(count: int, n: int) -> Array:
    return jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (count, n)))


def _bfgs(fun: peers.Objective) -> peers.Solve:
    return lambda x0: jo.minimize(fun, x0).x


def _jobs() -> Iterator[tuple[str, Callable[[Array], Any], Callable[[Array], Any], Array]]:
    for name, fun, n in OBJECTIVES:
        peer = peers.optimistix_bfgs(fun, PEER_TOLERANCE)
        yield f"BFGS: {name}, n = {n}", _bfgs(fun), peer, _starts(LANES, n)

    def peer_fit(y: Array) -> Array:
        solver = optx.LevenbergMarquardt(PEER_TOLERANCE, PEER_TOLERANCE)
        return optx.least_squares(
            lambda p, y: decay(TIMES, *p) - y, solver, jnp.ones(3), y, throw=False
        ).value

    rng = np.random.default_rng(0)
    heights, rates = rng.uniform(1, 3, (LANES, 1)), rng.uniform(0.5, 2, (LANES, 1))
    data = decay(TIMES, heights, rates, 0.3) + 0.02 * rng.normal(size=(LANES, TIMES.size))
    yield "Fit of a decay", lambda y: jo.curve_fit(decay, TIMES, y, np.ones(3)).x, peer_fit, data


def _cells(counted: Cost) -> list[Any]:
    return [f"{counted.launches:,}", f"{counted.waits:,}", counted.gigabytes, counted.ms]


def against_optimistix() -> Table:
    rows = []
    for name, solve, peer_solve, batch in _jobs():
        ours, peer = (cost(jax.vmap(function), batch) for function in (solve, peer_solve))
        rows.append([name, *_cells(ours), peer.ms, peer.ms / ours.ms])
    return Table(
        f"{LANES:,} solves on a modelled H100",
        "A model, not a measurement. XLA's GPU compiler builds the program, and a run on the CPU "
        "counts the trips of its loops. A launch is taken as 2.5 µs, a wait for the host as 10 µs "
        f"and memory as 2.5 TB/s. Optimistix has tolerances of {PEER_TOLERANCE:g}; at the singular "
        "minima most of its lanes run to its cap of 2,000 steps, and on the curve its slowest "
        "takes over 1,500, against a median of 39. The quartic wells and the singular minima "
        "have led to changes in our methods.",
        ["Job", "Launches", "Waits", "GB moved", "Modelled ms", "Optimistix's", "Speed-up"],
        rows,
    )


def searches() -> Table:
    def restart(method: str) -> Callable[[Array], Array]:
        def solve(key: Array) -> Array:
            x0 = jax.random.uniform(key, (3,), minval=-3, maxval=3)
            return jo.minimize(ripples, x0, method=method, key=key, bounds=(-5, 5)).x

        return solve

    keys = jax.random.split(jax.random.key(0), RESTARTS)
    return Table(
        f"{RESTARTS:,} searches on a modelled H100",
        "A rippled bowl in three variables, with bounds.",
        ["Method", "Launches", "Waits", "GB moved", "Modelled ms"],
        [[f"`{m}`", *_cells(cost(jax.vmap(restart(m)), keys))] for m in ("ras", "cross-entropy")],
    )


def stragglers() -> Table:
    starts, rows = _starts(MANY_LANES, 8), []
    for label, threshold in (("Dropped", side_by_side.MANY_LANES), ("Kept", 2 * MANY_LANES)):
        jax.clear_caches()
        with mock.patch.object(side_by_side, "MANY_LANES", threshold):
            rows.append([label, *_cells(cost(jax.vmap(_bfgs(wells)), starts))])
    return Table(
        f"{MANY_LANES:,} BFGS solves on a modelled H100",
        "The quartic wells. Finished lanes are dropped once seven in eight have finished.",
        ["Finished lanes", "Launches", "Waits", "GB moved", "Modelled ms"],
        rows,
    )


def tables() -> Iterator[Table]:
    for table in (against_optimistix, searches, stragglers):
        yield table()


if __name__ == "__main__":
    show(tables())
