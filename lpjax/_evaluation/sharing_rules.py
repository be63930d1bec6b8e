"""Operations on W + Σ a⊗b that leave the sum unformed.

A rule takes `apply`, which runs the equation on other operands, then the operands and parameters.
It names every parameter that it understands, so one that a new JAX adds makes it decline.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base.factored import Factored, product, sum_of_terms
from lpjax._base.pytrees import pytree, static

Apply = Callable[..., Any]


class Declined(Exception):
    """The rule does not cover this case; the argument completes "formed for ..."."""


@pytree
class Perturbed:
    """`base + offset`, which comes from the leaf with the number `leaf`.

    Attributes:
        narrowed: Whether f has cast it to a narrower dtype, which has rounded the base alone.
        replay: After an operation that need not distribute over the sum, this forms the value by
            f's own operations instead.
    """

    base: jax.Array
    offset: Factored
    leaf: int = static()
    narrowed: bool = static(default=False)
    replay: Callable[[], jax.Array] | None = static(default=None)

    def formed(self) -> jax.Array:
        return self.replay() if self.replay else _plus(self.base, self.offset.formed())

    def mapped(self, base: jax.Array, fn: Callable[[jax.Array], jax.Array]) -> "Perturbed":
        """With `fn` applied to each factor, which it sees without the axis of terms."""
        factors = tuple(jax.vmap(fn, -1, -1)(factor) for factor in self.offset.factors)
        return dataclasses.replace(self, base=base, offset=Factored(factors), replay=None)

    def split(self, axes: Any) -> tuple[list[jax.Array], list[jax.Array]]:
        """The factors that vary along any of `axes`, and the others."""
        varies = [any(factor.shape[axis] > 1 for axis in axes) for factor in self.offset.factors]
        pairs = list(zip(self.offset.factors, varies, strict=True))
        return [f for f, flag in pairs if flag], [f for f, flag in pairs if not flag]

    def product(self, factors: list[jax.Array]) -> jax.Array:
        like = self.offset.factors[0]
        return (
            product(factors)
            if factors
            else jnp.ones((1,) * self.base.ndim + like.shape[-1:], like.dtype)
        )


def _plus(base: jax.Array, change: jax.Array) -> jax.Array:
    """An infinite entry stays so: its change can be the opposite infinity."""
    wide = _wider(base.dtype, change.dtype)
    total = base.astype(wide) + change.astype(wide)
    return jnp.where(jnp.isinf(base), base, total.astype(base.dtype))


def _wider(dtype: Any, other: Any) -> np.dtype:
    return np.dtype(np.float64 if np.float64 in (dtype, other) else np.float32)


def _check_real(dtype: Any) -> None:
    """The change is computed apart from the base, which takes real floats of 16 bits or more."""
    if not jnp.issubdtype(dtype, jnp.floating) or dtype.itemsize < 2:
        raise Declined(f"the dtype {dtype} in")


def _first_only(w: Any, *others: Any) -> None:
    if not isinstance(w, Perturbed) or any(isinstance(other, Perturbed) for other in others):
        raise Declined("this operand of")


def unchanged(apply: Apply, w: Perturbed, **_: Any) -> Perturbed:
    """Copies and annotations."""
    return dataclasses.replace(w, base=apply(w.base))


def cast(apply: Apply, w: Perturbed, *, new_dtype: Any, weak_type: Any, sharding: Any) -> Perturbed:
    """In mixed precision, a narrowed weight goes into products, whose rounding the step allows for.

    One that is cast again was rounded for the sake of it, as in simulated quantisation.
    """
    if new_dtype == w.base.dtype:
        return unchanged(apply, w)
    _check_real(new_dtype)
    if w.narrowed:
        raise Declined("the rounding before")
    narrowed = new_dtype.itemsize <= w.base.dtype.itemsize
    return dataclasses.replace(
        _with_factors_for(w, new_dtype), base=apply(w.base), narrowed=narrowed
    )


def _with_factors_for(w: Perturbed, dtype: Any) -> Perturbed:
    factors = tuple(factor.astype(_wider(factor.dtype, dtype)) for factor in w.offset.factors)
    return dataclasses.replace(w, offset=Factored(factors))


def scaled(apply: Apply, a: Any, b: Any, *, out_dtype: Any = None) -> Perturbed:
    """A product with a scalar, or with a vector such as the gain of each column."""
    w, scale = (a, b) if isinstance(a, Perturbed) else (b, a)
    _first_only(w, scale)
    if sum(size > 1 for size in np.shape(scale)) > 1:
        raise Declined("the other matrix in")
    base = apply(*(w.base if operand is w else operand for operand in (a, b)))
    if base.dtype != w.base.dtype:
        raise Declined("the change of dtype in")
    like = w.offset.factors[0]
    factor = jnp.asarray(scale, like.dtype).reshape(np.shape(scale) or (1,) * w.base.ndim)
    factor = jnp.broadcast_to(factor[..., None], factor.shape + like.shape[-1:])
    return dataclasses.replace(w, base=base, offset=Factored((*w.offset.factors, factor)))


def added(apply: Apply, a: Any, b: Any) -> jax.Array:
    """A bias that is shaped like a matrix costs nothing to form beside what it is added to."""
    w, other = (a, b) if isinstance(a, Perturbed) else (b, a)
    _first_only(w, other)
    if np.size(other) <= w.base.size:
        raise Declined("the other matrix in")
    return apply(*(w.formed() if operand is w else operand for operand in (a, b)))


def divided(apply: Apply, w: Any, divisor: Any) -> Perturbed:
    _first_only(w, divisor)
    return scaled(
        lambda base, _: apply(base, divisor), w, 1 / jnp.asarray(divisor, w.offset.factors[0].dtype)
    )


def transpose(apply: Apply, w: Perturbed, *, permutation: Any) -> Perturbed:
    return w.mapped(apply(w.base), lambda factor: factor.transpose(permutation))


def squeeze(apply: Apply, w: Perturbed, *, dimensions: Any) -> Perturbed:
    return w.mapped(apply(w.base), lambda factor: factor.squeeze(dimensions))


def reverse(apply: Apply, w: Perturbed, *, dimensions: Any) -> Perturbed:
    return w.mapped(apply(w.base), apply)


def broadcast(
    apply: Apply, w: Perturbed, *, shape: Any, broadcast_dimensions: Any, sharding: Any
) -> Perturbed:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return w.mapped(apply(w.base), lambda factor: jnp.expand_dims(factor, new_axes))


def reshape(
    apply: Apply, w: Perturbed, *, new_sizes: Any, dimensions: Any, sharding: Any
) -> Perturbed:
    """Axes that trade entries form a block, and a block's factors become one."""
    if dimensions is not None:
        raise Declined("the transposing form of")
    old, new = (np.cumprod((1, *shape)) for shape in (w.base.shape, new_sizes))
    ends = np.intersect1d(old, new)
    old_block, new_block = (np.searchsorted(ends, sizes[1:]) for sizes in (old, new))
    for block in set(old_block):
        inside, outside = w.split(np.flatnonzero(old_block == block))
        if inside:
            w = dataclasses.replace(w, offset=Factored((product(inside), *outside)))

    def reshaped(factor: jax.Array) -> jax.Array:
        blocks = old_block[np.array(factor.shape) > 1]
        whole = np.where(np.isin(old_block, blocks), w.base.shape, 1)
        return jnp.broadcast_to(factor, whole).reshape(
            np.where(np.isin(new_block, blocks), new_sizes, 1)
        )

    if any(factor[..., 0].size == w.base.size for factor in w.offset.factors):
        raise Declined("the merging of its axes by")
    return w.mapped(apply(w.base), reshaped)


