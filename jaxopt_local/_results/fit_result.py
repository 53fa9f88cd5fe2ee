"""The result of a statistical fit."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.warning import warn
from .._jax.struct import PyTree, Struct, static
from .._linalg.dense.covariance import Covariance
from .._protocol.problem import Problem
from .._sizes import MOST_PARAMETERS
from .propagation import propagated
from .result import Result
from .summary import summarise


class Profile(Struct):
    """What `intervals="profile"` saw. None of it has a derivative.

    Attributes:
        level: The coverage of the intervals.
        threshold: The deviance at their ends: the quantile of F or χ².
        values: Shaped like `x`, with a first axis of points along each parameter's profile. They
            rise, the estimate is in the middle, and the outermost are repeated.
        deviances: At those points, twice the fall in the log-likelihood, or the rise in the sum of
            squares over the variance of the noise.
        improved: Whether a profile passed a better optimum than `x`. The intervals are then NaN.
        best: That point, from which to fit again; otherwise `x`.
        nfev: The calls of the function, which are not among the fit's.
    """

    level: Array
    threshold: Array
    values: PyTree
    deviances: PyTree
    improved: Array
    best: PyTree
    nfev: Array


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
        intervals: With `intervals="profile"`, `(lower, upper)`, each shaped like `x`. An open end
            is infinite, one that was not found is NaN, and a bound is an end.
        profile: The `Profile` behind them.
    """

    cov: Array | None = None
    stderr: PyTree = None
    loglik: Array | None = None
    aic: Array | None = None
    dof: Array | None = None
    intervals: tuple[PyTree, PyTree] | None = None
    profile: Profile | None = None
    _covariance: Covariance | None = None  # Of the parameters that `_picks` leaves free.
    _picks: Any = static(default=None)
    _is_sandwich: bool = static(default=False)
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

    @property
    def message(self) -> str:
        """What happened and what to try next; for a batch, a line for each kind of ending."""
        improved = False if self.profile is None else self.profile.improved
        if isinstance(improved, jax.core.Tracer) or not np.any(improved):
            return super().message
        where = f" in {np.sum(improved):,} of the fits" if np.ndim(improved) else ""
        return (
            f"{super().message}\nA profile found a better optimum{where}, so there are no "
            "intervals. Fit again from result.profile.best."
        )

    def propagate(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """The value of a function of the parameters, and its standard error, √(∇gᵀ cov ∇g).

        The error is infinite if the data do not determine the value, and finite if they do, even
        if they do not determine its parameters. For a batch of fits, each gets its own.

        Args:
            function: It takes parameters shaped like `x`, and may return any pytree.

        Example:
            >>> def decay(t, height, rate):
            ...     return height * jnp.exp(-rate * t)
            >>> fit = jo.curve_fit(decay, [0, 1, 2, 3], [4.1, 1.9, 1.0, 0.6], [1.0, 1.0])
            >>> half_life, error = fit.propagate(lambda p: jnp.log(2) / p[1])
            >>> print(f"{half_life:.2f} ± {error:.2f}")
            0.98 ± 0.05
        """
        if not callable(function):
            raise TypeError(f"propagate takes a function of the parameters, not {function!r}.")
        if self.stderr is None:
            raise ValueError(
                "A matrix-free, very large or penalised fit has no errors to propagate."
            )
        return propagated(self, function)

    def summary(self, level: float | None = None) -> str:
        """A table of the estimates, with standard errors and confidence intervals, as text.

        For a batch, the table shows how they are spread. Not for use under jit.

        Args:
            level: The coverage of the intervals: that of the profiles, or else 0.95. At any other
                level than theirs, or without them, the intervals are a multiple of the standard
                error: Student's where the noise was estimated, and normal otherwise.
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
        cov, errors = (jnp.where(found, own, jnp.nan) for own in covariance.matrix_and_errors())
        stderr = problem.layout.unflatten(errors)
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
        **vars(result), cov=cov, stderr=stderr, loglik=loglik, aic=aic,
        _covariance=covariance, _picks=problem.layout.picks, _held=held, **fields,
    )  # fmt: skip
