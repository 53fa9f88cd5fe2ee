"""Control flow that also works inside `shard_map`.

There, JAX types each value by the mesh axes over which it varies, and refuses a loop whose
carry starts as a constant and then varies. These wrappers add the casts; elsewhere they are
the plain `lax` operations.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state

from .._sizes import TINY, UNROLLED_TRIPS
from .struct import PyTree, zeros

T = TypeVar("T")
Axes = frozenset[Any]

_SIDE_BY_SIDE = ContextVar("side_by_side", default=False)


@contextlib.contextmanager
def assigned(variable: ContextVar[Any], value: T) -> Iterator[T]:
    """Set a context variable for the length of a `with` block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def side_by_side() -> contextlib.AbstractContextManager[bool]:
    """Trace for a batch on an accelerator, where a branch costs more than a little arithmetic."""
    return assigned(_SIDE_BY_SIDE, True)


def is_side_by_side() -> bool:
    return _SIDE_BY_SIDE.get()


def once(tree: T) -> T:
    """Keep XLA from copying the arithmetic behind `tree` into each kernel that uses it.

    In a long chain of decisions those copies are most of the compile time.
    """
    return tree if is_side_by_side() else lax.optimization_barrier(tree)


def in_present_settings(function: Callable[..., T]) -> Callable[..., T]:
    """For a rule that JAX calls later: run it in the present precision, to reuse cached traces."""
    precision, x64 = jax.config.jax_default_matmul_precision, jax.config.jax_enable_x64

    def run(*inputs: Any) -> T:
        # JAX 0.10 tells no mesh from an empty one in its caches.
        mesh = jax.sharding.use_abstract_mesh(_mesh_for(inputs))
        with jax.default_matmul_precision(precision), jax.enable_x64(x64), mesh:
            return function(*inputs)

    return run


def _mesh_for(tree: PyTree) -> Any:
    """The mesh that is set, or else an explicit one that the type of some leaf names.

    Constants would have none, and JAX refuses to mix or batch them with arrays that have one.
    """
    present = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in meshes(tree) if present.empty and mesh.explicit_axes), present)


def meshes(tree: PyTree) -> list[Any]:
    """Those that the types of its arrays name. A leaf may also be such a type."""
    types = [
        jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in jax.tree.leaves(tree)
    ]
    return [own.sharding.mesh for own in types if isinstance(own, jax.core.ShapedArray)]


def has_mesh(tree: PyTree) -> bool:
    """Whether a mesh is set, or is named by a type in `tree`."""
    return not all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes(tree)))


def is_tracing() -> bool:
    """Also true where only a function's closure is traced, which no argument would show."""
    present = get_opaque_trace_state()
    with jax.core.eval_context():
        return present != get_opaque_trace_state()


