"""pandas objects among the arguments of a solve."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def with_plain_columns(solve: Callable[..., T], *arguments: Any) -> T:
    """`solve(*arguments)`; if it cannot use the pandas objects among them, again with arrays.

    They are tried as they are first, since a function may call their methods.
    """
    try:
        return solve(*arguments)
    except TypeError:
        pandas = sys.modules.get("pandas")
        kinds = () if pandas is None else (pandas.Series, pandas.Index, pandas.DataFrame)
        if not any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(arguments)):
            raise

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, kinds):
            return leaf
        return {name: leaf[name].to_numpy() for name in leaf} if leaf.ndim > 1 else leaf.to_numpy()

    return solve(*jax.tree.map(plain, arguments))
