"""Compares claimed derivatives with estimates, and estimates again wherever that leaves a doubt.

A cell is the derivative of one group of outputs along one group of inputs. For a small f the
groups are single coordinates, and the cells are the entries of the Jacobian.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import quiet
from lpjax._estimator.status import Status
from lpjax._fronts.check_grads import numerical
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.function import Function
from lpjax._fronts.check_grads.numerical import Slopes
from lpjax._fronts.check_grads.vectors import Groups
from lpjax._steps.choice import NEGLIGIBLE
from lpjax._steps.table import Precision

# A difference counts from this many standard errors.
SIGMAS = 4
# A check passes only if it would have seen a relative error of this size.
REQUIRED = 0.01
# Rules for special functions and solvers have truncations of their own, at about this level.
_APPROXIMATION = 5e-6


class Tolerance(NamedTuple):
    """The user's, or None."""

    atol: float | None
    rtol: float | None

    def relative(self, eps: float) -> float:
        default = max(Precision(eps, 0).rtol, _APPROXIMATION)
        return default if self.rtol is None else self.rtol


class Cells(NamedTuple):
    """One mode's comparison. Each array is (input group, output group).

    Attributes:
        value: The estimate that counts: the sharpest of those that support the verdict.
        error: Its standard error, with the rounding of the claim.
        allowed: The largest difference that would not be an error.
        noticeable: The same, if the difference comes from a single one of the cell's entries.
        wrong: Where an estimate rejects the claim, and none bears it out.
        confirmed: Where two estimates do so.
        suspect: Where the difference is noticeable.
        resolved: Where the claim is right, as far as is required.
        resolution: The smallest error that would have shown.
        scale: The size against which that is judged.
    """

    claimed: np.ndarray
    value: np.ndarray
    error: np.ndarray
    allowed: np.ndarray
    noticeable: np.ndarray
    wrong: np.ndarray
    confirmed: np.ndarray
    suspect: np.ndarray
    resolved: np.ndarray
    resolution: np.ndarray
    scale: np.ndarray


