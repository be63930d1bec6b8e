"""The state of a staged loop in few arrays. XLA compiles a kernel for each array that it stores."""

import collections
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base.namespace import namespace
from lpjax._base.types import Array, PyTree

# The kernel of a stack works out every row for each entry, which only small rows can afford.
_MAX_ROW = 256
# A few leaves stay apart, so that XLA can drop those that are constant or unused.
_MIN_ROWS = 8


def fused_stack(rows: Sequence[Array]) -> Array:
    """`stack`, as a selection. Unlike a concatenation, that is fused with all that leads to it.

    NumPy has no kernels to spare, so its rows stay apart.
    """
    if namespace(rows[0]) is np:
        return rows  # type: ignore[return-value]
    if rows[0].size > _MAX_ROW:
        return jnp.stack(rows)
    number = lax.broadcasted_iota(np.int32, (len(rows), *rows[0].shape), 0)
    return lax.select_n(number, *(lax.broadcast(row, [len(rows)]) for row in rows))


def stacked(tree: PyTree) -> list[Array]:
    """The leaves, with those of one size as the rows of one array. Integers must be small."""
    leaves, stacks = jax.tree.leaves(tree), []
    for numbers in _groups(leaves):
        if len(numbers) == 1:
            stacks.append(leaves[numbers[0]])
            continue
        dtype = np.result_type(
            np.float32, *(leaves[n].dtype for n in numbers if leaves[n].dtype.kind == "f")
        )
        rows = (lax.convert_element_type(leaves[n], dtype).reshape(-1) for n in numbers)
        stacks.append(fused_stack(list(rows)))
    return stacks


def unstacked(stacks: list[Array], like: PyTree) -> PyTree:
    """The inverse of `stacked`, for a tree with the shapes and dtypes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    for stack, numbers in zip(stacks, _groups(leaves), strict=True):
        rows = lax.split(stack, [1] * len(numbers)) if len(numbers) > 1 else [stack]
        for n, row in zip(numbers, rows, strict=True):
            leaves[n] = lax.convert_element_type(lax.reshape(row, leaves[n].shape), leaves[n].dtype)
    return jax.tree.unflatten(structure, leaves)


def _groups(leaves: list[Array]) -> list[list[int]]:
    groups = collections.defaultdict(list)
    for number, leaf in enumerate(leaves):
        fits = leaf.size <= _MAX_ROW and leaf.dtype.kind != "c"
        groups[leaf.size if fits else -number - 1].append(number)
    split = (
        [group] if len(group) >= _MIN_ROWS else [[n] for n in group] for group in groups.values()
    )
    return list(itertools.chain(*split))
