"""The message for a wrong derivative."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._fronts.check_grads import patterns
from lpjax._fronts.check_grads.cells import REQUIRED, Cells
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.comparison import Comparison
from lpjax._fronts.check_grads.grid import Grid, Index
from lpjax._fronts.check_grads.vectors import Groups, RealVector

LISTED = 8


class _WrongCell(NamedTuple):
    """`array` is the number of the array of x that it belongs to."""

    grid: Grid
    cells: Cells
    place: Index
    array: int
    is_right_for_ones: bool

    @property
    def is_slight(self) -> bool:
        claimed, value, _ = self.numbers
        return abs(claimed - value) < REQUIRED / 2 * self.cells.scale[self.place]

    @property
    def numbers(self) -> list[float]:
        return [a[self.place] for a in (self.cells.claimed, self.cells.value, self.cells.allowed)]


def wrong_derivative(
    comparison: Comparison, claim: Claim, entries: Sequence[Comparison] = ()
) -> AssertionError:
    """`entries` are those that halving has found, if the cells are sums."""
    grid, cells, x = comparison.grid, comparison.cells(claim), claim.f.inputs
    if entries:
        flags, wrong = cells.suspect, [_wrong_cells(entry, claim)[0] for entry in entries]
        extent = "these entries" + ", and perhaps more" * (len(entries) == LISTED)
    else:
        flags, wrong = cells.wrong, _wrong_cells(comparison, claim)
        extent = f"{len(wrong)} of {flags.size} {grid.kind}"
    lines = [f"The derivative from {claim.title} is wrong in {extent}:"]
    lines += [f"  {described(cell.grid, cell.cells, cell.place)}" for cell in wrong[:LISTED]]
    lines += [f"  and {len(wrong) - LISTED} more"] * (len(wrong) > LISTED)

    for array in list(dict.fromkeys(cell.array for cell in wrong))[:LISTED]:
        own = [cell for cell in wrong if cell.array == array]
        in_array = flags & (x.array_of(grid.inputs.first) == array)[:, None]
        if all(cell.is_right_for_ones for cell in own):
            pattern = patterns.not_linear(claim)
        else:
            numbers = np.transpose([cell.numbers for cell in own])
            pattern = patterns.transposed(grid, claim, cells, in_array) or patterns.in_values(
                *numbers
            )
        lines.append(f"Pattern in {x.name(x.starts[array], whole_array=True)}: {pattern}.")
    if all(cell.is_slight for cell in wrong):
        lines.append(
            "The differences are small. If f is a solver, tighten its tolerance. If the rule is "
            "meant to be approximate, pass `rtol` or `atol`."
        )
    return AssertionError("\n".join(lines))


def _wrong_cells(comparison: Comparison, claim: Claim) -> list[_WrongCell]:
    """With the claim for vectors of ones, as `jax.grad` gives it, wherever that is wrong too."""
    grid, cells = comparison.grid, comparison.cells(claim)
    for_ones, arrays = claim.matrix(grid, 1), claim.f.inputs.array_of(grid.inputs.first)
    with np.errstate(all="ignore"):
        least = np.minimum(cells.allowed, abs(cells.claimed - cells.value) / 2)
        is_right = abs(for_ones - cells.value) < least
    cells = cells._replace(claimed=np.where(is_right, cells.claimed, for_ones))
    return [
        _WrongCell(grid, cells, index, arrays[index[0]], is_right[index])
        for index in cells.ranked(cells.wrong)
    ]


def wrong_value(claim: Claim, output: Groups, value: np.ndarray) -> AssertionError:
    found, true = (output.products(a).item() for a in (value, claim.f.outputs.values))
    return AssertionError(
        f"The primal value from {claim.title} is not that of f: "
        f"{_place(claim.f.outputs, output)} is {found:.8g} there, but f gives {true:.8g}."
    )


def described(grid: Grid, cells: Cells, index: Index) -> str:
    (f, line, output), error = grid.cell(*index), cells.error[index]
    return (
        f"d {_place(f.outputs, output)} / d {_place(f.inputs, line)}: it is "
        f"{_digits(cells.claimed[index], error)}, but values of f give "
        f"{_digits(cells.value[index], error)} ± {error:.2g}"
    )


def _place(vector: RealVector, group: Groups) -> str:
    first, last = map(vector.name, group.coordinates[[0, -1]])
    return first if first == last else f"({first} … {last})"


@no_float_warnings
def _digits(number: float, error: float) -> str:
    """Down to the size of the error, within three to ten digits."""
    digits = np.clip(np.nan_to_num(np.log10(np.abs(number) / error)) + 2, 3, 10)
    return f"{number + 0:.{int(digits)}g}"
