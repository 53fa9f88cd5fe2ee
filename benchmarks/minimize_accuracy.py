"""How often each smooth minimiser is right at its defaults, and how often it says so truly."""

import collections
import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
from jax import Array, lax

import jaxopt_local as jo

from . import likelihoods
from .harness import Table, show

MGH = jo.problems.collection("mgh")
METHODS = (
    "bfgs", "lbfgs", "newton", "trust-exact", "newton-cg", "discrete-newton", "psb", "cg",
    "one-step-secant", "gradient-descent", "silva-almeida", "coordinate",
)  # fmt: skip


class Case(NamedTuple):
    name: str
    family: Callable[
        [Array, Array], Array
    ]  # All objectives of one size, so that they share a compile.
    index: np.int32
    value_and_grad: Callable[[np.ndarray], tuple[float, np.ndarray]]
    x0: np.ndarray
    box: tuple[np.ndarray, np.ndarray] | None = None


class Run(NamedTuple):
    x: np.ndarray
    success: bool
    nfev: int


def _switch(objectives: list[Any], x: Array, index: Array) -> Array:
    return lax.switch(index, objectives, x)


def _for_scipy(objective: Callable[[Array], Array]) -> Callable[..., tuple[float, np.ndarray]]:
    compiled = jax.jit(jax.value_and_grad(objective))

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = compiled(x)
        return (np.inf if np.isnan(float(value)) else float(value)), np.array(grad)

    return value_and_grad


def open_cases() -> list[Case]:
    entries = [(p.name, p.fun, p.x0, (1, 10, 100)) for p in MGH]
    entries += [(name, f, np.array(x0, float), (1,)) for name, f, x0 in likelihoods.problems()]
    objectives: dict[int, list[Any]] = collections.defaultdict(list)
    families = {x0.size: functools.partial(_switch, objectives[x0.size]) for _, _, x0, _ in entries}
    cases = []
    for name, objective, x0, factors in entries:
        index, plain = np.int32(len(objectives[x0.size])), _for_scipy(objective)
        objectives[x0.size].append(objective)
        for factor in factors:
            start = factor * x0 if x0.any() or factor == 1 else x0 + factor
            if np.isfinite(plain(start)[0]):
                cases.append(Case(f"{name} x{factor}", families[x0.size], index, plain, start))
    return cases


def boxed(case: Case) -> Case:
    """The case with every other variable stopped short of where it wants to go."""
    target = _restart(case, case.x0)[0]
    wall, walled = case.x0 + 0.8 * (target - case.x0), np.arange(target.size) % 2 == 0
    lower = np.where(walled & (target < case.x0), wall, -np.inf)
    return case._replace(box=(lower, np.where(walled & (target > case.x0), wall, np.inf)))


def _restart(case: Case, x: np.ndarray) -> tuple[np.ndarray, float]:
    """The best that SciPy's L-BFGS-B reaches from x with no tolerances, in two sets of units."""
    value = case.value_and_grad(x)[0]
    for rescale in (False, True):
        units = np.abs(x) + 1e-9 if rescale else np.ones_like(x)

        def scaled(z: np.ndarray, units: np.ndarray = units) -> tuple[float, np.ndarray]:
            f, grad = case.value_and_grad(z * units)
            return f, grad * units

        box = None if case.box is None else scipy.optimize.Bounds(*(s / units for s in case.box))
        options = {"ftol": 0, "gtol": 0, "maxfun": 150, "maxcor": 20}
        found = scipy.optimize.minimize(
            scaled, x / units, jac=True, method="L-BFGS-B", bounds=box, options=options
        ).x
        if (reached := scaled(found)[0]) < value:
            x, value = found * units, reached
    return x, value


def ours(method: str, case: Case) -> Run:
    box = None if case.box is None else jo.Bounds(*case.box)
    if box is None and method not in ("bfgs", "lbfgs"):
        # An open box saves compiling every method twice. The defaults are run as users run them.
        box = jo.Bounds(*np.outer([-np.inf, np.inf], np.ones_like(case.x0)))
    result = jo.minimize(case.family, case.x0, (case.index,), method=method, bounds=box)
    return Run(np.array(result.x), bool(result.success), int(result.nfev))


def with_scipy(method: str, case: Case) -> Run:
    box = None if case.box is None else scipy.optimize.Bounds(*case.box)
    result = scipy.optimize.minimize(
        case.value_and_grad, case.x0, jac=True, method=method, bounds=box
    )
    return Run(result.x, result.success, result.nfev)


