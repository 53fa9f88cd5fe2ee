"""`compare`: which method suits a problem, or a collection of them."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .._jax.struct import PyTree
from .._protocol.status import Status
from .._results.ranking import merit
from .._results.result import Result
from .._results.summary import table
from .._tasks.constrained import CONSTRAINED
from .._tasks.pipeline import MethodChoice
from .._tasks.proximal import PROXIMAL
from .benchmark import benchmark, read_cases
from .keywords import refuse_unknown_to
from .minimize import maximize, minimize

_USUAL_METHODS = ("bfgs", "lbfgs", "cg", "newton", "trust-exact", "nelder-mead")


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Several methods' results on one problem. Print it for the table.

    Attributes:
        results: Each method's result, by name.
        compile_seconds: How much longer each method's first call took than its second.
        run_seconds: The time of each second call.
    """

    results: dict[str, Result]
    compile_seconds: dict[str, float]
    run_seconds: dict[str, float]

    def __repr__(self) -> str:
        return table([self._row(name, result) for name, result in self.results.items()])

    def _row(self, name: str, result: Result) -> dict[str, str]:
        value = float(merit(result))
        row = {
            "method": name,
            "best value": f"{-value if result.goal == 'maximum' else value:.8g}",
            "status": Status(int(result.status)).name,
        }
        if result.runs is not None:
            row["found it"] = f"{self._share_at_best(result.runs):.0%}"
        counted = result if result.runs is None else result.runs
        return row | {
            "evaluations": f"{np.sum(np.asarray(counted.nfev), dtype=np.int64):,}",
            "compile (s)": f"{self.compile_seconds[name]:.2f}",
            "run (ms)": f"{1e3 * self.run_seconds[name]:.2f}",
        }

    def _share_at_best(self, runs: Result) -> float:
        """The share of `runs` that reached the best value of any method."""
        values = np.asarray(merit(runs))
        best = min(float(merit(result)) for result in self.results.values())
        finite = values[np.isfinite(values)]
        if not finite.size:
            return 0.0
        # Near zero, the usual distance to other minima says what counts as the same value.
        scale = max(abs(best), min(1.0, float(finite.max()) - best), 1e-6)
        return float(np.mean(values <= best + np.finfo(values.dtype).eps ** (1 / 3) * scale))


def compare(
    fun: Callable[..., Any] | Iterable[Any],
    x0: PyTree = None,
    args: Any = (),
    *,
    methods: Iterable[MethodChoice] | Mapping[str, MethodChoice] | None = None,
    solve: Callable[..., Result] = minimize,
    **options: Any,
) -> Any:
    """Solve one problem with several methods, or a list of problems. Not for use under jit.

    It returns a `Comparison` for one problem, and a `Benchmark` for a list.

    Args:
        fun: The function for `solve`. Or a list: a `problems.collection`, or your own
            `problems.Case`s or `(fun, x0)` pairs.
        x0: For one function, the start; for `solve=multistart`, the starts.
        args: Further arguments of each function.
        methods: Names or method objects, or a dict of them by label. For `minimize` and
            `maximize` the default is a few of different kinds.
        solve: The entry point to call.
        **options: Passed on to `solve`. For a list, `progress=True` counts the solves.

    Example:
        >>> table = jo.compare(jo.problems.rosenbrock, [-1.2, 1.0], methods=["bfgs", "newton"])
        >>> bool(table.results["newton"].nfev < table.results["bfgs"].nfev)
        True
    """
    if methods is None and solve not in (minimize, maximize):
        raise ValueError("With another solve, say which methods to compare: methods=[...].")
    if methods is None and options.get("prox") is not None:
        methods = PROXIMAL.methods.keys()
    elif methods is None and options.get("constraints"):
        methods = CONSTRAINED.methods.keys()
    refuse_unknown_to("compare", options, solve, compare)
    methods = _USUAL_METHODS if methods is None else methods
    if callable(fun) == (x0 is None):
        raise TypeError("compare takes a function and its start, or a list of problems alone.")
    if not callable(fun) and (solve is maximize or options.get("has_aux")):
        raise ValueError("A list of problems is minimised, and its functions return no aux.")
    if not callable(fun):
        return benchmark(read_cases(fun, solve), _labelled(methods), solve, args, options)
    return race(lambda method: solve(fun, x0, args, method=method, **options), methods)


def race(
    solve: Callable[[MethodChoice], Result], methods: Any, each: Callable[..., Any] = map
) -> Comparison:
    """Time a first and a warm call of each method. `each` makes the first, perhaps on threads."""

    def timed(method: MethodChoice) -> tuple[Result, float]:
        start = time.perf_counter()
        return jax.block_until_ready(solve(method)), time.perf_counter() - start

    by_name, comparison = _labelled(methods), Comparison({}, {}, {})
    first_calls = [seconds for _, seconds in each(timed, by_name.values())]
    for (name, method), first in zip(by_name.items(), first_calls, strict=True):
        comparison.results[name], warm = timed(method)
        comparison.compile_seconds[name] = max(first - warm, 0.0)
        comparison.run_seconds[name] = warm
    return comparison


def _labelled(methods: Any) -> dict[str, MethodChoice]:
    by_name: dict[str, MethodChoice] = {}
    if isinstance(methods, Mapping):
        by_name.update(methods)
    else:
        for position, method in enumerate([methods] if isinstance(methods, str) else methods):
            name = method if isinstance(method, str) else type(method).__name__
            name = "default" if method is None else name
            by_name[f"{name} ({position + 1})" if name in by_name else name] = method
    if not by_name:
        raise ValueError("methods is empty: name at least one.")
    return by_name
