"""The search for a step. Each line walks up a ladder of steps, and keeps its best derivative.

The misfit of two neighbouring rungs is noise or truncation. Noise stays as the step grows, so the
largest misfit of the shorter rungs bounds it, and a misfit far above that is truncation. A walk
needs only its last rung and its best so far; to go down, it starts again from a shorter step.

This is arithmetic only: a driver evaluates the points. Arrays are (line, output) or (line, 1).
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from lpjax._base import loops, members
from lpjax._base.layout import Layout, entry
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.stacking import fused_stack
from lpjax._base.types import AnyArray, Array, PyTree, pytree, static
from lpjax._evaluation.objective import AxisLines, LinePoints, Objective
from lpjax._evaluation.values import magnitude
from lpjax._steps import rungs, scales
from lpjax._steps.rungs import Ratio, Rung, any_output
from lpjax._steps.scales import DETECTABLE, NEGLIGIBLE, SIGNIFICANT, WARNING_RTOL, Lengths

# A line has at most this many rungs. All constants here are empirical.
_MAX_RUNGS = 28
# A misfit above this share of f is first taken for a feature of f, which is finer than the step.
_LARGE_NOISE = 1e-4
# A parabola describes f if f's change is this many times the misfit, and more than a kink's is.
_RESOLVED = 6
# A misfit of this many times the largest below it is seldom noise.
_RISE = 3
# The rungs that are skipped on the way down.
_DROP = 5
# A walk's stages. It goes back up if going down was useless, and may end on finer rungs.
_FIRST, _DOWN, _BACK, _FINE = range(4)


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
        other: A derivative that other steps have resolved, where `other_step` is not zero.
        sudden: Whether a misfit has risen faster than any Taylor term could.
        roughness: Misfits that behaved as a kink's, less those that did not.
    """

    rungs: Array
    best: Candidate
    other: Array
    other_step: Array
    sudden: Array
    roughness: Array


class Walk(NamedTuple):
    """The state of a search. Once a line's walk has ended, only `found` holds for it.

    Attributes:
        step: That of the next rung, or zero once the walk has ended.
        height: The rungs since the walk last started.
        stage: One of the four constants above, which it passes in their order.
        reach: The step that it must reach even if it is content before.
        noise: The largest misfit since the walk last started.
        last: The last rung.
        residual: What that did not explain of the rung before.
        centre: f(x), as a row.
        size: That of each output, or of its terms.
    """

    step: Array
    height: Array
    stage: Array
    reach: Array
    noise: Array
    last: Rung
    residual: Rung
    found: Findings
    centre: Array
    size: Array


@pytree
class Ladder:
    """The method that searches the `axes` of an objective, for its first or second derivative.

    Attributes:
        stack: The `lengths` as one array, which XLA computes in one kernel.
    """

    layout: Layout = static()
    eps: float = static()
    derivative: int = static()
    has_edges: bool = static()
    axes: AnyArray
    stack: Array

    @classmethod
    def along_axes(cls, objective: Objective, derivative: int = 1) -> "Ladder":
        layout, lengths = objective.call.layout, scales.lengths_of(objective, derivative)
        axes = np.arange(layout.d, dtype=np.int32)
        return cls(layout, objective.eps, derivative, objective.domain.has_edges, axes, lengths)

    @property
    def lengths(self) -> Lengths:
        return Lengths(*self.stack)

    @property
    def ratio(self) -> float:
        return scales.rung_ratio(self.eps)

    @property
    def goal(self) -> float:
        """The relative error with which a walk is content. Empirical."""
        return self.eps**0.45

    def only(self, numbers: Array) -> "Ladder":
        axes = entry(self.axes, numbers)
        return dataclasses.replace(self, axes=axes, stack=self.stack[:, numbers])

    def with_lengths(self, **lengths: Array) -> "Ladder":
        return dataclasses.replace(self, stack=fused_stack(self.lengths._replace(**lengths)))

    @jit_without_gradients()
    def start(self, centre: Array, wanted: AnyArray = np.True_) -> Walk:
        """A walk of the `wanted` lines, none of whose rungs is known."""
        xp, first, centre = namespace(centre), self.lengths.first, centre[..., None, :]
        size = finite_or_zero(magnitude(centre, first.dtype))
        zero, none = xp.zeros_like(first * size), xp.zeros_like(first, np.int32)
        nothing = Candidate(zero, zero + np.inf, zero, zero, zero, zero)
        found = Findings(none, nothing, zero, zero, zero > 0, zero.astype(np.int32))
        step = xp.where(wanted & any_output(xp.isfinite(centre)), first, 0)
        reach = self.lengths.long
        return Walk(
            step, none, none, reach, zero, Rung(zero, zero), Rung(zero, zero), found, centre, size
        )

    def is_pending(self, walk: Walk) -> Array:
        return walk.step > 0

    def wanted(self, walk: Walk) -> list[LinePoints]:
        nodes, goes_on = self.table(walk.step)[0], walk.step > 0
        lengths = namespace(walk.step).where(goes_on, walk.step, 0)[..., 0]
        lines = AxisLines(self.layout, self.axes, lengths)
        return [LinePoints(lines, len(self.axes), nodes, goes_on & (nodes != 0), tolerant=True)]

    def update(self, walk: Walk, values: list[Array]) -> Walk:
        return members.only_where(self.is_pending(walk), _update, walk, self, *values)

    def table(self, step: Array) -> list[AnyArray]:
        """`rungs.table` for these steps, which go one way where a bound is closer than they are."""
        s = self.has_edges and self.lengths
        sign = namespace(s, step).where(step > s.both_ways, s.inward, 0) if s else None
        return rungs.table(self.derivative, step.dtype, sign)


