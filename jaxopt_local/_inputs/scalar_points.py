"""The bracket, starts and bounds of a one-variable problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._methods.scalar.problem import ScalarProblem
from .._protocol.box import Box
from .bounds import Bounds, read_bounds
from .layout import Layout, as_arrays


class Points(NamedTuple):
    """Each is None, or a number or an array; `bracket` and `bounds` are pairs of them."""

    bracket: Any
    x0: Any
    x1: Any
    bounds: Any


def read_points(entry: str, bracket: Any, x0: Any, x1: Any, bounds: Any) -> Points:
    """Check what the user gave."""
    if bracket is None and x0 is None and bounds is None:
        raise TypeError(
            f"{entry} needs bracket=(a, b) or x0=..., by keyword: its second argument is args."
        )
    if x1 is not None and x0 is None:
        raise ValueError("x1 is a second start, so it needs x0 too.")
    if bracket is not None:
        sized = isinstance(bracket, tuple | list) or np.ndim(bracket) > 0
        if not sized or len(bracket) not in (2, 3):
            raise ValueError(
                f"bracket must be a pair (a, b) of numbers or of arrays, not {bracket!r}."
            )
        if len(bracket) == 3 and x0 is None:
            x0 = bracket[1]
        bracket = (_number(bracket[0], "bracket"), _number(bracket[-1], "bracket"))
    if bounds is not None:
        if isinstance(bounds, tuple | list) and len(bounds) == 2:
            bounds = Bounds(*bounds)
        box = read_bounds(bounds, 0.0)
        assert box is not None
        bounds = (_number(box.lower, "bounds"), _number(box.upper, "bounds"))
    x0 = None if x0 is None else _number(x0, "x0")
    x1 = None if x1 is None else _number(x1, "x1")
    return Points(bracket, x0, x1, bounds)


def _number(value: Any, name: str) -> Any:
    value = as_arrays(value, name)
    numeric = isinstance(value, jax.Array | np.ndarray | np.number | int | float)
    if not numeric or np.iscomplexobj(value):
        raise TypeError(
            f"{name} must hold real numbers or arrays, not {value!r}. For pytrees and complex "
            "variables use jo.root or jo.minimize."
        )
    return value


def element_layout(points: Points) -> Layout:
    """The layout of one element, in the dtype that the points call for."""
    given = points.bounds if points.bracket is None and points.x0 is None else points[:3]
    dtype = Layout.of(given, "The bracket or x0").dtype
    return Layout(jax.tree.structure(0), ((),), (dtype,))


def common_shape(points: Points, *others: tuple[int, ...]) -> tuple[int, ...]:
    shapes = [jnp.shape(point) for point in jax.tree.leaves(points)]
    try:
        return np.broadcast_shapes(*shapes, *others)
    except ValueError:
        raise ValueError(
            "The bracket, starts, bounds and the value of fun must broadcast to one shape, but "
            f"they have shapes {[*shapes, *others]}."
        ) from None


def scalar_problem(points: Points, eps: float, default_stop: bool) -> ScalarProblem:
    """The problem for points of one shape and dtype."""
    box = None if points.bounds is None else Box(*points.bounds)
    if points.bracket is not None:
        a, b = points.bracket
        lower, upper = jnp.where(a <= b, a, b), jnp.where(a <= b, b, a)
        if box is not None:
            lower, upper = jnp.maximum(lower, box.lower), jnp.minimum(upper, box.upper)
        box = Box(lower, upper)
    x0 = points.x0
    if x0 is None:
        assert box is not None
        x0 = box.lower / 2 + box.upper / 2
        x0 = jnp.where(jnp.isfinite(x0), x0, 0)
    x0, x1 = lax.stop_gradient((x0 if box is None else box.project(x0), points.x1))
    bracketed = points.bracket is not None or points.x0 is None
    return ScalarProblem(
        x0, box, None, eps, default_stop, x1=x1, bracketed=bracketed, guessed=points.x0 is not None
    )
