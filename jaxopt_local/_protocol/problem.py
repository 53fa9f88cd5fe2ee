"""What a method knows of its problem."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._jax.struct import Struct, static
from .._linalg.vectors import largest, safe_sqrt
from .._sizes import FEW_VARIABLES
from .box import Box

# A variable that heads for zero is resolved down to this share of its typical size.
ZERO_FLOOR = 1e-3


class Problem(Struct):
    """A problem as a method sees it: a flat real vector and, perhaps, a box.

    Attributes:
        x0: The start, inside the box.
        box: The bounds, with `lower` and `upper`, or None.
        key: A PRNG key, or None.
        eps: The rounding unit: the coarsest among the variables and the function's value.
        default_stop: False if the user gave tolerances. A method should then claim convergence
            only where rounding leaves nothing to gain.
        layout: Has `flatten` and `unflatten`, between the flat vector and the user's pytree.
        m: The number of residuals, for least squares.
        trivial_cost: For a curve fit, the cost of the best constant.
        held: The leaves with fixed variables, for which `layout` fills in zeros.
        exact_jacobian: For a fit, whether that comes from autodiff, and so cannot be wrong.
        pattern: Where the Jacobian has entries, if the user has said.
    """

    x0: Array
    box: Box | None
    key: Array | None
    eps: float = static()
    default_stop: bool = True
    layout: Any = static(default=None)
    m: int | None = None
    trivial_cost: Array | None = dataclasses.field(default=None, kw_only=True)
    held: Any = dataclasses.field(default=None, kw_only=True)
    exact_jacobian: bool = dataclasses.field(default=False, kw_only=True)
    pattern: Any = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    # False if no check follows a halt, which then ends the solve.
    _checked: bool = dataclasses.field(default=True, kw_only=True)
    # A start and its `typical()`, if that has been worked out ahead of a loop.
    _typical: tuple[Array, Array] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.x0.size

    @property
    def dtype(self) -> Any:
        """The floating dtype in which the method works."""
        return self.x0.dtype

    @property
    def has_few_variables(self) -> bool:
        """Whether each variable's own size is taken as a sign of its scale."""
        return self.n <= FEW_VARIABLES

    def _has_bad_bounds(self) -> Any:
        """Whether any bounds are crossed or NaN."""
        return self.box is not None and ~self.box.is_valid()

    def project(self, x: Array) -> Array:
        """The nearest point of the box."""
        return x if self.box is None else self.box.project(x)

    def free(self, x: Array, grad: Array) -> Array:
        """Which variables are not pressed against a bound."""
        return jnp.ones(x.shape, bool) if self.box is None else ~self.box.holds(x, grad)

    def projected_gradient(self, x: Array, grad: Array) -> Array:
        """The gradient, with zeros for the variables that are pressed against a bound."""
        return grad if self.box is None else jnp.where(self.free(x, grad), grad, 0)

    def typical(self) -> Array:
        """Each variable's likely size, at most one, as far as the start shows it."""
        if self._typical is not None and self._typical[0] is self.x0:
            return self._typical[1]
        size = jnp.abs(self.x0)
        if not self.has_few_variables:
            size = jnp.broadcast_to(largest(size), size.shape)
        return jnp.where(size > 1e-12, jnp.minimum(size, 1), 1)

    def size(self, x: Array) -> Array:
        """Each variable's magnitude at `x`, kept away from zero."""
        return jnp.abs(x) + ZERO_FLOOR * self.typical()

    def metric(self, x: Array) -> Array:
        """Units for the variables in which the problem is likely to be well scaled near `x`."""
        size = self.size(x)
        if self.has_few_variables:
            return size
        return jnp.maximum(size, safe_sqrt(jnp.mean(size**2)))

    def tolerance(self, x: Array, times: float = 1) -> Array:
        """The change in each variable that counts as none, or so many `times` that.

        It is relative for small variables and absolute for large ones, because a large value
        may be an offset (a date, a frequency) that says nothing of the accuracy needed.
        """
        return self._tolerance(self.size(x), 1, times)

    def _tolerance(self, size: Array, unit: Array | int, times: float = 1) -> Array:
        relative = max(self.eps**0.6 if self.eps < 1e-10 else 0, 8 * self.eps)
        relative *= times if self.default_stop else 0
        return relative * jnp.minimum(size, unit) + times * self.eps * size
