"""Constraints as users write them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import PyTree, Struct, static
from .bounds import Bounds, read_ends, scipy_sides
from .derivatives import Derivative
from .fallbacks import as_tuple
from .sparsity import Sparsity, read_sparsity


class Constraint(Struct):
    """`lower` ≤ `fun(x, *args)` ≤ `upper`, entry by entry. Equal ends make an equality.

    Attributes:
        fun: Returns a number, an array or any pytree of them. It gets the solve's `args`.
        lower: A scalar, None, or a pytree like the value of `fun` or a prefix of it.
        upper: The same. The ends may be infinite, and may be traced.
        jac: The Jacobian: a function like `fun`, "forward", "reverse" or "finite-difference".
        jac_sparsity: Where the Jacobian has entries, if that cannot be found from `fun`.

    Example:
        >>> disc = jo.Constraint(lambda x: x @ x, upper=2)
        >>> result = jo.minimize(jnp.sum, [1.0, 0.0], constraints=disc)
        >>> print(np.asarray(result.x).round(4), f"{result.multipliers[0]:.2f}")
        [-1. -1.] -0.50
    """

    fun: Callable[..., Any]
    lower: PyTree = None
    upper: PyTree = None
    jac: Derivative = None
    jac_sparsity: Any = static(default=None)

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"Constraint needs a function first, not a {type(self.fun).__name__}. For bounds "
                "on x itself use bounds=jo.Bounds(lower, upper)."
            )
        if self.lower is None and self.upper is None:
            raise ValueError(
                "Constraint needs lower, upper or both. For an equality give both, equal."
            )
        _ends(self.lower, self.upper)
        object.__setattr__(self, "jac_sparsity", read_sparsity(self.jac_sparsity))


class Read(NamedTuple):
    """One constraint, with its functions as leaves, which the cache of programs holds weakly."""

    fun: Any
    jac: Any
    args: tuple[Any, ...] | None  # None for those of the solve.
    ends: Bounds
    sparsity: Sparsity | None = None


def read_constraints(constraints: Any) -> tuple[Read, ...]:
    if constraints is None:
        return ()
    is_many = isinstance(constraints, list | tuple) and not isinstance(constraints, Read)
    return tuple(map(_read_one, constraints if is_many else [constraints]))


def read_multipliers(given: Any, constraints: tuple[Read, ...]) -> list[PyTree] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple) or len(given) != len(constraints):
        raise ValueError(
            f"multipliers must be a list with an entry for each of the {len(constraints)} "
            "constraints, as result.multipliers is."
        )
    return list(given)


def _read_one(given: Any) -> Read:
    if isinstance(given, Read):
        return given
    if isinstance(given, Constraint):
        return Read(given.fun, given.jac, None, _ends(given.lower, given.upper), given.jac_sparsity)
    if isinstance(given, Mapping):
        return _from_dict(given)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            "constraints must be jo.Constraint(fun, lower, upper), SciPy's constraints, or a list "
            f"of them, not a {type(given).__name__}."
        )
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            "keep_feasible cannot be honoured: only bounds hold at every evaluation. Drop it, and "
            "let the function return NaN where it is undefined."
        )
    ends = _ends(*scipy_sides(given))
    if hasattr(given, "fun"):
        return Read(given.fun, given.jac if callable(given.jac) else None, (), ends)
    if not hasattr(given.A, "tocoo"):
        return Read(_dense_product, None, (np.asarray(given.A, float),), ends)
    sparse = given.A.tocoo()
    entries = (sparse.data.astype(float), sparse.row, sparse.col, *map(int, sparse.shape))
    return Read(_sparse_product, None, entries, ends)


def _from_dict(given: Mapping[str, Any]) -> Read:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(
            "A dict in constraints needs a 'type', which is 'eq' or 'ineq', and a function as its "
            f"'fun', not {dict(given)!r}."
        )
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, tuple | list) else as_tuple(given["fun"], args)
    return Read(given["fun"], given.get("jac"), args, _ends(0, 0 if kind == "eq" else None))


def _ends(lower: PyTree, upper: PyTree) -> Bounds:
    lower, upper = (list(side) if _is_numbers(side) else side for side in (lower, upper))
    ends = read_ends(lower, upper, "A constraint's ends", "jo.Constraint(fun, lower, upper)")
    # An integer would be static, and each new one would be compiled.
    return jax.tree.map(lambda end: float(end) if isinstance(end, int) else end, ends)


def _is_numbers(side: PyTree) -> bool:
    return type(side) is tuple and all(end is None or np.isscalar(end) for end in side)


def _as_vector(x: Any, columns: int) -> Array:
    if not isinstance(x, Array) or x.size != columns:
        raise ValueError(
            f"A LinearConstraint with {columns} columns needs x to be one array of that size, not "
            f"{jax.tree.map(jnp.shape, x)}."
        )
    return x.ravel()


def _dense_product(x: Any, matrix: Array) -> Array:
    x = _as_vector(x, matrix.shape[1])
    return matrix.astype(x.dtype) @ x


def _sparse_product(x: Any, data: Array, rows: Array, columns: Array, m: int, n: int) -> Array:
    x = _as_vector(x, n)
    return jax.ops.segment_sum(data.astype(x.dtype) * x[columns], rows, m)
