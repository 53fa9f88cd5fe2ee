"""Batches of small constrained problems, and the methods as problems grow."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import jaxopt_local as jo

from . import constrained_peers as peers
from . import constrained_structures as structures
from .constrained_problems import ALL_PUBLISHED, Case, Judge, Units, generated, published
from .harness import Table, eager, jitted, race, race_to_compile, scheduled, show

STARTS, _SAMPLE = 4096, 64


def _small_cases() -> list[Case]:
    chosen = [published(program) for program in ALL_PUBLISHED if program.name in ("71", "100")]
    return [*(case._replace(name=f"HS {case.name}") for case in chosen), generated(0, 10, 6)]


def batches() -> Table:
    rows = []
    for case in _small_cases():
        units, judge = Units.drawn(case, 0, 0), Judge(case)
        noise = np.random.default_rng(0).normal(size=(STARTS, len(case.x0)))
        starts = np.clip(case.x0 + 0.3 * noise, case.lower, case.upper)
        ours, theirs, slsqp = (
            peers.ours(case),
            peers.in_slsqp_jax(case),
            peers.in_scipy(case, "SLSQP"),
        )
        solves = [
            lambda x0, solve=solve, units=units: solve(x0, units)[0] for solve in (ours, theirs)
        ]
        entrants = {
            "ours": jitted(jax.vmap(solves[0]), starts),
            "SciPy": eager(lambda s=slsqp, x=starts, u=units: [s(x0, u)[0] for x0 in x[:_SAMPLE]]),
            **scheduled(solves[1], starts[:_SAMPLE]),
        }
        times = race(entrants)
        best = min(("vmap", "lax.map"), key=lambda name, times=times: times[name].run)
        runs = [
            times["ours"].run,
            times["SciPy"].run * STARTS / _SAMPLE,
            times[best].run * STARTS / _SAMPLE,
        ]
        shares = [
            np.mean([judge(x) != "wrong" for x in times[name].output[:_SAMPLE]])
            for name in ("ours", "SciPy", best)
        ]
        first = [seconds for seconds, _ in race_to_compile(solves, starts[0])]
        rows.append(
            [
                f"{case.name}: n = {len(case.x0)}, m = {case.m}",
                *(1e3 * run for run in runs),
                runs[1] / runs[0],
                runs[2] / runs[0],
                " / ".join(f"{share:.0%}" for share in shares),
                f"{first[0]:.1f} / {first[1]:.1f}",
            ]
        )
    return Table(
        "4,096 constrained solves",
        "Milliseconds from scattered starts, all at default settings. Ours is under `jax.vmap`. "
        "SciPy's SLSQP has jitted derivatives, and slsqp-jax the better of `vmap` and `lax.map`. "
        f"Their times are scaled up from {_SAMPLE} starts, which also give the shares solved.",
        [
            "Problem",
            "Ours",
            "SLSQP",
            "slsqp-jax",
            "Speed-up on SLSQP",
            "On slsqp-jax",
            "Solved",
            "Compile (s): ours / slsqp-jax",
        ],
        rows,
    )


def sizes() -> Table:
    methods, rows = ("sqp", "interior-point", "augmented-lagrangian"), []
    for n in (30, 100, 300, 1000):
        case = generated(1, n, n // 2)
        units, judge = Units.drawn(case, 0, 0), Judge(case)
        solvers = {name: jitted(peers.ours(case, name), case.x0, units) for name in methods}
        times = race(solvers, seconds=0.5).values()
        cells = [1e3 * t.run if judge(t.output[0]) == "solved" else "failed" for t in times]
        rows.append([n, case.m, *cells])
    return Table(
        "Constrained methods by size",
        "Milliseconds for one generated problem with dense constraints, warm.",
        ["Variables", "Constraints", *(f"`{name}`" for name in methods)],
        rows,
    )


def kinds() -> Table:
    methods, rows = ("sqp", "interior-point"), []
    for name, make, small in (
        ("Control of a pendulum", structures.pendulum, 20),
        ("Linear program", structures.linear_program, 33),
        ("Hanging chain", structures.chain, 25),
        ("Convex regression", structures.convex_fit, 50),
    ):
        for arguments in map(make, (small, 5 * small)):
            x0 = arguments.pop("x0")
            solve = functools.partial(jo.minimize, arguments.pop("fun"), **arguments)
            solvers = {m: jitted(functools.partial(solve, method=m), x0) for m in methods}
            times = list(race(solvers, seconds=0.5).values())
            least = min(float(t.output.fun) for t in times)
            cells = [
                1e3 * t.run if t.output.success and np.isclose(t.output.fun, least) else "failed"
                for t in times
            ]
            count = sum(leaf.size for leaf in jax.tree.leaves(times[0].output.multipliers))
            rows.append([name, x0.size, count, *cells])
    return Table(
        "Constrained methods by kind",
        "Milliseconds, warm, on each side of the size from which a band is sought. The time of "
        "`sqp` grows with the number of constraints that it takes up and lets go.",
        ["Problem", "Variables", "Constraints", *(f"`{name}`" for name in methods)],
        rows,
    )


def tables() -> Iterator[Table]:
    yield batches()
    yield sizes()
    yield kinds()


if __name__ == "__main__":
    show(tables())
