"""Progress bars: over the evaluations of one solve, or over the solves of a batch."""

import functools
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from .._extras import import_extra
from . import loop
from .task import Outcome, Task
from .vmap import batching

_UPDATES_PER_BATCH = 50


class Bar:
    """A tqdm bar that opens at its first update, so that one program can run many times."""

    def __init__(self, unit: str, total: int | None = None) -> None:
        tqdm = import_extra("tqdm.auto", "progress=True").tqdm
        self._open = functools.partial(tqdm, total=total, unit=unit)
        self._bar: Any = None

    def show(self, count: Any, finished: Any, best: Any = None) -> None:
        if self._bar is None:
            self._bar = self._open()
        if best is not None:
            self._bar.set_postfix_str(f"best {float(best):.6g}", refresh=False)
        self._bar.update(int(count) - self._bar.n)
        if finished:
            self._bar.close()
            self._bar = None


def run(task: Task) -> Outcome:
    """`batching.run`, with a bar if the task asks for one."""
    if not task.progress:
        return batching.run(task)
    leaves, structure = jax.tree.flatten(task)

    @custom_vmap
    def shown(*leaves: Any) -> Outcome:
        return _run_alone(jax.tree.unflatten(structure, leaves))

    @shown.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Any) -> tuple[Outcome, Any]:
        bar, width = Bar("solve", size), -(-size // _UPDATES_PER_BATCH)
        solve_lane, own = batching.by_lane(
            lambda *leaves: batching.run(jax.tree.unflatten(structure, leaves)), batched, leaves
        )

        def report(solved: Any) -> None:
            jax.debug.callback(bar.show, solved, solved == size)

        outcome = batching.in_blocks(solve_lane, own, width, report)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return shown(*leaves)


def _run_alone(task: Task) -> Outcome:
    bar = Bar("eval")

    def show(carry: loop.Carry) -> None:
        finished = ~loop.is_open(carry)
        jax.debug.callback(bar.show, carry.nfev, finished, carry.best.f)

    return loop.run(task, show)
