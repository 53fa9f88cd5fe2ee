"""The speed of single solves, large problems, schedules and derivatives."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_local as jo

from . import peers
from .harness import Table, eager, jitted, race, show

rosenbrock = jo.problems.rosenbrock
LARGE = 100_000


def paired_rosenbrock(x: Array) -> Array:
    a, b = jnp.split(x, 2)
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


def smoothing(x: Array) -> Array:
    signal = jnp.sin(jnp.arange(x.size) / 50.0)
    return jnp.sum(jnp.sqrt(1 + (x - signal) ** 2) - 1) + 20 * jnp.sum(jnp.diff(x) ** 2)


def large_problems() -> Table:
    gtol, rows = 1e-5, []
    noise = jax.random.uniform(jax.random.key(0), (LARGE,), minval=-0.1, maxval=0.1)
    for name, fun in [("Paired Rosenbrock", paired_rosenbrock), ("Robust smoothing", smoothing)]:
        in_scipy = peers.scipy_solver("L-BFGS-B", fun, gtol=gtol, ftol=0)
        solvers = [
            lambda x, fun=fun: jo.minimize(fun, x, stop=jo.Stop(gtol=gtol)).x,
            peers.optax_lbfgs(fun, gtol),
            peers.jaxopt_solver("LBFGS", fun, 30 * gtol),
        ]
        entrants = [jitted(solve, noise) for solve in solvers]
        entrants.append(eager(functools.partial(in_scipy, np.asarray(noise))))
        timings = race(dict(enumerate(entrants)), seconds=3).values()
        reached = [float(jnp.max(jnp.abs(jax.grad(fun)(timing.output)))) for timing in timings]
        times = [timing.run for timing in timings]
        cells = [f"{t:.2f} ({g:.0e})" for t, g in zip(times, reached, strict=True)]
        rows.append([name, *cells, min(times[1:]) / times[0]])
    return Table(
        f"L-BFGS with {LARGE:,} variables",
        f"Ten pairs, to a largest gradient entry of {gtol:g}: seconds, and the entry reached. "
        "JAXopt tests the gradient's Euclidean norm, and is allowed 30 times as much for it.",
        ["Problem", "jaxopt_local", "Optax", "JAXopt", "SciPy", "Speed-up"],
        rows,
    )


def batch_of_one() -> Table:
    def solve(x0: Array) -> Array:
        return jo.minimize(paired_rosenbrock, x0, stop=jo.Stop(gtol=1e-5)).x

    x0 = jax.random.uniform(jax.random.key(0), (1, LARGE), minval=-0.1, maxval=0.1)
    entrants = {"alone": jitted(solve, x0[0]), "batched": jitted(jax.vmap(solve), x0)}
    alone, batched = (timing.run for timing in race(entrants).values())
    return Table(
        "A `vmap` of one",
        "The paired Rosenbrock solve above, in seconds.",
        ["Without `vmap`", "With", "With ÷ without"],
        [[alone, batched, batched / alone]],
    )


def schedules() -> Table:
    rng = np.random.default_rng(0)
    design = jnp.asarray(rng.normal(size=(2000, 50)))
    odds = np.asarray(design) @ rng.normal(size=(50, 256)) / 4
    labels = jnp.asarray(rng.random(odds.shape) < 1 / (1 + np.exp(-odds)), float).T

    def loss(w: Array, design: Array, y: Array) -> Array:
        scores = design @ w
        return jnp.sum(jax.nn.softplus(scores) - y * scores)

    def regress(schedule: Any, design: Array, y: Array) -> Array:
        return jo.minimize(loss, jnp.zeros(50), (design, y), schedule=schedule).x

    choices = ["auto", "lockstep", 32, "sequential"]
    batches = {
        choice: jax.vmap(functools.partial(regress, choice), (None, 0)) for choice in choices
    }
    entrants = {choice: jitted(batch, design, labels) for choice, batch in batches.items()}
    times = [1e3 * timing.run for timing in race(entrants, seconds=6).values()]
    return Table(
        "Choice of schedule",
        "256 logistic regressions that share one 2,000 × 50 matrix, in milliseconds.",
        ["Chosen", "Lock step", "Blocks of 32", "One at a time", "Chosen ÷ best"],
        [[*times, times[0] / min(times)]],
    )


def _shifted_solves(starts: Array, shifts: Array) -> Array:
    def solve(x0: Array, shift: Array) -> Array:
        return jo.minimize(lambda x: rosenbrock(x - shift), x0).x

    return jnp.sum(jax.vmap(solve)(starts, shifts) ** 2)


def _batch(count: int, n: int) -> tuple[Array, Array]:
    starts, shifts = jax.random.uniform(jax.random.key(0), (2, count, n), minval=-2, maxval=2)
    return starts, shifts / 10


def gradients() -> Table:
    rows = []
    for n in (2, 10):
        programs = {"solves": _shifted_solves, "both": jax.value_and_grad(_shifted_solves, 1)}
        timings = race({name: jitted(f, *_batch(4096, n)) for name, f in programs.items()})
        solves, both = (timing.run for timing in timings.values())
        rows.append([n, 1e3 * solves, 1e3 * both, both / solves])
    return Table(
        "Gradient through a batch of solves",
        "4,096 solves of a shifted Rosenbrock function, differentiated by the shifts.",
        ["n", "Solves (ms)", "Solves and gradient (ms)", "Cost ÷ solves"],
        rows,
    )


def scaling() -> Table:
    entrants, megabytes = {}, {}
    for count in (10_000, 100_000):
        inputs = _batch(count, 2)
        compiled = jax.jit(_shifted_solves).lower(*inputs).compile()
        entrants[count] = eager(functools.partial(compiled, *inputs))
        megabytes[count] = compiled.memory_analysis().temp_size_in_bytes / 1e6
    rows = [[f"{count:,}", 1e3 * t.run, megabytes[count]] for count, t in race(entrants).items()]
    return Table(
        "Growth with the batch",
        "The same solves, n = 2.",
        ["Solves", "Run (ms)", "Working memory (MB)"],
        rows,
    )


def eager_calls() -> Table:
    def himmelblau(x: np.ndarray) -> tuple[float, np.ndarray]:
        a, b = x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7
        return a * a + b * b, np.array([4 * x[0] * a + 2 * b, 2 * a + 4 * x[1] * b])

    def valley(x: np.ndarray) -> tuple[float, np.ndarray]:
        a, b = x[1] - x[0] ** 2, 1 - x[0]
        return 100 * a * a + b * b, np.array([-400 * x[0] * a - 2 * b, 200 * a])

    x0, rows = np.array([-1.2, 1.0]), []
    for fun, in_numpy in [(rosenbrock, valley), (jo.problems.himmelblau, himmelblau)]:
        in_scipy = functools.partial(
            scipy.optimize.minimize, in_numpy, x0, jac=True, method="BFGS", tol=1e-6
        )
        compiled = jax.jit(functools.partial(jo.minimize, fun))
        entrants = {
            "ours": eager(lambda fun=fun: jo.minimize(fun, x0).x),
            "compiled": eager(lambda compiled=compiled: compiled(x0).x),
            "SciPy": eager(lambda in_scipy=in_scipy: in_scipy().x),
        }
        times = [1e6 * timing.run for timing in race(entrants).values()]
        rows.append([fun.name.title(), *times, times[2] / times[0]])
    return Table(
        "A warm eager call",
        "One BFGS solve in two variables, in microseconds. SciPy has a NumPy value and gradient. "
        "Under `jit` none of our Python runs, and nearly all that is left is JAX's dispatch.",
        ["Problem", "jaxopt_local", "The same under `jit`", "SciPy", "Speed-up"],
        rows,
    )


def tables() -> Iterator[Table]:
    jobs = (large_problems, batch_of_one, schedules, gradients, scaling, eager_calls)
    for table in jobs:
        yield table()


if __name__ == "__main__":
    show(tables())
