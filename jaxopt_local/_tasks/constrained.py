"""Constraints, for every entry point that takes them: the method and the task."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.task import Task
from .._formulations.lagrangian import Lagrangian, trace_lagrangian
from .._inputs.layout import Layout
from .._inputs.sparsity import Sparsity
from .._jax.memory import is_too_large
from .._linalg.sparse.kkt_pattern import KKTPattern
from .._methods.constrained.augmented_lagrangian import AugmentedLagrangian
from .._methods.constrained.base import Constrained
from .._methods.constrained.interior.method import InteriorPoint
from .._methods.constrained.sqp import SQP
from .._methods.constrained.verdict.constrained_minimum import ConstrainedCheck
from .._methods.derivative_free.own_search import OwnSearch, needs_restarts
from .._methods.derivative_free.quadratic_model import QuadraticModel
from .._methods.derivative_free.search import Scaled
from .._methods.halting import Watched
from .._protocol.lagrangian import ConstrainedProblem
from .._protocol.method import Method
from .._sizes import LARGEST_WITHOUT_PATTERN, MOST_WORK
from .choosing import Catalogue
from .kkt_structure import kkt_pattern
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

# A dense factorisation does so many times the arithmetic of the frontal loop in the same time.
_LIBRARY_SPEED = 20


def is_constrained(settings: Settings, inputs: Inputs) -> bool:
    return bool(settings.constraints) or is_for_constraints(given_method(settings, inputs))


def is_for_constraints(method: Any) -> bool:
    if isinstance(method, str):
        return CONSTRAINED.knows(method) and not MINIMISERS.knows(method)
    return issubclass(method if isinstance(method, type) else type(method), Constrained)


def _given(settings: Settings, inputs: Inputs) -> Method | None:
    given = given_method(settings, inputs)
    name = given.lower() if isinstance(given, str) else None
    if name in _WITHOUT_DERIVATIVES or isinstance(given, QuadraticModel):
        return AugmentedLagrangian(given)
    if given is None or isinstance(given, Constrained):
        return given
    is_minimiser = name and MINIMISERS.knows(name) and not CONSTRAINED.knows(name)
    if is_minimiser or isinstance(given, Method):
        name = repr(given) if name else type(given).__name__
        raise ValueError(
            f"method {name} cannot honour constraints. Leave method out, use 'sqp' or "
            "'interior-point', or put a minimiser inside 'augmented-lagrangian': "
            "method=jo.AugmentedLagrangian(minimiser)."
        )
    return CONSTRAINED.choose(given)


def constrained_task(
    objective: Any,
    args: tuple[Any, ...],
    settings: Settings,
    inputs: Inputs,
    layout: Layout,
    describe: Describe,
    estimated: bool = False,
    sign: int = 1,
) -> Task:
    """The task of making `objective` small under the constraints.

    `describe` makes a result without them. `estimated` asks for a Hessian by differences.
    """

    def with_minimiser(method: Any) -> Any:
        if not isinstance(method, AugmentedLagrangian):
            return method
        own = settings._replace(method=method.method), inputs._replace(method=None)
        return method.replace(method=choose_method(MINIMISERS, *own, layout, default_minimiser(n)))

    x0, n = layout.flatten(inputs.x0), layout.size
    method = with_minimiser(_given(settings, inputs))
    order = method.order if method else 1
    lagrangian = trace_lagrangian(
        objective, settings.constraints, args, layout, x0, order=order, estimated=estimated
    )
    m, pattern = lagrangian.ends.lower.size, None
    if n + m > LARGEST_WITHOUT_PATTERN and isinstance(method, InteriorPoint | None):
        given = (settings.hess_sparsity or Sparsity()).of_hessian(layout)
        pattern = _narrow(kkt_pattern(lagrangian, given, n), layout)
        if given is not None and pattern is not None:
            lagrangian = lagrangian.replace(hess=lagrangian.hess.replace(pattern=pattern.hessian))
    method = method or with_minimiser(InteriorPoint() if pattern else _default(lagrangian, n))
    if isinstance(method, AugmentedLagrangian):
        steps = 10 * method.method.default_max_steps(n)
    else:
        if pattern is None:
            _refuse_huge_matrices(method, m, layout)
        lagrangian, steps = lagrangian.replace(dense=True, pattern=pattern), None
    task = make_task(
        lagrangian, method, settings, inputs, layout, Described(describe), max_steps=steps
    )
    problem = ConstrainedProblem(
        **vars(task.problem.replace(pattern=pattern)),
        ends=lax.stop_gradient(lagrangian.ends),
        blank=lagrangian.blank(task.problem, method.order),
        exact_hessian=lagrangian.hess.is_autodiff,
        multipliers=_first_multipliers(inputs.multipliers, lagrangian, sign),
    )
    return _with_check(task.replace(problem=problem), lagrangian)


def _narrow(pattern: KKTPattern | None, layout: Layout) -> KKTPattern | None:
    """The pattern, if its front is less work than dense matrices are, and not too much."""
    if pattern is None:
        return None
    work = pattern.size * pattern.front.width**2
    faster = _LIBRARY_SPEED * work < pattern.size * pattern.n**2
    fits = not is_too_large(pattern.size, 4 * pattern.front.width, layout.dtype)
    return pattern if faster and fits and work <= MOST_WORK else None


def _first_multipliers(given: list[Any] | None, lagrangian: Lagrangian, sign: int) -> Array | None:
    if given is None:
        return None
    flat = []
    for place, (part, own) in enumerate(zip(lagrangian.parts, given, strict=True)):
        leaves = list(map(jnp.ravel, jax.tree.leaves(own)))
        if [leaf.size for leaf in leaves] != part.rows.sizes:
            raise ValueError(
                f"multipliers[{place}] must be shaped like the value of its constraint, "
                f"{part.rows.shapes}, not {jax.tree.map(jnp.shape, own)}."
            )
        flat += [leaf.astype(lagrangian.ends.lower.dtype) for leaf in leaves]
    y = lax.stop_gradient(jnp.concatenate([lagrangian.ends.lower[:0], *flat]))
    return jnp.where(jnp.isfinite(y), -sign * y, 0)


def _default(lagrangian: Lagrangian, n: int) -> Method:
    """A function without second derivatives is usually costly, and SQP calls it less often."""
    m = lagrangian.ends.lower.size
    if n + m <= LARGEST_WITHOUT_PATTERN and not lagrangian.hess.is_autodiff:
        return SQP()
    return InteriorPoint() if (n + m) * n**2 <= MOST_WORK else AugmentedLagrangian()


def _refuse_huge_matrices(method: Method, m: int, layout: Layout) -> None:
    n, cure = layout.size, f"Use method={CONSTRAINED.large!r}, which needs no matrix."
    if isinstance(method, InteriorPoint):
        cure += (
            " No narrow band was found: to have one, give a sum over many variables its own "
            "variable, or pass jac_sparsity to each Constraint and hess_sparsity to the solve."
        )
    if is_too_large(max(m, n), n, layout.dtype):
        raise ValueError(
            f"method {type(method).__name__} would factorise dense matrices of {n:,} variables and "
            f"{m:,} constraints, which is too much. {cure}"
        )


def _with_check(task: Task, lagrangian: Lagrangian) -> Task:
    """The minimiser inside an augmented Lagrangian gets the check that it would have alone."""
    method, problem = task.method, task.problem
    assert isinstance(problem, ConstrainedProblem)
    sources = [part.jac for part in (lagrangian.objective, *lagrangian.parts)]
    if not isinstance(method, AugmentedLagrangian):
        own = ConstrainedCheck(method.safeguarded, minimum_check(method, *sources).suspect)
        return task.replace(check=own if problem._checked and problem.pattern is None else None)
    inner, check = method.method, None
    if inner.order:
        check = minimum_check(inner, *sources) if problem._checked else None
        inner = inner if inner._halts else Watched(inner)
    elif isinstance(inner, Scaled):
        # Later rounds start where variables may be zero, which says nothing of their scale.
        inner = inner.replace(scale=inner.first_scale(lax.stop_gradient(problem)))
    elif needs_restarts(inner, problem, problem.blank):
        inner = OwnSearch(method=inner, blank=problem.blank)
    return task.replace(method=method.replace(method=inner), check=check)
