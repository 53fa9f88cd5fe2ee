"""The result of a statistical fit."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.warning import warn
from .._jax.struct import PyTree, static
from .._linalg.dense.covariance import Covariance
from .._protocol.problem import Problem
from .result import Result
from .summary import summarise

# Beyond this, the covariance would cost more time and memory than the fit.
MOST_PARAMETERS = 4096


class FitResult(Result):
    """What `curve_fit` or `mle` found: a `Result` with the uncertainty of its estimates.

    Attributes:
        cov: The covariance of the estimates. Rows follow `jax.tree.leaves(x)`, so a dict's keys
            are in sorted order; each leaf is ravelled, and a complex one gives its real parts and
            then its imaginary parts. The row of a parameter that the data do not determine is
            infinite; that of a fixed one is zero. Other bounds are not allowed for.
            None for a matrix-free fit or one with `prox`, or beyond 4,096 parameters.
        stderr: The standard errors, shaped like `x`.
        loglik: The log-likelihood; for `curve_fit`, that of Gaussian errors. None with a robust
            loss.
        aic: 2k − 2 `loglik`, where k counts the independent parameters.
        dof: For `curve_fit`, the points used less the independent parameters.
    """

    cov: Array | None = None
    stderr: PyTree = None
    loglik: Array | None = None
    aic: Array | None = None
    dof: Array | None = None
    _held: Array | None = None  # For each flat parameter: 0 free, 1 on a bound, 2 fixed.
    _names: tuple[str, ...] | None = static(default=None)
    _noise_is_estimated: bool = static(default=False)

    def __iter__(self) -> Iterator[Any]:
        """`popt, pcov`, as SciPy's `curve_fit` returns them. A failure is warned of, if known."""
        if not isinstance(self.success, jax.core.Tracer) and not np.all(self.success):
            warn(f"The fit failed, so these are not its optimal parameters. {self.message}")
        return iter((self.x, self.cov))

    def __getitem__(self, name: str | int) -> Any:
        """For one fit, `fit[0]` is `popt` too."""
        if isinstance(name, int) and np.ndim(self.status) == 0:
            return tuple(self)[name]
        return super().__getitem__(name)  # type: ignore[index]

    def summary(self, level: float = 0.95) -> str:
        """A table of the estimates, with standard errors and confidence intervals, as text.

        For a batch, the table shows how they are spread. Not for use under jit.

        Args:
            level: The coverage of the intervals. They are Student's where the size of the noise
                was estimated from the residuals, and normal otherwise.
        """
        return summarise(self, level)


def adjustable(problem: Problem) -> Array:
    """Which parameters are not fixed by equal bounds."""
    return (
        jnp.ones(problem.n, bool) if problem.box is None else problem.box.lower < problem.box.upper
    )


def rank(problem: Problem, covariance: Covariance | None) -> Array:
    """The number of independent parameters, as far as it is known."""
    return jnp.sum(adjustable(problem), dtype=jnp.int32) if covariance is None else covariance.rank


def fit_result(
    result: Result,
    problem: Problem,
    covariance: Covariance | None,
    loglik: Array | None,
    **fields: Any,
) -> FitResult:
    """`result` with its statistics. A fit that never found a finite point has NaN for them."""
    cov = stderr = held = None
    if covariance is not None:
        found = jnp.isfinite(result.fun if result.cost is None else result.cost)
        cov = jnp.where(found, covariance.matrix(), jnp.nan)
        stderr = problem.layout.unflatten(jnp.where(found, covariance.standard_errors(), jnp.nan))
    if problem.box is not None:
        x = problem.layout.flatten(result.x)
        held = jnp.sum(jnp.stack(problem.box) == x[None, :], axis=0, dtype=jnp.int32)
    if problem.layout.picks is not None:
        places, size = problem.layout.free_places, problem.layout.whole.size
        held = jnp.full(size, 2, jnp.int32).at[places].set(0 if held is None else held)
        if cov is not None and size <= MOST_PARAMETERS:
            cov = jnp.zeros((size, size), cov.dtype).at[np.ix_(places, places)].set(cov)
        else:
            cov = None
    aic = None if loglik is None else 2 * (rank(problem, covariance).astype(loglik.dtype) - loglik)
    return FitResult(
        **vars(result), cov=cov, stderr=stderr, loglik=loglik, aic=aic, _held=held, **fields
    )
