"""The result of a solve."""

import dataclasses
from typing import Any

from jax import Array

from .._engine.history import History
from .._jax.struct import PyTree, Struct, static
from . import report
from .minima import Minimum, distinct_solutions

# The attributes of the result of SciPy's `root_scalar`.
_SCIPY_NAMES = {
    "root": "x",
    "converged": "success",
    "flag": "message",
    "iterations": "nit",
    "function_calls": "nfev",
}


class Result(Struct):
    """What a solve found. It is a pytree, so under `jax.vmap` every field gains an axis.

    Attributes:
        x: The solution, shaped like `x0`; after a failure, the best finite point seen.
        fun: The function's value at `x`.
        jac: Its derivative there, or None if the method has none.
        success: Whether `x` is a solution.
        status: Why the solve ended, as an integer array of `Status` values.
        nit: The steps taken.
        nfev: The calls of the function.
        njev: The evaluations of its gradient or Jacobian.
        aux: The auxiliary output at `x`, if `has_aux`.
        history: The first steps, if `history` was given.
        cost: Half the sum of the losses, for least squares.
        runs: Every run, stacked, for `multistart`.
        extras: What only some solves give, such as BFGS's `hess_inv` and a multi-start's `x0`.
            Each is an attribute too.
        goal: "minimum", "maximum", "least squares" or "root".
    """

    x: PyTree
    fun: PyTree
    jac: PyTree
    success: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    aux: PyTree = None
    history: History | None = None
    cost: Array | None = None
    runs: "Result | None" = None
    extras: dict[str, Any] | None = None
    goal: str = static(default="minimum")
    _drops_runs: bool = dataclasses.field(default=False, kw_only=True)

    def __getattr__(self, name: str) -> Any:
        extras = self.__dict__.get("extras") or {}
        if name in extras:
            return extras[name]
        if name in _SCIPY_NAMES:
            return getattr(self, _SCIPY_NAMES[name])
        raise AttributeError(f"This result has no attribute {name!r}.")

    def __getitem__(self, name: str) -> Any:
        """`result["x"]`, as SciPy's results allow."""
        if not isinstance(name, str):
            raise TypeError(
                "A result is indexed by a field's name. For one element of a batch, use "
                "jax.tree.map(lambda field: field[i], result)."
            )
        if not hasattr(self, name):
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.get(name) is not None

    def get(self, name: str, default: Any = None) -> Any:
        """The field `name`, or `default` if this result has none, as for SciPy's results."""
        found = getattr(self, name, None)
        return default if found is None else found

    @property
    def message(self) -> str:
        """What happened and what to try next; for a batch, a line for each kind of ending."""
        return report.message(self)

    def minima(self, tol: float | None = None, *, by: str = "x") -> list[Minimum]:
        """The distinct solutions of a multi-start or a batch, best first. Not for use under jit.

        Args:
            tol: Solutions count as one if they differ by no more than this share of their size.
                The default suits the dtype.
            by: "x" compares each variable. "value" compares `fun`, or a fit's `cost`, so that
                turned or relabelled copies of one solution count as one.
        """
        return list(distinct_solutions(self if self.runs is None else self.runs, tol, by))

    def unexplored(self, tol: float | None = None, *, by: str = "x") -> float:
        """The share of further starts that would end in a solution not yet seen.

        It is Good and Turing's estimate: the solutions found once, over the runs. The arguments
        are those of `minima`.
        """
        if self._drops_runs:
            raise ValueError("unexplored() counts among all runs, so leave keep= out.")
        once = sum(minimum.count == 1 for minimum in self.minima(tol, by=by))
        return once / (self if self.runs is None else self.runs).status.size

    def __repr__(self) -> str:
        return report.describe(self)
