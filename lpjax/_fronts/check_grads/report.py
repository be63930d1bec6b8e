"""The result of a check that found nothing wrong, and the cause if it could not tell."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._fronts.check_grads.cells import REQUIRED, Cells
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.comparison import Comparison
from lpjax._fronts.check_grads.failure import described
from lpjax._fronts.check_grads.function import Function
from lpjax._fronts.check_grads.grid import Index
from lpjax._steps.table import SIGNIFICANT


@dataclasses.dataclass(frozen=True)
class GradCheck:
    """The result of `check_grads`, which raises instead if a derivative is wrong.

    Attributes:
        verdict: `"passed"`, or `"undecided"` if an error of 1% might not have shown.
        resolution: The smallest relative error that would have shown in any entry. An entry counts
            as at least a fifth of the largest for the same arrays of x and f. If x or f is large,
            this is an error that all entries of an array have in common.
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
        return " ".join(filter(None, [f"check_grads: {self.verdict}.", self.cause, seen]))


def merged(checks: Sequence[GradCheck], evaluations: int) -> GradCheck:
    """The least that holds for all `checks`."""
    cause = next((check.cause for check in checks if check.cause), "")
    return GradCheck(
        "undecided" if cause else "passed",
        max((check.resolution for check in checks), default=0.0),
        max((check.absolute_resolution for check in checks), default=0.0),
        evaluations,
        cause,
    )


def of_non_finite_outputs(f: Function) -> list[GradCheck]:
    (numbers,) = np.nonzero(~np.isfinite(f.outputs.values))
    if not len(numbers):
        return []
    more = f" and {len(numbers) - 1} more" * (len(numbers) > 1)
    cause = (
        f"{f.outputs.name(numbers[0])}{more} is not finite at x, so it has no derivative to check. "
        "Check at another point, or leave such outputs out."
    )
    return [GradCheck("undecided", np.inf, np.inf, 0, cause)]


def summary(comparisons: Sequence[Comparison], claim: Claim) -> GradCheck:
    """For a claim that was not found wrong. Each cell counts as in its sharpest comparison."""
    each = [comparison.cells(claim) for comparison in comparisons]
    relative, absolute = np.min(list(map(_resolutions, comparisons, each)), axis=0)
    cause, comparison, cells = "", comparisons[-1], each[-1]
    doubts = ~np.any([found.resolved for found in each], axis=0)
    if (doubts := doubts | np.any([found.wrong for found in each], axis=0)).any():
        row, column = np.unravel_index(np.argmax(np.where(doubts, relative, -1)), doubts.shape)
        index = int(row), int(column)
        cause = (
            f"It cannot tell whether the derivative from {claim.title} is right in {doubts.sum()} "
            f"of {doubts.size} {comparison.grid.kind}, such as "
            f"{described(comparison.grid, cells, index)}. {_cause(comparison, claim, index)}."
        )
    return GradCheck("passed", float(relative.max()), float(absolute.max()), 0, cause)


@no_float_warnings
def _resolutions(comparison: Comparison, cells: Cells) -> np.ndarray:
    """The relative one; and the absolute one in the entry of least weight."""
    return cells.resolution / np.array([cells.scale, comparison.grid.weights(np.minimum)])


def _cause(comparison: Comparison, claim: Claim, index: Index) -> str:
    f, cells, output = claim.f, comparison.cells(claim), comparison.grid.cell(*index).outputs
    if not np.isfinite(cells.value[index]) and f.step is None:
        raised = f" (it raised {f.exception!r})" if f.exception else ""
        return f"f is not finite beside x{raised}. At the edge of its domain, pass `bounds`"
    if comparison.kinked[index[1]]:
        return "f is not smooth: it has a kink or a jump at x. Check at another point"
    if comparison.has_status("depends on step")[index]:
        return (
            "The slope depends on the step, as it does for a warm-started solver or a rounded "
            "term. Tighten f's tolerances, or pass the `eps` that you mean"
        )
    if not np.isfinite(cells.claimed[index]):
        return "f is not smooth or not finite in another entry, and the NaN may come from there"
    if f.step is not None:
        return "Rounding, noise or truncation is too large at the given `eps`. Leave it out"
    if cells.resolution[index] <= REQUIRED * cells.scale[index]:
        return "Rounding or noise in f is larger than `rtol`. Raise it, or leave it out"
    rounding = f.eps * abs(output.products(f.outputs.values).item())
    if f.is_random or comparison.estimates.noise[0][index] > SIGNIFICANT**2 * rounding > 0:
        return (
            "Noise, rounding inside f or kinks near x hide its slope. Average f, compute it more "
            "finely, or check at another point"
        )
    if f.eps < REQUIRED**2 and comparison.has_status("not smooth")[index]:
        return "f is not smooth: it has a kink or very fine detail near x. Check at another point"
    return (
        "Rounding in f hides its slope. Check in a higher precision or where the slope is larger, "
        "or say with `atol` and `rtol` how large an error you accept"
    )
