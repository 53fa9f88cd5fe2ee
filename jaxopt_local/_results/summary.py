"""A fit as a table."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._jax.struct import PyTree
from .quantile import interval_width

_MOST_ROWS = 200


class _Text(str):
    """Shows as itself at a prompt."""

    __repr__ = str.__str__


def summarise(fit: Any, level: float | None) -> str:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(fit)):
        raise TypeError("summary() needs concrete values: call it outside jit, vmap and grad.")
    if level is not None and not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    fit = jax.device_get(fit)
    lanes = np.shape(fit.status)
    names, estimates = list(parameter_names(fit, len(lanes))), as_rows(weights(fit), lanes)
    errors = np.full_like(estimates, np.nan) if fit.stderr is None else as_rows(fit.stderr, lanes)
    if lanes:
        return _Text("\n".join(_of_batch(fit, names, estimates, errors)))
    return _Text("\n".join(_of_one(fit, names, estimates[0], errors[0], level)))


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
    dof = int(fit.dof) if fit._noise_is_estimated else None
    profiled = fit.profile is not None and (level is None or abs(level - fit.profile.level) < 1e-7)
    if profiled:
        level, ends = fit.profile.level, np.vstack([as_rows(side, ()) for side in fit.intervals])
    else:
        level = level or 0.95
        ends = estimates + np.outer([-1, 1], errors * interval_width(fit, level))
    lost = np.isinf(errors) & (dof is None or dof > 0) & (held != 1)
    rows = [["", "estimate", "std. error", f"{100 * level:g}% low", f"{100 * level:g}% high", ""]]
    for name, x, error, interval, state, is_lost in zip(
        names, estimates, errors, ends.T, held, lost, strict=True
    ):
        digits = _digits(x, error)
        remark = "not determined" if is_lost else ("", "at a bound", "fixed")[state]
        value, low, high = (f"{number:.{digits}g}" for number in (x, *interval))
        rows.append([name, value, f"{error:.4g}", low, high, remark])

    yield fit.message if fit.success else f"The fit failed, so do not rely on it. {fit.message}"
    yield from ("", *_aligned(rows), "")
    yield from _aligned([[name, f"{value:.7g}", ""] for name, value in _statistics(fit)])
    if lost.any():
        yield (
            "\nThe data do not determine the parameters so marked: they can change, alone or "
            "together, without changing the fit. Remove or fix some, or add data."
        )
    if dof is not None and dof <= 0:
        yield "\nNo points are left over to estimate the noise. Give sigma and absolute_sigma=True."
    if np.any(held == 1):
        yield "\nWith an estimate at a bound, the errors and intervals are only a rough guide."
    if profiled:
        yield "\nThe intervals are those of the profiles."
    if profiled and fit.success and not fit.profile.improved and np.isnan(ends).any():
        yield (
            "An end that is nan was not found. If the function is not finite there, give bounds; "
            "in float32, try float64."
        )
    yield from _on_the_errors(fit)


def _on_the_errors(fit: Any) -> Iterator[str]:
    if fit.stderr is None:
        yield "\nStandard errors are not computed for a matrix-free, very large or penalised fit."
    elif fit._is_sandwich:
        yield "\nThe errors are the sandwich's, which allows for unequal or heavy-tailed noise."
    elif fit.loglik is None:
        yield '\nWith a robust loss these errors can be far off. Use cov="sandwich".'


def _of_batch(
    fit: Any, names: list[str], estimates: np.ndarray, errors: np.ndarray
) -> Iterator[str]:
    yield fit.message
    solved = np.ravel(fit.success)
    if solved.any():
        rows = [["", "median", "lowest", "highest", "median std. error", ""]]
        for name, x, error in zip(names, estimates[solved].T, errors[solved].T, strict=True):
            lost = np.isinf(error).sum()
            spread = (f"{number:.6g}" for number in (np.median(x), x.min(), x.max()))
            remark = f"not determined in {lost}" if lost else ""
            rows.append([name, *spread, f"{np.median(error):.4g}", remark])
        for side, ends in zip(("low", "high"), fit.intervals or (), strict=False):
            found = (own[~np.isnan(own)] for own in as_rows(ends, np.shape(fit.status)).T)
            medians = (np.median(own) if own.size else np.nan for own in found)
            cells = [f"median {side}", *(f"{median:.6g}" for median in medians)]
            rows = [[*row[:-1], cell, row[-1]] for row, cell in zip(rows, cells, strict=True)]
        yield from ("", *_aligned(rows))
    yield "\nFor one fit: jax.tree.map(lambda field: field[i], result).summary()."


def _statistics(fit: Any) -> Iterator[tuple[str, Any]]:
    if fit.cost is not None:
        robust = fit.loglik is None
        yield "Sum of robust losses" if robust else "Residual sum of squares", 2 * fit.cost
        yield "Degrees of freedom", fit.dof
    if fit.loglik is not None:
        yield "Log-likelihood", fit.loglik
        yield "AIC", fit.aic


def parameter_names(fit: Any, batch_axes: int) -> Iterator[str]:
    if fit._names is not None:
        yield from fit._names
        return
    for path, leaf in jax.tree.leaves_with_path(weights(fit)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not name[:1].isalpha() and not name.startswith("_"):
            name = "x" + jax.tree_util.keystr(path)
        for part in (".real", ".imag") if np.iscomplexobj(leaf) else ("",):
            for index in np.ndindex(np.shape(leaf)[batch_axes:]):
                yield f"{name}{list(index) if index else ''}{part}"


def as_rows(tree: PyTree, lanes: tuple[int, ...]) -> np.ndarray:
    """One row for each lane, in the order of the covariance."""
    leaves = [np.reshape(leaf, (int(np.prod(lanes)), -1)) for leaf in jax.tree.leaves(tree)]
    parts = [(leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    return np.concatenate([part for pair in parts for part in pair], axis=1).astype(float)


def _digits(estimate: float, error: float) -> int:
    """Seven significant digits, or more if the error is in a later place."""
    if not 0 < error < abs(estimate) < np.inf:
        return 7
    return int(np.clip(np.log10(abs(estimate) / error) + 3, 7, 15))


def table(rows: Sequence[dict[str, str]]) -> str:
    """Rows under their keys."""
    lines = [rows[0], *(row.values() for row in rows)]
    return "\n".join(_aligned([[*line, ""] for line in lines]))


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Names and remarks to the left, numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows[:_MOST_ROWS], strict=True)]
    for name, *numbers, remark in rows[:_MOST_ROWS]:
        cells = (number.rjust(width) for number, width in zip(numbers, widths[1:], strict=False))
        yield "  ".join([name.ljust(widths[0]), *cells, remark]).rstrip()
    if len(rows) > _MOST_ROWS:
        yield f"... and {len(rows) - _MOST_ROWS:,} more"
