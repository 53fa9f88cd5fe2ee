"""`prox=` as users write it, and its flat form."""

from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import PyTree, Struct
from .._protocol.box import Box
from .._protocol.proximal import Term
from .._staging.tracing import call, trace
from .bounds import Bounds, completed, like_x0
from .layout import Layout


class Prox(Struct):
    """The base of non-smooth terms and sets. A subclass is a frozen dataclass and a pytree.

    Write `prox`, and for a term that is not a set, `value`. Both get the part of x that it covers.

    Attributes:
        separable: Whether it is a sum over the entries of x. Then it combines with bounds, and
            `step` is shaped like x, so that each variable has a step to suit its scale.
    """

    separable: ClassVar[bool] = False

    def value(self, x: PyTree) -> Array:
        """g(x)."""
        return jnp.zeros(())

    def prox(self, x: PyTree, step: Any) -> PyTree:
        """The z that minimises g(z) + ‖z − x‖²/(2 `step`)."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step).")

    def _kinks(self, x: PyTree) -> PyTree:
        """A linear function of x, shaped like it, at whose zeros the term may have kinks."""
        return x


class Terms(NamedTuple):
    """The user's pytree of terms, checked."""

    tree: PyTree


def _is_term(node: Any) -> bool:
    return node is None or isinstance(node, Prox)


def read_terms(prox: Any) -> Terms | None:
    if prox is None or isinstance(prox, Terms):
        return prox
    terms = [term for term in jax.tree.leaves(prox, _is_term) if term is not None]
    if not all(isinstance(term, Prox) for term in terms):
        raise TypeError(
            f"prox must be a term such as jo.prox.L1(0.1), or a pytree of them, not {prox!r}. Wrap "
            "a function that projects as jo.prox.Projection(function)."
        )
    return Terms(prox) if terms else None


def _covering(terms: Terms, x: PyTree) -> tuple[PyTree, list[tuple[Prox, slice]]]:
    """A prefix of x with a term or None for each part; and each term with its range of leaves."""
    structure: Any
    try:
        tree = completed(terms.tree, x)
        found, structure = jax.tree.flatten(tree, _is_term)
        counts = [len(jax.tree.leaves(part)) for part in structure.flatten_up_to(x)]
    except ValueError as error:
        raise ValueError(
            f"prox does not match x0, which has shapes {jax.tree.map(np.shape, x)}. Give one term, "
            "or a pytree like a prefix of x0 with a term or None for each part."
        ) from error
    ranges = zip(found, pairwise(accumulate(counts, initial=0)), strict=True)
    return tree, [(term, slice(*ends)) for term, ends in ranges if term is not None]


def may_be_a_set(terms: Terms) -> bool:
    """False if every term is known to be finite everywhere, which a subclass need not be."""
    found = filter(None, jax.tree.leaves(terms.tree, _is_term))
    return not all(vars(type(term)).get("_is_penalty") for term in found)


def refuse_coupled_bounds(terms: Terms, bounds: Bounds, x0: PyTree) -> None:
    """Clipping a term's answer to the box is right only if it treats each entry alone."""
    open_ends = (
        jax.tree.map(lambda end: not isinstance(end, jax.core.Tracer) and np.isinf(end), side)
        for side in (bounds.lower, bounds.upper)
    )
    lower, upper = (like_x0(side, x0, True) for side in open_ends)
    for term, leaves in _covering(terms, x0)[1]:
        if not term.separable and not all(map(np.all, lower[leaves] + upper[leaves])):
            raise ValueError(
                f"prox {type(term).__name__} ties its variables together, so it cannot honour "
                "bounds on them. Drop those bounds, or write the set with constraints=."
            )


def trace_term(terms: Terms, layout: Layout, x0: Array, box: Box | None) -> Term:
    tree, ranges = _covering(terms, layout.unflatten(x0))

    def by_part(function: Callable[..., PyTree], *vectors: Array) -> PyTree:
        return jax.tree.map(function, tree, *map(layout.unflatten, vectors), is_leaf=_is_term)

    def value(x: Array) -> Array:
        values = by_part(lambda term, part: term and call("prox", _value, part, (term,)), x)
        return sum((v.astype(x.dtype) for v in jax.tree.leaves(values)), jnp.zeros((), x.dtype))

    def nearest(both: Array) -> Array:
        return layout.flatten(by_part(_nearest, both[: x0.size], both[x0.size :]))

    def kinks(x: Array) -> Array:
        return layout.flatten(by_part(lambda term, part: term._kinks(part) if term else part, x))

    blocks = tuple(_blocks(ranges, layout))
    traced = trace(value, x0), trace(nearest, jnp.concatenate([x0, x0])), trace(kinks, x0)
    return Term(*traced, box, blocks)


def _blocks(ranges: list[tuple[Prox, slice]], layout: Layout) -> Iterator[tuple[int, int]]:
    """The ranges of the flat vector within which all steps must be equal."""
    starts = list(accumulate(layout.free_sizes, initial=0))
    for term, leaves in ranges:
        start, stop = starts[leaves.start], starts[leaves.stop]
        if not term.separable and 0 < stop - start < sum(layout.sizes[leaves]):
            raise ValueError(
                f"prox {type(term).__name__} ties its variables together, so fixed cannot hold "
                "some of them. Write the set with constraints=."
            )
        # The two parts of a complex number must share a step too.
        is_complex = any(dtype.kind == "c" for dtype in layout.dtypes[leaves])
        if start < stop and (is_complex or not term.separable):
            yield start, stop


def _nearest(term: Prox | None, part: PyTree, steps: PyTree) -> PyTree:
    if term is None:
        return part
    steps = jax.tree.map(jnp.real, steps)
    step = steps if term.separable else jax.tree.leaves(steps)[0].ravel()[0]
    found = call("prox", _prox, part, (term, step))
    if jax.tree.map(jnp.shape, found) != jax.tree.map(jnp.shape, part):
        raise ValueError(
            f"prox {type(term).__name__} must return a value shaped like x, "
            f"{jax.tree.map(jnp.shape, part)}, not {jax.tree.map(jnp.shape, found)}."
        )
    return found


def _value(x: PyTree, term: Prox) -> Array:
    return jnp.asarray(term.value(x))


def _prox(x: PyTree, term: Prox, step: PyTree) -> PyTree:
    # Optax's projections mix integer counts with floats.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return term.prox(x, step)