def static_slice(
    apply: Apply, w: Perturbed, *, start_indices: Any, limit_indices: Any, strides: Any
) -> Perturbed:
    spans = list(map(slice, start_indices, limit_indices, strides or [1] * w.base.ndim))

    def sliced(factor: jax.Array) -> jax.Array:
        pairs = zip(spans, factor.shape, strict=True)
        return factor[tuple(span if size > 1 else slice(None) for span, size in pairs)]

    return w.mapped(apply(w.base), sliced)


def split(apply: Apply, w: Perturbed, *, sizes: Any, axis: int) -> list[Perturbed]:
    def piece(base: jax.Array, stop: int) -> Perturbed:
        def sliced(factor: jax.Array) -> jax.Array:
            start = stop - base.shape[axis]
            return (
                lax.slice_in_dim(factor, start, stop, axis=axis)
                if factor.shape[axis] > 1
                else factor
            )

        return w.mapped(base, sliced)

    return list(map(piece, apply(w.base), np.cumsum(sizes).tolist()))


def unstack(apply: Apply, w: Perturbed, *, axis: int) -> list[Perturbed]:
    def layer(n: int, base: jax.Array) -> Perturbed:
        return w.mapped(base, lambda a: lax.index_in_dim(a, min(n, a.shape[axis] - 1), axis, False))

    return [layer(n, base) for n, base in enumerate(apply(w.base))]


