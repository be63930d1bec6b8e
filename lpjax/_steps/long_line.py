"""Tests a gradient on a line that is thousands of times longer than its step.

Short steps cannot see a part of f that does not respond to them, such as a rounded term or a solver
that starts within its tolerance. A longer move shows it, and one line serves all inputs: its slope
must be the gradient's. Two rows give that slope without the cubic term, and so to many digits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import bits
from lpjax._base.judging import judging
from lpjax._base.layout import Layout, Vector, root_sum_squares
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

    @jax.jit
    def __call__(self, i: jax.Array) -> Vector:
        return self.layout.split(jnp.where(self.runs == i.astype(jnp.int32), self.offset, 0))

    def by_line(self, array: jax.Array) -> jax.Array:
        """(axis, output) → (line, axis within its run, output)."""
        run = math.ceil(self.layout.d / self.count)
        padded = jnp.pad(array, ((0, run * self.count - len(array)), (0, 0)))
        return padded.reshape(self.count, run, -1)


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


@judging(static=1)
def through_all_inputs(layout: Layout, scales: Scales, inward: jax.Array) -> Line:
    # Unequal signed weights keep the errors of different inputs from cancelling.
    word = bits.hashed(jnp.zeros(2, jnp.uint32), jnp.arange(layout.d, dtype=jnp.uint32))
    weight = 0.6 + 0.4 * 2.0**-24 * (word >> 8).astype(jnp.int32).astype(inward.dtype)
    length = weight * scales.start
    cramped = length > scales.both_ways
    offset = length * jnp.where(cramped, inward, bits.sign_of(word).astype(inward.dtype))
    node = jnp.where(jnp.any(cramped), ONE_SIDED, CENTRAL).astype(inward.dtype)
    row = jnp.stack([node, jnp.ones_like(node)])
    return Line(LongLines(layout, 1, offset), jnp.concatenate([row / RATIO, row]))


@jax.jit
def one_row(nodes: jax.Array) -> jax.Array:
    """The nodes of a single row, midway between the two."""
    return nodes[2:] * _MIDWAY


def rows_of(nodes: jax.Array, values: jax.Array, reference: jax.Array) -> Rows:
    """From values at `nodes`, as (line, node, output, limb)."""
    changes = limbs.minus(values, reference, nodes.dtype).swapaxes(0, 1)
    step = nodes[1::2, None, None]
    return table.parabolas(step, nodes[::2, None, None] / step, changes[::2], changes[1::2])


def disagrees(
    lines: LongLines, rows: Rows, prediction: Prediction, precision: Precision, rtol: float
) -> jax.Array:
    """Whether each line's slope is not the predicted one, if each entry is to be within `rtol`."""

    def by_line(array: jax.Array) -> jax.Array:
        return lines.by_line(jnp.where(lines.offset[:, None] == 0, 0, array))

    def norms(array: jax.Array) -> jax.Array:
        return jax.vmap(jax.vmap(root_sum_squares, 1))(by_line(lines.offset[:, None] * array))

    predicted = jnp.sum(by_line(lines.offset[:, None] * prediction.jacobian), axis=1)
    size = limbs.magnitude(prediction.reference, predicted.dtype)
    defined = jnp.isfinite(size)
    signal = jnp.where(defined[None], norms(prediction.jacobian), 0)
    signal = jnp.maximum(signal, NEGLIGIBLE**2 * jnp.max(signal, axis=1, keepdims=True))
    allowed = rtol * signal + norms(prediction.rounding)
    if len(rows.step) == 2:
        pairs = table.pairs_of(rows, size, jnp.zeros(lines.count, size.dtype), precision)
        pair = jax.tree.map(lambda array: array[0], pairs)
        # The cubic term may come from any axis, so the one with the longest step counts.
        ratio = jnp.max(by_line(prediction.ratio[:, None]), axis=1)
        fits = pair.has_slope(predicted, allowed, ratio, precision.rtol)
    else:
        # One row leaves the cubic term in. If f varies on a quarter of the assumed scale or more,
        # each term is at most this share of the one before.
        share = 4 * _MIDWAY * long_step(precision.values)
        cubic = share**2 * jnp.abs(rows.odd[0]) + share * jnp.abs(rows.even[0])
        fits = jnp.abs(rows.odd[0] - _MIDWAY * predicted) <= _MIDWAY * allowed + cubic
    return jnp.any(~fits & defined[None], axis=1)
