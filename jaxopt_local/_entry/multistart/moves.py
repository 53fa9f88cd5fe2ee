"""The options of basin hopping, and the perturbation between two solves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._inputs.bounds import flat_side
from ..._inputs.layout import Layout, as_arrays
from ..._jax.struct import PyTree, Struct, require
from ..._protocol.box import Box
from ..._staging.tracing import call

# Sizes within this factor of an array's largest are taken as equal to it: they differ by chance.
_ALIKE = 30
# Without a box, the step grows to no more than this many units.
_LONGEST = 100


class Hops(Struct):
    """How `multistart` turns each start into a chain of solves: basin hopping.

    A hop perturbs the present minimum, solves again, and moves to the new minimum if it is lower,
    or else with probability exp(−rise / temperature).

    Attributes:
        count: The hops of each chain, after its first solve.
        step: The most by which a hop moves each variable: a number, or shaped like x. None adapts
            it, so that some hops but not most fall back into the minimum that they left.
        temperature: In the units of f; zero takes only lower minima. None follows the rises that
            the chain meets, and cools to zero over the hops.
        move: A function `move(key, x)` that returns the next start, in place of the step.

    Reference: Wales and Doye, Journal of Physical Chemistry A 101, 1997.
    """

    count: int
    step: PyTree = None
    temperature: ArrayLike | None = None
    move: Callable[[Array, PyTree], PyTree] | None = None

    def __post_init__(self) -> None:
        count = self.count
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
            raise ValueError(
                f"hops must be a count (a Python int, static under jit) or jo.Hops, not {count!r}."
            )
        require(self, "temperature", lambda value: value >= 0, "zero or more")
        known = (s for s in jax.tree.leaves(self.step) if not isinstance(s, jax.core.Tracer))
        if not all(np.all(np.isfinite(step) & (np.asarray(step) >= 0)) for step in known):
            raise ValueError(f"Hops: step must be finite and zero or more, not {self.step!r}.")
        if self.move is not None and not callable(self.move):
            raise TypeError(f"Hops: move must be a function of a key and x, not {self.move!r}.")
        if self.move is not None and self.step is not None:
            raise ValueError("Hops: move replaces the step, so give only one of them.")


class Options(NamedTuple):
    """`Hops`, with its function as a leaf and its count as an array, so that it is traced."""

    count: Any  # type: ignore[assignment]
    step: PyTree
    temperature: ArrayLike | None
    move: Callable[..., PyTree] | None


def read_hops(hops: Any, key: Array | None) -> Options | None:
    if hops is None:
        return None
    hops = hops if isinstance(hops, Hops) else Hops(hops)
    if key is None:
        raise ValueError("hops needs a key: pass key=jax.random.key(0).")
    step = None if hops.step is None else as_arrays(hops.step, "step")
    return Options(np.asarray(hops.count, np.uint32), step, hops.temperature, hops.move)


class Walk(NamedTuple):
    """The options on the flat vector.

    Attributes:
        units: Each variable's range.
        longest: The step, in those units, beyond which nothing is gained.
        moved: The next start, from a key, the present minimum and the adapted step.
    """

    count: Array  # type: ignore[assignment]
    temperature: ArrayLike | None
    units: Array
    longest: Array
    moved: Callable[[Array, Array, Array], Array]


def flat_walk(options: Options, layout: Layout, starts: Array, box: Box | None) -> Walk:
    """`starts` has a row for each that was given."""
    count, step, temperature, move = options
    starts, box = lax.stop_gradient((starts, box))
    width = jnp.full_like(starts[0], jnp.inf) if box is None else box.upper - box.lower
    closed = (width > 0) & (width < jnp.inf)
    units = jnp.where(closed, width, _ranges(layout, starts))
    given = None if step is None else _flat_step(step, layout, starts[0])

    def moved(key: Array, x: Array, step: Array) -> Array:
        if move is not None:
            return lax.stop_gradient(_own_move(move, layout, key, x))
        reach = jnp.minimum(step * units if given is None else given, width)
        x += reach * jax.random.uniform(key, x.shape, x.dtype, -1, 1)
        # Mirrored, since clipping would start many hops on the same face.
        return x if box is None else box.project(2 * box.project(x) - x)

    longest = jnp.where(jnp.all(width < jnp.inf), 1, starts.dtype.type(_LONGEST))
    return Walk(count, lax.stop_gradient(temperature), units, longest, moved)


def _ranges(layout: Layout, starts: Array) -> Array:
    """The spread of the starts, or for a single one its size."""
    spread = jnp.ptp(starts, axis=0) if len(starts) > 1 else 0 * starts[0]
    sizes = jnp.where(spread > 0, spread, jnp.abs(starts[0]))
    pooled = []
    for leaf in jnp.split(sizes, np.cumsum(layout.free_sizes)[:-1]):
        top = jnp.max(leaf, initial=0)
        pooled.append(jnp.where((leaf == 0) | (_ALIKE * leaf > top), top, leaf))
    sizes = jnp.concatenate(pooled)
    return jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)


def _flat_step(step: PyTree, layout: Layout, x: Array) -> Array:
    like = layout.unflatten(x)
    try:
        return lax.stop_gradient(flat_side(step, layout, like))
    except ValueError as error:
        raise ValueError(
            f"Hops: step has shapes {jax.tree.map(jnp.shape, step)}, but x has "
            f"{jax.tree.map(jnp.shape, like)}. Give one number, or one for each variable."
        ) from error


def _own_move(move: Callable[..., PyTree], layout: Layout, key: Array, x: Array) -> Array:
    before = layout.unflatten(x)
    after = call("move", move, key, (before,))
    shapes = [jax.tree.map(jnp.shape, point) for point in (after, before)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"Hops: move must return a point of shape {shapes[1]}, not {shapes[0]}.")
    return layout.flatten(after)
