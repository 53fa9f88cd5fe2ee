"""`compare`: which method suits a problem, or a collection of them."""

import collections
import dataclasses
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._derivatives.autodiff import RESTRICTING
from .._engine.progress import Bar
from .._inputs.bounds import flat_box, read_bounds
from .._inputs.layout import Layout, as_arrays
from .._jax.programs import equations
from .._jax.struct import PyTree
from .._problems.case import Case
from .._protocol.status import Status
from .._results.minima import merit
from .._results.result import Result
from .._results.summary import table
from .._tasks.constrained import CONSTRAINED
from .._tasks.pipeline import MethodChoice
from .._tasks.proximal import PROXIMAL
from .keywords import refuse_unknown_to
from .least_squares import least_squares
from .minimize import maximize, minimize

_USUAL_METHODS = ("bfgs", "lbfgs", "cg", "newton", "trust-exact", "nelder-mead")
# Within the range that Moré and Wild use.
TOLERANCE = 1e-6
# A method that reaches the goal only after these steps is charged for its whole solve.
_KEPT_STEPS = 2000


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
        return _table(self, {name: self._row(result) for name, result in self.results.items()})

    def _row(self, result: Result) -> dict[str, str]:
        value = -float(merit(result)) if result.goal == "maximum" else float(merit(result))
        row = {"best value": f"{value:.8g}", "status": Status(int(result.status)).name}
        if result.runs is not None:
            row["found it"] = f"{self._share_at_best(result.runs):.0%}"
        counted = result if result.runs is None else result.runs
        return row | {"evaluations": f"{np.sum(np.asarray(counted.nfev), dtype=np.int64):,}"}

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


@dataclasses.dataclass(frozen=True, repr=False)
class Benchmark:
    """Several methods' results on a list of problems. Print it for the table.

    Attributes:
        problems: The list, as `problems.Case`s.
        results: By method, and then by the problem's name.
        compile_seconds: Each method's time of compiling, for all the problems.
        run_seconds: Its time of solving them.
    """

    problems: list[Case]
    results: dict[str, dict[str, Result]]
    compile_seconds: dict[str, float]
    run_seconds: dict[str, float]
    _starts: list[float]  # The value at each start.

    def evaluations(self, tol: float = TOLERANCE) -> dict[str, np.ndarray]:
        """For each method, the calls that it took to solve each problem; infinity if it did not.

        Args:
            tol: A problem is solved once f − f* ≤ `tol` (f₀ − f*), where f₀ is the value at its
                start and f* its known minimum, or else the least that any method found.
        """
        counts = {name: np.full(len(self.problems), np.inf) for name in self.results}
        for i, (case, start) in enumerate(zip(self.problems, self._starts, strict=True)):
            traces = {name: _trace(own[case.name]) for name, own in self.results.items()}
            least = case.minimum
            if least is None:
                least = min(values.min() for _, values in traces.values())
            for name, (calls, values) in traces.items():
                gap = start - least if np.isfinite(start) else max(abs(least), 1)
                reached = (values <= least + tol * gap) & np.isfinite(values)
                counts[name][i] = np.min(calls, initial=np.inf, where=reached)
        return counts

    def __repr__(self) -> str:
        return _table(self, {name: self._row(name, n) for name, n in self.evaluations().items()})

    def _row(self, name: str, counts: np.ndarray) -> dict[str, str]:
        solved = np.isfinite(counts)
        success = np.array([self.results[name][case.name].success for case in self.problems])
        return {
            "solved": f"{solved.sum()} of {solved.size}",
            "median evaluations": f"{np.median(counts[solved]):,.0f}" if solved.any() else "",
            "other successes": str(np.sum(success & ~solved)),
            "failures": str(np.sum(~success)),
        }


def _table(found: Comparison | Benchmark, rows: dict[str, dict[str, str]]) -> str:
    """Each method's row, between its name and its times."""
    lines = [["method", *next(iter(rows.values())), "compile (s)", "run (ms)"]]
    for name, row in rows.items():
        times = found.compile_seconds[name], 1e3 * found.run_seconds[name]
        lines.append([name, *row.values(), *(f"{spent:.2f}" for spent in times)])
    return table(lines)


