"""Errors and warnings about an estimate, for the fronts that return no status."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpjax._base import loops
from lpjax._base.arguments import Call
from lpjax._base.checks import is_known_fault, is_traced, known_true
from lpjax._base.namespace import compiled, first_where, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.reporting import can_warn, warn_if_any
from lpjax._base.status import Status
from lpjax._base.types import Array, PyTree
from lpjax._estimator.options import Settings
from lpjax._estimator.pipeline import Run
from lpjax._estimator.plan import plan_for
from lpjax._estimator.recombine import Measurement
from lpjax._evaluation.values import difference, magnitude
from lpjax._steps.reading import Reading
from lpjax._steps.scales import SIGNIFICANT, balanced_step
from lpjax._steps.searched import measure_noise

# The advice for each status that a search can give, from the least serious to the most.
_ADVICE = {
    "rtol not reached": "its error is above `rtol`. Raise `replications`, or `rtol`",
    "too rare": (
        "f changed for hardly any key. If it depends on that input, raise `replications` or pass a "
        "longer `h`"
    ),
    "noisy": "f is too noisy or too coarsely rounded there. Average it, or compute it more finely",
    "not smooth": "f has a kink, a jump or very fine detail there. Pass an `h` to smooth over it",
    "depends on step": (
        "A warm-started solver or a rounded term responds only to the longer step, which is then "
        "the right one. If a term saturates, the shorter is. Pass the `h` that you mean"
    ),
    "all differences zero": "f is constant there, but not further away. Pass a longer `h`",
    "non-finite": "f is NaN or infinite at x or right beside it. At a domain's edge, pass `bounds`",
}
# A warning names this many inputs for each status, so that it stays readable.
_MAX_NAMES = 5
# Noise matters once it is this fraction of the change in f over a step.
_MAX_RELATIVE_NOISE = 0.1


class Diagnosis(NamedTuple):
    """What is wrong with each axis.

    Attributes:
        slopes: As (axis, 2): the slope that is returned, and any other at another step.
        steps: The steps of those two.
        output: The output that they belong to, which is the one in which they differ most.
    """

    status: Status
    slopes: Array
    steps: Array
    output: Array

    def rescaled(self, per_slope: Array, per_step: Array) -> "Diagnosis":
        """For axes that are not those of x. Each factor broadcasts to (axis, 1)."""
        return self._replace(slopes=self.slopes * per_slope, steps=self.steps * per_step)


@jit_without_gradients()
def diagnose(reading: Reading) -> Diagnosis:
    xp = namespace(reading)
    apart = xp.nan_to_num(abs(reading.value - reading.other))
    outputs = xp.arange(apart.shape[-1], dtype=np.int32)[None]
    worst = xp.where(apart == apart.max(axis=-1, keepdims=True), outputs, 0).max(axis=-1)
    both = xp.stack([reading.value, reading.other], axis=-2)
    slopes = xp.where((outputs == worst[..., None])[..., None, :], both, 0).sum(axis=-1)
    steps = xp.stack([reading.step, reading.other_step], axis=-1)
    return Diagnosis(reading.status, slopes, steps, worst)


def warn_of(found: Diagnosis, call: Call, names: Callable[[int], str] | None = None) -> None:
    """Names the unreliable inputs, once in a run. Of a batch, it gives the worst status of each."""
    severity = _severity(found.status)
    if not is_traced(severity):
        if not known_true(severity):
            return
        severity = call.history.unsaid(severity) if call.history else severity
    message = functools.partial(_message, names or call.names())
    warn_if_any(severity, message, found.slopes, found.steps, may_call_back=call.on_host)


@jit_without_gradients()
def _severity(status: Status) -> Array:
    ranks = np.arange(1, len(_ADVICE) + 1, dtype=np.int32)
    return first_where([status == name for name in _ADVICE], list(ranks))


def _message(
    names: Callable[[int], str], severity: np.ndarray, slopes: np.ndarray, steps: np.ndarray
) -> str:
    sentences = []
    for rank, (status, advice) in enumerate(_ADVICE.items(), 1):
        if not (axes := np.flatnonzero(severity == rank).tolist()):
            continue
        shown = axes[:_MAX_NAMES]
        more = f" and {len(axes) - _MAX_NAMES} more" if axes[_MAX_NAMES:] else ""
        if status == "depends on step":
            both = (_both_slopes(names(k), slopes[k], steps[k]) for k in shown)
            advice = f"{'; '.join(both)}. {advice}"
        listed = ", ".join(map(names, shown)) + more
        sentences.append(f"The derivative in {listed} is unreliable ({status}): {advice}.")
    return " ".join(sentences)


def _both_slopes(name: str, slopes: np.ndarray, steps: np.ndarray) -> str:
    returned, other = (f"{slope:.4g} at h={h:.1g}" for slope, h in zip(slopes, steps, strict=True))
    return f"in {name} it is {returned}, as returned, but {other}"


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
        diagnosed = run.reading and diagnose(run.reading)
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
        warn_of(found.diagnosis, call, names)


def warn_if_noisy(run: Run, wanted: Array) -> None:
    """If `wanted` and the values of a scalar f could be noise, measures the noise."""
    objective, sample, call = run.objective, run.sample, run.objective.call
    is_unchecked = run.settings.step is None and run.design.relative_mse
    if not (is_unchecked and can_warn(may_call_back=call.on_host)) or loops.is_ruled_out(wanted):
        return
    change, is_suspect = _looks_like_noise(sample.values, sample.slopes, objective.eps)
    wanted = wanted & is_suspect

    def test(is_noisy: Array) -> Array:
        return wanted & (measure_noise(objective, wanted)[0][..., 0] > _MAX_RELATIVE_NOISE * change)

    message = (
        "f is too noisy for the default step, so the estimate is mostly noise. Pass `h`: a step "
        "over which f changes by much more than its noise, e.g. `h=0.1`; or `h='adaptive'`."
    )
    warn_if_any(loops.when(wanted, test, wanted & False), message, may_call_back=call.on_host)


@compiled()
def _looks_like_noise(values: Array, slopes: Array, eps: float) -> tuple[Array, Array]:
    """The change in f over a step, and whether a smooth f would rarely give these values.

    Over the default step, a smooth f changes by about ε^(1/3) of itself. Its mean along a line is
    nearly f(x) for all lines, whereas noise scatters the means as much as the slopes.
    """
    xp, dtype = namespace(values), slopes.dtype
    values = values[..., 0]

    def greatest(table: Array) -> Array:
        return xp.where(xp.isnan(table), -xp.inf, table).max(axis=(-2, -1))

    slope = greatest(abs(slopes))
    means = difference(values, values[..., :1, :1], dtype).mean(axis=-1, keepdims=True)
    # With one point on each line, the scatter of the means is that of the slopes.
    scatter = greatest(means) + greatest(-means) if values.shape[-1] > 1 else 0 * slope
    size = greatest(magnitude(values, dtype))
    is_steep = slope > SIGNIFICANT * balanced_step(eps, order=2) * size
    return xp.maximum(slope, scatter), is_steep | (scatter > _MAX_RELATIVE_NOISE * slope)
