"""When a run of SQP ends: by the KKT errors at its iterate, or because it has stopped gaining."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._jax import control
from ...._linalg.kkt import Matrix
from ...._linalg.vectors import dot, largest, matvec
from ...._protocol.lagrangian import ConstrainedProblem, Scales, as_answer, excess, from_held_end
from ...._protocol.method import Point
from ...._protocol.status import Status, first_of, is_success
from . import runs
from .errors import Errors, Terms

# Steps that lower neither f nor the violation: so many loosen the tests, and so many end the run.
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
        violation: The least squared violation so far, ...
        merit: ... and the least f + 4|y|ᵀ|violation| since then.
        idle: Iterates since either fell.
        settled: Stationary iterates in a row.
        on_tail: Iterates in a row whose step is long, and gains nothing.
    """

    errors: Errors
    violation: Array
    merit: Array
    idle: Array
    settled: Array
    on_tail: Array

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
    eps, y = problem.eps, jnp.where(restoring, 0, newton.multipliers)
    terms = Terms.at(at, Matrix(at.aux.jacobian), y, scales, eps)
    now = _progress(problem, last, at, newton, scales, terms, y, restoring, stuck)
    errors, progress = now.errors, control.select(moved, now, last)

    feasible = errors.is_feasible(eps, np.True_)
    tiny_step = (progress.settled > 0) & (errors.move <= eps**0.75)
    stationary = measured & ((progress.settled > 1) | tiny_step)
    stuck |= now.idle > _MOST_IDLE
    outward = dot(newton.move / scales.x, at.x / scales.x) > 0
    ending = first_of(
        (runs.has_diverged(problem, at) & feasible, Status.UNBOUNDED),
        ((stationary | stuck) & restoring & ~feasible, Status.INFEASIBLE),
        (stationary & ~restoring, Status.CONVERGED),
        ((progress.on_tail >= _TAIL) & outward, Status.NO_MINIMUM),
        (stuck & feasible & ~restoring & (errors.gain <= eps**0.5), Status.PRECISION_LIMIT),
        (stuck | stationary, Status.STALLED),
    )

    # After a failure some multipliers may be of rows that only the last step would have met.
    held = jnp.abs(from_held_end(at.aux.values, problem.ends, y)) <= eps**0.55 * terms.rows
    candidate = as_answer(at, jnp.where(held, y, 0), scales)
    record = runs.ranked(problem, record, candidate, feasible, terms.total, ending)
    certain = is_success(ending) & newton.definite & errors.is_superlinear(last.errors, eps)
    return runs.conclude(problem, record, ending, certain), progress


def _progress(
    problem: ConstrainedProblem,
    last: Progress,
    at: Point,
    newton: NewtonStep,
    scales: Scales,
    terms: Terms,
    y: Array,
    restoring: Array,
    stuck: Array,
) -> Progress:
    """With `at` as a new iterate. While `restoring`, the gain is in the squared violation."""
    eps, gaps = problem.eps, excess(at.aux.values, problem.ends)
    squared = jnp.sum((gaps / scales.rows) ** 2)
    gain = jnp.where(restoring, eps**0.5 * newton.gain / squared, terms.relative(newton.gain, eps))
    move = jnp.where(restoring, 0, largest(newton.move / scales.x))
    errors = Errors(largest(gaps / terms.rows), gain, move)

    # Only a new least violation resets the least merit, so no cycle counts as progress for ever.
    violation = jnp.where(errors.is_feasible(eps, np.False_), 0, squared)
    merit = at.aux.objective.f + 4 * dot(jnp.abs(y), jnp.abs(gaps))
    less_violated = violation < 0.99 * last.violation
    improves = less_violated | (merit < last.merit - 16 * eps * terms.total)
    idle = jnp.where(improves, 0, last.idle + 1)

    noisy = stuck | (idle >= _NOISY)
    counts = newton.whole & (restoring | errors.is_feasible(eps, noisy))
    counts &= ~_is_leaving_bound(problem, at, newton)
    return Progress(
        errors,
        violation=jnp.where(less_violated, violation, last.violation),
        merit=jnp.where(improves, merit, last.merit),
        idle=idle,
        settled=jnp.where(counts & errors.is_stationary(eps, noisy), last.settled + 1, 0),
        on_tail=jnp.where(counts & errors.is_on_tail(eps), last.on_tail + 1, 0),
    )


def _is_leaving_bound(problem: ConstrainedProblem, at: Point, newton: NewtonStep) -> Array:
    """Beside a pole or under a logarithm the steps off a bound are tiny, though ∇L is not."""
    lower, upper = problem.sides
    gaps = jnp.where(newton.move > 0, at.x - lower, upper - at.x)
    gradient, normal = at.aux.objective.grad, matvec(at.aux.jacobian.T, newton.multipliers)
    nonzero = jnp.abs(gradient + normal) > problem.eps**0.25 * (jnp.abs(gradient) + jnp.abs(normal))
    return jnp.any((4 * jnp.abs(newton.move) > gaps) & nonzero)
