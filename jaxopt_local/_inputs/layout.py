"""Between the user's pytree and the flat real vector that methods work on."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.struct import PyTree

_NUMBERS = (int, float, complex, np.number)


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """`tree` with each list of numbers, or pandas column, made one array."""
    if is_one_array(tree):
        return tree

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, (jax.Array, *_NUMBERS)):
            return leaf
        if isinstance(leaf, list) and any(isinstance(v, jax.Array) for v in jax.tree.leaves(leaf)):
            return jnp.asarray(leaf)
        array = np.asarray(leaf) if isinstance(leaf, list) or hasattr(leaf, "__array__") else None
        if array is None or array.dtype.kind not in "biufcV":
            cure = "Is the function first and the start second?" if callable(leaf) else ""
            raise TypeError(
                f"{name} must hold only numbers and arrays, but it holds {leaf!r}. Pass anything "
                f"else through args. {cure}"
            )
        return array

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def is_one_array(tree: PyTree) -> bool:
    """The usual start, for which an eager call skips the walks over a pytree."""
    if type(tree) is np.ndarray:
        return tree.dtype.kind == "f"
    return isinstance(tree, (float, jax.Array))


def is_number_list(node: Any) -> bool:
    """Whether `node` is a plain, perhaps nested but not ragged, list of numbers."""
    return _list_shape(node) not in (None, ())


def _list_shape(node: Any) -> tuple[int, ...] | None:
    # Under jit, Python numbers arrive as weakly typed scalars.
    if isinstance(node, _NUMBERS) or (isinstance(node, jax.core.Tracer) and node.shape == ()):
        return ()
    if not isinstance(node, list) or not node:
        return None
    if all(isinstance(v, jax.core.Tracer) and not jax.typeof(v).weak_type for v in node):
        return None
    shape, *others = {_list_shape(entry) for entry in node}
    return None if others or shape is None else (len(node), *shape)


def refuse_half_precision(dtype: Any, name: str) -> None:
    if jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32:
        raise TypeError(
            f"{name} is {jnp.dtype(dtype).name}, which has too few digits to solve in. Use float32."
        )


@dataclasses.dataclass(frozen=True)
class Picks:
    """Which of the real numbers of a leaf are variables."""

    flags: bytes = dataclasses.field(repr=False)

    @functools.cached_property
    def places(self) -> np.ndarray:
        return np.flatnonzero(np.frombuffer(self.flags, bool)).astype(np.int32)


class Layout(NamedTuple):
    """The structure, shapes and floating dtypes of a pytree.

    Attributes:
        picks: If some variables are fixed, the free entries of each leaf; None for a free leaf.
        held: The leaves from which `unflatten` takes the fixed entries. If None, those are zero.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    picks: tuple[Picks | None, ...] | None = None
    held: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, tree: PyTree, name: str, may_be_empty: bool = False) -> "Layout":
        """Integers and Python numbers take the widest floating dtype among the other leaves."""
        leaves, structure = jax.tree.flatten(tree)
        types = [jax.typeof(leaf) for leaf in leaves]
        for leaf in types:
            refuse_half_precision(leaf.dtype, name)
        if not (any(leaf.size for leaf in types) or (types and may_be_empty)):
            raise ValueError(f"{name} is empty: it must hold at least one number.")
        typed = [jnp.issubdtype(leaf.dtype, jnp.inexact) and not leaf.weak_type for leaf in types]
        reals = [jnp.finfo(leaf.dtype).dtype for leaf in itertools.compress(types, typed)]
        real = np.result_type(*reals) if reals else jnp.result_type(float)
        dtypes = tuple(
            leaf.dtype
            if keep
            else np.result_type(real, np.complex64 if _is_complex(leaf.dtype) else real)
            for leaf, keep in zip(types, typed, strict=True)
        )
        return cls(structure, tuple(leaf.shape for leaf in types), dtypes)

    @property
    def sizes(self) -> list[int]:
        """The real numbers in each leaf."""
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (1 + _is_complex(dtype)) for shape, dtype in pairs]

    @property
    def free_sizes(self) -> list[int]:
        pairs = zip(self.sizes, self._picks(), strict=True)
        return [size if pick is None else len(pick.places) for size, pick in pairs]

    @property
    def size(self) -> int:
        return sum(self.free_sizes)

    @property
    def whole(self) -> "Layout":
        """With the fixed variables too."""
        return self._replace(picks=None, held=None)

    @property
    def free_places(self) -> np.ndarray:
        """Where the variables lie in the flat vector of the `whole`."""
        starts = itertools.accumulate(self.sizes, initial=0)
        triples = zip(starts, self.sizes, self._picks(), strict=False)
        return np.concatenate(
            [s + (np.arange(n) if p is None else p.places) for s, n, p in triples]
        )

    def _picks(self) -> tuple[Picks | None, ...]:
        return self.picks or (None,) * len(self.shapes)

    @property
    def dtype(self) -> Any:
        """The dtype of the flat vector: the widest among the leaves."""
        return np.result_type(*self._real_dtypes())

    @property
    def is_complex(self) -> bool:
        return any(map(_is_complex, self.dtypes))

    @property
    def eps(self) -> float:
        """The coarsest rounding unit among the leaves."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self._real_dtypes())

    def _real_dtypes(self) -> list[Any]:
        filled = list(itertools.compress(self.dtypes, self.sizes))
        return [jnp.finfo(dtype).dtype for dtype in filled or self.dtypes]

    def flatten(self, tree: PyTree) -> Array:
        triples = zip(self.structure.flatten_up_to(tree), self.dtypes, self._picks(), strict=True)
        pieces = [(_reals(leaf, dtype).astype(self.dtype), pick) for leaf, dtype, pick in triples]
        return jnp.concatenate([piece if p is None else piece[p.places] for piece, p in pieces])

    def unflatten(self, flat: Array) -> PyTree:
        """The pytree of a flat vector. Leading axes of `flat` lead every leaf."""
        ends = list(itertools.accumulate(self.free_sizes))[:-1]
        pieces = jnp.split(flat, ends, axis=-1) if ends else [flat]
        leaves = []
        for i, (piece, pick) in enumerate(zip(pieces, self._picks(), strict=True)):
            dtype = self.dtypes[i]
            piece = piece.astype(jnp.finfo(dtype).dtype)
            if pick is not None:
                rest = _reals(self.held[i], dtype) if self.held else jnp.zeros((), piece.dtype)
                rest = jnp.broadcast_to(rest, (*flat.shape[:-1], self.sizes[i]))
                piece = rest.at[..., pick.places].set(piece) if piece.size else rest
            if _is_complex(dtype):
                piece = lax.complex(*jnp.split(piece, 2, axis=-1))
            leaves.append(piece.reshape(flat.shape[:-1] + self.shapes[i]))
        return self.structure.unflatten(leaves)

    def shaped(self, flat: Array) -> PyTree:
        """`unflatten` for a real layout, keeping the dtype of `flat`."""
        pieces = jnp.split(flat, list(itertools.accumulate(self.sizes))[:-1])
        return self.structure.unflatten(map(jnp.reshape, pieces, self.shapes))

    def unflatten_gradient(self, flat: Array) -> PyTree:
        """In `jax.grad`'s convention, which conjugates."""
        return jax.tree.map(jnp.conj, self._replace(held=None).unflatten(flat))


def _reals(leaf: Any, dtype: Any) -> Array:
    entries = jnp.asarray(leaf).astype(dtype).ravel()
    return jnp.concatenate([entries.real, entries.imag]) if _is_complex(dtype) else entries


def _is_complex(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))
