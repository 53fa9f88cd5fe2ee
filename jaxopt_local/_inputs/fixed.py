"""`fixed=`: which variables stay at their start."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._jax.struct import PyTree
from .bounds import like_x0
from .layout import Layout, Picks, as_arrays


@dataclasses.dataclass(frozen=True)
class Fixed:
    """Names, or a Boolean pytree in a form that can key a compiled program."""

    names: tuple[str, ...] = ()
    structure: Any = None
    flags: tuple[tuple[tuple[int, ...], bytes], ...] = ()

    def applied(self, layout: Layout, x0: PyTree, aliases: tuple[str, ...] | None) -> Layout:
        """`layout` without these variables. `aliases` name the entries of a start without names."""
        masks = self._by_name(x0, aliases) if self.structure is None else self._by_flag(x0)
        pairs = zip(masks, layout.sizes, strict=True)
        free = [~np.resize(mask.ravel(), size) for mask, size in pairs]
        if not any(flags.any() for flags in free):
            raise ValueError("fixed holds every variable, which leaves nothing to solve for.")
        leaves = jax.tree.leaves(layout.unflatten(layout.flatten(x0)))
        picks = tuple(None if flags.all() else Picks(flags.tobytes()) for flags in free)
        held = tuple(leaf if pick else None for leaf, pick in zip(leaves, picks, strict=True))
        return layout._replace(picks=picks, held=held)

    def _by_flag(self, x0: PyTree) -> list[np.ndarray]:
        arrays = [np.frombuffer(raw, bool).reshape(shape) for shape, raw in self.flags]
        given = self.structure.unflatten(arrays)
        try:
            return like_x0(given, x0, False)
        except ValueError as error:
            raise ValueError(
                f"fixed does not match x0: it has shapes {jax.tree.map(np.shape, given)}, but x0 "
                f"has {jax.tree.map(np.shape, x0)}. Give names, or Booleans shaped like x0."
            ) from error

    def _by_name(self, x0: PyTree, aliases: tuple[str, ...] | None) -> list[np.ndarray]:
        places = jax.tree.leaves_with_path(x0)
        known = aliases or [jax.tree_util.keystr(p, simple=True, separator=".") for p, _ in places]
        hits = np.array([[f"{k}.".startswith(f"{name}.") for k in known] for name in self.names])
        if unknown := [name for name, row in zip(self.names, hits, strict=True) if not row.any()]:
            cure = f"It has: {', '.join(known)}." if all(known) else "Give Booleans shaped like it."
            raise ValueError(f"fixed names {unknown}, which the start does not have. {cure}")
        chosen = hits.any(axis=0)
        if len(chosen) != len(places):
            return [chosen]
        return [np.full(np.shape(leaf), hit) for (_, leaf), hit in zip(places, chosen, strict=True)]


def read_fixed(fixed: Any) -> Fixed | None:
    if fixed is None or isinstance(fixed, Fixed):
        return fixed
    names = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(names, list | tuple | set | frozenset) and all(isinstance(n, str) for n in names):
        return Fixed(tuple(sorted(names))) if names else None
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(fixed)):
        raise TypeError(
            "fixed shapes the compiled program, so it cannot be traced. Build it with NumPy, or "
            "hold variables by equal bounds."
        )
    leaves, structure = jax.tree.flatten(as_arrays(fixed, "fixed"))
    arrays = list(map(np.asarray, leaves))
    if any(array.dtype != bool for array in arrays):
        raise TypeError(
            f"fixed must be names, or True and False shaped like x0, not {fixed!r}. The values "
            "come from the start."
        )
    return Fixed((), structure, tuple((array.shape, array.tobytes()) for array in arrays))
