"""What kind of point this is, and how fast a solve approached it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._formulations.objective import trace_objective
from .._inputs.layout import Layout, as_arrays
from .._jax.struct import PyTree
from .._protocol.problem import Problem
from .._results.result import Result
from .._staging.staging import staged
from .._tasks.pipeline import read_call


class Classification(NamedTuple):
    """The nature of a point.

    Attributes:
        kind: "minimum", "maximum", "saddle", "degenerate" or "not stationary".
        condition_number: The Hessian's.
        eigenvalues: The Hessian's, in rising order.
        grad_norm: The largest entry of the gradient.
    """

    kind: str
    condition_number: float
    eigenvalues: np.ndarray
    grad_norm: float


def classify(
    fun: Callable[..., Any], x: PyTree, args: Any = (), *, tol: float | None = None
) -> Classification:
    """Tell from the gradient and Hessian what kind of point `x` is. Not for use under jit.

    The answer does not depend on the scale of `fun`. A degenerate point is a stationary one whose
    Hessian is singular and does not show a saddle.

    Args:
        fun: A scalar function, called as `fun(x, *args)`.
        x: The point.
        args: Further arguments of `fun`.
        tol: The point is stationary if Newton's step moves no variable by more than `tol` times
            the larger of one and its size. The default suits the dtype.

    Example:
        >>> jo.classify(lambda x: x[0] ** 2 - x[1] ** 2, [0.0, 0.0]).kind
        'saddle'
    """
    args = read_call(fun, args)
    derivatives = staged(_derivatives, (fun, args), as_arrays(x, "x"))
    eps = float(np.finfo(derivatives[0].dtype).eps)
    flat, grad, hessian = (np.asarray(array, np.float64) for array in derivatives)
    if not (np.isfinite(grad).all() and np.isfinite(hessian).all()):
        raise ValueError("fun has no finite gradient and Hessian at x, so x cannot be classified.")
    tol = eps**0.35 if tol is None else tol

    # Balancing keeps the signs of the eigenvalues, and keeps bad units from hiding small ones.
    rows = np.sqrt(np.abs(hessian).max(axis=1))
    own = np.sqrt(np.abs(np.diag(hessian)))
    units = 1 / np.where(own > eps**0.5 * rows, own, np.where(rows > 0, rows, 1))
    values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
    zero = eps**0.6 * np.abs(values).max()
    floor = np.finfo(float).tiny ** 0.5
    step = units * (
        vectors @ (vectors.T @ (units * grad) / np.maximum(np.abs(values), zero + floor))
    )
    rises, falls = values > zero, values < -zero
    kinds = {
        "not stationary": np.any(np.abs(step) > tol * np.maximum(np.abs(flat), 1))
        or np.any(grad[rows == 0]),
        "saddle": rises.any() and falls.any(),
        "minimum": rises.all(),
        "maximum": falls.all(),
        "degenerate": True,
    }
    eigenvalues = np.linalg.eigvalsh(hessian)
    least, most = np.abs(eigenvalues).min(), np.abs(eigenvalues).max()
    return Classification(
        kind=next(kind for kind, holds in kinds.items() if holds),
        condition_number=float(most / least) if least else np.inf,
        eigenvalues=eigenvalues,
        grad_norm=float(np.abs(grad).max()),
    )


def _derivatives(
    fun: Callable[..., Any], args: tuple[Any, ...], x: PyTree
) -> tuple[Array, Array, Array]:
    layout = Layout.of(x, "x")
    flat = layout.flatten(x)
    objective = trace_objective(fun, args, layout, flat, order=2)
    point = objective.evaluate(Problem(flat, None, None, objective.eps), flat, 2)
    return flat, point.grad, point.linear.dense()


def convergence_order(result: Result) -> float:
    """The order of convergence seen in a result's history: 1 if linear, 2 if quadratic.

    It is the slope of each step's log length against that of the step before, over the last steps
    that shrink and stand clear of rounding. NaN if there are fewer than three of those.
    """
    if result.history is None or result.history.step_size.ndim != 1:
        raise ValueError("convergence_order needs one solve with a history: pass history=100.")
    leaves = jax.tree.leaves(result.x)
    size = max(float(np.abs(leaf).max(initial=0)) for leaf in leaves)
    steps = np.asarray(result.history.step_size)
    steps = steps[steps > 100 * np.finfo(steps.dtype).eps * size]
    if len(steps) < 3:
        return float("nan")
    logs = np.log(steps.astype(np.float64))
    # A slow method needs many steps to show its trend, and a fast one has only a few.
    tail = logs[-max(3, min(len(logs) // 2, int(np.sum(logs < logs[-1] + 25)))) :]
    return float(np.polyfit(tail[:-1], tail[1:], 1)[0]) if np.ptp(tail[:-1]) else 1.0
