"""What a Python function reads besides its arguments, so that a change in it can be noticed.

The walk follows closure cells, defaults, and the globals and attributes that the user's code
names. It does not enter the code of installed libraries.
"""

import dis
import functools
import numbers
import os
import sys
import sysconfig
import types
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(jax.__file__)) + os.sep,
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<frozen",
)
_VALUES = frozenset({int, float, complex, bool, str, bytes, type(None), range, slice})
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")
# Python calls these without the code naming them.
_UNNAMED = frozenset({"__call__", "__getitem__", "__getattr__", "__wrapped__"})
# Larger arrays and containers are sampled, so that the walk stays cheaper than a small solve.
_MOST_ENTRIES, _MOST_ITEMS = 4096, 64


class Reads:
    """A record of all that can be reached from `roots`. It keeps no function or array alive."""

    def __init__(self, roots: Sequence[Any]) -> None:
        self._names = _UNNAMED
        # A method that is found late may name an attribute that was passed over.
        while not (walk := _Walk(roots, self._names)).named <= self._names:
            self._names |= walk.named
        self._marks, self.has_numbers = walk.marks, walk.has_numbers

    def is_current(self, roots: Sequence[Any]) -> bool:
        return _Walk(roots, self._names).marks == self._marks


@functools.lru_cache(maxsize=4096)
def is_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that it and its nested functions load, and all that may name an attribute."""
    loaded = {i.argval for i in dis.get_instructions(code) if i.opname in _LOADS}
    # A string may be meant for `getattr`.
    names = {*code.co_names, *(part for part in code.co_consts if isinstance(part, str))}
    for part in code.co_consts:
        if isinstance(part, types.CodeType):
            loaded, names = loaded | _names_in(part)[0], names | _names_in(part)[1]
    return frozenset(loaded), frozenset(names)


def _is_library_module(name: Any) -> bool:
    if name == "__main__":
        return False
    module = sys.modules.get(name)
    return module is not None and is_library(getattr(module, "__file__", None) or "<frozen")


class _Walk:
    def __init__(self, roots: Sequence[Any], names: frozenset[str]) -> None:
        self.marks: list[Any] = []
        self.named: set[str] = set()
        self.has_numbers = False
        self._names = names
        # The roots themselves are the caller's to compare.
        seen = {id(root): (place, root) for place, root in enumerate(roots)}
        pending = [part for root in roots for part in self._parts(root)]
        while pending:
            value = pending.pop()
            self.has_numbers = self.has_numbers or isinstance(value, numbers.Number)
            if type(value) in _VALUES or isinstance(value, np.generic):
                self.marks.append((type(value), value if value == value else "nan"))
            elif id(value) in seen:
                self.marks.append(seen[id(value)][0])
            else:
                seen[id(value)] = len(seen), value
                self.marks.append(_identity(value))
                pending += self._parts(value)

    def _parts(self, value: Any) -> Iterable[Any]:
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.ModuleType):
            return () if _is_library_module(value.__name__) else self._attributes(vars(value))
        if isinstance(value, np.ndarray | jax.Array):
            self.has_numbers = True
            return _contents(value) if isinstance(value, np.ndarray) else ()
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, functools.partial):
            return value.func, *value.args, *value.keywords.values()
        if isinstance(value, property):
            return (value.fget,)
        if isinstance(value, staticmethod | classmethod):
            return (value.__func__,)
        if isinstance(value, type):
            own = (base for base in value.__mro__ if not _is_library_module(base.__module__))
            return [part for base in own for part in self._attributes(vars(base))]
        if isinstance(value, dict):
            return len(value), *_sample(list(value)), *_sample(list(value.values()))
        if isinstance(value, list | tuple):
            return len(value), type(value), *_sample(value)
        return self._instance_parts(value)

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        parts = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        for cell in function.__closure__ or ():
            try:
                parts.append(cell.cell_contents)
            except ValueError:  # Not yet assigned.
                parts.append(None)
        if is_library(function.__code__.co_filename):
            return parts
        (loaded, names), scope = _names_in(function.__code__), function.__globals__
        self.named |= names
        self.marks.append(function.__code__)
        return parts + [scope[name] for name in loaded if name in scope]

    def _instance_parts(self, instance: Any) -> list[Any]:
        kind = type(instance)
        # A black box reads its values as it runs, and a jitted function keeps JAX's own rule.
        if kind.__module__.partition(".")[0] == _PACKAGE or isinstance(
            instance, jax.stages.Wrapped
        ):
            return []
        parts = [kind, *self._attributes(getattr(instance, "__dict__", {}))]
        slots = self._names.intersection(getattr(kind, "__slots__", ()))
        return parts + [getattr(instance, name, None) for name in sorted(slots)]

    def _attributes(self, scope: Any) -> list[Any]:
        return [value for name, value in scope.items() if name in self._names]


def _identity(value: Any) -> Any:
    """A new object may get a dead one's id, but not its weak reference."""
    if type(value).__weakrefoffset__:
        return id(value), weakref.ref(value)
    has_parts = isinstance(value, dict | list | tuple) or hasattr(value, "__dict__")
    return type(value) if has_parts else (id(value), value)


def _sample(items: Sequence[Any]) -> Sequence[Any]:
    return items[:: len(items) // _MOST_ITEMS + 1]


def _contents(array: np.ndarray) -> tuple[Any, ...]:
    """NumPy's arrays, unlike JAX's, can be changed in place."""
    if array.size > _MOST_ENTRIES:
        array = np.asarray(array.flat[:: array.size // _MOST_ITEMS + 1])
    return (array.tobytes(),)
