"""Errors and warnings about an estimate, for the fronts that return no status."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpjax._base.arguments import Call
from lpjax._base.checks import is_known_fault
from lpjax._base.reporting import can_warn, warn_if_any
from lpjax._base.types import Array, PyTree
from lpjax._estimator import diagnosis
from lpjax._estimator.diagnosis import Diagnosis
from lpjax._estimator.options import Settings
from lpjax._estimator.pipeline import Run
from lpjax._estimator.plan import plan_for
from lpjax._estimator.recombine import Measurement


class Problems(NamedTuple):
    """The fields of a `Measurement` that must be reported, and two more.

    Attributes:
        too_short: Whether all differences are zero, if the given step is below f's precision.
        diagnosis: If any axis was searched, what is wrong with each.
    """

    rounded_away: Array
    too_short: Array | None
    dropped: Array
    not_sparse: Array
    diagnosis: Diagnosis | None

    @classmethod
    def of(cls, run: Run, found: Measurement) -> "Problems":
        step, too_short = run.settings.step, None
        if step is not None and step.is_below(run.objective.eps, run.settings.sigma):
            too_short = (run.sample.slopes == 0).all(axis=(-2, -1))
        diagnosed = run.reading and diagnosis.diagnose(run.reading)
        return cls(found.rounded_away, too_short, found.dropped, found.not_sparse, diagnosed)


def checked_rows(
    run: Run, guess: PyTree = None, rescale: Callable[[Diagnosis], Diagnosis] | None = None
) -> list[Array]:
    """`Measurement.rows`, after raising or warning of any problem.

    `rescale` converts a diagnosis to the units of x, if the axes of `run` are other lines.
    """
    if run.sample.rows is not None and guess is None:
        return run.sample.rows
    call, found = run.objective.call, run.measurement(guess)
    if call.on_host and not call.members and not all(np.isfinite(a).all() for a in call.x):
        raise ValueError("x holds NaN, infinity or a missing value. Pass finite numbers.")
    problems = Problems.of(run, found)
    if rescale and problems.diagnosis:
        problems = problems._replace(diagnosis=rescale(problems.diagnosis))
    report(call, run.settings, problems)
    return found.rows


def derivative(run: Run, guess: PyTree = None) -> PyTree:
    """`checked_rows`, in the structure that JAX gives a gradient or a Jacobian."""
    return run.objective.call.as_jacobian(checked_rows(run, guess), run.objective.output)


def report(
    call: Call, settings: Settings, found: Problems, names: Callable[[int], str] | None = None
) -> None:
    if is_known_fault(found.rounded_away):
        raise ValueError(
            f"The step h·σ rounds away: x + h·σ equals x in {call.dtype} or the "
            "leaf's own dtype. Pass a larger `h`, leave it out, or use float64."
        )
    if found.too_short is not None:
        # This is almost surely a mistake in the call, and so is worth a callback in any program.
        message = "All differences are zero, and h·σ is too small for f's dtype. Pass a larger `h`."
        warn_if_any(found.too_short, message, may_call_back=True)
    if not can_warn(may_call_back=call.on_host):
        return
    if settings.drop:
        N = plan_for(call, settings).request.N
        what = f"{N} directions" if settings.replications is None else "the replications"
        text = f"{{}} of {what} failed and were dropped: the estimate is incomplete."
        warn_if_any(found.dropped, text.format, may_call_back=call.on_host)
    if settings.sparsity is not None:
        text = (
            "The slopes of {} output(s) are not explained by `sparsity` entries, so the result is "
            "wrong. Raise `N` or `sparsity`."
        )
        warn_if_any(found.not_sparse.sum(axis=-1), text.format, may_call_back=call.on_host)
    if found.diagnosis is not None:
        diagnosis.warn(found.diagnosis, call, names)
