"""Thousands of small BFGS solves in one batch, against the peers under each schedule."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxopt_local as jo

from . import peers
from .harness import Entrant, Table, Timing, eager, jitted, race, scheduled, show

STARTS = 4096
GTOL = 1e-6
_SAMPLE = 64


def soft_maximum(x: Array) -> Array:
    rows = np.random.default_rng(0).normal(size=(3 * x.size, x.size))
    return jax.nn.logsumexp(rows @ x) + 0.01 * jnp.sum(x**2)


def wells(x: Array) -> Array:
    return jnp.sum((x**2 - 1) ** 2) + 0.1 * jnp.sum(x * jnp.roll(x, 1))


def singular_wells(x: Array) -> Array:
    return jnp.sum((x[:3] ** 2 - 1) ** 2) + jnp.sum((x[3:] - x[:3]) ** 4)


def dixon_price(x: Array) -> Array:
    """Most starts lead to a degenerate saddle, at which f is 2/3."""
    return (x[0] - 1) ** 2 + jnp.sum(np.arange(2, x.size + 1) * (2 * x[1:] ** 2 - x[:-1]) ** 2)


PROBLEMS = [
    ("Rosenbrock", jo.problems.rosenbrock, 2),
    ("Log-sum-exp", soft_maximum, 5),
    ("Singular minima", singular_wells, 6),
    ("Dixon-Price", dixon_price, 6),
    ("Quartic wells", wells, 8),
    ("Rosenbrock", jo.problems.rosenbrock, 10),
    ("Rosenbrock", jo.problems.rosenbrock, 20),
]
OURS = "jaxopt_local"
OBJECTIVE = ("objective alone", "lax.map")
PEER_TOLERANCE = 1e-9
Who = tuple[str, str]


def gradient_sizes(fun: peers.Objective, x: Array) -> Array:
    return jnp.max(jnp.abs(jax.vmap(jax.grad(fun))(x)), axis=1)


def _entrants(fun: peers.Objective, starts: Array) -> dict[Who, Entrant]:
    def solve(x0: Array) -> tuple[Array, Array]:
        result = jo.minimize(fun, x0)
        return result.x, result.nfev

    def unchecked(x0: Array) -> Array:
        return jo.minimize(fun, x0, stop=jo.Stop(check=False)).x

    entrants = {
        (OURS, "vmap"): jitted(jax.vmap(solve), starts),
        (OURS, "multistart"): eager(lambda: jo.multistart(fun, starts).runs.x),
        (OURS, "check=False"): jitted(jax.vmap(unchecked), starts),
        OBJECTIVE: jitted(lambda x: lax.map(jax.value_and_grad(fun), x), jnp.tile(starts, (16, 1))),
    }
    solvers = {
        "Optimistix": peers.optimistix_bfgs(fun, PEER_TOLERANCE),
        "Optax": peers.optax_lbfgs(fun, GTOL),
        # Some of its lanes never stop, and would hold up the batch for minutes.
        "JAXopt": peers.jaxopt_solver("BFGS", fun, GTOL, max_steps=40 + 8 * starts.shape[1]),
    }
    for name, solver in solvers.items():
        entrants |= {(name, way): entrant for way, entrant in scheduled(solver, starts).items()}
    return entrants


def _scipy_timing(fun: peers.Objective, starts: Array) -> Timing:
    solve, sample = peers.scipy_solver("BFGS", fun, gtol=GTOL), np.asarray(starts[:_SAMPLE])
    solve(sample[0])
    (timing,) = race({"": Entrant(lambda: np.stack([solve(x0) for x0 in sample]))}, 0.1).values()
    return timing._replace(run=timing.run * len(starts) / _SAMPLE)


class _Rows(NamedTuple):
    ratios: list[Any]
    costs: list[Any]
    details: list[list[Any]]


def _measure(name: str, fun: peers.Objective, n: int) -> _Rows:
    starts = jax.random.uniform(jax.random.key(0), (STARTS, n), minval=-2, maxval=2)
    label = f"{name}, n = {n}"
    timings = race(_entrants(fun, starts)) | {("SciPy", "loop"): _scipy_timing(fun, starts)}
    alone = timings.pop(OBJECTIVE)
    batched = timings[OURS, "vmap"]
    x, nfev = batched.output
    timings[OURS, "vmap"] = batched._replace(output=x)

    sizes = {who: gradient_sizes(fun, timing.output) for who, timing in timings.items()}
    solved = {who: float(jnp.mean(size <= GTOL)) for who, size in sizes.items()}
    details = [
        [
            *(label, *who, "" if np.isnan(t.compile) else t.compile, 1e3 * t.run),
            *(f"{solved[who]:.1%}", f"{np.median(sizes[who]):.0e}"),
        ]
        for who, t in timings.items()
    ]
    ours = [timing.run for who, timing in timings.items() if who[0] == OURS]
    counted = {who: t.run for who, t in timings.items() if who[0] != OURS and solved[who] >= 0.9}
    under_vmap = min((run for who, run in counted.items() if who[1] == "vmap"), default=np.nan)
    fastest, evaluations = min(counted.values()), int(nfev.sum())
    costs = [
        *(label, evaluations / STARTS, 1e9 * alone.run / len(alone.output[0])),
        *(1e9 * seconds / evaluations for seconds in (batched.run, fastest, under_vmap)),
    ]
    return _Rows([label, under_vmap / ours[0], *(fastest / run for run in ours)], costs, details)


def tables() -> Iterator[Table]:
    ratios, costs, details = zip(*(_measure(*problem) for problem in PROBLEMS), strict=True)
    yield Table(
        f"{STARTS:,} BFGS solves: speed-up",
        "Starts uniform in [-2, 2], float64, our default settings. A start is solved if no entry "
        f"of the gradient is above {GTOL:g}, and a peer counts where it solves 90% of them. "
        "Speed-ups are over the fastest peer under any schedule, but for the first column. "
        "The eager `multistart` uses both cores. On Dixon-Price most starts come to a degenerate "
        "stationary point: the peers stop there, and we probe it and start again.",
        [
            "Problem",
            "`vmap`, over peers under `vmap`",
            "`vmap`",
            "Eager `multistart`",
            "`vmap`, `check=False`",
        ],
        ratios,
    )
    yield Table(
        f"{STARTS:,} BFGS solves: what limits them",
        "Nanoseconds for each evaluation that we make, one start at a time. Beyond the objective, "
        "ours go on the Wolfe search, the update, the stopping rule and the check, in code that "
        "XLA does not vectorise for so few variables. A peer's column is its whole time over our "
        "evaluations: what each could take for us to be level with it. The objective alone is "
        "under `lax.map`, which JAX 0.10 runs op by op for the log-sum-exp.",
        ["Problem", "Evaluations", "Objective alone", "Ours", "Best peer", "Best under `vmap`"],
        costs,
    )
    yield Table(
        f"{STARTS:,} BFGS solves: times",
        f"Optimistix has tolerances of {PEER_TOLERANCE:g} and 2,000 steps. The other peers stop at "
        f"a gradient of {GTOL:g}, which is earlier than we do: the last column is the median "
        f"reached. Optax runs its L-BFGS. SciPy's time is scaled up from {_SAMPLE} starts.",
        ["Problem", "Solver", "Schedule", "Compile (s)", "Run (ms)", "Solved", "Gradient"],
        [row for rows in details for row in rows],
    )


if __name__ == "__main__":
    show(tables())
