"""Estimates cells again at other steps, where the first estimate rejects or cannot tell."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpjax._fronts.check_grads.mode_check import MAX_FOLLOW_UPS, ModeCheck


def first_wrong(checks: Sequence[ModeCheck], required: np.ndarray | bool) -> ModeCheck | None:
    """Rechecks the cells that seem wrong, or are `required` and unresolved, in checks of one grid.

    They are estimated all together, and then a row at a time, so that no step or noise is shared.
    A check is returned as wrong as soon as two estimates reject a cell, or in the end if one does
    and the others do not overrule it.
    """
    grid = checks[0].grid
    # Small entries need not be resolved for a pass, but one more estimate often resolves them.
    small = np.any([check.cells.unresolved_at_own_size for check in checks], axis=0)
    small &= grid.is_entrywise
    if not (_pending(checks, required) | small).any():
        return None
    for check in checks:
        check.trust_exact_zeros()
    flags = _pending(checks, required) | small
    _estimate(checks, 1, flags, units=grid.f.inputs.typical_sizes, L=4, h="adaptive")
    for check in checks:
        check.measure_rounding(_pending([check], required))
    if wrong := next((check for check in checks if check.is_wrong(rejections=2)), None):
        return wrong

    seems_wrong = np.any([check.cells.wrong for check in checks], axis=(0, 2))
    rows = np.flatnonzero(_pending(checks, required).any(axis=1)).tolist()
    failures = 0
    for row in sorted(rows, key=lambda row: not seems_wrong[row]):
        failures += not _recheck_row(checks, row, required)
        if failures == MAX_FOLLOW_UPS:
            break
    return next((check for check in checks if check.is_wrong(rejections=1)), None)


def _recheck_row(checks: Sequence[ModeCheck], row: int, required: np.ndarray | bool) -> bool:
    """Estimates one row at up to three more steps. Returns whether none of it is pending."""
    estimates, f = checks[0].estimates, checks[0].grid.f
    in_row = (np.arange(estimates.grid.shape[0]) == row)[:, None]
    attempts = (
        {"units": f.inputs.own_sizes, "L": 4},  # On the scale of x itself.
        {"h": "fixed", "L": 4},  # A long step, for a slope that rounding hides.
        {"units": f.inputs.own_sizes, "h": f.eps**0.5},  # A short one, for a kink near x.
    )
    flags = in_row & _pending(checks, required)
    for number, options in enumerate(attempts, start=2):
        # An output with a kink would force its short step on the others.
        _estimate(checks, number, flags & estimates.has_kink, **options)
        _estimate(checks, number, flags & ~estimates.has_kink, **options)
        flags = in_row & _pending(checks, required)
        if not flags.any():
            return True
    return False


def _pending(checks: Sequence[ModeCheck], required: np.ndarray | bool) -> np.ndarray:
    """The cells that seem wrong in any check, or are `required` and unresolved."""
    return np.any([c.cells.wrong | (required & ~c.cells.resolved) for c in checks], axis=0)


def _estimate(checks: Sequence[ModeCheck], number: int, flags: np.ndarray, **options: Any) -> None:
    if flags.any():
        checks[0].estimates.add(number, flags, **options)
        for check in checks:
            check.update()
