"""The check of one mode on one grid, and the biases that can excuse a rejecting estimate."""

from collections.abc import Sequence

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._fronts.check_grads.cells import MARGIN, Cells
from lpjax._fronts.check_grads.claim import ClaimedDerivative
from lpjax._fronts.check_grads.estimates import Estimates
from lpjax._fronts.check_grads.grid import Grid, Index
from lpjax._steps.scales import MAX_DISTANCE, SIGNIFICANT

# Following up a cell or a row takes dozens of evaluations. After this many have led nowhere, the
# verdict is "undecided" in any case, and the others are unlikely to change it.
MAX_FOLLOW_UPS = 16
# A change in f that is left after so many bisections, to a millionth of the interval, is a jump.
_JUMP_BISECTIONS = 20


def mode_checks(grid: Grid, claims: Sequence[ClaimedDerivative]) -> list["ModeCheck"]:
    # The derivatives come first, so that a rule which raises does so before f has run many times.
    matrices = [claim.matrix(grid) for claim in claims]
    estimates = Estimates(grid)
    return [ModeCheck(*pair, estimates) for pair in zip(claims, matrices, strict=True)]


class ModeCheck:
    """A claimed derivative beside the estimates of a grid. `cells` holds the current outcome."""

    def __init__(self, claim: ClaimedDerivative, matrix: np.ndarray, estimates: Estimates) -> None:
        self.claim, self.estimates, self.grid = claim, estimates, estimates.grid
        self._claimed = matrix
        # From `claim.nearby`, in the cells where that has been called.
        self._nearby, self._rounding = matrix.copy(), np.zeros(matrix.shape)
        self._has_rounding = np.zeros(matrix.shape, bool)
        # The error of each estimate beyond its error bar; NaN where that has not been looked into.
        self._biases = np.full_like(estimates.value, np.nan)
        self._trusted_zeros = np.zeros(matrix.shape, bool)
        # An infinite slope times a zero in a vector spreads NaN to entries that have no fault. So
        # NaN counts as wrong only if all of f is smooth.
        self._must_be_finite = not np.isfinite(matrix).all() and estimates.is_smooth
        self.update()

    @no_float_warnings
    def update(self) -> None:
        """Computes `cells`. Call it after adding an estimate."""
        found = self.estimates
        from_rounding = np.minimum(found.error, found.last_digit / found.step)
        errors = np.where(self._trusted_zeros & (found.value == 0), from_rounding, found.error)
        # Where short and long steps give different slopes, autodiff means that of the short ones.
        # A hand-written derivative may mean either, so the gap then widens every estimate's bar.
        gap = found.step_dependence
        errors += gap if self.grid.f.is_autodiff else np.fmax.reduce(gap)
        errors += np.nan_to_num(self._biases)
        arrays = self._claimed, self._rounding, found.value, errors
        self.cells = Cells(self.grid, self.claim.tolerance, *arrays, self._must_be_finite)

    def trust_exact_zeros(self) -> None:
        """Where autodiff and an estimate are both exactly zero, counts only rounding as its error.

        `lp_estimate` takes a kink near x for noise, and so widens the error bar on the flat side of
        a relu. Outputs with a kink at x are left out, as symmetry alone can give a zero there.
        """
        is_zero = ~self.estimates.has_kink & (self._claimed == 0)
        self._trusted_zeros = is_zero & self.grid.f.is_autodiff
        self.update()

    def measure_rounding(self, flags: np.ndarray) -> None:
        """Measures the claimed derivative's own rounding error in the flagged cells."""
        if (flags & ~self._has_rounding).any():
            block, part = self.grid.around(flags)
            self._nearby[block], self._rounding[block] = self.claim.nearby(part)
            self._has_rounding[block] = True
            self.update()

    def excuse_wrong_cells(self) -> None:
        """Takes the discrepancy in each wrong cell for a bias of all its estimates."""
        self._biases[:, self.cells.wrong] = self.cells.discrepancy[self.cells.wrong]
        self.update()

    def is_wrong(self, rejections: int, *, always_test_stairs: bool = True) -> bool:
        """Whether so many estimates reject one cell, even after allowing for their biases.

        Without `always_test_stairs`, only an estimate of exactly zero is tested for a staircase.
        """

        def is_rejected() -> np.ndarray:
            return (self.cells.rejected.sum(axis=0) >= rejections) & ~self.cells.resolved

        for index in self.cells.ranked(is_rejected())[:MAX_FOLLOW_UPS]:
            is_new = self.cells.rejected[:, *index] & np.isnan(self._biases[:, *index])
            for number in np.flatnonzero(is_new).tolist():
                self._biases[number, *index] = self._bias(number, index, always_test_stairs)
            if is_new.any():
                self.update()
            if is_rejected()[index] and self.cells.wrong[index]:
                return True
        return False

    def _bias(self, number: int, index: Index, always_test_stairs: bool) -> float:
        """The error that an estimate has if the derivative is right, but that its bar omits.

        Three rules can each explain the whole discrepancy. Otherwise the derivative's roughness
        within the step may explain a part.
        """
        cell, claimed, found = self.grid.cell(*index), self._claimed[index], self.estimates
        if not np.isfinite(claimed):
            return 0.0
        value, error, step = (a[number, *index] for a in (found.value, found.error, found.step))
        discrepancy = abs(value - claimed)
        has_closer = (MARGIN * abs(found.value[:, *index] - claimed) < discrepancy).any()
        # On a tread, most of the slope is missing. The test for that takes many evaluations.
        test_stairs = MARGIN * discrepancy > abs(claimed) and (always_test_stairs or value == 0)
        if (
            _is_rounded_to_zero(claimed, value * step, found.last_digit[index[1]])
            or _is_step_too_long(cell, step, has_closer)
            or (test_stairs and _is_on_a_stair(cell, claimed, value, error, step))
        ):
            return discrepancy
        return self.claim.roughness(cell, float(step), self._nearby[index])


