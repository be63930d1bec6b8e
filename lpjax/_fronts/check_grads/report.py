"""What `check_grads` says: its result, its warning, and the message of a failure."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from lpjax._base.namespace import quiet
from lpjax._fronts.check_grads import halving, patterns
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.comparison import Cells, Comparison
from lpjax._fronts.check_grads.function import Function
from lpjax._fronts.check_grads.vectors import Groups, RealVector

LISTED = 8


@dataclasses.dataclass(frozen=True)
class GradCheck:
    """The result of `check_grads`, which raises instead if a derivative is wrong.

    Attributes:
        verdict: `"passed"`, or `"undecided"` if an error of 1% might not have shown.
        resolution: The smallest relative error that would have shown in any entry. An entry counts
            as at least 3% of the largest for the same arrays of x and f, and a zero as all of it.
            If x or f is large, this is an error that all entries of an array have in common.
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


@quiet
def summary(comparisons: Sequence[Comparison], claim: Claim) -> GradCheck:
    """For a claim that was not found wrong. Each cell counts as in its sharpest comparison."""
    each = [comparison.cells(claim) for comparison in comparisons]
    relative = np.fmin.reduce([cells.resolution / cells.scale for cells in each], initial=np.inf)
    absolute = np.min(
        [
            cells.resolution / np.outer(_lightest(a.inputs), _lightest(a.outputs))
            for a, cells in zip(comparisons, each, strict=True)
        ],
        axis=0,
    )
    cause = ""
    if (doubts := ~np.any([cells.resolved for cells in each], axis=0)).any():
        worst = np.unravel_index(np.argmax(np.where(doubts, relative, -1)), doubts.shape)
        others = f", or {doubts.sum() - 1} more like it" if doubts.sum() > 1 else ""
        cause = (
            f"It cannot tell whether {claim.title} is right in "
            f"{_described(comparisons[-1], each[-1], *worst)}{others}. "
            f"{_cause(comparisons[-1], each[-1], *worst)}."
        )
    return GradCheck("passed", float(relative.max()), float(absolute.max()), 0, cause)


def _lightest(groups: Groups) -> np.ndarray:
    return groups.reduced(np.minimum, abs(groups.weights))


def _cause(comparison: Comparison, cells: Cells, row: int, column: int) -> str:
    f, rtol = comparison.f, comparison.tolerance.rtol
    if not np.isfinite(cells.value[row, column]) and f.step is None:
        raised = f" (it raised {f.exception!r})" if f.exception else ""
        return f"f is not finite beside x{raised}. At the edge of its domain, pass `bounds`"
    if comparison.has_status("depends on step")[row, column]:
        return (
            "The slope depends on the step, as it does for a warm-started solver or a rounded "
            "term. Tighten f's tolerances, or pass the `eps` that you mean"
        )
    if comparison.kinked[0, column] or comparison.has_status("not smooth")[row, column]:
        return "f is not smooth there: it has a kink or a jump at or near x. Check at another point"
    if not np.isfinite(cells.claimed[row, column]):
        return "The derivative is not finite, but f is not smooth or not finite in some entry"
    if f.step is not None:
        return "Rounding, noise or truncation is too large at the given `eps`. Leave it out"
    if rtol is not None and cells.resolution[row, column] <= 0.01 * cells.scale[row, column]:
        return "Rounding or noise in f is larger than `rtol`. Raise it, or leave it out"
    size = abs(comparison.outputs.only(column).products(f.outputs.values).item())
    if f.is_random or comparison.first.noise[0, column] > 100 * f.eps * size > 0:
        return "Noise or rounding inside f hides its slope. Average f, or compute it more finely"
    return (
        "Rounding in f hides its slope. Check in a higher precision or where the slope is larger, "
        "or say with `rtol` how large an error you accept"
    )


def _place(vector: RealVector, groups: Groups, number: int) -> str:
    first, last = (groups.coordinates[groups.starts[number + k] - k] for k in (0, 1))
    return vector.name(first) if first == last else f"({vector.name(first)} … {vector.name(last)})"


