"""The peers for constrained problems, at their default settings and with exact derivatives.

Each takes a `Case` and gives a function of the start and the units, which returns x and success.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import ipyopt
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import slsqp_jax

import jaxopt_local as jo

from .constrained_problems import Case, Units

Solver = Callable[[Any, Units], tuple[Any, Any]]


def in_units(case: Case) -> Callable[[Any, Units], Any]:
    return lambda x, units: units.outputs * case.both(x / units.x)


def ours(case: Case, method: Any = None) -> Solver:
    both = in_units(case)

    def solve(x0: Any, units: Units) -> tuple[Any, Any]:
        result = jo.minimize(
            lambda x: both(x, units)[0], x0, method=method,
            bounds=jo.Bounds(case.lower * units.x, case.upper * units.x),
            constraints=jo.Constraint(lambda x: both(x, units)[1:], 0, case.row_upper),
        )  # fmt: skip
        return result.x, result.success

    return solve


@functools.lru_cache(maxsize=1)
def _jitted(both: Callable[[Any], Any]) -> tuple[Any, ...]:
    def scaled(x: Any, units: Units) -> Any:
        return units.outputs * both(x / units.x)

    hessian = jax.hessian(lambda x, units, weights: weights @ scaled(x, units))
    return jax.jit(scaled), jax.jit(jax.jacfwd(scaled)), jax.jit(hessian)


def _on_host(case: Case, units: Units) -> tuple[Any, ...]:
    """Values, slopes and the Hessian. f and the constraints share one call at each point."""
    units = jax.device_put(units)

    def cached(function: Any) -> Any:
        at = functools.lru_cache(1)(lambda raw: np.array(function(np.frombuffer(raw), units)))
        return lambda x: at(x.tobytes())

    values, slopes, hessian = _jitted(case.both)
    return cached(values), cached(slopes), lambda x, weights: np.array(hessian(x, units, weights))


def in_scipy(case: Case, method: str) -> Solver:
    def solve(x0: Any, units: Units) -> tuple[Any, Any]:
        values, slopes, hessian = _on_host(case, units)
        split, options = case.equalities + 1, {}
        rows: Any = [
            {"type": kind, "fun": lambda x, s=s: values(x)[s], "jac": lambda x, s=s: slopes(x)[s]}
            for kind, s in (("eq", slice(1, split)), ("ineq", slice(split, case.m + 1)))
            if s.stop > s.start
        ]
        if method == "trust-constr":
            options["hess"] = lambda x: hessian(x, np.eye(case.m + 1)[0])
            rows = scipy.optimize.NonlinearConstraint(
                lambda x: values(x)[1:], 0, case.row_upper,
                lambda x: slopes(x)[1:], lambda x, y: hessian(x, np.append(0, y)),
            )  # fmt: skip
        bounds = scipy.optimize.Bounds(case.lower * units.x, case.upper * units.x)
        with warnings.catch_warnings(action="ignore"):
            try:
                result = scipy.optimize.minimize(
                    lambda x: values(x)[0], x0, jac=lambda x: slopes(x)[0].copy(),
                    method=method, bounds=bounds, constraints=rows, **options,
                )  # fmt: skip
            except (ValueError, np.linalg.LinAlgError):
                return x0, False
        return result.x, result.success

    return solve


def in_ipopt(case: Case) -> Solver:
    n, m = len(case.x0), case.m
    triangle = np.tril_indices(n)

    def solve(x0: Any, units: Units) -> tuple[Any, Any]:
        values, slopes, hessian = _on_host(case, units)
        problem = ipyopt.Problem(
            n, case.lower * units.x, case.upper * units.x, m, np.zeros(m), case.row_upper,
            np.divmod(np.arange(m * n), n), triangle,
            lambda x: float(values(x)[0]),
            lambda x, out: np.copyto(out, slopes(x)[0]),
            lambda x, out: np.copyto(out, values(x)[1:]),
            lambda x, out: np.copyto(out, slopes(x)[1:].ravel()),
            lambda x, y, own, out: np.copyto(out, hessian(x, np.append(own, y))[triangle]),
            ipopt_options={"print_level": 0, "sb": "yes"},
        )  # fmt: skip
        x, _, status = problem.solve(np.array(x0))
        return x, status in (0, 1)

    return solve


def in_slsqp_jax(case: Case) -> Solver:
    both, split = in_units(case), case.equalities + 1
    kinds = {"eq": slice(1, split), "ineq": slice(split, case.m + 1)}

    def solve(x0: Any, units: Units) -> tuple[Any, Any]:
        rows: dict[str, Any] = {}
        for kind, s in kinds.items():
            if s.stop > s.start:
                rows[f"{kind}_constraint_fn"] = lambda y, _, s=s: both(y, units)[s]
                rows[f"n_{kind}_constraints"] = s.stop - s.start
        with jax.ensure_compile_time_eval():
            bounds = jnp.stack([case.lower * units.x, case.upper * units.x], axis=1)
            solver = slsqp_jax.SLSQP(bounds=bounds, **rows)
        found = optimistix.minimise(
            lambda y, _: (both(y, units)[0], None), solver, x0,
            has_aux=True, max_steps=100, throw=False,
        )  # fmt: skip
        return found.value, found.result == optimistix.RESULTS.successful

    return solve
