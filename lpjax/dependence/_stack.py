"""Batches many small pytrees into a few, so that compile time does not grow with their number."""

from collections import defaultdict
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.checks import is_traced
from lpjax._base.types import Function, PyTree, pytree, static
from lpjax.dependence._parameters import Parameter


@pytree
class Stack:
    """Items of one kind, and the coordinates that each of them acts on."""

    items: PyTree  # one item that all rows share, or one per row stacked on a leading axis
    indices: Parameter
    shared: bool = static()

    def item(self, row: int) -> PyTree:
        return self.items if self.shared else jax.tree.map(lambda leaf: leaf[row], self.items)

    def map(self, fn: Function, *vectors: jax.Array) -> PyTree:
        """`fn(item, *parts of the vectors)` for every row of `indices`."""
        in_axes = (None if self.shared else 0, *(0 for _ in vectors))
        return jax.vmap(fn, in_axes)(self.items, *(v[self.indices] for v in vectors))


def stack(items: Sequence[PyTree], indices: Sequence[np.ndarray]) -> tuple[Stack, ...]:
    """Groups items by structure. Item k acts on every row of `indices[k]`."""
    groups = defaultdict(list)
    for item, rows in zip(items, indices, strict=True):
        leaves, structure = jax.tree.flatten(item)
        groups[structure, rows.shape[1:], *map(np.shape, leaves)].append((item, rows))
    return tuple(_stack_group(group) for group in groups.values())


def _stack_group(group: list[tuple[PyTree, np.ndarray]]) -> Stack:
    items, rows = zip(*group, strict=True)
    indices = np.concatenate(rows).astype(np.int32)
    if all(item is items[0] for item in items) or not jax.tree.leaves(items[0]):
        return Stack(items[0], indices, shared=True)
    owner = np.repeat(np.arange(len(rows)), [len(r) for r in rows])

    def gather(*leaves: Parameter) -> Parameter:
        if not is_traced(leaves):
            return np.stack(leaves)[owner]
        with jax.numpy_dtype_promotion("standard"):
            return jnp.stack(leaves)[owner]

    return Stack(jax.tree.map(gather, *items), indices, shared=False)
