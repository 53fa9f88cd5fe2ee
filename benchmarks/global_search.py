"""Basin hopping, differential evolution and the quadratic model, beside SciPy's counterparts."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_local as jo
from examples.lennard_jones import energy

from .harness import Table, show

SEEDS = 20
GRADIENTS, VALUES = 5_000, 20_000
FOUND = 1e-3
MOST_DIGITS = 12


class Job(NamedTuple):
    name: str
    fun: Callable[[Array], Array]
    box: jo.Bounds
    minimum: float
    needs_box: bool = True  # L-BFGS-B's first step is as long as a box, which crushes a cluster.

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.box.lower, self.box.upper)

    @property
    def pairs(self) -> np.ndarray:
        return np.column_stack([self.box.lower, self.box.upper])


def jobs() -> list[Job]:
    larger = [case for case in jo.problems.collection("multimodal") if case.x0.size >= 4]
    cube = jo.Bounds(np.full(39, -2.0), np.full(39, 2.0))
    return [
        *(Job(case.name, case.fun, case.bounds, case.minimum) for case in larger),
        Job("13 atoms", lambda x: energy(x.reshape(13, 3)), cube, -44.326801, False),
    ]


class Finished(Exception):
    """The budget is spent, or the goal is reached."""


class Counted:
    """A function for SciPy, which keeps the lowest value within a budget."""

    def __init__(self, function: Callable[..., Any], budget: int, goal: float = -np.inf) -> None:
        self.function, self.left, self.goal, self.lowest = function, budget, goal, np.inf

    def __call__(self, x: np.ndarray) -> Any:
        if self.left == 0 or self.lowest <= self.goal:
            raise Finished
        found = jax.device_get(self.function(x))
        self.left -= 1
        self.lowest = np.fmin(self.lowest, found[0] if isinstance(found, tuple) else found)
        return found


def _until_finished(search: Callable[[], Any], again: bool = True) -> None:
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        search()
        while again:
            search()


def our_hopping(job: Job, rng: np.random.Generator) -> float:
    """The longest chain that keeps to the budget."""
    start, key, hops = job.start(rng)[None], jax.random.key(rng.integers(2**30)), 1000
    while (
        result := jo.multistart(job.fun, start, bounds=job.box, hops=hops, key=key)
    ).nfev > GRADIENTS and hops:
        hops = int(0.97 * hops * GRADIENTS / result.nfev)
    return float(result.fun)


def _basinhopping(job: Job, fun: Any, rng: Any, scaled: bool, hops: int = 10**6) -> Any:
    local = {"jac": True, "method": "L-BFGS-B", "bounds": job.pairs if job.needs_box else None}
    step = {"stepsize": np.ptp(job.pairs[0]) / 10, "interval": 10} if scaled else {}
    start = job.start(rng)
    return scipy.optimize.basinhopping(fun, start, hops, minimizer_kwargs=local, rng=rng, **step)


def scipy_hopping(scaled: bool, job: Job, rng: np.random.Generator) -> float:
    fun = Counted(_compiled(job.fun, True), GRADIENTS, job.minimum + FOUND)
    _until_finished(lambda: _basinhopping(job, fun, rng, scaled))
    return fun.lowest


def our_evolution(job: Job, rng: np.random.Generator) -> float:
    left, lowest = VALUES, np.inf
    while left > 0 and lowest > job.minimum + FOUND:
        result = jo.minimize(
            job.fun, job.start(rng), method="differential-evolution", bounds=job.box,
            stop=jo.Stop(max_evals=np.int32(left)), key=jax.random.key(rng.integers(2**30)),
        )  # fmt: skip
        left, lowest = (left - int(result.nfev)) * bool(result.success), np.fmin(lowest, result.fun)
    return lowest


def scipy_by_values(search: Callable[..., Any], job: Job, rng: np.random.Generator) -> float:
    fun = Counted(_compiled(job.fun, False), VALUES, job.minimum + FOUND)
    _until_finished(lambda: search(fun, job.pairs, rng=rng))
    return fun.lowest


@functools.cache
def _compiled(fun: Callable[..., Any], with_gradient: bool) -> Any:
    return jax.jit(jax.value_and_grad(fun) if with_gradient else fun)


def success_rates() -> Table:
    partial = functools.partial
    searches = {
        "`hops`": [our_hopping],
        "`basinhopping`": [partial(scipy_hopping, scaled) for scaled in (False, True)],
        "`differential-evolution`": [our_evolution],
        "SciPy's": [partial(scipy_by_values, scipy.optimize.differential_evolution)],
        "`dual_annealing`": [partial(scipy_by_values, scipy.optimize.dual_annealing)],
    }

    def hits(search: Callable[..., float], job: Job) -> int:
        values = [search(job, np.random.default_rng(seed)) for seed in range(SEEDS)]
        return int(np.sum(np.array(values) <= job.minimum + FOUND))

    rows: list[list[Any]] = [
        [job.name, *(max(hits(form, job) for form in forms) for forms in searches.values())]
        for job in jobs()
    ]
    return Table(
        "Global search at equal evaluations",
        f"Of {SEEDS} seeds, those that come within {FOUND:g} of the global minimum. One chain of "
        f"hops has {GRADIENTS:,} values with their gradients; `basinhopping` gets the better of "
        f"its default step and a tenth of the box, and no bounds on the atoms. The last three have "
        f"{VALUES:,} values alone, and start again if they end sooner. Our defaults were chosen "
        "on other problems.",
        ["Problem", *searches],
        [*rows, ["All", *np.sum([row[1:] for row in rows], axis=0)]],
    )


def _microseconds(search: Callable[[], Any]) -> float:
    """For each evaluation, in the fastest of a few runs."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        count = int(search())
        times.append(1e6 * (time.perf_counter() - start) / count)
    return min(times)


