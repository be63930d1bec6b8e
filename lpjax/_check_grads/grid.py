"""The cells that are compared: all entries of a small Jacobian, or a few sums over a large one."""

from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._base.types import AnyArray
from lpjax._check_grads.function import CheckedFunction, FlatTree, VectorMap, random_weights

Index = tuple[int, int]

# Up to this many inputs, or outputs, are compared one by one.
_MAX_AXES = 256
# Each group costs a few passes over x and f(x). This limits the number of groups times their size.
_MAX_WORK = 2**22
# A sum with random signs can be small by chance, so it needs a second to be judged against.
_MIN_GROUPS = 2
# Up to this many arrays get groups of their own, so that a large array hides no small one.
_MAX_ARRAYS = 8


class Groups(NamedTuple):
    """Sparse vectors that share no coordinate: directions of x, or weights for sums of outputs.

    Group k has the `weights` from `starts[k]` to `starts[k + 1]`, at those `coordinates`. Each
    vector has `size` coordinates when it is written out.
    """

    coordinates: np.ndarray
    weights: np.ndarray
    starts: np.ndarray
    size: int

    @classmethod
    def axes(cls, coordinates: np.ndarray, size: int) -> "Groups":
        return cls(coordinates, np.ones(len(coordinates)), np.arange(len(coordinates) + 1), size)

    @property
    def number(self) -> int:
        return len(self.starts) - 1

    @property
    def entry_counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def are_axes(self) -> bool:
        return self.number == len(self.coordinates) and bool((self.weights == 1).all())

    @property
    def first(self) -> np.ndarray:
        """The first coordinate of each group."""
        return self.coordinates[self.starts[:-1]]

    def combined(self, factors: np.ndarray) -> np.ndarray:
        """The sum of the vectors, each times its factor."""
        vector = np.zeros(self.size)
        vector[self.coordinates] = self.weights * np.repeat(factors, self.entry_counts)
        return vector

    @no_float_warnings
    def products(self, vector: AnyArray) -> AnyArray:
        """The inner product of each group with `vector`, along its last axis."""
        return self.reduced(np.add, self.weights * vector[..., self.coordinates])

    def reduced(self, operation: np.ufunc, entries: np.ndarray) -> np.ndarray:
        """`entries`, which are laid out like `weights`, reduced within each group."""
        return operation.reduceat(entries, self.starts[:-1], axis=-1)

    @property
    def largest_weights(self) -> np.ndarray:
        return self.reduced(np.maximum, abs(self.weights))

    def where(self, kept: np.ndarray) -> "Groups":
        members = np.repeat(kept, self.entry_counts)
        starts = np.cumsum([0, *self.entry_counts[kept]])
        return Groups(self.coordinates[members], self.weights[members], starts, self.size)

    def only(self, number: int) -> "Groups":
        return self.part(slice(*self.starts[number : number + 2]))

    def part(self, members: slice | np.ndarray) -> "Groups":
        """One group with these entries of `coordinates` and `weights`; or none, if it is empty."""
        weights = self.weights[members]
        return Groups(self.coordinates[members], weights, np.unique([0, len(weights)]), self.size)


