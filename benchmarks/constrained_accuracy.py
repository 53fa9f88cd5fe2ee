"""How often each solver finds the minimum of a constrained problem, and whether it says so."""

import collections
from collections.abc import Iterator

import jax

from . import constrained_peers as peers
from .constrained_problems import ALL_PUBLISHED, Case, Judge, Units, generated, published
from .harness import Table, show

_DECADES, _COPIES = 4, 2


def _solvers(case: Case) -> dict[str, peers.Solver]:
    return {
        "jaxopt_local": jax.jit(peers.ours(case)),
        "`sqp`": jax.jit(peers.ours(case, "sqp")),
        "Ipopt": peers.in_ipopt(case),
        "SciPy SLSQP": peers.in_scipy(case, "SLSQP"),
        "SciPy trust-constr": peers.in_scipy(case, "trust-constr"),
        # Its bounds cannot be traced, so each rescaled copy would be compiled anew.
        "slsqp-jax": lambda x0, units: peers.in_slsqp_jax(case)(jax.numpy.asarray(x0), units),
    }


def tables() -> Iterator[Table]:
    jax.config.update("jax_disable_most_optimizations", True)
    cases = [("Published", published(program)) for program in ALL_PUBLISHED[1::2]]
    cases += [("Generated", generated(seed, 4 + 4 * seed, 12)) for seed in range(6)]
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    totals: collections.Counter = collections.Counter()
    for kind, case in cases:
        judge, solvers = Judge(case), _solvers(case)
        copies = [("Rescaled", Units.drawn(case, _DECADES, seed)) for seed in range(_COPIES)]
        for column, units in [(kind, Units.drawn(case, 0, 0)), *copies]:
            totals[column] += 1
            for name, solve in solvers.items():
                if name != "slsqp-jax" or column != "Rescaled":
                    x, success = solve(case.x0 * units.x, units)
                    counts[name][column, judge(x / units.x) if success else "failed"] += 1
        jax.clear_caches()

    def cell(name: str, column: str) -> str:
        found = [counts[name][column, outcome] for outcome in ("solved", "other", "wrong")]
        return " / ".join(map(str, found)) if any(found) else "not run"

    columns = ("Published", "Generated", "Rescaled")
    yield Table(
        "Constrained problems",
        "Successes at the known minimum / at another KKT point / false ones, at default settings "
        "with exact derivatives. The published problems are Hock and Schittkowski's and designs "
        "from engineering; our constants were chosen on as many others, though problems 13, 100 "
        "and 116 have since led to fixes. The generated ones have 4 "
        "to 24 variables and a KKT point by construction. In the copies of both, x, f and each "
        f"constraint are rescaled by up to 10^±{_DECADES}. The judge works in the original units: "
        "it allows 1e-6 in the constraints, 1e-5 in f, and 1e-4 in the Lagrangian's gradient, "
        "each relative to its terms.",
        ["Solver", *(f"{totals[column]} {column.lower()}" for column in columns)],
        [[name, *(cell(name, column) for column in columns)] for name in counts],
    )


if __name__ == "__main__":
    show(tables())
