"""Limited-memory BFGS."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.struct import require
from ..._linalg.dense.square import pivoted_solve
from ..._linalg.vectors import dot, matmul, matvec, outer, ratio, safe_sqrt, with_entry
from ..._protocol.problem import Problem
from .descent import Descent, Direction, Turn


class _Memory(NamedTuple):
    pairs: Array  # A ring of m rows y, then m rows s; each pair is scaled so that sᵀy = 1.
    stored_at: Array  # The turn at which each pair was stored; zero for none.
    gram: Array  # pairs · yⱼ, for the rows that are no newer than yⱼ and for every y.
    along: Array  # pairs · g.
    gamma: Array
    turns: Array


class LBFGS(Descent):
    """Limited-memory BFGS: the update of `BFGS` from the last m steps. O(mn) time and memory.

    It uses the compact form, which passes over the stored steps twice a step. With bounds it
    minimises the model over the free variables, as L-BFGS-B does.

    Attributes:
        line_search: The step rule.
        memory: m, the number of steps kept.

    Reference: Byrd, Lu, Nocedal and Zhu, A limited memory algorithm for bound constrained
    optimization, 1995.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "memory", lambda m: m >= 1, "at least 1")

    def default_max_steps(self, n: int) -> int:
        return 20_000

    def remember(self, problem: Problem) -> _Memory:
        m, dtype = self.memory, problem.dtype
        return _Memory(
            pairs=jnp.zeros((2 * m, problem.n), dtype),
            stored_at=jnp.zeros(m, jnp.int32),
            gram=jnp.zeros((2 * m, m), dtype),
            along=jnp.zeros(2 * m, dtype),
            gamma=jnp.ones((), dtype),
            turns=jnp.int32(0),
        )

    def direction(self, problem: Problem, memory: _Memory, turn: Turn) -> Direction:
        memory = self._store(memory, turn, incremental=problem.box is None)
        m, gamma = self.memory, memory.gamma
        identity = jnp.eye(m, dtype=problem.dtype)
        newer = memory.stored_at[:, None] > memory.stored_at[None, :]
        if problem.box is None:
            yy, cross, held = memory.gram[:m], jnp.where(newer, 0, -memory.gram[m:]), 0 * identity
        else:
            yy, cross, held = _products_with_bounds(memory.pairs, turn.free, newer)

        # The model's inverse is γI plus a correction in the span of the pairs. Scaling y by √γ
        # and s by 1/√γ balances the small system that gives it.
        system = jnp.block([[-identity - gamma * yy, cross.T], [cross, held / gamma]])
        stored = jnp.tile(memory.stored_at > 0, 2)
        system = jnp.where(outer(stored, stored), system, jnp.eye(2 * m, dtype=problem.dtype))
        weights = jnp.where(stored, jnp.repeat(jnp.stack([gamma**0.5, gamma**-0.5]), m), 0)
        shares = weights * pivoted_solve(system, weights * memory.along)[0]
        p = -gamma * (turn.g + matmul(shares, memory.pairs))

        informed = jnp.any(stored) & (dot(p, turn.g) < 0)
        memory = memory._replace(stored_at=jnp.where(informed, memory.stored_at, 0))
        return Direction(memory, jnp.where(informed, p, -turn.g), natural=informed)

    def _store(self, memory: _Memory, turn: Turn, incremental: bool) -> _Memory:
        m, slot = self.memory, memory.turns % self.memory
        curvature = dot(turn.s, turn.y)
        usable = curvature > 0
        scale = ratio(1, safe_sqrt(curvature))
        y = scale * turn.y
        pairs = with_entry(memory.pairs, y, slot)
        pairs = with_entry(pairs, scale * turn.s, m + slot)
        along, squared = matvec(pairs, turn.g), dot(y, y)

        here, gram = jnp.arange(m, dtype=jnp.int32) == slot, memory.gram
        if incremental:
            # y is a difference of gradients, so its products need no pass of their own.
            own = jnp.repeat(jnp.stack([squared, jnp.ones_like(squared)]), m)
            column = jnp.where(jnp.tile(here, 2), own, scale * (along - memory.along))
            gram = jnp.where(here[None, :], column[:, None], gram)
            gram = jnp.where(jnp.pad(here, (0, m))[:, None], column[None, :m], gram)
        turns = memory.turns + 1
        # Without positive curvature the old model is misleading, so it is dropped.
        stored_at = jnp.where(usable, jnp.where(here, turns, memory.stored_at), 0)
        return _Memory(pairs, stored_at, gram, along, ratio(1, squared, 1), turns)


def _products_with_bounds(pairs: Array, free: Array, newer: Array) -> tuple[Array, Array, Array]:
    """The blocks of the small system, when only the `free` variables move."""
    m = len(pairs) // 2
    on_free = matmul(pairs, jnp.where(free[None, :], pairs[:m], 0).T)
    on_held = matmul(pairs, jnp.where(free[None, :], 0, pairs[m:]).T)
    return on_free[:m], jnp.where(newer, on_held[:m].T, -on_free[m:]), on_held[m:]
