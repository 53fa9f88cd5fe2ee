"""The test for plateaus, around a method that has none of its own."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._parts import control
from ..._parts.problem import Problem
from ..._parts.protocol import Point, Step
from ..._parts.status import Status, code, first_of, is_success
from . import probing
from .dense_model import DenseModel
from .site import Site, compare, survey
from .wrapper import Wrapper


class _Check(NamedTuple):
    site: Site
    probes: probing.Probing


class PlateauChecked(Wrapper):
    """Runs a method, and probes before a success at which some variable has no effect."""

    def watch(self, problem: Problem) -> _Check:
        return _Check(Site.blank(problem), probing.idle())

    def step(self, problem: Problem, state: Any, current: Point, point: Point) -> Step:
        step, (site, probes) = self.method.step(problem, state[0], current, point), state[1]
        fresh, begun = ~jnp.isfinite(current.f), probes.made > 0
        accepted = (step.accepted | fresh) & ~begun
        at, change = (
            control.select(accepted, point.bare(), current),
            compare(site, current, point).change,
        )
        site = control.select(
            accepted, survey(problem, point, DenseModel.columns(point), site.origin, fresh), site
        )

        def probe() -> tuple[probing.Probing, Array, Array]:
            units = site.sizes(at.x)
            after, trial, status = probing.advance(
                problem, probes, code(step.status), change, site, at, units, None
            )
            lower = begun & (change < -probing.least_change(problem, site))
            return after, trial, first_of((lower, Status.STALLED), otherwise=status)

        inert = problem.free(at.x, at.grad) & probing.has_no_effect(problem, site, at.x)
        doubtful = is_success(code(step.status)) & jnp.any(inert) & probing.has_misfit(site)
        usual = (probes, step.trial, code(step.status))
        probes, trial, status = control.rarely(begun | doubtful, probe, usual)
        return step._replace(
            state=(step.state, _Check(site, probes)),
            trial=trial,
            accepted=accepted,
            completed=None if step.completed is None else step.completed & ~begun,
            status=status,
        )
