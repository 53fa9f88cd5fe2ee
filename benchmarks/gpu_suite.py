"""The short suite for a real GPU: python -m benchmarks.gpu_suite [FILE]

It checks the answer of every entry point in both dtypes, then times four batches beside Optimistix
and beside the model of an H100. Each row is added to FILE, a line of JSON, as soon as it is known.
It needs only jax, optax, chex, scipy and optimistix, and ends within nine minutes.
"""

import argparse
import functools
import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxopt_local as jo

from . import gpu_cost
from .gpu_jobs import TIMED, Job
from .harness import jitted, race

Row = dict[str, Any]
TOLERANCES = {"float32": 2e-3, "float64": 1e-6}


def bowl(x: Array, t: Array) -> Array:
    return jnp.sum(jnp.exp(x) - t * x) + jnp.sum(jnp.diff(x) ** 2)


def misfit(x: Array, t: Array) -> Array:
    return jnp.exp(x) - t + (x - x[::-1]) / 2


def _stepped(x0: Array, t: Array) -> jo.Result:
    solver = jo.stepper(bowl, x0, (t,))
    return solver.result(lax.while_loop(lambda state: ~state.done, solver.step, solver.init()))


def _told(x0: Array, t: Array) -> jo.Result:
    def tell(search: jo.AskTell) -> jo.AskTell:
        return search.tell(jax.vmap(bowl, (0, None))(search.ask(), t))

    first = jo.ask_tell(x0, method="nelder-mead")
    return lax.while_loop(lambda search: ~search.done, tell, first).result()


def _differentiated(x0: Array, t: Array) -> jo.Result:
    """The derivative of the minimum by t is 1/t."""
    result, change = jax.jvp(lambda t: jo.minimize(bowl, x0, (t,)), (t,), (jnp.ones_like(t),))
    return result.replace(x=-jnp.log(change.x))


def _fitted(x0: Array, t: Array) -> jo.Result:
    times = jnp.linspace(0, 1, 9, dtype=x0.dtype)
    return jo.curve_fit(lambda u, a, b: jnp.exp(a + b * u), times, t ** (1 + times), x0)


# Every entry of each answer is log t.
ANSWERS: dict[str, Callable[[Array, Array], jo.Result]] = {
    "minimize": lambda x0, t: jo.minimize(bowl, x0, (t,)),
    "maximize, bounds": lambda x0, t: jo.maximize(jnp.sum, x0, bounds=jo.Bounds(-1, jnp.log(t))),
    "minimize, constraints": lambda x0, t: jo.minimize(
        lambda x: -jnp.sum(x),
        x0,
        constraints=jo.Constraint(lambda x: jnp.exp(x).sum(), upper=2 * t),
    ),
    "minimize, prox": lambda x0, t: jo.minimize(bowl, x0, (t + 0.5,), prox=jo.prox.L1(0.5)),
    "least_squares": lambda x0, t: jo.least_squares(misfit, x0, (t,)),
    "curve_fit": _fitted,
    "mle": lambda x0, t: jo.mle(lambda x: -bowl(x, t), x0),
    "root": lambda x0, t: jo.root(misfit, x0, (t,)),
    "fixed_point": lambda x0, t: jo.fixed_point(lambda x: x - misfit(x, t) / 4, x0),
    "root_scalar": lambda x0, t: jo.root_scalar(lambda x: jnp.exp(x) - t, bracket=(x0[0], 2)),
    "minimize_scalar": lambda x0, t: jo.minimize_scalar(
        lambda x: jnp.exp(x) - t * x, bracket=(x0[0], 2)
    ),
    "multistart": lambda x0, t: jo.multistart(bowl, jnp.stack([x0, -x0]), (t,)),
    "stepper": _stepped,
    "ask_tell": _told,
    "derivative": _differentiated,
}


def answer(name: str, dtype: str) -> Row:
    with jax.enable_x64(dtype == "float64"):
        x0, t = jnp.array([0, 0.5], dtype), jnp.linspace(1.5, 4, 8, dtype=dtype)
        results = jax.jit(jax.vmap(ANSWERS[name], (None, 0)))(x0, t)
        error = float(np.abs(np.asarray(results.x).T - np.log(np.asarray(t))).max())
    passed = bool(results.success.all()) and error <= TOLERANCES[dtype]
    return {"passed": passed, "error": error, "statuses": sorted(set(results.status.tolist()))}


def timing(job: Job, lanes: int) -> Row:
    """Each solver returns the value that it reached, so that the accuracies can be compared."""
    batch, row = job.batch(lanes), {}
    solvers = {"ours": job.ours, "optimistix": job.peer}
    entrants = {name: jitted(jax.vmap(solve), batch) for name, solve in solvers.items()}
    for name, (build, run, values) in race(entrants, 1.0).items():
        row[name] = {"compile_s": build, "ms": 1e3 * run, "median_f": float(np.median(values))}
    return row | {"speed_up": row["optimistix"]["ms"] / row["ours"]["ms"]}


def model(job: Job, lanes: int) -> Row:
    return gpu_cost.cost(jax.vmap(job.ours), job.batch(lanes))._asdict()


def plan(lanes: Sequence[int], parts: Sequence[str]) -> Iterator[tuple[Row, Callable[[], Row]]]:
    """What matters most comes first, in case time runs out."""
    for dtype in TOLERANCES if "answers" in parts else ():
        for name in ANSWERS:
            yield (
                {"part": "answers", "job": name, "dtype": dtype},
                functools.partial(answer, name, dtype),
            )
    for part, measure in (("times", timing), ("model", model)):
        for size in lanes if part in parts else ():
            for name, job in TIMED.items():
                yield (
                    {"part": part, "job": name, "lanes": size},
                    functools.partial(measure, job, size),
                )


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 1 if an answer is wrong, or any row has raised."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_suite", description=__doc__)
    add, parts = parser.add_argument, ["answers", "times", "model"]
    add("file", nargs="?", type=Path, default=Path("gpu_suite.jsonl"))
    add("--lanes", nargs="+", type=int, default=[4096, 262_144], help="the sizes of the batches")
    add("--parts", nargs="+", choices=parts, default=parts, help="run only these")
    add("--seconds", type=float, default=480, help="begin no row after this long")
    flags, start, failed = parser.parse_args(arguments), time.monotonic(), False
    setup = {"device": jax.devices()[0].device_kind, "jax": jax.__version__}
    with flags.file.open("a") as file:
        for label, measure in plan(flags.lanes, flags.parts):
            try:
                row = measure() if time.monotonic() - start < flags.seconds else {"skipped": True}
            except Exception as error:  # One fault must not cost the other rows their turn.
                row = {"passed": False, "raised": repr(error)}
            failed |= not row.get("passed", True)
            line = json.dumps(label | row | setup | {"at_s": round(time.monotonic() - start)})
            for stream in (file, sys.stdout):
                print(line, file=stream, flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