def _is_rounded_to_zero(claimed: float, change: float, last_digit: float) -> bool:
    """Whether the rule gives zero while only f's last digit still changes, as 1 − tanh² does."""
    return claimed == 0 and abs(change) < SIGNIFICANT * last_digit


def _is_step_too_long(cell: Grid, step: float, has_closer: np.bool_) -> bool:
    """Whether the step may have passed over the teeth of a sawtooth, which look like noise.

    The limit is max(1, |x|), or |x| if another estimate came closer to the claimed derivative.
    """
    return step > (cell.x_sizes if has_closer else cell.x_scales).item()


def _is_on_a_stair(cell: Grid, claimed: float, slope: float, error: float, step: float) -> bool:
    """Whether f may have the `claimed` slope, but as a staircase with treads wider than the step.

    That happens when a number inside f is rounded coarsely, as tanh is near 1. f then leaves the
    line of the estimated `slope` by a jump, which makes up for what is missing. Otherwise it leaves
    that line gradually, or never. So this looks for a point off the line, and bisects towards it.
    """
    f, line, output = cell
    missing = claimed - slope

    def share_at(t: float) -> float:
        """The share of the missing slope that shows in f's change over a step t."""
        (change,) = f.along(line, np.array([[t]]), lambda y: output.products(y - f.outputs.values))
        return (change.item() / t - slope) / missing if np.isfinite(change) else 0.0

    (low,), (high,) = f.step_limits(line)
    farthest = cell.x_scales.item() * (MAX_DISTANCE if slope == 0 else 1)
    lengths = np.geomspace(step, farthest, 2 + int(abs(np.log(farthest / step))))
    for off in (t for length in lengths for t in (length, -length) if low <= t <= high):
        if abs(share_off := share_at(off)) > 1 / SIGNIFICANT:
            break
    else:
        return False

    on = share_on = 0.0
    for _ in range(_JUMP_BISECTIONS):
        jump = abs(missing * (share_off * off - share_on * on))
        if not jump > max(abs(missing * off) / SIGNIFICANT**2, SIGNIFICANT * error * step):
            return False
        middle = (on + off) / 2
        if abs(share := share_at(middle)) > 1 / SIGNIFICANT:
            off, share_off = middle, share
        else:
            on, share_on = middle, share
    return True
