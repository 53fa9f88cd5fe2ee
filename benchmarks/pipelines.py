"""Solves in pipelines, first call and warm: a layer, an ODE and two likelihoods."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

import jaxopt_local as jo

from .harness import Entrant, Table, jitted, race, show

Solve = Callable[[Any], Array]


class Job(NamedTuple):
    name: str
    ours: Solve
    peer: Solve
    given: Any
    eager: bool = True


def layer() -> Job:
    rng, n = np.random.default_rng(0), 96
    weights, inputs = rng.normal(size=(n, n)), np.float32(rng.normal(size=(256, n)))
    zeros = np.zeros(n, np.float32)

    def cell(z: Array, given: tuple[Array, Array]) -> Array:
        return jnp.tanh(given[0] @ z + given[1])

    def ours(*given: Array) -> Array:
        return jo.fixed_point(cell, zeros, (given,)).x

    def peer(*given: Array) -> Array:
        solver = optx.FixedPointIteration(1e-6, 1e-6)
        return optx.fixed_point(cell, solver, zeros, given, max_steps=2000, throw=False).value

    def gradient(settle: Callable[..., Array]) -> Solve:
        slope = jax.jit(jax.grad(lambda w: jnp.sum(jax.vmap(settle, (None, 0))(w, inputs) ** 2)))

        def in_float32(weights: Array) -> Array:
            # Optimistix's iteration fails on float32 while x64 is on.
            with jax.enable_x64(False):
                return slope(weights)

        return in_float32

    weights = np.float32(0.9 * weights / np.linalg.norm(weights, 2))
    return Job("Gradient of a layer", gradient(ours), gradient(peer), weights, eager=False)


def ode_fit() -> Job:
    times = np.linspace(0, 8, 30)

    def field(_: Array, y: Array, p: Array) -> Array:
        return jnp.stack([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])])

    def misfit(p: Array, data: Array) -> Array:
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 8.0, 0.1, jnp.array([1.0, 0.5]), p,
            saveat=diffrax.SaveAt(ts=times), adjoint=diffrax.ForwardMode(),
        )  # fmt: skip
        return path.ys - data

    def peer(data: Array) -> Array:
        solver = optx.LevenbergMarquardt(1e-8, 1e-8)
        return optx.least_squares(misfit, solver, jnp.ones(4), data).value

    data = misfit(jnp.array([1.1, 0.9, 1.2, 0.8]), 0)
    data += 0.02 * np.random.default_rng(0).normal(size=data.shape)
    return Job("ODE fit", lambda data: jo.least_squares(misfit, jnp.ones(4), (data,)).x, peer, data)


def gaussian_process() -> Job:
    rng = np.random.default_rng(0)
    places = np.sort(rng.uniform(0, 10, 150))
    gaps = (places[:, None] - places[None, :]) ** 2

    def deviance(logs: Array, y: Array) -> Array:
        variance, reach, noise = jnp.exp(logs)
        factor = jnp.linalg.cholesky(variance * jnp.exp(-gaps / reach) + noise * jnp.eye(len(y)))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white + 2 * jnp.sum(jnp.log(jnp.diag(factor)))

    return Job(
        "Gaussian process",
        lambda y: jo.minimize(deviance, jnp.zeros(3), (y,)).x,
        lambda y: optx.minimise(deviance, optx.BFGS(1e-8, 1e-8), jnp.zeros(3), y).value,
        jnp.asarray(np.sin(places) + 0.2 * rng.normal(size=places.size)),
    )


def laplace() -> Job:
    """Poisson counts in groups, whose random effects are integrated out by Laplace's method."""
    rng, groups = np.random.default_rng(0), 20
    dose = rng.normal(size=(groups, 10))

    def joint(effects: Array, p: Array, y: Array) -> Array:
        logs = p[0] + p[1] * dose + jnp.exp(p[2]) * effects[:, None]
        return jnp.sum(jnp.exp(logs) - y * logs) + effects @ effects / 2

    def loglik(mode: Callable[..., Array], p: Array, y: Array) -> Array:
        effects = mode(p, y)
        rates = jnp.exp(p[0] + p[1] * dose + jnp.exp(p[2]) * effects[:, None])
        return -joint(effects, p, y) - jnp.sum(jnp.log1p(jnp.exp(2 * p[2]) * rates.sum(1))) / 2

    def our_mode(p: Array, y: Array) -> Array:
        return jo.minimize(joint, jnp.zeros(groups), (p, y)).x

    def by_peer(fun: Callable[..., Array], n: int, given: Any) -> Array:
        solver = optx.BFGS(1e-8, 1e-8)
        return optx.minimise(fun, solver, jnp.zeros(n), given, throw=False).value

    def peer_mode(*given: Array) -> Array:
        return by_peer(lambda effects, given: joint(effects, *given), groups, given)

    return Job(
        "Laplace approximation",
        lambda y: jo.mle(lambda p, y: loglik(our_mode, p, y), jnp.zeros(3), (y,)).x,
        lambda y: by_peer(lambda p, y: -loglik(peer_mode, p, y), 3, y),
        jnp.asarray(
            rng.poisson(np.exp(0.5 + 0.3 * dose + 0.6 * rng.normal(size=(groups, 1)))), float
        ),
    )


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def pipelines() -> Table:
    rows = []
    for job in (layer(), ode_fit(), gaussian_process(), laplace()):
        solvers = (job.ours, job.peer)
        calls, firsts = [functools.partial(solve, job.given) for solve in solvers], []
        for call in calls:
            jax.clear_caches()
            firsts.append(_seconds(call))
        jax.block_until_ready([call() for call in calls])
        ours, peer = race(dict(enumerate(map(Entrant, calls)))).values()
        gap = np.abs(ours.output - peer.output).max() / np.abs(peer.output).max()
        warm = [1e3 * ours.run, 1e3 * peer.run, peer.run / ours.run]
        if job.eager:
            ours, peer = race(dict(enumerate(jitted(one, job.given) for one in solvers))).values()
        rows.append([job.name, *firsts, *warm, peer.run / ours.run, f"{gap:.0e}"])
    return Table(
        "Solves in pipelines",
        "The layer is `fixed_point` of tanh(Wz + x) under `vmap`: 256 inputs, 96 units, float32, "
        "‖W‖ = 0.9. Optimistix iterates it to 1e-6, with its default adjoint. The ODE is "
        "Lotka-Volterra through Diffrax, with four parameters. The likelihood has 150 points and "
        "three parameters. The Laplace approximation is `mle` around `minimize`, for three "
        "parameters and 20 random effects; ours gives standard errors too. For those three "
        "Optimistix has tolerances of 1e-8, and the calls are eager, so ours trace the function "
        "each time. Under `jit` they do not, and only x is asked for.",
        [
            *("Job", "First call (s)", "Optimistix's", "Warm (ms)", "Optimistix's warm"),
            *("Warm speed-up", "Under `jit`", "Answers differ by"),
        ],
        rows,
    )


def closures() -> Table:
    def solve(shift: float) -> Array:
        return jo.minimize(lambda x: jo.problems.rosenbrock(x - shift), np.zeros(4)).x

    jax.clear_caches()
    first, *later = (_seconds(functools.partial(solve, shift)) for shift in (0.5, 1.5, 2.5, 3.5))
    return Table(
        "A new closure of the same code",
        "An eager BFGS solve of a lambda that is written inside a loop: the slowest of three.",
        ["First call (s)", "A later closure (s)", "Share"],
        [[first, max(later), f"{max(later) / first:.1%}"]],
    )


def tables() -> Iterator[Table]:
    yield pipelines()
    yield closures()


if __name__ == "__main__":
    show(tables())