def _trace(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Counts of calls, and the values that they reached. Infinity stands for no value."""
    result = jax.device_get(result)
    calls, values = [result.nfev], [result.fun if result.cost is None else result.cost]
    if "violation" in result:
        # An infeasible point may have any value.
        values = [np.where(result.success, values[0], np.inf)]
    elif result.history is not None and result.runs is None:
        calls, values = [result.history.nfev, *calls], [result.history.fun, *values]
    own = np.hstack(values).astype(float) * (1 if result.cost is None else 2)
    return np.hstack(calls).astype(float), np.where(np.isnan(own), np.inf, own)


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
    by_name = _labelled(_usual_methods(solve, options) if methods is None else methods)
    refuse_unknown_to("compare", options, solve, compare)
    if callable(fun) == (x0 is None):
        raise TypeError("compare takes a function and its start, or a list of problems alone.")
    if callable(fun):
        return race(lambda method: solve(fun, x0, args, method=method, **options), by_name)
    if solve is maximize or options.get("has_aux"):
        raise ValueError("A list of problems is minimised, and its functions return no aux.")
    given = fun if isinstance(fun, Iterable) and not isinstance(fun, str) else [fun]
    cases = [_read_case(case, f"problem {place}", solve) for place, case in enumerate(given)]
    if not cases or len({case.name for case in cases}) < len(cases):
        raise ValueError("The list must hold at least one problem, and no name twice.")
    return _benchmark(cases, by_name, solve, args if type(args) is tuple else (args,), options)


def _usual_methods(solve: Any, options: dict[str, Any]) -> Iterable[str]:
    if solve not in (minimize, maximize):
        raise ValueError("With another solve, say which methods to compare: methods=[...].")
    if options.get("prox") is not None:
        return list(PROXIMAL.methods)
    return list(CONSTRAINED.methods) if options.get("constraints") else _USUAL_METHODS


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


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - start


def race(
    solve: Callable[[Any], Result], methods: dict[str, Any], each: Callable[..., Any] = map
) -> Comparison:
    """Time a first and a warm call of each method. `each` makes the first, perhaps on threads."""
    first_calls = [seconds for _, seconds in each(partial(_timed, solve), methods.values())]
    found = Comparison({}, {}, {})
    for (name, method), first in zip(methods.items(), first_calls, strict=True):
        found.results[name], found.run_seconds[name] = _timed(solve, method)
        found.compile_seconds[name] = max(first - found.run_seconds[name], 0.0)
    return found


def _read_case(case: Any, name: str, solve: Any) -> Case:
    """With a floating start inside its box, and bounds in one form."""
    if isinstance(case, tuple) and len(case) == 2 and callable(case[0]):
        case = Case.of_residuals(name, *case) if solve is least_squares else Case(name, *case)
    if not isinstance(case, Case):
        raise TypeError(
            "Each problem must be a jo.problems.Case or a (fun, x0) pair, not "
            f"{case!r}. See jo.problems.collection, or a built-in function's .case()."
        )
    if solve is least_squares and case.residuals is None:
        raise ValueError(f"least_squares needs residuals, and {case.name} has none.")
    x0 = as_arrays(case.x0, "x0")
    layout, bounds = Layout.of(x0, "x0"), read_bounds(case.bounds, x0, "pairs")
    flat, box = layout.flatten(x0), flat_box(bounds, layout, x0)
    x0 = layout.unflatten(flat if box is None else box.project(flat))
    return dataclasses.replace(case, x0=x0, bounds=bounds)


def _benchmark(
    cases: list[Case], methods: dict[str, Any], solve: Any, args: Any, options: dict[str, Any]
) -> Benchmark:
    """Each method has one program for the problems of each kind."""
    options = {"key": jax.random.key(0), "history": _KEPT_STEPS} | options
    total = len(methods) * len(cases)
    bar = Bar("solve", total) if options.pop("progress", False) else None
    families = collections.defaultdict(list)
    for case in cases:
        families[_kind(case, args)].append(case)

    def program(family: list[Case], method: Any) -> Any:
        def run(index: Array, x0: PyTree, bounds: Any) -> Result:
            fun = _switch(family, index, args, solve is least_squares)
            box = {} if bounds is None else {"bounds": bounds}
            return solve(fun, x0, args, method=method, **box | options)

        return jax.jit(run).lower(np.int32(0), family[0].x0, family[0].bounds).compile()

    starts = [float(case.fun(case.x0, *args)) for case in cases]
    zeros = dict.fromkeys(methods, 0.0)
    found = Benchmark(cases, {name: {} for name in methods}, zeros, zeros.copy(), starts)
    for family in families.values():
        for name, method in methods.items():
            compiled, seconds = _timed(program, family, method)
            found.compile_seconds[name] += seconds
            for index, case in enumerate(family):
                result, seconds = _timed(compiled, np.int32(index), case.x0, case.bounds)
                found.results[name][case.name] = result
                found.run_seconds[name] += seconds
                if bar is not None:
                    done = sum(map(len, found.results.values()))
                    bar.show(done, done == total)
    return found


def _kind(case: Case, args: tuple[Any, ...]) -> Hashable:
    """Problems share a program if they have one shape, and allow the same derivatives."""
    program = jax.make_jaxpr(lambda x: case.fun(x, *args))(case.x0)
    used = {equation.primitive.name for equation in equations(program)}
    leaves, structure = jax.tree.flatten((case.x0, case.bounds))
    types = (*map(jax.typeof, leaves), *(aval.dtype for aval in program.out_avals))
    return structure, types, frozenset(used & RESTRICTING)


def _switch(family: list[Case], index: Array, args: Any, by_residuals: bool) -> Callable[..., Any]:
    """The function of the family's member at a traced `index`. Residuals are padded with zeros."""
    shapes = (jax.eval_shape(lambda x, c=c: c.residuals(x, *args), c.x0) for c in family)
    most = max(shape.size for shape in shapes) if by_residuals else 1

    def branch(case: Any, args: tuple[Any, ...], x: PyTree) -> Array:
        if not by_residuals:
            return jnp.reshape(case.fun(x, *args), ())
        residuals = jnp.ravel(case.residuals(x, *args))
        return jnp.pad(residuals, (0, most - residuals.size))

    return lambda x, *args: lax.switch(index, [partial(branch, case, args) for case in family], x)