def varying_axes(tree: PyTree) -> Axes:
    """The `shard_map` axes over which any leaf varies."""
    if not _inside_shard_map():
        return frozenset()
    return frozenset().union(*(axes_of(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def axes_of(aval: Any) -> Axes:
    return aval.manual_axis_type.varying


def vary(array: Any, axes: Axes) -> Any:
    """Mark `array` as varying over `axes`."""
    missing = axes - axes_of(jax.typeof(array)) if axes else axes
    return lax.pcast(array, tuple(missing), to="varying") if missing else array


def vary_alike(tree: T, axes: Axes = frozenset()) -> T:
    """Mark every leaf as varying over `axes`, and over each axis that any of them varies over."""
    axes |= varying_axes(tree)
    return jax.tree.map(lambda leaf: vary(leaf, axes), tree)


def while_loop(proceed: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    axes = _settled_axes(carry, lambda: (proceed(carry), body(carry)))
    return lax.while_loop(proceed, _varying(body, axes), vary_alike(carry, axes))


def fori_loop(trips: int, body: Callable[[Any, T], T], carry: T, *, unroll: bool = True) -> T:
    """A loop of fixed length, differentiable in reverse mode; very short ones are unrolled.

    Do not `unroll` updates of a matrix: XLA would redo all the earlier ones in each trip.
    """
    if trips <= (TINY if is_side_by_side() else UNROLLED_TRIPS if unroll else -1):
        for index in range(trips):
            carry = body(index, carry)
        return carry
    axes = _settled_axes(carry, lambda: body(jnp.asarray(0), carry))
    return lax.fori_loop(0, trips, _varying(body, axes), vary_alike(carry, axes))


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if not varying_axes(condition):
        return lax.cond(condition, *_agreeing([if_true, if_false]))
    # JAX cannot batch a cond whose condition varies over the mesh while an operand does not.
    if_true = jax.jit(if_true)  # Traced once, for its shapes and for its use.
    return rarely(condition, if_true, rarely(~condition, if_false, zeros(jax.eval_shape(if_true))))


def rarely(condition: Any, repair: Callable[[], T], usual: T, *, cheap: bool = False) -> T:
    """`repair()` where `condition` holds, else `usual`.

    Under `vmap` a `cond` runs both sides; this skips the repair unless some lane needs it.
    A `cheap` one is not worth an accelerator's wait for the host.
    """
    if cheap and is_side_by_side():
        return select(condition, repair(), usual)

    def repaired() -> T:
        return select(_in_this_lane(condition), repair(), usual)

    return lax.cond(in_any_lane(condition), *_agreeing([repaired, lambda: usual], condition))


def update_if(condition: Any, update: Callable[[T, Any], T], state: T, inputs: Any) -> T:
    """`update(state, inputs)` where `condition` holds, else `state`. No derivative passes.

    A `cond` would copy all of `state` even when it leaves it alone; a loop of at most one trip
    works in place. Under `vmap` it is skipped unless some lane needs it.
    """
    state, inputs = lax.stop_gradient((state, inputs))
    if is_side_by_side():
        return select(condition, update(state, inputs), state)

    def once(carry: tuple[Any, T]) -> tuple[Any, T]:
        # Tied to the carry, or XLA would hoist the work out of the loop and always do it.
        tied = jax.tree.map(lambda leaf: jnp.where(carry[0], leaf, jnp.zeros_like(leaf)), inputs)
        return jnp.asarray(False), update(carry[1], tied)

    return while_loop(lambda carry: carry[0], once, (condition, state))[1]


@custom_vmap
def in_any_lane(condition: Any) -> Any:
    """`condition`; under `vmap`, whether it holds anywhere in the batch."""
    return condition


@in_any_lane.def_vmap
def _any_over_lanes(size: int, batched: list[bool], condition: Any) -> tuple[Any, bool]:
    return in_any_lane(jnp.any(condition)), False


@custom_vmap
def _in_this_lane(condition: Any) -> Any:
    """`condition`, given that it holds in some lane. Without `vmap` the compiler sees it true."""
    return condition | True


@_in_this_lane.def_vmap
def _by_lane(size: int, batched: list[bool], condition: Any) -> tuple[Any, bool]:
    return condition, batched[0]


def by_platform(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """Run the branch for the platform that the program is compiled for."""
    on_cpu, elsewhere = _agreeing([cpu, accelerator])
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def _inside_shard_map() -> bool:
    """Whether this is a `shard_map` that types its values, as one with `check_vma` does."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return False
    return bool(axes_of(jax.make_jaxpr(lambda: lax.axis_index(axes))().out_avals[0]))


def _settled_axes(tree: PyTree, function: Callable[[], Any]) -> Axes:
    """The axes of `tree` and of `function`'s outputs. That is traced only if it could add one."""
    known = varying_axes(tree)
    if not _inside_shard_map() or known.issuperset(jax.sharding.get_abstract_mesh().manual_axes):
        return known
    return known.union(*map(axes_of, jax.make_jaxpr(function)().out_avals))


def _varying(function: Callable[..., T], axes: Axes) -> Callable[..., T]:
    return (lambda *inputs: vary_alike(function(*inputs), axes)) if axes else function


def _agreeing(branches: list[Callable[[], T]], beside: Any = ()) -> list[Callable[[], T]]:
    """The branches, with outputs that vary over the same axes, those of `beside` included."""
    axes = _settled_axes(beside, lambda: [branch() for branch in branches])
    return [_varying(branch, axes) for branch in branches]
