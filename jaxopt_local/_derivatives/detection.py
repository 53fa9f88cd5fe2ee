"""Where a Jacobian has entries, from its products at a few random points.

A product with all the columns of a group shows which rows any of them reaches. With about √n
groups, the quotient and the remainder of a column's index name it, and further groupings at random
weed out the pairs that only seem to. That takes O(√n) products. An entry too many does no harm.

Reference: Curtis, Powell and Reid, Journal of the Institute of Mathematics and its Applications 13
(1974), for the groups.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from .autodiff import Modes
from .strong_zeros import with_strong_zeros

_FEWEST_GROUPS, _RANDOM_GROUPINGS = 256, 2
# The numbers in one batch of products.
_BATCH = 2**22


def entries(function: Callable[[Array], Array], x0: np.ndarray, modes: Modes) -> np.ndarray:
    """The rows, and below them the columns."""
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


def _by_groups(
    reached: Callable[[np.ndarray], Array], n: int, size: int, dtype: np.dtype
) -> np.ndarray:
    rng, count = np.random.default_rng(1), min(n, max(_FEWEST_GROUPS, math.isqrt(n) + 1))
    width, index = min(count, max(_BATCH // size, 1)), np.arange(n)

    def hits(groups: np.ndarray) -> np.ndarray:
        """row·count + group, in order, for each group that reaches a row."""
        weights, keys = rng.uniform(1, 2, n).astype(dtype), []
        for first in range(0, groups.max() + 1, width):
            group, row = np.nonzero(
                reached(weights * (groups == first + np.arange(width)[:, None]))
            )
            keys.append(row * count + first + group)
        return np.sort(np.concatenate(keys))

    rows, remainders = np.divmod(hits(index % count), count)
    if count == n:
        return np.stack([rows, remainders])
    others, quotients = np.divmod(hits(index // count), count)
    starts, ends = (np.searchsorted(others, rows, side) for side in ("left", "right"))
    repeats = ends - starts
    places = np.arange(repeats.sum()) + np.repeat(ends - np.cumsum(repeats), repeats)
    rows, columns = (
        np.repeat(rows, repeats),
        quotients[places] * count + np.repeat(remainders, repeats),
    )
    found = np.stack([rows, columns])[:, columns < n]
    for _ in range(_RANDOM_GROUPINGS):
        groups = rng.permutation(n) % count
        found = found[:, np.isin(found[0] * count + groups[found[1]], hits(groups))]
    return found
