"""`prox=`, for every entry point that takes it."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from .._convergence.proximal import ProximalCheck
from .._engine.task import Task
from .._formulations.composite import Composite
from .._inputs.layout import Layout
from .._inputs.terms import may_be_a_set, trace_term
from .._methods.proximal.base import Proximal
from .._methods.proximal.gradient import FISTA, SpectralProximal, SpectralThenFISTA
from .._protocol.method import Method
from .._protocol.proximal import ProximalProblem
from .choosing import Catalogue
from .minimisers import MINIMISERS
from .pipeline import Inputs, Settings, choose_method, given_method, make_task
from .wrapped import Describe, Described

PROXIMAL = Catalogue(
    entry=Proximal.solves[0],
    methods={"spectral": SpectralProximal, "fista": FISTA},
    aliases={"proximal-gradient": "fista", "sparsa": "spectral"},
    large="fista",
)


def proximal_task(
    objective: Any, settings: Settings, inputs: Inputs, layout: Layout, describe: Describe
) -> Task:
    """The task of making `objective` and the term small together."""
    assert settings.prox is not None
    given = given_method(settings, inputs)
    is_smooth_name = isinstance(given, str) and MINIMISERS.knows(given)
    if is_smooth_name or (isinstance(given, Method) and not isinstance(given, Proximal)):
        raise ValueError(f"method {given!r} cannot honour prox. Leave method out, or use 'fista'.")
    method = choose_method(PROXIMAL, settings, inputs, layout, SpectralThenFISTA())
    task = make_task(
        objective, method, settings, inputs, layout, Described(describe), ProximalCheck(True)
    )
    term = trace_term(settings.prox, layout, task.problem.x0, task.problem.box)
    fixed, x0 = lax.stop_gradient((term, task.problem.x0))
    problem = ProximalProblem(**vars(task.problem), term=fixed)
    if may_be_a_set(settings.prox):
        # With a step of zero, the prox of a penalty is the identity and that of a set projects.
        problem = problem.replace(x0=fixed.prox(x0, jnp.zeros_like(x0)))
    return task.replace(formulation=Composite(objective, term, objective.eps), problem=problem)