class _Pair(NamedTuple):
    """What a new rung shows of the one below it.

    Attributes:
        below: The largest misfit of the rungs below those; the pair's own if there are none.
        resolved: Whether f's change stands out from every misfit so far.
        repeats: Whether the residual is that of the pair before, as when a term has levelled off.
        jumps: Whether the misfit has risen faster than the next three Taylor terms could.
    """

    ratio: Ratio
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
    xp, changes = namespace(values), rungs.changes_from(walk.centre, values, walk.step.dtype)
    rung = rungs.rung_of(ladder.table(walk.step), changes)
    pair = _compare(ladder, walk, rung)
    is_active = walk.step > 0
    found = _learn(ladder, walk, pair, is_active & (walk.height > 0))
    found = found._replace(rungs=found.rungs + is_active.astype(np.int32))
    new = _moved(ladder, walk, pair, found)
    return new._replace(
        step=xp.where(is_active & (found.rungs < _MAX_RUNGS), new.step, 0),
        last=rung,
        residual=_select(walk.height > 0, pair.residual, walk.residual),
    )


def _compare(ladder: Ladder, walk: Walk, longer: Rung) -> _Pair:
    xp, s, rung = namespace(walk.step), ladder.lengths, walk.last
    fine, coarse = (map(walk.step.dtype.type, Ratio.of(ladder.ratio**n)) for n in (0.5, 1))
    ratio = _select(walk.stage == _FINE, Ratio(*fine), Ratio(*coarse))
    t, per_t = walk.step * ratio.down, ratio.up * (1 / walk.step)
    residual = rung.residual(longer, ratio)
    odd, even = rung.extrapolated(residual, ratio)
    size = walk.size + s.position * per_t * abs(rung.odd)  # The move is rounded as x is.
    rounding = scales.rounding(ladder.eps, size, rung.change)

    if ladder.derivative == 1:
        misfit, below = abs(residual.odd) + abs(residual.even) / 2, walk.noise
    else:  # The cubic term does a second difference no harm. A third rung removes it.
        not_cubic = abs(walk.residual.odd - residual.odd * ratio.down**3)
        misfit, below = 1.5 * abs(residual.even), xp.fmax(walk.noise, not_cubic)
        not_cubic = xp.where(walk.height > 1, not_cubic * ratio.up**3, xp.inf)
        odd_misfit = xp.fmin(abs(residual.odd), not_cubic)
    misfit = xp.where(misfit < xp.inf, xp.maximum(misfit, rounding), xp.inf)
    below = xp.where(walk.height == 1, xp.maximum(misfit, walk.noise), below)
    unexplained = misfit if ladder.derivative == 1 else xp.maximum(misfit, odd_misfit)
    # A kink's change is up to 4/(1 − 1/ratio) times its misfit, which on fine rungs is above 6.
    least = xp.maximum(_RESOLVED, 4.75 * (1 + (1 + ratio.up) * ratio.weight))
    resolved = xp.maximum(SIGNIFICANT * below, least * unexplained) < rung.change

    # Where one derivative vanishes, the other says how small an error can be expected.
    if ladder.derivative == 1:
        # Extrapolation removes most of the truncation, as long as the series converges.
        left = xp.where(resolved, 1.5 * ratio.weight, 0.5)
        value, error = odd * per_t, (below / 2 + left * misfit) * per_t
        scale = abs(value) + abs(even) * per_t * xp.minimum(s.usual * per_t, 1)
    else:
        # One even residual may be small by chance, so until there are more the odd one counts too.
        noise = below + xp.where((walk.height == 1) & (walk.noise == 0), odd_misfit, 0)
        value, error = (2 * a * per_t * per_t for a in (even, noise + misfit * ratio.weight))
        scale = abs(value) + abs(odd) * per_t / (SIGNIFICANT * s.unit)
    # Far beyond its own scale a bounded f looks like noise, and its slope like a sure zero.
    error = xp.where(resolved | (t <= xp.minimum(2 * s.near, s.unit / 2)), error, xp.inf)

    bound = xp.maximum(below, misfit) * per_t**ladder.derivative
    candidate = Candidate(
        value, error, t + 0 * walk.size, xp.where(resolved, scale, 0), below, bound
    )
    repeats = 5 * residual.residual(walk.residual, Ratio(1, 1, 0)).change < residual.change
    jumps = misfit > 1.5 * ladder.ratio ** (4 + ladder.derivative) * below
    return _Pair(ratio, candidate, residual, misfit, below, rounding, resolved, repeats, jumps)


