"""Vectors in R^d, held as one array per leaf so that sharded leaves are never joined."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from lpjax._base.checks import max_over_batch
from lpjax._base.loops import is_staging
from lpjax._base.namespace import namespace
from lpjax._base.types import AnyArray, Array, PyTree

Vector = list[Array]

# Coordinates are numbered in 32 bits, with one to spare.
MAX_COORDINATES = 2**31
# A copy of this many entries is cheap beside the model that has them.
SMALL_LEAF = 2**18
# A longer vector outgrows the caches, and its memory begins to matter.
LARGE_D = 2**22


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the d real coordinates are divided into arrays; a vector is a list of such arrays.

    Attributes:
        shapes: The shape of each array. A complex leaf gives two.
        shardings: The explicit sharding of each array, or None.
    """

    shapes: tuple[tuple[int, ...], ...]
    shardings: tuple[NamedSharding | None, ...]

    def __post_init__(self) -> None:
        if self.d > MAX_COORDINATES:
            raise ValueError(
                f"The differentiated argument has {self.d:,} coordinates; at most 2**31 are "
                "supported. Select fewer with `argnums`, or with `mask` in lp_transform."
            )

    @classmethod
    def of(cls, vector: Vector) -> "Layout":
        return _layout(tuple([part.shape for part in vector]), tuple(map(_sharding_of, vector)))

    @functools.cached_property
    def starts(self) -> tuple[int, ...]:
        return (0, *itertools.accumulate(map(math.prod, self.shapes)))

    @functools.cached_property
    def d(self) -> int:
        """The number of coordinates."""
        return self.starts[-1]

    @property
    def is_large(self) -> bool:
        """Whether a vector is better computed again than stored."""
        return self.d > LARGE_D

    @functools.cached_property
    def _is_flat(self) -> bool:
        return self.shapes == ((self.d,),)

    def split(self, flat: AnyArray) -> Vector:
        """The vector whose coordinates are those of the array `flat`, of shape `(..., d)`."""
        if self._is_flat and type(flat) is np.ndarray:
            return [flat]  # type: ignore[list-item]
        spans = zip(itertools.pairwise(self.starts), self.shapes, strict=True)
        parts = [flat[..., a:b].reshape(flat.shape[:-1] + shape) for (a, b), shape in spans]
        return list(map(_with_sharding, parts, self.shardings))

    def split_at_run_time(self, flat: Array, zero: Array) -> Vector:
        """`split`, given an `unknown_zero`. Leaves of one shape then share their kernels."""

        def piece(start: int, shape: tuple[int, ...]) -> Array:
            part = lax.dynamic_slice_in_dim(flat, _as_data(start, zero), math.prod(shape), -1)
            return part.reshape(flat.shape[:-1] + shape)

        return list(map(piece, self.starts, self.shapes))

    def join(self, vector: Vector) -> Array:
        """The coordinates of `vector` as one array of shape `(d,)`."""
        return jnp.asarray(flattened(vector))

    def zeros(self, dtype: DTypeLike) -> Vector:
        """The zero vector."""
        parts = (jnp.zeros(shape, dtype) for shape in self.shapes)
        return list(map(_with_sharding, parts, self.shardings))

    def indices(self, xp: ModuleType = jnp) -> Vector:
        """The vector of coordinate numbers 0, …, d − 1, as uint32 arrays of the module `xp`."""
        if xp is np:
            return self.split(np.arange(self.d, dtype=np.uint32))
        return list(map(_indices, self.starts, self.shapes, self.shardings))

    def unstored_indices(self, zero: Array) -> Vector:
        """`indices`, from a uint32 zero that XLA cannot know before the iteration that needs them.

        It then cannot move them out of a loop and store them.
        """
        starts = (_as_data(start, zero) for start in self.starts)
        indices = functools.partial(_indices, one=zero + 1)
        return list(map(indices, starts, self.shapes, self.shardings))


def _sharding_of(part: AnyArray) -> NamedSharding | None:
    sharding = jax.typeof(part).sharding if isinstance(part, jax.Array) else None
    # Outside `jit` there is no mesh context in which to create a sharded array.
    return sharding if sharding and any(sharding.spec) and is_staging() else None


def _with_sharding(array: Array, sharding: NamedSharding | None) -> Array:
    """`array`, with its last axes sharded in this way."""
    if sharding is None or not isinstance(array, jax.Array):
        return array
    leading = [None] * (array.ndim - len(sharding.spec))
    spec = PartitionSpec(*leading, *sharding.spec)
    return jax.sharding.reshard(array, sharding.update(spec=spec))


def sharded_like(array: AnyArray, like: Array) -> Array:
    """`array`, broadcast to `like` and given its explicit sharding, if it has one.

    `where` refuses to choose between arrays that are sharded differently. And in JAX 0.12, without
    a mesh context, neither `where` nor `zeros_like` takes the sharding of its first argument.
    """
    if (sharding := _sharding_of(like)) is None:
        return array
    return _with_sharding(jnp.broadcast_to(array, like.shape), sharding)


_layout = functools.lru_cache(256)(Layout)


def layout_of_shapes(shapes: Iterable[tuple[int, ...]]) -> Layout:
    """The layout of arrays that have these shapes and no sharding."""
    shapes = tuple(shapes)
    return _layout(shapes, (None,) * len(shapes))


def unknown_zero(array: Array) -> Array:
    """A uint32 zero that XLA cannot fold, and that `vmap` does not batch."""
    first = lax.stop_gradient(array.ravel()[:1])
    return max_over_batch(jnp.any((first < 1) & (first > 1))).astype(np.uint32)


