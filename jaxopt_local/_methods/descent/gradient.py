"""Directions built from the gradient and the last step alone. Each is O(n) in time and memory."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.struct import require
from ..._linalg.vectors import dot, largest, normalised, ratio
from ..._protocol.problem import Problem
from ..step_rules.rule import StepRule
from ..step_rules.simple import Backtracking
from ..step_rules.wolfe import Wolfe
from .descent import Descent, Direction, Turn

_BETAS = ("polak-ribiere", "fletcher-reeves")


class GradientDescent(Descent):
    """Steepest descent: p = −g.

    By default each search starts from the Barzilai-Borwein length, which the last step's
    curvature gives. `GradientDescent(FixedStep(rate))` is the plain iteration.

    Attributes:
        line_search: The step rule.
    """

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        return Direction(memory, -turn.g)


class SilvaAlmeida(Descent):
    """Gradient descent with a rate for each variable: pᵢ = −rᵢgᵢ.

    A rate is raised while its partial derivative keeps its sign and lowered when that flips. A
    step that raises f is undone and all rates shrink: they take on the α that the search found.

    Attributes:
        line_search: The step rule.
        up: The factor on a rate whose derivative kept its sign.
        down: The factor on one whose derivative changed it.
        rate: Every variable's first rate. None picks one to suit the scale of the problem.

    Reference: Silva and Almeida, Acceleration techniques for the backpropagation algorithm, 1990.
    """

    line_search: StepRule = Backtracking(c1=0.0)
    up: float = 1.2
    down: float = 0.7
    rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "up", lambda c: c >= 1, "at least 1")
        require(self, "down", lambda c: (c > 0) & (c <= 1), "above 0 and at most 1")
        require(self, "rate", lambda c: c > 0, "positive")

    def remember(self, problem: Problem) -> Array:
        return jnp.ones_like(problem.x0)

    def direction(self, problem: Problem, memory: Array, turn: Turn) -> Direction:
        agreement = jnp.sign(turn.g) * jnp.sign(turn.g - turn.y)
        factor = jnp.where(agreement > 0, self.up, jnp.where(agreement < 0, self.down, 1))
        kept = memory * turn.alpha if self.line_search.searches else memory
        rates = jnp.where(turn.fresh, 1 if self.rate is None else self.rate, kept * factor)
        return Direction(rates, -rates * turn.g, natural=~turn.fresh | (self.rate is not None))


class _Conjugacy(NamedTuple):
    p: Array
    age: Array


class CG(Descent):
    """Nonlinear conjugate gradients: p = −g + βp, restarted when that does not descend.

    Attributes:
        line_search: The step rule. Conjugacy wants an accurate one.
        beta: "polak-ribiere", β = max(0, yᵀg₊ / gᵀg), or "fletcher-reeves", β = g₊ᵀg₊ / gᵀg.
        restart: Restart every so many steps. None: Fletcher-Reeves restarts when successive
            gradients are far from orthogonal, and Polak-Ribière does so by itself.

    Reference: Nocedal and Wright, Numerical Optimization, section 5.2.
    """

    line_search: StepRule = Wolfe(c2=0.1)
    beta: str = "polak-ribiere"
    restart: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "beta", lambda name: name in _BETAS, f"one of {_BETAS}")
        require(self, "restart", lambda steps: steps >= 1, "at least 1")

    def remember(self, problem: Problem) -> _Conjugacy:
        return _Conjugacy(jnp.zeros_like(problem.x0), jnp.int32(0))

    def direction(self, problem: Problem, memory: _Conjugacy, turn: Turn) -> Direction:
        old, size = normalised(jnp.where(turn.free, turn.g - turn.y, 0))
        new = ratio(turn.g, size)
        overlap, squared = dot(new, old), dot(new, new)
        if self.beta == "polak-ribiere":
            beta = jnp.maximum(ratio(squared - overlap, dot(old, old)), 0)
        else:
            beta = ratio(squared, dot(old, old))
            if self.restart is None:
                beta = jnp.where(jnp.abs(overlap) < 0.2 * squared, beta, 0)
        p = beta * jnp.where(turn.free, memory.p, 0) - turn.g
        keep = ~turn.fresh & (dot(p, new) < 0)
        if self.restart is not None:
            keep &= memory.age < self.restart
        p = jnp.where(keep, p, -turn.g)
        return Direction(_Conjugacy(p, jnp.where(keep, memory.age + 1, 1)), p)


class OneStepSecant(Descent):
    """BFGS without a memory: p = −g + As + By.

    Here B = sᵀg/sᵀy and A = yᵀg/sᵀy − (1 + yᵀy/sᵀy)B. With an exact search its directions are
    those of conjugate gradients.

    Attributes:
        line_search: The step rule.
        scaled: Update from (sᵀy/yᵀy)I and not from I, which frees it from the scale of f.

    Reference: Battiti, First- and second-order methods for learning, 1992.
    """

    line_search: StepRule = Wolfe(c2=0.2)
    scaled: bool = True

    def direction(self, problem: Problem, memory: Any, turn: Turn) -> Direction:
        # The formula is unchanged when s and y are scaled alike, and this keeps yᵀy in range.
        s, y = (ratio(vector, largest(turn.y)) for vector in (turn.s, turn.y))
        g, curvature, squared = turn.g, dot(s, y), dot(y, y)
        gamma = ratio(curvature, squared) if self.scaled else 1
        b = ratio(dot(s, g), curvature)
        a = gamma * ratio(dot(y, g), curvature) - (1 + gamma * ratio(squared, curvature)) * b
        usable = curvature > 0
        p = jnp.where(usable, gamma * (b * y - g) + a * s, -g)
        return Direction(memory, p, natural=self.scaled and usable)
