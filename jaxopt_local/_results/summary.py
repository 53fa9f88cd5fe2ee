"""A fit as a table."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from .._jax.struct import PyTree

_MOST_ROWS = 200


class _Text(str):
    """Shows as itself at a prompt."""

    __repr__ = str.__str__


def summarise(fit: Any, level: float) -> str:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(fit)):
        raise TypeError("summary() needs concrete values: call it outside jit, vmap and grad.")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    fit = jax.device_get(fit)
    lanes = np.shape(fit.status)
    names, estimates = list(_names(fit, len(lanes))), _flat(fit.x, lanes)
    errors = np.full_like(estimates, np.nan) if fit.stderr is None else _flat(fit.stderr, lanes)
    if lanes:
        return _Text("\n".join(_of_batch(fit, names, estimates, errors)))
    return _Text("\n".join(_of_one(fit, names, estimates[0], errors[0], level)))


def _of_one(
    fit: Any, names: list[str], estimates: np.ndarray, errors: np.ndarray, level: float
) -> Iterator[str]:
    held = np.zeros(len(names), int) if fit._held is None else fit._held
    dof = int(fit.dof) if fit._noise_is_estimated else None
    widths = errors * interval_width(fit, level)
    lost = np.isinf(errors) & (dof is None or dof > 0)
    rows = [["", "estimate", "std. error", f"{100 * level:g}% low", f"{100 * level:g}% high", ""]]
    for name, x, error, width, state, is_lost in zip(
        names, estimates, errors, widths, held, lost, strict=True
    ):
        digits = _digits(x, error)
        remark = "not determined" if is_lost else ("", "at a bound", "fixed")[state]
        value, low, high = (f"{number:.{digits}g}" for number in (x, x - width, x + width))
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
    if fit.stderr is None:
        yield "\nStandard errors are not computed for a matrix-free, very large or penalised fit."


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


def _names(fit: Any, batch_axes: int) -> Iterator[str]:
    if fit._names is not None:
        yield from fit._names
        return
    for path, leaf in jax.tree.leaves_with_path(fit.x):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not name[:1].isalpha() and not name.startswith("_"):
            name = "x" + jax.tree_util.keystr(path)
        for part in (".real", ".imag") if np.iscomplexobj(leaf) else ("",):
            for index in np.ndindex(np.shape(leaf)[batch_axes:]):
                yield f"{name}{list(index) if index else ''}{part}"


def _flat(tree: PyTree, lanes: tuple[int, ...]) -> np.ndarray:
    """One row for each lane, in the order of the covariance."""
    leaves = [np.reshape(leaf, (int(np.prod(lanes)), -1)) for leaf in jax.tree.leaves(tree)]
    parts = [(leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    return np.concatenate([part for pair in parts for part in pair], axis=1).astype(float)


def _digits(estimate: float, error: float) -> int:
    """Seven significant digits, or more if the error is in a later place."""
    if not 0 < error < abs(estimate) < np.inf:
        return 7
    return int(np.clip(np.log10(abs(estimate) / error) + 3, 7, 15))


def interval_width(fit: Any, level: float) -> float:
    """A confidence interval's half-width in standard errors: Student's, or the normal one."""
    dof = int(fit.dof) if fit._noise_is_estimated else None
    normal = NormalDist().inv_cdf((1 + level) / 2)
    if dof is None or dof <= 0:
        return normal
    # With t = √ν tan θ, the density of θ is cos θ to the power ν − 1.
    angles = np.linspace(0, min(np.pi / 2, 12 / dof**0.5), 200_001)
    mass = np.append(0, np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (dof - 1)))
    return float(dof**0.5 * np.tan(np.interp(level * mass[-1], mass, angles)))


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Names and remarks to the left, numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows[:_MOST_ROWS], strict=True)]
    for name, *numbers, remark in rows[:_MOST_ROWS]:
        cells = (number.rjust(width) for number, width in zip(numbers, widths[1:], strict=False))
        yield "  ".join([name.ljust(widths[0]), *cells, remark]).rstrip()
    if len(rows) > _MOST_ROWS:
        yield f"... and {len(rows) - _MOST_ROWS:,} more"
