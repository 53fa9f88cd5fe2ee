"""Evaluations a second of the random searches, against evosax and a NumPy loop."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES, SimpleES, iAMaLGaM_Full
from jax import lax

import jaxopt_local as jo

from .harness import Table, show, time_call, time_jitted, time_schedules

N, RESTARTS, SCALE = 10, 1024, 0.5
# Short enough that no run ends early, so both sides do the same work.
EVALUATIONS = 500
RAS_EVALUATIONS = 2000


def rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def ellipsoid(x: Any) -> Any:
    return (_WEIGHTS * x * x).sum()


_WEIGHTS = 10 ** np.linspace(0, 6, N)
PROBLEMS = {"Rosenbrock": rosenbrock, "ellipsoid": ellipsoid}
# evosax has no cross-entropy method. These two refit the same kinds of Gaussian to an elite.
PAIRS = [
    ("cma-es", jo.CMAES(population=10, scale=SCALE), CMA_ES),
    ("cross-entropy", jo.CrossEntropy(population=50, scale=SCALE), iAMaLGaM_Full),
    (
        "cross-entropy, diagonal",
        jo.CrossEntropy(population=50, covariance="diagonal", scale=SCALE),
        SimpleES,
    ),
]


def starts() -> jax.Array:
    return jax.random.uniform(jax.random.key(0), (RESTARTS, N), minval=-2, maxval=2)


def ours(fun: Callable[..., Any], method: jo.Method, budget: int) -> tuple[float, float, float]:
    """Evaluations a second under jit and in an eager call, and the median value reached."""

    def search(x0: jax.Array) -> jo.Result:
        stop = jo.Stop(max_evals=budget)
        return jo.multistart(fun, x0, method=method, stop=stop, key=jax.random.key(1))

    x0 = starts()
    jitted = time_jitted(search, x0)
    runs = jitted.output.runs
    count = int(runs.nfev.sum())
    return count / jitted.run, count / time_call(lambda: search(x0))[0], float(np.median(runs.fun))


def evosax(fun: Callable[..., Any], algorithm: Any, population: int) -> tuple[float, float]:
    """Evaluations a second under its better schedule, and the median value reached."""
    strategy = algorithm(population_size=population, solution=jnp.zeros(N))
    params = strategy.default_params
    if hasattr(params, "std_init"):
        params = params.replace(std_init=SCALE)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(fun)(points), state, params)[0], None

    def search(lane: tuple[jax.Array, jax.Array]) -> jax.Array:
        x0, key = lane
        keys = jax.random.split(key, EVALUATIONS // population)
        return lax.scan(generation, strategy.init(key, x0, params), keys)[0].best_fitness

    lanes = (starts(), jax.random.split(jax.random.key(1), RESTARTS))
    best = min(time_schedules(search, lanes).values(), key=lambda timing: timing.run)
    return RESTARTS * EVALUATIONS / best.run, float(np.median(best.output))


def numpy_ras(fun: Callable[..., Any], restarts: int = 8) -> float:
    """Evaluations a second of the textbook RAS as a plain loop, which is the same for any count."""
    generator, count, points = np.random.default_rng(0), 0, np.asarray(starts())
    began = time.perf_counter()
    for x in points[:restarts]:
        basis, f, limit = SCALE * np.eye(N), fun(x), count + RAS_EVALUATIONS
        while count < limit:
            shot, stretch = basis @ generator.uniform(-1, 1, N), 1 / 1.3
            for trial in (x + shot, x - shot):
                value, count = fun(trial), count + 1
                if value < f:
                    x, f, stretch = trial, value, 1.3
                    break
            basis += (stretch - 1) / (shot @ shot) * np.outer(shot, shot @ basis)
    return count / (time.perf_counter() - began)


def objective_alone(fun: Callable[..., Any]) -> float:
    """Evaluations a second of the objective on stored points, under its better schedule."""
    points = jnp.tile(starts(), (64, 1))
    return len(points) / min(timing.run for timing in time_schedules(fun, points).values())


def population_table() -> Table:
    rows = []
    for name, method, peer in PAIRS:
        for problem, fun in PROBLEMS.items():
            jitted, eager, reached = ours(fun, method, EVALUATIONS)
            rate, peer_reached = evosax(fun, peer, method.population)
            rates = [jitted / 1e6, eager / 1e6, rate / 1e6, jitted / rate, eager / rate]
            rows.append([name, peer.__name__, problem, *rates, reached, peer_reached])
    return Table(
        f"{RESTARTS:,} restarts of the population methods, n = {N}",
        f"Millions of evaluations a second, with equal populations and {EVALUATIONS} evaluations "
        "a run. evosax has no cross-entropy method, so its nearest relatives stand in; it gets "
        "the better of vmap and lax.map. The last columns are the median value reached.",
        [
            *("Method", "Peer", "Problem", "Jitted", "Eager", "evosax"),
            *("Jitted ratio", "Eager ratio", "Our value", "Its value"),
        ],
        rows,
        speedups=["Jitted ratio"],
    )


def ras_table() -> Table:
    rows = []
    for problem, fun in PROBLEMS.items():
        jitted, eager, _ = ours(fun, jo.RAS(scale=SCALE), RAS_EVALUATIONS)
        loop, alone = numpy_ras(fun), objective_alone(fun)
        rates = [rate / 1e6 for rate in (jitted, eager, loop, alone)]
        rows.append([problem, *rates, jitted / loop, eager / loop, jitted / alone])
    return Table(
        f"{RESTARTS:,} restarts of ras, n = {N}",
        f"Millions of evaluations a second, with at most {RAS_EVALUATIONS:,} a run. An eager call "
        "uses every core; the NumPy loop uses one.",
        [
            *("Problem", "Jitted", "Eager", "NumPy loop", "Objective alone"),
            *("Jitted / NumPy", "Eager / NumPy", "Jitted / objective"),
        ],
        rows,
        speedups=["Jitted / NumPy"],
    )


def tables() -> Iterator[Table]:
    yield population_table()
    yield ras_table()


if __name__ == "__main__":
    show(tables())
