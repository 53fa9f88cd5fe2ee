"""Several methods on a list of problems, with one program for the problems of each shape."""

import collections
import dataclasses
import time
from collections.abc import Callable, Hashable, Iterable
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
from .._problems.case import Case
from .._results.result import Result
from .._results.summary import table
from .least_squares import least_squares

# Within the range that Moré and Wild use.
TOLERANCE = 1e-6
# A method that reaches the goal only after these steps is charged for its whole solve.
_KEPT_STEPS = 2000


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
        rows = []
        for name, counts in self.evaluations().items():
            solved = np.isfinite(counts)
            success = np.array([self.results[name][case.name].success for case in self.problems])
            row = {
                "method": name,
                "solved": f"{solved.sum()} of {solved.size}",
                "median evaluations": f"{np.median(counts[solved]):,.0f}" if solved.any() else "",
                "other successes": str(np.sum(success & ~solved)),
                "failures": str(np.sum(~success)),
                "compile (s)": f"{self.compile_seconds[name]:.2f}",
                "run (ms)": f"{1e3 * self.run_seconds[name]:.2f}",
            }
            rows.append(row)
        return table(rows)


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


def read_cases(given: Any, solve: Any) -> list[Case]:
    """With floating starts inside their boxes, and bounds in one form."""
    cases = []
    for place, case in enumerate(
        given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    ):
        if isinstance(case, tuple) and len(case) == 2 and callable(case[0]):
            (fun, x0), name = case, f"problem {place}"
            case = (
                Case.of_residuals(name, fun, x0) if solve is least_squares else Case(name, fun, x0)
            )
        if not isinstance(case, Case):
            raise TypeError(
                "Each problem must be a jo.problems.Case or a (fun, x0) pair, not "
                f"{case!r}. See jo.problems.collection, or a built-in function's .case()."
            )
        x0 = as_arrays(case.x0, "x0")
        layout = Layout.of(x0, "x0")
        box, flat = read_bounds(case.bounds, x0, "pairs"), layout.flatten(x0)
        sides = flat_box(box, layout, x0)
        x0 = layout.unflatten(flat if sides is None else sides.project(flat))
        cases.append(dataclasses.replace(case, x0=x0, bounds=box))
    if not cases or len({case.name for case in cases}) < len(cases):
        raise ValueError("The list must hold at least one problem, and no name twice.")
    return cases


def benchmark(
    cases: list[Case],
    methods: dict[str, Any],
    solve: Callable[..., Result],
    args: Any,
    options: dict[str, Any],
) -> Benchmark:
    args = args if type(args) is tuple else (args,)
    options = {"key": jax.random.key(0), "history": _KEPT_STEPS} | options
    total = len(methods) * len(cases)
    bar = Bar("solve", total) if options.pop("progress", False) else None
    families = collections.defaultdict(list)
    for case in cases:
        families[_kind(case, args)].append(case)

    starts = [float(case.fun(case.x0, *args)) for case in cases]
    zeros = dict.fromkeys(methods, 0.0)
    found = Benchmark(cases, {name: {} for name in methods}, zeros, zeros.copy(), starts)
    for family in families.values():
        fun = _switch(family, args, solve is least_squares)
        for name, method in methods.items():

            def run(x0: Any, index: Array, box: Any, fun: Any = fun, method: Any = method) -> Any:
                own = {} if box is None else {"bounds": box}
                return solve(
                    lambda x, *args: fun(index, x, args), x0, args, method=method, **own | options
                )

            inputs = [(case.x0, np.int32(i), case.bounds) for i, case in enumerate(family)]
            began = time.perf_counter()
            compiled = jax.jit(run).lower(*inputs[0]).compile()
            found.compile_seconds[name] += time.perf_counter() - began
            for case, own in zip(family, inputs, strict=True):
                began = time.perf_counter()
                found.results[name][case.name] = jax.block_until_ready(compiled(*own))
                found.run_seconds[name] += time.perf_counter() - began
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


def _switch(family: list[Case], args: tuple[Any, ...], by_residuals: bool) -> Callable[..., Array]:
    """The family's functions as one, which picks by an index. Residuals are padded with zeros."""

    def own(case: Case, x: Any, args: tuple[Any, ...]) -> Array:
        if not by_residuals:
            return jnp.reshape(case.fun(x, *args), ())
        if case.residuals is None:
            raise ValueError(f"least_squares needs residuals, and {case.name} has none.")
        return jnp.ravel(case.residuals(x, *args))

    most = max(jax.eval_shape(lambda x, c=c: own(c, x, args), c.x0).size for c in family)

    def padded(case: Case, args: tuple[Any, ...], x: Any) -> Array:
        value = own(case, x, args)
        return jnp.pad(value, (0, most - value.size)) if by_residuals else value

    return lambda index, x, args: lax.switch(index, [partial(padded, c, args) for c in family], x)
