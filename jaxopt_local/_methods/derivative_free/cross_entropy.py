"""The cross-entropy method."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax.struct import require, static
from ..._linalg.vectors import matvec, outer, ratio, safe_sqrt
from ..._sizes import LARGEST_FULL_COVARIANCE
from . import gaussian
from .draws import Draws
from .restarts import Move
from .search import Search

# The share of the mean's past moves that is kept, to stretch the samples along a slope.
_MEMORY = 0.6


class _State(NamedTuple):
    mean: Array
    factor: Array
    path: Array  # The recent moves of the mean, in the coordinates of `normals`.
    normals: Array


class CrossEntropy(Search):
    """The cross-entropy method: sample a Gaussian, and refit it to the best of the sample.

    The mean becomes that of the k elite. With S their covariance and p an average of the mean's
    recent moves, the covariance C becomes sC + (1 − s)(S + dk·ppᵀ). The last term keeps the
    Gaussian long in the direction of travel, where S alone would let it collapse on a slope.
    A generation costs O(population · n²), or O(population · n) if diagonal. The textbook form
    is `CrossEntropy(smoothing=0.0, drift=0.0, covariance="diagonal", restart=False)`.

    Attributes:
        population: The points in a generation. None picks it from n.
        elite: The share of them that is kept.
        covariance: "full" or "diagonal". None is full up to 50 variables.
        smoothing: The share s of the old covariance that is kept. None picks it from the sizes.
        drift: The weight d of the mean's moves.
        scale: The first standard deviation: a number, or one for each variable. None takes a
            quarter of the bounds, or else of x0.
        restart: Go on when a fresh search near the end point finds a better one. If False, that
            ends the solve as `STALLED`.

    Reference: Rubinstein and Kroese, The Cross-Entropy Method, 2004.
    """

    population: int | None = None
    elite: float = static(default=0.1)
    covariance: str | None = None
    smoothing: ArrayLike | None = None
    drift: ArrayLike = 1.5

    random: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "population", gaussian.is_population, "a whole number, 4 or more")
        require(self, "elite", lambda share: (share > 0) & (share < 1), "between 0 and 1")
        require(self, "covariance", lambda c: c in ("full", "diagonal"), "'full' or 'diagonal'")
        require(self, "smoothing", lambda s: (s >= 0) & (s < 1), "at least 0 and below 1")
        require(self, "drift", lambda weight: weight >= 0, "zero or more")

    @property
    def dense(self) -> bool:  # type: ignore[override]
        return self.covariance == "full"

    def default_max_steps(self, n: int) -> int:
        return 2000 + 300 * n

    def begin(self, centre: Array, scale: Array, draws: Draws) -> Move:
        n = centre.size
        full = n <= LARGEST_FULL_COVARIANCE if self.covariance is None else self.dense
        size = self.population or 10 * min(3 + n // 4, 20)
        normals = gaussian.first_normals(draws, size, centre)
        factor = jnp.diag(scale) if full else scale
        state = _State(centre, factor, jnp.zeros_like(centre), normals)
        return Move(state, gaussian.sample(centre, factor, normals))

    def move(self, state: _State, f: Array, draws: Draws) -> Move:
        (size, n), dtype, full = state.normals.shape, f.dtype, state.factor.ndim == 2
        count = max(round(self.elite * size), 2)
        elite = state.normals[gaussian.lowest(f, count)]
        shift = jnp.mean(elite, axis=0)
        offsets = elite - shift[None, :]
        path = _MEMORY * state.path + (1 - _MEMORY) * shift

        usual = 1 - count / (count + (1 + n * (n + 10) / 10 if full else 4 + 4 * n**0.5))
        kept = jnp.asarray(usual if self.smoothing is None else self.smoothing, dtype)
        drift = count * jnp.asarray(self.drift, dtype)
        if full:
            mean = state.mean + matvec(state.factor, shift)
            fit = gaussian.product(offsets.T, offsets) / count + drift * outer(path, path)
            change = kept * jnp.eye(n, dtype=dtype) + (1 - kept) * fit
            factor, path = gaussian.updated_factor(state.factor, change, path)
        else:
            mean = state.mean + state.factor * shift
            root = safe_sqrt(kept + (1 - kept) * (jnp.mean(offsets**2, axis=0) + drift * path**2))
            factor, path = state.factor * root, ratio(path, root)
        normals = draws.normal((size, n), dtype)
        return Move(_State(mean, factor, path, normals), gaussian.sample(mean, factor, normals))
