"""Differential evolution, with the success history of SHADE."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._jax.struct import require
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from . import gaussian
from .draws import Draws
from .restarts import Move
from .search import Scaled

# For each mutation: its base, the member towards which that is pulled, and its differences.
_MUTATIONS = {
    "currenttopbest1": ("current", "pbest", 1),
    "currenttobest1": ("current", "best", 1),
    "randtobest1": ("rand", "best", 1),
    "best1": ("best", None, 1),
    "best2": ("best", None, 2),
    "rand1": ("rand", None, 1),
    "rand2": ("rand", None, 2),
}
_STRATEGIES = [mutation + crossover for mutation in _MUTATIONS for crossover in ("bin", "exp")]
# SHADE's: the generations remembered, the spread of F and CR about them, and the share of leaders.
_MEMORY, _SPREAD, _LEADERS = 6, 0.1, 0.2


class _State(NamedTuple):
    members: Array
    values: Array
    archive: Array  # The last parent that each member has replaced.
    rates: Array  # F and CR of each pending trial.
    history: Array  # Their means over the successes of recent generations.


class DifferentialEvolution(Scaled):
    """Differential evolution: a population that steps by the differences between its members.

    Each member x makes a mutant v = x + F(p − x) + F(a − b), where p is one of the best fifth, a is
    another member, and b a third or a former one. The trial takes each variable from v with
    probability CR, and replaces x unless it is worse. F and CR are drawn anew for each trial,
    around their means over recent successes. The first population fills the box. A generation
    costs O(population · n). The textbook form is
    `DifferentialEvolution(strategy="rand1bin", mutation=0.8, recombination=0.9, restart=False)`.

    Attributes:
        population: The members, at least 6. None is 20 + 4n; more search more globally.
        strategy: The mutation, by SciPy's names: "currenttopbest1", "currenttobest1",
            "randtobest1", "best1", "best2", "rand1" or "rand2". Then "bin" to cross each variable
            by itself, or "exp" to cross a run of neighbours.
        mutation: F, or a pair between which it is uniform. None adapts it.
        recombination: CR. None adapts it.
        scale: A quarter of the width of the first population: a number, or one for each variable.
            None takes a quarter of the bounds, or else of x0.
        restart: Go on when a fresh search near the end point finds a better one. If False, that
            ends the solve as `STALLED`.

    Reference: Storn and Price, Journal of Global Optimization 11, 1997; Tanabe and Fukunaga,
    Success-History Based Parameter Adaptation for Differential Evolution, 2013.
    """

    population: int | None = None
    strategy: str = "currenttopbest1bin"
    mutation: ArrayLike | tuple[float, float] | None = None
    recombination: ArrayLike | None = None

    random: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "population", lambda k: k.dtype.kind in "iu" and k >= 6, "whole, 6 or more")
        require(self, "strategy", lambda name: name in _STRATEGIES, f"one of {_STRATEGIES}")
        usable = "from 0 to 2, or a pair"
        require(self, "mutation", lambda f: f.size <= 2 and (f >= 0) & (f <= 2), usable)
        require(self, "recombination", lambda share: (share >= 0) & (share <= 1), "from 0 to 1")

    def default_max_steps(self, n: int) -> int:
        return 5000 + 1000 * n

    def start_run(self, problem: Problem, start: Array, scale: Array, draws: Draws) -> Move:
        size, dtype, centre = self.population or 20 + 4 * problem.n, problem.dtype, start
        reach = 2 * scale
        if problem.box is not None:
            lower, upper = problem.box
            reach = jnp.minimum(reach, upper / 2 - lower / 2)
            centre = jnp.clip(start, lower + reach, upper - reach)
        others = centre[None, :] + reach[None, :] * draws.uniform((size - 1, problem.n), dtype)
        members, half = jnp.concatenate([start[None, :], others]), dtype.type(0.5)
        values, history = jnp.full(size, jnp.inf, dtype), jnp.full((_MEMORY, 2), half)
        return Move(_State(members, values, members, jnp.full((size, 2), half), history), members)

    def continue_run(self, problem: Problem, state: _State, point: Point, draws: Draws) -> Move:
        replaced = (point.f <= state.values)[:, None]
        state = state._replace(
            members=jnp.where(replaced, point.x, state.members),
            values=jnp.minimum(point.f, state.values),
            archive=jnp.where(replaced, state.members, state.archive),
            history=_remembered(state, point.f),
        )
        size, n = state.members.shape
        shares = jnp.abs(draws.uniform((11 + n, size), problem.dtype))
        weight, crossing = self._rates(state.history, *shares[:3])
        mutants = self._mutants(state, weight[:, None], shares[3:10])
        crossed = self._crossed(crossing, shares[10], shares[11:].T)
        trial = jnp.where(crossed, mutants, state.members)
        if problem.box is not None:
            trial = _repaired(problem, state.members, trial)
        return Move(state._replace(rates=jnp.stack([weight, crossing], axis=1)), trial)

    def _rates(self, history: Array, slot: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """F from a Cauchy distribution above zero, and CR from a normal one, by their quantiles."""
        means = history[_random_index(_MEMORY, slot)]
        if self.mutation is None:
            least = jnp.arctan(-means[:, 0] / _SPREAD)
            weight = jnp.minimum(means[:, 0] + _SPREAD * jnp.tan(least + u * (1.57 - least)), 1)
        else:
            ends = jnp.asarray(self.mutation, u.dtype).ravel()
            weight = ends[0] + u * (ends[-1] - ends[0])
        if self.recombination is not None:
            return weight, jnp.full_like(v, self.recombination)
        return weight, jnp.clip(means[:, 1] + _SPREAD * math.sqrt(2) * lax.erf_inv(2 * v - 1), 0, 1)

    def _mutants(self, state: _State, weight: Array, shares: Array) -> Array:
        (base, pull, differences), members = _MUTATIONS[self.strategy[:-3]], state.members
        places = _partners(shares[2:], 2 * differences + (base == "rand"))
        others = [members[place] for place in places]
        if pull == "pbest":
            leaders = gaussian.lowest(state.values, max(round(_LEADERS * len(members)), 2))
            best = members[leaders[_random_index(len(leaders), shares[0])]]
            others[1] = jnp.where(shares[1][:, None] < 0.5, others[1], state.archive[places[1]])
        else:
            best = members[jnp.argmin(state.values)][None, :]
        start = {"current": members, "best": best, "rand": others[-1]}[base]
        steps = [others[2 * k] - others[2 * k + 1] for k in range(differences)]
        return start + weight * sum(steps[1:] + ([best - start] if pull else []), steps[0])

    def _crossed(self, crossing: Array, first: Array, shares: Array) -> Array:
        """Which variables come from the mutant. One always does."""
        n = shares.shape[1]
        places = (np.arange(n, dtype=np.int32)[None, :] - _random_index(n, first)[:, None]) % n
        if self.strategy.endswith("exp"):
            return shares[:, :1] < crossing[:, None] ** places.astype(shares.dtype)
        return (shares < crossing[:, None]) | (places == 0)


def _remembered(state: _State, f: Array) -> Array:
    """The history, with Lehmer's means Σwr²/Σwr of the rates r that gained w, if any did."""
    gains = lax.stop_gradient(state.values - f)
    gains = jnp.where((gains > 0) & (gains < jnp.inf), gains, 0)[:, None] * state.rates
    totals = jnp.sum(gains, axis=0)
    means = jnp.sum(gains * state.rates, axis=0) / jnp.where(totals > 0, totals, 1)
    longer = jnp.concatenate([state.history[1:], means[None, :]])
    return jnp.where((totals[0] > 0) & (totals[0] < jnp.inf), longer, state.history)


def _random_index(count: int, shares: Array) -> Array:
    """Indices below `count`, from numbers that are uniform in (0, 1)."""
    return jnp.minimum((count * shares).astype(jnp.int32), count - 1)


def _partners(shares: Array, count: int) -> list[Array]:
    """For each member, `count` others that all differ: random gaps round the ring of the rest."""
    size = shares.shape[1]
    offsets = [_random_index(size - 1, shares[0])]
    for k in range(1, count):
        gap = _random_index((size - 2) // (count - 1), shares[k])
        offsets.append((offsets[-1] + 1 + gap) % (size - 1))
    return [(offset + np.arange(1, size + 1, dtype=np.int32)) % size for offset in offsets]


def _repaired(problem: Problem, parents: Array, trial: Array) -> Array:
    """Halfway from the parent to a crossed bound, to keep the spread; onto it if that is near."""
    bound = problem.project(trial)
    room = jnp.abs(bound - parents) > problem.eps**0.4 * problem.size(problem.x0)[None, :]
    return jnp.where((bound != trial) & room, (parents + bound) / 2, bound)