def speeds() -> Table:
    job, key = jobs()[2], jax.random.key(0)
    x0, stack = job.start(np.random.default_rng(0)), jax.jit(jax.vmap(job.fun, 1))

    def search(method: str, budget: int) -> Any:
        stop = jo.Stop(max_evals=budget)
        solve = functools.partial(jo.minimize, job.fun, method=method, bounds=job.box, stop=stop)
        return functools.partial(jax.jit(lambda x0: solve(x0, key=key).nfev), x0)

    def evolution() -> int:
        found = scipy.optimize.differential_evolution(
            stack, job.pairs, maxiter=100, rng=0, polish=False, vectorized=True, updating="deferred"
        )
        return (found.nit + 1) * len(found.population)

    hopping = jax.jit(lambda x: jo.multistart(job.fun, x, bounds=job.box, hops=200, key=key).nfev)
    with_gradient, plain = _compiled(job.fun, True), _compiled(job.fun, False)
    pairs = {
        "`hops`, `basinhopping`": (
            lambda: hopping(x0[None]),
            lambda: _basinhopping(job, with_gradient, np.random.default_rng(0), True, 200).nfev,
        ),
        "Differential evolution": (search("differential-evolution", 12_000), evolution),
        "`quadratic-model`, COBYQA": (
            search("quadratic-model", 200),
            lambda: _cobyqa(plain, x0, 200, bounds=job.pairs).nfev,
        ),
    }
    times = {name: [_microseconds(side) for side in pair] for name, pair in pairs.items()}
    return Table(
        "Speed of global search",
        "Microseconds for each evaluation of Rastrigin's function in eight variables, warm, on one "
        "core. SciPy gets the function compiled, and its evolution a whole generation in one call.",
        ["Methods", "Ours", "SciPy's", "Speed-up"],
        [[name, ours, theirs, theirs / ours] for name, (ours, theirs) in times.items()],
    )


def _cobyqa(fun: Any, x0: np.ndarray, budget: int, **keywords: Any) -> Any:
    options = {"maxfev": budget, "final_tr_radius": 1e-10}
    return scipy.optimize.minimize(fun, x0, method="COBYQA", options=options, **keywords)


def _our_lowest(fun: Any, x0: np.ndarray, method: str) -> float:
    search = jo.ask_tell(x0, method=method, stop=jo.Stop(max_evals=25 * x0.size))
    while not search.done:
        search = search.tell(np.asarray(fun(np.asarray(search.ask())[0])))
    return float(search.result().fun)


def _digits(problem: jo.problems.Case) -> list[float]:
    fun, x0 = jax.jit(problem.fun), problem.x0
    theirs = Counted(fun, 25 * x0.size)
    _until_finished(lambda: _cobyqa(theirs, x0, 25 * x0.size), again=False)
    ends = np.array(
        [*(_our_lowest(fun, x0, m) for m in ("quadratic-model", "nelder-mead")), theirs.lowest]
    )
    fit = scipy.optimize.least_squares(jax.jit(problem.residuals), x0, ftol=1e-15, xtol=1e-15)
    least = min(2 * fit.cost, ends.min())
    return list(-np.log10(np.maximum((ends - least) / (fun(x0) - least), 10.0**-MOST_DIGITS)))


def digits() -> Table:
    problems = jo.problems.collection("mgh")
    sizes = np.array([problem.x0.size for problem in problems])
    with np.errstate(all="ignore"):
        found = np.array([_digits(problem) for problem in problems])
    groups = {"2 or 3": sizes <= 3, "4 to 7": (sizes > 3) & (sizes <= 7), "8 or more": sizes > 7}
    return Table(
        "Digits within 25n evaluations",
        "The mean number of decades by which f has closed on its minimum, up to "
        f"{MOST_DIGITS}, on the Moré-Garbow-Hillstrom problems from their usual starts. COBYQA's "
        "last radius is lowered so that it uses its budget. Our constants were chosen on others.",
        ["Variables", "Problems", "`quadratic-model`", "`nelder-mead`", "SciPy's COBYQA"],
        [
            [name, int(chosen.sum()), *found[chosen].mean(axis=0)]
            for name, chosen in (groups | {"All": sizes > 0}).items()
        ],
    )


def constrained_calls() -> Table:
    def bowl(x: Array) -> Array:
        return jnp.sum(jnp.arange(1, x.size + 1) * (x - 1) ** 2)

    rows = []
    for name, fun in (("Bowl", bowl), ("Rosenbrock", jo.problems.rosenbrock)):
        for n in (2, 5):
            call = {
                "x0": np.zeros(n),
                "constraints": scipy.optimize.LinearConstraint(np.ones(n), ub=1),
            }
            ours = jo.minimize(fun, method="quadratic-model", **call)
            theirs = [
                scipy.optimize.minimize(jax.jit(fun), method=method, tol=1e-8, **call)
                for method in ("COBYQA", "COBYLA")
            ]
            assert ours.success and ours.fun <= theirs[0].fun + 1e-6
            rows.append([f"{name}, n = {n}", int(ours.nfev), *(peer.nfev for peer in theirs)])
    return Table(
        "Calls with one linear constraint",
        "From zeros, with Σx ≤ 1. SciPy's last radius is 1e-8, about the accuracy that we reach.",
        ["Problem", "`quadratic-model`", "COBYQA", "COBYLA"],
        rows,
    )


def tables() -> Iterator[Table]:
    yield from (table() for table in (speeds, success_rates, digits, constrained_calls))


if __name__ == "__main__":
    show(tables())
