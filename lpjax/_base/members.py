"""The members of a `vmap`, which on the host are the leading axis of NumPy's arrays.

The estimator's arithmetic counts its axes from the end, so it serves one point or many.
"""

from typing import Any

import jax
import numpy as np

from lpjax._base.types import AnyArray, Function, PyTree


class PerMember:
    """Marks an argument that was traced, and so has a row for each member. `shape` is a row's."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.shape, self.ndim, self.dtype = rows.shape[1:], rows.ndim - 1, rows.dtype


def per_member(number: AnyArray, ndim: int = 1) -> AnyArray:
    """A number for each member, if there are any, beside arrays with `ndim` axes of their own."""
    return number[(..., *[None] * ndim)] if getattr(number, "ndim", 0) else number


def of_members(tree: PyTree, index: AnyArray) -> PyTree:
    """Lines or directions for these members. Their tables of integers are the same for all."""
    return jax.tree.map(lambda leaf: leaf[index] if leaf.dtype.kind == "f" else leaf, tree)


def only_where(flags: AnyArray, fn: Function, state: PyTree, *args: Any) -> PyTree:
    """`fn(state, *args)`, the new state. Members with no flag set are spared, and keep the old.

    Arrays have two axes of their own at least, and at most if they are the same for all members.
    """
    if flags.ndim < 3 or (needed := flags.any(axis=(1, 2))).all():
        return fn(state, *args)

    def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        rows = np.broadcast_to(old, (len(needed), *new.shape[1:])).astype(new.dtype)
        rows[needed] = new
        return rows

    some = jax.tree.map(lambda a: a[needed] if a.ndim > 2 else a, (state, *args))
    return jax.tree.map(merged, state, fn(*some))
