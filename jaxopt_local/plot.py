"""Pictures of results. They need matplotlib.

Each function draws on `ax`, or on new axes if that is None, and returns the axes. `intervals` and
`profiles` take and return a list of them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._entry.compare import TOLERANCE, Benchmark
from ._entry.curve_fit import call_model
from ._extras import import_extra
from ._formulations.lagrangian import trace_constraints
from ._inputs.bounds import flat_box, read_bounds
from ._inputs.constraints import read_constraints
from ._inputs.layout import Layout
from ._results.fit_result import FitResult
from ._results.minima import Minimum
from ._results.quantile import interval_width
from ._results.result import Result
from ._results.summary import as_rows, parameter_names
from ._tasks.pipeline import read_call

__all__ = ["basins", "convergence", "fit", "intervals", "paths", "profiles"]

Results = Result | Sequence[Result] | Mapping[str, Result]
Axes = Any

_GRID = 200
# matplotlib's cycle without its grey, which stands for all the other solutions.
_COLOURS = [f"C{index}" for index in range(10) if index != 7]


def convergence(
    results: Results, *, optimum: float | None = None, against: str = "steps", ax: Axes = None
) -> Axes:
    """Each solve's distance from the best value, step by step, on a log scale.

    Args:
        results: Results with a history: one, a list, or a dict by label.
        optimum: The value to measure from. The default is the best that any of them reached, or
            zero for equations.
        against: "steps", or "evaluations", which is the fairer between methods.
        ax: The axes to draw on.
    """
    if against not in ("steps", "evaluations"):
        raise ValueError(f"against must be 'steps' or 'evaluations', not {against!r}.")
    labelled, ax = _labelled(results), _axes(ax)
    curves = {name: _trace(result)[1] for name, result in labelled.items()}
    goal = next(iter(labelled.values())).goal
    if optimum is None:
        best = np.nanmax if goal == "maximum" else np.nanmin
        optimum = 0.0 if goal == "root" else best(np.concatenate(list(curves.values())))
    gaps = {name: np.abs(values - optimum) for name, values in curves.items()}
    floor = min(gap[gap > 0].min(initial=1) for gap in gaps.values()) / 3
    for name, gap in gaps.items():
        places = np.arange(len(gap)) if against == "steps" else _evaluations(labelled[name])
        ax.semilogy(places[: len(gap)], np.maximum(gap, floor), ".-", markersize=4, label=name)
    ax.set_xlabel("step" if against == "steps" else against)
    ax.set_ylabel("residual norm" if goal == "root" else "distance from the best value")
    ax.grid(alpha=0.3)
    return _with_legend(ax)


def paths(
    fun: Callable[..., Any],
    results: Results,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = None,
    ax: Axes = None,
) -> Axes:
    """The iterates of each solve, over the contours of a function of two variables.

    Args:
        fun: The scalar function, called as `fun(x, *args)`.
        results: Results with a history: one, a list, or a dict by label.
        args: Further arguments of `fun`.
        bounds: The region to show. The default holds all the paths.
        constraints: Those of the solves. Where they fail is shaded, and equalities are dashed.
        ax: The axes to draw on.
    """
    labelled, args, ax = _labelled(results), read_call(fun, args), _axes(ax)
    trails = {name: _trace(result)[0] for name, result in labelled.items()}
    plane = _Plane(ax, next(iter(labelled.values())).x, np.vstack(list(trails.values())), bounds)
    plane.contours(fun, args)
    plane.shade(constraints, args)
    for name, trail in trails.items():
        (line,) = ax.plot(*trail.T, marker=".", linewidth=1.2, label=name)
        ax.plot(*trail[0], "o", markerfacecolor="white", color=line.get_color())
        ax.plot(*trail[-1], "*", markersize=12, color=line.get_color())
    return _with_legend(ax)


def basins(
    result: Result,
    *,
    tol: float | None = None,
    constraints: Any = None,
    args: Any = (),
    ax: Axes = None,
) -> Axes:
    """Each start of a multi-start in two variables, in the colour of the solution that it reached.

    Stars mark the distinct solutions. The best nine have colours of their own.

    Args:
        result: What `multistart` returned.
        tol: How near two solutions must be to count as one, as in `Result.minima`.
        constraints: Those of the solves, to shade as `paths` does.
        args: Their further arguments.
        ax: The axes to draw on.
    """
    if result.runs is None:
        raise ValueError("This picture needs the result of jo.multistart.")
    starts, ends = as_rows(result.runs.x0, 1), as_rows(result.runs.x, 1)
    found, ax = result.minima(tol), _axes(ax)
    _Plane(ax, result.x, starts).shade(constraints, args if type(args) is tuple else (args,))
    dots = {"s": min(20, 2e4 / len(starts)), "linewidths": 0}
    for rank, minimum in enumerate(found):
        colour = _COLOURS[rank] if rank < len(_COLOURS) else "0.7"
        ax.scatter(*starts[minimum.indices].T, color=colour, alpha=0.6, **dots)
        value = ""
        if result.goal in ("minimum", "maximum"):
            value = f"f = {_value(result.runs, minimum, np.ptp(starts, axis=0)):.4g}, "
        label = f"{value}{minimum.count} starts" if rank < len(_COLOURS) else None
        star = {"markersize": 14, "markeredgecolor": "black", "color": colour, "label": label}
        ax.plot(*ends[minimum.indices[0]], "*", **star)
    if (failed := ~np.asarray(result.runs.success)).any():
        ax.plot(*starts[failed].T, "kx", markersize=3, label=f"{failed.sum()} failed")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    return ax


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: FitResult,
    *,
    level: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """The data, the fitted curve with its confidence band, and the residuals in a strip below.

    Args:
        model: The model, as given to `curve_fit`.
        xdata: The points' positions: one number each.
        ydata: Their values.
        result: What `curve_fit` returned for them.
        level: The coverage of the band at each position, from the linearised model.
        ax: The axes to draw on.
    """
    if not isinstance(result.fun, jax.Array | np.ndarray):
        raise ValueError("This picture is of one data set. For bands about several, use propagate.")
    x, y = np.asarray(xdata, float), np.asarray(ydata, float)
    if x.ndim != 1 or x.shape != y.shape or result.status.ndim:
        raise ValueError("This picture needs one fit, with xdata and ydata vectors of one length.")

    def predict(parameters: Any, at: np.ndarray) -> Any:
        return call_model(model, jnp.asarray(at, result.fun.dtype), parameters)

    grid, ax = np.linspace(np.nanmin(x), np.nanmax(x), 2 * _GRID), _axes(ax)
    curve = np.asarray(predict(result.x, grid))
    ax.plot(x, y, "o", markersize=4, color="0.25", label="data")
    ax.plot(grid, curve, color="C0", label="fit")
    spread = np.inf if result.stderr is None else result.propagate(lambda p: predict(p, grid))[1]
    if np.isfinite(spread).any():
        half = interval_width(result, level) * np.asarray(spread)
        label = f"{100 * level:g}% band"
        ax.fill_between(grid, curve - half, curve + half, color="C0", alpha=0.25, lw=0, label=label)

    strip = ax.inset_axes((0, -0.27, 1, 0.23), sharex=ax)
    strip.axhline(0, color="C0", linewidth=1)
    strip.plot(x, y - np.asarray(predict(result.x, x)), "o", markersize=3, color="0.25")
    strip.set(xlabel="x", ylabel="residual")
    ax.tick_params(labelbottom=False)
    ax.set(ylabel="y")
    return _with_legend(ax)


def intervals(result: FitResult, *, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """Each parameter's profile, beside the parabola that its standard error implies.

    The interval is shaded: it is where the profile lies below the dotted threshold.

    Args:
        result: One fit, made with `intervals="profile"`.
        ax: Axes to draw on, one for each parameter that is not fixed.
    """
    profile, ends = result.get("profile"), result.get("intervals")
    if profile is None or result.status.ndim:
        raise ValueError("This picture needs one fit, made with intervals='profile'.")
    top = float(profile.threshold)
    curves = (as_rows(tree, 1).T for tree in (profile.values, profile.deviances))
    numbers = (as_rows(tree, 0)[0] for tree in (result.stderr, *ends))
    rows = zip(parameter_names(result), *curves, *numbers, strict=True)
    panels = [row for row in rows if row[-2] != row[-1]]
    ax = _panels(ax, len(panels))
    for own, (name, values, deviances, error, low, high) in zip(ax, panels, strict=True):
        # An open profile runs far, and would hide its minimum.
        x = values[len(values) // 2]
        sides = np.abs([low - x, high - x])
        reach = 10 * np.max(sides, initial=0, where=np.isfinite(sides)) or np.inf
        shown = np.clip(values[[0, -1]], x - reach, x + reach)
        grid = np.linspace(shown[0], shown[1], _GRID)
        # The signed root is nearly straight, so it is what to interpolate.
        roots = np.sign(values - x) * np.sqrt(np.maximum(deviances, 0))
        own.plot(grid, np.interp(grid, values, roots) ** 2, color="C0", label="profile")
        if error > 0:
            own.plot(grid, ((grid - x) / error) ** 2, "--", color="0.5", label="parabola")
        own.axhline(top, color="0.3", linestyle=":", label=f"{100 * profile.level:g}%")
        own.axvspan(*np.clip([low, high], *shown), color="C0", alpha=0.12, lw=0)
        own.set(xlabel=name, ylim=(0, 1.4 * top))
    ax[0].set(ylabel="deviance")
    ax[0].legend()
    return ax


def profiles(
    benchmark: Benchmark, *, tol: float = TOLERANCE, ax: Sequence[Axes] | None = None
) -> list[Axes]:
    """Dolan and Moré's performance profile, and Moré and Wild's data profile.

    Each shows the share of the problems that a method solves within some evaluations: a multiple
    of the fewest that any method took, or of n + 1. Higher is better.

    Args:
        benchmark: What `compare` returned for a list of problems.
        tol: What counts as solved, as in `Benchmark.evaluations`.
        ax: Two axes to draw on.
    """
    if not isinstance(benchmark, Benchmark):
        raise TypeError(
            "This picture needs jo.compare of a list of problems. For the profiles of a fit, use "
            "jo.plot.intervals."
        )
    counts, ax = benchmark.evaluations(tol), _panels(ax, 2)
    fewest = np.nan_to_num(np.min(list(counts.values()), axis=0), posinf=1)
    sizes = np.array([Layout.of(case.x0, "x0").size for case in benchmark.problems])
    kinds = ("Performance", "the fewest", fewest), ("Data", "n + 1", sizes + 1)
    for own, (kind, label, unit) in zip(ax, kinds, strict=True):
        ratios = np.sort(np.array(list(counts.values())) / unit)
        ends = min(ratios.min(), 1), 2 * np.max(ratios, initial=1, where=np.isfinite(ratios))
        for name, row in zip(counts, ratios, strict=True):
            places = np.array([ends[0], *row[np.isfinite(row)], ends[1]])
            own.step(places, np.mean(row[:, None] <= places, axis=0), where="post", label=name)
        own.set(xscale="log", xlim=ends, ylim=(0, 1.02), title=f"{kind} profile")
        own.set_xlabel(f"evaluations over {label}")
        own.grid(alpha=0.3)
    ax[0].set(ylabel="share of problems solved")
    ax[0].legend()
    return ax


def _panels(ax: Sequence[Axes] | None, count: int) -> list[Axes]:
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"ax must hold {count} axes, not {np.size(ax)}.")
        return list(np.ravel(ax))
    down, across = -(-count // 3), min(count, 3)
    pyplot = import_extra("matplotlib.pyplot", "jo.plot")
    figure = pyplot.figure(figsize=(3.8 * across, 3.2 * down), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def _axes(ax: Axes) -> Axes:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "jo.plot").subplots(layout="constrained")[1]


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def _labelled(results: Results) -> Mapping[str, Result]:
    if isinstance(results, Result):
        return {"": results}
    if isinstance(results, Mapping):
        return results
    return {f"solve {number}": result for number, result in enumerate(results, 1)}


def _trace(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The iterates and their values, from the start on."""
    history = result.history
    if history is None or history.fun.ndim != 1:
        raise ValueError("This picture needs single solves with a history: pass history=100.")
    points, rows = np.vstack([as_rows(history.x0, 0), as_rows(history.x, 1)]), int(result.nit) + 1
    return points[:rows], np.append(history.fun0, history.fun)[:rows]


