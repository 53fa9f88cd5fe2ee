"""Starts that hold more than weights, as a model holds its activation, its sizes and its keys."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs.constraints import read_constraints
from .._inputs.layout import is_number_list, is_one_array
from .._jax.struct import PyTree
from .._results.result import Result

Entry = TypeVar("Entry", bound=Callable[..., Any])

_FUNCTIONS = ("jac", "hess", "information")


class _OnWeights(NamedTuple):
    """`function`, taking x with None in place of its static leaves."""

    function: Callable[..., Any]
    statics: PyTree

    def __call__(self, x: PyTree, *args: Any) -> Any:
        whole = _rejoin(x, self.statics)
        return _stripped(self.function(whole, *args), whole, self.statics)


class _ModelOnWeights(_OnWeights):
    """The same for a model of `curve_fit`, which takes its data first."""

    def __call__(self, xdata: Any, p: PyTree) -> Any:  # type: ignore[override]
        return self.function(xdata, _rejoin(p, self.statics))


def passes_static_leaves(entry: Entry) -> Entry:
    """Let the leaves of the start that are not weights pass through `entry` unchanged."""
    signature = inspect.signature(entry)
    names = list(signature.parameters)
    start, adapted = ("p0", _ModelOnWeights) if "p0" in names else ("x0", _OnWeights)
    place = names.index(start)

    @functools.wraps(entry)
    def wrapped(*positional: Any, **options: Any) -> Any:
        x0 = positional[place] if len(positional) > place else options.get(start)
        # The entries of a plain container are spread over the arguments of a model.
        if is_one_array(x0) or (start == "p0" and _is_plain(x0)):
            return entry(*positional, **options)
        if isinstance(x0, Result):
            raise TypeError(f"{start} is a whole Result. To go on from it, pass result.x.")
        statics = _statics(x0)
        if len(jax.tree.leaves(statics)) in (0, len(jax.tree.leaves(x0))):
            return entry(*positional, **options)
        given = signature.bind(*positional, **options)
        given.arguments[names[0]] = adapted(given.arguments[names[0]], statics)
        given.arguments[start] = _weights(x0, statics)
        keywords = {
            name: adapted(option, statics) if name in _FUNCTIONS and callable(option) else option
            for name, option in given.kwargs.items()
        }
        for name in keywords.keys() & {"bounds", "fixed", "prox"}:
            keywords[name] = _stripped(keywords[name], x0, statics)
        if "constraints" in keywords:
            keywords["constraints"] = [
                one._replace(
                    fun=_OnWeights(one.fun, statics),
                    jac=_OnWeights(one.jac, statics) if callable(one.jac) else one.jac,
                )
                for one in read_constraints(keywords["constraints"])
            ]
        result = entry(*given.args, **keywords)
        return result.replace(x=_rejoin(result.x, statics))

    return wrapped  # type: ignore[return-value]


def _is_plain(node: Any) -> bool:
    return node is None or isinstance(node, list | tuple | dict)


def _statics(x0: PyTree) -> PyTree:
    """`x0` with None for each weight. In plain containers an integer is a weight too."""

    def of_part(part: Any) -> PyTree:
        if is_number_list(part):
            return None
        if jax.tree_util.all_leaves([part]):
            return part if callable(part) or isinstance(part, bool) or _is_key(part) else None
        return jax.tree.map(of_field, part, is_leaf=_is_state)

    def of_field(field: Any) -> PyTree:
        is_weight = _is_inexact(field) and not _is_state(field)
        return None if is_weight else field

    return jax.tree.map(of_part, x0, is_leaf=lambda n: is_number_list(n) or not _is_plain(n))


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


def _merged(pick: Callable[[Any, Any], Any], statics: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(pick, statics, tree, is_leaf=lambda leaf: leaf is None)


def _weights(x: PyTree, statics: PyTree) -> PyTree:
    return _merged(lambda static, part: part if static is None else None, statics, x)


def _rejoin(weights: PyTree, statics: PyTree) -> PyTree:
    return _merged(lambda static, part: part if static is None else static, statics, weights)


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
