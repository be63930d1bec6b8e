"""A rung is one step t along a line: the parabola through f(x) and the points at that step.

Its terms are about t·f′ and t²·f″/2. For a quadratic f, those of a longer rung follow exactly from
those of a shorter. So what is left between two rungs holds only noise and truncation.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import namespace
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation.values import difference

# For each derivative, both ways and one way: the nodes, and their weights for each term.
_TABLES = {
    1: ([[-1, 1], [-1 / 2, 1 / 2], [1 / 2, 1 / 2]], [[1 / 2, 1], [4, -1], [-4, 2]]),
    # One way, a third node keeps the cubic term out of the quadratic one.
    2: (
        [[-1, 1, 0], [-1 / 2, 1 / 2, 0], [1 / 2, 1 / 2, 0]],
        [[1 / 3, 2 / 3, 1], [9, -9 / 2, 1], [-45 / 2, 18, -9 / 2]],
    ),
}


class Ratio(NamedTuple):
    """That of two steps, its inverse, and 1/(ratio² − 1): XLA fuses products but not quotients."""

    up: AnyArray
    down: AnyArray
    weight: AnyArray

    @classmethod
    def of(cls, ratio: float) -> "Ratio":
        return cls(ratio, 1 / ratio, 1 / (ratio**2 - 1))


class Rung(NamedTuple):
    """The linear and the quadratic term, each as (line, output)."""

    odd: Array
    even: Array

    @property
    def change(self) -> Array:
        return abs(self.odd) + abs(self.even)

    def residual(self, longer: "Rung", ratio: Ratio) -> "Rung":
        """What a longer rung does not explain of this one."""
        return Rung(self.odd - longer.odd * ratio.down, self.even - longer.even * ratio.down**2)

    def extrapolated(self, residual: "Rung", ratio: Ratio) -> "Rung":
        """Without the cubic and quartic terms, as in Richardson's method."""
        return Rung(
            self.odd + residual.odd * ratio.weight, self.even + residual.even * ratio.weight
        )


def any_output(flags: Array) -> Array:
    """For each line, as a column."""
    return flags if flags.shape[-1] == 1 else flags.any(axis=-1, keepdims=True)


def table(derivative: int, dtype: np.dtype, sign: Array | None) -> list[AnyArray]:
    """Nodes, odd weights and even weights, which broadcast to (line, node).

    A line goes one way, that of its `sign`, where this is not zero. None stands for all zeros.
    """
    central, both_ways, one_way = _tables(derivative, dtype)
    if sign is None:
        return central
    xp, factors = namespace(sign), (sign, sign, abs(sign))
    rows = zip(both_ways, one_way, factors, strict=True)
    return [xp.where(sign == 0, row, factor * inward) for row, inward, factor in rows]


@functools.cache
def _tables(derivative: int, dtype: np.dtype) -> tuple[list[AnyArray], AnyArray, AnyArray]:
    both_ways, one_way = (np.array(rows, dtype)[:, None] for rows in _TABLES[derivative])
    return list(both_ways[:, :, :2]), both_ways, one_way


def changes_from(centre: Array, values: Array, dtype: np.dtype) -> Array:
    """`values`, as (line, node, output), less f(x), as (1, output)."""
    centre = centre[..., None, :]
    xp, changes = namespace(values), difference(values, centre, dtype)
    # An output that is not finite at x has no derivative, and must not steer the others.
    return xp.where(xp.isfinite(centre), changes, 0)


def rung_of(table: list[AnyArray], changes: Array) -> Rung:
    """From `changes_from` f(x) at the table's nodes."""
    nodes, odd, even = table
    xp = namespace(changes)
    if nodes.shape[-1] > 2:
        changes = xp.where(nodes[..., None] == 0, 0, changes)

    def weighted(row: Array) -> Array:
        if xp is np:
            return (row[..., None] * changes).sum(axis=-2)
        # A sum of slices, which XLA fuses with what follows.
        terms = (row[:, n, None] * changes[:, n] for n in range(nodes.shape[1]))
        return functools.reduce(operator.add, terms)

    return Rung(weighted(odd), weighted(even))
