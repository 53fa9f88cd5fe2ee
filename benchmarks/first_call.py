"""The wait for a first call: of one solve, with and without its check, and of nested ones."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

import jaxopt_local as jo

from . import peers
from .harness import Table, race_to_compile, show
from .pipelines import laplace

TOLERANCE = 1e-9
TIMES = np.linspace(0, 4, 40)
COUNTS = 2 * np.exp(-TIMES) + 0.5 * np.exp(-3 * TIMES)
rosenbrock = jo.problems.rosenbrock


def decays(p: Array, _: Any = None) -> Array:
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] * jnp.exp(-p[3] * TIMES) - COUNTS


def equations(x: Array, shift: Any = None) -> Array:
    return x**3 + jnp.roll(x, 1) - 3 - (0 if shift is None else shift)


def peer_fit(fun: Callable[..., Array], x0: Array) -> Array:
    solver = optx.LevenbergMarquardt(TOLERANCE, TOLERANCE)
    return optx.least_squares(fun, solver, x0, throw=False).value


def peer_root(x0: Array, shift: Any = None) -> Array:
    solver = optx.Dogleg(TOLERANCE, TOLERANCE)
    return optx.root_find(equations, solver, x0, shift, throw=False).value


def one_solve() -> Table:
    calls = {
        "`minimize`": (jo.minimize, rosenbrock, peers.optimistix_bfgs(rosenbrock, TOLERANCE)),
        "`least_squares`": (jo.least_squares, decays, lambda x0: peer_fit(decays, x0)),
        "`root`": (jo.root, equations, peer_root),
    }
    rows = []
    for name, (solve, fun, peer) in calls.items():
        ours = [
            lambda x0, solve=solve, fun=fun, check=check: (
                solve(fun, x0, stop=jo.Stop(check=check)).x
            )
            for check in (True, False)
        ]
        builds = race_to_compile([*ours, peer], np.arange(1.0, 5.0))
        cells = [f"{seconds:.2f} ({kernels})" for seconds, kernels in builds]
        rows.append([name, *cells, *(seconds / builds[2][0] for seconds, _ in builds[:2])])
    return Table(
        "Tracing and compiling one solve",
        "Four variables. Seconds from empty caches, and the number of fused kernels. Optimistix "
        "runs its BFGS, Levenberg-Marquardt and dogleg methods, and checks no answer.",
        ["Call", "Ours", "`check=False`", "Optimistix", "Times as long", "Without the check"],
        rows,
    )


def nested() -> Table:
    def bilevel(minimise: Callable[[peers.Objective, Array], Array]) -> peers.Solve:
        def outer(shift: Array) -> Array:
            return jnp.sum(minimise(lambda x: rosenbrock(x - shift), jnp.zeros(4)) ** 2)

        return lambda x0: minimise(outer, x0)

    def fit_around_root(x0: Array) -> Array:
        return jo.least_squares(lambda p: jo.root(equations, jnp.ones(4), (p,)).x - 2, x0).x

    start, job = np.arange(1.0, 5.0), laplace()
    jobs = {
        "`minimize` around `minimize`": (
            bilevel(lambda fun, x0: jo.minimize(fun, x0).x),
            bilevel(lambda fun, x0: peers.optimistix_bfgs(fun, TOLERANCE)(x0)),
            start,
        ),
        "`least_squares` around `root`": (
            fit_around_root,
            lambda x0: peer_fit(lambda p, _: peer_root(jnp.ones(4), p) - 2, x0),
            start,
        ),
        "`mle` around `minimize`": (job.ours, job.peer, job.given),
    }
    rows = []
    for name, (*solvers, given) in jobs.items():
        (ours, _), (peer, _) = race_to_compile(solvers, jax.device_put(given))
        rows.append([name, ours, peer, ours / peer])
    return Table(
        "Tracing and compiling a solve around a solve",
        "Seconds from empty caches, with both solves checked. The first two have four variables at "
        "each level. The last is the Laplace approximation of the pipelines.",
        ["Call", "Ours", "Optimistix", "Times as long"],
        rows,
    )


def tables() -> Iterator[Table]:
    yield one_solve()
    yield nested()


if __name__ == "__main__":
    show(tables())
