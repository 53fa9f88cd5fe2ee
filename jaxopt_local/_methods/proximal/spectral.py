"""Proximal gradient steps of spectral length."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot
from ..._protocol.proximal import ProximalProblem
from .base import Move, Proximal, Turn, squared_length

# A step must descend from the highest of so many values, by this share of ‖s‖²/αt.
_WINDOW, _SUFFICIENT = 8, 1e-4
# A length grows by at most the first factor, and a rejected one is cut by the second.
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
    _first_metric: ClassVar[int] = 80

    def begin(self, problem: ProximalProblem) -> _State:
        recent = jnp.full(_WINDOW, -jnp.inf, problem.dtype)
        return _State(jnp.ones((), problem.dtype), recent, jnp.asarray(True))

    def move(self, problem: ProximalProblem, state: _State, turn: Turn) -> Move:
        current, point, steps, fresh = turn.current, turn.point, turn.steps, turn.fresh
        s = point.x - current.x
        # The slope of a variable that the term holds says nothing of the curvature along the step.
        y = jnp.where(s != 0, point.grad - current.grad, 0)
        squared, curvature = squared_length(s, steps), dot(s, y)
        ceiling = jnp.max(state.recent) - _SUFFICIENT * squared / state.length
        accepted = jnp.isfinite(point.f) & (fresh | (point.f <= ceiling + turn.noise))

        spectral = jnp.where(state.long, squared / curvature, curvature / dot(y, steps * y))
        spectral = jnp.where(curvature > 0, spectral, _SHORTER * state.length)
        spectral = jnp.minimum(spectral, _MOST_GROWTH * state.length)
        length = jnp.where(fresh, 1, jnp.where(accepted, spectral, state.length / _SHORTER))
        recent = jnp.where(accepted, jnp.append(state.recent[1:], point.f), state.recent)
        x, grad = control.select(accepted, (point.x, point.grad), (current.x, current.grad))
        state = _State(length, jnp.where(fresh, point.f, recent), ~state.long)
        return Move(state, accepted, (x, grad, length), True, extrapolates=False, beyond=x)
