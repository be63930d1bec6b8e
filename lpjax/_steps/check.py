"""The check of a first pass: which inputs to search, by their own values or by the long line."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Vector, broadcast, joined
from lpjax._base.namespace import finite_or_zero, first_where, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.passes import Sample, intercepts
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE, Stencil
from lpjax._evaluation.values import magnitude
from lpjax._steps import long_line, rungs, scales
from lpjax._steps.ladder import Ladder, Walk
from lpjax._steps.long_line import LongLines, Prediction, Tolerance
from lpjax._steps.memory import Memory, Recall, recall
from lpjax._steps.rungs import Rung, any_output
from lpjax._steps.scales import DETECTABLE, WARNING_RTOL, Lengths
from lpjax.directions import Design
from lpjax.directions._on_host import over_outputs


def is_one_line_each(design: Design) -> bool:
    """Whether each input has one direction, its axis, so that a search can stand in for it."""
    return design.is_separable and design.request.rank == design.request.layout.d


def is_rung(design: Design, stencil: Stencil) -> bool:
    """Whether a pass is a rung of the ladder."""
    return is_one_line_each(design) and stencil == CENTRAL_DIFFERENCE


class Rules(NamedTuple):
    """All that is static. The last three are those of `Checked`."""

    tolerance: Tolerance
    stride: float
    is_rung: bool
    is_fragile: bool
    drops: bool
    searches_all: bool
    reads_all: bool

    @classmethod
    def of(cls, objective: Objective, design: Design, stencil: Stencil, *flags: bool) -> "Rules":
        dense = None if design.follows_axes else design.request.N
        tolerance = _tolerance(objective.eps, objective.call.dtype, stencil.order, dense)
        return cls(tolerance, design.stride, is_rung(design, stencil), objective.is_fragile, *flags)


@functools.lru_cache(256)
def _tolerance(eps: float, dtype: np.dtype, order: int, dense: int | None) -> Tolerance:
    """`dense` is the number of directions, unless they are the axes."""
    # No slope is asked to be better than a few times the usual error of its stencil.
    usual = min(30 * scales.balanced_error(eps, order), 0.1)
    rtol = max(scales.slope_rtol(eps), usual, scales.SIGNIFICANT * float(jnp.finfo(dtype).eps))
    # Dense directions are the remedy for rounding, so a search gains little.
    return Tolerance(eps, rtol, 1.0) if dense is None else Tolerance(eps, 4 * rtol, dense**-0.5)


@jit_without_gradients(static=1)
def line_and_moves(
    rules: Rules, ladder: Ladder, step: Vector, memory: Memory | None
) -> tuple[LongLines, Array]:
    """The long line, and how far the first pass moves each input."""
    s, layout = ladder.lengths, ladder.layout
    move = rules.stride * joined(broadcast(step, layout), layout)[..., None]
    move = move.astype(s.long.dtype, copy=False)
    length = s.long if memory is None else memory.long_moves(s)
    length = namespace(move).minimum(length, move) if rules.is_fragile else length
    return long_line.through_all_inputs(layout, ladder.eps, ladder.has_edges, s, length), move


@loops.jit_if_possible()
def gradients_of(design: Design, slopes: Array) -> Array:
    """As (input, output), each times its move."""
    request = design.request
    if design.is_separable:
        return slopes[..., : request.layout.d, :]
    slopes = slopes - slopes.mean(axis=-2, keepdims=True) if request.centred else slopes
    vector = over_outputs(design, slopes.shape[-1], design.combine)(slopes.mT)
    return joined(vector, request.layout).mT * design.stride


# What the check says of an input: it has passed; only the long line is against it; its own values
# are; rounding spoils it; or it is not to be searched, as it cannot move or was given up.
PASSED, UNLOCATED, SUSPECT, IMPRECISE, DROPPED = range(5)


class Verdict(NamedTuple):
    """What the check says.

    Attributes:
        slope: The first pass, as (input, output).
        size: That of each output, or of its terms.
        code: One of the constants above for each input, as a column.
        recall: What it says of the memory, if there is one.
    """

    slope: AnyArray
    size: Array
    code: Array
    recall: Recall | None = None

    @property
    def wanted(self) -> Array:
        """The inputs to search."""
        return (self.code > PASSED) & (self.code < DROPPED)


@jit_without_gradients(static=1)
def verdict(
    rules: Rules,
    ladder: Ladder,
    line: LongLines,
    move: Array,
    sample: Sample,
    gradients: Array,
    on_line: Array,
    memory: Memory | None,
) -> Verdict:
    """`on_line` holds the values at the points of `line`."""
    xp, s, tolerance = namespace(move), ladder.lengths, rules.tolerance
    # f may be undefined at x alone, as sin(x)/x is at zero.
    beside = (sample.values[..., 0, 0, :] + sample.values[..., 0, -1, :]) / 2
    sample = sample._replace(centre=xp.where(xp.isfinite(sample.centre), sample.centre, beside))
    slope, centre = gradients * (1 / move), sample.centre[..., None, :]
    pair, bend = line.rungs(on_line, centre), _bends(tolerance, sample, slope)
    expected = long_line.predict(tolerance, line, s, slope, move, bend)
    value = magnitude(centre, move.dtype)
    size = xp.maximum(finite_or_zero(value), expected.size)
    curved = _is_curvature(rules, line, pair, move, bend, size)
    faults = _own_faults(tolerance, s, slope, move, bend, curved, expected, size)

    # An output that is NaN throughout says nothing of the others, nor does one that is constant.
    varies = expected.steepness > 0
    defined = varies | xp.isfinite(centre)
    defined = defined | ~any_output(defined)
    disagrees = long_line.disagrees(tolerance, pair, expected, size)
    imprecise, dropped = any_output(faults[1] & varies), ~(move > 0)
    if rules.drops:
        dropped = dropped | any_output(~xp.isfinite(slope) & defined)
    suspect = any_output(faults[0] & defined) | ~any_output(varies) | rules.searches_all
    recalled = None
    if memory is not None:
        recalled, held = (
            recall(memory, tolerance, line, pair, expected, slope, value, size),
            memory.is_held,
        )
        disagrees = xp.where(held.any(axis=-2, keepdims=True), recalled.disagrees, disagrees)
        suspect = xp.where(held, recalled.is_stale | ~any_output(varies), suspect)
        imprecise, dropped = imprecise & ~held, dropped & ~(held & (move > 0))
    flags = [dropped, imprecise, suspect, any_output(disagrees & defined)]
    codes = np.array([DROPPED, IMPRECISE, SUSPECT, UNLOCATED], np.int32)
    return Verdict(slope, size, first_where(flags, list(codes)), recalled)


@jit_without_gradients(static=1)
def first_walk(
    rules: Rules,
    ladder: Ladder,
    move: Array,
    sample: Sample,
    found: Verdict,
    held: Array | None = None,
) -> Walk:
    """The state from which the search goes on. The `held` lines have had a remembered step."""
    xp, s, ratio = namespace(move), ladder.lengths, ladder.ratio
    is_read = rules.reads_all & (found.code == PASSED)
    is_read = is_read if held is None else is_read & ~held
    walk = ladder.start(sample.centre, found.wanted | is_read)
    best = walk.found.best._replace(value=found.slope, step=move + walk.noise)
    reach = xp.where(found.wanted & (not rules.is_fragile), walk.reach, 0)
    walk = walk._replace(found=walk.found._replace(best=best), size=found.size, reach=reach)
    if rules.is_fragile:  # Only noise on shorter rungs takes it beyond the first pass.
        return walk._replace(step=xp.minimum(walk.step, move) / ratio)
    if not rules.is_rung:
        return walk
    # The first pass is the lowest rung, unless there is no room for another, or its step was cut
    # to the size of a tiny input that f hardly feels.
    serves = (ratio * move <= s.far) & ~((found.code == IMPRECISE) & (ratio * move < s.first))
    serves = serves if held is None else serves & ~held
    last = rungs.rung_of(
        ladder.table(move), rungs.changes_from(walk.centre, sample.values, move.dtype)
    )
    step = xp.where(serves & (walk.step > 0), ratio * move, walk.step)
    return walk._replace(step=step, height=serves.astype(np.int32), last=last)


def _bends(tolerance: Tolerance, sample: Sample, slope: Array) -> Array:
    """For each input, how far f(x) is from the polynomial through its line's other values."""
    if sample.values.shape[-2] == 1:
        return namespace(slope).zeros_like(slope)
    bend = abs(intercepts(sample.stencil, sample.values, sample.centre))
    is_own = tolerance.gain == 1
    return bend[..., : slope.shape[-2], :] if is_own else bend.mean(axis=-2, keepdims=True)


