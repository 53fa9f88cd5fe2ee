"""Derivatives of functions that may support only one mode of autodiff, or neither."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import control
from .._jax.programs import CALLBACKS, primitive_names
from .._protocol.method import Linearisation
from .._sizes import COLUMNS_AT_ONCE
from .strong_zeros import SINGULAR, with_strong_zeros

# A program with none of these can be differentiated in both modes.
RESTRICTING = CALLBACKS | {"while", "custom_vjp_call", "call_hi_primitive", "ffi_call"}


class Modes(NamedTuple):
    """Which modes of autodiff work."""

    forward: bool = True
    reverse: bool = True


def supported_modes(function: Callable[[Any], Any], x: Any, primitives: frozenset[str]) -> Modes:
    """Find out by tracing, unless the `primitives` in `function` already tell."""
    if not primitives & RESTRICTING:
        return Modes()

    def pull_back(x: Any) -> Any:
        value, pull = jax.vjp(function, x)
        return pull(value)

    return Modes(has_forward_mode(function, x), _works(pull_back, x))


def has_forward_mode(function: Callable[[Any], Any], x: Any) -> bool:
    return _works(lambda x: jax.jvp(function, (x,), (x,)), x)


def has_reverse_over_reverse(function: Callable[[Any], Any], x: Any) -> bool:
    return _works(lambda x: _pushed_in_reverse(function, x, x), x)


def _works(derivative: Callable[[Any], Any], x: Any) -> bool:
    try:
        program = jax.make_jaxpr(derivative)(x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    # Forward mode through a custom_vjp traces to these, and fails only when it is run.
    return not primitive_names(program) & {"custom_lin", "call_hi_primitive_linearized"}


def _pushed_in_reverse(function: Callable[[Any], Any], x: Any, tangent: Any) -> Any:
    """Jv, as the transpose of w ↦ Jᵀw."""
    value, pull = jax.vjp(function, x)
    return jax.vjp(pull, value)[1]((tangent,))[0]


def needs_strong_zeros(primitives: frozenset[str]) -> bool:
    """Whether a derivative could be NaN where the value is finite, and that can be mended."""
    return bool(primitives & SINGULAR) and not primitives & RESTRICTING


def linearise(
    function: Callable[[Array], tuple[Array, Any]],
    x: Array,
    modes: Modes,
    has_sines: bool = False,
    strong_zeros: bool = False,
) -> tuple[Array, Any, Linearisation]:
    """The value and auxiliary output of a map between vectors, and its Jacobian, in one call."""
    guard = with_strong_zeros if strong_zeros else lambda linear: linear
    if modes.forward:
        value, push, aux = jax.linearize(function, x, has_aux=True)
        matvec = guard(push)

        def rmatvec(w: Array) -> Array:
            if modes.reverse:
                return guard(jax.linear_transpose(push, x))(w)[0]
            return jnp.tensordot(w, dense(), w.ndim, precision=lax.Precision.HIGHEST)
    else:
        value, pull, aux = jax.vjp(function, x, has_aux=True)

        def rmatvec(w: Array) -> Array:
            return guard(pull)(w)[0]

        def matvec(v: Array) -> Array:
            return guard(jax.vjp(pull, value)[1])((v,))[0]

    def dense() -> Array:
        if modes.forward and (x.size <= value.size or not modes.reverse):
            images = partial(images_of_basis, matvec, x)
            columns = _in_a_branch(images, x, value) if has_sines else images()
            return jnp.moveaxis(columns, 0, -1).reshape(*value.shape, *x.shape)
        return images_of_basis(rmatvec, value).reshape(*value.shape, *x.shape)

    return value, aux, Linearisation(matvec, rmatvec, dense)


def _in_a_branch(images: Callable[[], Array], x: Array, value: Array) -> Array:
    """`images()`, in a branch that is always taken for a valid `x`.

    XLA takes sines for cheap and would work them out again for each column, but it fuses nothing
    into a branch. JAX 0.10 drops an `optimization_barrier` too early to serve.
    """
    unknown = jnp.full((x.size, *value.shape), jnp.nan, value.dtype)
    return control.rarely(~jnp.isnan(x.ravel()[0]), images, unknown, cheap=True)


def images_of_basis(linear: Callable[[Array], Array], like: Array, in_turn: bool = False) -> Array:
    """`linear` applied to each unit vector shaped `like`, stacked; together, or `in_turn`."""
    # Adding to zeros_like keeps the type that `like` has inside shard_map.
    zeros, count = jnp.zeros_like(like), like.size
    if count <= COLUMNS_AT_ONCE and not in_turn:
        return jax.vmap(linear)(
            zeros[None] + np.eye(count, dtype=like.dtype).reshape(count, *like.shape)
        )
    index = jnp.arange(count).reshape(like.shape)

    def image(position: Array) -> Array:
        return linear(zeros + (index == position).astype(like.dtype))

    return lax.map(image, index.ravel(), batch_size=None if in_turn else COLUMNS_AT_ONCE)


def push_forward(
    function: Callable[[Any], Any], x: Any, tangent: Any, primitives: frozenset[str]
) -> Any:
    """The derivative of `function` along `tangent`, in a form that either mode can pass through."""
    modes = supported_modes(function, x, primitives)
    if modes == Modes():
        return jax.jvp(function, (x,), (tangent,))[1]
    if modes.reverse:
        return _pushed_in_reverse(function, x, tangent)
    if not modes.forward:
        raise TypeError(
            "This solve cannot be differentiated, because its function cannot be. Write the "
            "function in JAX, or give it a jax.custom_jvp rule."
        )

    # Reverse mode cannot pass through the function, but it can through a stored Jacobian.
    def contract(value: Any, blocks: Any) -> Array:
        terms = jax.tree.map(
            lambda j, t: jnp.tensordot(j, t.astype(j.dtype), t.ndim), blocks, tangent
        )
        return sum(term.astype(value.dtype) for term in jax.tree.leaves(terms))  # type: ignore[return-value]

    return jax.tree.map(contract, jax.eval_shape(function, x), jax.jacfwd(function)(x))
