"""A step t for each variable, to suit its curvature, from differences of gradients.

A probe moves each variable by ±h√t, and |Δ∇f|/|Δx| is its curvature. As in Ruiz's equilibration,
one sweep of probes closes only part of a wide gap between scales, so sweeps go on until t settles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.iterative.equilibration import without_scatter
from ..._linalg.vectors import irregular
from ..._protocol.equation_scales import magnitudes
from ..._protocol.method import Point
from ..._protocol.proximal import Metric, ProximalProblem, steps_for

# Curvatures are averaged over so many probes, in sweeps that end once they agree.
_SAMPLES, _MOST_SWEEPS = 4, 9
# Steps have settled if their changes in a sweep agree within this factor.
_SAMPLING_ERROR = 4


class Sweep(NamedTuple):
    metric: Metric
    curvatures: Array  # From its probes so far.
    probes: Array  # The number of the probe that is being evaluated; zero if none is.


def measure(problem: ProximalProblem, sweep: Sweep, at: Point, point: Point) -> tuple[Sweep, Array]:
    """Take in `point`, if it is a probe around `at`, and name the next; at the end, `at.x`."""
    old, probing, sizes = sweep.metric.steps, sweep.probes > 0, magnitudes(problem, at.x)
    seen = jnp.abs((point.grad - at.grad) / (point.x - at.x))
    curvatures = sweep.curvatures + jnp.where(probing & jnp.isfinite(seen), seen / _SAMPLES, 0)
    swept = probing & (lax.rem(sweep.probes, jnp.int32(_SAMPLES)) == 0)
    steps = steps_for(problem, at.grad, sizes, without_scatter(curvatures * old) / old)
    change = steps / old
    settled = jnp.max(change) <= _SAMPLING_ERROR * jnp.min(change)
    done = swept & (settled | (sweep.probes >= _SAMPLES * _MOST_SWEEPS))
    steps = jnp.where(swept, steps, old)
    metric = Metric(steps, _limits(problem, at, steps, sizes), sizes)
    probe = at.x + jnp.where(done, 0, _offset(problem, metric, at.x, sweep.probes))
    curvatures, probes = jnp.where(swept, 0, curvatures), jnp.where(done, 0, sweep.probes + 1)
    return Sweep(metric, curvatures, probes), probe


def _limits(problem: ProximalProblem, at: Point, steps: Array, sizes: Array) -> Array:
    """δ = ∛eps of each variable's size, within two limits in units of √t.

    Less than δ² of the largest variable would be lost in its rounding. More than δ of that and √|f|
    together means that the size is a poor guess.
    """
    share, roots = problem.eps ** (1 / 3), jnp.sqrt(steps)
    extent = jnp.max(jnp.abs(at.x) / roots)
    most = extent + jnp.sqrt(jnp.abs(at.f))
    return share * jnp.where(most > 0, jnp.clip(sizes, share * extent * roots, most * roots), sizes)


def _offset(problem: ProximalProblem, metric: Metric, x: Array, count: Array) -> Array:
    # Not plain signs, which could cancel in every probe of a small problem.
    signs = irregular(x, count)
    direction = jnp.sqrt(metric.steps) * (signs + jnp.sign(signs))
    # Where f is nearly linear, t is huge.
    most = problem.eps ** (1 / 6) * metric.sizes
    offset = jnp.clip(metric.stride(direction) * direction, -most, most)
    if problem.box is None:
        return offset
    return jnp.where(problem.project(x + offset) == x + offset, offset, -offset)