def _learn(ladder: Ladder, walk: Walk, pair: _Pair, is_pair: Array) -> Findings:
    """Keeps the better of the new derivative and the best so far, where two rungs are known."""
    xp, old, best, new = namespace(walk.step), walk.found, walk.found.best, pair.candidate
    was_resolved, is_shorter = best.scale > 0, new.step < best.step
    is_better = xp.where(pair.resolved == was_resolved, ~(new.error > best.error), pair.resolved)
    # Noise can resolve by chance. A misfit as large on a shorter rung shows that it did.
    change = best.scale * best.step**ladder.derivative
    is_refuted = was_resolved & is_shorter & (SIGNIFICANT * pair.misfit > change)

    # Of two derivatives that disagree, that of the shorter step stands, unless a part of f did not
    # respond to it. That shows as a sudden misfit.
    sudden = old.sudden | is_pair & pair.jumps
    differs = abs(new.value - best.value) > DETECTABLE * (new.bound + best.bound)
    differs = differs & is_pair & pair.resolved & was_resolved & ~is_refuted
    wins = is_pair & (is_refuted | xp.where(differs, is_shorter | sudden, is_better))
    loser = _select(wins, (best.value, best.step), (new.value, new.step))
    other, other_step = _select(differs, loser, (old.other, old.other_step))

    # A kink's misfit grows as the step does.
    expected = pair.ratio.up * pair.below
    is_rough = (2 * pair.misfit > expected) & (pair.misfit < 2 * expected)
    counts = is_pair & (walk.height > 1) & (pair.misfit > DETECTABLE * pair.rounding)
    roughness = old.roughness + xp.where(counts, xp.where(is_rough, 1, -1), 0).astype(np.int32)
    return Findings(old.rungs, _select(wins, new, best), other, other_step, sudden, roughness)


def _moved(ladder: Ladder, walk: Walk, pair: _Pair, found: Findings) -> Walk:
    """`walk`, with where it goes next: down, back, up, to finer rungs, or nowhere."""
    xp, s, best = namespace(walk.step), ladder.lengths, found.best
    scale = xp.maximum(best.scale, NEGLIGIBLE * best.scale.max(axis=-1, keepdims=True))
    unfinished = ~(best.error <= ladder.goal * scale) | (scale == 0)
    down, back, lower = _goes_down(ladder, walk, pair, unfinished)
    up = _goes_up(ladder, walk, pair, found, unfinished, best.error < WARNING_RTOL * scale)

    # Where noise leaves a large error, it pays to look between the best rung and its neighbours.
    is_coarse = (best.error > WARNING_RTOL / 5 * scale) & (best.noise < xp.inf)
    is_coarse = is_coarse & (
        (best.scale > 0) | found.sudden | (best.noise > DETECTABLE * pair.rounding)
    )
    finer = xp.where(is_coarse, best.step, xp.inf).min(axis=-1, keepdims=True) / ladder.ratio**0.5
    refines = (finer < xp.inf) & (walk.stage < _FINE)

    noise = xp.where(walk.height == 0, walk.noise, xp.maximum(pair.below, pair.misfit))
    choices = [
        (back, (s.first, 0, _BACK, walk.reach, finite_or_zero(noise))),
        (down, (lower, 0, _DOWN, walk.reach, 0)),
        (up, (walk.step * pair.ratio.up, walk.height + 1, walk.stage, walk.reach, noise)),
        (refines, (finer, 0, _FINE, 3 * ladder.ratio * finer, best.noise)),
    ]
    new: PyTree = 0, walk.height, walk.stage, walk.reach, noise
    for flags, choice in reversed(choices):
        new = _select(flags, choice, new)
    # What the shortest rungs resolved, they resolved by chance.
    found = found._replace(best=_select(back, best._replace(error=xp.inf, scale=0 * scale), best))
    return Walk._make(new + walk[len(new) :])._replace(found=found)


