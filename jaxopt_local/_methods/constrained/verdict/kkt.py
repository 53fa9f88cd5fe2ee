"""When a run of SQP ends: by the KKT errors at its iterate, or because it has stopped gaining."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._convergence.runaway import has_run_away
from ...._jax import control
from ...._linalg.kkt import Matrix
from ...._linalg.vectors import dot, largest, matvec
from ...._protocol.lagrangian import ConstrainedProblem, Scales, as_answer, excess, from_held_end
from ...._protocol.method import Point
from ...._protocol.status import Status, first_of, is_success
from . import runs
from .errors import Errors, Terms

# Steps that lower no error: so many make the tests lenient, and so many more end the run.
_NOISY, _MOST_IDLE = 8, 40
# So many steps in a row that gain nothing, yet are long, are on a tail.
_TAIL = 8


class NewtonStep(NamedTuple):
    """The solution of the quadratic model at the iterate.

    Attributes:
        move: The step.
        multipliers: Those at its end.
        gain: The most that it could change f; while restoring, half the squared violation.
        whole: Whether nothing but the constraints has cut it short.
        definite: Whether the Hessian is positive definite where the constraints leave x free.
    """

    move: Array
    multipliers: Array
    gain: Array
    whole: Array
    definite: Array


class Progress(NamedTuple):
    """Of one run.

    Attributes:
        errors: At the last iterate.
        misfit: The least squared violation so far, ...
        f: ... and the least f since then.
        idle: Iterates since either fell.
        settled: Stationary iterates in a row.
        level: Iterates in a row whose step is long, and gains nothing.
    """

    errors: Errors
    misfit: Array
    f: Array
    idle: Array
    settled: Array
    level: Array

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "Progress":
        never, none = problem.blank.f, jnp.int32(0)
        return Progress(Errors(never, never, never), never, never, none, none, none)


def decide(
    problem: ConstrainedProblem,
    record: runs.Record,
    last: Progress,
    at: Point,
    newton: NewtonStep,
    scales: Scales,
    *,
    moved: Array,
    measured: Array,
    restoring: Array,
    stuck: Array,
) -> tuple[runs.Decision, Progress]:
    """After each evaluation. It may have `moved` the iterate, and `measured` the Hessian there."""
    eps, f, gaps = problem.eps, at.aux.objective.f, excess(at.aux.values, problem.ends)
    y = jnp.where(restoring, 0, newton.multipliers)
    terms = Terms.at(at, Matrix(at.aux.jacobian), y, scales, eps)
    misfit = jnp.sum((gaps / scales.rows) ** 2)
    gain = jnp.where(restoring, eps**0.5 * newton.gain / misfit, terms.relative(newton.gain, eps))
    move = jnp.where(restoring, 0, largest(newton.move / scales.x))
    errors = Errors(largest(gaps / terms.rows), gain, move)
    nearly = errors.is_feasible(eps, np.True_)

    # A new least violation opens a new contest for f, so that no cycle can gain for ever.
    misfit = jnp.where(errors.is_feasible(eps, np.False_), 0, misfit)
    f += 4 * dot(jnp.abs(y), jnp.abs(gaps))
    mends, falls = misfit < 0.99 * last.misfit, f < last.f - 16 * eps * terms.total
    idle = jnp.where(mends | falls, 0, last.idle + 1)
    noisy = stuck | (idle >= _NOISY)
    sound = (
        newton.whole & (restoring | errors.is_feasible(eps, noisy)) & ~_climbs(problem, at, newton)
    )
    settled = jnp.where(sound & errors.is_stationary(eps, noisy), last.settled + 1, 0)
    level = jnp.where(sound & errors.is_on_tail(eps), last.level + 1, 0)
    progress = Progress(
        errors,
        jnp.where(mends, misfit, last.misfit),
        jnp.where(mends | falls, f, last.f),
        idle,
        settled,
        level,
    )
    progress = control.select(moved, progress, last)

    rests = measured & (
        (progress.settled > 1) | ((progress.settled > 0) & (errors.move <= eps**0.75))
    )
    stuck |= idle > _MOST_IDLE
    fled = has_run_away(problem, at.x, at.aux.objective.f) & (
        dot(at.aux.objective.grad, at.x - problem.x0) < 0
    )
    ending = first_of(
        (fled & nearly, Status.UNBOUNDED),
        ((rests | stuck) & restoring & ~nearly, Status.INFEASIBLE),
        (rests & ~restoring, Status.CONVERGED),
        (
            (progress.level >= _TAIL) & (dot(newton.move / scales.x, at.x / scales.x) > 0),
            Status.NO_MINIMUM,
        ),
        (stuck & nearly & ~restoring & (errors.gain <= eps**0.5), Status.PRECISION_LIMIT),
        (stuck | rests, Status.STALLED),
    )
    # After a failure some multipliers may be of rows that only the last step would have met.
    held = jnp.abs(from_held_end(at.aux.values, problem.ends, y)) <= eps**0.55 * terms.rows
    candidate = as_answer(at, jnp.where(held, y, 0), scales)
    record = runs.ranked(problem, record, candidate, nearly, terms.total, ending)
    certain = is_success(ending) & newton.definite & errors.has_collapsed(last.errors, eps)
    return runs.conclude(problem, record, ending, certain), progress


def _climbs(problem: ConstrainedProblem, at: Point, newton: NewtonStep) -> Array:
    """Beside a pole or under a logarithm, a variable leaves its bound by steps that are tiny."""
    lower, upper = problem.sides
    gaps = jnp.where(newton.move > 0, at.x - lower, upper - at.x)
    slopes, pulls = at.aux.objective.grad, matvec(at.aux.jacobian.T, newton.multipliers)
    pushed = jnp.abs(slopes + pulls) > problem.eps**0.25 * (jnp.abs(slopes) + jnp.abs(pulls))
    return jnp.any((4 * jnp.abs(newton.move) > gaps) & pushed)