def dynamic_slice(apply: Apply, w: Perturbed, *starts: Any, slice_sizes: Any) -> Perturbed:
    def sliced(factor: jax.Array) -> jax.Array:
        sizes = list(map(min, slice_sizes, factor.shape))
        return lax.dynamic_slice(factor, starts, sizes, allow_negative_indices=False)

    return w.mapped(apply(w.base, *starts), sliced)


def gather(
    apply: Apply,
    w: Perturbed,
    indices: jax.Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    fill_value: Any,
    out_sharding: Any = None,
) -> Any:
    if dimension_numbers.operand_batching_dims:
        raise Declined("the batched form of")
    indexed, indices = dimension_numbers.start_index_map, jnp.asarray(indices)

    def taken(factor: jax.Array, mode: Any = "clip") -> jax.Array:
        varies = mode != "clip" or any(factor.shape[axis] > 1 for axis in indexed)
        at = indices if varies else indices[(slice(1),) * (indices.ndim - 1)]
        sizes = tuple(map(min, slice_sizes, factor.shape))
        return lax.gather(factor, at, dimension_numbers, sizes, mode=mode, fill_value=0)

    result = w.mapped(apply(w.base, indices), taken)
    if mode == lax.GatherScatterMode.FILL_OR_DROP:  # What is filled in does not move.
        shape = [size if axis in indexed else 1 for axis, size in enumerate(w.base.shape)]
        inside = taken(jnp.ones(shape, w.offset.factors[0].dtype), mode)[..., None]
        factors = (*result.offset.factors, inside * result.product([]))
        result = dataclasses.replace(result, offset=Factored(factors))
    # One index picks a layer, which is still a weight; many pick embeddings, which are not.
    return result if math.prod(indices.shape[:-1]) == 1 else result.formed()


def _summed(array: jax.Array, count: int) -> jax.Array:
    """Over the last `count` axes. On CPU, a product with ones is twice as fast as a reduction."""
    ones = lax.optimization_barrier(jnp.ones(array.shape[array.ndim - count :], array.dtype))
    return jnp.tensordot(array, ones, count, precision="highest")


def _in_one_dtype(w: Perturbed, x: Any, result: jax.Array) -> tuple[Perturbed, jax.Array]:
    """The operands of a product, in the dtype in which its change is computed."""
    x = jnp.asarray(x)
    _check_real(result.dtype)
    if jnp.iscomplexobj(x):
        raise Declined("the complex operand of")
    w = _with_factors_for(w, x.dtype)
    return w, x.astype(w.offset.factors[0].dtype)


