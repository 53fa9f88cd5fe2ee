"""How dependably the root finders solve standard problems, against SciPy."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

import jaxopt_local as jo

from .equation_problems import APS, System, systems
from .harness import Table, show

RESIDUAL = 1e-7


class Run(NamedTuple):
    solved: bool
    reported: bool
    evaluations: int


def _counts(runs: list[Run]) -> list[int]:
    return [
        sum(run.solved for run in runs),
        sum(run.reported and not run.solved for run in runs),
        sum(run.solved and not run.reported for run in runs),
    ]


def _family(x: Any, index: Any, n: Any, a: Any) -> Any:
    return jax.lax.switch(index, [family.function for family in APS], x, n, a)


def _bracketed(solve: Callable[..., tuple[float, bool, int]]) -> list[Any]:
    function, runs = jax.jit(_family), []
    for index, family in enumerate(APS):
        for n, a, lower, upper in family.cases:
            args = (np.array(index), n, a)
            x, reported, evaluations = solve(function, args, lower, upper)
            near = 1e-11 * max(abs(x), 1)
            below, at, above = (np.sign(function(x + step, *args)) for step in (-near, 0, near))
            runs.append(Run(bool(at == 0 or below != above), reported, evaluations))
    return [*_counts(runs)[:2], sum(run.evaluations for run in runs)]


def _ours(method: str) -> Callable[..., tuple[float, bool, int]]:
    def solve(function: Any, args: Any, lower: float, upper: float) -> tuple[float, bool, int]:
        result = jo.root_scalar(function, args, bracket=(lower, upper), method=method)
        return float(result.x), bool(result.success), int(result.nfev)

    return solve


def _scipy(method: str) -> Callable[..., tuple[float, bool, int]]:
    def solve(function: Any, args: Any, lower: float, upper: float) -> tuple[float, bool, int]:
        result = optimize.root_scalar(
            lambda x: float(function(x, *args)), bracket=(lower, upper), method=method
        )
        return result.root, result.converged, result.function_calls

    return solve


def _system_row(name: str, solve: Callable[[System, Any, np.ndarray], Any]) -> list[Any]:
    runs = []
    for system, residuals in _SYSTEMS:
        for x0 in system.starts():
            result = solve(system, residuals, x0)
            solved = bool(np.max(np.abs(residuals(result.x))) < RESIDUAL)
            runs.append(Run(solved, bool(result.success), int(result.nfev)))
    return [name, *_counts(runs), float(np.median([run.evaluations for run in runs if run.solved]))]


@functools.cache
def _jacobian(residuals: Any) -> Any:
    return jax.jit(jax.jacfwd(residuals))


_SYSTEMS = [(system, jax.jit(system.residuals)) for system in systems()]


def tables() -> Iterator[Table]:
    yield Table(
        "Bracketed roots",
        f"The {sum(len(family.cases) for family in APS)} problems of Alefeld, Potra and Shi, at "
        "default settings. Solved means that the sign changes within 1e-11 of x. `root_scalar` "
        "goes on to the last digit, and SciPy stops at 2e-12. `hybrid` also takes a derivative "
        "with each value.",
        ["Method", "Solved", "False successes", "Evaluations in all"],
        [
            [f"`{name}`", *_bracketed(_ours(name))]
            for name in ("chandrupatla", "hybrid", "bisection")
        ]
        + [[f"SciPy `{name}`", *_bracketed(_scipy(name))] for name in ("brentq", "toms748")],
    )

    def hybr(exact: bool) -> Callable[..., Any]:
        return lambda _, residuals, x0: optimize.root(
            lambda x: np.array(residuals(x)),
            x0,
            jac=_jacobian(residuals) if exact else None,
        )

    yield Table(
        "Systems of equations",
        f"{len(_SYSTEMS)} systems of Moré, Garbow and Hillstrom from x0, 10·x0 and 100·x0, "
        f"{3 * len(_SYSTEMS)} runs at default settings. Solved means that no residual exceeds "
        f"{RESIDUAL:g}. `hybrid` also forms a Jacobian at each step.",
        ["Method", "Solved", "False successes", "Solved, reported failed", "Median evaluations"],
        [
            _system_row("`hybrid`", lambda system, _, x0: jo.root(system.residuals, x0)),
            _system_row("SciPy `hybr`", hybr(False)),
            _system_row("SciPy `hybr`, exact Jacobian", hybr(True)),
        ],
    )


if __name__ == "__main__":
    show(tables())
