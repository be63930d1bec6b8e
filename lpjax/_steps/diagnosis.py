"""Whether the estimate at a searched step can be trusted, and if not, why."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import finite_or_zero, first_where, namespace, no_float_warnings
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.reporting import warn_if_any
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import Array
from lpjax._steps.choice import NEGLIGIBLE, WARNING_RTOL
from lpjax._steps.protocol import SearchResult
from lpjax._steps.regimes import SAME_SLOPE_RTOL
from lpjax._steps.table import SIGNIFICANT

# Beyond this many standard errors, a difference is real.
STANDARD_ERRORS = 3
# The advice for each status that a search can give, from the least serious to the most.
_ADVICE = {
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
        slopes: As (axis, 2): the slope that is returned, and the one at another step, or NaN.
        steps: The steps of those two.
        output: The output that they belong to, which is the one in which they differ most.
    """

    status: Status
    slopes: Array
    steps: Array
    output: Array

    @no_float_warnings
    def rescaled(self, per_slope: Array, per_step: Array) -> "Diagnosis":
        """For axes that are not those of x. Each factor is a scalar or (axis, 1)."""
        return self._replace(slopes=self.slopes * per_slope, steps=self.steps * per_step)


def error_scale(jacobian: Array, error: Array, units: Array, by_row: Array | bool = True) -> Array:
    """What the error in each entry of an (axis, output) array is compared with.

    That is the entry itself, unless it is negligible beside others of its output or its input.
    """
    xp = namespace(jacobian)
    size = finite_or_zero(abs(jacobian))
    # Another entry must be large both in the user's units and in those of x, since either could
    # hide a bad scale.
    in_units_of_x = (size * units[:, None]).max(axis=0)[None] / units[:, None]
    row = xp.minimum(size.max(axis=0)[None], in_units_of_x)
    # An entry that stands out from its error is no true zero, and is held to more.
    row = xp.where(size > STANDARD_ERRORS * error, row / SIGNIFICANT, row)
    column = size.max(axis=1, keepdims=True)
    return xp.maximum(size, NEGLIGIBLE * xp.maximum(xp.where(by_row, row, 0), column))


@jit_without_gradients()
def diagnose(result: SearchResult, jacobian: Array, units: Array) -> tuple[Array, Diagnosis]:
    """The error of each searched entry, and the diagnosis.

    The stencil has been evaluated at new points, so its distance from the table's own slope
    is an independent test of both.
    """
    xp, searched = namespace(jacobian), result.searched[:, None]
    excess = abs(jacobian - result.slope) - STANDARD_ERRORS * result.slope_error
    error = xp.where(searched, xp.maximum(result.error, excess / 2), 0)
    scale = xp.maximum(error_scale(jacobian, error, units, ~result.not_smooth), result.min_scale)
    inaccurate = searched & ~(error <= WARNING_RTOL * scale) & xp.isfinite(jacobian)
    # Where other axes show that f is rounded, a plateau may be one step of that staircase.
    plateau = searched & result.plateau
    noise = xp.where(searched & ~result.plateau, result.noise, 0).max(axis=0)
    rounded_flat = plateau & (noise[None] > WARNING_RTOL * scale * result.step[:, None])
    apart = xp.where(searched, xp.nan_to_num(abs(jacobian - result.other_slope) / scale), 0)
    # An output that is not finite at x shows as NaN, and says nothing of the others.
    undefined = xp.isnan(result.slope)
    conditions = {
        "non-finite": (~xp.isfinite(jacobian) & ~undefined) | undefined.all(),
        "all differences zero": plateau & (jacobian == 0).all(),
        "depends on step": apart > SAME_SLOPE_RTOL,
        "not smooth": inaccurate & (result.not_smooth | (excess > SIGNIFICANT * result.error)),
        "noisy": inaccurate | rounded_flat,
    }
    status = first_that_holds({name: flags.any(axis=1) for name, flags in conditions.items()})

    outputs = xp.arange(apart.shape[1], dtype=np.int32)[None]
    worst = xp.where(apart == apart.max(axis=1, keepdims=True), outputs, 0).max(axis=1)
    both = xp.stack([jacobian, result.other_slope], axis=1)
    slopes = xp.where((outputs == worst[:, None])[:, None], both, 0).sum(axis=2)
    steps = xp.stack([result.step, result.other_step], axis=1)
    return error, Diagnosis(status, slopes, steps, worst)


def warn(found: Diagnosis, names: Callable[[int], str], *, may_call_back: bool) -> None:
    """Names the unreliable inputs. Of a batch, it gives the most serious status of each."""
    severity, message = _severity(found.status), functools.partial(_message, names)
    warn_if_any(severity, message, found.slopes, found.steps, may_call_back=may_call_back)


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
