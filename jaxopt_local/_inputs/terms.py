"""`prox=` as users write it, and its flat form."""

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


def _covered(terms: Terms, x: PyTree) -> tuple[list[tuple[Any, PyTree]], Any]:
    """Each term with its part of x, and the structure that holds those parts."""
    structure: Any
    try:
        found, structure = jax.tree.flatten(completed(terms.tree, x), _is_term)
        return list(zip(found, structure.flatten_up_to(x), strict=True)), structure
    except ValueError as error:
        raise ValueError(
            f"prox does not match x0, which has shapes {jax.tree.map(np.shape, x)}. Give one term, "
            "or a pytree like a prefix of x0 with a term or None for each part."
        ) from error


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
    free = (low.all() and high.all() for low, high in zip(lower, upper, strict=True))
    for term, part in _covered(terms, x0)[0]:
        unbounded = [next(free) for _ in jax.tree.leaves(part)]
        if term is not None and not term.separable and not all(unbounded):
            raise ValueError(
                f"prox {type(term).__name__} ties its variables together, so it cannot honour "
                "bounds on them. Drop those bounds, or write the set with constraints=."
            )


def _value(x: PyTree, term: Prox) -> Array:
    return jnp.asarray(term.value(x))


def _prox(x: PyTree, term: Prox, step: PyTree) -> PyTree:
    # Optax's projections mix integer counts with floats.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return term.prox(x, step)


def trace_term(terms: Terms, layout: Layout, x0: Array, box: Box | None) -> Term:
    blocks, start, sizes = [], 0, iter(zip(layout.free_sizes, layout.sizes, strict=True))
    for term, part in _covered(terms, layout.unflatten(x0))[0]:
        counts = [next(sizes) for _ in jax.tree.leaves(part)]
        free, whole = sum(count[0] for count in counts), sum(count[1] for count in counts)
        if term is not None and not term.separable and 0 < free < whole:
            raise ValueError(
                f"prox {type(term).__name__} ties its variables together, so fixed cannot hold "
                "some of them. Write the set with constraints=."
            )
        # The two parts of a complex number must share a step too.
        tied = term is not None and (
            not term.separable or any(map(jnp.iscomplexobj, jax.tree.leaves(part)))
        )
        if tied and free:
            blocks.append((start, start + free))
        start += free

    def value(x: Array) -> Array:
        pairs = _covered(terms, layout.unflatten(x))[0]
        values = (call("prox", _value, part, (term,)) for term, part in pairs if term)
        return sum((value.astype(x.dtype) for value in values), jnp.zeros((), x.dtype))

    def one(term: Prox | None, part: PyTree, steps: PyTree) -> PyTree:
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

    def nearest(both: Array) -> Array:
        pairs, structure = _covered(terms, layout.unflatten(both[: x0.size]))
        steps = structure.flatten_up_to(layout.unflatten(both[x0.size :]))
        parts = [one(*pair, step) for pair, step in zip(pairs, steps, strict=True)]
        return layout.flatten(structure.unflatten(parts))

    def kinks(x: Array) -> Array:
        pairs, structure = _covered(terms, layout.unflatten(x))
        parts = [part if term is None else term._kinks(part) for term, part in pairs]
        return layout.flatten(structure.unflatten(parts))

    traced = trace(value, x0), trace(nearest, jnp.concatenate([x0, x0])), trace(kinks, x0)
    return Term(*traced, box, tuple(blocks))
