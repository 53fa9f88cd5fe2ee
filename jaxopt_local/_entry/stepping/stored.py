"""Opening what earlier releases pickled."""

import sys
import types
from functools import partial
from importlib import import_module
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._convergence.check import LastCheck
from ..._engine.loop import Carry
from ..._jax.control import select
from ..._methods.descent.bfgs import Estimate
from ..._methods.descent.descent import DescentState
from ..._methods.halting import Watch, WatchedState
from ..._methods.step_rules.wolfe import Bracket, Wolfe  # noqa: F401  # Old pickles look here.


class _Retired(tuple[Any, ...]):
    """The fields of a state whose class is gone."""

    def __new__(cls, *fields: Any) -> "_Retired":
        return super().__new__(cls, fields)


class _OldEstimate:
    def __new__(cls, inverse: Array, informed: Array, _: Array) -> Any:
        return Estimate(inverse, informed)


class _OldDescentState:
    def __new__(cls, memory: Any, search: Any, line: Any, *fields: Any) -> Any:
        if isinstance(search, _Retired):
            # Wolfe's search goes on from its next trial, with a bracket that is open again.
            zero = jnp.zeros_like(line.slope)
            search = Bracket(zero, zero, line.slope, zero + jnp.inf)
        # Version 1 did not say whether the units were measured.
        measured = fields[5] if len(fields) > 5 else None
        return DescentState(memory, search, line, *fields[:3], measured)  # type: ignore[call-arg]


_HERE, _SEARCH = "_entry.stepping.stored", "_methods.derivative_free"
# Pickles name modules and classes. Each old module, with its new one and its renamed classes.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    # Version 1.
    **{f"_doors.{name}": (f"_results.{name}", {}) for name in ("result", "fit_result", "minima")},
    **{f"_doors.{name}": (f"_entry.{name}", {}) for name in ("compare", "diagnosis")},
    "_engine.audit": (_HERE, {"Audit": "_Retired"}),
    "_engine.supervised": (_HERE, dict.fromkeys(("_State", "_Watch", "_Inquiry"), "_Retired")),
    f"{_SEARCH}.verdict": (f"{_SEARCH}.agreement", {"Leg": "Run"}),
    f"{_SEARCH}.legs": (f"{_SEARCH}.restarts", {"_Books": "_Monitor"}),
    f"{_SEARCH}.judged": (f"{_SEARCH}.own_search", {"Judged": "OwnSearch"}),
    # Version 2, and what both had.
    "_convergence.check": (_HERE, {"Memory": "_Retired"}),
    "_methods.descent.bfgs": (_HERE, {"_Memory": "_OldEstimate"}),
    "_methods.descent.descent": (_HERE, {"_State": "_OldDescentState"}),
    "_methods.constrained.interior_point": ("_methods.constrained.interior.method", {}),
    "_methods.newton.psb": ("_methods.newton.newton", {}),
    "_methods.proximal.fista": ("_methods.proximal.gradient", {}),
    "_methods.proximal.spectral": ("_methods.proximal.gradient", {}),
    "_parts.step_rules.wolfe": (_HERE, dict.fromkeys(("_Bracket", "_End"), "_Retired")),
    "_convergence.halting": ("_methods.halting", {}),
    f"{_SEARCH}.fold": (f"{_SEARCH}.search", {}),
    "_methods.scalar.parabolas": ("_methods.scalar.values", {}),
    "_methods.scalar.sections": ("_methods.scalar.values", {}),
    "_parts.linalg.krylov": ("_linalg.iterative.krylov", {}),
    "_parts.protocol": ("_protocol.method", {}),
    **{
        f"{old}.{name}": (f"{new}.{name}", {})
        for old, new, names in (
            ("_doors", "_entry.stepping", ("ask_tell", "stepper")),
            ("_entry", "_entry.stepping", ("ask_tell", "stepper")),
            ("_boundary", "_inputs", ("layout", "bounds", "constraints")),
            ("_convergence", _SEARCH, ("agreement", "restarts", "own_search")),
            ("_parts", _SEARCH, ("draws",)),
            ("_parts", "_protocol", ("box", "problem", "status")),
            ("_parts.step_rules", "_methods.step_rules", ("rule", "simple")),
        )
        for name in names
    },
}


def register_moved_modules(package: str) -> None:
    """Make the old names importable."""
    for old, (new, renamed) in _MOVED.items():
        module = sys.modules.setdefault(f"{package}.{old}", types.ModuleType(f"{package}.{old}"))
        vars(module)["__getattr__"] = partial(_find, f"{package}.{new}", renamed)


def _find(module: str, renamed: dict[str, str], name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(module), renamed.get(name, name))


def migrated(carry: Carry) -> Carry:
    """A paused solve in the present form. One of version 1 restarts from its iterate, if it can.

    A method that cannot keeps its state, and its next trial.
    """
    if carry.history is not None and carry.history.nfev is None:
        uncounted = jnp.zeros(carry.history.fun.shape, jnp.int32)
        carry = carry._replace(history=carry.history.replace(nfev=uncounted))
    unchecked = LastCheck.blank(carry.current._replace(f=jnp.full_like(carry.current.f, jnp.inf)))
    if isinstance(carry.checks, _Retired):
        return carry._replace(checks=unchecked._replace(restart=carry.checks[-1]))
    if not isinstance(carry.state, _Retired):
        return carry
    own, _, (*_, phase, _, _, postponed) = carry.state
    restarts = jnp.full(carry.nit.shape, postponed is None)
    if postponed is None:
        trial = carry.current.x
    else:
        # Phase 1 was that of the old check, whose probes put the method's trial aside.
        trial = select((phase == 1)[..., None], postponed, carry.trial)
    if isinstance(own, DescentState):
        own = own._replace(measured=carry.nfev > 0)
    checks = unchecked._replace(restart=restarts)
    watch = Watch.blank(carry.current.f)
    return carry._replace(state=WatchedState(own, watch), trial=trial, checks=checks)
