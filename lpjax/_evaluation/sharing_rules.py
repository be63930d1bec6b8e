"""Rules that apply JAX's primitives to a weight W + Σ a⊗b without forming that sum.

A rule takes `apply`, which runs the equation on other operands, then the operands and parameters.
It names every parameter that it understands, so one that a new JAX adds makes it decline.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base.factored import Factored, product, sum_of_terms
from lpjax._base.types import Array, Function, pytree, static

# An array, a Python scalar or a `Perturbed`. The type checker cannot follow which, through a jaxpr.
Operand: TypeAlias = Any
Ints: TypeAlias = Sequence[int]


class Declined(Exception):
    """The rule does not cover this case; its text completes "formed for … `primitive`"."""


@pytree
class Perturbed:
    """The array `base + offset`, held as its two parts.

    Attributes:
        leaf: The number of the leaf of x that it comes from.
        narrowed: Whether f has cast it to a narrower dtype, which has rounded the base alone.
        replay: After an operation that need not distribute over the sum, this forms the value by
            f's own operations instead.
    """

    base: Array
    offset: Factored
    leaf: int = static()
    narrowed: bool = static(default=False)
    replay: Callable[[], Array] | None = static(default=None)

    def formed(self) -> Array:
        return self.replay() if self.replay else _plus(self.base, self.offset.formed())

    def mapped(self, base: Array, fn: Callable[[Array], Array]) -> "Perturbed":
        """A new `base`, and `fn` applied to each factor, which it sees without the term axis."""
        factors = tuple(jax.vmap(fn, -1, -1)(factor) for factor in self.offset.factors)
        return dataclasses.replace(self, base=base, offset=Factored(factors), replay=None)

    def factors_along(self, axes: Ints | np.ndarray) -> tuple[list[Array], list[Array]]:
        """The factors that vary along any of `axes`, and the others."""
        varies = [any(factor.shape[axis] > 1 for axis in axes) for factor in self.offset.factors]
        pairs = list(zip(self.offset.factors, varies, strict=True))
        return [f for f, flag in pairs if flag], [f for f, flag in pairs if not flag]

    def product(self, factors: list[Array]) -> Array:
        """The product of some of the factors. That of none is ones, with the same axes."""
        if factors:
            return product(factors)
        like = self.offset.factors[0]
        return jnp.ones((1,) * self.base.ndim + like.shape[-1:], like.dtype)


def is_matrix(array: Operand) -> bool:
    return sum(size > 1 for size in np.shape(array)) > 1


def _plus(base: Array, change: Array) -> Array:
    """`base + change`. An infinite entry stays so, as its change can be the opposite infinity."""
    wide = _wider(base.dtype, change.dtype)
    total = base.astype(wide) + change.astype(wide)
    return jnp.where(jnp.isinf(base), base, total.astype(base.dtype))


def _wider(dtype: np.dtype, other: np.dtype) -> np.dtype:
    return np.dtype(np.float64 if np.float64 in (dtype, other) else np.float32)


def _check_real(dtype: np.dtype) -> None:
    """The change is computed apart from the base, which takes real floats of 16 bits or more."""
    if not jnp.issubdtype(dtype, jnp.floating) or dtype.itemsize < 2:
        raise Declined(f"the dtype {dtype} in")


def _check_only_perturbed(w: Operand, other: Operand) -> None:
    if not isinstance(w, Perturbed) or isinstance(other, Perturbed):
        raise Declined("this operand of")


def _weight_first(a: Operand, b: Operand) -> tuple[Perturbed, Operand]:
    w, other = (a, b) if isinstance(a, Perturbed) else (b, a)
    _check_only_perturbed(w, other)
    return w, other


def unchanged(apply: Function, w: Perturbed, **_: Any) -> Perturbed:
    """Copies and annotations."""
    return dataclasses.replace(w, base=apply(w.base))


def cast(
    apply: Function, w: Perturbed, *, new_dtype: np.dtype, weak_type: bool, sharding: Any
) -> Perturbed:
    """Casts the base alone. That suits mixed precision, where the step allows for the rounding.

    If a narrowed weight is cast again, f wants the rounding itself, as in simulated quantisation.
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


