"""Narrows a discrepancy in a sum over many entries down to single entries."""

from collections.abc import Callable, Iterator

import numpy as np

from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE
from lpjax._fronts.check_grads import recheck
from lpjax._fronts.check_grads.cells import MARGIN
from lpjax._fronts.check_grads.claim import ClaimedDerivative
from lpjax._fronts.check_grads.function import CheckedFunction
from lpjax._fronts.check_grads.grid import Grid
from lpjax._fronts.check_grads.mode_check import ModeCheck, mode_checks
from lpjax._fronts.check_grads.vectors import Groups


def wrong_entries(check: ModeCheck) -> Iterator[ModeCheck]:
    """Checks the worst entries of the suspect sums on their own, until one is not found wrong."""
    cells, has_found = check.cells, False
    for index in cells.ranked(cells.suspect):
        cell, step = check.grid.cell(*index), check.estimates.step[0][index]
        while entry := _worst_entry(check.claim, cell, step, cells.allowed_in_one[index]):
            (alone,) = mode_checks(entry, [check.claim])
            if not _is_confirmed_wrong(alone):
                # If the worst entry is far better than the sum, the step has crossed jumps in f.
                in_entry = alone.cells.resolution / alone.cells.scale
                in_sum = cells.discrepancy[index] / cells.scale[index]
                if MARGIN * in_entry < in_sum and not has_found:
                    check.excuse_wrong_cells()
                return
            has_found = True
            yield alone
            others = cell.inputs.coordinates != entry.inputs.coordinates[0]
            cell = cell._replace(inputs=cell.inputs.part(others))


def _is_confirmed_wrong(entry: ModeCheck) -> bool:
    """The sum has given evidence against the entry already, so one more rejection is enough."""
    entry.measure_rounding(entry.cells.wrong)
    if entry.is_wrong(rejections=1, always_test_stairs=False):
        return True
    return recheck.first_wrong([entry], required=True) is not None


def _worst_entry(claim: ClaimedDerivative, cell: Grid, step: float, allowed: float) -> Grid | None:
    """The entry that bisection leads to, if the cell's discrepancy is above `allowed`.

    This only proposes an entry, so plain differences at the step already found are good enough.
    """
    f, line, total = cell
    if not line.number:
        return None
    slopes = _difference(f, line, step)

    def excess(inputs: Groups, outputs: Groups) -> float:
        found = slopes if inputs is line else _difference(f, inputs, step)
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


def _difference(f: CheckedFunction, line: Groups, step: float) -> np.ndarray:
    """The slope of every output along one line, from two evaluations: one-sided near a bound."""
    (low,), (high,) = f.step_limits(line)
    stencil = CENTRAL_DIFFERENCE
    if min(-low, high) < step:
        stencil = stencil.one_sided
        step = min(step, high) if high > -low else max(-step, low)
    values = f.along(line, step * stencil.nodes[:, None])
    with np.errstate(all="ignore"):
        return np.dot(stencil.weights, values - f.outputs.values) / step
