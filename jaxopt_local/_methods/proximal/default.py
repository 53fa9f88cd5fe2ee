"""The default method for a problem with a non-smooth term."""

from typing import Any, ClassVar

from ..._jax import control
from ..._protocol.proximal import ProximalProblem
from .base import Move, Proximal, Turn
from .fista import FISTA
from .spectral import SpectralProximal


class SpectralThenFISTA(Proximal):
    """Spectral steps are the faster while a problem is easy, and momentum the surer after that."""

    _first_metric: ClassVar[int] = SpectralProximal._first_metric

    def begin(self, problem: ProximalProblem) -> Any:
        return SpectralProximal().begin(problem), FISTA().begin(problem)

    def move(self, problem: ProximalProblem, state: Any, turn: Turn) -> Move:
        def spectral() -> Move:
            move = SpectralProximal().move(problem, state[0], turn)
            return move._replace(state=(move.state, state[1]))

        def fista() -> Move:
            move = FISTA().move(problem, state[1], turn)
            return move._replace(state=(state[0], move.state))

        return control.cond(turn.measured, fista, spectral)
