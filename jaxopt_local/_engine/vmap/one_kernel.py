"""Compiling a small solve into one native kernel on the CPU.

Run op by op, a small solve spends nine tenths of its time on dispatch. JAX 0.12 avoids that by
itself, for a loop that holds no library call. JAX 0.10 has the same code generator but uses it
only for tiny loops, so there the solve is marked for it. Later releases are left to decide.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from ..._jax.programs import closure_converted, equations
from ..._sizes import LARGEST_IN_ONE_KERNEL

T = TypeVar("T")

_NEEDS_MARK = jax.__version_info__[:2] == (0, 10)
_SUPPORTED = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos
    cosh custom_jvp_call custom_linear_solve custom_vjp_call custom_vmap_call digamma div
    dot_general dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg
    nextafter not or pad platform_index pow random_bits random_fold_in random_split random_unwrap
    random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    xor optimization_barrier pvary
    """.split()  # noqa: SIM905
)


def wants_mark(solve: Callable[..., Any], *inputs: Any) -> bool:
    """Whether `solve` needs the mark, and holds only what that code generator can take."""
    if not _NEEDS_MARK:
        return False
    return all(map(_is_supported, equations(jax.make_jaxpr(solve)(*inputs))))


def marked(function: Callable[[], T]) -> T:
    """Call `function` as one kernel."""
    run, constants, _ = closure_converted(function)

    # XLA aborts the process if a kernel has an input that it does not use. So the kernel hands
    # each one back, between barriers that keep JAX from pruning it and XLA from folding it in.
    @jax.jit
    def kernel(inputs: list[Any]) -> tuple[T, list[Any]]:
        return run(inputs), lax.optimization_barrier(inputs)

    inputs = [lax.optimization_barrier(array) for array in constants]
    called = set_xla_metadata(kernel(inputs), xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(called)[0]


def _is_supported(equation: Any) -> bool:
    name, types = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    if name == "reshard":
        # Inside shard_map it changes a type, and moves no data.
        return types[-1].sharding.mesh.are_all_axes_manual
    if name not in _SUPPORTED or any(t.size > LARGEST_IN_ONE_KERNEL for t in types):
        return False
    if name != "dot_general":
        return True
    is_plain = len({t.dtype for t in types}) == 1 and types[0].dtype in (jnp.float32, jnp.float64)
    batch_axes = equation.params["dimension_numbers"][1][0]
    return is_plain and not batch_axes and min(types[0].ndim, types[1].ndim) <= 1
