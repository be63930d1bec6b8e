"""Dividing the directions among the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from lpjax._base.types import Array, PyTree

Mapper = Callable[[Array], PyTree]


def divided(mesh: Mesh, fn: Mapper, count: int, inputs: PyTree) -> tuple[Any, int]:
    """`fn(arange(count))`, each device taking a share, and the number of indices in all shares.

    Shares are equal, so spare places repeat the last index. Only results cross devices.
    `inputs` holds what `fn` closes over.
    """
    share = -(-count // mesh.size)
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    # `shard_map` cannot close over values whose type holds an explicit mesh.
    spread = _with_vmap if any(m.explicit_axes for m in meshes) else _with_shard_map

    def run() -> PyTree:
        shares = jnp.minimum(jnp.arange(share * mesh.size), count - 1).reshape(mesh.size, share)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], spread(mesh, fn, shares))

    return jax.jit(run)(), share * mesh.size


def _with_shard_map(mesh: Mesh, fn: Mapper, shares: Array) -> PyTree:
    axes = mesh.axis_names
    return jax.shard_map(
        lambda share: lax.all_gather(fn(share[0]), axes),
        mesh=Mesh(mesh.devices, axes, (AxisType.Auto,) * len(axes)),
        in_specs=PartitionSpec(axes),
        out_specs=PartitionSpec(),
        check_vma=False,  # f need not follow the typing rules for per-device values.
    )(shares)


def _with_vmap(mesh: Mesh, fn: Mapper, shares: Array) -> PyTree:
    shares = jax.sharding.reshard(shares, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
    return jax.sharding.reshard(jax.vmap(fn)(shares), NamedSharding(mesh, PartitionSpec()))
