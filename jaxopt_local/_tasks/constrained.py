"""Constraints, for every entry point that takes them: the method and the task."""

from typing import Any

from jax import lax

from .._convergence.minimum import MinimumCheck
from .._engine.task import Task
from .._formulations.lagrangian import trace_lagrangian
from .._inputs.layout import Layout
from .._jax.memory import is_too_large
from .._methods.constrained.augmented_lagrangian import AugmentedLagrangian
from .._methods.constrained.base import Constrained
from .._methods.constrained.interior_point import InteriorPoint
from .._methods.constrained.sqp import SQP
from .._methods.constrained.verdict.constrained_minimum import ConstrainedCheck
from .._methods.derivative_free.own_search import OwnSearch, needs_restarts
from .._methods.derivative_free.quadratic_model import QuadraticModel
from .._methods.derivative_free.search import Scaled
from .._methods.halting import Watched
from .._protocol.lagrangian import ConstrainedProblem
from .._protocol.method import Method
from .choosing import Catalogue
from .minimisers import MINIMISERS, default_minimiser, minimum_check
from .pipeline import Inputs, Settings, choose_method, given_method, make_task
from .wrapped import Describe, Described

CONSTRAINED = Catalogue(
    entry=Constrained.solves[0],
    methods={
        "sqp": SQP,
        "interior-point": InteriorPoint,
        "augmented-lagrangian": AugmentedLagrangian,
    },
    aliases={"slsqp": "sqp", "trust-constr": "interior-point", "ipopt": "interior-point"},
    large="augmented-lagrangian",
)
_WITHOUT_DERIVATIVES = ("quadratic-model", "cobyla", "cobyqa", "powell")

# SQP pivots once for each active row. Beyond this many variables and constraints together, the
# interior-point method is at worst a little slower in the benchmark, and at best many times faster.
_LARGEST_FOR_SQP = 150
# The interior-point method minds ill-conditioning less than the augmented Lagrangian does, so it
# stays the default while a step takes no more than this work, which is a fraction of a second.
_MOST_DENSE_WORK = 2 * 10**9


def is_constrained(settings: Settings, inputs: Inputs) -> bool:
    return bool(settings.constraints) or is_for_constraints(given_method(settings, inputs))


def is_for_constraints(method: Any) -> bool:
    if isinstance(method, str):
        return CONSTRAINED.knows(method) and not MINIMISERS.knows(method)
    return issubclass(method if isinstance(method, type) else type(method), Constrained)


def _needs_derivatives(settings: Settings, inputs: Inputs, layout: Layout) -> bool:
    method = _given(settings, inputs)
    return (
        not isinstance(method, AugmentedLagrangian)
        or _minimiser(method, settings, inputs, layout).order > 0
    )


def _given(settings: Settings, inputs: Inputs) -> Method | None:
    given = given_method(settings, inputs)
    name = given.lower() if isinstance(given, str) else None
    if name in _WITHOUT_DERIVATIVES or isinstance(given, QuadraticModel):
        return AugmentedLagrangian(given)
    if given is None or isinstance(given, Constrained):
        return given
    if isinstance(given, Method) or (
        isinstance(given, str) and MINIMISERS.knows(given) and not CONSTRAINED.knows(given)
    ):
        name = repr(given) if isinstance(given, str) else type(given).__name__
        raise ValueError(
            f"method {name} cannot honour constraints. Leave method out, use 'sqp' or "
            "'interior-point', or put a minimiser inside 'augmented-lagrangian': "
            "method=jo.AugmentedLagrangian(minimiser)."
        )
    return CONSTRAINED.choose(given)


def _minimiser(
    outer: AugmentedLagrangian, settings: Settings, inputs: Inputs, layout: Layout
) -> Method:
    own = settings._replace(method=outer.method), inputs._replace(method=None)
    return choose_method(MINIMISERS, *own, layout, default_minimiser(layout.size))


def constrained_task(
    objective: Any,
    args: tuple[Any, ...],
    settings: Settings,
    inputs: Inputs,
    layout: Layout,
    describe: Describe,
    estimated: bool = False,
) -> Task:
    """The task of making `objective` small under the constraints.

    `describe` makes a result without them. `estimated` asks for a Hessian by differences.
    """
    lagrangian = trace_lagrangian(
        objective, settings.constraints, args, layout, layout.flatten(inputs.x0),
        order=_needs_derivatives(settings, inputs, layout), estimated=estimated,
    )  # fmt: skip
    m = lagrangian.ends.lower.size
    method = _given(settings, inputs) or _default(layout.size, m)
    if isinstance(method, AugmentedLagrangian):
        inner = _minimiser(method, settings, inputs, layout)
        method, steps = method.replace(method=inner), 10 * inner.default_max_steps(layout.size)
    else:
        method = choose_method(
            CONSTRAINED, settings, inputs._replace(method=method), layout, method
        )
        lagrangian, steps = lagrangian.replace(dense=True), None
        _refuse_huge_jacobian(method, m, layout)
    task = make_task(
        lagrangian, method, settings, inputs, layout, Described(describe), max_steps=steps
    )
    problem = ConstrainedProblem(
        **vars(task.problem),
        ends=lax.stop_gradient(lagrangian.ends),
        blank=lagrangian.blank(task.problem, method.order),
        exact_hessian=lagrangian.hess.is_autodiff,
    )
    task = task.replace(problem=problem)
    if isinstance(method, AugmentedLagrangian):
        return _with_checked_rounds(task)
    if isinstance(method, InteriorPoint):
        task = task.replace(method=SQP(), opening=method)
    if not problem._checked:
        return task
    return task.replace(check=ConstrainedCheck(**vars(_minimum_check(task.method, task))))


def _minimum_check(method: Method, task: Task) -> MinimumCheck:
    lagrangian: Any = task.formulation
    sources = [part.jac for part in (lagrangian.objective, *lagrangian.parts)]
    return minimum_check(method, *sources)


def _default(n: int, m: int) -> Method:
    if n + m <= _LARGEST_FOR_SQP:
        return SQP()
    return InteriorPoint() if (n + m) * n**2 <= _MOST_DENSE_WORK else AugmentedLagrangian()


def _refuse_huge_jacobian(method: Method, m: int, layout: Layout) -> None:
    if is_too_large(m, layout.size, layout.dtype):
        raise ValueError(
            f"method {type(method).__name__} stores the constraints' Jacobian, {m:,} by "
            f"{layout.size:,}, which would not fit in memory. Use method={CONSTRAINED.large!r}."
        )


def _with_checked_rounds(task: Task) -> Task:
    """Give the minimiser inside an augmented Lagrangian the check that it would have alone."""
    outer, problem = task.method, task.problem
    assert isinstance(outer, AugmentedLagrangian) and isinstance(problem, ConstrainedProblem)
    inner, check = outer.method, None
    if inner.order:
        check = _minimum_check(inner, task) if problem._checked else None
        inner = inner if inner._halts else Watched(inner)
    elif isinstance(inner, Scaled):
        # Later rounds start where variables may be zero, which says nothing of their scale.
        inner = inner.replace(scale=inner.first_scale(lax.stop_gradient(problem)))
    elif needs_restarts(inner, problem, problem.blank):
        inner = OwnSearch(method=inner, blank=problem.blank)
    return task.replace(method=outer.replace(method=inner), check=check)
