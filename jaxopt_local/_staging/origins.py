"""Whose code a function is. A wrong answer here costs a compile, and never changes a result."""

import functools
import os
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax

_LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(jax.__file__)) + os.sep,
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<frozen",
)


@functools.lru_cache(maxsize=4096)
def is_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


def may_read_numbers(objects: Iterable[Any]) -> bool:
    """False for functions whose numbers all stand in their code, where XLA should see them."""
    pending, seen = list(objects), set()
    while pending:
        value = pending.pop()
        if isinstance(value, types.FunctionType):
            if value not in seen:
                seen.add(value)
                pending += _variables(value)
        elif isinstance(value, types.ModuleType):
            if not is_library(getattr(value, "__file__", None) or "<frozen"):
                return True
        elif not isinstance(value, str | type | types.NoneType | jax.stages.Wrapped):
            return True
    return False


def _variables(function: types.FunctionType) -> Iterator[Any]:
    yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    for cell in function.__closure__ or ():
        if cell != types.CellType():  # An empty one is not yet assigned.
            yield cell.cell_contents
    codes = [] if is_library(function.__code__.co_filename) else [function.__code__]
    for code in codes:
        codes += [part for part in code.co_consts if isinstance(part, types.CodeType)]
        yield from map(function.__globals__.get, code.co_names)
