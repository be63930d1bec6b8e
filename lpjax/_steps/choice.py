"""The step that a table recommends.

A stencil of order p for derivative k has, at step h, the error

    gain · noise / h^k  from noise,  and  bias · |Taylor coefficient p + k| · h^p  from truncation.

Each pair of rows bounds both unknowns, and so has a best step and an error. Among the pairs that
resolve f, the one with the least error wins.
"""

import math
from typing import NamedTuple

from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.types import Array
from lpjax._steps import regimes
from lpjax._steps.protocol import Formula
from lpjax._steps.scales import RATIO, Scales
from lpjax._steps.table import (
    CENTRAL,
    DETECTABLE,
    SIGNIFICANT,
    Pairs,
    Precision,
    per,
    without_cubic,
)

# An entry below this share of the largest may be a true zero, whose relative error means nothing.
NEGLIGIBLE = 0.03
# The likely error, as a share of an entry, that earns a warning: 1% is then two standard errors.
TOLERATED = 0.005
# The longest step, as a share of a pair's longer row: dense directions overshoot by √2.
_WIDEST = 0.5**0.5


class Task(NamedTuple):
    """What is known before f is seen.

    Attributes:
        catches: Whether an exception in f can be caught.
        shortens: Whether to prefer a shorter step if it is accurate enough.
        least_rows: More rows than the step needs give a better measure of the noise.
    """

    formula: Formula
    precision: Precision
    catches: bool = False
    shortens: bool = True
    least_rows: int = 2

    @property
    def ideal(self) -> float:
        """The relative error of the stencil on a smooth, well-scaled f."""
        order, k = self.formula.order, self.formula.derivative
        return max(self.precision.values ** (order / (order + k)), self.precision.arithmetic)

    @property
    def goal(self) -> float:
        """An error within a digit or so of the ideal is not worth improving."""
        return self.ideal**0.85


class Choice(NamedTuple):
    """For each entry, as (line, output). `Findings` documents the fields that it shares.

    Attributes:
        enough: A step up to the best that is accurate enough.
        resolved: Whether any pair resolves f.
        flat: Whether, failing that, f is constant near x.
        kink: The error that a kink at x adds; else zero.
        unsettled: Whether longer rows could still change the answer, however good it looks.
    """

    step: Array
    error: Array
    enough: Array
    slope: Array
    slope_error: Array
    floor: Array
    noise: Array
    rough: Array
    stepped: Array
    other_slope: Array
    other_step: Array
    resolved: Array
    flat: Array
    kink: Array
    unsettled: Array

    @property
    def scale(self) -> Array:
        """What each error is compared with."""
        xp = namespace(self.slope)
        column = NEGLIGIBLE * abs(self.slope).max(axis=1, keepdims=True)
        return xp.maximum(xp.maximum(abs(self.slope), self.floor), column)


def balanced(formula: Formula, pairs: Pairs) -> tuple[Array, Array]:
    """Each pair's best step, and the error there."""
    xp, k, p = namespace(pairs.noise), formula.derivative, formula.order
    central, one_sided = pairs.long.node == CENTRAL, formula.one_sided or formula
    gain = xp.where(central, formula.gain, one_sided.gain).astype(pairs.noise.dtype)
    bias = xp.where(central, formula.bias, one_sided.bias).astype(pairs.noise.dtype)
    # A term that is lost in the noise of the shorter row may still be as large as that noise.
    odd, even = (each * pairs.noise for each in pairs.gains)
    lost = {2: even, 3: per(odd, pairs.ratio, 1), 4: per(even, pairs.ratio, 2)}
    bounds = {n: xp.maximum(abs(pairs.terms[n - 1]), noise) for n, noise in lost.items()}
    # Where a pair resolves f the terms fall off, so the last two bound all later ones.
    term = bounds[p + k] if p + k in bounds else xp.maximum(bounds[3], bounds[4])
    share = (k * gain * pairs.noise / (p * bias * term)) ** (1 / (p + k))
    # Across a wide gap, a term may have levelled off unseen.
    share = xp.fmin(share, xp.minimum(RATIO * pairs.ratio, _WIDEST))
    # Far below the shorter row, the noise may be another: rounding can grow with the step.
    share = xp.maximum(share, pairs.ratio / RATIO)
    step = share * pairs.long.step
    return step, per(xp.hypot(gain * pairs.noise, bias * term * share ** (p + k)), step, k)


