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

from .._derivatives.autodiff import has_reverse_over_reverse
from .._derivatives.differences import central_jacobian
from .._inputs.derivatives import Source, increments
from .._jax.struct import is_inexact, partition
from .._linalg.vectors import matmul
from .._protocol.problem import Problem
from .._staging.tracing import Traced


class Expandable:
    """A formulation that has a traced `function` and its `jac`."""

    def expansion(self, problem: Problem, x: Array, moving: list[int]) -> Any:
        return expanded(self, problem, x, moving)


def expanded(formulation: Any, problem: Problem, x: Array, moving: list[int]) -> Any:
    """`Formulation.expansion`, for all the expandable parts of `formulation` that need it."""
    structure: Any = jax.tree.structure(formulation)
    moves = structure.unflatten(i in moving for i in range(structure.num_leaves))
    parts, marked = (jax.tree.leaves(tree, _is_expandable) for tree in (formulation, moves))
    series = {
        i: _taylor(part.function, marked[i].function.constants, problem, x, part.stationary)
        for i, part in enumerate(parts)
        if _passes_once(part, x)
    }

    def replaced(whole: Any) -> Any:
        parts, frame = jax.tree.flatten(whole, _is_expandable)
        for i, polynomial in series.items():
            local = Partial(polynomial, parts[i].function.constants)
            parts[i] = parts[i].replace(function=local, jac=Source())
        return jax.tree.unflatten(frame, parts)

    return replaced if series else None


def _is_expandable(node: Any) -> bool:
    return isinstance(node, Expandable)


def _passes_once(part: Any, x: Array) -> bool:
    only_reverse = _is_expandable(part) and part.jac.is_autodiff and not part.jac.modes.forward
    return only_reverse and not has_reverse_over_reverse(lambda x: part.function(x)[0], x)


def _taylor(
    function: Traced, moves: list[bool], problem: Problem, x: Array, curved: bool
) -> Callable[[list[Array], Array], Any]:
    """F + J d, and if `curved` + ½ dᵀF″d, for a change d in x and the constants that move.

    F″ is ∂J/∂x by differences, so it has no terms in the constants alone.
    """
    # Integers have no derivatives, and nothing else is asked of an expansion.
    inexact = list(map(is_inexact, jax.tree.leaves(function.output)))
    zeros, with_floats = partition(function.zeros(), inexact)
    moving, with_moving = partition(function.constants, moves)
    unravel, (centre, split) = ravel_pytree(zeros)[1], ravel_pytree((x, moving))

    def flat(point: Array) -> tuple[Array, Array]:
        x, values = split(point)
        outputs = function.replace(constants=with_moving(values))(x)
        return (ravel_pytree(partition(outputs, inexact)[0])[0],) * 2

    @jax.jit
    def table(y: Array) -> Array:
        """The matrix [F, J]."""
        jacobian, value = jax.jacrev(flat, has_aux=True)(centre.at[: x.size].set(y))
        return jnp.concatenate([value[:, None], jacobian], axis=1)

    y = centre[: x.size]
    first = table(y)
    if curved:
        steps = increments(problem, y, problem.eps ** (1 / 3)).ravel()
        box = jax.tree.map(jnp.ravel, problem.box)
        second = central_jacobian(table, y, first, steps, box)[:, 1:]

    def polynomial(constants: list[Array], x: Array) -> Any:
        change = ravel_pytree((x, partition(constants, moves)[0]))[0] - centre
        total = first[:, 0] + matmul(first[:, 1:], change)
        if curved:
            # The ½ stays on the block in x alone. The mixed block occurs twice, and loses it.
            halved = change.at[: x.size].multiply(0.5)
            total += matmul(matmul(halved, second), change[: x.size])
        return with_floats(unravel(total))

    return polynomial
