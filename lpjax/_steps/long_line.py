"""Tests a gradient on one long line through all inputs: its slope there must be the gradient's.

Short steps cannot see a part of f that does not respond to them, such as a rounded term or a solver
that starts within its tolerance. A longer move shows it. The line has two rungs, which give its
slope without the cubic term.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from lpjax._base import bits
from lpjax._base.layout import Layout, Vector
from lpjax._base.namespace import compiled, finite_or_zero, namespace
from lpjax._base.types import AnyArray, Array, pytree, static
from lpjax._evaluation.objective import LinePoints
from lpjax._steps import rungs, scales
from lpjax._steps.rungs import Ratio, Rung
from lpjax._steps.scales import DETECTABLE, SIGNIFICANT, Lengths


class Tolerance(NamedTuple):
    """How accurate a first pass must be.

    Attributes:
        rtol: The relative error to allow in a slope.
        gain: The share of one line's noise that reaches an entry: below 1 for dense directions.
    """

    eps: float
    rtol: float
    gain: float


@pytree
class LongLines:
    """`count` lines. Line i moves block i of the coordinates, each by its entry of `offset`.

    Attributes:
        sign: 1 if the lines go one way only, because of a bound, or else 0. None without bounds.
    """

    layout: Layout = static()
    ratio: float = static()
    count: int = static()
    offset: Array
    sign: Array | None

    @property
    def blocks(self) -> np.ndarray:
        """The line that moves each coordinate."""
        return np.arange(self.layout.d, dtype=np.int32) // math.ceil(self.layout.d / self.count)

    @compiled()
    def __call__(self, i: Array) -> Vector:
        offset = self.offset[..., 0]
        if self.count > 1:
            offset = namespace(i).where(self.blocks == i[..., None].astype(np.int32), offset, 0)
        return self.layout.split(offset)

    def points(self, active: AnyArray = None, *, with_x: bool = False) -> LinePoints:
        """The shorter rung, the longer, and then x itself."""
        nodes = rungs.table(1, self.offset.dtype, self.sign)[0]
        columns = [nodes / self.ratio, nodes, *[0 * nodes[..., 1:]] * with_x]
        nodes = namespace(nodes).concatenate(columns, axis=-1)
        return LinePoints(self, self.count, nodes, active, tolerant=True)

    def origin(self, count: int) -> LinePoints:
        return LinePoints(self, 1, np.zeros(count, self.offset.dtype), tolerant=True)

    def rungs(self, values: Array, centre: Array) -> list[Rung]:
        dtype = self.offset.dtype
        table, changes = rungs.table(1, dtype, self.sign), rungs.changes_from(centre, values, dtype)
        return [rungs.rung_of(table, changes[..., n : n + 2, :]) for n in (0, 2)]

    def sums(self, *terms: Array) -> Array:
        """Of each (input, output) array, over the inputs of each line, as (term, line, output)."""
        xp, size = namespace(terms[0]), math.ceil(self.layout.d / self.count)
        table = xp.where(self.offset[None] == 0, 0, xp.stack(terms))
        *leading, d, outputs = table.shape
        if spare := size * self.count - d:
            padding = xp.zeros((*leading, spare, outputs), table.dtype)
            table = xp.concatenate([table, padding], axis=-2)
        return table.reshape(*leading, self.count, size, outputs).sum(axis=-2)


def through_all_inputs(
    layout: Layout, eps: float, has_edges: bool, s: Lengths, length: Array
) -> LongLines:
    weight, sign = weights(layout.d, length.dtype)
    length, one_way = weight * length, None
    if has_edges:
        crosses_bound = length > s.both_ways
        sign = namespace(length).where(crosses_bound, s.inward, sign)
        one_way = crosses_bound.any(axis=-2, keepdims=True).astype(length.dtype)
    return LongLines(layout, scales.rung_ratio(eps), 1, length * sign, one_way)


@functools.lru_cache(16)
def weights(d: int, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    """Sizes from 0.6 to 1, and signs. They keep the errors of different inputs from cancelling."""
    word = bits.hashed(np.zeros(2, np.uint32), np.arange(d, dtype=np.uint32)[:, None])  # type: ignore[arg-type]
    return (0.6 + 0.4 * 2.0**-24 * (word >> 8)).astype(dtype), bits.sign_of(word).astype(dtype)


class Prediction(NamedTuple):
    """What a first pass says of each long line, as (line, output).

    Attributes:
        change: Its odd term.
        norm: That of the inputs' shares in it.
        gain: Its noise, per unit of noise in f.
        steepness: The norm of the gradient.
        size: That of f's terms, which are about its change over a unit even where they cancel.
    """

    change: Array
    norm: Array
    gain: Array
    steepness: Array
    size: Array


def predict(
    tolerance: Tolerance, lines: LongLines, s: Lengths, slope: Array, move: Array, bend: Array
) -> Prediction:
    """From the `slope` at `move`, and from `bend`: how far f(x) is from a line's other values."""
    xp, shares = namespace(slope), slope * lines.offset
    gains = tolerance.gain * lines.offset * (1 / move) + xp.zeros_like(slope)
    terms = xp.where(SIGNIFICANT * bend < abs(slope) * move, slope * xp.minimum(s.position, 1), 0)
    squares = (finite_or_zero(a) ** 2 for a in (shares, gains, slope, terms))
    sums = lines.sums(shares, *squares)
    norms = finite_or_zero(xp.sqrt(sums[1:]))
    return Prediction(sums[0], *(norms[n] for n in range(4)))


def compared(
    tolerance: Tolerance, pair: list[Rung], expected: Prediction, size: Array
) -> tuple[Array, Array, Array]:
    """For each long line and output: how far its odd term is from the prediction; how much of that
    noise and truncation explain; and whether its series converges. `size` is that of f.
    """
    xp, (short, long), ratio = namespace(size), pair, Ratio.of(scales.rung_ratio(tolerance.eps))
    found = ratio.up * (short.odd + (short.odd - long.odd * ratio.down) * ratio.weight)
    cubic, change = abs(long.odd - found), expected.norm + abs(long.even)
    noise = DETECTABLE * scales.rounding(tolerance.eps, size) * xp.maximum(expected.gain, ratio.up)
    # The quintic term that is left is far below the cubic one, as long as the series converges.
    slack = noise + xp.minimum(cubic * ratio.weight / 2, 20 * tolerance.rtol * change)
    return abs(expected.change - found), slack, cubic <= change + slack


def disagrees(tolerance: Tolerance, pair: list[Rung], expected: Prediction, size: Array) -> Array:
    """For each long line and output, whether its slope is another."""
    gap, slack, converges = compared(tolerance, pair, expected, size)
    # One input's error is only a part of the line's slope, which is held to a part of `rtol`.
    return ~((gap <= tolerance.rtol / 4 * expected.norm + slack) & converges)
