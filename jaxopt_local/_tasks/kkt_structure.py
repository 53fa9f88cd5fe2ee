"""The pattern of a problem with constraints: the user's, or found from its program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._derivatives import detection
from .._derivatives.autodiff import supported_modes
from .._formulations.lagrangian import Lagrangian
from .._formulations.residuals import SumOfSquares
from .._linalg.sparse.kkt_pattern import KKTPattern
from .._linalg.sparse.pattern import Pattern
from .._protocol.problem import Problem
from .._sizes import LARGEST_DETECTED
from .._staging.readings import mark, present_value

# Detection gives up if more places than these could hold an entry.
_MOST_CANDIDATES = 2 * 10**7


def kkt_pattern(lagrangian: Lagrangian, hessian: Pattern | None, n: int) -> KKTPattern | None:
    """None if some part of it is neither given nor can be found, or is nearly full."""
    leaves, structure = jax.tree.flatten(lagrangian)
    if hessian is not None and all(part.jac.pattern is not None for part in lagrangian.parts):
        return _joined(hessian, tuple(part.jac.pattern for part in lagrangian.parts), n)
    # Inside shard_map the function's program cannot be run on its own.
    if n > LARGEST_DETECTED or jax.sharding.get_abstract_mesh().manual_axes:
        return None
    indices = tuple(
        mark(present_value(a)) if _is_index(a) or a.dtype == bool else None for a in leaves
    )
    if any(_is_index(a) and i is None for a, i in zip(leaves, indices, strict=True)):
        return None
    types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    with jax.core.eval_context():
        return _detected(structure, tuple(zip(types, indices, strict=True)), hessian, n)


def _is_index(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.integer)


def _stand_in(like: Any, index: bytes | None) -> Any:
    if index is None:
        return jnp.zeros(like.shape, like.dtype)
    return np.frombuffer(index, like.dtype).reshape(like.shape)


@functools.lru_cache(maxsize=8)
def _detected(structure: Any, leaves: Any, hessian: Pattern | None, n: int) -> KKTPattern | None:
    """Each of the Lagrangian's `leaves` is a type, with its bytes if it is an index or a mask."""
    lagrangian = structure.unflatten([_stand_in(*leaf) for leaf in leaves])
    x0 = np.ones(n, lagrangian.weights.multipliers.dtype)
    if isinstance(lagrangian.objective, SumOfSquares):
        lagrangian = lagrangian.replace(objective=lagrangian.objective.replace(dense=False))
    unknown = [part for part in lagrangian.parts if part.jac.pattern is None]
    if hessian is None and (lagrangian.by_differences or lagrangian.hess.by_differences):
        return None

    def stacked(data: tuple[Lagrangian, list[Any]], x: Array) -> Array:
        slopes = [] if hessian else [data[0].condition(Problem(x, None, None, lagrangian.eps), x)]
        return jnp.concatenate([*slopes, *(part.function(x)[0] for part in data[1])])

    data, primitives = (lagrangian, unknown), frozenset().union(*(p.primitives() for p in unknown))
    modes = supported_modes(functools.partial(stacked, data), x0, primitives)
    if not any(modes):
        return None
    found = detection.structural_entries(stacked, data, x0, modes, _MOST_CANDIDATES)
    if found is None:
        return None
    sizes = [0 if hessian else n, *(part.rows.size for part in unknown)]
    (rows, columns), blocks = found, []
    for stop, size in zip(np.cumsum(sizes), sizes, strict=True):
        own = (rows >= stop - size) & (rows < stop)
        blocks.append(Pattern(rows[own] - (stop - size), columns[own], (size, n)))
    supply = iter(blocks[1:])
    parts = tuple(part.jac.pattern or next(supply) for part in lagrangian.parts)
    return _joined(hessian or blocks[0], parts, n)


@functools.lru_cache(maxsize=8)
def _joined(hessian: Pattern, parts: tuple[Pattern, ...], n: int) -> KKTPattern:
    starts, none = np.cumsum([0, *(part.shape[0] for part in parts)]), np.zeros(0, np.int32)
    rows = np.concatenate([none, *(p.rows + s for p, s in zip(parts, starts, strict=False))])
    columns = np.concatenate([none, *(part.columns for part in parts)])
    return KKTPattern(hessian, Pattern(rows, columns, (int(starts[-1]), n)))
