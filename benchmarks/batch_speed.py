"""Thousands of small BFGS solves in one batch, against the peers under each schedule."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_local as jo

from . import peers
from .harness import Table, Timing, show, time_call, time_jitted, time_schedules

STARTS = 4096
GTOL = 1e-6
_SAMPLE = 64


def soft_maximum(x: Array) -> Array:
    rows = np.random.default_rng(0).normal(size=(3 * x.size, x.size))
    return jax.nn.logsumexp(rows @ x) + 0.01 * jnp.sum(x**2)


PROBLEMS = [
    ("Rosenbrock", jo.problems.rosenbrock, 2),
    ("Himmelblau", jo.problems.himmelblau, 2),
    ("Log-sum-exp", soft_maximum, 5),
    ("Rosenbrock", jo.problems.rosenbrock, 10),
    ("Rosenbrock", jo.problems.rosenbrock, 20),
]


def share_solved(fun: peers.Objective, x: Array) -> float:
    return float(jnp.mean(jnp.max(jnp.abs(jax.vmap(jax.grad(fun))(x)), axis=1) <= GTOL))


def _peer_timings(fun: peers.Objective, starts: Array) -> dict[tuple[str, str], Timing]:
    solvers = {
        "Optimistix": peers.optimistix_bfgs(fun, 1e-9),
        "Optax": peers.optax_lbfgs(fun, GTOL),
    }
    timings = {}
    for name, solve in solvers.items():
        timings |= {(name, way): timing for way, timing in time_schedules(solve, starts).items()}
    in_scipy, sample = peers.scipy_solver("BFGS", fun, gtol=GTOL), np.asarray(starts[:_SAMPLE])
    seconds, x = time_call(lambda: np.stack([in_scipy(x0) for x0 in sample]), seconds=0)
    return timings | {("SciPy", "loop"): Timing(0, seconds * len(starts) / _SAMPLE, x)}


def _measure(name: str, fun: peers.Objective, n: int) -> tuple[list[list[Any]], list[Any]]:
    starts = jax.random.uniform(jax.random.key(0), (STARTS, n), minval=-2, maxval=2)
    label = f"{name}, n = {n}"
    ours = {
        "vmap": time_jitted(jax.vmap(lambda x0: jo.minimize(fun, x0).x), starts),
        "jit(multistart)": time_jitted(lambda x0: jo.multistart(fun, x0).runs.x, starts),
        "multistart": Timing(np.nan, *time_call(lambda: jo.multistart(fun, starts).runs.x)),
    }
    theirs = _peer_timings(fun, starts)
    everyone = {("jaxopt_local", schedule): timing for schedule, timing in ours.items()} | theirs
    solved = {who: share_solved(fun, timing.output) for who, timing in everyone.items()}
    details = [
        [label, *who, "" if np.isnan(t.compile) else t.compile, 1e3 * t.run, f"{solved[who]:.1%}"]
        for who, t in everyone.items()
    ]
    counted = {who: timing.run for who, timing in theirs.items() if solved[who] >= 0.9}
    under_vmap = min((run for who, run in counted.items() if who[1] == "vmap"), default=np.nan)
    fastest = min(counted.values())
    return details, [
        label,
        under_vmap / ours["vmap"].run,
        *(fastest / t.run for t in ours.values()),
    ]


def tables() -> Iterator[Table]:
    details, ratios = zip(*(_measure(*problem) for problem in PROBLEMS), strict=True)
    yield Table(
        f"{STARTS:,} BFGS solves: speed-up",
        "Starts uniform in [-2, 2], float64, our default settings. A start is solved if no entry "
        f"of the gradient is above {GTOL:g}, and a peer counts where it solves 90% of them. "
        "Speed-ups are over the fastest peer under any schedule, but for the first column. "
        "The eager `multistart` uses both cores.",
        [
            "Problem",
            "`vmap`, over peers under `vmap`",
            "`vmap`",
            "Jitted `multistart`",
            "Eager `multistart`",
        ],
        ratios,
        speedups=["`vmap`, over peers under `vmap`", "`vmap`", "Eager `multistart`"],
    )
    yield Table(
        f"{STARTS:,} BFGS solves: times",
        f"Optax runs its L-BFGS. SciPy's time is scaled up from the first {_SAMPLE} starts.",
        ["Problem", "Solver", "Schedule", "Compile (s)", "Run (ms)", "Solved"],
        [row for rows in details for row in rows],
    )


if __name__ == "__main__":
    show(tables())
