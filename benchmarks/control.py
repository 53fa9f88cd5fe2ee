"""Large sparse problems with constraints, beside Ipopt with sparse exact derivatives."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import casadi
import jax
import numpy as np

import jaxopt_local as jo

from . import control_problems as programs
from .control_problems import Program
from .harness import Entrant, Table, race, show

_SIZES, _CYCLES = (1500, 15_000), 30


def in_ipopt(program: Program, **options: Any) -> Callable[[], tuple[float, bool, int]]:
    """A call that gives f, success and the steps. CasADi expands the derivatives beforehand."""
    x0, (lower, upper) = np.hstack(program.start), program.bounds
    x = casadi.SX.sym("x", x0.size)
    f, *kinds = program.of_flat(casadi, x)
    equal, above = (casadi.vertcat(*rows) for rows in kinds)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **options}}
    solver = casadi.nlpsol(
        "peer", "ipopt", {"x": x, "f": f, "g": casadi.vertcat(equal, above)}, options
    )
    ceilings = np.repeat([0, np.inf], [equal.numel(), above.numel()])

    def solve() -> tuple[float, bool, int]:
        found = solver(x0=x0, lbx=lower, ubx=upper, lbg=0, ubg=ceilings)
        return float(found["f"]), solver.stats()["success"], solver.stats()["iter_count"]

    return solve


def _row(make: Callable[[int], Program], size: int) -> list[Any]:
    program = make(size // sum(np.ndim(column) for column in make(9).start))
    arguments = program.arguments()
    x0, start = arguments.pop("x0"), time.perf_counter()
    solve = jax.jit(lambda x0: jo.minimize(x0=x0, **arguments)).lower(x0).compile()
    jax.block_until_ready(solve(x0))
    first = time.perf_counter() - start
    ours, peer = race({0: Entrant(lambda: solve(x0)), 1: Entrant(in_ipopt(program))}, 1.0).values()
    result, (value, success, steps) = ours.output, peer.output
    return [
        make.__name__.replace("_", "-"),
        x0.size,
        f"{result.fun:.7g}" if result.success else "failed",
        f"{value:.7g}" if success else "failed",
        f"{result.nit} / {steps}",
        ours.run,
        peer.run,
        peer.run / ours.run,
        first,
        solve.memory_analysis().temp_size_in_bytes / 2**20,
    ]


def cold() -> Table:
    return Table(
        "Control problems beside Ipopt",
        "From plain starts at default settings, by trapezoidal collocation; the elastica is a "
        "variational problem. We are told nothing of the pattern. Ipopt has MUMPS, and sparse "
        "exact derivatives that CasADi has expanded beforehand. It stops at 1e-8, and we go on to "
        "rounding. Times are in seconds, and our first call includes finding the pattern and "
        "compiling. The method's constants were chosen on ten other problems, but its longest step "
        "with the cart-pole in view.",
        [
            "Problem", "Variables", "Our f", "Ipopt's f", "Steps", "Ours", "Ipopt", "Speed-up",
            "First call", "Work space (MB)",
        ],
        [_row(make, size) for make in programs.REPORTED for size in _SIZES],
    )  # fmt: skip


def warm() -> Table:
    @jax.jit
    def solve(first: Any, x0: Any, multipliers: Any) -> jo.Result:
        arguments = programs.van_der_pol(100, first).arguments() | {"x0": x0}
        return jo.minimize(**arguments, multipliers=multipliers)

    def shifted(values: Any) -> Any:
        return np.append(values[1:], values[-1]) if np.ndim(values) else values

    zeros, steps = np.zeros(300), []
    last = solve(np.array([0.0, 1]), zeros, None)
    for noise in np.abs(np.random.default_rng(1).normal(size=(_CYCLES, 2))) / 300:
        columns = np.asarray(last.x).reshape(3, -1)
        first, x0 = columns[:2, 1] + noise, np.hstack(list(map(shifted, columns)))
        last = solve(first, x0, jax.tree.map(shifted, last.multipliers))
        results = solve(first, zeros, None), last, solve(first, last.x, last.multipliers)
        assert all(result.success for result in results)
        steps.append([int(result.nit) for result in results])
    starts = "Cold", "From the last plan, shifted", "From its own solution"
    return Table(
        "Warm starts of a controller",
        f"Steps in {_CYCLES} cycles of model-predictive control of a disturbed Van der Pol "
        "oscillator, with limits on the control and on a state. The rule by which a warm start "
        "gives up was chosen on this problem and three others.",
        ["Start", "Mean", "Most"],
        [
            [start, np.mean(own), max(own)]
            for start, own in zip(starts, zip(*steps, strict=True), strict=True)
        ],
    )


def tables() -> Iterator[Table]:
    yield cold()
    yield warm()


if __name__ == "__main__":
    show(tables())
