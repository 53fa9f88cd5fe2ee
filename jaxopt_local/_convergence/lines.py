"""The lines from a halted point along which its check may probe, all laid out beforehand."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.dense.conjugate import Basis
from .._linalg.vectors import matmul, ratio
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Point
from .._protocol.problem import Problem
from .line_scan import AIMED_RISE
from .quadratic_model import Newton, slope_rounding

# The first two lines are Newton's step and the confirming stride. Each direction of the basis
# follows, and then two mixtures of the soft ones, and x itself.
NEWTON, CONFIRM, FIRST_DIRECTION = 0, 1, 2
_MIXTURES = 2
# A fall counts from one unit of noise, which each of its two values may have too.
_SURE_GAIN = 3
# A variable that has grown this much from its start, or from one, has run far.
_OUTGROWN = 100


class Lines(NamedTuple):
    """A row or an entry for each line.

    Attributes:
        directions: Each points downhill.
        sizes: Their largest entries, as shares of the variables' sizes.
        expected: The length, as such a share, at which f should change clearly; zero if unknown.
        promises: Whether the derivatives promise a gain there that f should show.
        soft: Whether its curvature may be all error.
        outward: Whether the line is a way out, along which variables have already run far.
        evaporated: Whether their growth has no effect any more.
        far: Whether it is that of one variable that has run far, and claims a firm curvature.
        response: For each direction of the basis, the change in its slope over the confirming
            stride; zero if that does not test it.
    """

    directions: Array
    sizes: Array
    expected: Array
    promises: Array
    soft: Array
    outward: Array
    evaporated: Array
    far: Array
    response: Array


def lay_out(
    problem: Problem, basis: Basis, at: Point, newton: Newton, noise: Array, soft: Array
) -> Lines:
    """`soft` marks the curvatures that may be all error."""
    curvatures, k = basis.curvatures, len(basis.rows)
    units, spans, rise = magnitudes(problem, at.x), newton.spans, AIMED_RISE * noise
    # The long stride that a false curvature asks for would spoil the test of the others.
    strides = jnp.where((curvatures > 0) & ~soft, jnp.sqrt(2 * rise / curvatures), 0)
    patterns = jnp.asarray(_patterns(k), problem.dtype)
    strides *= jnp.sign(patterns[1])
    # A saddle such as xy is level along each direction, and falls along some mixture.
    several = jnp.count_nonzero(soft & basis.is_present()) > 1
    mixtures = patterns * jnp.where(soft & several, ratio(1, spans), 0)[None, :]
    mixed = jnp.stack([matmul(shares, basis.rows) for shares in (strides, *mixtures)])
    # The coefficients of a classifier of separable data run off along x itself.
    radial = jnp.where(problem.free(at.x, at.grad), at.x, 0)
    directions = jnp.concatenate(
        [newton.step[None], mixed[:1], basis.rows, mixed[1:], radial[None]]
    )

    sizes = jnp.max(jnp.abs(directions) / units[None, :], axis=1)
    slopes = jnp.sum(directions * at.grad[None, :], axis=1)
    bends = _by_line(jnp.abs(curvatures))
    expected = sizes * jnp.minimum(jnp.sqrt(2 * rise / bends), rise / jnp.abs(slopes))
    modelled = np.arange(len(sizes)) < FIRST_DIRECTION
    expected = jnp.where(modelled, sizes, jnp.where(jnp.isfinite(expected), expected, 0))
    directions = jnp.where(((slopes > 0) & ~modelled)[:, None], -directions, directions)

    real = jnp.abs(newton.slopes) > jnp.maximum(noise * spans, slope_rounding(problem, basis, at))
    # A gain that barely exceeds the noise may be hidden by it, without any kink.
    promises = real & ((newton.gains > _SURE_GAIN * noise) | (curvatures == 0))
    outward, evaporated, far = _runaways(problem, basis, at, noise, soft)
    return Lines(
        directions,
        sizes,
        expected,
        _by_line(promises),
        _by_line(soft),
        _by_line(outward),
        _by_line(evaporated),
        _by_line(far),
        strides * curvatures,
    )


def _runaways(
    problem: Problem, basis: Basis, at: Point, noise: Array, soft: Array
) -> tuple[Array, Array, Array]:
    """`Lines.outward`, `evaporated` and `far`, for the directions of the basis.

    Along a redundancy one variable grows as another shrinks. On a way out, all grow together.
    """
    growth = jnp.abs(at.x) / jnp.maximum(jnp.abs(problem.x0), 1)
    far, effects = growth > _OUTGROWN, basis.lengths * at.x

    def share(chosen: Array, parts: Array) -> Array:
        chosen = jnp.where(chosen[None, :], parts, 0)
        return ratio(jnp.sum(chosen, axis=1), jnp.sum(jnp.abs(parts), axis=1))

    # By their effects; and by their sizes, for a valley that turns parallel to an axis.
    moves = basis.rows * jnp.where(far, ratio(1, at.x), 1 / jnp.maximum(jnp.abs(at.x), 1))[None, :]
    by_effect, by_size = (
        share(far, basis.rows * (basis.lengths * effects)[None, :]),
        share(far, moves),
    )
    signs = jnp.abs(by_effect) > 3 / 4, jnp.abs(by_size) > 1 - 1 / _OUTGROWN
    # Where the start is lost in the last half of the digits, the signs no longer matter.
    remote = share(growth > problem.eps**-0.5, jnp.abs(moves)) > 1 / 4
    gone = signs[0] & signs[1] & (by_effect * by_size > 0) & basis.is_below(problem.eps)
    # Each row of a full basis belongs to one variable.
    own = far & problem.free(at.x, at.grad) if len(gone) == problem.n else jnp.zeros_like(gone)
    inert = effects**2 <= noise if len(gone) == problem.n else own
    return (signs[0] | signs[1] | remote) & soft, gone | (own & inert), own & ~soft


def to_scan(lines: Lines, doubtful: Array) -> Array:
    """The lines that settle the `doubtful` directions of the basis."""
    return (_by_line(doubtful) | (is_mixture(lines) & jnp.any(doubtful))) & (lines.sizes > 0)


def is_mixture(lines: Lines) -> np.ndarray:
    return np.arange(len(lines.sizes)) >= FIRST_DIRECTION + len(lines.response)


def _by_line(entries: Array) -> Array:
    return jnp.pad(entries, (FIRST_DIRECTION, _MIXTURES + 1))


def _patterns(k: int) -> np.ndarray:
    """Weights of no simple ratio: all positive, and of alternating signs."""
    weights = 0.5 + (np.arange(1, k + 1) * (5**0.5 - 1) / 2) % 1
    return np.stack([weights, weights * (-1.0) ** np.arange(k)])
