"""Batches of solves on a modelled H100, against Optimistix."""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_local as jo
from jaxopt_local._engine.vmap import side_by_side

from . import gpu_jobs
from .batch_speed import dixon_price, singular_wells, wells
from .gpu_cost import Cost, cost
from .gpu_jobs import PEER_TOLERANCE
from .harness import Table, show

LANES, MANY_LANES, RESTARTS = 4096, 65_536, 1024


def rank_one(x: Array) -> Array:
    """Its minima form a curve, since either factor may take the scale."""
    return jnp.sum((jnp.outer(x[:3], x[3:]) - np.array([[2, 1, 0], [1, 3, 1], [1, 1, 1]])) ** 2)


OBJECTIVES = [
    ("Rosenbrock", jo.problems.rosenbrock, 2),
    ("Rosenbrock", jo.problems.rosenbrock, 10),
    ("Quartic wells", wells, 8),
    ("Singular minima", singular_wells, 6),
    ("A curve of minima", rank_one, 6),
    ("Dixon-Price", dixon_price, 6),
]


def _cells(counted: Cost) -> list[Any]:
    return [f"{counted.launches:,}", f"{counted.waits:,}", counted.gigabytes, counted.ms]


def against_optimistix() -> Table:
    jobs = {f"BFGS: {name}, n = {n}": gpu_jobs.bfgs(fun, n) for name, fun, n in OBJECTIVES}
    rows = []
    for name, job in (jobs | {"Fit of a decay": gpu_jobs.fit()}).items():
        ours, peer = (cost(jax.vmap(solve), job.batch(LANES)) for solve in (job.ours, job.peer))
        rows.append([name, *_cells(ours), peer.ms, peer.ms / ours.ms])
    return Table(
        f"{LANES:,} solves on a modelled H100",
        "A model, not a measurement. XLA's GPU compiler builds the program, and a run on the CPU "
        "counts the trips of its loops. A launch is taken as 2.5 µs, a wait for the host as 10 µs "
        f"and memory as 2.5 TB/s. Optimistix has tolerances of {PEER_TOLERANCE:g}; at the singular "
        "minima most of its lanes run to its cap of 2,000 steps, and on the curve its slowest "
        "takes over 1,500, against a median of 39. On Dixon-Price it stops at a saddle, and we go "
        "on. The quartic wells and the singular minima have led to changes in our methods.",
        ["Job", "Launches", "Waits", "GB moved", "Modelled ms", "Optimistix's", "Speed-up"],
        rows,
    )


def searches() -> Table:
    jobs = {method: gpu_jobs.search(method) for method in ("ras", "cross-entropy")}
    costs = {name: cost(jax.vmap(job.ours), job.batch(RESTARTS)) for name, job in jobs.items()}
    return Table(
        f"{RESTARTS:,} searches on a modelled H100",
        "A rippled bowl in three variables, with bounds.",
        ["Method", "Launches", "Waits", "GB moved", "Modelled ms"],
        [[f"`{name}`", *_cells(counted)] for name, counted in costs.items()],
    )


def stragglers() -> Table:
    job, rows = gpu_jobs.bfgs(wells, 8), []
    for label, threshold in (("Dropped", side_by_side.MANY_LANES), ("Kept", 2 * MANY_LANES)):
        jax.clear_caches()
        with mock.patch.object(side_by_side, "MANY_LANES", threshold):
            rows.append([label, *_cells(cost(jax.vmap(job.ours), job.batch(MANY_LANES)))])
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
