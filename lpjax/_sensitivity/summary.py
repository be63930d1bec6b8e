"""Builds a `Sensitivity`: the status of each output, and the measures that this status allows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lpjax._base.reporting import warn
from lpjax._sensitivity import measures, variance
from lpjax._sensitivity.gradients import Values
from lpjax._sensitivity.inputs import Input, Points
from lpjax._sensitivity.measures import Sample, Terms
from lpjax._sensitivity.result import Sensitivity

_BOUNDS = "own_bound", "full_bound"
# The measures that are NaN under each status.
_WITHHELD = {
    "ok": (),
    "constant": ("importance", "main_effect", *_BOUNDS),
    "unexplained variance": _BOUNDS,
    "not from the model": _BOUNDS,
}
# f is constant if its values differ by no more than this many roundings, an empirical number.
_ROUNDINGS = 4


def summarise(
    sample: Sample,
    points: Points,
    inputs: list[Input],
    values: Values,
    noise: Callable[[], np.ndarray],
    *,
    is_from_model: bool,
) -> Sensitivity:
    """The result, with its warnings. `is_from_model` says whether the points passed that test."""
    terms = measures.terms(sample, inputs)
    size = np.max(abs(values.table), axis=0, where=np.isfinite(values.table), initial=0)
    varies = np.ptp(sample.centred, axis=0) > _ROUNDINGS * values.eps * size
    variances = np.where(varies, np.mean(sample.centred**2, axis=0), 0)
    usable = terms if is_from_model else terms._replace(own_bound=None, full_bound=None)
    tested = sample if is_from_model else sample._replace(copula=None)
    unexplained = variance.unexplained_shares(tested, usable, varies, noise)

    def status(outputs: slice) -> str:
        total = variances[outputs].sum()
        if not total:
            return "constant"
        if unexplained[outputs] @ variances[outputs] > variance.NEGLIGIBLE * total:
            return "unexplained variance"
        return "ok" if is_from_model else "not from the model"

    def fields(outputs: slice) -> dict[str, Any]:
        found = measures.measures(sample, terms, outputs) | {"status": status(outputs)}
        for name in _WITHHELD[found["status"]]:
            if found[name] is not None:
                found[name], found[f"{name}_error"] = np.full((2, len(inputs)), np.nan)
        return found

    common: dict[str, Any] = {
        "names": tuple(each.name for each in inputs),
        "coordinates": tuple(column.name for column in points.columns),
        "dropped": len(points.table) - len(sample.table),
    }
    overall = Sensitivity(**common, **fields(slice(None)))
    if not varies.any():
        warn("f has the same value at all of `points`, so no input has a share of its variance.")
    elif unexplained.any():
        warn(_explanation(unexplained, usable, inputs, points, values.shape))
    if not values.shape:
        return overall
    each = [fields(slice(k, k + 1)) for k in range(len(varies))]
    stacked = {name: _stacked([one[name] for one in each], values.shape) for name in each[0]}
    return Sensitivity(**common, **stacked, overall=overall)


def _stacked(arrays: list, shape: tuple[int, ...]) -> Any:
    return None if arrays[0] is None else np.reshape(arrays, shape + np.shape(arrays[0]))


def _explanation(
    shares: np.ndarray, terms: Terms, inputs: list[Input], points: Points, shape: tuple[int, ...]
) -> str:
    """The warning about unexplained variance. It names the worst output, and a likely input."""
    worst = shares.argmax()
    what = f"f{list(map(int, np.unravel_index(worst, shape))) or ''}"
    if (others := np.count_nonzero(shares) - 1) > 0:
        what += f", and some of that of {others} more outputs,"
    explained = terms.importance if terms.full_bound is None else terms.full_bound
    explained = np.where(np.isnan(explained), terms.importance, explained)
    excess, error = measures.mean_and_error((terms.main_effect - explained)[:, worst])
    name, columns = inputs[excess.argmax()]
    label = points.columns[columns[0]].label
    suspect = f"x[{name!r}]" if name == label else f"the group {name!r}"
    where = f", most likely in {suspect}" if excess.max() > error[excess.argmax()] else ""
    return (
        f"At least {min(shares[worst], 1):.0%} of the variance of {what} is more than its "
        f"gradients can explain{where}. The usual cause is a jump, such as a switch or a "
        "threshold; or a steep rise, or a gap in an input's law, in which no point lies. So no "
        "bound holds, and `importance` misleads: see `main_effect`, which uses values alone. "
        "Smooth the jump, take more points, or use a variance-based method."
    )
