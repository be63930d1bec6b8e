"""The warning for lines whose derivative cannot be trusted."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpjax._base.arguments import Call
from lpjax._base.checks import is_traced, known_true
from lpjax._base.namespace import first_where, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.reporting import warn_if_any
from lpjax._base.status import Status
from lpjax._base.types import Array
from lpjax._steps.reading import Reading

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


def warn(found: Diagnosis, call: Call, names: Callable[[int], str] | None = None) -> None:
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