def with_optimistix(case: Case) -> Run:
    solution = optx.minimise(
        case.family, optx.BFGS(1e-8, 1e-8), jnp.asarray(case.x0), jnp.asarray(case.index),
        max_steps=10_000, throw=False,
    )  # fmt: skip
    success = bool(solution.result == optx.RESULTS.successful)
    return Run(np.array(solution.value), success, int(solution.stats["num_steps"]))


def _beats(lower: float, value: float) -> bool:
    return not value <= lower + 1e-6 * abs(lower) + 1e-8


def is_on_a_tail(case: Case, x: np.ndarray) -> bool:
    """Whether the least value near x lies at infinity, judged by SciPy alone.

    Some variable has run far, and with the others refitted f is no higher twice as far out, yet
    higher back where that variable started.
    """
    lower, upper = case.box or np.outer([-np.inf, np.inf], np.ones_like(x))
    value = case.value_and_grad(x)[0]

    def held_at(i: int, place: float) -> float:
        held = np.arange(x.size) == i
        box = (np.where(held, place, lower), np.where(held, place, upper))
        starts = (np.clip(start, *box) for start in (x, x * place / x[i]))
        return min(_restart(case._replace(box=box), start)[1] for start in starts)

    far = (np.abs(x) > 2 * np.abs(case.x0)) & np.isinf(np.where(x > 0, upper, lower))
    level = value + 1e-12 * abs(value)
    return any(held_at(i, 2 * x[i]) <= level < held_at(i, case.x0[i]) for i in np.flatnonzero(far))


def score(cases: list[Case], solvers: dict[str, Callable[[Case], Run]]) -> list[list[Any]]:
    tallies: dict[str, Any] = {name: collections.Counter() for name in solvers}
    evaluations = collections.defaultdict(list)
    for case in cases:
        runs = {name: solve(case) for name, solve in solvers.items()}
        values = {name: case.value_and_grad(run.x)[0] for name, run in runs.items()}
        best = min(values.values())
        for name, run in runs.items():
            value = values[name]
            gains = not np.isfinite(value) or _beats(_restart(case, run.x)[1], value)
            solved = not gains and not _beats(best, value)
            denied = solved and not run.success
            tail = denied and is_on_a_tail(case, run.x)
            tallies[name].update(
                solved=solved, false=run.success and gains, denied=denied and not tail, tails=tail
            )
            evaluations[name].append(run.nfev)
    return [
        [
            name,
            *(tally[kind] for kind in ("solved", "false", "denied", "tails")),
            int(np.median(evaluations[name])),
        ]
        for name, tally in tallies.items()
    ]


def tables(methods: Sequence[str] = METHODS) -> Iterator[Table]:
    warnings.simplefilter("ignore", RuntimeWarning)
    columns = [
        "Solver",
        "Solved",
        "False successes",
        "Solved but reported failed",
        "Rightly failed on a tail",
        "Median evaluations",
    ]
    solvers: dict[str, Callable[[Case], Run]] = {
        f"`{m}`": functools.partial(ours, m) for m in methods
    }
    solvers["SciPy L-BFGS-B"] = functools.partial(with_scipy, "L-BFGS-B")
    peers = {
        "SciPy BFGS": functools.partial(with_scipy, "BFGS"),
        "Optimistix BFGS": with_optimistix,
    }
    cases = open_cases()
    yield Table(
        "Smooth minimisation without bounds",
        f"{len(cases)} cases: "
        f"{len(MGH)} Moré-Garbow-Hillstrom problems from x0, 10·x0 and 100·x0 (where f is "
        "finite there), and ten badly scaled likelihoods and fits. All solvers have exact "
        "gradients and their default settings; Optimistix has none, and gets tolerances of 1e-8 "
        "and 10,000 steps. "
        "A gain is one above 1e-6·|f| + 1e-8. A false success is one from which a tight "
        "restart gains. Solved means that neither a restart nor any other solver gains, so a "
        "higher local minimum counts as neither. Where the least value lies at infinity, a run "
        "that comes near it counts as solved, and a failure is then the right report. SciPy judges "
        "that, by refitting with a variable held twice as far out.",
        columns,
        score(cases, solvers | peers),
    )
    cases = [boxed(case) for case in cases if not case.name.endswith("x100")]
    yield Table(
        f"Smooth minimisation with active bounds: {len(cases)} cases",
        "The same from x0 and 10·x0, with a bound on every other variable at 80% of its way to the "
        "free solution.",
        columns,
        score(cases, solvers),
    )


if __name__ == "__main__":
    show(tables(sys.argv[1:] or METHODS))
