"""Tests a gradient on a line that is thousands of times longer than its step.

Short steps cannot see a part of f that does not respond to them, such as a rounded term or a solver
that starts within its tolerance. A longer move shows it, and one line serves all inputs: its slope
must be the gradient's. Two rows give that slope without the cubic term, and so to many digits.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from lpjax._base import bits
from lpjax._base.layout import Layout, Vector, root_sum_squares
from lpjax._base.namespace import compiled, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.pytrees import pytree, static
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation import limbs
from lpjax._steps import table
from lpjax._steps.choice import NEGLIGIBLE
from lpjax._steps.scales import RATIO, Scales, long_step
from lpjax._steps.table import CENTRAL, ONE_SIDED, Precision, Rows

# The step of a single row, which lies midway between the usual two on a logarithmic scale.
_MIDWAY = RATIO**-0.5
# A single row accepts the cubic term of an f that varies on this fraction of the assumed scale.
_SHORTEST_SCALE = 1 / 4


@pytree
class LongLines:
    """`count` lines. Line i moves block i of the coordinates, each by its `offset`.

    `nodes` are those of the shorter row, and then those of the longer.
    """

    layout: Layout = static()
    count: int = static()
    offset: Array
    nodes: Array

    @property
    def block_size(self) -> int:
        return math.ceil(self.layout.d / self.count)

    @property
    def blocks(self) -> np.ndarray:
        """The line that moves each coordinate."""
        return np.arange(self.layout.d, dtype=np.int32) // self.block_size

    @compiled()
    def __call__(self, i: Array) -> Vector:
        xp = namespace(i)
        return self.layout.split(xp.where(self.blocks == i.astype(np.int32), self.offset, 0))

    def by_line(self, array: Array) -> Array:
        """(axis, output) → (line, axis within its block, output)."""
        if spare := self.block_size * self.count - len(array):
            xp = namespace(array)
            array = xp.concatenate([array, xp.zeros((spare, array.shape[1]), array.dtype)])
        return array.reshape(self.count, self.block_size, array.shape[1])


class Prediction(NamedTuple):
    """What a first pass says of any long line.

    Attributes:
        reference: f(x) or a substitute for it, as `limbs` holds it.
        jacobian: The estimate, as (axis, output).
        rounding: The error that rounding may have left in it, likewise.
        ratio: Each axis's step, over its move on a long line.
    """

    reference: Array
    jacobian: Array
    rounding: Array
    ratio: Array


@jit_without_gradients(static=1)
def through_all_inputs(layout: Layout, scales: Scales) -> LongLines:
    xp, dtype = namespace(scales), scales.start.dtype
    weight, sign = _weights(layout.d, dtype)
    length = weight * scales.start
    crosses_bound = length > scales.both_ways
    offset = length * xp.where(crosses_bound, scales.inward, sign)
    central, one_sided = (
        np.array([node / RATIO, 1 / RATIO, node, 1], dtype) for node in (CENTRAL, ONE_SIDED)
    )
    return LongLines(layout, 1, offset, xp.where(crosses_bound.any(), one_sided, central))


@functools.lru_cache(16)
def _weights(d: int, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    """Sizes from 0.6 to 1, and signs. They keep the errors of different inputs from cancelling."""
    word = bits.hashed(np.zeros(2, np.uint32), np.arange(d, dtype=np.uint32))  # type: ignore[arg-type]
    return (0.6 + 0.4 * 2.0**-24 * (word >> 8)).astype(dtype), bits.sign_of(word).astype(dtype)


@compiled()
def one_row(nodes: Array) -> Array:
    """The nodes of a single row, in place of the two."""
    return nodes[2:] * _MIDWAY


def rows_of(nodes: Array, values: Array, reference: Array) -> Rows:
    """The parabolas through `values`, which are (line, node, output, limb)."""
    changes = limbs.minus(values, reference, nodes.dtype).swapaxes(0, 1)
    node = namespace(nodes).where(nodes[::2, None, None] < 0, CENTRAL, ONE_SIDED)
    step = nodes[1::2, None, None]
    return table.parabolas(step, node.astype(nodes.dtype), changes[::2], changes[1::2])


def disagrees(
    lines: LongLines, rows: Rows, prediction: Prediction, precision: Precision, rtol: float
) -> Array:
    """Whether each line's slope is not the predicted one, if each entry is to be within `rtol`."""
    xp = namespace(rows)

    def by_line(array: Array) -> Array:
        return lines.by_line(xp.where(lines.offset[:, None] == 0, 0, array))

    def norms(array: Array) -> Array:
        return root_sum_squares(by_line(lines.offset[:, None] * array), 1)

    predicted = by_line(lines.offset[:, None] * prediction.jacobian).sum(axis=1)
    size = limbs.magnitude(prediction.reference, predicted.dtype)
    defined = xp.isfinite(size)
    scale = xp.where(defined[None], norms(prediction.jacobian), 0)
    scale = xp.maximum(scale, NEGLIGIBLE**2 * scale.max(axis=1, keepdims=True))
    atol = rtol * scale + norms(prediction.rounding)
    if len(rows.step) == 2:
        pairs = table.pairs_of(rows, size, xp.zeros(lines.count, size.dtype), precision)
        pair = jax.tree.map(lambda array: array[0], pairs)
        # The cubic term may come from any axis, so the one with the longest step counts.
        ratio = by_line(prediction.ratio[:, None]).max(axis=1)
        fits = pair.confirms(predicted, atol, ratio, precision.rtol)
    else:
        # One row leaves the cubic term in. Each term is at most this fraction of the one before.
        decay = _MIDWAY / _SHORTEST_SCALE * long_step(precision.values)
        cubic = decay**2 * abs(rows.linear[0]) + decay * abs(rows.quadratic[0])
        fits = abs(rows.linear[0] - _MIDWAY * predicted) <= _MIDWAY * atol + cubic
    return (~fits & defined[None]).any(axis=1)
