"""Whether two traced programs compute the same. Where that cannot be told, they differ."""

import dataclasses
import dis
import functools
import os
import sysconfig
import types
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._jax.programs import opened

_WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_CONSTANT = (int, float, complex, str, np.generic, np.dtype, types.FunctionType)
_LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(jax.__file__)) + os.sep,
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<frozen",
)


@functools.lru_cache(maxsize=4096)
def is_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


class Comparison:
    """One comparison of two programs, or of any of their parts.

    Attributes:
        skipped_rules: Whether it passed a derivative rule, which is Python code not yet traced.
    """

    def __init__(self) -> None:
        self.skipped_rules = False
        self._entered: dict[tuple[int, int], Any] = {}

    def same(self, a: Any, b: Any) -> bool:
        if a is b or (id(a), id(b)) in self._entered:
            return True
        if type(a) is not type(b) or isinstance(a, jax.core.Tracer):
            return False
        if isinstance(a, ClosedJaxpr | Jaxpr | types.FunctionType):
            # These may be recursive or repeated, so each pair is compared once. It may count as
            # equal meanwhile, since any difference fails the whole comparison.
            self._entered[id(a), id(b)] = a, b
            if isinstance(a, types.FunctionType):
                return self._same_function(a, b)
            (wiring, contents), (other_wiring, other_contents) = self._parts(a), self._parts(b)
            return wiring == other_wiring and self.same(contents, other_contents)
        if isinstance(a, tuple | list):
            return len(a) == len(b) and all(map(self.same, a, b))
        if isinstance(a, dict):
            return list(a) == list(b) and all(map(self.same, a.values(), b.values()))
        if dataclasses.is_dataclass(a) and hasattr(a, "callback_func"):
            # JAX's wrapper of a callback would compare it by identity.
            names = [field.name for field in dataclasses.fields(a)]
            return all(self.same(getattr(a, name), getattr(b, name)) for name in names)
        try:
            if hasattr(a, "__array__") or isinstance(a, float):
                a, b = np.asarray(a), np.asarray(b)
                return (a.shape, a.dtype, a.tobytes()) == (b.shape, b.dtype, b.tobytes())
            return bool(a == b)
        except (TypeError, ValueError):
            return False

    def _parts(self, program: Any) -> tuple[Any, list[Any]]:
        """Its wiring, with the variables numbered in order; and its constants and parameters."""
        jaxpr = opened(program)
        numbers: dict[Any, int] = {}
        contents = [*getattr(program, "consts", ()), *map(self._parameters, jaxpr.eqns)]

        def named(atom: Any) -> tuple[Any, int | None]:
            if not isinstance(atom, Literal):
                return atom.aval, numbers.setdefault(atom, len(numbers))
            contents.append(np.asarray(atom.val))
            return atom.aval, None

        inputs = list(map(named, [*jaxpr.constvars, *jaxpr.invars]))
        steps = [(e.primitive, e.ctx, *map(named, [*e.invars, *e.outvars])) for e in jaxpr.eqns]
        return (inputs, steps, list(map(named, jaxpr.outvars))), contents

    def _parameters(self, equation: Any) -> Any:
        if equation.primitive.name not in _WITH_RULES:
            return equation.params
        self.skipped_rules = True
        return equation.params["call_jaxpr"]

    def _same_function(self, a: types.FunctionType, b: types.FunctionType) -> bool:
        """A library's wrapper is the same if what it wraps is. A user's callback may mutate its
        closure, so the objects in that must be identical or immutable.
        """
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        if not self.same((a.__defaults__, a.__kwdefaults__), (b.__defaults__, b.__kwdefaults__)):
            return False
        pairs = zip(a.__closure__ or (), b.__closure__ or (), strict=True)
        cells = [(left, right) for left, right in pairs if left is not right]
        try:
            held = [(left.cell_contents, right.cell_contents) for left, right in cells]
        except ValueError:  # Not yet assigned.
            return False
        if held and not is_library(a.__code__.co_filename):
            rebinds = any(step.opname == "STORE_DEREF" for step in dis.get_instructions(a))
            if rebinds or not all(x is y or isinstance(x, _CONSTANT) for x, y in held):
                return False
        return all(self.same(x, y) for x, y in held)
