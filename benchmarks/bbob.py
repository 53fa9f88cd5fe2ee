"""The derivative-free methods on COCO's 24 BBOB functions, against SciPy and the cma package."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cma
import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_local as jo

from .harness import Table, show

DIMENSIONS = (2, 10)
INSTANCES = {2: 5, 10: 3}
EVALUATIONS_PER_VARIABLE = 2000
TARGETS = 10.0 ** np.linspace(2, -8, 51)
# Starts are uniform in ±4, and every method that takes a first scale gets this one.
START, SCALE = 4.0, 2.0
# For restarts with doubling populations. Our rules were chosen on instances 1 to 3 and 9 to 21.
DOUBLING_N, DOUBLING_BUDGETS, DOUBLING_INSTANCES = 5, (10_000, 25_000), range(4, 9)
FIRST_POPULATION, EDGE = 8, 5.0

OURS = {
    "nelder-mead": jo.NelderMead(scale=SCALE),
    "quadratic-model": jo.QuadraticModel(scale=SCALE),
    "cma-es": jo.CMAES(scale=SCALE),
    "differential-evolution": jo.DifferentialEvolution(scale=SCALE),
    "ras": jo.RAS(scale=SCALE),
    "ras, textbook": jo.RAS(rho=1.3, invariant=False, growth=1.0, restart=False, scale=SCALE),
    "cross-entropy": jo.CrossEntropy(scale=SCALE),
    "cross-entropy, textbook": jo.CrossEntropy(
        smoothing=0.0, drift=0.0, covariance="diagonal", restart=False, scale=SCALE
    ),
    "inertial-shaker": jo.InertialShaker(scale=SCALE),
}


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


class Scored:
    """One function, which keeps the lowest error seen within the budget."""

    def __init__(self, function: int, n: int, instance: int, budget: int) -> None:
        self.problem = cocoex.BareProblem("bbob", function, n, instance)
        self.minimum = self.problem.best_value()
        self.left = budget
        self.error = np.inf

    @property
    def finished(self) -> bool:
        return self.left == 0 or self.error <= TARGETS[-1]

    def __call__(self, x: np.ndarray) -> float:
        if self.finished:
            raise Finished
        value = self.problem(x)
        self.left -= 1
        self.error = min(self.error, value - self.minimum)
        return value

    def values(self, points: np.ndarray) -> list[float]:
        return [np.nan if self.finished else self(x) for x in points]


def suite(n: int, instances: range | None = None, budget: int | None = None) -> list[Scored]:
    instances, budget = (
        instances or range(1, INSTANCES[n] + 1),
        budget or EVALUATIONS_PER_VARIABLE * n,
    )
    return [Scored(f, n, instance, budget) for f in range(1, 25) for instance in instances]


def score(functions: list[Scored]) -> float:
    return float(np.mean([function.error <= TARGETS for function in functions]))


@jax.jit
def _advance(searches: jo.AskTell, values: jax.Array) -> tuple[jo.AskTell, Any, Any]:
    searches = jax.vmap(jo.AskTell.tell)(searches, values)
    return searches, searches.ask(), searches.done


def run_ours(method: jo.Method, n: int, stop: jo.Stop | None = None) -> list[Scored]:
    """All functions side by side through ask/tell; a search that ends starts again."""
    functions = suite(n)

    @jax.jit
    @jax.vmap
    def begin(key: jax.Array) -> jo.AskTell:
        start_key, key = jax.random.split(key)
        x0 = jax.random.uniform(start_key, (n,), minval=-START, maxval=START)
        return jo.ask_tell(x0, method=method, key=key, stop=stop)

    @jax.jit
    @jax.vmap
    def renew(old: jo.AskTell, new: jo.AskTell) -> jo.AskTell:
        return jax.tree.map(lambda a, b: jnp.where(old.done, b, a), old, new)

    def keys(round_: int) -> jax.Array:
        return jax.random.split(jax.random.key(round_), len(functions))

    searches, restarts = begin(keys(0)), 0
    points = searches.ask()
    while not all(function.finished for function in functions):
        pairs = zip(functions, np.array(points), strict=True)
        values = np.array([function.values(rows) for function, rows in pairs])
        searches, points, done = _advance(searches, values)
        if any(not functions[lane].finished for lane in np.flatnonzero(np.asarray(done))):
            restarts += 1
            searches = renew(searches, begin(keys(restarts)))
            points = searches.ask()
    return functions


def ours_doubling(functions: list[Scored]) -> list[Scored]:
    """Every function has one solve with each population in turn, until its budget is spent."""

    def begin(population: int, key: jax.Array) -> jo.AskTell:
        start_key, key = jax.random.split(key)
        x0 = jax.random.uniform(start_key, (DOUBLING_N,), minval=-START, maxval=START)
        method = jo.CMAES(population, scale=SCALE)
        return jo.ask_tell(x0, method=method, key=key, bounds=(-EDGE, EDGE))

    population = FIRST_POPULATION
    while not all(function.finished for function in functions):
        keys = jax.random.split(jax.random.key(population), len(functions))
        searches = jax.jit(jax.vmap(functools.partial(begin, population)))(keys)
        points, done = searches.ask(), searches.done
        while lanes := [i for i in np.flatnonzero(~np.asarray(done)) if not functions[i].finished]:
            points, values = np.array(points), np.zeros(points.shape[:2])
            values[lanes] = [functions[lane].values(points[lane]) for lane in lanes]
            searches, points, done = _advance(searches, values)
        population *= 2
    return functions


def peer_doubling(functions: list[Scored]) -> list[Scored]:
    generator = np.random.default_rng(0)
    for function in functions:
        population = FIRST_POPULATION
        with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
            while True:
                x0, seed = (
                    generator.uniform(-START, START, DOUBLING_N),
                    generator.integers(1, 2**30),
                )
                cma_package(function, x0, seed, popsize=population, bounds=[-EDGE, EDGE])
                population *= 2
    return functions


def run_peer(solve: Callable[[Scored, np.ndarray, int], None], n: int) -> list[Scored]:
    functions, generator = suite(n), np.random.default_rng(0)
    for function in functions:
        with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
            while True:
                solve(function, generator.uniform(-START, START, n), generator.integers(1, 2**30))
    return functions


def scipy_nelder_mead(function: Scored, x0: np.ndarray, seed: int) -> None:
    simplex = np.vstack([x0, x0 + SCALE * np.eye(len(x0))])
    options = {"xatol": 1e-11, "fatol": 1e-11, "maxfev": 10**9, "maxiter": 10**9}
    options |= {"adaptive": True, "initial_simplex": simplex}
    scipy.optimize.minimize(function, x0, method="Nelder-Mead", options=options)


def scipy_evolution(function: Scored, x0: np.ndarray, seed: int) -> None:
    box = [(-EDGE, EDGE)] * len(x0)
    scipy.optimize.differential_evolution(function, box, rng=seed, tol=0, atol=1e-11, x0=x0)


def scipy_annealing(function: Scored, x0: np.ndarray, seed: int) -> None:
    scipy.optimize.dual_annealing(function, [(-EDGE, EDGE)] * len(x0), rng=seed, x0=x0)


def scipy_hopping(function: Scored, x0: np.ndarray, seed: int) -> None:
    scipy.optimize.basinhopping(function, x0, stepsize=SCALE, rng=seed)


def cma_package(function: Scored, x0: np.ndarray, seed: int, **options: Any) -> None:
    strategy = cma.CMAEvolutionStrategy(x0, SCALE, {"seed": int(seed), "verbose": -9, **options})
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, [function(x) for x in points])


PEERS = {
    "SciPy Nelder-Mead, adaptive": scipy_nelder_mead,
    "SciPy `differential_evolution`": scipy_evolution,
    "SciPy `dual_annealing`": scipy_annealing,
    "SciPy `basinhopping`": scipy_hopping,
    "cma package": cma_package,
}


def doubling_table() -> Table:
    rows = [
        [name, *(score(run(suite(DOUBLING_N, DOUBLING_INSTANCES, b))) for b in DOUBLING_BUDGETS)]
        for name, run in (("cma-es", ours_doubling), ("cma package", peer_doubling))
    ]
    return Table(
        "CMA-ES on BBOB with doubling populations",
        f"The same share at n = {DOUBLING_N}, in a box of ±{EDGE:g}, over "
        f"{len(DOUBLING_INSTANCES)} instances. The population starts at "
        f"{FIRST_POPULATION} and doubles whenever a solve ends.",
        ["Method", *(f"{budget:,} evaluations" for budget in DOUBLING_BUDGETS)],
        rows,
    )


def tables() -> Iterator[Table]:
    rows = [[name, *(score(run_ours(m, n)) for n in DIMENSIONS)] for name, m in OURS.items()]
    # SciPy's tolerance in place of the default rule, which spends evaluations on confirming.
    simplex, stop = OURS["nelder-mead"], jo.Stop(ftol=1e-11)
    rows.insert(
        1, ["nelder-mead, ftol=1e-11", *(score(run_ours(simplex, n, stop)) for n in DIMENSIONS)]
    )
    rows += [[name, *(score(run_peer(s, n)) for n in DIMENSIONS)] for name, s in PEERS.items()]
    yield Table(
        "Derivative-free search on BBOB",
        f"The share of 51 targets from 1e2 to 1e-8 reached within {EVALUATIONS_PER_VARIABLE:,}·n "
        f"evaluations, over 24 functions ({INSTANCES[2]} instances at n = 2, {INSTANCES[10]} at "
        f"n = 10). Every method restarts from a uniform point in ±{START:g} when it stops, with "
        f"first scale {SCALE:g} and an unchanged population. SciPy's global methods keep to "
        f"±{EDGE:g} if they need a box, and take differences for their local steps. "
        "Higher is better.",
        ["Method", *(f"n = {n}" for n in DIMENSIONS)],
        rows,
    )
    yield doubling_table()


if __name__ == "__main__":
    show(tables())