class Comparison:
    """The claims of all modes share the estimates, of which `first` covers every cell."""

    def __init__(
        self, claims: Sequence[Claim], inputs: Groups, outputs: Groups, tolerance: Tolerance
    ) -> None:
        self.f: Function = claims[0].f
        self.inputs, self.outputs, self.tolerance = inputs, outputs, tolerance
        self.claimed = {claim: claim.matrix(inputs, outputs) for claim in claims}
        self.first = numerical.estimate(self.f, inputs, outputs)
        self.estimates = [self.first]
        self._noise = {claim: np.zeros_like(self.first.value) for claim in claims}
        self._hidden = {claim: np.zeros(self.first.value.shape, bool) for claim in claims}

    @property
    def is_entrywise(self) -> bool:
        return self.inputs.are_single and self.outputs.are_single

    @functools.cached_property
    def kinked(self) -> np.ndarray:
        return numerical.kinked_outputs(self.f, self.outputs)[None]

    @property
    def resolved(self) -> np.ndarray:
        return np.all([self.cells(claim).resolved for claim in self.claimed], axis=0)

    def refine(self, wanted: np.ndarray | bool = True) -> Claim | None:
        """Settles the cells that are wrong, or `wanted` and unresolved. Returns a wrong claim.

        Four-point stencils estimate them twice more: together and in the units of x, and then one
        input group at a time, so that neither step nor noise is shared with the others.
        """
        if not self._doubts(wanted).any():
            return None
        self._estimate([self._doubts(wanted)], in_own_units=True, L=4, h="adaptive")
        for claim in self.claimed:
            if (doubts := self._doubts(wanted, claim)).any():
                block, inputs, outputs = self.around(doubts)
                self._noise[claim][block] = claim.noise(inputs, outputs)
        if failure := self._failure(confirmed=True):
            return failure
        doubts, rows = self._doubts(wanted), np.arange(self.inputs.number)[:, None]
        kinds = [doubts & self.kinked, doubts & ~self.kinked] if doubts.any() else []
        each = (kind & (rows == row) for kind in kinds for row in np.flatnonzero(kind.any(axis=1)))
        self._estimate(each, L=4)
        return self._failure(confirmed=False)

    def _doubts(self, wanted: np.ndarray | bool, only: Claim | None = None) -> np.ndarray:
        each = map(self.cells, [only] if only else self.claimed)
        return np.any([cells.wrong | (wanted & ~cells.resolved) for cells in each], axis=0)

    def around(self, flags: np.ndarray) -> tuple[tuple[np.ndarray, ...], Groups, Groups]:
        rows, columns = flags.any(axis=1), flags.any(axis=0)
        return np.ix_(rows, columns), self.inputs.where(rows), self.outputs.where(columns)

    def _estimate(self, regions: Iterable[np.ndarray], **options: object) -> None:
        found = Slopes(*np.full((len(Slopes._fields), *self.first.value.shape), np.nan))
        for block, inputs, outputs in map(self.around, regions):
            new = numerical.estimate(self.f, inputs, outputs, **options)  # type: ignore[arg-type]
            for whole, part in zip(found, new, strict=True):
                whole[block] = part
        self.estimates.append(found)

    def _failure(self, *, confirmed: bool) -> Claim | None:
        for claim in self.claimed:
            cells = self.cells(claim)
            wrong = cells.confirmed if confirmed else cells.wrong
            if wrong.any() and not cells.value[wrong].any():
                self._hidden[claim] |= wrong & self._is_staircase(cells, wrong)
            if (wrong & ~self._hidden[claim]).any():
                return claim
        return None

    def _is_staircase(self, cells: Cells, flat: np.ndarray) -> bool:
        """Whether rounding can explain the largest of the slopes that f does not show."""
        sizes = np.where(flat, abs(cells.claimed) * self._units, -1)
        row, column = np.unravel_index(np.argmax(sizes), sizes.shape)
        line, output = self.inputs.only(row), self.outputs.only(column)
        slope, step = cells.claimed[row, column], self.first.step[row, 0]
        return np.isfinite(slope) and numerical.rounding_could_hide(
            self.f, line, output, slope, step
        )

    @property
    def _units(self) -> np.ndarray:
        sizes = np.maximum(abs(self.f.inputs.values[self.inputs.first]), 1)
        return np.where(self.inputs.are_single, sizes, 1)[:, None]

    def has_status(self, status: str) -> np.ndarray:
        """For each cell, whether any estimate had it."""
        codes = [np.broadcast_to(found.status, found.value.shape) for found in self.estimates]
        return (Status(np.array(codes)) == status).any(axis=0)  # type: ignore[arg-type]

    @quiet
    def cells(self, claim: Claim) -> Cells:
        """Arrays with one more axis, in front, have an entry for each estimate."""
        claimed, (atol, rtol) = self.claimed[claim], self.tolerance
        values, errors, spreads = (np.array(a) for a in list(zip(*self.estimates, strict=True))[:3])
        rounding = self._rounding(claim)
        errors = np.hypot(errors, rounding) + spreads.max(axis=0, where=spreads > 0, initial=0)
        errors = np.where(np.isfinite(values + errors), errors, np.inf)
        scale = self._scale(claimed, rounding)

        # Independent errors in a cell's entries add up as their root sum of squares.
        norms = np.outer(
            *(a.reduced(np.hypot, abs(a.weights)) for a in (self.inputs, self.outputs))
        )
        size = np.nan_to_num(abs(values)) if self.is_entrywise else scale
        tolerated = (atol or 0) * norms + self.tolerance.relative(self.f.eps) * size
        one_entry = tolerated / np.sqrt(np.outer(self.inputs.lengths, self.outputs.lengths))
        allowed = SIGMAS * errors + tolerated * (1 if self.is_entrywise else SIGMAS)
        misses = abs(values - claimed)
        if not np.isfinite(claimed).all():
            misses = np.where(np.isfinite(claimed), misses, np.inf if self._is_smooth else np.nan)
        rejects = misses > allowed

        # An estimate cannot be close to the claim by chance, unless both are zero.
        resolutions = np.where(misses <= allowed, misses + allowed, np.inf)
        least_miss = np.where(rejects, misses, np.inf).min(axis=0)
        contradicts = 2 * resolutions < least_miss
        wrong = rejects.any(axis=0) & ~contradicts.any(axis=0)
        is_open = rejects.any(axis=0) & ~(contradicts & (values != 0)).any(axis=0)
        best = np.where(wrong, np.where(rejects, errors, np.inf), resolutions).argmin(axis=0)[None]
        value, error, miss, limit, resolution = (
            np.take_along_axis(a, best, 0)[0]
            for a in (values, errors, misses, allowed, resolutions)
        )

        resolved = resolution <= REQUIRED * scale
        accepted = (atol or 0) * norms + (rtol or 0) * scale
        resolved |= miss + SIGMAS * error <= accepted
        if rtol is not None:
            resolved &= miss <= accepted * (1 if self.is_entrywise else SIGMAS)
        noticeable = SIGMAS * error + np.broadcast_to(one_entry, values.shape)[0]
        return Cells(
            claimed,
            value,
            error,
            limit,
            noticeable,
            wrong,
            confirmed=wrong & (rejects.sum(axis=0) > 1),
            suspect=miss > noticeable,
            resolved=resolved & ~is_open,
            resolution=np.where(is_open, np.fmax(resolution, least_miss), resolution),
            scale=scale,
        )

    @property
    def _is_smooth(self) -> bool:
        """Whether f is, in all its inputs. Only then is a claim wrong for not being finite, since
        an infinite slope times a zero in a vector spreads NaN to entries that have no fault."""
        f = self.f
        is_finite = np.isfinite(f.inputs.values).all() and np.isfinite(f.outputs.values).all()
        return is_finite and (abs(self.first.value) < f.largest).all() and not self.kinked.any()

    def _rounding(self, claim: Claim) -> np.ndarray:
        """That of the claim: as measured, and at least that of the output's largest slope."""
        sizes = np.nan_to_num(abs(self.claimed[claim]), posinf=0)
        least = self.f.eps * self._largest(sizes, np.zeros(1, int), np.arange(self.outputs.number))
        measured = np.where(self._hidden[claim], sizes, self._noise[claim])
        return np.maximum(measured, least + self.f.smallest)

    def _scale(self, claimed: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """An entry is judged against its own size, or against a small share of the largest one for
        the same arrays of x and f. A zero, or a sum with random signs, has no size of its own."""
        sizes = np.where(abs(claimed) > SIGMAS * rounding, np.nan_to_num(abs(claimed), posinf=0), 0)
        sizes = np.where((sizes == 0) & (rounding == abs(claimed)), rounding, sizes)
        pairs = (self.f.inputs, self.inputs), (self.f.outputs, self.outputs)
        starts = [np.unique(a.array_of(b.first), return_index=True)[1] for a, b in pairs]
        largest = self._largest(sizes, *starts)
        largest = np.where(largest > 0, largest, self._largest(sizes, *np.zeros((2, 1), int)))
        largest = np.where(largest > 0, largest, 1 / self._units)
        has_size = (sizes > 0) & self.is_entrywise
        return np.where(has_size, np.maximum(sizes, NEGLIGIBLE * largest), largest)

    def _largest(self, sizes: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """In each of the blocks that start at those rows and columns.

        It is taken in the user's units and in those of x, since either could hide a bad scale.
        """

        def of_blocks(array: np.ndarray) -> np.ndarray:
            for axis, starts in enumerate((rows, columns)):
                lengths = np.diff(starts, append=array.shape[axis])
                array = np.repeat(np.maximum.reduceat(array, starts, axis), lengths, axis)
            return array

        return np.minimum(of_blocks(sizes), of_blocks(sizes * self._units) / self._units)
