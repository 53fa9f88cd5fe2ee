"""Spreading a multi-start over the devices of a mesh, on one host or many."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from ..._jax import control
from ..._results.result import Result
from .runs import Batch, Data, Plan, replicated, run_range, winner


def on_mesh(plan: Plan, mesh: Mesh, data: Data) -> Result:
    """Each device takes an equal range of the starts. Every device gets the whole result."""
    plan, data = jax.tree.map(replicated, (plan, data))
    if not control.has_mesh((plan, data)):
        # Explicit axes would enter the result's types, which then need the mesh set around them.
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    length = -(-plan.n_starts // mesh.size)
    leaves, structure = jax.tree.flatten((plan, data))

    def on_device(arrays: list[Array]) -> Batch:
        supply = iter(arrays)
        own = [next(supply) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
        plan, data = jax.tree.unflatten(structure, own)
        first = length * lax.axis_index(mesh.axis_names).astype(jnp.int32)
        batch = run_range(plan, data, first, length)
        return lax.all_gather(batch, mesh.axis_names, tiled=True)

    # Without the types that track what varies, a device runs the same program as it would alone.
    spread = jax.shard_map(
        on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False
    )
    batch = spread([leaf for leaf in leaves if isinstance(leaf, jax.Array)])
    return winner([batch], plan.n_starts, plan.keep)