def _evaluations(result: Result) -> np.ndarray:
    if result.history is None or result.history.nfev is None:
        raise ValueError("This history has no count of evaluations: use against='steps'.")
    return np.append(1, result.history.nfev)


def _value(runs: Any, minimum: Minimum, extent: np.ndarray) -> float:
    """The value at `minimum`, or zero if the runs that found it cannot tell it from zero."""
    values = np.asarray(runs.fun)[minimum.indices]
    error = np.ptp(values)
    if runs.jac is not None:
        slopes = np.abs(as_rows(runs.jac, 1)[minimum.indices]).max(axis=0)
        error += np.finfo(values.dtype).eps ** 0.5 * slopes @ extent
    return float(minimum.fun) if abs(minimum.fun) > error else 0.0


class _Plane:
    """A grid of points shaped `like` x. It fills the `bounds`, or else surrounds the `points`."""

    def __init__(self, ax: Axes, like: Any, points: np.ndarray, bounds: Any = None) -> None:
        if points.shape[1] != 2:
            raise ValueError(f"This picture needs two variables, not {points.shape[1]}.")
        self.ax, self.layout = ax, Layout.of(like, "x")
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        margin = 0.15 * np.where(high > low, high - low, 1)
        self.window = np.stack([low - margin, high + margin])
        if (box := flat_box(read_bounds(bounds, like), self.layout, like)) is not None:
            given = np.stack(box)
            self.window = np.where(np.isfinite(given), given, self.window)
        self.grid = np.meshgrid(*np.linspace(self.window[0], self.window[1], _GRID).T)
        ax.set(xlabel="x₁", ylabel="x₂")

    def values(self, fun: Callable[[Any], Any]) -> np.ndarray:
        """A plane for each entry of what `fun` returns for a flat point."""
        points = jnp.asarray(np.stack(self.grid, axis=-1).reshape(-1, 2), self.layout.dtype)
        values = jax.jit(jax.vmap(lambda x: jnp.ravel(fun(x))))(points)
        return np.asarray(values).T.reshape(-1, _GRID, _GRID)

    def contours(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        f = np.ma.masked_invalid(self.values(lambda x: fun(self.layout.unflatten(x), *args))[0])
        # Levels at quantiles show the floor of a valley as well as its walls.
        levels = np.unique(np.quantile(f.compressed(), np.linspace(0, 1, 18)[1:-1] ** 2))
        self.ax.contour(*self.grid, f, levels, colors="0.7", linewidths=0.6, linestyles="solid")
        self.ax.set(xlim=self.window[:, 0], ylim=self.window[:, 1])

    def shade(self, constraints: Any, args: tuple[Any, ...]) -> None:
        if not (rows := read_constraints(constraints)):
            return
        origin = jnp.zeros(2, self.layout.dtype)
        parts, (lower, upper) = trace_constraints(rows, args, self.layout, origin)
        planes = self.values(lambda x: jnp.hstack([part.function(x)[0] for part in parts]))
        outside = np.full((_GRID, _GRID), -np.inf)
        for plane, low, high in zip(planes, lower.tolist(), upper.tolist(), strict=True):
            if low == high:
                self.ax.contour(*self.grid, plane, [low], colors="0.3", linestyles="dashed")
            else:
                outside = np.fmax(outside, np.maximum(low - plane, plane - high))
        if np.any(outside > 0):
            region = self.ax.contourf(*self.grid, outside, [0, np.inf], colors="0.5", alpha=0.3)
            region.set_gid("infeasible")
