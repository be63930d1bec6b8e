"""What some estimates say about a claimed derivative, cell by cell. This is arithmetic alone."""

from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._fronts.check_grads.grid import Grid, Index
from lpjax._steps.table import Precision

# A difference counts from this many standard errors.
SIGMAS = 4
# A check passes only if it would have seen a relative error of this size.
REQUIRED = 0.01
# Rules for special functions and solvers have truncations of their own, at about this level.
_APPROXIMATION = 5e-6


class Tolerance(NamedTuple):
    """The user's. `rtol` is None if there is none."""

    atol: float
    rtol: float | None

    def relative(self, eps: float) -> float:
        default = max(Precision(eps, 0).rtol, _APPROXIMATION)
        return default if self.rtol is None else self.rtol


class Cells(NamedTuple):
    """Each array has an entry for each cell of a grid.

    Attributes:
        claimed: The derivative that is being checked.
        value: The sharpest of the estimates that support the verdict.
        error: Its standard error, with the rounding of the claim.
        allowed: The largest difference between the two that is no fault.
        noticeable: The same, if it comes from a single one of the cell's entries.
        rejected: For each estimate, along a first axis, whether its difference is larger.
        wrong: Where an estimate rejects the claim, and no other contradicts that.
        resolved: Where the claim is right, as far as is required.
        resolution: The smallest error that would have shown.
        scale: The size against which that is judged.
    """

    claimed: np.ndarray
    value: np.ndarray
    error: np.ndarray
    allowed: np.ndarray
    noticeable: np.ndarray
    rejected: np.ndarray
    wrong: np.ndarray
    resolved: np.ndarray
    resolution: np.ndarray
    scale: np.ndarray

    @property
    @no_float_warnings
    def suspect(self) -> np.ndarray:
        return self.wrong | (abs(self.value - self.claimed) > self.noticeable)

    @property
    def is_faint(self) -> np.ndarray:
        """Where an error of 1% of the cell's own size would not have shown."""
        return (self.claimed != 0) & ~(self.resolution <= REQUIRED * abs(self.claimed))

    @no_float_warnings
    def ranked(self, flags: np.ndarray) -> list[Index]:
        """The flagged cells, from the largest difference down."""
        misses = np.nan_to_num(abs(self.value - self.claimed) / self.scale, nan=np.inf)
        order = np.argsort(-misses[flags], kind="stable")
        return [(row, column) for row, column in np.argwhere(flags)[order].tolist()]


@no_float_warnings
def compare(
    grid: Grid,
    tolerance: Tolerance,
    claimed: np.ndarray,
    rounding: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    *,
    must_be_finite: bool,
) -> Cells:
    """`rounding` is that of the claim. `values` and `errors` have a first axis of estimates."""
    sizes = np.nan_to_num(abs(claimed), posinf=0)
    rounding = np.maximum(rounding, grid.least_rounding(sizes))
    scale = grid.scale(sizes, SIGMAS * rounding)
    errors = np.where(np.isfinite(values + errors), np.hypot(errors, rounding), np.inf)
    misses = np.where(
        np.isfinite(claimed), abs(values - claimed), np.inf if must_be_finite else np.nan
    )

    # A sum may be off by `atol` in all its entries at once. Its relative errors add up as noise
    # does, since it is of the size of their root sum of squares itself.
    atol, spread = tolerance.atol * grid.weights(np.add), 1 if grid.is_entrywise else SIGMAS
    size = np.nan_to_num(abs(values)) if grid.is_entrywise else scale
    relative = tolerance.relative(grid.f.eps) * size
    allowed = SIGMAS * errors + atol + spread * relative
    entries = np.outer(grid.inputs.lengths, grid.outputs.lengths)
    noticeable = SIGMAS * errors + atol / entries + relative / np.sqrt(entries)

    # An estimate does not come close to the claim by chance, so one that does outweighs a
    # rejection. If it is zero, f may just not have responded, and the cell stays in dispute.
    rejected, resolutions = misses > allowed, np.where(misses <= allowed, misses + allowed, np.inf)
    least_miss = np.where(rejected, misses, np.inf).min(axis=0)
    contradicts = 2 * resolutions < least_miss
    wrong = rejected.any(axis=0) & ~(contradicts & np.isfinite(claimed)).any(axis=0)
    disputed = rejected.any(axis=0) & ~(contradicts & (values != 0)).any(axis=0)

    best = np.where(wrong, np.where(rejected, errors, np.inf), resolutions).argmin(axis=0)[None]
    value, error, miss, allowed, noticeable, resolution = (
        np.take_along_axis(array, best, 0)[0]
        for array in (values, errors, misses, allowed, noticeable, resolutions)
    )
    # A check must be as sharp as is required, or as the user's tolerances, which it must then meet.
    given = spread * (tolerance.rtol or 0) * scale
    is_sharp = SIGMAS * error <= given + spread * atol / np.sqrt(entries)
    is_within = is_sharp & (miss + SIGMAS * error <= atol + given)
    resolved = (resolution <= REQUIRED * scale) | is_within
    if tolerance.rtol is not None:
        resolved &= miss <= atol + given
    resolution = np.where(disputed, np.fmax(resolution, least_miss), resolution)
    verdicts = rejected, wrong, resolved & ~disputed
    return Cells(claimed, value, error, allowed, noticeable, *verdicts, resolution, scale)
