"""The `jac` and `hess` arguments: where a function's derivatives come from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._derivatives import autodiff, differences
from .._derivatives.autodiff import Modes, images_of_basis
from .._jax.struct import Struct, static
from .._linalg.sparse.pattern import Pattern
from .._linalg.vectors import matvec
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Linearisation
from .._protocol.problem import Problem
from .._sizes import COLUMNS_AT_ONCE
from .._staging.tracing import Traced

Derivative = Callable[..., Any] | str | None
WithAux = Callable[[Array], tuple[Array, Any]]
DIFFERENCE_NAMES = ("finite-difference", "2-point", "3-point")


class Source(Struct):
    """How to differentiate one function: by the user's own, by autodiff, or by differences."""

    supplied: Traced | None = None
    modes: Modes = static(default=Modes())
    has_sines: bool = False
    strong_zeros: bool = False
    pattern: Pattern | None = static(default=None)

    @property
    def by_differences(self) -> bool:
        return self.supplied is None and not any(self.modes)

    @property
    def is_autodiff(self) -> bool:
        return self.supplied is None and any(self.modes)

    @property
    def primitives(self) -> frozenset[str]:
        return frozenset() if self.supplied is None else self.supplied.primitives

    def calls(self, n: int) -> int:
        """The calls of the function that `linearise` makes."""
        n = n if self.pattern is None else self.pattern.colour_count
        return 1 + 2 * n if self.by_differences else 1

    def product_calls(self, problem: Problem) -> int:
        """The calls for each product with the Jacobian of `on_demand`."""
        return (1 if problem.box is None else 2) if self.by_differences else 0

    def jacobian(self, function: WithAux, problem: Problem, x: Array) -> tuple[Array, Any, Array]:
        """The function's value and auxiliary output at `x`, and its Jacobian as an array."""

        def with_value(x: Array) -> tuple[Array, tuple[Array, Any]]:
            value, aux = function(x)
            return value, (value, aux)

        plain = self.modes == Modes(forward=True, reverse=False) and not self.strong_zeros
        if self.is_autodiff and plain and x.size <= COLUMNS_AT_ONCE:
            # `linearise` would run a loop in the function twice: alone, and with the tangents.
            matrix, (value, aux) = jax.jacfwd(with_value, has_aux=True)(x)
            return value, aux, matrix
        value, aux, linear = self.linearise(function, problem, x)
        return value, aux, linear.dense()

    def linearise(
        self, function: WithAux, problem: Problem, x: Array
    ) -> tuple[Array, Any, Linearisation]:
        """The function's value and auxiliary output at `x`, and its Jacobian."""
        if self.is_autodiff:
            return autodiff.linearise(function, x, self.modes, self.has_sines, self.strong_zeros)
        value, aux = function(x)

        def plain(x: Array) -> Array:
            return function(x)[0]

        if self.supplied is not None:
            return value, aux, _from_matrix(self.supplied(x))
        # Shorter steps for a gradient in float32, whose truncation error would move the minimum.
        finer = 4 if value.ndim == 0 and problem.eps > 1e-10 else 1
        steps = increments(problem, x, problem.eps ** (1 / 3) / finer)
        if self.pattern is None:
            matrix = differences.central_jacobian(plain, x, value, steps, problem.box)
            return value, aux, _from_matrix(matrix)
        sparse = differences.sparse_jacobian(plain, x, steps, problem.box, self.pattern)
        push = sparse.matvec
        return value, aux, Linearisation(push, sparse.rmatvec, lambda: images_of_basis(push, x).T)

    def on_demand(
        self, function: WithAux, problem: Problem, x: Array, step: float, value: Array | None = None
    ) -> tuple[Array, Any, Linearisation]:
        """`linearise`, but differences are taken only when the Jacobian is used.

        They have this relative `step`, and start from the `value` at x if that is known.
        """
        if not self.by_differences:
            return self.linearise(function, problem, x)
        value, aux = function(x) if value is None else (value, None)
        steps, box = increments(problem, x, step), problem.box

        def plain(x: Array) -> Array:
            return function(x)[0]

        def dense(signed: Array = steps) -> Array:
            if box is None:
                return differences.forward_jacobian(plain, x, value, signed)
            lengths = steps if signed is steps else jnp.abs(signed)
            return differences.central_jacobian(plain, x, value, lengths, box)

        def along(direction: Array) -> Array:
            return differences.directional(plain, x, value, direction, steps, box)

        return value, aux, Linearisation(along, lambda w: matvec(dense().T, w), dense)


BY_DIFFERENCES = Source(modes=Modes(False, False))


def _from_matrix(matrix: Array) -> Linearisation:
    return Linearisation(lambda v: matvec(matrix, v), lambda w: matvec(matrix.T, w), lambda: matrix)


def increments(problem: Problem, x: Array, relative: float) -> Array:
    """Steps for finite differences, in proportion to each variable's size."""
    return relative * magnitudes(problem, x)


def choose_source(
    name: str,
    given: Derivative,
    function: Callable[[Array], Array],
    x: Array,
    primitives: frozenset[str],
    trace_supplied: Callable[[Callable[..., Any]], Traced],
) -> Source:
    """Interpret the argument `name`, which says how to differentiate `function`."""
    if callable(given):
        return Source(supplied=trace_supplied(given))
    if given in DIFFERENCE_NAMES:
        return BY_DIFFERENCES
    if given not in (None, "forward", "reverse"):
        raise ValueError(
            f"{name} must be a function, 'forward', 'reverse' or 'finite-difference', not "
            f"{given!r}. Leave it out for automatic differentiation."
        )
    modes = autodiff.supported_modes(function, x, primitives)
    if given is not None:
        if not getattr(modes, given):
            raise ValueError(
                f"{name}={given!r}, but the function cannot be differentiated in {given} mode. "
                f"Leave {name} out, and a mode that works is chosen."
            )
        modes = Modes(forward=given == "forward", reverse=given == "reverse")
    has_sines = bool(primitives & {"sin", "cos"})
    return Source(None, modes, has_sines, autodiff.needs_strong_zeros(primitives))
