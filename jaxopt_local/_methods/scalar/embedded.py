"""A one-variable minimiser run inside another method, along a line."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.control import select
from ..._linalg.vectors import ratio
from ..._protocol.box import Box
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from ..._protocol.status import is_running
from .problem import ScalarMethod, ScalarProblem

# Golden sections reach the rounding of float64 in under half of these.
_MAX_EVALUATIONS = 200


class Search(NamedTuple):
    """A minimisation in progress. `trial` is the point that it waits for; at the end, the best."""

    state: Any
    best: Point
    trial: Array
    seen: Array
    finished: Array


def ray(upper: Array, eps: float, *, bracketed: bool) -> ScalarProblem:
    """Minimise from 0 up to `upper`, in units that make 1 a good first trial."""
    zero = jnp.zeros_like(upper)
    return ScalarProblem(zero, Box(zero, upper), None, eps, x1=zero + 1, bracketed=bracketed)


def flat_share(problem: Problem, tolerance: Any) -> Any:
    """The share of the first slope below which a slope counts as zero."""
    return problem.eps ** (2 / 3) if tolerance is None else tolerance


def begin(method: ScalarMethod, problem: ScalarProblem, f: Array, slope: Array) -> Search:
    """Start at 0, where the value and the slope are known already."""
    unseen = Point(problem.x0, problem.constant(jnp.inf), f, slope)
    blank = Search(method.init(problem).state, unseen, problem.x0, jnp.int32(0), jnp.asarray(False))
    return advance(method, problem, blank, f, slope)[0]


def advance(
    method: ScalarMethod, problem: ScalarProblem, search: Search, f: Array, slope: Array
) -> tuple[Search, Array]:
    """Take in the value and slope at `search.trial`. Also returns whether that is the best yet."""
    point, best = Point(search.trial, f, f, slope), search.best
    # No second derivative is at hand, so the slopes stand in for it.
    curvature = ratio(jnp.where(jnp.isfinite(f), slope - best.grad, 0), point.x - best.x)
    step = method.step(problem, search.state, best, point._replace(linear=curvature))
    accepted = step.accepted & jnp.isfinite(f)
    # A global method has a budget of its own.
    spent = (search.seen >= _MAX_EVALUATIONS) & (not method.needs_bracket)
    finished = search.finished | ~is_running(step.status) | spent | jnp.isnan(step.trial)
    best = select(accepted, point, best)
    trial = jnp.where(finished, best.x, problem.project(step.trial))
    return Search(step.state, best, trial, search.seen + 1, finished), accepted
