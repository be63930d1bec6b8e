"""Running a JAX function over many lines: a batch at a time, and divided among devices.

Points on several kinds of line can go as one list, so that f is run or compiled once for them.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

from lpjax._base import loops
from lpjax._base.factored import formed
from lpjax._base.layout import LARGE_D, Vector, entry
from lpjax._base.namespace import namespace
from lpjax._base.types import AnyArray, Array, Function, PyTree
from lpjax._evaluation.objective import LinePoints

# A batch of this many numbers stays in cache yet hides the cost of a loop iteration.
ENTRIES = 2**19
# The range of useful batch sizes, which is empirical. Below it, pairs are fastest on CPU.
_MIN_SIZE, MAX_SIZE = 8, 128
Mapper = Callable[[Array], PyTree]


def default_size(count: int, d: int) -> int:
    limit = ENTRIES // max(d, 1)
    if limit < _MIN_SIZE:  # Pairs, until memory matters more.
        limit = 2 if d <= LARGE_D else 1
    limit = min(limit, MAX_SIZE, count)
    # A remainder is padded with evaluations that serve nothing.
    return next((size for size in range(limit, (limit - 1) // 2, -1) if count % size == 0), limit)


def run(
    evaluate: Callable[[Array, list[AnyArray]], Array],
    blank_values: Callable[[int], Array],
    points: LinePoints,
    indices: Array,
    size: int,
    *,
    has_all: bool,
) -> tuple[Array, Array]:
    """The values on the lines with these `indices`, and the evaluations spent.

    `evaluate` takes a batch of nodes and their offsets. A batch with nothing active is skipped.
    `has_all` says that `indices` counts through all the lines.
    """
    lines, active, count, width = points.lines, points.active, len(indices), points.shape[1]
    each: Function = functools.partial(loops.vmap, size)
    if count % size and loops.is_staging():  # A smaller batch would compile f a second time.
        batches = -(-count // size)
        size = -(-count // batches)
        indices = jnp.pad(indices, (0, batches * size - count), "edge")

    def by_node(table: AnyArray, indices: Array) -> Array:
        """A table that broadcasts to (line, node) → these lines of it, as (node, line)."""
        if np.ndim(table) == 2 and len(table) > 1:
            is_whole = has_all and len(table) == len(indices)
            table = table if is_whole else each(functools.partial(entry, table))(indices)
        return jnp.broadcast_to(table, (len(indices), width)).T

    def one_batch(indices: Array) -> tuple[Array, Array]:
        stored = None if getattr(lines, "unstored", False) else each(lines)(indices)

        def at_node(node: Array, wanted: Array) -> tuple[Array, Array]:
            offsets = stored or loops.not_hoisted(each(lines), node, indices)
            if active is None:
                return evaluate(node, offsets), wanted
            blank, node = blank_values(len(indices)), jnp.where(wanted, node, 0)
            values = loops.when(wanted, lambda _: evaluate(node, offsets), blank)
            return values, jnp.broadcast_to(wanted.any(), wanted.shape)

        # Looping over the nodes makes XLA compute each direction once, not once per node.
        flags = by_node(True if active is None else active, indices)
        values, ran = loops.map_each(at_node, by_node(points.nodes, indices), flags)
        return values.swapaxes(0, 1), ran.T

    values, ran = loops.map_chunks(one_batch, indices, size)
    spent = np.int32(ran.size) if active is None else ran.sum(dtype=np.int32)
    return values[:count], spent  # type: ignore[return-value]


def as_one_list(rounds: list[list[LinePoints]], turn: AnyArray = 0) -> LinePoints:
    """The points of round number `turn`, padded to the longest, as lines with one node or two.

    With two, the offset is computed half as often. With one, a short list is a single batch.
    """
    count = max(sum(points.size for points in parts) for parts in rounds)
    is_long = count > 2 * MAX_SIZE and loops.is_staging()  # Only then are batches padded.
    width = 2 if is_long and all(map(_splits_into_pairs, rounds)) else 1
    count += count % width

    def column(parts: list[LinePoints], tables: list[AnyArray]) -> AnyArray:
        xp, pairs = namespace(tables), zip(parts, tables, strict=True)
        flat = [xp.broadcast_to(table, points.shape).ravel() for points, table in pairs]
        padding = np.zeros(count - sum(map(len, flat)), flat[0].dtype)
        return xp.concatenate([*flat, padding]).reshape(-1, width)

    nodes = [column(parts, [points.nodes for points in parts]) for parts in rounds]
    active = [
        column(parts, [True if points.active is None else points.active for points in parts])
        for parts in rounds
    ]
    lines = Partial(functools.partial(_offset, width), rounds, turn)
    return LinePoints(lines, count // width, _chosen(turn, nodes), _chosen(turn, active))


def _splits_into_pairs(parts: list[LinePoints]) -> bool:
    """Whether both points of each pair lie on one line. Padding completes the very last."""
    return all(points.shape[1] % 2 == 0 for points in parts[: -1 if parts[-1].count == 1 else None])


def split_like(values: Array, parts: list[LinePoints]) -> list[Array]:
    """The values of points `as_one_list`, as those of each part."""
    values = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    ends = itertools.pairwise(itertools.accumulate((a.size for a in parts), initial=0))
    pairs = zip(parts, ends, strict=True)
    return [values[a:b].reshape(*part.shape, *values.shape[1:]) for part, (a, b) in pairs]


def _offset(width: int, rounds: list[list[LinePoints]], turn: AnyArray, line: Array) -> Vector:
    return _chosen(turn, [_offset_among(parts, line * width) for parts in rounds])


def _offset_among(parts: list[LinePoints], k: Array) -> Vector:
    start = 0
    found: Vector = []
    for points in parts:
        lines, width = points.shape
        number = jnp.minimum(jnp.maximum(k - start, 0) // width, lines - 1) if lines > 1 else 0 * k
        own = formed(points.lines(number))
        found = jax.tree.map(functools.partial(jnp.where, k >= start), own, found) if start else own
        start += points.size
    return found


def _chosen(turn: AnyArray, options: list[PyTree]) -> PyTree:
    found = options[0]
    for number, option in enumerate(options[1:], 1):
        found = jax.tree.map(functools.partial(jnp.where, turn == number), option, found)
    return found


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
