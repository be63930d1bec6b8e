"""Whether the answer at a searched step can be trusted, and if not, why."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._base.namespace import finite_or_zero, first_where, namespace, no_float_warnings
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.reporting import warn_if_any
from lpjax._steps.choice import NEGLIGIBLE, TOLERATED
from lpjax._steps.protocol import Findings
from lpjax._steps.regimes import SAME
from lpjax._steps.table import SIGNIFICANT

# The position of a cause is its code. Each has its status and its advice.
CAUSES = {
    "ok": "",
    "noisy": "f is too noisy or too coarsely rounded there. Average it, or compute it more finely",
    "not smooth": "f has a kink, a jump or very fine detail there. Pass an `h` to smooth over it",
    "depends on step": (
        "A warm-started solver or a rounded term responds only to the longer step, which is then "
        "the right one. If a term saturates, the shorter is. Pass the `h` that you mean"
    ),
    "all differences zero": "f is constant there, but not further away. Pass a longer `h`",
    "non-finite": "f is NaN or infinite at x or right beside it. At a domain's edge, pass `bounds`",
}
_LISTED = 5


class Trouble(NamedTuple):
    """For each axis: the code of its cause; and two slopes and their steps, the returned first,
    for the `output` in which they differ most."""

    codes: Any
    slopes: Any
    steps: Any
    output: Any

    @classmethod
    def none(cls, axes: int, dtype: np.dtype) -> "Trouble":
        codes, pairs = np.zeros(axes, np.int32), np.zeros((axes, 2), dtype)
        return cls(codes, pairs, pairs, codes)

    @no_float_warnings
    def rescaled(self, per_slope: Any, per_step: Any) -> "Trouble":
        """For axes that are not those of x. Each factor is a scalar or (axis, 1)."""
        return self._replace(slopes=self.slopes * per_slope, steps=self.steps * per_step)


def code(cause: str) -> np.int32:
    return np.int32(list(CAUSES).index(cause))


def scale_of(
    jacobian: jax.Array, error: jax.Array, units: jax.Array, by_row: Any = True
) -> jax.Array:
    """What the error in each entry of an (axis, output) array is compared with."""
    xp = namespace(jacobian)
    size = finite_or_zero(abs(jacobian))
    # Large in the user's units, and also in those of x: either could hide a bad scale.
    row = xp.minimum(
        size.max(axis=0)[None], (size * units[:, None]).max(axis=0)[None] / units[:, None]
    )
    # An entry that stands out from its error is no true zero, and gets less excuse.
    row = xp.where(size > 3 * error, row / SIGNIFICANT, row)
    column = size.max(axis=1, keepdims=True)
    return xp.maximum(size, NEGLIGIBLE * xp.maximum(xp.where(by_row, row, 0), column))


@jit_without_gradients()
def judge(findings: Findings, jacobian: jax.Array, units: jax.Array) -> tuple[jax.Array, Trouble]:
    """The error of each searched entry, and each axis's trouble.

    The stencil has been evaluated at new points, so its distance from the table's own slope
    is an independent test of both.
    """
    xp = namespace(jacobian)
    searched = findings.searched[:, None]
    miss = abs(jacobian - findings.slope) - 3 * findings.slope_error
    error = xp.where(searched, xp.maximum(findings.error, miss / 2), 0)
    scale = xp.maximum(scale_of(jacobian, error, units, ~findings.rough), findings.floor)
    inaccurate = searched & ~(error <= TOLERATED * scale) & xp.isfinite(jacobian)
    rough = inaccurate & (findings.rough | (miss > SIGNIFICANT * findings.error))
    # Where other axes show that f is rounded, a flat one may be a single step of a staircase.
    noise = xp.where(searched & ~findings.stepped, findings.noise, 0).max(axis=0)
    hidden = searched & findings.stepped
    hidden = hidden & (noise[None] > TOLERATED * scale * findings.step[:, None])
    apart = xp.where(searched, xp.nan_to_num(abs(jacobian - findings.other_slope) / scale), 0)
    # An output that is not finite at x shows as NaN, and says nothing of the others.
    undefined = xp.isnan(findings.slope)
    conditions = {
        "non-finite": (~xp.isfinite(jacobian) & ~undefined) | undefined.all(),
        "all differences zero": searched & findings.stepped & (jacobian == 0).all(),
        "depends on step": apart > SAME,
        "not smooth": rough,
        "noisy": inaccurate | hidden,
    }
    flags = [condition.any(axis=1) for condition in conditions.values()]
    outputs = xp.arange(apart.shape[1], dtype=np.int32)[None]
    is_worst = apart == apart.max(axis=1, keepdims=True)
    worst = xp.where(is_worst, outputs, 0).max(axis=1)
    both = xp.stack([jacobian, findings.other_slope], axis=1)
    slopes = xp.where((outputs == worst[:, None])[:, None], both, 0).sum(axis=2)
    steps = xp.stack([findings.step, findings.other_step], axis=1)
    codes = first_where(flags, list(map(code, conditions)))
    return error, Trouble(codes, slopes, steps, worst)


def report(names: Callable[[int], str], trouble: Trouble) -> None:
    """Warns of any trouble: now, or when the traced program runs."""
    warn_if_any(
        trouble.codes,
        functools.partial(_explained, names),
        trouble.slopes,
        trouble.steps,
        may_call_back=True,
    )


def _explained(names: Callable[[int], str], codes: Any, slopes: Any, steps: Any) -> str:
    sentences = []
    for number, (cause, advice) in enumerate(CAUSES.items()):
        if number and len(axes := np.flatnonzero(codes == number).tolist()):
            shown = axes[:_LISTED]
            more = f" and {len(axes) - _LISTED} more" if axes[_LISTED:] else ""
            if cause == "depends on step":
                both = (_both_slopes(names(k), slopes[k], steps[k]) for k in shown)
                advice = f"{'; '.join(both)}. {advice}"
            listed = ", ".join(map(names, shown)) + more
            sentences.append(f"The derivative in {listed} is unreliable ({cause}): {advice}.")
    return " ".join(sentences)


def _both_slopes(name: str, slopes: np.ndarray, steps: np.ndarray) -> str:
    returned, other = (f"{slope:.4g} at h={h:.1g}" for slope, h in zip(slopes, steps, strict=True))
    return f"in {name} it is {returned}, as returned, but {other}"
