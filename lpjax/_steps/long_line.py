"""Tests a gradient on a line that is thousands of times longer than its step.

Short steps cannot see a part of f that does not respond to them, such as a rounded term or a solver
that starts within its tolerance. A longer move shows it, and one line serves all inputs: its slope
must be the gradient's. Two rows give that slope without the cubic term, and so to many digits.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._base import bits
from lpjax._base.layout import Layout, Vector, root_sum_squares
from lpjax._base.namespace import compiled, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.pytrees import pytree, static
from lpjax._evaluation import limbs
from lpjax._steps import table
from lpjax._steps.choice import NEGLIGIBLE
from lpjax._steps.scales import RATIO, Scales, long_step
from lpjax._steps.table import CENTRAL, ONE_SIDED, Precision, Rows

_MIDWAY = RATIO**-0.5


@pytree
class LongLines:
    """Line i moves run i of the coordinates, each by its `offset`."""

    layout: Layout = static()
    count: int = static()
    offset: jax.Array

    @property
    def runs(self) -> np.ndarray:
        return np.arange(self.layout.d, dtype=np.int32) // math.ceil(self.layout.d / self.count)

    @compiled()
    def __call__(self, i: jax.Array) -> Vector:
        xp = namespace(i)
        return self.layout.split(xp.where(self.runs == i.astype(np.int32), self.offset, 0))

    def by_line(self, array: jax.Array) -> jax.Array:
        """(axis, output) → (line, axis within its run, output)."""
        run = math.ceil(self.layout.d / self.count)
        if spare := run * self.count - len(array):
            xp = namespace(array)
            array = xp.concatenate([array, xp.zeros((spare, array.shape[1]), array.dtype)])
        return array.reshape(self.count, run, array.shape[1])


class Line(NamedTuple):
    """The line through all inputs. `nodes` are those of the shorter row, and then the longer."""

    lines: LongLines
    nodes: jax.Array


class Prediction(NamedTuple):
    """What a first pass says of any long line.

    Attributes:
        reference: f(x) or a stand-in for it, as `limbs` holds it.
        jacobian: The estimate, as (axis, output).
        rounding: The error that rounding may have left in it, likewise.
        ratio: Each axis's step, over its move on a long line.
    """

    reference: jax.Array
    jacobian: jax.Array
    rounding: jax.Array
    ratio: jax.Array


@jit_without_gradients(static=1)
def through_all_inputs(layout: Layout, scales: Scales) -> Line:
    xp, dtype = namespace(scales), scales.start.dtype
    weight, sign = _weights(layout.d, dtype)
    length = weight * scales.start
    cramped = length > scales.both_ways
    offset = length * xp.where(cramped, scales.inward, sign)
    central, one_sided = (
        np.array([node / RATIO, 1 / RATIO, node, 1], dtype) for node in (CENTRAL, ONE_SIDED)
    )
    return Line(LongLines(layout, 1, offset), xp.where(cramped.any(), one_sided, central))


@functools.lru_cache(16)
def _weights(d: int, dtype: np.dtype) -> tuple[Any, Any]:
    """Unequal sizes and signs keep the errors of different inputs from cancelling."""
    word = bits.hashed(np.zeros(2, np.uint32), np.arange(d, dtype=np.uint32))  # type: ignore[arg-type]
    return (0.6 + 0.4 * 2.0**-24 * (word >> 8)).astype(dtype), bits.sign_of(word).astype(dtype)


@compiled()
def one_row(nodes: jax.Array) -> jax.Array:
    """The nodes of a single row, midway between the two."""
    return nodes[2:] * _MIDWAY


def rows_of(nodes: jax.Array, values: jax.Array, reference: jax.Array) -> Rows:
    """From values at `nodes`, as (line, node, output, limb)."""
    changes = limbs.minus(values, reference, nodes.dtype).swapaxes(0, 1)
    step = nodes[1::2, None, None]
    xp = namespace(nodes)
    node = xp.where(nodes[::2, None, None] < 0, CENTRAL, ONE_SIDED).astype(nodes.dtype)
    return table.parabolas(step, node, changes[::2], changes[1::2])


def disagrees(
    lines: LongLines, rows: Rows, prediction: Prediction, precision: Precision, rtol: float
) -> jax.Array:
    """Whether each line's slope is not the predicted one, if each entry is to be within `rtol`."""
    xp = namespace(rows)

    def by_line(array: jax.Array) -> jax.Array:
        return lines.by_line(xp.where(lines.offset[:, None] == 0, 0, array))

    def norms(array: jax.Array) -> jax.Array:
        return root_sum_squares(by_line(lines.offset[:, None] * array), 1)

    predicted = by_line(lines.offset[:, None] * prediction.jacobian).sum(axis=1)
    size = limbs.magnitude(prediction.reference, predicted.dtype)
    defined = xp.isfinite(size)
    signal = xp.where(defined[None], norms(prediction.jacobian), 0)
    signal = xp.maximum(signal, NEGLIGIBLE**2 * signal.max(axis=1, keepdims=True))
    allowed = rtol * signal + norms(prediction.rounding)
    if len(rows.step) == 2:
        pairs = table.pairs_of(rows, size, xp.zeros(lines.count, size.dtype), precision)
        pair = jax.tree.map(lambda array: array[0], pairs)
        # The cubic term may come from any axis, so the one with the longest step counts.
        ratio = by_line(prediction.ratio[:, None]).max(axis=1)
        fits = pair.has_slope(predicted, allowed, ratio, precision.rtol)
    else:
        # One row leaves the cubic term in. If f varies on a quarter of the assumed scale or more,
        # each term is at most this share of the one before.
        share = 4 * _MIDWAY * long_step(precision.values)
        cubic = share**2 * abs(rows.odd[0]) + share * abs(rows.even[0])
        fits = abs(rows.odd[0] - _MIDWAY * predicted) <= _MIDWAY * allowed + cubic
    return (~fits & defined[None]).any(axis=1)
