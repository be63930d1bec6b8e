"""Dividing the directions among the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec


def divided(mesh: Mesh, fn: Callable[[jax.Array], Any], count: int) -> tuple[Any, int]:
    """`fn(arange(count))`, each device taking a share, and the number of indices in all shares.

    Shares are equal, so spare places repeat the last index. Only results cross devices.
    """
    share = -(-count // mesh.size)

    def on_device() -> Any:
        start = lax.axis_index(mesh.axis_names) * share
        results = fn(jnp.minimum(start + jnp.arange(share, dtype=start.dtype), count - 1))
        return jax.tree.map(
            lambda part: lax.all_gather(part, mesh.axis_names, tiled=True)[:count], results
        )

    # f need not follow the typing rules for per-device values, hence `check_vma=False`.
    spread = jax.shard_map(
        on_device, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False
    )
    return jax.jit(spread)(), share * mesh.size
