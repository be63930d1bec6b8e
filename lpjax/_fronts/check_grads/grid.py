"""The cells in which derivatives are compared, and the size against which each is judged."""

from typing import NamedTuple

import numpy as np

from lpjax._fronts.check_grads.function import Function
from lpjax._fronts.check_grads.vectors import Groups

Index = tuple[int, int]

# Some entries of an array are small by chance, and share the rounding of the others. In float32,
# 1% of this share of the largest is about what a sum over a hundred terms can show.
_SMALL = 0.2


class Grid(NamedTuple):
    """A cell is the derivative of one group of outputs along one group of inputs.

    Arrays over the cells are (input group, output group). If the groups are single coordinates,
    the cells are the entries of the Jacobian.
    """

    f: Function
    inputs: Groups
    outputs: Groups

    @property
    def shape(self) -> tuple[int, int]:
        return self.inputs.number, self.outputs.number

    @property
    def is_entrywise(self) -> bool:
        return self.inputs.are_single and self.outputs.are_single

    @property
    def kind(self) -> str:
        return "entries" if self.is_entrywise else "weighted sums of entries"

    def cell(self, row: int, column: int) -> "Grid":
        return Grid(self.f, self.inputs.only(row), self.outputs.only(column))

    def around(self, flags: np.ndarray) -> tuple[tuple[np.ndarray, ...], "Grid"]:
        """The rows and columns with a flag: as an index, and as a grid."""
        rows, columns = (np.asarray(flags.any(axis)) for axis in (1, 0))
        part = Grid(self.f, self.inputs.where(rows), self.outputs.where(columns))
        return np.ix_(rows, columns), part

    def weights(self, operation: np.ufunc) -> np.ndarray:
        """The sizes of the weights that a cell gives to its entries, reduced by `operation`."""
        rows, columns = (a.reduced(operation, abs(a.weights)) for a in (self.inputs, self.outputs))
        return np.outer(rows, columns)

    @property
    def units(self) -> np.ndarray:
        """max(1, |x|) for each row. A direction has that length already."""
        sizes = np.maximum(abs(self.f.inputs.values[self.inputs.first]), 1)
        return np.where(self.inputs.are_single, sizes, 1)[:, None]

    @property
    def lengths(self) -> np.ndarray:
        """|x| for each row, or the typical size where x is zero. For a direction it is 1."""
        sizes = self.f.inputs.own_sizes[self.inputs.first]
        return np.where(self.inputs.are_single, sizes, 1)[:, None]

    def least_rounding(self, sizes: np.ndarray) -> np.ndarray:
        """The rounding error that any rule may leave in derivatives of these sizes.

        An output's slopes share its terms, each about slope times x. A complex output's parts
        share its modulus.
        """
        f = self.f
        terms = sizes * (f.inputs.values[self.inputs.first] != 0)[:, None]
        shared = self._of_output(terms)
        if self.outputs.are_single:
            shared = np.maximum(shared, f.outputs.moduli[self.outputs.coordinates] / self.units)
        return f.eps * shared + f.smallest

    def scale(self, sizes: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The size against which an error is judged, in derivatives of these sizes.

        An entry has its own, unless it is small beside the largest for the same arrays of x
        and f. A zero, or a sum with random signs, takes that of the largest. If all are zero, an
        error is judged in absolute terms. Sizes within an output's `noise` count as zero.
        """
        sizes = np.where(sizes > self._of_output(noise), sizes, 0)
        pairs = (self.f.inputs, self.inputs), (self.f.outputs, self.outputs)
        starts = [np.unique(a.array_of(b.first), return_index=True)[1] for a, b in pairs]
        largest = self._largest(sizes, *starts)
        largest = np.where(largest > 0, largest, self._largest(sizes, *np.zeros((2, 1), int)))
        largest = np.where(largest > 0, largest, 1 / self.units)
        has_size = (sizes > 0) & self.is_entrywise
        # Whether a zero should be one is a matter of f's change over x's own length.
        lengths = self.lengths
        for_zero = np.maximum(largest, (sizes * lengths).max(axis=0) / lengths * self.is_entrywise)
        return np.where(has_size, np.maximum(sizes, _SMALL * largest), for_zero)

    def _of_output(self, sizes: np.ndarray) -> np.ndarray:
        return self._largest(sizes, np.zeros(1, int), np.arange(self.outputs.number))

    def _largest(self, sizes: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """In each of the blocks that start at those rows and columns.

        It must be large in the user's units and in those of x, since either could be a bad scale.
        """

        def of_blocks(array: np.ndarray) -> np.ndarray:
            for axis, starts in enumerate((rows, columns)):
                counts = np.diff(starts, append=array.shape[axis])
                array = np.repeat(np.maximum.reduceat(array, starts, axis), counts, axis)
            return array

        lengths = self.lengths
        return np.minimum(of_blocks(sizes), of_blocks(sizes * lengths) / lengths)
