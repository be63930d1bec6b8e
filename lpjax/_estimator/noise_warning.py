"""A warning for noise that spoils an unchecked step. With N < d the default suits rounding only."""

from lpjax._base import loops
from lpjax._base.namespace import compiled, namespace
from lpjax._base.reporting import can_warn, warn_if_any
from lpjax._base.types import Array
from lpjax._estimator.pipeline import Run
from lpjax._evaluation.values import difference, magnitude
from lpjax._steps.scales import SIGNIFICANT, balanced_step
from lpjax._steps.searched import measure_noise

# Noise matters once it is this fraction of the change in f over a step.
_MAX_RELATIVE_NOISE = 0.1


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