def _with_factors_for(w: Perturbed, dtype: np.dtype) -> Perturbed:
    factors = tuple(factor.astype(_wider(factor.dtype, dtype)) for factor in w.offset.factors)
    return dataclasses.replace(w, offset=Factored(factors))


def scaled(apply: Function, a: Operand, b: Operand, *, out_dtype: Any = None) -> Perturbed:
    """A product with a scalar, or with a vector such as the gain of each column."""
    w, scale = _weight_first(a, b)
    if is_matrix(scale):
        raise Declined("the other matrix in")
    base = apply(*(w.base if operand is w else operand for operand in (a, b)))
    if base.dtype != w.base.dtype:
        raise Declined("the change of dtype in")
    like = w.offset.factors[0]
    factor = jnp.asarray(scale, like.dtype).reshape(np.shape(scale) or (1,) * w.base.ndim)
    factor = jnp.broadcast_to(factor[..., None], factor.shape + like.shape[-1:])
    return dataclasses.replace(w, base=base, offset=Factored((*w.offset.factors, factor)))


def added(apply: Function, a: Operand, b: Operand) -> Array:
    """Forms a bias, without counting it as a fallback if what it is added to is larger."""
    w, other = _weight_first(a, b)
    if np.size(other) <= w.base.size:
        raise Declined("the other matrix in")
    return apply(*(w.formed() if operand is w else operand for operand in (a, b)))


def divided(apply: Function, w: Operand, divisor: Operand) -> Perturbed:
    _check_only_perturbed(w, divisor)
    reciprocal = 1 / jnp.asarray(divisor, w.offset.factors[0].dtype)
    return scaled(lambda base, _: apply(base, divisor), w, reciprocal)


def transpose(apply: Function, w: Perturbed, *, permutation: Ints) -> Perturbed:
    return w.mapped(apply(w.base), lambda factor: factor.transpose(permutation))


def squeeze(apply: Function, w: Perturbed, *, dimensions: Ints) -> Perturbed:
    return w.mapped(apply(w.base), lambda factor: factor.squeeze(dimensions))


def reverse(apply: Function, w: Perturbed, *, dimensions: Ints) -> Perturbed:
    return w.mapped(apply(w.base), apply)


def broadcast(
    apply: Function, w: Perturbed, *, shape: Ints, broadcast_dimensions: Ints, sharding: Any
) -> Perturbed:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return w.mapped(apply(w.base), lambda factor: jnp.expand_dims(factor, new_axes))


def reshape(
    apply: Function, w: Perturbed, *, new_sizes: Ints, dimensions: Ints | None, sharding: Any
) -> Perturbed:
    """A reshape maps blocks of old axes to blocks of new ones, as (2, 3 | 4) to (6 | 2, 2).

    The factors that vary within one block are multiplied together, and then reshaped as one.
    """
    if dimensions is not None:
        raise Declined("the transposing form of")
    old, new = (np.cumprod((1, *shape)) for shape in (w.base.shape, new_sizes))
    ends = np.intersect1d(old, new)  # A block ends where both shapes have as many entries.
    old_block, new_block = (np.searchsorted(ends, sizes[1:]) for sizes in (old, new))
    for block in set(old_block):
        inside, outside = w.factors_along(np.flatnonzero(old_block == block))
        if inside:
            w = dataclasses.replace(w, offset=Factored((product(inside), *outside)))

    def reshaped(factor: Array) -> Array:
        blocks = old_block[np.array(factor.shape) > 1]
        whole = np.where(np.isin(old_block, blocks), w.base.shape, 1)
        new_shape = np.where(np.isin(new_block, blocks), new_sizes, 1)
        return jnp.broadcast_to(factor, whole).reshape(new_shape)

    if any(factor[..., 0].size == w.base.size for factor in w.offset.factors):
        raise Declined("the merging of its axes by")
    return w.mapped(apply(w.base), reshaped)


