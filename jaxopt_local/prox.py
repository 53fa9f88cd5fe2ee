"""Non-smooth terms and simple sets, for `prox=`.

Pass one for all of x, or a pytree like a prefix of `x0` with one for each part, and None for a part
to leave alone. Weights and radii may be traced, batched and differentiated.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from ._inputs.bounds import like_x0
from ._inputs.layout import as_arrays
from ._inputs.terms import Prox
from ._jax.struct import PyTree, require
from ._linalg.proximal import denoise, onto_simplex, shrink_singular_values
from ._linalg.vectors import ratio, safe_sqrt

__all__ = [
    "L1",
    "ElasticNet",
    "GroupL1",
    "L1Ball",
    "L2Ball",
    "NuclearNorm",
    "Projection",
    "Prox",
    "Simplex",
    "TotalVariation",
]


def _weights(weight: PyTree, x: PyTree) -> PyTree:
    """A weight for each entry of x."""
    try:
        spread = like_x0(as_arrays(weight, "weight"), x, 0, jnp)
    except ValueError as error:
        raise ValueError(
            f"prox has a weight of shapes {jax.tree.map(jnp.shape, weight)}, but x has "
            f"{jax.tree.map(jnp.shape, x)}. Give a number, or a pytree like x or a prefix of it."
        ) from error
    leaves = (
        w.astype(jnp.real(leaf).dtype) for w, leaf in zip(spread, jax.tree.leaves(x), strict=True)
    )
    return jax.tree.unflatten(jax.tree.structure(x), leaves)


def _total(function: Callable[..., Array], *trees: PyTree) -> Array:
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(jax.tree.map(function, *trees))]
    return sum((part.astype(sums[0].dtype) for part in sums[1:]), sums[0])


def _shrunk(x: Array, threshold: Array) -> Array:
    """x, with its magnitude lowered by `threshold` but not below zero."""
    kept = (jnp.abs(x) > threshold) | (threshold == 0)
    return jnp.where(kept, x - jnp.sign(x) * threshold.astype(x.dtype), 0)


def _require_real(term: Prox, leaf: Array, has_the_axes: bool, kind: str) -> None:
    if jnp.iscomplexobj(leaf) or not has_the_axes:
        raise ValueError(
            f"{type(term).__name__} needs real {kind}, not {leaf.dtype} of shape {leaf.shape}. "
            "Give prox as a pytree, with None for the other parts of x."
        )


class _Weighted(Prox):
    """A term with weights, which must not be negative."""

    _weight_names: ClassVar[tuple[str, ...]] = ("weight",)

    def __post_init__(self) -> None:
        for name in self._weight_names:
            for weight in jax.tree.leaves(getattr(self, name)):
                if not isinstance(weight, jax.core.Tracer) and not np.all(np.asarray(weight) >= 0):
                    raise ValueError(
                        f"{type(self).__name__}: {name} must be zero or more, not {weight!r}."
                    )


class L1(_Weighted):
    """Σ `weight`·|x|, as in the lasso. It gives exact zeros.

    Attributes:
        weight: A number, or a pytree like x or a prefix of it; zero leaves a part unpenalised.

    Example:
        >>> target = jnp.array([3.0, 0.5])
        >>> misfit = lambda x: jnp.sum((x - target) ** 2) / 2
        >>> result = jo.minimize(misfit, [0, 0], prox=jo.prox.L1(1))
        >>> print(np.asarray(result.x).round(4))
        [2. 0.]
    """

    weight: PyTree = 1.0

    separable: ClassVar[bool] = True
    _is_penalty: ClassVar[bool] = True

    def value(self, x: PyTree) -> Array:
        return _total(lambda leaf, weight: weight * jnp.abs(leaf), x, _weights(self.weight, x))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        def shrink(leaf: Array, step: Array, weight: Array) -> Array:
            return _shrunk(leaf, step * weight)

        return jax.tree.map(shrink, x, step, _weights(self.weight, x))


class ElasticNet(_Weighted):
    """Σ `l1`·|x| + `l2`·x²/2. Each weight is as for `L1`."""

    l1: PyTree = 1.0
    l2: PyTree = 1.0

    separable: ClassVar[bool] = True
    _is_penalty: ClassVar[bool] = True
    _weight_names: ClassVar[tuple[str, ...]] = ("l1", "l2")

    def value(self, x: PyTree) -> Array:
        ridge = _total(lambda leaf, weight: weight * jnp.abs(leaf) ** 2, x, _weights(self.l2, x))
        return L1(self.l1).value(x) + ridge / 2

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        def divided(leaf: Array, step: Array, weight: Array) -> Array:
            return leaf / (1 + step * weight).astype(leaf.dtype)

        return jax.tree.map(divided, L1(self.l1).prox(x, step), step, _weights(self.l2, x))


class GroupL1(_Weighted):
    """`weight` times the sum of the groups' Euclidean norms. Whole groups become zero.

    Attributes:
        weight: A number, or one for each group.
        groups: For each entry of a vector, the number of its group, counted from zero.
        axis: Without `groups`, the axis along which each group of an array lies.
    """

    weight: ArrayLike = 1.0
    groups: Any = None
    axis: int = -1

    _is_penalty: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("weight", "groups"):
            if isinstance(getattr(self, name), list | tuple):
                object.__setattr__(self, name, np.asarray(getattr(self, name)))

    def _norms(self, leaf: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """Each group's norm and weight, and what spreads such values over their entries."""
        squares = jnp.real(leaf * jnp.conj(leaf))
        weight = jnp.asarray(self.weight).astype(squares.dtype)
        if self.groups is None:
            norms = safe_sqrt(jnp.sum(jnp.atleast_1d(squares), self.axis))
            weight = jnp.broadcast_to(weight, norms.shape)
            return norms, weight, lambda a: jnp.expand_dims(a, self.axis) if leaf.ndim else a
        if jnp.shape(self.groups) != leaf.shape:
            raise ValueError(
                f"GroupL1: groups has shape {jnp.shape(self.groups)}, but x has {leaf.shape}."
            )
        count = weight.size if weight.ndim else leaf.size
        norms = safe_sqrt(jax.ops.segment_sum(squares.ravel(), jnp.ravel(self.groups), count))
        return norms, jnp.broadcast_to(weight, norms.shape), lambda a: a[self.groups]

    def value(self, x: PyTree) -> Array:
        return _total(lambda leaf: jnp.multiply(*self._norms(leaf)[:2]), x)

    def prox(self, x: PyTree, step: Array) -> PyTree:
        def shrink(leaf: Array) -> Array:
            norms, weight, spread = self._norms(leaf)
            threshold = step.astype(norms.dtype) * weight
            share = jnp.where((norms > threshold) | (weight == 0), 1 - ratio(threshold, norms), 0)
            return leaf * spread(share).astype(leaf.dtype) + 0

        return jax.tree.map(shrink, x)


