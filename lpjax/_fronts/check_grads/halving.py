"""Narrows a difference in a sum over many entries down to single entries."""

from collections.abc import Callable, Iterator

import numpy as np

from lpjax._fronts.check_grads import numerical
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.comparison import Comparison
from lpjax._fronts.check_grads.grid import Grid
from lpjax._fronts.check_grads.vectors import Groups


def wrong_entries(comparison: Comparison, claim: Claim) -> Iterator[Comparison]:
    """Entries of the suspect cells, each compared on its own, until one is not found wrong.

    Halving only points to an entry, so it can use plain differences at the step already found.
    """
    cells = comparison.cells(claim)
    misses, has_found = abs(cells.value - cells.claimed), False
    for index in cells.ranked(cells.suspect):
        cell, step = comparison.grid.cell(*index), comparison.estimates.step[0][index]
        while entry := _worst_entry(claim, cell, step, cells.noticeable[index]):
            alone = Comparison(entry, [claim], comparison.tolerance)
            if not alone.confirms():
                # If the worst entry is far better than the sum, the step has crossed jumps in f.
                own = alone.cells(claim)
                is_better = 2 * own.resolution / own.scale < misses[index] / cells.scale[index]
                if is_better and not has_found:
                    comparison.biases[claim][:, cells.wrong] = misses[cells.wrong]
                return
            has_found = True
            yield alone
            cell = cell._replace(inputs=cell.inputs.without(entry.inputs.coordinates[0]))


def _worst_entry(claim: Claim, cell: Grid, step: float, noticeable: float) -> Grid | None:
    """Outputs are halved first: that needs no new values of f, and leaves less noise."""
    f, line, total = cell

    def miss(inputs: Groups, outputs: Groups) -> float:
        found = slopes if inputs is line else numerical.difference(f, inputs, step)
        return outputs.products(found).item() - claim.matrix(Grid(f, inputs, outputs)).item()

    if not line.number:
        return None
    slopes = numerical.difference(f, line, step)
    if abs(whole := miss(line, total)) <= noticeable:
        return None
    output, whole = _halved(total, whole, lambda part: miss(line, part))
    axis, _ = _halved(line, whole, lambda part: miss(part, output))
    return Grid(f, *(Groups.single(a.coordinates, a.size) for a in (axis, output)))


def _halved(group: Groups, whole: float, miss: Callable[[Groups], float]) -> tuple[Groups, float]:
    """The miss is linear, so that of the second half is what the first leaves of the `whole`."""
    while len(group.coordinates) > 1:
        first, second = group.halves()
        part = miss(first)
        in_first = np.isnan(part) or abs(part) >= abs(whole - part)
        group, whole = (first, part) if in_first else (second, whole - part)
    return group, whole
