"""Accuracy of least squares on NIST's certified regressions, against SciPy and Optimistix."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import jaxopt_local as jo

from . import nist
from .harness import Table, show

SCATTERED = 16
PEER_STEPS = 5000
_TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": PEER_STEPS}


class Fit(NamedTuple):
    x: Any
    residual_sum: Any
    success: Any
    evaluations: Any
    stderr: Any = None


def ours(data: nist.DataSet, start: np.ndarray) -> Fit:
    fit = jax.device_get(jo.curve_fit(nist.any_model, *nist.padded(data), start, nan_policy="omit"))
    return Fit(fit.x, 2 * fit.cost, fit.success, fit.nfev, fit.stderr)


def with_scipy(data: nist.DataSet, start: np.ndarray, tight: bool = False) -> Fit:
    def residuals(b: np.ndarray) -> np.ndarray:
        return nist.MODELS[data.name](np, data.x, b) - data.y

    def jacobian(b: np.ndarray) -> np.ndarray:
        # SciPy's own complex step is too long for the smallest parameters.
        return np.transpose([residuals(b + 1e-100j * e).imag for e in np.eye(len(b))]) * 1e100

    options = {"jac": jacobian, **_TIGHT} if tight else {}
    try:
        with np.errstate(all="ignore"):
            fit = scipy.optimize.least_squares(residuals, start, **options)
    except (ValueError, np.linalg.LinAlgError):  # It raises where it meets NaN.
        return Fit(start, np.inf, False, 1)
    return Fit(fit.x, 2 * fit.cost, fit.success, fit.nfev)


def _padded_residuals(b: jax.Array, data: Any) -> jax.Array:
    x, y = data
    return jnp.where(jnp.isnan(y), 0, nist.any_model(x, *b) - y)


@jax.jit
def _optimistix(data: Any, start: jax.Array, tolerance: float) -> Fit:
    solver = optx.LevenbergMarquardt(tolerance, tolerance)
    fit = optx.least_squares(
        _padded_residuals, solver, start, data, max_steps=PEER_STEPS, throw=False
    )
    residual_sum = jnp.sum(_padded_residuals(fit.value, data) ** 2)
    return Fit(
        fit.value, residual_sum, fit.result == optx.RESULTS.successful, fit.stats["num_steps"]
    )


def with_optimistix(data: nist.DataSet, start: np.ndarray, tolerance: float) -> Fit:
    return jax.device_get(_optimistix(nist.padded(data), start, tolerance))


SOLVERS: dict[str, Callable[[nist.DataSet, np.ndarray], Fit]] = {
    "jaxopt_local, defaults": ours,
    "SciPy trf, defaults": with_scipy,
    "SciPy trf, tolerances 1e-15, exact Jacobian": functools.partial(with_scipy, tight=True),
    "Optimistix LM, tolerances 1e-8": functools.partial(with_optimistix, tolerance=1e-8),
    "Optimistix LM, tolerances 1e-12": functools.partial(with_optimistix, tolerance=1e-12),
}


def _comparison(name: str, sets: list[nist.DataSet]) -> list[Any]:
    solve = SOLVERS[name]
    official = [(data, solve(data, start)) for data in sets for start in data.starts]
    digits = np.array([nist.digits(fit.x, data.parameters) for data, fit in official])
    reached = [
        nist.reaches_certified_sum(data, solve(data, start).residual_sum)
        for data in sets
        for start in nist.scattered_starts(data, SCATTERED)
    ]
    return [
        name,
        int(np.sum(digits >= 6)),
        f"{abs(digits.min()):.1f}",
        sum(bool(fit.success) for _, fit in official),
        int(np.median([fit.evaluations for _, fit in official])),
        f"{np.mean(reached):.1%}",
    ]


def _detail(data: nist.DataSet) -> list[Any]:
    fits = [ours(data, start) for start in data.starts]
    return [
        data.name,
        *(f"{nist.digits(fit.x, data.parameters):.1f}" for fit in fits),
        f"{min(nist.digits(fit.stderr, data.stderr) for fit in fits):.1f}",
        *(int(fit.evaluations) for fit in fits),
    ]


def tables() -> Iterator[Table]:
    if not nist.is_present():
        yield Table("NIST regressions", "Not run: the data sets are absent.", ["Solver"], [])
        return
    sets = [nist.read(name) for name in nist.MODELS]
    yield Table(
        "NIST regressions",
        "27 data sets from two starts each, in float64. Digits are those of the worst parameter. "
        f"The last column is the share of {SCATTERED} further starts for each set that reach the "
        "certified residual sum; they are start 1 with normal errors of 20% in each parameter. "
        f"Optimistix and the tightened SciPy may take {PEER_STEPS:,} steps. Calls for finite "
        "differences are not counted.",
        [
            "Solver",
            "Of 54, to 6 digits",
            "Fewest digits",
            "Reported as success",
            "Median evaluations",
            "Scattered starts",
        ],
        [_comparison(name, sets) for name in SOLVERS],
    )
    yield Table(
        "NIST regressions, set by set",
        "Correct digits of `curve_fit` at its defaults; 11 are certified. Lanczos1's residuals "
        "are at rounding level, and its standard errors are in proportion to them.",
        ["Set", "Start 1", "Start 2", "Standard errors", "Evaluations from 1", "From 2"],
        [_detail(data) for data in sets],
    )


if __name__ == "__main__":
    show(tables())
