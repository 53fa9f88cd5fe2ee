"""What the benchmarks share: timing, the peers' schedules and tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax

jax.config.update("jax_enable_x64", True)


class Table(NamedTuple):
    """One table of results, with a note on how they were measured."""

    title: str
    note: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    speedups: Sequence[str] = ()  # The columns to chart.

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        body = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return f"### {self.title}\n\n{self.note}\n\n{body}\n"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


class Timing(NamedTuple):
    """Seconds to trace and compile, seconds for the fastest warm run, and what it returned."""

    compile: float
    run: float
    output: Any


def time_call(
    call: Callable[[], Any], seconds: float = 0.7, warm: bool = False
) -> tuple[float, Any]:
    """The fastest of the calls that fit in `seconds`, and the output. The first may compile."""
    if not warm:
        jax.block_until_ready(call())
    times: list[float] = []
    while not times or sum(times) < seconds:
        start = time.perf_counter()
        output = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times), output


def time_jitted(function: Callable[..., Any], *inputs: Any, seconds: float = 0.7) -> Timing:
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*inputs).compile()
    return Timing(
        time.perf_counter() - start, *time_call(lambda: compiled(*inputs), seconds, warm=True)
    )


def time_compile(function: Callable[..., Any], *inputs: Any) -> float:
    """Seconds to trace and compile from empty caches: the better of two tries."""
    times = []
    for _ in range(2):
        jax.clear_caches()
        start = time.perf_counter()
        jax.jit(function).lower(*inputs).compile()
        times.append(time.perf_counter() - start)
    return min(times)


def time_schedules(solve: Callable[[Any], Any], batch: Any) -> dict[str, Timing]:
    """A peer's solve over a batch, under each schedule that its users could choose."""
    return {
        "vmap": time_jitted(jax.vmap(solve), batch),
        "lax.map": time_jitted(lambda batch: lax.map(solve, batch), batch),
    }


def show(tables: Iterable[Table]) -> None:
    for table in tables:
        print(table.markdown(), flush=True)
