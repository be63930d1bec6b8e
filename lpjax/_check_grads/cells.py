"""Decides in each cell of a grid whether the estimates reject the claimed derivative."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._check_grads.claim import Claim
from lpjax._check_grads.estimates import Estimates, estimate, is_on_a_tread
from lpjax._check_grads.function import random_weights
from lpjax._check_grads.grid import Grid, Index
from lpjax._steps.scales import SIGNIFICANT

# A discrepancy counts from this many standard errors.
SIGMAS = 4
# A check passes only if it would have seen a relative error of this size.
REQUIRED_RESOLUTION = 0.01
# One discrepancy or slope is clearly smaller than another at this factor. It is empirical.
MARGIN = 2
# An entry counts as at least this share of the largest in its array. Some are small by chance, and
# still carry the rounding of the others. In float32, 1% of this share is about what a sum over a
# hundred terms can show.
_LEAST_SHARE = 0.2


def compare(grid: Grid, claims: Sequence[Claim]) -> list["Cells"]:
    """For each claim. The cells that a first estimate rejects, or cannot tell, get a second."""
    # The derivatives come first, so that a rule which raises does so before f has run many times.
    matrices = [claim.matrix(grid) for claim in claims]
    found = estimate(grid)
    each = [Cells(claim, grid, a, found) for claim, a in zip(claims, matrices, strict=True)]
    if (flags := np.any([cells.is_open for cells in each], axis=0)).any():
        found = estimate(grid, found, flags)
        each = [Cells(cells.claim, grid, cells.claimed, found) for cells in each]
    return [cells if cells.resolved.all() else _with_treads(_with_scatter(cells)) for cells in each]


def _with_scatter(cells: "Cells") -> "Cells":
    """Allows for how the claim itself varies within each step that has not borne it out."""
    (block, part), found = cells.grid.around(~cells.resolved), cells.estimates
    scatter, weights = np.zeros_like(found.value), random_weights(part.inputs.number, seed=0)
    for own, steps in zip(scatter, found.step, strict=True):
        if np.isfinite(steps := np.fmax.reduce(steps[block], axis=1)).any():
            own[block] = cells.claim.scatter(part, weights * np.nan_to_num(steps))
    return Cells(cells.claim, cells.grid, cells.claimed, found, scatter)


def _with_treads(cells: "Cells") -> "Cells":
    """Widens the bars of estimates that lack most of the slope because f is a staircase."""
    while cells.wrong.any():
        index, found = cells.ranked(cells.wrong)[0], cells.estimates
        missing = cells.claimed[index] - cells.value[index]
        lacks_most = np.inf > MARGIN * abs(missing) > abs(cells.claimed[index])
        reading = (a[index] for a in (cells.value, cells.error, cells.step))
        if not (lacks_most and is_on_a_tread(cells.grid.cell(*index), missing, *reading)):
            break
        gap = found.gap.copy()
        gap[:, *index] = abs(found.value[:, *index] - cells.claimed[index])
        cells = Cells(
            cells.claim, cells.grid, cells.claimed, found._replace(gap=gap), cells.scatter
        )
    return cells


class Cells:
    """The claimed derivative compared with the estimates, in each cell of a grid.

    Attributes:
        claimed: The derivative that is being checked.
        scatter: Its own error within the step of each estimate, if that has been measured.
        value: The most precise of the estimates that support the outcome.
        error: Its standard error, together with the rounding of the claimed derivative.
        step: Its step.
        discrepancy: The distance between `value` and `claimed`.
        allowed: The largest discrepancy that is accepted.
        allowed_in_one: The same, if it all comes from a single entry of a sum.
        wrong: Where an estimate rejects the derivative, and no other overrules it.
        resolved: Where the derivative is shown to be right, as precisely as is required.
        resolution: The smallest error that would have shown.
        scale: The size against which that is judged.
    """

    @no_float_warnings
    def __init__(
        self, claim: Claim, grid: Grid, claimed: np.ndarray, found: Estimates, scatter: Any = (0,)
    ) -> None:
        self.claim, self.grid, self.claimed, self.estimates = claim, grid, claimed, found
        f, values, sizes = grid.f, found.value, np.nan_to_num(abs(claimed), posinf=0)
        rounding = _least_rounding(grid, sizes)
        # Terms that cancel leave a rule with nothing but rounding, as in the sum of a softmax.
        self.scatter, own_noise = scatter, np.fmin(scatter[0], grid.last_digits / grid.x_scales)
        self.scale = _scale(grid, sizes * (sizes > SIGMAS * own_noise), SIGMAS * rounding)
        # An infinite slope times a zero in a vector spreads NaN to entries that have no fault. So
        # NaN counts as wrong only if all of f is smooth. Otherwise it neither rejects nor accepts.
        is_smooth = np.isfinite(np.r_[f.inputs.values, f.outputs.values]).all()
        is_smooth &= (abs(values[0]) < f.largest).all() & ~found.has_status("not smooth").any()
        discrepancies = np.where(
            np.isfinite(claimed), abs(values - claimed), np.inf if is_smooth else np.nan
        )
        errors = found.error + found.gap + np.where(np.isfinite(claimed), scatter, 0)
        errors += np.where(_is_excused(grid, claimed, found), np.nan_to_num(discrepancies), 0)
        errors = np.where(np.isfinite(values + errors), np.hypot(errors, rounding), np.inf)

        # A sum may be off by `atol` in all its entries at once. With random signs, its size is
        # about the root sum of squares of its entries, so `rtol` times that size is the standard
        # deviation of their summed relative errors, and not a bound.
        self._atol = claim.atol * grid.weights(np.add)
        self._counts = np.outer(grid.inputs.entry_counts, grid.outputs.entry_counts)
        self._sum_factor = 1 if grid.is_entrywise else SIGMAS
        size = np.nan_to_num(abs(values)) if grid.is_entrywise else self.scale
        relative = claim.rtol * size
        allowed = SIGMAS * errors + self._atol + self._sum_factor * relative
        in_one = SIGMAS * errors + self._atol / self._counts + relative / np.sqrt(self._counts)
        rejected = discrepancies > allowed
        resolutions = np.where(discrepancies <= allowed, discrepancies + allowed, np.inf)

        # An estimate does not come close to the claimed derivative by chance, so one that does
        # overrules a rejection. But if it is zero, f may just not have responded to the step. The
        # cell is then disputed: neither wrong nor resolved.
        least_rejected = np.where(rejected, discrepancies, np.inf).min(axis=0)
        overrules = MARGIN * resolutions < least_rejected
        self.wrong = rejected.any(axis=0) & ~(overrules & np.isfinite(claimed)).any(axis=0)
        disputed = rejected.any(axis=0) & ~(overrules & (values != 0)).any(axis=0)

        widths = np.where(self.wrong, np.where(rejected, errors, np.inf), resolutions)
        best = widths.argmin(axis=0), *np.indices(grid.shape)
        self.value, self.error, self.step = values[best], errors[best], found.step[best]
        self.allowed, self.allowed_in_one = allowed[best], in_one[best]
        self.discrepancy = abs(self.value - claimed)
        resolution = resolutions[best]
        self.resolved = self._is_resolved(resolution, claim.given_rtol) & ~disputed
        self.resolution = np.where(disputed, np.fmax(resolution, least_rejected), resolution)

    def _is_resolved(self, resolution: np.ndarray, rtol: float | None) -> np.ndarray:
        """Where an error of 1% would have shown, or the derivative is surely within tolerance."""
        relative, bar = self._sum_factor * (rtol or 0) * self.scale, SIGMAS * self.error
        is_precise = bar <= relative + self._sum_factor * self._atol / np.sqrt(self._counts)
        is_within = is_precise & (self.discrepancy + bar <= self._atol + relative)
        resolved = (resolution <= REQUIRED_RESOLUTION * self.scale) | is_within
        # An `rtol` that the user gave must be met without the help of the error bar.
        return resolved if rtol is None else resolved & (self.discrepancy <= self._atol + relative)

    def dismiss_rejections(self) -> None:
        """Makes the wrong cells undecided, on evidence from elsewhere."""
        self.wrong = np.zeros_like(self.wrong)

    @property
    def suspect(self) -> np.ndarray:
        """Where a sum may hold a wrong entry."""
        return self.wrong | (self.discrepancy > self.allowed_in_one)

    @property
    def is_open(self) -> np.ndarray:
        """Where another estimate could help. It often resolves a small entry at its own size."""
        is_small = (self.claimed != 0) & ~(
            self.resolution <= REQUIRED_RESOLUTION * abs(self.claimed)
        )
        return self.wrong | ~self.resolved | is_small & self.grid.is_entrywise

    @no_float_warnings
    def ranked(self, flags: np.ndarray, claimed: np.ndarray | None = None) -> list[Index]:
        """The flagged cells, from the largest relative discrepancy down, or that from `claimed`."""
        discrepancy = self.discrepancy if claimed is None else abs(self.value - claimed)
        relative = np.nan_to_num(discrepancy / self.scale, nan=np.inf)
        order = np.argsort(-relative[flags], kind="stable")
        return [(row, column) for row, column in np.argwhere(flags)[order].tolist()]


def _is_excused(grid: Grid, claimed: np.ndarray, found: Estimates) -> np.ndarray:
    """Where an estimate says nothing against the claim, whatever its error bar."""
    # A rule such as 1 − tanh² gives zero while f's last digit still changes.
    is_rounded = (claimed == 0) & (abs(found.value * found.step) < SIGNIFICANT * grid.last_digits)
    # A step beyond the scale of x may have passed over the teeth of a sawtooth.
    is_long = found.step > grid.x_scales
    # The reading is zero both where f is flat, and where no step has resolved it.
    is_unresolved = found.has_status("noisy") | found.has_status("not smooth")
    return is_rounded | np.where(found.value == 0, is_unresolved, is_long)


def _least_rounding(grid: Grid, sizes: np.ndarray) -> np.ndarray:
    """The rounding error that even a correct rule may leave in derivatives of these sizes.

    An output is a sum of terms, each about a slope times its input, and each of its slopes may
    carry the rounding of the largest term. Both parts of a complex output carry that of its
    modulus.
    """
    f = grid.f
    is_nonzero = f.inputs.values[grid.inputs.first] != 0
    largest = _largest_in_column(grid, sizes * is_nonzero[:, None])
    if grid.outputs.are_axes:
        moduli = f.outputs.moduli[grid.outputs.coordinates]
        largest = np.maximum(largest, moduli / grid.x_scales)
    return f.eps * largest + f.smallest


def _scale(grid: Grid, sizes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The size against which an error is judged, in derivatives of these sizes.

    An entry has its own, unless it is small beside the largest for the same arrays of x and f.
    A zero, or a sum with random signs, takes that of the largest. If all are zero, an error is
    judged in absolute terms. Sizes within an output's `noise` count as zero.
    """
    sizes = np.where(sizes > _largest_in_column(grid, noise), sizes, 0)
    _, rows = np.unique(grid.f.inputs.array_of(grid.inputs.first), return_index=True)
    _, columns = np.unique(grid.f.outputs.array_of(grid.outputs.first), return_index=True)
    largest = _largest(grid, sizes, rows, columns)
    largest = np.where(largest > 0, largest, _largest(grid, sizes, [0], [0]))
    largest = np.where(largest > 0, largest, 1 / grid.x_scales)
    if not grid.is_entrywise:
        return largest
    # A slope is as good as zero if it changes its output far less than another input does,
    # when each input moves by its own size.
    for_zero = np.maximum(largest, (sizes * grid.x_sizes).max(axis=0) / grid.x_sizes)
    return np.where(sizes > 0, np.maximum(sizes, _LEAST_SHARE * largest), for_zero)


def _largest_in_column(grid: Grid, sizes: np.ndarray) -> np.ndarray:
    return _largest(grid, sizes, [0], np.arange(grid.outputs.number))


def _largest(grid: Grid, sizes: np.ndarray, *starts: np.ndarray | list[int]) -> np.ndarray:
    """For each cell, the largest slope in its block. Blocks start at these rows and columns.

    Slopes are compared both as they are and times the size of x, since either could be a bad
    scale. The smaller result is taken.
    """

    def of_blocks(array: np.ndarray) -> np.ndarray:
        for axis, first in enumerate(starts):
            counts = np.diff(first, append=array.shape[axis])
            array = np.repeat(np.maximum.reduceat(array, first, axis), counts, axis)
        return array

    return np.minimum(of_blocks(sizes), of_blocks(sizes * grid.x_sizes) / grid.x_sizes)
