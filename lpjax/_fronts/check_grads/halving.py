"""Narrows a difference in a sum over many entries down to single entries."""

from collections.abc import Callable, Iterator

import numpy as np

from lpjax._base.namespace import quiet
from lpjax._fronts.check_grads import numerical
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.comparison import Cells, Comparison
from lpjax._fronts.check_grads.vectors import Groups


def wrong_entries(comparison: Comparison, claim: Claim) -> Iterator[Comparison]:
    """Entries of the suspect cells, each compared on its own, until one is not found wrong.

    Halving only points to an entry, so it can use plain differences at the step already found.
    """
    cells = comparison.cells(claim)
    for row, column in ranked(cells, cells.suspect):
        line, total = comparison.inputs.only(row), comparison.outputs.only(column)
        step, least = comparison.first.step[row, 0], cells.noticeable[row, column]
        while found := _worst_entry(claim, line, total, step, least):
            alone = Comparison([claim], *found, comparison.tolerance)
            if not alone.refine():
                return
            yield alone
            line = line.without(found[0].coordinates[0])


@quiet
def ranked(cells: Cells, flags: np.ndarray) -> list[tuple[int, int]]:
    """The flagged cells, from the largest difference down."""
    misses = np.nan_to_num(abs(cells.value - cells.claimed) / cells.scale, nan=np.inf)
    return list(map(tuple, np.argwhere(flags)[np.argsort(-misses[flags], kind="stable")].tolist()))


def _worst_entry(
    claim: Claim, line: Groups, total: Groups, step: float, least: float
) -> tuple[Groups, Groups] | None:
    """Outputs are halved first: that needs no new values of f, and leaves less noise."""

    def miss(slopes: np.ndarray, inputs: Groups, outputs: Groups) -> float:
        return outputs.products(slopes).item() - claim.matrix(inputs, outputs).item()

    if not line.number:
        return None
    slopes = numerical.difference(claim.f, line, step)
    if abs(whole := miss(slopes, line, total)) <= least:
        return None
    output, whole = _halved(total, whole, lambda part: miss(slopes, line, part))
    axis, _ = _halved(
        line, whole, lambda a: miss(numerical.difference(claim.f, a, step), a, output)
    )
    return Groups.single(axis.coordinates, axis.size), Groups.single(
        output.coordinates, output.size
    )


def _halved(group: Groups, whole: float, miss: Callable[[Groups], float]) -> tuple[Groups, float]:
    """The miss is linear, so that of the second half is what the first leaves of the `whole`."""
    while len(group.coordinates) > 1:
        first, second = group.halves()
        part = miss(first)
        in_first = np.isnan(part) or abs(part) >= abs(whole - part)
        group, whole = (first, part) if in_first else (second, whole - part)
    return group, whole