def static_slice(
    apply: Function, w: Perturbed, *, start_indices: Ints, limit_indices: Ints, strides: Ints | None
) -> Perturbed:
    spans = list(map(slice, start_indices, limit_indices, strides or [1] * w.base.ndim))

    def sliced(factor: Array) -> Array:
        pairs = zip(spans, factor.shape, strict=True)
        return factor[tuple(span if size > 1 else slice(None) for span, size in pairs)]

    return w.mapped(apply(w.base), sliced)


def split(apply: Function, w: Perturbed, *, sizes: Ints, axis: int) -> list[Perturbed]:
    def piece(base: Array, stop: int) -> Perturbed:
        def sliced(factor: Array) -> Array:
            if factor.shape[axis] <= 1:
                return factor
            return lax.slice_in_dim(factor, stop - base.shape[axis], stop, axis=axis)

        return w.mapped(base, sliced)

    return list(map(piece, apply(w.base), np.cumsum(sizes).tolist()))


def unstack(apply: Function, w: Perturbed, *, axis: int) -> list[Perturbed]:
    def layer(n: int, base: Array) -> Perturbed:
        return w.mapped(base, lambda a: lax.index_in_dim(a, min(n, a.shape[axis] - 1), axis, False))

    return [layer(n, base) for n, base in enumerate(apply(w.base))]


def dynamic_slice(apply: Function, w: Perturbed, *starts: Array, slice_sizes: Ints) -> Perturbed:
    def sliced(factor: Array) -> Array:
        sizes = list(map(min, slice_sizes, factor.shape))
        return lax.dynamic_slice(factor, starts, sizes, allow_negative_indices=False)

    return w.mapped(apply(w.base, *starts), sliced)


def gather(
    apply: Function,
    w: Perturbed,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Ints,
    mode: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    fill_value: Any,
    out_sharding: Any = None,
) -> Any:
    if dimension_numbers.operand_batching_dims:
        raise Declined("the batched form of")
    indexed = dimension_numbers.start_index_map
    indices = jnp.asarray(indices)

    def taken(factor: Array, mode: Any = "clip") -> Array:
        # A factor that is constant along the indexed axes needs only one of the indices.
        varies = mode != "clip" or any(factor.shape[axis] > 1 for axis in indexed)
        at = indices if varies else indices[(slice(1),) * (indices.ndim - 1)]
        sizes = tuple(map(min, slice_sizes, factor.shape))
        return lax.gather(factor, at, dimension_numbers, sizes, mode=mode, fill_value=0)

    result = w.mapped(apply(w.base, indices), taken)
    if mode == lax.GatherScatterMode.FILL_OR_DROP:  # A filled-in entry has no offset.
        shape = [size if axis in indexed else 1 for axis, size in enumerate(w.base.shape)]
        inside = taken(jnp.ones(shape, w.offset.factors[0].dtype), mode)[..., None]
        factors = (*result.offset.factors, inside * result.product([]))
        result = dataclasses.replace(result, offset=Factored(factors))
    # One index picks a layer, which is still a weight; many pick embeddings, which are not.
    return result if math.prod(indices.shape[:-1]) == 1 else result.formed()


def _sum_last_axes(array: Array, count: int) -> Array:
    """Sums over the last `count` axes. On CPU, a product with ones is twice as fast as `sum`."""
    ones = lax.optimization_barrier(jnp.ones(array.shape[array.ndim - count :], array.dtype))
    return jnp.tensordot(array, ones, count, precision="highest")


def _in_one_dtype(w: Perturbed, x: Operand, result: Array) -> tuple[Perturbed, Array]:
    """The operands of a product, in the dtype in which its change is computed."""
    x = jnp.asarray(x)
    _check_real(result.dtype)
    if jnp.iscomplexobj(x):
        raise Declined("the complex operand of")
    w = _with_factors_for(w, x.dtype)
    return w, x.astype(w.offset.factors[0].dtype)


