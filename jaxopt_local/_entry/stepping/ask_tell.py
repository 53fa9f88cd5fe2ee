"""Searching an objective that is evaluated outside the program."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._engine import loop
from ..._engine.stop import Stop
from ..._engine.task import Cost, Formulation, Task
from ..._inputs.layout import Layout
from ..._jax.struct import PyTree, Struct
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from ..._results.result import Result
from ..._staging.staging import staged
from ..._tasks.minimisers import MINIMISERS
from ..._tasks.pipeline import Inputs, MethodChoice, Settings, choose_method, gather, make_task
from ..keywords import entry_point
from ..minimize import DESCRIBE, with_restarts
from .stepper import result_so_far


class AskTell(Struct):
    """A search that waits for values. Build one with `ask_tell`.

    It is an immutable pytree: `tell` returns the next one, and `jax.vmap` runs many at once.
    """

    _task: Task
    _carry: loop.Carry

    @property
    def done(self) -> Array:
        """Whether the search has ended, by converging or otherwise."""
        return ~loop.is_unfinished(self._carry)

    def ask(self) -> PyTree:
        """The points to evaluate, stacked along a first axis: a population, or a single point."""
        return self._task.problem.layout.unflatten(_points(self))

    def tell(self, values: ArrayLike | list[float]) -> "AskTell":
        """The search after it has seen the value at each point of `ask`; NaN counts as bad.

        A finished search stays as it is.
        """
        values = values if isinstance(values, jax.Array) else np.asarray(values, float)
        wanted = _points(self).shape[:-1]
        if np.shape(values) != wanted and (np.shape(values), wanted) != ((), (1,)):
            raise ValueError(
                f"tell needs one value for each point of ask(), so shape {wanted}, not "
                f"{np.shape(values)}. Give NaN for a point that could not be evaluated."
            )
        return self.replace(_carry=_tell(self._task, self._carry, values))

    def result(self) -> Result:
        """The best point so far; the status is `RUNNING` until the search has ended."""
        return result_so_far(self._task, self._carry)


@entry_point()
def ask_tell(
    x0: PyTree,
    *,
    method: MethodChoice = "cma-es",
    bounds: Any = None,
    stop: Stop | None = None,
    key: Array | None = None,
    history: int = 0,
) -> AskTell:
    """Start a minimisation whose objective you evaluate yourself, a generation at a time.

    Given the same values it visits the same points as `minimize`, and stops as that does.

    Args:
        x0: The start.
        method: Any derivative-free method. Those without a population ask for one point.
        bounds: The box, as for `minimize`.
        stop: Tolerances and budgets, in place of the defaults.
        key: A PRNG key, for random methods.
        history: How many of the first steps to keep in the result.

    Example:
        >>> search = jo.ask_tell([0.0, 1.0], key=jax.random.key(0))
        >>> while not search.done:
        ...     points = np.asarray(search.ask())
        ...     search = search.tell([np.sum((x - 3) ** 2) for x in points])
        >>> print(jnp.allclose(search.result().x, 3, atol=1e-3))
        True
    """
    settings, inputs = gather(x0, method=method, bounds=bounds, stop=stop, key=key, history=history)
    return staged(_begin, (settings,), inputs)


class _Outside(Formulation):
    """An objective that the program never calls."""

    # Its values come in the variables' dtype, and add no rounding of their own.
    eps: ClassVar[float] = 0.0

    def blank(self, problem: Problem, order: int) -> Point:
        inf = jnp.full((), jnp.inf, problem.dtype)
        return Point(problem.x0, inf, inf + jnp.nan)

    def cost(self, problem: Problem, order: int) -> Cost:
        return Cost()


def _begin(settings: Settings, inputs: Inputs) -> AskTell:
    layout = Layout.of(inputs.x0, "x0")
    method = choose_method(MINIMISERS, settings, inputs, layout, "cma-es")
    if method.order:
        raise ValueError(
            f"ask_tell is told values alone, but {type(method).__name__} needs gradients. Use a "
            "derivative-free method such as 'cma-es', or jo.minimize with jo.black_box."
        )
    task = with_restarts(make_task(_Outside(), method, settings, inputs, layout, DESCRIBE[1]))
    return AskTell(task, loop.start(task))


def _points(search: AskTell) -> Array:
    trial = search._carry.trial
    return trial if trial.ndim > search._task.problem.x0.ndim else trial[..., None, :]


@jax.jit
def _tell(task: Task, carry: loop.Carry, values: Array) -> loop.Carry:
    values = values.astype(task.problem.dtype).reshape(carry.trial.shape[:-1])
    point = Point(carry.trial, jnp.where(jnp.isfinite(values), values, jnp.inf), values)
    return loop.if_unfinished(loop.absorb(task, carry, point), carry)
