"""From a sample to a `Sensitivity`: each output's status, and only the measures that it allows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lpjax._base.reporting import warn
from lpjax._fronts.sensitivity import measures, variance
from lpjax._fronts.sensitivity.gradients import Values
from lpjax._fronts.sensitivity.inputs import Input, Points
from lpjax._fronts.sensitivity.measures import Sample, Terms
from lpjax._fronts.sensitivity.result import Sensitivity

_BOUNDS = "own_bound", "full_bound"
_SHARES = "importance", "main_effect", *_BOUNDS
# Values that differ by no more than this many roundings are the same.
_ROUNDINGS = 4


def summarise(
    sample: Sample,
    points: Points,
    inputs: list[Input],
    values: Values,
    noise: Callable[[], np.ndarray],
    *,
    fits: bool,
) -> Sensitivity:
    """`fits` says whether the points can be draws of the model."""
    terms = measures.terms(sample, inputs)
    size = np.max(abs(values.table), axis=0, where=np.isfinite(values.table), initial=0)
    varies = np.ptp(sample.centred, axis=0) > _ROUNDINGS * values.eps * size
    variances = np.where(varies, np.mean(sample.centred**2, axis=0), 0)
    usable = terms if fits else terms._replace(own_bound=None, full_bound=None)
    tested = sample if fits else sample._replace(copula=None)
    unexplained = variance.shortfall(tested, usable, varies, noise)

    def status(outputs: slice) -> str:
        whole = variances[outputs].sum()
        if not whole:
            return "constant"
        if unexplained[outputs] @ variances[outputs] > variance.NEGLIGIBLE * whole:
            return "unexplained variance"
        return "ok" if fits else "not from the model"

    def fields(outputs: slice) -> dict[str, Any]:
        found = measures.measures(sample, terms, outputs) | {"status": status(outputs)}
        for name in {"ok": (), "constant": _SHARES}.get(found["status"], _BOUNDS):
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


def _stacked(arrays: list[Any], shape: tuple[int, ...]) -> Any:
    return None if arrays[0] is None else np.reshape(arrays, shape + np.shape(arrays[0]))


def _explanation(
    shares: np.ndarray, terms: Terms, inputs: list[Input], points: Points, shape: tuple[int, ...]
) -> str:
    worst = shares.argmax()
    what = f"f{list(map(int, np.unravel_index(worst, shape))) or ''}"
    if (others := np.count_nonzero(shares) - 1) > 0:
        what += f", and some of that of {others} more outputs,"
    seen = terms.importance if terms.full_bound is None else terms.full_bound
    seen = np.where(np.isnan(seen), terms.importance, seen)
    excess, error = measures.mean_and_error((terms.main_effect - seen)[:, worst])
    name, columns = inputs[excess.argmax()]
    label = points.columns[columns[0]].label
    culprit = f"x[{name!r}]" if name == label else f"the group {name!r}"
    where = f", most likely in {culprit}" if excess.max() > error[excess.argmax()] else ""
    return (
        f"At least {min(shares[worst], 1):.0%} of the variance of {what} is more than its "
        f"gradients can explain{where}. The usual cause is a jump, such as a switch or a "
        "threshold; or a steep rise, or a gap in an input's law, in which no point lies. So no "
        "bound holds, and `importance` misleads: see `main_effect`, which uses values alone. "
        "Smooth the jump, take more points, or use a variance-based method."
    )
