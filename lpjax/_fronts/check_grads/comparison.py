"""Compares claimed derivatives with an estimate, and looks closer wherever that leaves a doubt."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._base.status import Status
from lpjax._fronts.check_grads import numerical
from lpjax._fronts.check_grads.cells import Cells, Tolerance, compare
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.grid import Grid, Index
from lpjax._fronts.check_grads.numerical import Slopes
from lpjax._steps.table import SIGNIFICANT

# Each doubt that is followed up singly takes dozens of evaluations. After this many have led
# nowhere, the verdict is "undecided" in any case, and the others are unlikely to change it.
_PATIENCE = 16
# The first estimate, a second for all doubts together, and three for single rows.
_ESTIMATES = 5


class Comparison:
    """The claims of all modes share the estimates.

    Attributes:
        estimates: With a first axis of estimates. The first covers every cell, and NaN marks the
            cells that a later one has left out.
        biases: For each claim, the error that an estimate may have beyond its bar; NaN where that
            has not been looked into.
    """

    def __init__(self, grid: Grid, claims: Sequence[Claim], tolerance: Tolerance) -> None:
        self.grid, self.claims, self.tolerance = grid, claims, tolerance
        self._claimed = {claim: claim.matrix(grid) for claim in claims}
        self._nearby = {claim: matrix.copy() for claim, matrix in self._claimed.items()}
        self._rounding = {claim: np.zeros(grid.shape) for claim in claims}
        self.biases = {claim: np.full((_ESTIMATES, *grid.shape), np.nan) for claim in claims}
        self.estimates = Slopes(*np.full((len(Slopes._fields), _ESTIMATES, *grid.shape), np.nan))
        self._last_digit = grid.f.eps * abs(grid.outputs.products(grid.f.outputs.values))
        self._trusts_zeros = np.zeros(grid.outputs.number, bool)
        self._estimate(0, np.ones(grid.shape, bool))

    @no_float_warnings
    def cells(self, claim: Claim) -> Cells:
        found, claimed = self.estimates, self._claimed[claim]
        # Where short and long steps differ, autodiff means the short ones. A solver's user may not.
        spread = np.fmax.reduce(found.spread) if claim.mode == "grad" else found.spread
        # Likewise a kink nearby, which passes for noise, is no reason to doubt autodiff's zeros.
        is_zero = self._trusts_zeros & (claim.mode != "grad") & (found.value == 0) & (claimed == 0)
        errors = np.where(
            is_zero, np.minimum(found.error, self._last_digit / found.step), found.error
        )
        errors = errors + spread + np.nan_to_num(self.biases[claim])
        return compare(
            self.grid,
            self.tolerance,
            claimed,
            self._rounding[claim],
            found.value,
            errors,
            must_be_finite=not np.isfinite(claimed).all() and self._is_smooth,
        )

    @property
    def resolved(self) -> np.ndarray:
        return np.all([self.cells(claim).resolved for claim in self.claims], axis=0)

    def has_status(self, status: str) -> np.ndarray:
        """For each cell, whether any estimate had it."""
        return (Status(self.estimates.status) == status).any(axis=0)  # type: ignore[arg-type]

    @functools.cached_property
    def kinked(self) -> np.ndarray:
        """For each column."""
        return numerical.kinked_outputs(self.grid.f, self.grid.outputs)

    @functools.cached_property
    def _is_smooth(self) -> bool:
        """Whether f is, in all its inputs. Only then must a claim be finite: an infinite slope,
        times a zero in a vector, spreads NaN to entries that have no fault."""
        f = self.grid.f
        is_finite = np.isfinite(f.inputs.values).all() and np.isfinite(f.outputs.values).all()
        fits_dtype = (abs(self.estimates.value[0]) < f.largest).all()
        return is_finite and fits_dtype and not self.kinked.any()

    def refine(self, wanted: np.ndarray | bool = True) -> Claim | None:
        """Looks closer at the cells that seem wrong, or are `wanted` and unresolved.

        They are estimated again at other steps: all together, and then a row at a time, so that no
        step or noise is shared. Returns a claim that is wrong, as soon as two estimates say so, or
        in the end one that the others do not contradict.
        """
        # Small entries need not be resolved for a pass, but one more estimate often does so.
        faint = np.any([self.cells(claim).is_faint for claim in self.claims], axis=0)
        faint &= self.grid.is_entrywise
        if not (self._doubts(wanted) | faint).any():
            return None
        # At a kink, a difference may be zero by symmetry alone.
        self._trusts_zeros, sizes = ~self.kinked, self.grid.f.inputs.typical_sizes
        self._estimate(1, self._doubts(wanted) | faint, units=sizes, L=4, h="adaptive")
        self._measure_rounding(wanted)
        if claim := self._wrong_claim(rejections=2):
            return claim
        wrong = np.any([self.cells(claim).wrong for claim in self.claims], axis=(0, 2))
        rows, unresolved = np.flatnonzero(self._doubts(wanted).any(axis=1)), 0
        for row in sorted(rows.tolist(), key=lambda row: not wrong[row]):
            unresolved += not self._settle_row(row, wanted)
            if unresolved == _PATIENCE:
                break
        return self._wrong_claim(rejections=1)

    def confirms(self) -> bool:
        """Whether a claim is wrong, in an entry against which a sum has already given evidence."""
        self._measure_rounding(wanted=False)
        return bool(self._wrong_claim(rejections=1, tests_stairs=False) or self.refine())

    def _measure_rounding(self, wanted: np.ndarray | bool) -> None:
        for claim in self.claims:
            if (doubts := self._doubts(wanted, claim)).any():
                block, part = self.grid.around(doubts)
                self._nearby[claim][block], self._rounding[claim][block] = claim.nearby(part)

    def _settle_row(self, row: int, wanted: np.ndarray | bool) -> bool:
        in_row = (np.arange(self.grid.shape[0]) == row)[:, None]
        doubts = in_row & self._doubts(wanted)
        f, own = self.grid.f, self.grid.f.inputs.own_sizes
        # On the scale of x; a long step, for a faint slope; and a short one, for a kink nearby.
        kinds = {"units": own, "L": 4}, {"h": "fixed", "L": 4}, {"units": own, "h": f.eps**0.5}
        for number, options in enumerate(kinds, start=2):
            # A kink would force its short step on the other outputs.
            for flags in (doubts & self.kinked, doubts & ~self.kinked):
                self._estimate(number, flags, **options)
            if not (doubts := in_row & self._doubts(wanted)).any():
                return True
        return False

    def _doubts(self, wanted: np.ndarray | bool, only: Claim | None = None) -> np.ndarray:
        each = map(self.cells, [only] if only else self.claims)
        return np.any([cells.wrong | (wanted & ~cells.resolved) for cells in each], axis=0)

    def _estimate(self, number: int, flags: np.ndarray, **options: Any) -> None:
        if flags.any():
            block, part = self.grid.around(flags)
            for known, new in zip(self.estimates, numerical.estimate(part, **options), strict=True):
                known[number][block] = new

    def _wrong_claim(self, rejections: int, *, tests_stairs: bool = True) -> Claim | None:
        """The first with a cell that so many estimates reject, even allowing for their biases."""

        def is_rejected(cells: Cells) -> np.ndarray:
            return (cells.rejected.sum(axis=0) >= rejections) & ~cells.resolved

        for claim in self.claims:
            cells, biases = self.cells(claim), self.biases[claim]
            for index in cells.ranked(is_rejected(cells))[:_PATIENCE]:
                is_new = cells.rejected[:, *index] & np.isnan(biases[:, *index])
                for number in np.flatnonzero(is_new).tolist():
                    biases[number][index] = self._bias(claim, number, index, tests_stairs)
                if (is_rejected(now := self.cells(claim)) & now.wrong)[index]:
                    return claim
        return None

    def _bias(self, claim: Claim, number: int, index: Index, tests_stairs: bool) -> float:
        """The error that an estimate has if the claim is right, but which its bar cannot show."""
        cell, claimed = self.grid.cell(*index), self._claimed[claim][index]
        found = Slopes(*(array[number][index] for array in self.estimates))
        if not np.isfinite(claimed):
            return 0.0
        # A rule such as 1 − tanh² gives zero while f's last digit still changes.
        if (
            claimed == 0
            and abs(found.value) * found.step < SIGNIFICANT * self._last_digit[index[1]]
        ):
            return float(abs(found.value))
        # A step that is longer than x may pass over the teeth of a saw, which look like noise.
        misses = abs(self.estimates.value[:, *index] - claimed)
        longest = cell.lengths if (2 * misses < misses[number]).any() else cell.units
        may_be_stair = 2 * misses[number] > abs(claimed) and (tests_stairs or found.value == 0)
        if found.step > longest or (may_be_stair and numerical.is_on_a_stair(cell, found, claimed)):
            return misses[number]
        return claim.roughness(cell, float(found.step), self._nearby[claim][index])
