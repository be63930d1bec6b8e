"""What a search says of each line: its derivative, how good that is, and if it is bad, why."""

from typing import NamedTuple

from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import Array
from lpjax._steps import scales
from lpjax._steps.ladder import Ladder, Walk
from lpjax._steps.rungs import any_output
from lpjax._steps.scales import DETECTABLE, NEGLIGIBLE, SIGNIFICANT, WARNING_RTOL

# Beyond this many standard errors, a difference is real.
STANDARD_ERRORS = 3


class Reading(NamedTuple):
    """Arrays are (line, output), or (line,) where they hold for all outputs.

    Attributes:
        searched: The lines for which the other fields hold.
        value: The derivative; NaN if f(x) is not finite.
        error: Its standard error.
        noise: The standard deviation of f's noise, rounding included.
        step: The move that balances noise against truncation.
        other: The same as `value`, except where the user may mean another derivative.
        other_step: The step of that.
    """

    searched: Array
    value: Array
    error: Array
    noise: Array
    step: Array
    other: Array
    other_step: Array
    status: Status


def error_scale(jacobian: Array, error: Array, units: Array) -> Array:
    """What the error in each entry of an (axis, output) array is compared with.

    That is the entry itself, unless it is negligible beside others of its output or its input.
    """
    xp = namespace(jacobian)
    size = finite_or_zero(abs(jacobian))
    # Another entry must be large both in the user's units and in those of x, since either could
    # hide a bad scale.
    row = xp.minimum(
        size.max(axis=-2, keepdims=True), (size * units).max(axis=-2, keepdims=True) / units
    )
    # An entry that stands out from its error is no true zero, and is held to more.
    row = xp.where(size > STANDARD_ERRORS * error, row / SIGNIFICANT, row)
    column = size.max(axis=-1, keepdims=True)
    return xp.maximum(size, NEGLIGIBLE * xp.maximum(row, column))


@jit_without_gradients()
def read(ladder: Ladder, walk: Walk, is_dense: bool = False) -> Reading:
    """`is_dense` says that the estimate has dense directions."""
    xp, s, found = namespace(walk.step), ladder.lengths, walk.found
    best, searched, is_rough = found.best, found.rungs > 0, (found.roughness > 0) & ~found.sudden
    is_unresolved, defined = best.scale == 0, xp.isfinite(walk.centre)
    # At a kink, the slope on either side is about twice the bound away from the mean of the two.
    # But noise can pass for a kink on a rung or two.
    at_kink = xp.minimum(found.roughness, 4).astype(best.bound.dtype) / 2 * best.bound
    error = xp.where(is_rough, xp.maximum(at_kink, best.error), best.error)
    error = xp.where(searched, error, 0)
    # If nothing stood out from the noise at any step, f does not seem to depend on this line.
    is_zero = is_unresolved & (abs(best.value) < 2 * best.error)
    value = xp.where(is_zero, 0, best.value)
    value = xp.where(defined, value, xp.nan)

    scale = error_scale(value, error, s.unit**ladder.derivative)
    scale = xp.maximum(scale, best.scale)
    # Such a zero is sure if only rounding is left, or if shorter steps made the error fall.
    rounding, finer = scales.rounding(ladder.eps, walk.size), s.usual / ladder.ratio**2
    is_flat = is_zero & ~is_rough & ((best.noise <= DETECTABLE * rounding) | (best.step < finer))
    # Dense directions are the remedy for rounding, in which a small entry has no digits of its own.
    typical = finite_or_zero(abs(value)).mean(axis=-2, keepdims=True)
    is_excused = is_dense & (best.noise <= SIGNIFICANT * rounding)
    scale = xp.where(is_excused, xp.maximum(scale, typical), scale)
    inaccurate = ~(error <= WARNING_RTOL * scale) & ~is_flat
    # Nobody means the slope of a staircase between its steps, if those are finer than usual.
    is_meant = found.other_step > xp.minimum(best.step, finer)
    has_two = is_meant & (abs(found.other - best.value) > WARNING_RTOL * scale)
    conditions = {
        # An output that is not finite at x shows as NaN, and says nothing of the others.
        "non-finite": ~xp.isfinite(best.value) & defined | ~any_output(defined),
        "all differences zero": found.sudden & is_flat & is_zero.all(axis=(-2, -1), keepdims=True),
        "depends on step": has_two,
        "not smooth": (2 * (inaccurate & is_rough).sum(axis=-1) > inaccurate.sum(axis=-1))[
            ..., None
        ],
        "noisy": inaccurate,
    }
    searched = searched | ~any_output(defined)
    status = first_that_holds(
        {name: any_output(searched & a)[..., 0] for name, a in conditions.items()}
    )

    steps = best.step
    if ladder.derivative == 2:
        # No axis shows the mixed terms, whose relative error is taken to be (step/unit)². A shorter
        # step balances that against the noise, and uses any accuracy that is to spare.
        own = xp.where(is_unresolved, scale, best.scale)
        balanced = xp.sqrt(error) * xp.sqrt(own) * steps / s.unit
        allowed = xp.clip(balanced, ladder.goal / SIGNIFICANT * own, WARNING_RTOL / 2 * own)
        share = xp.where(error < allowed, xp.maximum(error / allowed, ladder.ratio**-6), 1)
        steps, error = steps * xp.sqrt(share), error / share
        steps = xp.where(is_flat, xp.minimum(best.step, ladder.ratio * s.first), steps)
    # The shortest of the outputs' steps, but an output that was never resolved has no say.
    longest = steps.max(axis=-1, keepdims=True)
    step = xp.where(best.scale > 0, steps, longest).min(axis=-1)
    other_step = xp.where(has_two, found.other_step, 0).max(axis=-1)
    other_step = xp.where(other_step > 0, other_step, step)
    others = xp.where(has_two, found.other, value)
    noise = xp.where(is_rough, rounding, best.noise / 2)
    return Reading(searched[..., 0], value, error, noise, step, others, other_step, status)