def dot(
    apply: Apply,
    lhs: Any,
    rhs: Any,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
    out_sharding: Any,
) -> jax.Array:
    side = int(isinstance(rhs, Perturbed))
    w, x = (rhs, lhs) if side else (lhs, rhs)
    _first_only(w, x)
    result = apply(x, w.base) if side else apply(w.base, x)
    w, x = _in_one_dtype(w, x, result)
    (summed, x_summed), (batch, x_batch) = (
        (pair[side], pair[1 - side]) for pair in dimension_numbers
    )
    tied, x_tied = [*batch, *summed], [*x_batch, *x_summed]
    free = [axis for axis in range(w.base.ndim) if axis not in tied]
    x_free = [axis for axis in range(np.ndim(x)) if axis not in x_tied]

    # Everything gets the axes (batch, x's own, w's own, summed, term).
    def arranged(factors: list[jax.Array]) -> jax.Array:
        factor = w.product(factors).transpose(*batch, *free, *summed, w.base.ndim)
        return jnp.expand_dims(factor, range(len(batch), len(batch) + len(x_free)))

    inner, outer = map(arranged, w.split(summed))
    kept = len(batch) + len(x_free)
    moved = jnp.transpose(x, (*x_batch, *x_free, *x_summed))
    moved = jnp.expand_dims(moved, range(kept, kept + len(free)))
    axes = tuple(range(kept + len(free), moved.ndim))
    change = sum_of_terms(
        lambda a, b: _summed(moved * a, len(axes)) * b.squeeze(axes), inner, outer
    )
    if not side:
        change = jnp.moveaxis(change, range(len(batch), kept), range(-len(x_free), 0))
    return _plus(result, change)


def convolution(
    apply: Apply,
    x: Any,
    w: Any,
    *,
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
    window_strides: Any,
    padding: Any,
    lhs_dilation: Any,
    rhs_dilation: Any,
    precision: Any,
    preferred_element_type: Any,
    out_sharding: Any = None,
) -> jax.Array:
    """The change is a sum over input channels, then over the window, times the output's factor."""
    _first_only(w, x)
    result = apply(x, w.base)
    w, x = _in_one_dtype(w, x, result)
    x_spec, w_spec, out_spec = dimension_numbers
    groups = [w.split(axes)[0] for axes in (w_spec[:1], w_spec[1:2], w_spec[2:])]
    groups[0] += w.split(w_spec)[1]
    if feature_group_count * batch_group_count > 1:
        raise Declined("the grouped form of")
    if sum(map(len, groups)) > len(w.offset.factors):
        raise Declined("axes that were merged before")

    # All take the axes (example or output, channel, *space).
    image = jnp.transpose(x, x_spec)
    sizes, kernel = [result.shape[n] for n in out_spec[2:]], [w.base.shape[n] for n in w_spec[2:]]
    edges = [(*pad, gaps - 1) for pad, gaps in zip(padding, lhs_dilation, strict=True)]

    def term(outer: jax.Array, inner: jax.Array, window: jax.Array) -> jax.Array:
        summed = _summed(jnp.moveaxis(image * inner, 1, -1), 1)[:, None]
        padded = lax.pad(summed, np.zeros((), summed.dtype), [(0, 0, 0)] * 2 + edges)
        window = jnp.broadcast_to(window, (1, 1, *kernel))

        def tap(at: tuple[int, ...]) -> jax.Array:
            steps = zip(at, rhs_dilation, sizes, window_strides, strict=True)
            spans = [
                slice(k * gap, k * gap + (n - 1) * step + 1, step) for k, gap, n, step in steps
            ]
            return padded[:, :, *spans] * window[0, 0, *at]

        return sum(map(tap, np.ndindex(*kernel))) * outer.swapaxes(0, 1)

    change = sum_of_terms(term, *(w.product(group).transpose(*w_spec, -1) for group in groups))
    return _plus(result, change.transpose(np.argsort(out_spec)))


RULES: dict[str, Callable[..., Any]] = {
    "add": added,
    "broadcast_in_dim": broadcast,
    "conv_general_dilated": convolution,
    "convert_element_type": cast,
    "div": divided,
    "dot_general": dot,
    "dynamic_slice": dynamic_slice,
    "gather": gather,
    "mul": scaled,
    "reshape": reshape,
    "rev": reverse,
    "slice": static_slice,
    "split": split,
    "squeeze": squeeze,
    "transpose": transpose,
    "unstack": unstack,
    **dict.fromkeys(["copy", "name", "pvary", "sharding_constraint"], unchanged),
}
