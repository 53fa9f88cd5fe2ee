"""A function that reverse mode can pass only once, as an ODE solve with checkpoints is.

The derivative of a solve needs more than that, so it is taken of the function's Taylor expansion.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from .._derivatives.differences import central_jacobian
from .._inputs.derivatives import Source, increments
from .._linalg.vectors import matmul
from .._protocol.problem import Problem


class Expandable:
    """`Formulation.expansion`, for those that have a traced `function` and its `jac`."""

    def expansion(self: Any, problem: Problem, x: Array, moving: list[int]) -> Any:
        function, source = self.function, self.jac
        if source.supplied is not None or source.modes.forward or not source.modes.reverse:
            return None
        if _has_reverse_over_reverse(lambda x: function(x)[0], x):
            return None
        paths = [path for path, _ in jax.tree.leaves_with_path(self)]
        own = [i for i, path in enumerate(paths) if path[0].name == "function"]
        moving = [place for place, i in enumerate(own) if i in moving]

        def joined(constants: list[Array], x: Array) -> tuple[Array, Callable[..., Any]]:
            return ravel_pytree((x, [constants[i] for i in moving]))

        centre, split = joined(function.constants, x)
        first, second, unravel = _derivatives(
            function, moving, split, centre, x.size, problem, curved=self.stationary
        )

        def expanded(constants: list[Array], y: Array) -> Any:
            """F + J d + ½ dᵀF″d, without the terms of second order in the constants alone."""
            change = joined(constants, y)[0] - centre
            total = first[:, 0] + matmul(first[:, 1:], change)
            if second is not None:
                # The ½ stays on the block in x alone. The mixed block occurs twice, and loses it.
                halved = change.at[: x.size].multiply(0.5)
                total += matmul(matmul(halved, second), change[: x.size])
            return unravel(total)

        def replaced(formulation: Any) -> Any:
            local = Partial(expanded, formulation.function.constants)
            return formulation.replace(function=local, jac=Source())

        return replaced


def _has_reverse_over_reverse(function: Callable[[Array], Array], x: Array) -> bool:
    def twice(x: Array) -> Any:
        value, pull = jax.vjp(function, x)
        return jax.vjp(pull, value)[1]((x,))

    try:
        jax.eval_shape(twice, x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _derivatives(
    function: Any,
    moving: list[int],
    split: Callable[..., Any],
    centre: Array,
    n: int,
    problem: Problem,
    curved: bool,
) -> tuple[Array, Array | None, Callable[[Array], Any]]:
    """The matrix [F, J] at the centre; if `curved`, ∂J/∂x by differences; and F's unravelling."""
    structure: Any
    leaves, structure = jax.tree.flatten(function.zeros())
    inexact = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    unravel_floats = ravel_pytree([leaves[i] for i in inexact])[1]

    def flat(point: Array) -> tuple[Array, Array]:
        x, values = split(point)
        given = dict(zip(moving, values, strict=True))
        constants = [given.get(i, constant) for i, constant in enumerate(function.constants)]
        outputs = jax.tree.leaves(function.replace(constants=constants)(x))
        return (ravel_pytree([outputs[i] for i in inexact])[0],) * 2

    @jax.jit
    def table(x: Array) -> Array:
        jacobian, value = jax.jacrev(flat, has_aux=True)(centre.at[:n].set(x))
        return jnp.concatenate([value[:, None], jacobian], axis=1)

    def unravel(flat: Array) -> Any:
        # Integers have no derivatives, and nothing else is asked of an expansion.
        found = dict(zip(inexact, unravel_floats(flat), strict=True))
        return structure.unflatten([found.get(i, leaf) for i, leaf in enumerate(leaves)])

    x = centre[:n]
    first, second = table(x), None
    if curved:
        steps = increments(problem, x, problem.eps ** (1 / 3)).ravel()
        box = jax.tree.map(jnp.ravel, problem.box)
        second = central_jacobian(table, x, first, steps, box)[:, 1:]
    return first, second, unravel
