"""Which row a table needs next. The walk decides nothing else: the answer is `choose`'s."""

from lpjax._base.namespace import first_where, namespace
from lpjax._base.types import Array
from lpjax._steps import regimes
from lpjax._steps.choice import TOLERATED, Choice, Task
from lpjax._steps.scales import RATIO, Scales
from lpjax._steps.table import DETECTABLE, SIGNIFICANT, Pairs

ROWS = 16
# Roughness above this share of f is looked into. Below it lie four printed digits and most solvers.
_FAINT = 1e-4


def next_step(task: Task, pairs: Pairs, choice: Choice, scales: Scales, size: Array) -> Array:
    """For each line a step, or zero if its table is complete. The first of these that applies:

    1. A shorter row, until the shortest pair shows nothing but noise.
    2. A row in a wide gap, where the misfit rises.
    3. A longer row, until truncation shows.
    4. A row close to the best step, if the error is still large: it sharpens the bounds.
    """
    xp = namespace(size)
    relative = (choice.error + choice.kink) / choice.scale
    wants = ~(relative <= task.goal) & (choice.error > 0)
    wants = wants | choice.unsettled | choice.flat.all(axis=1, keepdims=True)
    # A small x that shows no truncation is not its own scale, and its rows may be exact by chance.
    is_small = (scales.position > 0) & (scales.position < scales.near)
    wants = wants | (is_small[:, None] & ~pairs.rises.any(axis=0))
    inaccurate = (relative > TOLERATED / 2) & ~choice.flat

    rises = (pairs.rises & (pairs.noise < xp.inf) & wants[None]).any(axis=2, keepdims=True)
    beside_rise = rises | xp.concatenate([rises[1:], xp.zeros_like(rises[:1])])
    around_best = (pairs.short.step <= choice.step[None]) & (choice.step[None] < pairs.long.step)
    count = 1 + pairs.exists[:, :, 0].sum(axis=0)
    candidates = [
        _shorter(task, pairs, scales, size, wants),
        _between(pairs, beside_rise & pairs.is_gap),
        _longer(task, pairs, choice, scales, wants, inaccurate),
        _between(pairs, around_best & inaccurate[None] & (pairs.ratio < 1 / 4)),
        xp.where(count < task.least_rows, pairs.short.step[0, :, 0] / RATIO**0.5, 0),
    ]
    return first_where([step > 0 for step in candidates], candidates)


def _shorter(task: Task, pairs: Pairs, scales: Scales, size: Array, wants: Array) -> Array:
    """Goes down in leaps: to the usual step, and then by six rows' worth at a time."""
    xp = namespace(size)
    lowest, misfit = pairs.short.step[0, :, 0], pairs.misfit[0]
    is_above = lowest > scales.usual
    # Noise is faint, lasts down to the usual step, and has no pattern.
    faint = max(_FAINT, SIGNIFICANT * task.precision.values) * regimes.magnitude(
        pairs, scales, size
    )
    is_noise = (misfit < faint) & ~is_above[:, None]
    is_noise = is_noise & ~pairs.rises[1] & ~regimes.saturates(pairs) & (regimes.kink(pairs) == 0)
    is_rounding = (misfit <= DETECTABLE * pairs.rounding[0]) & (misfit < xp.inf)
    descends = (wants & ~is_noise & ~is_rounding).any(axis=1) | (is_above & scales.tiny)

    target = xp.where(is_above, xp.minimum(scales.usual, lowest / RATIO), lowest / RATIO**6)
    target = xp.maximum(target, RATIO * scales.shortest)
    target = xp.where(descends & (2 * target < lowest), target, 0)
    # After a leap the shortest row stands alone, and gets a neighbour.
    return xp.where(pairs.ratio[0, :, 0] < 0.99 / RATIO, lowest / RATIO, target)


def _between(pairs: Pairs, flagged: Array) -> Array:
    """The geometric middle of the longest flagged pair."""
    xp = namespace(flagged)
    middle = xp.sqrt(pairs.short.step) * xp.sqrt(pairs.long.step)
    return xp.where(flagged, middle, 0).max(axis=(0, 2))


def _longer(
    task: Task, pairs: Pairs, choice: Choice, scales: Scales, wants: Array, inaccurate: Array
) -> Array:
    xp = namespace(wants)
    highest = xp.where(pairs.exists, pairs.long.step, 0).max(axis=(0, 2))

    def on_top(flags: Array) -> Array:
        return (flags & (pairs.long.step == highest[None, :, None])).any(axis=0)

    # Rounding can grow with the step, but unlike truncation more slowly than f's change does.
    relative = pairs.misfit / abs(pairs.short.term(task.formula.derivative))
    improves = (2 * relative < regimes.of_previous(relative)) & pairs.resolves
    climbs = wants & on_top(
        (~pairs.rises | improves | choice.unsettled[None]) & (pairs.misfit < xp.inf)
    )
    slopes = on_top(abs(pairs.long.odd) > 2 * SIGNIFICANT * pairs.noise)
    bends = on_top(abs(pairs.long.even) > SIGNIFICANT * pairs.noise)
    # Far from x, or across zero, f may fail. That is risked if nothing nearer shows any change.
    # Where failure is harmless, or has been risked already, it is enough that f is still straight.
    is_blind = ~(slopes | bends | choice.resolved).any(axis=1)
    is_free = (highest > scales.near) | task.catches
    may = is_free[:, None] & ~bends
    if task.formula.derivative == 2:  # A parabola that rounding hides needs the length.
        may = may | on_top(pairs.noise < SIGNIFICANT * pairs.rounding)
    leaves = is_blind | (climbs & inaccurate & may).any(axis=1)
    far = xp.where(choice.flat.all(axis=1), xp.minimum(scales.unit, scales.far), scales.far)
    limit = xp.where(leaves & (2 * highest > scales.near), far, scales.near)
    target = xp.minimum(RATIO * highest, limit)
    return xp.where(climbs.any(axis=1) & (target >= 2 * highest), target, 0)
