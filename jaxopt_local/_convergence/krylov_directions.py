"""The two directions that stand for all in the check of a large problem.

They are Newton's, and one without curvature if any shows. Conjugate gradients find both, from
products with the Hessian that are asked for one at a time, so that the probes of the check can
supply them. Random products come first, and balance the variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .._linalg.iterative.equilibration import random_probe, without_scatter
from .._linalg.vectors import dot, irregular, largest, normalised, ratio
from .bracket import Stride
from .halt import Halt

_SWEEPS, _SAMPLES = 3, 4
_BALANCING, _NEWTON, _SADDLE, _DONE = range(4)
# The most products for Newton's step, and to look for negative curvature.
_NEWTON_PRODUCTS, _SADDLE_PRODUCTS = 500, 20


class Krylov(NamedTuple):
    """The search for the directions. `p`, `r` and `x` are in `units`."""

    stage: Array
    products: Array  # How many this stage has taken.
    units: Array  # Of the variables, in which the Hessian's rows have one length; zero if held.
    lengths: Array  # Roughly √Hᵢᵢ.
    p: Array  # The vector of the next product.
    r: Array  # The residual; while balancing, the mean size of the products.
    x: Array  # The solution so far.
    target: Array  # The ‖r‖² at which it is good enough.
    found: Array  # The two directions, as first strides. A row of zeros stands for none.

    @staticmethod
    def begin(halt: Halt, held: Array | None) -> "Krylov":
        zeros, zero = jnp.zeros_like(halt.sizes), jnp.int32(0)
        units = halt.sizes if held is None else jnp.where(held, 0, halt.sizes)
        found = jnp.stack([zeros, _as_stride(halt, units * irregular(units))])
        p = random_probe(zero, zeros)
        return Krylov(zero, zero, units, zeros, p, zeros, zeros, zeros[0], found)

    @property
    def done(self) -> Array:
        return self.stage == _DONE

    def stride(self, halt: Halt) -> Stride:
        u = _as_stride(halt, self.units * self.p)
        return Stride(u, jnp.int32(-1), wall_limit=halt.wall_limit)

    def advance(self, halt: Halt, y: Array) -> "Krylov":
        """Take in the product `y` of the Hessian and `stride`."""
        image = self.units * y * _span(halt, self.units * self.p)
        image = jnp.where(jnp.isfinite(image), image, 0)
        after = self._replace(products=self.products + 1)
        return control.cond(
            self.stage == _BALANCING,
            lambda: after._balance(halt, image),
            lambda: after._iterate(halt, image),
        )

    def _balance(self, halt: Halt, image: Array) -> "Krylov":
        means, swept = self.r + jnp.abs(image) / _SAMPLES, self.products % _SAMPLES == 0
        units = jnp.where(swept, ratio(self.units, jnp.sqrt(means)), self.units)
        sampling = self._replace(
            units=units, p=random_probe(self.products, image), r=jnp.where(swept, 0, means)
        )
        lengths = without_scatter(ratio(1, units))
        # Variables that have shown no curvature at all make a direction without one.
        flat = jnp.where(lengths == 0, self.found[1], 0)
        balanced = self._replace(
            units=ratio(1, lengths), lengths=lengths, found=self.found.at[1].set(flat)
        )
        solving = balanced._solving(halt, _NEWTON, -balanced.units * halt.at.grad)
        return control.select(self.products < _SWEEPS * _SAMPLES, sampling, solving)

    def _solving(self, halt: Halt, stage: int, rhs: Array) -> "Krylov":
        r = normalised(rhs)[0]
        target = halt.problem.eps * dot(r, r)
        return self._replace(
            stage=jnp.int32(stage), products=jnp.int32(0), p=r, r=r, x=0 * r, target=target
        )

    def _iterate(self, halt: Halt, image: Array) -> "Krylov":
        """A step of conjugate gradients, which end at a direction without positive curvature."""
        squared, curvature = dot(self.r, self.r), dot(self.p, image)
        flat, first = (curvature <= 0) & (squared > 0), self.stage == _NEWTON
        length = jnp.where(flat, 0, ratio(squared, curvature))
        x, r = self.x + length * self.p, self.r - length * image
        going = self._replace(p=r + ratio(dot(r, r), squared) * self.p, r=r, x=x)

        def ended() -> Krylov:
            newton = jnp.where(first, _as_stride(halt, self.units * x), self.found[0])
            found = jnp.stack([newton, jnp.where(flat, self.stride(halt).u, self.found[1])])
            # The gradient alone would miss a saddle that the start's symmetry has led to.
            again = self._solving(halt, _SADDLE, jnp.where(self.units > 0, irregular(x), 0))
            return again._replace(stage=jnp.where(first & ~flat, again.stage, _DONE), found=found)

        spent = self.products >= jnp.where(first, _NEWTON_PRODUCTS, _SADDLE_PRODUCTS)
        return control.cond(flat | spent | (dot(r, r) <= self.target), ended, lambda: going)


def _span(halt: Halt, direction: Array) -> Array:
    """Its length in first strides, which move no variable by more than ∛ε of its size."""
    return largest(direction / halt.sizes) / halt.problem.eps ** (1 / 3)


def _as_stride(halt: Halt, direction: Array) -> Array:
    return ratio(direction, _span(halt, direction))