def _described(comparison: Comparison, cells: Cells, row: int, column: int) -> str:
    f, cell = comparison.f, (row, column)
    output = _place(f.outputs, comparison.outputs, column)
    return (
        f"d {output} / d {_place(f.inputs, comparison.inputs, row)}"
        f"{'' if comparison.is_entrywise else ', with random weights'}: "
        f"it gives {_digits(cells.claimed[cell], cells.error[cell])}, and values of f give "
        f"{_digits(cells.value[cell], cells.error[cell])} ± {cells.error[cell]:.2g}"
    )


@quiet
def _digits(number: float, error: float) -> str:
    """Down to the size of the error, within three to ten digits."""
    digits = np.clip(np.nan_to_num(np.log10(np.abs(number) / error)) + 2, 3, 10)
    return f"{number + 0:.{int(digits)}g}"


def failure(
    comparison: Comparison, claim: Claim, entries: Sequence[Comparison] = ()
) -> AssertionError:
    """`entries` are those that halving has found, if the cells are sums."""
    cells = comparison.cells(claim)
    flags = cells.suspect if entries else cells.wrong
    if entries:
        wrong = [_wrong_cells(entry, claim)[0] for entry in entries]
        extent = "in these entries" + ", and perhaps more" * (len(entries) == LISTED)
    else:
        wrong = _wrong_cells(comparison, claim)
        kind = "entries" if comparison.is_entrywise else "sums over entries"
        extent = f"in {len(wrong)} of {flags.size} {kind}"
    lines = [f"The derivative from {claim.title} is wrong {extent}:"]
    lines += [
        f"  {_described(cell.comparison, cell.cells, *cell.index)}" for cell in wrong[:LISTED]
    ]
    lines += [f"  and {len(wrong) - LISTED} more"] * (len(wrong) > LISTED)

    x = claim.f.inputs
    for array in list(dict.fromkeys(cell.array for cell in wrong))[:LISTED]:
        own = [cell for cell in wrong if cell.array == array]
        in_array = flags & (x.array_of(comparison.inputs.first) == array)[:, None]
        if all(cell.is_right_for_ones for cell in own):
            pattern = patterns.not_linear(claim)
        else:
            numbers = np.transpose([cell.numbers for cell in own])
            pattern = patterns.transposed(comparison, claim, cells, in_array)
            pattern = pattern or patterns.in_values(*numbers)
        lines.append(f"Pattern in {x.name(x.starts[array], whole_array=True)}: {pattern}.")
    return AssertionError("\n".join(lines))


class _WrongCell(NamedTuple):
    """`array` is the number of the array of x that it belongs to."""

    comparison: Comparison
    cells: Cells
    index: tuple[int, int]
    array: int
    is_right_for_ones: bool

    @property
    def numbers(self) -> list[float]:
        return [a[self.index] for a in (self.cells.claimed, self.cells.value, self.cells.allowed)]


def _wrong_cells(comparison: Comparison, claim: Claim) -> list[_WrongCell]:
    """With what the claim is for vectors of ones, as in `jax.grad`, wherever that is wrong too."""
    cells, for_ones = (
        comparison.cells(claim),
        claim.matrix(comparison.inputs, comparison.outputs, 1),
    )
    with np.errstate(all="ignore"):
        is_right = abs(for_ones - cells.value) < abs(cells.claimed - cells.value) / 2
        is_right &= abs(for_ones - cells.value) <= cells.allowed
    cells = cells._replace(claimed=np.where(is_right, cells.claimed, for_ones))
    arrays = claim.f.inputs.array_of(comparison.inputs.first)
    return [
        _WrongCell(comparison, cells, index, arrays[index[0]], is_right[index])
        for index in halving.ranked(cells, cells.wrong)
    ]


def wrong_value(claim: Claim, outputs: Groups, number: int, value: np.ndarray) -> AssertionError:
    found, true = (outputs.products(a)[number] for a in (value, claim.f.outputs.values))
    return AssertionError(
        f"The primal value from {claim.title} is not that of f: "
        f"{_place(claim.f.outputs, outputs, number)} is {found:.8g} there, but f gives {true:.8g}."
    )
