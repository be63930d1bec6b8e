"""Narrows a discrepancy in a sum over many entries down to single entries."""

from collections.abc import Callable, Iterator

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._check_grads.cells import MARGIN, Cells, compare
from lpjax._check_grads.claim import Claim
from lpjax._check_grads.estimates import Rows
from lpjax._check_grads.grid import Grid, Groups
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE


def wrong_entries(cells: Cells) -> Iterator[Cells]:
    """Checks the worst entries of the suspect sums on their own, until one is not found wrong."""
    has_found = False
    for index in cells.ranked(cells.suspect):
        cell, step = cells.grid.cell(*index), cells.step[index]
        while entry := _worst_entry(cells.claim, cell, step, cells.allowed_in_one[index]):
            (alone,) = compare(entry, [cells.claim])
            if not alone.wrong.any():
                # If the worst entry is far better than the sum, the step has crossed jumps in f.
                in_sum = cells.discrepancy[index] / cells.scale[index]
                if not has_found and MARGIN * alone.resolution / alone.scale < in_sum:
                    cells.dismiss_rejections()
                return
            has_found = True
            yield alone
            others = cell.inputs.coordinates != entry.inputs.coordinates[0]
            cell = cell._replace(inputs=cell.inputs.part(others))


def _worst_entry(claim: Claim, cell: Grid, step: float, allowed: float) -> Grid | None:
    """The entry that bisection leads to, if the cell's discrepancy is above `allowed`.

    This only proposes an entry, so plain differences at the step already found are good enough.
    """
    f, line, total = cell
    if not line.number:
        return None
    slopes = _difference(cell, step)

    def excess(inputs: Groups, outputs: Groups) -> float:
        found = slopes if inputs is line else _difference(Grid(f, inputs, total), step)
        return outputs.products(found).item() - claim.matrix(Grid(f, inputs, outputs)).item()

    if abs(whole := excess(line, total)) <= allowed:
        return None
    # The outputs come first: that needs no new values of f, and leaves less noise.
    output, whole = _bisected(total, whole, lambda part: excess(line, part))
    axis, _ = _bisected(line, whole, lambda part: excess(part, output))
    return Grid(f, *(Groups.axes(group.coordinates, group.size) for group in (axis, output)))


def _bisected(
    group: Groups, whole: float, excess: Callable[[Groups], float]
) -> tuple[Groups, float]:
    """Keeps the half with the larger `excess`. The excesses of two halves add up to the `whole`."""
    while middle := len(group.coordinates) // 2:
        first, second = group.part(slice(middle)), group.part(slice(middle, None))
        part = excess(first)
        in_first = np.isnan(part) or abs(part) >= abs(whole - part)
        group, whole = (first, part) if in_first else (second, whole - part)
    return group, whole


@no_float_warnings
def _difference(cell: Grid, step: float) -> np.ndarray:
    """The slope of every output along one line, from two evaluations: one-sided near a bound."""
    f, line, _ = cell
    every = Groups.axes(np.arange(len(f.outputs.values)), len(f.outputs.values))
    rows, stencil = Rows(Grid(f, line, every), np.array([step])), CENTRAL_DIFFERENCE
    (near,), (far,), (move,) = rows.domain.extents(rows.dtype)
    if near < 1:
        stencil, move = stencil.one_sided, move * min(far, 1)
    return stencil.weights @ rows.changes(move * stencil.nodes) / (move * step)
