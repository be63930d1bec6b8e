"""`vmap` for NumPy: one pass of the estimator's arithmetic serves many points, with no compiler."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import numpy as np

from lpjax._base.types import AnyArray, Function, PyTree


class Batched(np.lib.mixins.NDArrayOperatorsMixin):
    """Behaves as one NumPy array, and holds one for each member of a batch.

    The members lie along the last axis of `stacked`, so that the other axes keep their numbers
    and broadcast as they would alone. Like a JAX array, it is never changed in place.
    """

    __slots__ = ("stacked",)

    def __init__(self, stacked: np.ndarray) -> None:
        self.stacked = stacked

    shape = property(lambda self: self.stacked.shape[:-1])
    ndim = property(lambda self: self.stacked.ndim - 1)
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: self.stacked.dtype)
    real = property(lambda self: Batched(self.stacked.real))
    imag = property(lambda self: Batched(self.stacked.imag))
    T = property(lambda self: self.transpose(*reversed(range(self.ndim))))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Batched"]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> "Batched":
        index = index if isinstance(index, tuple) else (index,)
        return Batched(self.stacked[*index, slice(None)])

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A batch has no single value.")

    __bool__ = __array__

    def astype(self, dtype: Any) -> "Batched":
        return Batched(self.stacked.astype(dtype))

    def reshape(self, *shape: Any) -> "Batched":
        shape = shape[0] if shape and isinstance(shape[0], tuple) else shape
        # NumPy cannot work out a size of −1 for a batch with no members.
        sizes = [self.size // -math.prod(shape) if size == -1 else size for size in shape]
        return Batched(self.stacked.reshape(*sizes, self.stacked.shape[-1]))

    def ravel(self) -> "Batched":
        return self.reshape(self.size)

    def transpose(self, *axes: int) -> "Batched":
        return Batched(self.stacked.transpose(*axes, self.ndim))

    def swapaxes(self, first: int, second: int) -> "Batched":
        return Batched(self.stacked.swapaxes(first % self.ndim, second % self.ndim))

    def _reduced(self, fn: Function, axis: Any = None, **options: Any) -> "Batched":
        if axis is None:
            axis = tuple(range(self.ndim))
        elif isinstance(axis, int):
            axis %= self.ndim
        return Batched(fn(self.stacked, axis=axis, **_lifted(options)))

    sum = functools.partialmethod(_reduced, np.sum)
    max = functools.partialmethod(_reduced, np.maximum.reduce)
    min = functools.partialmethod(_reduced, np.minimum.reduce)
    any = functools.partialmethod(_reduced, np.logical_or.reduce)
    all = functools.partialmethod(_reduced, np.logical_and.reduce)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: Any, out: Any = None, **options: Any
    ) -> Any:
        if method == "__call__" and ufunc.signature is None:
            return Batched(ufunc(*map(_lifted, args), **options))
        if method in ("reduce", "accumulate"):
            return self._reduced(getattr(ufunc, method), **options)
        return _one_by_one(getattr(ufunc, method), args, options)

    def __array_function__(self, fn: Any, types: Any, args: Any, options: Any) -> Any:
        if fn in _ELEMENTWISE:
            return Batched(fn(*map(_lifted, args), **options))
        if fn in _ALONG_AXES:
            return self._reduced(fn, *args[1:], **options)
        if fn in (np.stack, np.concatenate):
            return _joined(fn, self.stacked.shape[-1], *args, **options)
        if fn is np.broadcast_to:
            shape = np.broadcast_shapes(args[1])
            return Batched(fn(self.stacked, (*shape, self.stacked.shape[-1])))
        if fn in (np.shape, np.ndim, np.size):
            return getattr(self, fn.__name__)
        return _one_by_one(fn, args, options)


_ELEMENTWISE = {np.where, np.clip, np.nan_to_num, np.zeros_like, np.ones_like, np.full_like}
_ALONG_AXES = {np.sum, np.mean, np.max, np.min, np.any, np.all}


def _lifted(value: Any) -> Any:
    """`value` with an axis for the members."""
    if isinstance(value, Batched):
        return value.stacked
    if isinstance(value, dict):
        return {name: _lifted(entry) for name, entry in value.items()}
    return value[..., None] if isinstance(value, np.ndarray) else value


def _joined(fn: Function, count: int, arrays: Any, axis: int = 0) -> Batched:
    stacked = [
        a.stacked if isinstance(a, Batched) else np.repeat(np.expand_dims(a, -1), count, -1)
        for a in arrays
    ]
    return Batched(fn(stacked, axis - 1 if axis < 0 else axis))


def _one_by_one(fn: Function, args: Any, options: Any) -> PyTree:
    """For a function with no rule here. A batch with no members takes its shapes from zeros."""
    count = size_of((args, options)) or 0

    def member(number: int) -> PyTree:
        def own(leaf: Any) -> Any:
            if not isinstance(leaf, Batched):
                return leaf
            return leaf.stacked[..., number] if count else np.zeros(leaf.shape, leaf.dtype)

        own_args, own_options = jax.tree.map(own, (args, options))
        return fn(*own_args, **own_options)

    results = map(member, range(max(count, 1)))
    return jax.tree.map(lambda *each: Batched(np.stack(each, -1)[..., :count]), *results)


def size_of(tree: PyTree) -> int | None:
    """The number of members, or None if nothing in `tree` is batched."""
    batched = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Batched))
    return next((leaf.stacked.shape[-1] for leaf in batched), None)


def asarray(value: Any) -> AnyArray:
    return value if isinstance(value, Batched) else np.asarray(value)


def from_rows(rows: np.ndarray) -> Batched:
    return Batched(rows.transpose(*range(1, rows.ndim), 0))


def as_rows(array: AnyArray, count: int) -> np.ndarray:
    """The inverse of `from_rows`. A plain array is the same for all `count` members."""
    if isinstance(array, Batched):
        return array.stacked.transpose(array.ndim, *range(array.ndim))
    return np.broadcast_to(array, (count, *np.shape(array)))


def members(tree: PyTree, numbers: np.ndarray) -> PyTree:
    """`tree` for a batch made of these of its members."""
    return jax.tree.map(
        lambda a: Batched(a.stacked.take(numbers, -1)) if isinstance(a, Batched) else a, tree
    )


def take(array: AnyArray, index: Any) -> AnyArray:
    """`array[index]`, where each member may have an index of its own."""
    if not isinstance(index, Batched):
        return array[index]
    own = index.stacked
    is_batched = isinstance(array, Batched)
    picked = array.stacked[own, ..., np.arange(own.shape[-1])] if is_batched else array[own]
    return Batched(picked if array.ndim == 1 else np.moveaxis(picked, index.ndim, -1))


def vmap(fn: Function) -> Function:
    """`jax.vmap` over the leading axis, for pytrees of NumPy arrays."""

    def mapped(*args: Any) -> PyTree:
        count, results = len(jax.tree.leaves(args)[0]), fn(*jax.tree.map(from_rows, args))
        return jax.tree.map(lambda result: as_rows(result, count), results)

    return mapped


def only_where(flags: AnyArray, fn: Function, state: PyTree, *args: Any) -> PyTree:
    """`fn(state, *args)`, the new state. Members with no flag set are spared, and keep the old."""
    if not isinstance(flags, Batched) or (needed := flags.any().stacked).all():
        return fn(state, *args)
    (numbers,) = needed.nonzero()

    def merged(old: AnyArray, new: AnyArray) -> Batched:
        stacked = np.broadcast_to(_lifted(old), (*new.shape, len(needed))).copy()
        stacked[..., numbers] = _lifted(new)
        return Batched(stacked)

    return jax.tree.map(merged, state, fn(*members((state, *args), numbers)))
