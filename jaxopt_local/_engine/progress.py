"""Progress bars: over the evaluations of one solve, or over the solves of a batch."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._extras import import_extra
from .._jax.struct import partition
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
    structure: Any
    leaves, structure = jax.tree.flatten(task)

    def alone(*leaves: Any) -> Outcome:
        bar = Bar("eval")

        def show(carry: loop.Carry) -> None:
            jax.debug.callback(bar.show, carry.nfev, ~loop.is_open(carry), carry.best.f)

        return loop.run(structure.unflatten(leaves), show)

    def together(size: int, batched: list[bool], leaves: Any) -> Outcome:
        bar, width = Bar("solve", size), -(-size // _UPDATES_PER_BATCH)
        own, task_of = partition(structure.unflatten(leaves), batched)

        def solve_block(block: list[Any]) -> Outcome:
            *own, places = block
            outcome = jax.vmap(lambda own: batching.run(task_of(own)))(own)
            solved = lax.optimization_barrier((places[-1] + 1, outcome.status))[0]
            jax.debug.callback(bar.show, solved, solved == size)
            return outcome

        return batching.by_blocks(solve_block, [*own, jnp.arange(size)], width)

    return batching.with_rule(alone, together)(*leaves)
