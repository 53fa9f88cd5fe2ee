"""What the derivatives say of the point at which a minimiser has halted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.dense.conjugate import Basis
from .._linalg.vectors import dot
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Point
from .._protocol.problem import Problem
from . import quadratic_model
from .lines import Lines, lay_out
from .quadratic_model import Newton, rounding, squared_terms

# A method's own step understates its error, so that may be this many tolerances.
SLACK = 16
# A direction that rounding blurs by one part in this many is too coarse to trust.
_COARSE = 300


class Halt(NamedTuple):
    """All that is fixed during one check.

    Attributes:
        noise: The change in f that means nothing here.
        terms: See `squared_terms`.
        descent: How far f has fallen from the start.
        error: Newton's step, in tolerances.
        arrived: Whether that step is negligible beside the way that x has come, and f is
            heading for zero as quickly.
        is_fit: Whether f is a sum of squares, whose Hessian is modelled by JᵀJ.
        suspect: Whether the derivatives may be wrong, so that little noise is excused.
    """

    problem: Problem
    basis: Basis
    at: Point
    newton: Newton
    lines: Lines
    noise: Array
    terms: Array
    descent: Array
    error: Array
    arrived: Array
    is_fit: bool
    suspect: bool

    def floor(self, f: Array) -> Array:
        return _floor(self.problem.eps, f, self.descent, self.arrived)

    def excusable(self) -> Array:
        """The largest contradiction between values and slopes that may be noise."""
        eps, size = self.problem.eps, jnp.abs(self.at.f)
        if self.suspect:
            return eps**0.5 * jnp.maximum(size, self.descent)
        # What an inner solver at a loose tolerance leaves: a hundredth of f, or of a fit's terms.
        terms = self.terms / eps / 100**2 if self.is_fit else 0
        return jnp.maximum(jnp.maximum(size / 100, terms), self.descent / 1000)

    def worthwhile(self) -> Array:
        """Along a kink, gains far below the promise and in the last digits of f never end."""
        return jnp.minimum(self.newton.gain / 1000, self.problem.eps**0.5 * jnp.abs(self.at.f))

    def has_coarse_direction(self) -> Array:
        coarse = self.basis.is_below((_COARSE * self.problem.eps) ** 2)
        return jnp.any(coarse & (self.basis.curvatures != 0))

    def is_close_fit(self) -> Array:
        """With small residuals JᵀJ is the Hessian, so a firm one needs no confirming."""
        whole = self.problem.trivial_cost
        small = self.problem.eps**0.5 * self.descent if whole is None else whole / 10
        return (self.at.f < small) & jnp.all((self.lines.response != 0) | ~self.basis.is_present())


def examine(
    problem: Problem,
    basis: Basis,
    at: Point,
    f0: Array,
    reach: Array,
    *,
    polishes: bool,
    is_fit: bool,
    suspect: bool,
) -> Halt:
    """`reach` is the largest that each variable is known to have been."""
    eps, newton = problem.eps, quadratic_model.newton(problem, basis, at)
    terms, descent = squared_terms(problem, basis, at.x), f0 - at.f
    error = jnp.max(jnp.abs(newton.step) / problem.tolerance(at.x))
    negligible = eps**0.5 * jnp.maximum(reach, magnitudes(problem, at.x))
    steepness = jnp.abs(problem.projected_gradient(at.x, at.grad))
    arrived = jnp.all(jnp.abs(newton.step) <= negligible)
    arrived &= jnp.abs(at.f) <= dot(steepness, negligible)
    arrived &= (newton.gain >= jnp.abs(at.f) / 4) | (newton.gain == 0)
    noise = jnp.maximum(rounding(problem, terms, at.f), _floor(eps, at.f, descent, arrived))
    if not polishes:
        # Such a method gets no last Newton step, so its own tolerance has to do.
        noise = jnp.maximum(noise, jnp.where(error <= SLACK, eps * descent, 0))
    # JᵀJ has no second derivatives in it to cancel.
    soft = basis.is_below((_COARSE * eps) ** 2) if is_fit else basis.is_soft(eps) | newton.faint
    lines = lay_out(problem, basis, at, newton, noise, soft)
    return Halt(
        problem, basis, at, newton, lines, noise, terms, descent, error, arrived, is_fit, suspect
    )


def _floor(eps: float, f: Array, descent: Array, arrived: Array) -> Array:
    """Where x and f both tend to zero they never round, so the way that they came sets a floor."""
    return jnp.where(arrived & (jnp.abs(f) <= eps**2 * descent), 4 * jnp.abs(f), 0)
