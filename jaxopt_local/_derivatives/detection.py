"""Where a Jacobian has entries, from its products at a few random points.

A product with all the columns of a group shows which rows any of them reaches. With about √n
groups, the quotient and the remainder of a column's index name it, and further groupings at random
weed out the pairs that only seem to. That takes O(√n) products. An entry too many would widen a
band, so the weeding goes on until it finds none.

Reference: Curtis, Powell and Reid, Journal of the Institute of Mathematics and its Applications 13
(1974), for the groups.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from .._jax.programs import opened
from .autodiff import Modes
from .strong_zeros import with_strong_zeros

# Columns are probed in about √n random groups. So few products cost little, and find more.
_FEWEST_GROUPS = 128
# The numbers in one batch of products.
_BATCH = 2**22


def entries(function: Callable[[Array], Array], x0: np.ndarray, modes: Modes) -> np.ndarray:
    """The rows, and below them the columns, of the entries that are not zero at some point."""
    rng, m = np.random.default_rng(0), jax.eval_shape(function, x0).size
    shares = rng.uniform(0.1, 0.9, (3, x0.size))
    # Beside `x0`, and of each sign, for functions with a domain or with branches.
    points = np.stack([x0 + shares[0] * (abs(x0) + 1) / 100, shares[1], -1 - shares[2]])
    points = np.concatenate([points, rng.normal(0, 3, (2, x0.size))]).astype(x0.dtype)

    def reached_at(x: Array, seeds: Array) -> Array:
        linear = (jax.linearize if modes.forward else jax.vjp)(function, x)[1]
        product = with_strong_zeros(lambda v: jax.tree.leaves(linear(v))[0])
        # Outside a domain a row may be NaN whatever the seed, which shows nothing.
        return (jax.vmap(product)(seeds) != 0) & (product(0 * seeds[0]) == 0)[None, :]

    @jax.jit
    def reached(seeds: Array) -> Array:
        return jax.lax.map(lambda x: reached_at(x, seeds), points).any(axis=0)

    found = _by_groups(reached, x0.size if modes.forward else m, max(m, x0.size), x0.dtype)
    return found if modes.forward else found[::-1]


def structural_entries(
    function: Callable[[Any, Array], Array], data: Any, x0: np.ndarray, modes: Modes, most: int
) -> np.ndarray | None:
    """Where the Jacobian of `function(data, x)` could have entries, for any x and floating data.

    None if at more than `most` places, or if those numbers decide which entries are picked. The
    linearised function is run with random numbers for its coefficients, so none vanishes by chance.
    Its Boolean masks are set so that each two of them take all four pairs of values.
    """
    rng, m = np.random.default_rng(0), jax.eval_shape(function, data, x0).size
    seed = np.zeros(x0.size if modes.forward else m, x0.dtype)
    counts: dict[str, int] = {}  # Of the linearised function's constants, once it is traced.

    def linearised(data: Any, x: Any) -> Any:
        linear = (jax.linearize if modes.forward else jax.vjp)(lambda x: function(data, x), x)[1]
        return jax.make_jaxpr(lambda v: jax.tree.leaves(linear(v))[0])(seed)

    @jax.jit
    def probed(seeds: Array, variant: Array) -> Array:
        closed, masks = linearised(data, jnp.asarray(x0)), itertools.count(1)

        def generic(value: Any) -> Any:
            if value.dtype == bool:
                return jnp.full(value.shape, (next(masks) >> variant // 2) % 2 == variant % 2)
            if _is_float(value):
                return rng.uniform(0.5, 1, value.shape).astype(value.dtype)
            return value

        # Some of them were zeros to add, so the function is now affine.
        affine = functools.partial(
            jax.core.eval_jaxpr, opened(closed), [*map(generic, closed.consts)]
        )
        counts.update(bits=(next(masks) - 1).bit_length(), indices=len(_indices(closed)))
        return jax.vmap(lambda v: jax.jvp(affine, (seed,), (v,))[1][0])(seeds) != 0

    def reached(seeds: np.ndarray) -> np.ndarray:
        found = np.array(probed(seeds, np.int32(0)))
        for variant in range(1, 2 * counts["bits"] + 2 * (counts["bits"] > 1)):
            found |= np.asarray(probed(seeds, np.int32(variant)))
        return found

    found = _by_groups(reached, seed.size, max(m, x0.size), x0.dtype, most)
    if counts["indices"]:
        program = opened(jax.make_jaxpr(lambda *both: _indices(linearised(*both)))(data, x0))
        used = dce_jaxpr(program, [True] * len(program.outvars))[1]
        if any(map(_is_float, itertools.compress(jax.tree.leaves((data, x0)), used))):
            return None
    return found if modes.forward or found is None else found[::-1]


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _indices(closed: Any) -> list[Array]:
    return [value for value in closed.consts if jnp.issubdtype(value.dtype, jnp.integer)]


def _by_groups(
    reached: Callable[[np.ndarray], Any], n: int, size: int, dtype: np.dtype, most: float = math.inf
) -> Any:
    rng, count = np.random.default_rng(1), min(n, max(_FEWEST_GROUPS, math.isqrt(n) + 1))
    width, index = min(count, max(_BATCH // size, 1)), np.arange(n)

    def hits(groups: np.ndarray) -> np.ndarray:
        """row·count + group, in order, for each group that reaches a row."""
        weights, keys = rng.uniform(1, 2, n).astype(dtype), []
        for first in range(0, groups.max() + 1, width):
            seeds = weights * (groups == first + np.arange(width)[:, None])
            group, row = np.nonzero(reached(seeds))
            keys.append(row * count + first + group)
        return np.sort(np.concatenate(keys))

    rows, remainders = np.divmod(hits(index % count), count)
    if count == n:
        return np.stack([rows, remainders])
    others, quotients = np.divmod(hits(index // count), count)
    starts, ends = (np.searchsorted(others, rows, side) for side in ("left", "right"))
    repeats = ends - starts
    if repeats.sum() > most:
        return None
    places = np.arange(repeats.sum()) + np.repeat(ends - np.cumsum(repeats), repeats)
    columns = quotients[places] * count + np.repeat(remainders, repeats)
    found = np.stack([np.repeat(rows, repeats), columns])[:, columns < n]
    while True:
        groups = rng.permutation(n) % count
        kept = np.isin(found[0] * count + groups[found[1]], hits(groups))
        if kept.all():
            return found
        found = found[:, kept]
