"""Starts that hold more than weights, as a model holds its activation, its sizes and its keys."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._jax.struct import PyTree
from .constraints import read_constraints
from .layout import is_number_list, is_one_array


def static_leaves(x0: PyTree, name: str) -> PyTree:
    """`x0` with None for each weight, or None unless it has leaves of both kinds.

    In plain containers an integer is a weight too.
    """
    # The entries of a plain container are spread over the arguments of a model.
    if is_one_array(x0) or (name == "p0" and _is_plain(x0)):
        return None

    def of_part(part: Any) -> PyTree:
        if is_number_list(part):
            return None
        if jax.tree_util.all_leaves([part]):
            return part if callable(part) or isinstance(part, bool) or _is_key(part) else None
        return jax.tree.map(of_field, part, is_leaf=_is_state)

    def of_field(field: Any) -> PyTree:
        return None if _is_inexact(field) and not _is_state(field) else field

    statics = jax.tree.map(of_part, x0, is_leaf=lambda n: is_number_list(n) or not _is_plain(n))
    return statics if 0 < len(jax.tree.leaves(statics)) < len(jax.tree.leaves(x0)) else None


def on_weights(call: dict[str, Any], start: str, statics: PyTree) -> dict[str, Any]:
    """The arguments of an entry point, for x with None in place of its static leaves."""

    def adapted(fun: Any, is_model: bool = False) -> Any:
        adaptor = _model_of_weights if is_model else _function_of_weights
        return Partial(adaptor, fun, statics) if callable(fun) else fun

    x0, call = call[start], call | {start: _weights(call[start], statics)}
    for name in call.keys() & {"fun", "model", "loglik", "jac", "hess", "information"}:
        call[name] = adapted(call[name], is_model=start == "p0")
    for name in call.keys() & {"bounds", "fixed", "prox"}:
        call[name] = _stripped(call[name], x0, statics)
    if "constraints" in call:
        call["constraints"] = [
            one._replace(fun=adapted(one.fun), jac=adapted(one.jac))
            for one in read_constraints(call["constraints"])
        ]
    return call


def filled(tree: PyTree, other: PyTree) -> PyTree:
    """`tree`, with each None replaced by what `other` has in that place."""
    return jax.tree.map(lambda a, b: b if a is None else a, tree, other, is_leaf=_is_gap)


def _function_of_weights(fun: Callable[..., Any], statics: PyTree, x: PyTree, *args: Any) -> Any:
    whole = filled(statics, x)
    return _stripped(fun(whole, *args), whole, statics)


def _model_of_weights(model: Callable[..., Any], statics: PyTree, xdata: Any, p: PyTree) -> Any:
    return model(xdata, filled(statics, p))


def _is_gap(node: Any) -> bool:
    return node is None


def _is_plain(node: Any) -> bool:
    return node is None or isinstance(node, list | tuple | dict)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_inexact(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.number):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return isinstance(leaf, float | complex)


def _is_state(node: Any) -> bool:
    """Whether it is a variable that Flax does not train, such as a running mean."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)


def _weights(x: PyTree, statics: PyTree) -> PyTree:
    return jax.tree.map(lambda s, part: part if s is None else None, statics, x, is_leaf=_is_gap)


def _stripped(tree: PyTree, x: PyTree, statics: PyTree) -> PyTree:
    """`tree` without the static leaves of those of its parts that are shaped like `x`."""
    structure: Any = jax.tree.structure(x)

    def is_like_x(node: Any) -> bool:
        if type(node) is not type(x):
            return False
        try:
            structure.flatten_up_to(node)
        except ValueError:
            return False
        return True

    def strip(node: Any) -> Any:
        return _weights(node, statics) if is_like_x(node) else node

    return jax.tree.map(strip, tree, is_leaf=is_like_x)
