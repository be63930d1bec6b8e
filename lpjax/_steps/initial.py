"""Steps that are chosen before f is evaluated: `balanced_step`, times the scale of each input.

Users' caches hold the values of f at these steps, so no bit of them may change.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base.layout import Layout, Vector, layout_of_shapes, own_axes
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, namespace, stop_gradient
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.types import Array
from lpjax._evaluation.objective import Objective, sizes
from lpjax._evaluation.stencil import Stencil
from lpjax._steps.scales import (
    SMALL_INPUT_SCALE,
    balanced_error,
    balanced_step,
    has_spare_digits,
    is_half_precision,
    short_step,
)
from lpjax.directions import Design
from lpjax.directions._low_rank import is_factored

# From this many coordinates, x is taken for a network's weights, whose size shows their scale.
_MANY_WEIGHTS = 100
# A small input moves by at most this fraction of itself, so that it keeps its sign.
_MAX_RELATIVE_MOVE = 0.1
# In a group of columns, no input's scale is set below this: a group is checked as a whole.
_MIN_GROUP_SCALE = 1e-4
# A move is put on float32's grid if it spans between these numbers of float32's spacings. Below,
# the grid would change it too much; above, float32 is exact enough without.
_MIN_GRID_MOVE, _MAX_GRID_MOVE = 4, 1e5
_SINGLE_BITS = np.finfo(np.float32).nmant


@compiled("dtype")
def units(x: Vector, dtype: np.dtype) -> Vector:
    """max(1, |x|), the scale on which f is assumed to vary."""
    return [namespace(size).maximum(size, 1) for size in sizes(x, dtype)]


def unchecked_step(objective: Objective, design: Design, stencil: Stencil) -> Vector:
    """The step of `h="fixed"`, which is also the first step for dense directions.

    ε is that of the coarsest leaf or output, since dense directions mix the errors of all leaves.
    The balance moves with d by a power from −1/2, if f couples all coordinates, to 1/6, if it is a
    sum over them. The middle is taken, but only down to 0.4: in huge sums rounding dominates.

    Too long a step costs quadratically, too short a one only linearly. float64 has digits to
    spare, so it gives up at most one to bound the sum of all moves, which is the worst case.
    """
    call, eps, stride = objective.call, objective.eps, design.stride
    if objective.is_nested:  # The values of f are central differences themselves.
        eps = balanced_error(eps, order=2)
    power, least = (-1, 0.1) if eps == np.finfo(np.float64).eps else (-1 / 6, 0.4)
    shrink = max(max(call.layout.d, 1) ** power, least) if stride == 1 else 1 / stride
    factor, floors = balanced_step(eps, stencil.order) * shrink, [1.0] * len(call.x)
    if is_half_precision(eps) and stride == 1 and call.layout.d >= _MANY_WEIGHTS:
        factor, floors = factor / 2, _typical_sizes(call.x, dtype=call.dtype, layout=call.layout)
    return _scaled(call.x, floors, factor, call.dtype, design.is_low_rank)


@compiled("dtype", "layout")
def _typical_sizes(x: Vector, *, dtype: np.dtype, layout: Layout) -> Vector:
    """The scale of each leaf of weights: its root mean square, from a quarter of that of x to 1.

    In half precision a step is a tenth of its scale, and weights are mostly far below 1.
    """
    xp = namespace(x)
    pairs = zip(stop_gradient(x), layout.shapes, strict=True)
    squares = [(part.astype(dtype) ** 2).sum(own_axes(shape)) for part, shape in pairs]
    overall, counts = sum(squares) / layout.d, map(math.prod, layout.shapes)
    means = (total / max(count, 1) for total, count in zip(squares, counts, strict=True))
    typical = (xp.sqrt(xp.maximum(mean, overall / 16)) for mean in means)
    return [per_member(xp.where(size > 0, xp.minimum(size, 1), 1)) for size in typical]


@compiled("dtype", "is_low_rank")
def _scaled(x: Vector, floors: Vector, factor: float, dtype: np.dtype, is_low_rank: bool) -> Vector:
    """`factor` · max(floor, |x|); for low-rank directions, its mean over each matrix."""
    xp = namespace(x)

    def scaled(part: Array, floor: Array) -> Array:
        if not (is_low_rank and is_factored(part.shape)):
            return factor * xp.maximum(abs(part).astype(dtype), floor)
        # XLA would store any array that this reduction has in common with another.
        part, floor = lax.optimization_barrier((part, floor))
        return factor * jnp.maximum(abs(part).astype(dtype), floor).mean()

    return list(map(scaled, stop_gradient(x), floors))


def checked_step(objective: Objective, design: Design, stencil: Stencil) -> Vector:
    """The step of the default's first pass."""
    if not design.follows_axes:
        return unchecked_step(objective, design, stencil)
    call = objective.call
    return _axis_step(objective.eps, stencil.order, design.stride, call.dtype, call.layout, call.x)


