"""The search for a step. Each line walks up a ladder of steps, and keeps its best derivative.

The misfit of two neighbouring rungs is noise or truncation. Noise stays as the step grows, so the
largest misfit of the shorter rungs bounds it, and a misfit far above that is truncation. A walk
needs only its last rung and its best so far; to go down, it starts again from a shorter step.

This is arithmetic only: a driver evaluates the points. Arrays are (line, output) or (line, 1).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from lpjax._base import batch
from lpjax._base.layout import Layout, entry
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.pytrees import pytree, static
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import AxisLines, LinePoints, Objective
from lpjax._steps import rungs, scales
from lpjax._steps.rungs import Rung
from lpjax._steps.scales import DETECTABLE, NEGLIGIBLE, SIGNIFICANT, WARNING_RTOL, Lengths

# A line has at most this many rungs. All constants here are empirical.
_MAX_RUNGS = 28
# A misfit above this share of f is first taken for a feature of f, which is finer than the step.
_LARGE_NOISE = 1e-4
# The rungs that are skipped on the way down.
_DROP = 5
# No Taylor term makes a misfit grow by this many times the cube of the ratio.
_SUDDEN = 30
# A walk is content with a relative error of ε to this power.
_GOAL_POWER = 0.45


class Candidate(NamedTuple):
    """A derivative, its error and its step.

    Attributes:
        scale: The size with which to compare the error; zero if the rung did not resolve f.
        noise: The largest misfit of the shorter rungs.
        bound: The error if none of its misfit is a Taylor term.
    """

    value: Array
    error: Array
    step: Array
    scale: Array
    noise: Array
    bound: Array


class Findings(NamedTuple):
    """What a walk has learnt of each line.

    Attributes:
        rungs: How many it has evaluated.
        other: A derivative that other steps have resolved, where its step is not zero.
        sudden: Whether a misfit has risen faster than any Taylor term could.
        roughness: Misfits that behaved as a kink's or a jump's, less those that did not.
    """

    rungs: Array
    best: Candidate
    other: Candidate
    sudden: Array
    roughness: Array


class Walk(NamedTuple):
    """The state of a search.

    Attributes:
        step: That of the next rung, or zero once the walk has ended.
        height: The rungs since the walk last started.
        drops: How often it has gone down; negative once that has proved useless.
        reach: The step that it must reach even if it is content before.
        last: The last rung.
        residual: What that did not explain of the rung before.
        noise: The largest misfit since the walk last started.
        centre: f(x), as `limbs` holds it.
        size: That of each output, or of its terms.
    """

    step: Array
    height: Array
    drops: Array
    reach: Array
    last: Rung
    residual: Rung
    noise: Array
    found: Findings
    centre: AnyArray = None
    size: AnyArray = None


@pytree
class Ladder:
    """The method that searches the `axes` of an objective, for its first or second derivative."""

    layout: Layout = static()
    eps: float = static()
    derivative: int = static()
    has_edges: bool = static()
    axes: AnyArray
    lengths: Lengths

    @classmethod
    def along_axes(cls, objective: Objective, derivative: int = 1) -> "Ladder":
        layout, lengths = objective.call.layout, scales.lengths_of(objective, derivative)
        axes = np.arange(layout.d, dtype=np.int32)
        return cls(layout, objective.eps, derivative, objective.domain.has_edges, axes, lengths)

    def only(self, numbers: Array) -> "Ladder":
        axes, lengths = jax.tree.map(lambda a: entry(a, numbers), (self.axes, self.lengths))
        return dataclasses.replace(self, axes=axes, lengths=lengths)

    @jit_without_gradients()
    def start(self, centre: Array, wanted: AnyArray = np.True_) -> Walk:
        """A walk of the `wanted` lines, none of whose rungs is known."""
        xp, first = namespace(self, centre, wanted), self.lengths.first
        size = finite_or_zero(limbs.magnitude(centre, first.dtype))[None]
        zero, none = xp.zeros_like(first * size), xp.zeros_like(first, np.int32)
        nothing = Candidate(zero, zero + np.inf, zero, zero, zero, zero)
        found = Findings(none, nothing, nothing, zero > 0, zero.astype(np.int32))
        step = xp.where(wanted & xp.isfinite(centre).all(axis=1).any(), first, 0)
        reach = self.lengths.long
        return Walk(step, none, none, reach, Rung(zero, zero), Rung(zero, zero), zero, found, centre, size)

    def is_pending(self, walk: Walk) -> Array:
        return walk.step > 0

    @jit_without_gradients()
    def wanted(self, walk: Walk) -> list[LinePoints]:
        xp, nodes = namespace(walk), self.table(walk.step)[0]
        active = (walk.step > 0) & (nodes != 0)
        lines = AxisLines(self.layout, self.axes, xp.where(walk.step > 0, walk.step, 0)[:, 0])
        return [LinePoints(lines, xp.broadcast_to(nodes, active.shape), active, tolerant=True)]

    def update(self, walk: Walk, values: list[Array]) -> Walk:
        return batch.only_where(self.is_pending(walk), _update, walk, self, *values)

    def table(self, step: Array) -> list[AnyArray]:
        """`rungs.table` for these steps, which go one way where a bound is closer than they are."""
        s = self.lengths
        sign = namespace(s, step).where(step > s.both_ways, s.inward, 0) if self.has_edges else None
        return rungs.table(self.derivative, step.dtype, sign)


class _Pair(NamedTuple):
    """What a new rung shows of the one below it.

    Attributes:
        below: The largest misfit of the rungs below those; the pair's own if there are none.
        resolved: Whether f's change stands out from every misfit so far.
        repeats: Whether the residual is that of the pair before, as when a term has levelled off.
        jumps: Whether the misfit is sudden.
    """

    candidate: Candidate
    residual: Rung
    misfit: Array
    below: Array
    rounding: Array
    resolved: Array
    repeats: Array
    jumps: Array


@jit_without_gradients()
def _update(walk: Walk, ladder: Ladder, values: Array) -> Walk:
    xp = namespace(walk, values)
    rung = rungs.rung_of(ladder.table(walk.step), values, walk.centre)
    # An output that is not finite at x has no derivative, and must not steer the others.
    defined = xp.isfinite(walk.centre).all(axis=1)[None]
    rung = Rung(*(xp.where(defined, term, 0) for term in rung))

    pair = _compare(ladder, walk, rung)
    found = _learn(ladder, walk, pair)
    step, height, drops = _next_step(ladder, walk, pair, found)
    noise = xp.maximum(pair.below, pair.misfit)

    # The lowest rung has none to be compared with.
    found = _select(walk.height > 0, found, walk.found)
    found = found._replace(rungs=walk.found.rungs + 1)
    step = xp.where(found.rungs < _MAX_RUNGS, step, 0)
    new = Walk(step, height, drops, walk.reach, rung, pair.residual, noise, found)
    new = _select(walk.step > 0, new, walk._replace(centre=None, size=None))
    return new._replace(centre=walk.centre, size=walk.size)


def _compare(ladder: Ladder, walk: Walk, longer: Rung) -> _Pair:
    xp, s, ratio = namespace(walk, longer), ladder.lengths, scales.rung_ratio(ladder.eps)
    rung, t = walk.last, walk.step / ratio
    residual = rung.residual(longer, ratio)
    odd, even = rung.extrapolated(residual, ratio)
    per_step = ratio * (1 / walk.step)
    size = walk.size + s.position * per_step * abs(rung.odd)
    rounding = scales.rounding(ladder.eps, size, rung.change)

    if ladder.derivative == 1:
        misfit, below = abs(residual.odd) + abs(residual.even) / 2, walk.noise
    else:  # The cubic term does a second difference no harm. A third rung removes it.
        misfit = 1.5 * abs(residual.even)
        below = xp.fmax(walk.noise, abs(walk.residual.odd - residual.odd / ratio**3))
    misfit = xp.where(misfit < xp.inf, xp.maximum(misfit, rounding), xp.inf)
    below = xp.where(walk.height == 1, misfit, below)
    bound = xp.maximum(below, misfit) * per_step**ladder.derivative
    resolved = xp.maximum(SIGNIFICANT * below, 6 * misfit) < rung.change

    # Where one derivative vanishes, the other says how small an error can be expected.
    if ladder.derivative == 1:
        value, error = odd * per_step, (below / 2 + 1.5 * misfit / (ratio**2 - 1)) * per_step
        scale = abs(value) + abs(even) * per_step * xp.minimum(s.usual * per_step, 1)
    else:
        noise = below + xp.where(walk.height == 1, abs(residual.odd), 0)
        value, error = (2 * a * per_step * per_step for a in (even, noise + misfit / ratio**2))
        scale = abs(value) + abs(odd) * per_step / s.unit
    scale = xp.where(resolved, scale, 0)
    candidate = Candidate(value, error, t + xp.zeros_like(value), scale, below, bound)
    repeats = 5 * residual.residual(walk.residual, 1).change < residual.change
    jumps = misfit > _SUDDEN * ratio ** (2 + ladder.derivative) * below
    return _Pair(candidate, residual, misfit, below, rounding, resolved, repeats, jumps)


def _learn(ladder: Ladder, walk: Walk, pair: _Pair) -> Findings:
    """Keeps the better of the new derivative and the best so far."""
    xp, ratio = namespace(pair), scales.rung_ratio(ladder.eps)
    old, new, is_first = walk.found, pair.candidate, walk.height == 1
    was_resolved = old.best.scale > 0

    # A part of f that short steps did not move shows as a sudden misfit, and then as another
    # slope. If the residual repeats, a term has levelled off instead, and the short slope stands.
    sudden = ~is_first & (old.sudden | pair.jumps)
    differs = abs(new.value - old.best.value) > DETECTABLE * (new.bound + old.best.bound)
    differs = differs & pair.resolved & was_resolved
    is_better = xp.where(pair.resolved == was_resolved, ~(new.error >= old.best.error), pair.resolved)
    wins = xp.where(differs, (new.step < old.best.step) | sudden & ~pair.repeats, is_better)
    best, loser = _select(wins, (new, old.best), (old.best, new))
    other = _select(differs & (wins | (loser.error < old.other.error)), loser, old.other)

    # A jump's misfit repeats, and a kink's grows as the step does.
    grows = (pair.misfit > ratio / 2 * pair.below) & (pair.misfit < 2 * ratio * pair.below)
    counts = ~is_first & (pair.misfit > DETECTABLE * pair.rounding)
    votes = xp.where(counts, xp.where(pair.repeats | grows, 1, -1), 0)
    roughness = old.roughness + votes.astype(np.int32)
    return Findings(old.rungs, best, other, sudden, roughness)


def _next_step(
    ladder: Ladder, walk: Walk, pair: _Pair, found: Findings
) -> tuple[Array, Array, Array]:
    """`Walk.step`, `height` and `drops`."""
    xp, s, ratio = namespace(pair), ladder.lengths, scales.rung_ratio(ladder.eps)
    best, t, is_first = found.best, walk.step / ratio, walk.height == 1
    across_outputs = functools.partial(xp.sum, axis=1, keepdims=True)
    scale = xp.maximum(best.scale, NEGLIGIBLE * best.scale.max(axis=1, keepdims=True))
    unfinished = ~(best.error <= ladder.eps**_GOAL_POWER * scale) | (scale == 0)

    # Down, if the lowest rungs may be too long for f: their misfit is large, or follows a pattern.
    size = xp.maximum(walk.size, xp.where(pair.resolved, walk.last.change * (ratio * (1 / walk.step)) * s.unit, 0))
    large = ~(pair.misfit <= max(_LARGE_NOISE, SIGNIFICANT * ladder.eps) * size)
    lowest = xp.where(is_first, t, xp.where(walk.height == 2, t / ratio, t / ratio**2))
    is_long = lowest > ratio * s.usual
    large = large | is_long | (walk.drops > 0) & ~pair.resolved
    rises = (walk.height == 2) & (pair.misfit > ratio / 2 * pair.below)
    patterned = rises | pair.repeats & ~is_first & (walk.height <= 3) & (walk.drops == 0)
    is_rounding = (pair.below <= DETECTABLE * pair.rounding) & (pair.below < xp.inf)
    votes = across_outputs(unfinished & ~is_rounding & (is_first & large | patterned))
    down = (votes > 0) & (walk.drops >= 0)
    # Back to the start, if even the shortest rungs resolve nothing. The misfit was noise.
    at_bottom = lowest <= ratio * s.shortest
    back = down & at_bottom & is_first & (votes > 2 * across_outputs(pair.resolved))
    restarts = (down & ~at_bottom | back) & (walk.height > 0)
    restart = xp.where(back, s.first, xp.maximum(lowest / ratio**_DROP, s.shortest))

    # Up, as far as the walk must reach, and then until truncation shows.
    straight = (pair.misfit <= SIGNIFICANT * pair.below) | pair.jumps
    was_resolved = (best.scale > 0) & (best.step < t)
    too_long = was_resolved & ~found.sudden & ~(SIGNIFICANT * pair.misfit < walk.last.change) | (pair.misfit == xp.inf)
    noise = xp.maximum(pair.below, pair.misfit)
    unfinished = unfinished | found.sudden & ~(noise < WARNING_RTOL / 10 * walk.last.change)
    up = ~too_long & ((2 * walk.step < walk.reach) | (walk.drops > 0) & (walk.step < s.first) | unfinished & straight)
    limit = xp.where((best.error < WARNING_RTOL * scale) | ~straight, 2 * s.near, s.far)
    up = across_outputs(up & (walk.step * ratio <= xp.minimum(limit, s.far))) > 0

    step = xp.where(restarts, restart, xp.where(up | (walk.height == 0), walk.step * ratio, 0))
    drops = xp.where(restarts, xp.where(back, -1, walk.drops + 1), walk.drops)
    return step, xp.where(restarts, 0, walk.height + 1), drops


def _select(flags: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(namespace(flags, new, old).where, flags), new, old)