def _as_data(start: int, zero: Array) -> Array:
    """`start`, as data and not as code, so that XLA compiles one kernel for leaves of one shape."""
    return lax.dynamic_index_in_dim(np.array([start, 0], np.uint32), zero, keepdims=False)


def _indices(
    start: AnyArray, shape: Sequence[int], sharding: NamedSharding | None, one: AnyArray = 1
) -> Array:
    # Built axis by axis: reshaping a flat range would tie every shard to the whole of it.
    index = jnp.full(shape, start, jnp.uint32, device=sharding)
    for axis in range(len(shape)):
        along = lax.broadcasted_iota(jnp.uint32, shape, axis, out_sharding=sharding)
        stride = math.prod(shape[axis + 1 :])
        index += along * (one * np.uint32(stride)) if stride > 1 else along
    return index


def dot(u: Vector, v: Vector, dtype: DTypeLike) -> Array:
    return sum((jnp.sum(a * b) for a, b in zip(u, v, strict=True)), jnp.zeros((), dtype))


def joined(vector: list[AnyArray], layout: Layout) -> AnyArray:
    """The inverse of `layout.split`: any leading axes are kept."""
    if layout._is_flat and type(vector[0]) is np.ndarray:
        return vector[0]
    return flattened(vector, leading=vector[0].ndim - len(layout.shapes[0]))


def any_true(flags: Vector, layout: Layout) -> Array:
    """Over the coordinates."""
    each = [part.any(own_axes(shape)) for part, shape in zip(flags, layout.shapes, strict=True)]
    return functools.reduce(operator.or_, each) if each else np.False_  # type: ignore[return-value]


def largest(vector: Vector, layout: Layout) -> Array:
    """The largest absolute entry."""
    pairs = zip(vector, layout.shapes, strict=True)
    return namespace(vector).stack([abs(a).max(own_axes(s), initial=0) for a, s in pairs]).max(0)


def own_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Those of a part with this shape, whatever axes lead."""
    return tuple(range(-len(shape), 0))


def for_each_output(vector: Vector, layout: Layout) -> Vector:
    """`vector` with an axis for the outputs, before those of the coordinates."""
    pairs = zip(vector, layout.shapes, strict=True)
    return [part[(..., None, *[slice(None)] * len(shape))] for part, shape in pairs]


def root_sum_squares(numbers: Array, axis: int | None = None) -> Array:
    if namespace(numbers) is np:
        return np.hypot.reduce(numbers, axis=axis, initial=0)
    peak = abs(numbers).max(axis, keepdims=True)  # Squares of tiny or huge numbers leave float32.
    norm = jnp.sqrt(jnp.square(numbers / jnp.where(peak > 0, peak, 1)).sum(axis))
    return peak.reshape(norm.shape) * norm


def entry(array: Array, i: Array) -> Array:
    """`array[i]`, also where `i` is mapped over an explicit mesh and JAX asks for the sharding."""
    if namespace(array, i) is np:
        # Lines for several members have their floats as (member, 1, …), and are given a row `i`.
        return array[:, 0, i[0]] if np.ndim(i) == 2 and array.dtype.kind == "f" else array[i]
    mesh = jax.typeof(i).sharding.mesh
    if not mesh.explicit_axes:
        return jnp.asarray(array)[i]
    return jnp.asarray(array).at[i[None]].get(out_sharding=NamedSharding(mesh, PartitionSpec()))[0]


def looked_up(table: Array, indices: Array) -> Array:
    """`table[indices]`, sharded as `indices` is. In NumPy, `table` may have leading axes."""
    if namespace(table, indices) is np:
        return table[..., indices]
    sharding = jax.typeof(indices).sharding
    return jnp.asarray(table).at[indices].get(out_sharding=sharding if any(sharding.spec) else None)


def flattened(vector: Vector, leading: int = 0) -> Array:
    """One array with an entry for each coordinate after the `leading` axes, on every device."""

    def flat(part: Array) -> Array:
        if isinstance(part, jax.Array) and any((sharding := jax.typeof(part).sharding).spec):
            part = jax.sharding.reshard(part, sharding.update(spec=PartitionSpec()))
        return part.reshape(*part.shape[:leading], math.prod(part.shape[leading:]))

    parts = list(map(flat, vector))
    return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, axis=-1)


def unflattened(flat: Array, like: PyTree) -> PyTree:
    """The inverse of `flattened`, for a tree with the structure and shapes of `like`."""
    leaves, treedef = jax.tree.flatten(like)
    return jax.tree.unflatten(treedef, layout_of_shapes(map(np.shape, leaves)).split(flat))


def broadcast(vector: Vector, layout: Layout) -> Vector:
    """With an entry for each coordinate, where a leaf had one for all."""
    pairs = zip(vector, layout.shapes, strict=True)
    return [
        a
        if a.shape[max(a.ndim - len(shape), 0) :] == shape
        else namespace(a).broadcast_to(a, shape)
        for a, shape in pairs
    ]


def broadcast_like(step: Array, part: Array) -> Array:
    """A step that a whole leaf shares, for each entry, so that results are sharded like it."""
    if step.shape == part.shape:
        return step
    if isinstance(part, jax.Array) and jax.typeof(part).sharding.mesh.auto_axes:
        # XLA takes the sharding from an operand that it cannot fold away.
        return jnp.where(jnp.isnan(part), jnp.nan, step)
    return namespace(step, part).broadcast_to(step, part.shape)


def unsharded(array: Array) -> Array:
    """Keeps XLA from sharding `array` like the parameters that it meets later."""
    mesh = jax.typeof(array).sharding.mesh
    if not mesh.auto_axes:
        return array
    return lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec()))