def _goes_down(ladder: Ladder, walk: Walk, pair: _Pair, unfinished: Array) -> tuple[Array, ...]:
    """Whether the lowest rungs may be too long for f; whether to give up; and the step to try."""
    xp, s, ratio, height = namespace(walk.step), ladder.lengths, ladder.ratio, walk.height
    may_turn = (walk.step > 0) & (height <= 3) & (walk.stage < _BACK)
    if loops.is_ruled_out(may_turn):
        return may_turn, may_turn, walk.step
    lowest = walk.step * xp.where(
        height == 1, ratio**-1, xp.where(height == 2, ratio**-2, ratio**-3)
    ).astype(walk.step.dtype)
    size = xp.maximum(
        walk.size, xp.where(pair.resolved, pair.candidate.scale * s.unit**ladder.derivative, 0)
    )
    is_large = ~(pair.misfit <= max(_LARGE_NOISE, SIGNIFICANT * ladder.eps) * size)
    is_large = is_large | (lowest > ratio * s.usual) | (walk.stage == _DOWN) & ~pair.resolved
    # A misfit that a drop has cut by far may be the noise, with good rungs just above.
    is_large = is_large & ~(ratio**2 * pair.residual.change < walk.residual.change)
    # Unlike noise, truncation rises with the step, and a term that has levelled off repeats.
    rises = (height == 2) & (pair.misfit > (ratio / 2) ** ladder.derivative * pair.below)
    repeats = ((height == 2) | (height == 3)) & pair.repeats & (walk.stage == _FIRST)
    is_rounding = (pair.below <= DETECTABLE * pair.rounding) & (pair.below < xp.inf)
    votes = unfinished & ~is_rounding & ((height == 1) & is_large | rises | repeats)
    smooth = pair.resolved | (pair.misfit > ratio**2 * pair.below)
    votes, smooth = (a.sum(axis=-1, keepdims=True) for a in (votes, smooth))
    down, at_bottom = (votes > 0) & may_turn, lowest <= ratio * s.shortest
    # If even the shortest rungs resolve nothing, the misfit was noise.
    back = down & at_bottom & (votes > 2 * smooth)
    return (
        down & ~at_bottom,
        back,
        xp.maximum(lowest / ratio**_DROP, s.shortest),
    )


def _goes_up(
    ladder: Ladder, walk: Walk, pair: _Pair, found: Findings, unfinished: Array, is_usable: Array
) -> Array:
    """As far as the walk must reach, and then while it gains, until truncation shows."""
    xp, s, best, change = namespace(walk.step), ladder.lengths, found.best, walk.last.change
    must = 2 * walk.step < walk.reach
    # After a sudden misfit there may be another slope to resolve.
    is_unclear = found.sudden & ~(xp.maximum(pair.below, pair.misfit) < WARNING_RTOL / 10 * change)
    gains = (unfinished | is_unclear) & ((pair.misfit <= SIGNIFICANT * pair.below) | pair.jumps)
    was_resolved = (best.scale > 0) & (best.step < pair.candidate.step) & ~found.sudden
    too_long = was_resolved & ~(SIGNIFICANT * pair.misfit < change) | (pair.misfit == xp.inf)
    # x changes its sign or its size only for a derivative that is of no use yet.
    rises = (pair.misfit > _RISE * pair.below) & ~found.sudden
    limit = xp.where(is_usable | rises, 2 * s.near, s.far)
    has_room = walk.step * pair.ratio.up <= xp.minimum(limit, s.far)
    return any_output((must | gains) & ~too_long & has_room) | (walk.height == 0)


def _select(flags: Array, new: PyTree, old: PyTree) -> PyTree:
    """Of two tuples of arrays."""
    if loops.is_ruled_out(flags):
        return old
    where = namespace(flags).where
    chosen = [where(flags, a, b) for a, b in zip(new, old, strict=True)]
    return new._make(chosen) if hasattr(new, "_make") else tuple(chosen)