@jit_without_gradients(static=5)
def _axis_step(
    eps: float, order: int, stride: float, dtype: np.dtype, layout: Layout, x: Vector
) -> Vector:
    xp, (relative, fraction, least) = namespace(x[0]), _fractions(eps, order, layout.d, dtype)
    # Here and in the logarithm, NumPy is made to round as XLA does.
    per_stride = 1 / dtype.type(stride)

    def step(size: Array, uneven: Array, off_grid: Array) -> Array:
        move = relative * xp.maximum(size, 1) * uneven
        if not has_spare_digits(eps):
            return move * per_stride
        move = xp.where(size > 0, xp.minimum(move, fraction * xp.maximum(size, least)), move)
        # An f that casts x to float32 still moves by this, yet it is no short binary number.
        spacing = 2.0 ** (xp.floor(xp.log(size) * (1 / math.log(2))) - _SINGLE_BITS)
        spacings = move / spacing
        needs_grid = (spacings > _MIN_GRID_MOVE) & (spacings < _MAX_GRID_MOVE)
        return xp.where(needs_grid, xp.rint(spacings) * spacing * off_grid, move) * per_stride

    return list(map(step, sizes(x, dtype), *_jitter(layout.shapes, dtype)))


@functools.lru_cache(256)
def _fractions(eps: float, order: int, d: int, dtype: np.dtype) -> tuple[float, float, float]:
    """The move for an input of size 1; that for a small one, over its size; and the least size."""
    # A forward difference cannot tell noise from curvature, and so keeps the balance.
    relative = balanced_step(eps, order) if order == 1 else short_step(eps, order)
    fraction = min(SMALL_INPUT_SCALE * relative * _allowance_for_chance(d / 10), _MAX_RELATIVE_MOVE)
    return relative, fraction, float(np.finfo(dtype).tiny) ** 0.5


@functools.lru_cache(16)
def _jitter(shapes: tuple[tuple[int, ...], ...], dtype: np.dtype) -> tuple[Vector, Vector]:
    """Two factors for each coordinate: one from 0.8 to 1.2, and one just above 1.

    Unequal steps keep equal faults in several inputs from cancelling. Each factor is rounded once,
    as by a fused multiply-add.
    """
    layout = layout_of_shapes(shapes)
    # Multiples of the golden ratio, modulo 1.
    uniform = (np.arange(layout.d, dtype=np.uint32) * np.uint32(2654435769) >> 8) * 2.0**-24
    uneven = dtype.type(0.4) * (2 + uniform)
    off_grid = 1 + dtype.type(2**-20.5) * (1 + uniform).astype(dtype).astype(float)
    return layout.split(uneven.astype(dtype)), layout.split(off_grid.astype(dtype))


@compiled("d")
def group_units(x: Vector, units: Vector, d: int) -> Vector:
    """`units` for columns that move together, shorter for small inputs as in `checked_step`."""
    xp = namespace(x)
    scale = SMALL_INPUT_SCALE * _allowance_for_chance(d / 100)
    return [
        xp.where(size > 0, xp.clip(scale * size, _MIN_GROUP_SCALE, unit), unit)
        for size, unit in zip(sizes(x, units[0].dtype), units, strict=True)
    ]


def _allowance_for_chance(count: float) -> float:
    """Among many inputs, some are small by chance. The factor allowed for that is empirical."""
    return min(max(count, 1), 100)
