"""Multi-start at scale: peak memory, and the gain from more devices and cores.

Each measurement has a process of its own, because peak memory and the device count belong to one.
"""

import json
import resource
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

import jaxopt_local as jo

from .harness import Entrant, Table, eager, jitted, race, show

KEEP = 16
SPREAD_STARTS, SPREAD_N = 4096, 10


def memory(starts: int, keep: int | None) -> dict[str, float]:
    problem = jo.problems.himmelblau

    def search(key: jax.Array) -> jo.Result:
        return jo.multistart(problem, starts, bounds=problem.bounds(), key=key, keep=keep)

    compiled = jax.jit(search).lower(jax.random.key(0)).compile()
    (timing,) = race({"": Entrant(lambda: compiled(jax.random.key(0)).fun)}, 0.01).values()
    sizes = compiled.memory_analysis()
    # Linux counts it in kilobytes, macOS in bytes.
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "buffers": (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 1e6,
        "process": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6,
        "seconds": timing.run,
    }


def spread() -> dict[str, float]:
    jax.config.update("jax_num_cpu_devices", 2)
    problem, key = jo.problems.rosenbrock, jax.random.key(0)
    starts = jax.random.uniform(key, (SPREAD_STARTS, SPREAD_N), minval=-2, maxval=2)
    mesh = jax.make_mesh((jax.device_count(),), ("starts",))
    entrants = {
        "jitted, one device": jitted(lambda x: jo.multistart(problem, x), starts),
        f"mesh of {mesh.size}": eager(lambda: jo.multistart(problem, starts, mesh=mesh)),
        "eager, no mesh": eager(lambda: jo.multistart(problem, starts)),
    }
    return {name: timing.run for name, timing in race(entrants).items()}


def in_own_process(job: str, *arguments: Any) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.multistart_scale", job, json.dumps(arguments)]
    output = subprocess.check_output(command, cwd=Path(__file__).parent.parent, text=True)
    return json.loads(output)


def tables() -> Iterator[Table]:
    yield Table(
        "Peak memory of multistart",
        "BFGS on Himmelblau's function. Buffers are all that the compiled program holds on the "
        "device; the process also holds Python, JAX and the compiler.",
        ["Starts", "keep", "Buffers, MB", "Process peak, MB", "Seconds"],
        [
            [f"{starts:,}", keep or "all", *in_own_process("memory", starts, keep).values()]
            for keep in (KEEP, None)
            for starts in (100_000, 1_000_000)
        ],
    )
    times = in_own_process("spread")
    alone = next(iter(times.values()))
    yield Table(
        "Multistart on more devices and cores",
        f"{SPREAD_STARTS:,} BFGS solves of Rosenbrock, n = {SPREAD_N}.",
        ["Call", "Milliseconds", "Speed-up"],
        [[name, 1e3 * seconds, alone / seconds] for name, seconds in times.items()],
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        job = {"memory": memory, "spread": spread}[sys.argv[1]]
        print(json.dumps(job(*json.loads(sys.argv[2]))))
    else:
        show(tables())
