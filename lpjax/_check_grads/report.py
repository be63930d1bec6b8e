"""The result of a check that found nothing wrong, and the cause if it could not tell."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._check_grads.cells import REQUIRED_RESOLUTION, Cells
from lpjax._check_grads.failure import described
from lpjax._check_grads.function import FlatTree
from lpjax._check_grads.grid import Index
from lpjax._steps.scales import SIGNIFICANT, is_half_precision


@dataclasses.dataclass(frozen=True)
class GradCheck:
    """The result of `check_grads`, which raises instead if a derivative is wrong.

    Attributes:
        verdict: `"passed"`, or `"undecided"` if an error of 1% might not have shown.
        resolution: The smallest relative error that would have shown in any entry. An entry counts
            as at least a fifth of the largest for the same arrays of x and f. If x or f is large,
            this is an error that all entries of an array have in common. It is infinite if the
            whole derivative is zero at x.
        absolute_resolution: The smallest absolute error that would have shown in any one entry.
        evaluations: At how many points f was evaluated.
        cause: Why the check is undecided, and what to do; or else empty.
    """

    verdict: Literal["passed", "undecided"]
    resolution: float
    absolute_resolution: float
    evaluations: int
    cause: str = ""

    def __str__(self) -> str:
        seen = (
            f"It would have seen a relative error of {self.resolution:.2g}, or an error of "
            f"{self.absolute_resolution:.2g} in any one entry."
        )
        if self.resolution == np.inf and not self.cause:
            seen = (
                "But the derivative is zero at x, so no wrong factor or sign could show; only an "
                f"added term above {self.absolute_resolution:.2g}. Check at another point too."
            )
        return " ".join(filter(None, [f"check_grads: {self.verdict}.", self.cause, seen]))


class Finding(NamedTuple):
    """What one part of the check adds to a `GradCheck`."""

    resolution: float
    absolute_resolution: float
    cause: str


def merged(findings: Sequence[Finding], evaluations: int) -> GradCheck:
    """The coarsest resolutions among the findings, and their first cause."""
    cause = next((each.cause for each in findings if each.cause), "")
    relative = max((each.resolution for each in findings), default=0.0)
    absolute = max((each.absolute_resolution for each in findings), default=0.0)
    return GradCheck("undecided" if cause else "passed", relative, absolute, evaluations, cause)


def non_finite(outputs: FlatTree) -> list[Finding]:
    numbers = np.flatnonzero(~np.isfinite(outputs.values))
    if not len(numbers):
        return []
    more = f" and {len(numbers) - 1} more" if len(numbers) > 1 else ""
    cause = (
        f"{outputs.name(numbers[0])}{more} is not finite at x, so it has no derivative to check. "
        "Check at another point, or leave such outputs out."
    )
    return [Finding(np.inf, np.inf, cause)]


@no_float_warnings
def summary(by_grid: Sequence[Cells]) -> Finding:
    """Sums up one mode that was not found wrong. Each cell counts as on its most precise grid."""
    relative = np.min([cells.resolution / cells.scale for cells in by_grid], axis=0)
    # In a sum, an error is hardest to see in the entry of least weight.
    absolute = np.min([cells.resolution / cells.grid.weights(np.minimum) for cells in by_grid], 0)
    undecided = np.all([~cells.resolved for cells in by_grid], axis=0)
    cause, last = "", by_grid[-1]
    if undecided.any():
        worst = divmod(int(np.argmax(np.where(undecided, relative, -1))), last.grid.shape[1])
        cause = (
            f"It cannot tell whether the derivative from {last.claim.title} is right in "
            f"{undecided.sum()} of {undecided.size} {last.grid.kind}, such as "
            f"{described(last, worst, last.claimed[worst])}. {_cause(last, worst)}."
        )
    is_zero = all((abs(cells.claimed) <= cells.resolution).all() for cells in by_grid)
    return Finding(np.inf if is_zero else float(relative.max()), float(absolute.max()), cause)


def _cause(cells: Cells, index: Index) -> str:
    """Why a cell is undecided, and what to do about it."""
    f, estimates = cells.grid.f, cells.estimates
    if not np.isfinite(cells.value[index]) and f.step is None:
        raised = f" (it raised {f.exception!r})" if f.exception else ""
        return f"f is not finite beside x{raised}. At the edge of its domain, pass `bounds`"
    # In half precision, rounding alone can make f look "not smooth".
    if estimates.has_status("not smooth")[index] and not is_half_precision(f.eps):
        return "f is not smooth: it has a kink, a jump or fine detail at x. Check at another point"
    if estimates.has_status("depends on step")[index]:
        return (
            "The slope depends on the step, as it does for a warm-started solver or a rounded "
            "term. Tighten f's tolerances, or pass the `eps` that you mean"
        )
    if not np.isfinite(cells.claimed[index]):
        return "f is not smooth or not finite in another entry, and the NaN may come from there"
    if f.step is not None:
        return "Rounding, noise or truncation is too large at the given `eps`. Leave it out"
    if cells.resolution[index] <= REQUIRED_RESOLUTION * cells.scale[index]:
        return "Rounding or noise in f is larger than `rtol`. Raise it, or leave it out"
    if estimates.noise[0][index] > SIGNIFICANT**2 * cells.grid.last_digits[index[1]] > 0:
        return (
            "Noise, rounding inside f or kinks near x hide its slope. Average f, compute it more "
            "finely, or check at another point"
        )
    return (
        "Rounding in f hides its slope. Check in a higher precision or where the slope is larger, "
        "or say with `atol` and `rtol` how large an error you accept"
    )
