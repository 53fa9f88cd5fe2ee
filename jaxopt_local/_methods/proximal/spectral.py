"""Proximal gradient steps of spectral length."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._convergence.proximal import rounding
from ..._jax import control
from ..._linalg.vectors import dot, norm, ratio
from ..._protocol.method import Point, Step
from ..._protocol.proximal import ProximalProblem
from .base import Move, Proximal, squared_length

# A step must descend from the highest of so many values, by this share of its promise.
_WINDOW, _SUFFICIENT = 8, 1e-4
_MOST_GROWTH, _SHORTER = 100, 4


class _State(NamedTuple):
    length: Array
    recent: Array
    long: Array  # Which of the two lengths is next.


class SpectralProximal(Proximal):
    """Proximal gradient with Barzilai and Borwein's two step lengths in turn.

    A step takes one evaluation as a rule, since the line search is not monotone.

    Reference: Wright, Nowak and Figueiredo, IEEE Transactions on Signal Processing 57 (2009).
    """

    # It adapts so fast that an easy problem is solved without a metric.
    _first_check: ClassVar[int] = 80

    def begin(self, problem: ProximalProblem) -> _State:
        return _State(
            jnp.ones((), problem.dtype),
            jnp.full(_WINDOW, -jnp.inf, problem.dtype),
            jnp.asarray(True),
        )

    def move(
        self, problem: ProximalProblem, state: _State, steps: Array, current: Point, point: Point
    ) -> Move:
        fresh, s, y = ~jnp.isfinite(current.f), point.x - current.x, point.grad - current.grad
        # The slope of a variable that the term holds says nothing of the curvature along the step.
        y = jnp.where(s != 0, y, 0)
        squared, bend = squared_length(s, steps), dot(s, y)
        ceiling = jnp.max(state.recent) - _SUFFICIENT * squared / state.length
        accepted = jnp.isfinite(point.f) & (
            fresh | (point.f <= ceiling + rounding(problem, current))
        )

        spectral = jnp.where(state.long, ratio(squared, bend), ratio(bend, dot(y, steps * y)))
        spectral = jnp.minimum(
            jnp.where(bend > 0, spectral, _SHORTER * state.length), _MOST_GROWTH * state.length
        )
        length = jnp.where(
            fresh, state.length, jnp.where(accepted, spectral, state.length / _SHORTER)
        )
        recent = jnp.where(accepted, jnp.append(state.recent[1:], point.f), state.recent)
        x, grad = control.select(accepted, (point.x, point.grad), (current.x, current.grad))
        trial = problem.term.prox(x - length * steps * grad, length * steps)
        gain = squared_length(trial - x, steps) / length
        return Move(_State(length, recent, ~state.long), trial, accepted, gain)

    def _gradient_floor(self, step: Step, current: Point) -> Array:
        """A proximal step grows with its length, but no faster. This spares a projection."""
        lengths = jnp.maximum(step.state.own.length * step.state.steps, 1)
        return norm((step.trial - current.x) / lengths) / current.x.size**0.5
