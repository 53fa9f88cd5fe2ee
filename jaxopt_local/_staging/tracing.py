"""Trace a user's function once, turning all that it closes over into explicit inputs."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._jax import control
from .._jax.struct import PyTree, Struct, static, zeros
from . import readings
from .lifting import Program, lift
from .staging import ConcreteValueError, VaryingError

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Traced(Struct):
    """A function of one array. Its pytree leaves are the values that it closed over."""

    constants: list[Array]
    program: Program = static()
    source: Callable[[Array], Any] | None = static(default=None)  # Run as it is, to debug it.

    def __call__(self, x: Array) -> Any:
        if self.source is not None:
            return self.source(x)
        x = control.vary(x, control.axes_of(self.program.closed.in_avals[-1]))
        return self.program.run(self.constants, x)

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        return self.program.output

    @property
    def primitives(self) -> frozenset[str]:
        return self.program.primitives

    def zeros(self) -> PyTree:
        """An output of zeros."""
        return zeros(self.output)


def trace(function: Callable[[Array], Any], x: Array) -> Traced:
    """Trace `function` at arrays like `x`, which comes from the numeric inputs of `staged`."""
    program, constants = lift(function, x, reads_refs=True)
    axes = control.varying_axes(constants).union(*map(control.axes_of, program.closed.out_avals))
    if not axes <= control.varying_axes(x):
        raise VaryingError(axes)
    debugging = jax.config.jax_disable_jit and not control.is_tracing()
    return Traced(constants, program, function if debugging else None)


def call(name: str, function: Callable[..., Any], x: PyTree, args: tuple[Any, ...]) -> Any:
    """`function(x, *args)` for a user's function, which each call traces. `name` is for errors."""
    if jax.config.jax_disable_jit:
        return _apply(name, function, args, x)
    return readings.run(_apply, name, function, args, x)


def _apply(name: str, function: Callable[..., Any], args: tuple[Any, ...], x: PyTree) -> Any:
    try:
        output = function(x, *args)
    except (*_NEEDS_VALUES, ValueError) as error:
        # NumPy wraps the error when a traced value is stored into one of its arrays.
        if not isinstance(error, _NEEDS_VALUES) and not isinstance(error.__cause__, _NEEDS_VALUES):
            raise
        raise ConcreteValueError(_cure(name, error)) from error
    if output is None:
        raise TypeError(f"{name} returned None. Is its return statement missing?")
    return output


def _cure(name: str, error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause = "uses Python's if, while, min or max on a traced value. Use jnp.where or lax.cond"
    else:
        cause = (
            "needs the concrete value of a traced array, as NumPy, math, float() and boolean "
            "masks do. Use jax.numpy throughout"
        )
    wrapped = f"jo.black_box({name}), with shape= if it returns more than one number"
    if name == "model":
        wrapped = "jo.black_box(model, shape=np.shape(ydata))"
    return (
        f"{name} {cause}; or, if it cannot be written in JAX, pass {wrapped}. That calls it "
        "through jax.pure_callback."
    )
