"""With N < d the default step is not checked, and suits rounding only. This finds larger noise."""

from typing import Any

import jax
import numpy as np

from lpjax._base import loops
from lpjax._base.namespace import compiled, namespace
from lpjax._base.reporting import warn_if_any
from lpjax._estimator.pipeline import Run
from lpjax._estimator.slopes import lines_of
from lpjax._evaluation import limbs

# Within one step and on one side of x, so that a kink at x is not taken for noise.
_NODES = np.arange(1, 7) / 6
# Orthonormal rows that take values at those nodes to what no parabola explains.
_RESIDUALS = np.linalg.qr(np.vander(_NODES, increasing=True))[0].T[3:]
# Noise matters once it is this share of the change in f over a step.
_SHARE = 0.1


def warn_if_noisy(run: Run, wanted: Any) -> None:
    """If `wanted` and the values of a scalar f could be noise, spends six evaluations to see."""
    objective, sample, dtype = run.objective, run.sample, run.objective.call.dtype
    is_unchecked = run.settings.step is None and run.probe.design.relative_mse
    # A compiled JAX function gets no callback, so that it can be exported.
    can_warn = objective.call.on_host or not loops.is_staging()
    if not (is_unchecked and can_warn) or loops.is_ruled_out(wanted):
        return
    change, is_suspect = _suspicion(sample.values, sample.slopes, objective.eps)
    wanted = wanted & is_suspect

    def look(is_noisy: jax.Array) -> jax.Array:
        lines = lines_of(run.probe.design, sample.rule, sample.step)
        values, _ = objective.along(lines, 1, _NODES.astype(dtype), wanted, tolerant=True)
        return wanted & _is_noisy(values[0, :, 0], change, objective.eps)

    message = (
        "f is too noisy for the default step, so the estimate is mostly noise. Pass `h`: a step "
        "over which f changes by much more than its noise, e.g. `h=0.1`; or `h='adaptive'`."
    )
    warn_if_any(loops.when(wanted, look, wanted & False), message, may_call_back=True)


@compiled()
def _suspicion(values: jax.Array, slopes: jax.Array, eps: float) -> tuple[jax.Array, jax.Array]:
    """The change in f over a step, and whether a smooth f would rarely give these values.

    Over the default step, a smooth f changes by about ε^(1/3) of itself. Its mean along a line is
    nearly f(x) for all lines, whereas noise scatters the means as much as the slopes.
    """
    xp, dtype = namespace(values), slopes.dtype
    slope = xp.nanmax(abs(slopes))
    means = limbs.minus(values, values[0, 0], dtype).mean(axis=1)
    # With one point on each line, the scatter of the means is that of the slopes.
    scatter = xp.nanmax(means) - xp.nanmin(means) if values.shape[1] > 1 else 0 * slope
    is_steep = slope > 10 * eps ** (1 / 3) * xp.nanmax(limbs.magnitude(values, dtype))
    return xp.maximum(slope, scatter), is_steep | (scatter > _SHARE * slope)


@compiled()
def _is_noisy(values: jax.Array, change: jax.Array, eps: float) -> jax.Array:
    xp, dtype = namespace(values), change.dtype
    changes = limbs.minus(values, values[0], dtype)
    noise = abs((_RESIDUALS.astype(dtype) * changes[None]).sum(axis=1)).max()
    rounding = 50 * eps * limbs.magnitude(values, dtype).max()
    return noise > xp.maximum(_SHARE * change, rounding)
