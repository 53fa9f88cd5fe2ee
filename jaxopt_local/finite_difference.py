"""Derivatives by finite differences, for checking others or where autodiff cannot go.

Each function takes `fun(x, *args)` with `x` a real array, and these keywords:

- `scheme`: "central" (second order) or "forward" (first order, half the calls).
- `step`: the difference in each variable. The default balances rounding against truncation.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._derivatives.differences import central_jacobian, forward_jacobian
from ._inputs.layout import Layout
from ._tasks.pipeline import read_call

__all__ = ["gradient", "hessian", "jacobian"]

_SCHEMES = {"forward": (forward_jacobian, 1), "central": (central_jacobian, 2)}


def gradient(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    scheme: str = "central",
    step: ArrayLike | None = None,
) -> Array:
    """The gradient of a scalar function, shaped like `x`."""
    derivative = _differences(fun, x, args, scheme, step, times=1)
    if derivative.shape != jnp.asarray(x).shape:
        raise ValueError("fun must return a scalar. Use jacobian for a function of several values.")
    return derivative


def jacobian(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    scheme: str = "central",
    step: ArrayLike | None = None,
) -> Array:
    """The Jacobian: the output's axes, then those of `x`."""
    return _differences(fun, x, args, scheme, step, times=1)


def hessian(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    scheme: str = "central",
    step: ArrayLike | None = None,
) -> Array:
    """The Hessian, from values of the function alone: the axes of `x`, twice."""
    return _differences(fun, x, args, scheme, step, times=2)


def _differences(
    fun: Callable[..., Any], x: Any, args: Any, scheme: str, step: ArrayLike | None, times: int
) -> Array:
    args = read_call(fun, args)
    if scheme not in _SCHEMES:
        raise ValueError(f"scheme must be 'central' or 'forward', not {scheme!r}.")
    differentiate, accuracy = _SCHEMES[scheme]
    x = jnp.asarray(x)
    if jnp.iscomplexobj(x):
        raise TypeError("x must be real. Pass its real and imaginary parts as one array.")
    layout = Layout.of(x, "x")
    flat = layout.flatten(x)
    if step is None:
        steps = layout.eps ** (1 / (accuracy + times)) * jnp.maximum(jnp.abs(flat), 1)
    else:
        steps = layout.flatten(jnp.broadcast_to(step, x.shape))

    def derivative(flat: Array, times: int) -> Array:
        if times == 0:
            return jnp.asarray(fun(layout.unflatten(flat), *args)).astype(flat.dtype)
        lower = derivative(flat, times - 1)
        return differentiate(lambda at: derivative(at, times - 1), flat, lower, steps)

    result = derivative(flat, times)
    return result.reshape(result.shape[:-times] + x.shape * times)
