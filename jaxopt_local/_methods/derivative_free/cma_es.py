"""The covariance matrix adaptation evolution strategy."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.struct import require
from ..._linalg.vectors import dot, matvec, outer, ratio, safe_sqrt
from . import gaussian
from .draws import Draws
from .restarts import Move
from .search import Search


class _State(NamedTuple):
    mean: Array
    factor: Array  # σA, where C = AAᵀ.
    size_path: Array  # The evolution path p_σ.
    shape_path: Array  # p_c, in the coordinates of `normals`.
    path_variance: Array  # The variance that p_σ would have by now under random selection.
    normals: Array  # The z of each pending trial m + σAz.


class _Rates:
    """The standard weights and learning rates, for n variables and a population of `size`."""

    def __init__(self, n: int, size: int, active: bool) -> None:
        raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
        good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
        mu_eff, bad_mu_eff = (float(part.sum() ** 2 / (part**2).sum()) for part in (good, bad))
        c_one = 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = min(1 - c_one, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
        definite = (1 - c_one - c_mu) / (n * c_mu)  # Any more could make C indefinite.
        bad_total = min(1 + c_one / c_mu, 1 + 2 * bad_mu_eff / (mu_eff + 2), definite)
        # By rank. The positive ones sum to one.
        self.weights = good / good.sum() - (bad_total if active else 0) * bad / bad.sum()
        self.mu_eff = mu_eff  # The effective number of parents.
        self.rank_one, self.rank_mu = c_one, c_mu
        self.size_path = (mu_eff + 2) / (n + mu_eff + 3)  # c_σ, which d_σ damps.
        self.damping = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + self.size_path
        self.shape_path = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # c_c.


class CMAES(Search):
    """CMA-ES: a Gaussian whose shape and size are learnt from the ranks of its samples.

    With steps yᵢ sorted by value, the mean moves by σ Σ wᵢyᵢ over the better half, and
    C becomes (1 − c₁ − c_μ Σ wᵢ)C + c₁ppᵀ + c_μ Σ wᵢyᵢyᵢᵀ, where p averages the mean's moves.
    σ grows when those moves line up and shrinks when they cancel. C is kept as its Cholesky
    factor, so no eigenvectors are needed. A generation costs O(n³ + population · n²). The
    textbook form is `CMAES(active=False, restart=False)`.

    Attributes:
        population: The points in a generation. None is 4 + ⌊3 ln n⌋; more search more globally.
        active: Give the worse half negative weights in C, which shrinks it in bad directions.
        mirrored: Sample in pairs ±y along orthogonal directions, which takes fewer evaluations.
            None does so if `active`.
        scale: The first standard deviation: a number, or one for each variable. None takes a
            quarter of the bounds, or else of x0.
        restart: Go on when a fresh search near the end point finds a better one. If False, that
            ends the solve as `STALLED`.

    Reference: Hansen, The CMA Evolution Strategy: A Tutorial, 2016; Wang, Emmerich and Bäck,
    Mirrored Orthogonal Sampling with Pairwise Selection in Evolution Strategies, 2014.
    """

    population: int | None = None
    active: bool = True
    mirrored: bool | None = None

    random: ClassVar[bool] = True
    dense: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "population", gaussian.is_population, "a whole number, 4 or more")

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A search that was stored before there were mirrored samples goes on without them."""
        vars(self).update({"mirrored": False} | fields)

    def default_max_steps(self, n: int) -> int:
        return 3000 + 300 * n + 10 * n * n

    def _conditional_spread(self, state: tuple[_State, Any]) -> Array:
        return jnp.abs(jnp.diagonal(state[0].factor))

    def begin(self, centre: Array, scale: Array, draws: Draws) -> Move:
        size = self.population or 4 + int(3 * math.log(centre.size))
        normals = gaussian.first_normals(draws, size, centre)
        zeros = jnp.zeros_like(centre)
        state = _State(centre, jnp.diag(scale), zeros, zeros, jnp.zeros((), centre.dtype), normals)
        return Move(state, gaussian.sample(centre, scale, normals))

    def move(self, state: _State, f: Array, draws: Draws) -> Move:
        normals, dtype = state.normals, f.dtype
        size, n = normals.shape
        rates = _Rates(n, size, self.active)
        weights = jnp.asarray(rates.weights, dtype)[gaussian.ranks(f)]
        parents = jnp.maximum(weights, 0)
        shift = matvec(normals.T, parents)
        mean = state.mean + matvec(state.factor, shift)
        mirrored = self.active if self.mirrored is None else self.mirrored
        if mirrored:
            # The weights of a pair cancel, which the paths would take for a σ that is too large.
            ahead, behind = jnp.pad(parents, (0, size % 2)).reshape(2, -1)
            shift *= lax.rsqrt(rates.mu_eff * jnp.sum((ahead - behind) ** 2))

        def cumulated(path: Array, rate: float, move: Array) -> Array:
            return (1 - rate) * path + math.sqrt(rate * (2 - rate) * rates.mu_eff) * move

        size_path = cumulated(state.size_path, rates.size_path, shift)
        path_variance = 1 - (1 - rates.size_path) ** 2 * (1 - state.path_variance)
        squared = dot(size_path, size_path)
        # While σ is far too small the moves all line up, which says nothing about the shape.
        steady = squared < path_variance * n * (2 + 4 / (n + 1))
        shape_path = cumulated(state.shape_path, rates.shape_path, jnp.where(steady, shift, 0))

        kept = 1 - rates.rank_one - rates.rank_mu * float(rates.weights.sum())
        lost = rates.rank_one * rates.shape_path * (2 - rates.shape_path)
        # Bad steps count as if of average length, which keeps C positive definite.
        weights *= jnp.where(weights < 0, ratio(n, jnp.sum(normals**2, axis=1)), 1)
        change = (
            (kept + lost * (~steady).astype(dtype)) * jnp.eye(n, dtype=dtype)
            + rates.rank_one * outer(shape_path, shape_path)
            + rates.rank_mu * gaussian.product((weights[:, None] * normals).T, normals)
        )
        factor, shape_path = gaussian.updated_factor(state.factor, change, shape_path)
        # σ grows if p_σ is longer than a standard normal vector is on average.
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        growth = rates.size_path / rates.damping * (safe_sqrt(squared) / expected - 1)
        factor *= jnp.exp(jnp.minimum(growth, 1))

        if mirrored:
            normals = gaussian.mirrored_normals(draws, size, mean)
        else:
            normals = draws.normal((size, n), dtype)
        after = _State(mean, factor, size_path, shape_path, path_variance, normals)
        return Move(after, gaussian.sample(mean, factor, normals))
