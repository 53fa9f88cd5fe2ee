"""Everyday fits and traps, beside SciPy and Optimistix: what is solved, and what is claimed."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optimistix as optx
import scipy.optimize

from . import everyday_fits, everyday_traps
from .everyday_fits import Case, Family, cases
from .everyday_judge import Runs, Tally, derivatives, judge, judge_trap, ours
from .harness import Table, show

COUNT, PEER_STEPS = 100, 5000
DTYPES = (np.float64, np.float32)
Solver = Callable[[Family, Case], Runs]


def with_scipy(family: Family, stack: Case) -> Runs:
    """BFGS with the exact gradient, or the method of `curve_fit` with the exact Jacobian."""
    values, jacobian = jax.jit(family.function), jax.jit(jax.jacfwd(family.function))

    def one(x0: np.ndarray, _: Any, columns: np.ndarray, y: np.ndarray) -> Runs:
        if family.entry == "curve_fit":
            result = scipy.optimize.least_squares(
                lambda p: np.asarray(values(p, columns, y)) - y,
                x0,
                lambda p: np.asarray(jacobian(p, columns, y)),
                method="lm",
                x_scale="jac",
            )
        else:
            function = derivatives(family)
            result = scipy.optimize.minimize(lambda p: function(p, columns, y)[:2], x0, jac=True)
        return Runs(result.x, result.success, result.nfev, result.status)

    return Runs(*map(np.array, zip(*map(one, *stack), strict=True)))


def with_optimistix(family: Family, stack: Case) -> Runs:
    tolerance = 1e-8 if stack.x0.dtype == np.float64 else 1e-5
    options: dict[str, Any] = {"max_steps": PEER_STEPS, "throw": False}

    def one(case: Case) -> Runs:
        def function(p: jax.Array, _: Any) -> jax.Array:
            value = family.function(p, case.columns, case.y)
            return value - case.y if family.entry == "curve_fit" else value

        if family.entry == "curve_fit":
            solver = optx.LevenbergMarquardt(tolerance, tolerance)
            found = optx.least_squares(function, solver, case.x0, **options)
        else:
            found = optx.minimise(function, optx.BFGS(tolerance, tolerance), case.x0, **options)
        return Runs(found.value, found.result == optx.RESULTS.successful, found.stats["num_steps"])

    with jax.enable_x64(stack.x0.dtype == np.float64):
        return jax.device_get(jax.lax.map(one, stack._replace(truth=stack.x0)))


def _shares(tallies: list[Tally]) -> list[str]:
    return [f"{share:.1%}" for share in np.concatenate(tallies, axis=1).mean(axis=1)]


def tables(half: str = "HELD_OUT") -> Iterator[Table]:
    warnings.simplefilter("ignore", RuntimeWarning)
    fits, traps = getattr(everyday_fits, half), getattr(everyday_traps, half)
    solve = ours((*fits, *(family for kin in traps.values() for family in kin)))
    solvers: dict[tuple[str, Any], Solver] = {("jaxopt_local", dtype): solve for dtype in DTYPES}
    solvers["SciPy", np.float64] = with_scipy
    solvers |= {("Optimistix", dtype): with_optimistix for dtype in DTYPES}
    columns = ["Solved", "False successes", "Solved but reported failed"]

    @functools.cache
    def tally(name: str, dtype: Any, family: Family, kind: str | None = None) -> Tally:
        stack = cases(family, COUNT, dtype)
        runs = solvers[name, dtype](family, stack)
        return judge(family, stack, runs) if kind is None else judge_trap(kind, family, stack, runs)

    yield Table(
        "Everyday fits",
        f"{len(fits)} families of {COUNT} generated fits each, with three parameters and "
        f"{everyday_fits.POINTS} points, in raw units. Regressions start from zeros and curves "
        "from ones. The library's constants were chosen on other families, though one rule was "
        "added after the line on Unix time had failed in float32. Solved means "
        "within about a quarter of a standard error of the optimum beside the true parameters, "
        "judged in float64. A success at a higher strict minimum counts in no column. All have "
        "exact derivatives. SciPy runs BFGS, or MINPACK's Levenberg-Marquardt for curves, at their "
        "defaults. Optimistix runs the same two with tolerances of 1e-8, or 1e-5 in float32, and "
        f"{PEER_STEPS:,} steps.",
        ["Solver", "dtype", *columns],
        [
            [name, dtype.__name__, *_shares([tally(name, dtype, family) for family in fits])]
            for name, dtype in solvers
        ],
    )

    def counts(*key: Any) -> str:
        return " / ".join(str(flags.sum()) for flags in tally(*key))

    names = [f"{name}, {dtype.__name__}" for name, dtype in solvers]
    yield Table(
        "Everyday fits, family by family",
        f"Of {COUNT}: solved / false successes / solved but reported failed.",
        ["Family", "Entry point", *names],
        [[f.name, f"`{f.entry}`", *(counts(*key, f) for key in solvers)] for f in fits],
    )
    yield Table(
        "Kinks, noise, singular minima and no minimum",
        "The same counts for `minimize` from zeros, on functions of three variables in random "
        f"units. Solved means within {10 * everyday_traps.NOISE:g} of the least value, which is "
        "ten times the noise of the noisy family. A gradient method cannot certify a kink, so ours "
        "reports failure there even when it has arrived.",
        ["Kind", "Family", *names],
        [
            [kind, f.name, *(counts(*key, f, kind) for key in solvers)]
            for kind, kin in traps.items()
            for f in kin
        ],
    )


if __name__ == "__main__":
    show(tables(*sys.argv[1:]))
