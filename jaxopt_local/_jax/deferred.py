"""A program for accelerators that is traced only if one is compiled for.

`lax.platform_dependent` traces every branch, and a batch's program for accelerators takes longer
to trace than its program for the CPU. Where none is installed, only an export can want it.
"""

import importlib.util
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir

from . import control
from .programs import opened

T = TypeVar("T")

_call = Primitive("traced_when_lowered")
_call.multiple_results = True
_call.def_impl(lambda *arrays, function, types: function(*arrays))
_call.def_abstract_eval(lambda *arrays, function, types: types)
mlir.register_lowering(
    _call, mlir.lower_fun(lambda *arrays, function, types: function(*arrays), multiple_results=True)
)


def by_platform(cpu: Callable[..., T], accelerator: Callable[..., T], *arrays: Any) -> T:
    """Either function of the `arrays`. They close over no tracer, and get no derivative."""
    cpu = jax.jit(cpu)
    program, shapes = jax.make_jaxpr(cpu, return_shape=True)(*arrays)
    types = tuple(program.out_avals)
    # JAX must see effects and shardings as it traces, and a model of a GPU's cost reads the trace.
    if opened(program).effects or control.has_mesh((program.in_avals, types)) or has_accelerator():
        return control.by_platform(lambda: cpu(*arrays), lambda: accelerator(*arrays))
    flat = control.in_present_settings(lambda *arrays: jax.tree.leaves(accelerator(*arrays)))
    structure: Any = jax.tree.structure(shapes)
    return control.by_platform(
        lambda: cpu(*arrays), lambda: structure.unflatten(_deferred(flat, types)(*arrays))
    )


def has_accelerator() -> bool:
    """Whether there is one, or the compiler for one."""
    return importlib.util.find_spec("jax_plugins") is not None or jax.default_backend() != "cpu"


def _deferred(function: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    @custom_vmap
    def call(*arrays: Any) -> list[Any]:
        return _call.bind(*arrays, function=function, types=types)

    @call.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Any) -> tuple[list[Any], list[bool]]:
        mapped = jax.vmap(function, tuple(0 if flag else None for flag in batched), axis_size=size)
        stacked = tuple(jax.core.ShapedArray((size, *aval.shape), aval.dtype) for aval in types)
        return _deferred(mapped, stacked)(*arrays), [True] * len(types)

    return call
