"""The user's callback, which sees each step and may end the solve."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._jax.host import on_host


@dataclasses.dataclass(frozen=True, eq=False)
class Callback:
    """A callback among the arguments of one call.

    The cache of programs is keyed on this wrapper, which dies with the call. A compiled program
    holds its callback, so an entry keyed on the function itself would never be dropped.
    """

    function: Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Observer:
    """Calls `function` on the host with what `describe(outcome, task)` makes of a step."""

    function: Callable[..., Any]
    describe: Callable[[Any, Any], Any]

    def __hash__(self) -> int:
        return hash(self.describe)

    def ends(self, stepped: Array, outcome: Any, task: Any) -> Array:
        """Show the outcome if a step was completed. Returns whether to end the solve."""
        result = lax.stop_gradient(self.describe(outcome, task))
        return on_host(self, jax.ShapeDtypeStruct((), bool), stepped, result)

    def __call__(self, stepped: Any, result: Any) -> np.bool_:
        if not stepped:
            return np.False_
        try:
            answer = self._call(result)
        except StopIteration:
            return np.True_
        is_truth = isinstance(answer, bool | np.bool_ | jax.Array) and np.array(answer).dtype == "?"
        return np.bool_(is_truth and np.all(answer))

    def _call(self, result: Any) -> Any:
        """SciPy's callbacks take the result, x alone, or x and a second argument."""
        try:
            parameters = inspect.signature(self.function).parameters.values()
        except (TypeError, ValueError):
            parameters = {}.values()
        if any(p.name == "intermediate_result" and p.kind is p.KEYWORD_ONLY for p in parameters):
            return self.function(intermediate_result=result)
        kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        names = [p.name for p in parameters if p.kind in kinds and p.default is p.empty]
        if len(names) == 2:
            return self.function(result.x, result.fun if result.goal == "root" else result)
        if not isinstance(result.x, np.ndarray) or any("result" in name for name in names):
            return self.function(result)
        iterate = result.x.view(_Iterate)
        iterate._result = result
        return self.function(iterate)


class _Iterate(np.ndarray):
    """x, with the attributes of the result, for a callback that may expect either."""

    _result: Any = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._result, name)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))