class Grid(NamedTuple):
    """A table of cells, with a row for each group of inputs and a column for each of outputs.

    A cell is the derivative of a weighted sum of outputs along a direction of x. If the groups are
    axes, the cells are the entries of the transposed Jacobian.
    """

    f: CheckedFunction
    inputs: Groups
    outputs: Groups

    @property
    def shape(self) -> tuple[int, int]:
        return self.inputs.number, self.outputs.number

    @property
    def is_entrywise(self) -> bool:
        return self.inputs.are_axes and self.outputs.are_axes

    @property
    def kind(self) -> str:
        return "entries" if self.is_entrywise else "weighted sums of entries"

    def cell(self, row: int, column: int) -> "Grid":
        return Grid(self.f, self.inputs.only(row), self.outputs.only(column))

    def around(self, flags: np.ndarray) -> tuple[tuple[np.ndarray, ...], "Grid"]:
        """The rows and columns that have a flagged cell: as an index, and as a grid."""
        rows, columns = (np.asarray(flags.any(axis)) for axis in (1, 0))
        part = Grid(self.f, self.inputs.where(rows), self.outputs.where(columns))
        return np.ix_(rows, columns), part

    def weights(self, operation: np.ufunc) -> np.ndarray:
        """The sizes of the weights that each cell gives to its entries, reduced by `operation`."""
        rows, columns = (a.reduced(operation, abs(a.weights)) for a in (self.inputs, self.outputs))
        return np.outer(rows, columns)

    @property
    def last_digits(self) -> np.ndarray:
        """The spacing of f's values in each column."""
        return self.f.eps * abs(self.outputs.products(self.f.outputs.values))

    @property
    def x_sizes(self) -> np.ndarray:
        """The size of x in each row. A direction is as long as x, so along it that is 1."""
        sizes = self.f.inputs.own_sizes[self.inputs.first]
        return np.where(self.inputs.are_axes, sizes, 1)[:, None]

    @property
    def x_scales(self) -> np.ndarray:
        """max(1, |x|) in each row, the scale on which f is expected to vary."""
        sizes = np.maximum(abs(self.f.inputs.values[self.inputs.first]), 1)
        return np.where(self.inputs.are_axes, sizes, 1)[:, None]


def grids_for(f: CheckedFunction, vjp: VectorMap | None) -> list[Grid]:
    """One grid along the axes of x; or for a large x, two of the same shape along directions.

    The first set of directions moves all entries of an array about equally far, with random signs,
    and so shows an error in any one of them. The second moves each entry in proportion to its
    size, and uphill if there is a `vjp`. Slopes then add up where noise does not, which shows a
    wrong factor. Inputs that cannot move, and outputs that are not finite, are left out.
    """
    x, (low, high) = f.inputs, f.box
    kept = np.flatnonzero(np.isfinite(x.values) & (low < high))
    if not (len(kept) and np.isfinite(f.outputs.values).any()):
        return []
    limit = np.clip(_MAX_WORK // (len(x.values) + len(f.outputs.values)), _MIN_GROUPS, _MAX_AXES)
    outputs = _output_groups(f.outputs, int(limit))
    if len(kept) <= limit:
        return [Grid(f, Groups.axes(kept, len(x.values)), outputs)]

    even = random_weights(len(kept), seed=2) * x.typical_sizes[kept]
    uphill = random_weights(len(kept), seed=3) * x.own_sizes[kept]
    if vjp:
        cotangent = outputs.combined(np.full(outputs.number, 1 / abs(outputs.weights).max()))
        gradient = vjp(cotangent)[kept]
        uphill = np.where(abs(gradient) > 0, np.copysign(uphill, gradient), uphill)
    with np.errstate(over="ignore"):
        below, above = x.values[kept] - low[kept], high[kept] - x.values[kept]
    directions = (_within_bounds(weights, below, above) for weights in (even, uphill))
    return [Grid(f, _in_blocks(x, kept, weights, _MIN_GROUPS), outputs) for weights in directions]


def _output_groups(outputs: FlatTree, limit: int) -> Groups:
    kept = np.flatnonzero(np.isfinite(outputs.values))
    if len(kept) <= limit:
        return Groups.axes(kept, len(outputs.values))
    # With these weights, all outputs add about the same rounding to a sum.
    weights = random_weights(len(kept), seed=1) / outputs.typical_sizes[kept]
    return _in_blocks(outputs, kept, weights, limit)


@no_float_warnings
def _within_bounds(moves: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """`moves`, shortened to fit, and turned to the side with more room where a bound is near."""
    sizes = np.minimum(abs(moves), np.maximum(below, above))
    return np.copysign(sizes, np.where(np.minimum(below, above) < sizes, above - below, moves))


def _in_blocks(tree: FlatTree, kept: np.ndarray, weights: np.ndarray, count: int) -> Groups:
    """The `kept` coordinates in `count` blocks of equal length, also cut where an array ends."""
    ends = np.unique(np.searchsorted(kept, tree.call.layout.starts))
    ends = ends[np.linspace(0, len(ends) - 1, _MAX_ARRAYS + 1).round().astype(int)]
    starts = np.union1d(ends, np.linspace(0, len(kept), count + 1).astype(int))
    return Groups(kept, weights, starts, len(tree.values))