class NuclearNorm(_Weighted):
    """`weight` times the sum of a real matrix's singular values. It gives a low rank."""

    weight: ArrayLike = 1.0

    _is_penalty: ClassVar[bool] = True

    def _weight(self, leaf: Array) -> Array:
        _require_real(self, leaf, leaf.ndim == 2, "matrices")
        return jnp.asarray(self.weight).astype(leaf.dtype)

    def value(self, x: PyTree) -> Array:
        return _total(lambda leaf: self._weight(leaf) * jnp.linalg.svd(leaf, compute_uv=False), x)

    def prox(self, x: PyTree, step: Array) -> PyTree:
        return jax.tree.map(
            lambda leaf: shrink_singular_values(leaf, step.astype(leaf.dtype) * self._weight(leaf)),
            x,
        )


class TotalVariation(_Weighted):
    """Σ `weight`·|xₖ₊₁ − xₖ| along one axis. It gives runs of exactly equal entries.

    Attributes:
        weight: A number, or one for each gap along the axis.
        axis: The axis of each real array along which the signal runs.

    Example:
        >>> signal = jnp.array([1.0, 1.2, 4.0, 3.8])
        >>> misfit = lambda x: jnp.sum((x - signal) ** 2) / 2
        >>> result = jo.minimize(misfit, signal, prox=jo.prox.TotalVariation(0.4))
        >>> print(np.asarray(result.x).round(4))
        [1.3 1.3 3.7 3.7]
    """

    weight: ArrayLike = 1.0
    axis: int = -1

    _is_penalty: ClassVar[bool] = True

    def _signals(self, leaf: Array) -> tuple[Array, Array]:
        """The leaf with the axis last, and a weight for each gap."""
        _require_real(self, leaf, leaf.ndim > 0, "arrays")
        weight, gaps = jnp.asarray(self.weight).astype(leaf.dtype), leaf.shape[self.axis] - 1
        if weight.shape not in ((), (gaps,)):
            raise ValueError(
                f"TotalVariation: weight has shape {weight.shape}. Give a number, or one for each "
                f"of the {gaps} gaps."
            )
        return jnp.moveaxis(leaf, self.axis, -1), jnp.broadcast_to(weight, (gaps,))

    def value(self, x: PyTree) -> Array:
        def variation(leaf: Array) -> Array:
            signals, weights = self._signals(leaf)
            return jnp.abs(jnp.diff(signals)) @ weights

        return _total(variation, x)

    def prox(self, x: PyTree, step: Array) -> PyTree:
        def denoised(leaf: Array) -> Array:
            signals, weights = self._signals(leaf)
            each = jnp.vectorize(denoise, excluded={1}, signature="(n)->(n)")
            return jnp.moveaxis(each(signals, step.astype(leaf.dtype) * weights), -1, self.axis)

        return jax.tree.map(denoised, x)

    def _kinks(self, x: PyTree) -> PyTree:
        def gaps(leaf: Array) -> Array:
            return jnp.diff(leaf, axis=self.axis, append=jnp.take(leaf, np.array([-1]), self.axis))

        return jax.tree.map(gaps, x)


