"""A fit as a table, and tables as text."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._jax.struct import PyTree
from .quantile import interval_width

_MOST_ROWS = 200


class Text(str):
    """Shows as itself at a prompt, and inside a container."""

    __repr__ = str.__str__


def summarise(fit: Any, level: float | None) -> str:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(fit)):
        raise TypeError("summary() needs concrete values: call it outside jit, vmap and grad.")
    if level is not None and not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    fit = jax.device_get(fit)
    axes = np.ndim(fit.status)
    names, estimates = list(parameter_names(fit)), as_rows(weights(fit), axes)
    errors = np.full_like(estimates, np.nan) if fit.stderr is None else as_rows(fit.stderr, axes)
    if axes:
        return Text("\n\n".join(_of_batch(fit, names, estimates, errors)))
    return Text("\n\n".join(_of_one(fit, names, estimates[0], errors[0], level)))


def weights(fit: Any) -> PyTree:
    """The estimates, with None for a model's other leaves, as the standard errors have."""
    if fit.stderr is None:
        return jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, Array | np.ndarray) else None, fit.x
        )
    return jax.tree.map(
        lambda error, leaf: None if error is None else leaf,
        fit.stderr, fit.x, is_leaf=lambda leaf: leaf is None,
    )  # fmt: skip


def _of_one(
    fit: Any, names: list[str], estimates: np.ndarray, errors: np.ndarray, level: float | None
) -> Iterator[str]:
    held = np.zeros(len(names), int) if fit._held is None else fit._held
    noise_is_known = not fit._noise_is_estimated or fit.dof > 0
    profiled = fit.profile is not None and (level is None or abs(level - fit.profile.level) < 1e-7)
    if profiled:
        level, ends = fit.profile.level, np.vstack([as_rows(side, 0) for side in fit.intervals])
    else:
        level = level or 0.95
        ends = estimates + np.outer([-1, 1], errors * interval_width(fit, level))
    lost = np.isinf(errors) & noise_is_known & (held != 1)
    rows = [["", "estimate", "std. error", f"{100 * level:g}% low", f"{100 * level:g}% high"]]
    for i, (name, x, error) in enumerate(zip(names, estimates, errors, strict=True)):
        remark = "not determined" if lost[i] else ("", "at a bound", "fixed")[held[i]]
        value, low, high = (f"{number:.{_digits(x, error)}g}" for number in (x, *ends[:, i]))
        rows.append([name, value, f"{error:.4g}", low, high, remark])

    yield fit.message if fit.success else f"The fit failed, so do not rely on it. {fit.message}"
    yield table(rows)
    yield table([[name, f"{value:.7g}"] for name, value in _statistics(fit)])
    if lost.any():
        yield (
            "The data do not determine the parameters so marked: they can change, alone or "
            "together, without changing the fit. Remove or fix some, or add data."
        )
    if not noise_is_known:
        yield "No points are left over to estimate the noise. Give sigma and absolute_sigma=True."
    if np.any(held == 1):
        yield "With an estimate at a bound, the errors and intervals are only a rough guide."
    if profiled and fit.success and not fit.profile.improved and np.isnan(ends).any():
        yield (
            "The intervals are those of the profiles.\nAn end that is nan was not found. If the "
            "function is not finite there, give bounds; in float32, try float64."
        )
    elif profiled:
        yield "The intervals are those of the profiles."
    if fit.stderr is None:
        yield "Standard errors are not computed for a matrix-free, very large or penalised fit."
    elif fit._is_sandwich:
        yield "The errors are the sandwich's, which allows for unequal or heavy-tailed noise."
    elif fit.loglik is None:
        yield 'With a robust loss these errors can be far off. Use cov="sandwich".'


def _of_batch(
    fit: Any, names: list[str], estimates: np.ndarray, errors: np.ndarray
) -> Iterator[str]:
    yield fit.message
    if (solved := np.ravel(fit.success)).any():
        sides = [as_rows(side, np.ndim(fit.status)) for side in fit.intervals or ()]
        rows = [["", "median", "lowest", "highest", "median std. error"]]
        rows[0] += ["median low", "median high"] if sides else []
        for i, (name, x) in enumerate(zip(names, estimates[solved].T, strict=True)):
            spread = (f"{number:.6g}" for number in (np.median(x), x.min(), x.max()))
            found = (side[~np.isnan(side[:, i]), i] for side in sides)
            ends = (f"{np.median(own):.6g}" if own.size else "nan" for own in found)
            lost = np.isinf(errors[solved, i]).sum()
            remark = f"not determined in {lost}" if lost else ""
            rows.append([name, *spread, f"{np.median(errors[solved, i]):.4g}", *ends, remark])
        yield table(rows)
    yield "For one fit: jax.tree.map(lambda field: field[i], result).summary()."


def _statistics(fit: Any) -> Iterator[tuple[str, Any]]:
    if fit.cost is not None:
        robust = fit.loglik is None
        yield "Sum of robust losses" if robust else "Residual sum of squares", 2 * fit.cost
        yield "Degrees of freedom", fit.dof
    if fit.loglik is not None:
        yield "Log-likelihood", fit.loglik
        yield "AIC", fit.aic


def parameter_names(fit: Any) -> Iterator[str]:
    if fit._names is not None:
        yield from fit._names
        return
    for path, leaf in jax.tree.leaves_with_path(weights(fit)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not name[:1].isalpha() and not name.startswith("_"):
            name = "x" + jax.tree_util.keystr(path)
        for part in (".real", ".imag") if np.iscomplexobj(leaf) else ("",):
            for index in np.ndindex(np.shape(leaf)[np.ndim(fit.status) :]):
                yield f"{name}{list(index) if index else ''}{part}"


def as_rows(tree: PyTree, axes: int) -> np.ndarray:
    """A row for each index of the first `axes`, with the entries in the order of a covariance."""
    leaves = [np.reshape(a, (math.prod(np.shape(a)[:axes]), -1)) for a in jax.tree.leaves(tree)]
    parts = [(leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    return np.concatenate([part for pair in parts for part in pair], axis=1).astype(float)


def _digits(estimate: float, error: float) -> int:
    """Seven significant digits, or more if the error is in a later place."""
    if not 0 < error < abs(estimate) < np.inf:
        return 7
    return int(np.clip(np.log10(abs(estimate) / error) + 3, 7, 15))


def table(rows: Sequence[Sequence[str]]) -> str:
    """Names to the left, and numbers to the right. A cell beyond the first row's is a remark."""
    shown, lines = rows[:_MOST_ROWS], []
    first, *widths = (max(map(len, column)) for column in zip(*shown, strict=False))
    for name, *cells in shown:
        lines.append("  ".join([name.ljust(first), *map(str.rjust, cells, [*widths, 0])]).rstrip())
    if len(rows) > _MOST_ROWS:
        lines.append(f"... and {len(rows) - _MOST_ROWS:,} more")
    return "\n".join(lines)