def choose(task: Task, pairs: Pairs, scales: Scales, size: Array) -> Choice:
    """`size` is |f(x)|, for each output."""
    xp, k = namespace(size), task.formula.derivative
    quiet = pairs if k == 1 else without_cubic(pairs)
    steps, errors = balanced(task.formula, quiet)
    scores = xp.maximum(errors, task.ideal * abs(pairs.derivative(k)))
    found = regimes.compare(pairs, k, scores, scales, size, task.precision)
    resolved = found.eligible.any(axis=0)
    fallback, flat = _unresolved(pairs, scales, resolved)
    best = regimes.least(scores, xp.where(resolved[None], found.eligible, fallback))

    blur = math.factorial(k) * pairs.gains[k - 1] * (pairs.noise + pairs.misfit / SIGNIFICANT)
    slopes, doubts = (pairs.derivative(1), pairs.derivative(2)), per(blur, pairs.short.step, k)
    roughness = pairs.misfit / pairs.short.step
    at_best = regimes.picked(best, errors, steps, quiet.noise, *slopes, doubts, roughness)
    error, (step, bound, first, second, slope_error, roughness) = (
        at_best[0],
        finite_or_zero(at_best[1:]),
    )
    step, noise = xp.where(step > 0, step, pairs.short.step[0]), _typical(quiet, best, bound)
    # Where a slope vanishes, it is enough to be right for a point within the usual step. Curvature
    # does not matter if it would not change the slope over a whole unit. A constant has no scale.
    floor = (
        second * xp.minimum(step, scales.usual[:, None]) if k == 1 else first / scales.unit[:, None]
    )
    floor = xp.where(flat, task.goal / TOLERATED, abs(floor))
    # A kink is at x unless the chosen rows fit far better than it would allow.
    kink = regimes.kink(pairs)
    kink = xp.where(kink < SIGNIFICANT * roughness, kink, 0)
    stepped = flat & (pairs.long.change > 0).any(axis=0)
    choice = Choice(
        step=step,
        error=error * xp.where(noise < bound, noise / bound, 1),
        enough=step,
        slope=first if k == 1 else second,
        slope_error=slope_error,
        floor=floor,
        noise=noise,
        rough=~resolved & ~flat & (bound > SIGNIFICANT**2 * pairs.misfit[0]),
        stepped=stepped,
        other_slope=found.other_slope,
        other_step=found.other_step,
        resolved=resolved,
        flat=flat,
        kink=kink if k == 1 else kink / step,
        unsettled=found.unsettled | stepped,
    )
    if not task.shortens:
        return choice
    # A step is not shortened far below the rows that have shown this derivative.
    lowest = xp.where(found.eligible, pairs.short.step, xp.inf).min(axis=0) / RATIO**k
    enough = _enough(task, choice, scales, size, abs(first))
    return choice._replace(enough=xp.where(resolved, xp.clip(lowest, enough, step), enough))


def _unresolved(pairs: Pairs, scales: Scales, resolved: Array) -> tuple[Array, Array]:
    """The pairs to choose from where none resolves f; and where that is because f is constant."""
    xp, change = namespace(resolved), pairs.long.change
    constant = (pairs.change == 0) & (change == 0) & (pairs.noise <= SIGNIFICANT * pairs.rounding)
    # Beside an output that has a slope, one that never outgrows its misfits is noise about a zero.
    largest = xp.where(pairs.misfit < xp.inf, pairs.misfit, 0).max(axis=0, keepdims=True)
    is_noise = (change > 0).any(axis=0) & ~(change > SIGNIFICANT * largest).any(axis=0)
    constant = constant & ~(is_noise & resolved.any(axis=1, keepdims=True))[None]
    # Rows beyond a unit may have stepped over f's features, unless all show nothing but noise.
    is_first = pairs.long.step <= scales.start[None, :, None]
    varies = change > DETECTABLE * xp.where(is_first, pairs.unexplained, 0).max(axis=0)[None]
    is_within = 3 * pairs.short.step < scales.unit[None, :, None]
    eligible = xp.where(constant[:1], constant, is_within | ~varies.any(axis=0)[None])
    return eligible, constant[0] & ~resolved


def _enough(task: Task, choice: Choice, scales: Scales, size: Array, slope: Array) -> Array:
    """A long step meets mixed derivatives, which no line shows. This one gives the ideal error.

    A Hessian has such terms of the same order as its own truncation. So its step is also held to
    the balance for an f whose Taylor terms are all of one size, unless that costs accuracy.
    """
    xp, k, step, error = namespace(size), task.formula.derivative, choice.step, choice.error
    value = abs(choice.slope)
    enough = step * xp.fmin(error / (task.ideal * xp.maximum(value, choice.floor)), 1) ** (1 / k)
    if k == 2:
        shows = value > SIGNIFICANT * error
        length = xp.where(shows, xp.maximum(2 * scales.near[:, None], step), scales.unit[:, None])
        term = xp.where(shows, value * length * length, size[None] + slope * length)
        accurate = xp.where(shows, 2 * step * xp.sqrt(error / (TOLERATED * value)), 0)
        enough = xp.fmin(xp.maximum(2 * length * (choice.noise / term) ** 0.25, accurate), enough)
    enough = xp.where(choice.flat, xp.minimum(RATIO * scales.usual[:, None], step), enough)
    return xp.where(enough > 0, enough, step)


def _typical(pairs: Pairs, best: Array, bound: Array) -> Array:
    """The root mean square of the misfits whose largest is `bound`, less any that are far lower."""
    xp = namespace(bound)
    numbers = xp.arange(len(pairs.misfit), dtype=best.dtype)[:, None, None]
    counts = (numbers < xp.maximum(best, 1)[None]) & (SIGNIFICANT * pairs.misfit > bound[None])
    total = xp.where(counts, (pairs.misfit / bound[None]) ** 2, 0).sum(axis=0)
    mean = total / counts.sum(axis=0).astype(bound.dtype)
    return bound * xp.where(mean > 0, xp.sqrt(mean), 1)


def shared_step(formula: Formula, choice: Choice) -> tuple[Array, Array]:
    """The step for all outputs of a line at which their worst relative error is least; and the
    error of each there. An error grows as h^p above its own best step, and as 1/h^k below it."""
    xp, k, p = namespace(choice.step), formula.derivative, formula.order
    relative = xp.nan_to_num(choice.error / choice.scale, nan=0, posinf=1)
    # An output that does not change is content with any step.
    relative = xp.where(choice.flat & ~choice.stepped, 0, relative)
    least = float(xp.finfo(relative.dtype).tiny)
    weight, length = xp.log(xp.clip(relative, least, 1)), xp.log(choice.step)
    below, above = (weight + k * length).max(axis=1), (weight - p * length).max(axis=1)
    step = xp.exp((below - above) / (k + p))
    step = xp.minimum(step, choice.enough.max(axis=1))
    factor = step[:, None] / choice.step
    return step, choice.error * xp.where(choice.flat, 1, xp.maximum(factor**p, factor**-k))
