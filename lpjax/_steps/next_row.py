"""Which row a table needs next. The answer itself is read from the table by `choice.choose`."""

from lpjax._base.namespace import first_where, namespace
from lpjax._base.types import Array
from lpjax._steps import regimes
from lpjax._steps.choice import WARNING_RTOL, Choice, SearchOptions
from lpjax._steps.scales import RATIO, Scales
from lpjax._steps.table import DETECTABLE, SIGNIFICANT, Pairs, of_previous

# The most rows in a table, which limits a search to 32 evaluations for each line.
MAX_ROWS = 16
# A larger misfit, relative to f, is not taken for noise until shorter steps confirm it. Four
# printed digits and most solvers stay below this.
_MAX_RELATIVE_NOISE = 1e-4
# Below the usual step, a search skips this many rows at a time, so that few reach any scale.
_SKIPPED_ROWS = 6
# Two rows whose ratio is below this may get one between them, at least a factor of 2 from each.
_REFINED_RATIO = 1 / 4


def next_step(
    options: SearchOptions, pairs: Pairs, choice: Choice, scales: Scales, size: Array
) -> Array:
    """For each line a step, or zero if its table is complete. The first of these that applies:

    1. A shorter row, until the shortest pair shows nothing but noise.
    2. A row in a wide gap, where the misfit rises.
    3. A longer row, until truncation shows.
    4. A row close to the best step, if the error is still large: it tightens the bounds.
    """
    xp = namespace(size)
    relative = (choice.error + choice.kink) / choice.scale
    unfinished = ~(relative <= options.rtol) & (choice.error > 0)
    unfinished = unfinished | choice.needs_longer | choice.constant.all(axis=1, keepdims=True)
    # A small x that shows no truncation is not its own scale, and its rows may be exact by chance.
    is_small = (scales.position > 0) & (scales.position < scales.near)
    unfinished = unfinished | (is_small[:, None] & ~pairs.exceeds_noise.any(axis=0))
    inaccurate = (relative > WARNING_RTOL / 2) & ~choice.constant

    rises = pairs.exceeds_noise & (pairs.noise < xp.inf) & unfinished[None]
    rises = rises.any(axis=2, keepdims=True)
    beside_rise = rises | xp.concatenate([rises[1:], xp.zeros_like(rises[:1])])
    around_best = (pairs.short.step <= choice.step[None]) & (choice.step[None] < pairs.long.step)
    row_count = 1 + pairs.exists[:, :, 0].sum(axis=0)
    candidates = [
        _shorter(options, pairs, scales, size, unfinished),
        _between(pairs, beside_rise & pairs.has_gap),
        _longer(options, pairs, choice, scales, unfinished, inaccurate),
        _between(pairs, around_best & inaccurate[None] & (pairs.ratio < _REFINED_RATIO)),
        xp.where(row_count < options.min_rows, pairs.short.step[0, :, 0] / RATIO**0.5, 0),
    ]
    return first_where([step > 0 for step in candidates], candidates)


def _shorter(
    options: SearchOptions, pairs: Pairs, scales: Scales, size: Array, unfinished: Array
) -> Array:
    """A step below all others, or zero: first the usual step, and then much shorter ones."""
    xp = namespace(size)
    lowest, misfit = pairs.short.step[0, :, 0], pairs.misfit[0]
    is_above_usual = lowest > scales.usual
    # Noise is small, lasts down to the usual step, and has no pattern.
    max_relative = max(_MAX_RELATIVE_NOISE, SIGNIFICANT * options.precision.values)
    is_small = misfit < max_relative * regimes.magnitude(pairs, scales, size)
    has_pattern = pairs.exceeds_noise[1] | regimes.saturates(pairs) | (regimes.kink(pairs) != 0)
    is_noise = is_small & ~is_above_usual[:, None] & ~has_pattern
    is_rounding = (misfit <= DETECTABLE * pairs.rounding[0]) & (misfit < xp.inf)
    descends = (unfinished & ~is_noise & ~is_rounding).any(axis=1) | (is_above_usual & scales.tiny)

    usual = xp.minimum(scales.usual, lowest / RATIO)
    target = xp.where(is_above_usual, usual, lowest / RATIO**_SKIPPED_ROWS)
    target = xp.maximum(target, RATIO * scales.shortest)
    target = xp.where(descends & (2 * target < lowest), target, 0)
    # After a skip the shortest row is far from the next, and gets a neighbour.
    is_alone = pairs.ratio[0, :, 0] < 0.99 / RATIO
    return xp.where(is_alone, lowest / RATIO, target)


def _between(pairs: Pairs, flagged: Array) -> Array:
    """The geometric mean of the steps of the longest flagged pair, or zero."""
    xp = namespace(flagged)
    middle = xp.sqrt(pairs.short.step) * xp.sqrt(pairs.long.step)
    return xp.where(flagged, middle, 0).max(axis=(0, 2))


def _longer(
    options: SearchOptions,
    pairs: Pairs,
    choice: Choice,
    scales: Scales,
    unfinished: Array,
    inaccurate: Array,
) -> Array:
    """A step above all others, or zero."""
    xp, k = namespace(unfinished), options.stencil.derivative
    highest = xp.where(pairs.exists, pairs.long.step, 0).max(axis=(0, 2))

    def at_longest(flags: Array) -> Array:
        return (flags & (pairs.long.step == highest[None, :, None])).any(axis=0)

    # Rounding can grow with the step, but unlike truncation more slowly than f's change does.
    relative = pairs.misfit / abs(pairs.short.term(k))
    improves = (2 * relative < of_previous(relative)) & pairs.resolves
    may_help = ~pairs.exceeds_noise | improves | choice.needs_longer[None]
    ascends = unfinished & at_longest(may_help & (pairs.misfit < xp.inf))

    # Far from x, or across zero, f may fail. That is risked if nothing nearer shows any change.
    # Where failure is harmless, or has been risked already, it is enough that f is still linear.
    shows_slope = at_longest(abs(pairs.long.linear) > 2 * SIGNIFICANT * pairs.noise)
    shows_curvature = at_longest(abs(pairs.long.quadratic) > SIGNIFICANT * pairs.noise)
    shows_nothing = ~(shows_slope | shows_curvature | choice.resolved).any(axis=1)
    is_safe = (highest > scales.near) | options.catches_errors
    may_go_far = is_safe[:, None] & ~shows_curvature
    if k == 2:  # Curvature that is lost in rounding shows only over a long step.
        may_go_far = may_go_far | at_longest(pairs.noise < SIGNIFICANT * pairs.rounding)
    goes_far = shows_nothing | (ascends & inaccurate & may_go_far).any(axis=1)

    far = xp.where(choice.constant.all(axis=1), xp.minimum(scales.unit, scales.far), scales.far)
    limit = xp.where(goes_far & (2 * highest > scales.near), far, scales.near)
    target = xp.minimum(RATIO * highest, limit)
    return xp.where(ascends.any(axis=1) & (target >= 2 * highest), target, 0)