class Projection(Prox):
    """The set on which `function(x, *args)` projects, such as any in `optax.projections`."""

    function: Callable[..., PyTree]
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Projection needs a function, not a {type(self.function).__name__}.")

    def prox(self, x: PyTree, step: Array) -> PyTree:
        return self.function(x, *(self.args if type(self.args) is tuple else (self.args,)))


class Simplex(Prox):
    """Entries that are not negative and sum to `total`."""

    total: ArrayLike = 1.0

    def __post_init__(self) -> None:
        require(self, "total", lambda total: total > 0, "positive")

    def prox(self, x: PyTree, step: Array) -> PyTree:
        flat, unravel = ravel_pytree(x)
        return unravel(onto_simplex(flat, jnp.asarray(self.total).astype(flat.dtype)))


class L1Ball(Prox):
    """Σ|x| ≤ `radius`."""

    radius: ArrayLike = 1.0

    def __post_init__(self) -> None:
        require(self, "radius", lambda radius: radius > 0, "positive")

    def prox(self, x: PyTree, step: Array) -> PyTree:
        flat, unravel = ravel_pytree(x)
        sizes = jnp.abs(flat)
        radius = jnp.asarray(self.radius).astype(sizes.dtype)
        nearest = jnp.sign(flat) * onto_simplex(sizes, radius).astype(flat.dtype) + 0
        return unravel(jnp.where(jnp.sum(sizes) <= radius, flat, nearest))


class L2Ball(Prox):
    """‖x‖ ≤ `radius`."""

    radius: ArrayLike = 1.0

    def __post_init__(self) -> None:
        require(self, "radius", lambda radius: radius > 0, "positive")

    def prox(self, x: PyTree, step: Array) -> PyTree:
        return optax.projections.projection_l2_ball(x, jnp.asarray(self.radius).astype(step.dtype))