def dot(
    apply: Function,
    lhs: Operand,
    rhs: Operand,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
    out_sharding: Any,
) -> Array:
    """x (W + a bᵀ) = x W + (x·a) bᵀ, where a has the factors that vary along the summed axes."""
    w, x = _weight_first(lhs, rhs)
    side = int(w is rhs)  # The position of the weight among the operands.
    result = apply(x, w.base) if side else apply(w.base, x)
    w, x = _in_one_dtype(w, x, result)
    summed, batch = (pair[side] for pair in dimension_numbers)
    x_summed, x_batch = (pair[1 - side] for pair in dimension_numbers)
    free = [axis for axis in range(w.base.ndim) if axis not in (*batch, *summed)]
    x_free = [axis for axis in range(x.ndim) if axis not in (*x_batch, *x_summed)]

    # Everything gets the axes (batch, x_free, free, summed), and factors also the term axis.
    def arranged(factors: list[Array]) -> Array:
        factor = w.product(factors).transpose(*batch, *free, *summed, w.base.ndim)
        return jnp.expand_dims(factor, range(len(batch), len(batch) + len(x_free)))

    inner, outer = map(arranged, w.factors_along(summed))
    leading = len(batch) + len(x_free)
    moved = jnp.transpose(x, (*x_batch, *x_free, *x_summed))
    moved = jnp.expand_dims(moved, range(leading, leading + len(free)))
    axes = tuple(range(leading + len(free), moved.ndim))
    change = sum_of_terms(
        lambda a, b: _sum_last_axes(moved * a, len(axes)) * b.squeeze(axes), inner, outer
    )
    if not side:  # The result has the free axes of its left operand first.
        change = jnp.moveaxis(change, range(len(batch), leading), range(-len(x_free), 0))
    return _plus(result, change)


def convolution(
    apply: Function,
    x: Operand,
    w: Operand,
    *,
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
    window_strides: Ints,
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Ints,
    rhs_dilation: Ints,
    precision: Any,
    preferred_element_type: Any,
    out_sharding: Any = None,
) -> Array:
    """Sums x against the factor of the input channels, then the window's; scales by the rest."""
    _check_only_perturbed(w, x)
    result = apply(x, w.base)
    w, x = _in_one_dtype(w, x, result)
    x_spec, w_spec, out_spec = dimension_numbers
    # The factors that vary with the output channel or not at all, the input channel, and position.
    groups = [w.factors_along(axes)[0] for axes in (w_spec[:1], w_spec[1:2], w_spec[2:])]
    groups[0] += w.factors_along(w_spec)[1]
    if feature_group_count * batch_group_count > 1:
        raise Declined("the grouped form of")
    if sum(map(len, groups)) > len(w.offset.factors):
        raise Declined("axes that were merged before")

    # All take the axes (example or output, channel, *space).
    image = jnp.transpose(x, x_spec)
    sizes = [result.shape[axis] for axis in out_spec[2:]]
    kernel = [w.base.shape[axis] for axis in w_spec[2:]]
    edges = [(low, high, gap - 1) for (low, high), gap in zip(padding, lhs_dilation, strict=True)]

    def term(outputs: Array, inputs: Array, window: Array) -> Array:
        summed = _sum_last_axes(jnp.moveaxis(image * inputs, 1, -1), 1)[:, None]
        padded = lax.pad(summed, np.zeros((), summed.dtype), [(0, 0, 0)] * 2 + edges)
        window = jnp.broadcast_to(window, (1, 1, *kernel))

        def tap(at: tuple[int, ...]) -> Array:
            steps = zip(at, rhs_dilation, sizes, window_strides, strict=True)
            spans = [
                slice(k * gap, k * gap + (n - 1) * step + 1, step) for k, gap, n, step in steps
            ]
            return padded[:, :, *spans] * window[0, 0, *at]

        return sum(map(tap, np.ndindex(*kernel))) * outputs.swapaxes(0, 1)

    change = sum_of_terms(term, *(w.product(group).transpose(*w_spec, -1) for group in groups))
    return _plus(result, change.transpose(np.argsort(out_spec)))


RULES: dict[str, Function] = {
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