def _is_curvature(
    rules: Rules, line: LongLines, pair: list[Rung], move: Array, bend: Array, size: Array
) -> Array:
    """Whether the long line explains each `bend`.

    A second difference shrinks as the square of the step, a kink's as the step, and noise not at
    all. What shrinks faster than the power 1.5 counts as curvature.
    """
    xp, eps, long = namespace(move), rules.tolerance.eps, finite_or_zero(abs(pair[1].even))
    if rules.is_fragile:  # The line is no longer than the first pass, so its own rungs must tell.
        return abs(pair[0].even) <= long / line.ratio**1.5 + scales.rounding(eps, size)
    stretch = xp.maximum(abs(line.offset) / move, line.ratio)
    return bend * stretch * xp.sqrt(stretch) <= long


def _own_faults(
    tolerance: Tolerance,
    s: Lengths,
    slope: Array,
    move: Array,
    bend: Array,
    curved: Array,
    expected: Prediction,
    size: Array,
) -> tuple[Array, Array]:
    """For each entry, whether f bends too much on its line, and whether rounding spoils it."""
    xp, (eps, rtol, gain) = namespace(slope), tolerance
    per_move, steepness = 1 / move, finite_or_zero(abs(slope))

    # Each slope is compared with itself, unless it is small by chance or near a minimum.
    by_chance = if_small_by_chance(tolerance, slope, steepness, expected.steepness)
    near_minimum = xp.where(curved, gain * bend * per_move * s.long * per_move / 4, 0)
    scale = move * xp.maximum(steepness.max(axis=-1, keepdims=True) + near_minimum, by_chance)

    rounding = scales.rounding(eps, size)
    is_straight = curved | (gain * bend <= rtol**0.5 * scale + DETECTABLE * rounding)
    return ~(is_straight & xp.isfinite(slope)), ~(gain * rounding < rtol * scale)


def if_small_by_chance(tolerance: Tolerance, slope: Array, size: Array, norm: Array) -> Array:
    """The size with which to compare each slope, given its own and the norm of its gradient."""
    xp, d = namespace(slope), slope.shape[-2]
    typical, chance = norm / d**0.5, max(min(d, WARNING_RTOL / 2 / tolerance.rtol), 1)
    return xp.where(
        (slope == 0) | (tolerance.gain < 1), typical, xp.minimum(typical, chance * size)
    )
