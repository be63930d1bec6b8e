"""Running a JAX function over many lines, a batch at a time."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import LARGE_D, entry
from lpjax._base.types import AnyArray, Array, Function
from lpjax._evaluation.objective import LinePoints

# A batch of this many numbers stays in cache yet hides the cost of a loop iteration.
ENTRIES = 2**19
# The range of useful batch sizes, which is empirical. Below it, pairs are fastest on CPU.
_MIN_SIZE, MAX_SIZE = 8, 128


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
