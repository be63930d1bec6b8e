"""The default step: a first pass, a check of it, and a search along the axes that fail."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lpjax._base import loops
from lpjax._base.layout import Vector, broadcast, flattened
from lpjax._base.namespace import compiled, finite_or_zero, namespace, no_float_warnings
from lpjax._base.no_gradients import jit_without_gradients, with_derivative_of
from lpjax._base.pytrees import pytree, static
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation import limbs, passes
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.passes import Pass
from lpjax._evaluation.slopes import Sample, intercepts
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE, Stencil
from lpjax._steps import check, drivers, initial, rungs, scales
from lpjax._steps.check import LongLines, Tolerance
from lpjax._steps.ladder import Ladder, Walk
from lpjax._steps.protocol import Step
from lpjax._steps.reading import Reading, read
from lpjax._steps.scales import Lengths
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes

# A walk takes twenty arrays of the Jacobian's size, which a program reserves whether it searches or
# not. So above the first of these numbers of entries, it takes the second at a time.
_LARGE_JACOBIAN, _CHUNK = 2**17, 2**14


@pytree
class Checked(Step):
    """For a design that determines the gradient.

    Attributes:
        drops: Whether a line on which f fails is given up, and not searched.
        searches_all: Whether every axis is searched, whatever the check says.
        reads_all: Whether an axis that passes the check gets a second rung, for its error.
    """

    drops: bool = static(default=False)
    searches_all: bool = static(default=False)
    reads_all: bool = static(default=False)

    searches = True

    def apply(
        self, objective: Objective, design: Design, stencil: Stencil, sigma: ArrayLike
    ) -> tuple[Sample, Reading | None]:
        step = initial.checked_step(objective, design, stencil)
        first = Pass.at(objective, design, stencil, passes.times(objective, sigma, step))
        ladder, d = Ladder.along_axes(objective), objective.call.layout.d
        rules = _Rules.of(self, objective, design, stencil)
        line, move = _long_line(rules, ladder, first.step)
        known = objective.known_centre and objective.centre.values
        at_x = [line.origin()] if known is None else []

        is_large = objective.is_compiled and d * objective.output_size > _LARGE_JACOBIAN

        def verdict(sample: Sample, of_line: Array) -> _Verdict:
            return _verdict(rules, ladder, line, move, sample, _gradients(design, sample), of_line)

        def judged(values: list[Array]) -> tuple[Sample, _Verdict]:
            centre = values[-1][0, 0] if known is None else known
            *of_pass, of_line = values[: len(values) - len(at_x)]
            sample = first.sample(of_pass, centre)
            return sample, _by_outputs(verdict, sample, of_line) if is_large else verdict(
                sample, of_line
            )

        def init(values: list[Array]) -> _State:
            sample, found = judged(values)
            if not rules.reads_all and loops.is_ruled_out(loops.anywhere(found.wanted)):
                return _State(sample, None)
            walk = _first_walk(rules, ladder, move, sample, found)
            return _State(sample, walk, found.unlocated, found.wanted.any())

        points = [*first.points(), line.points(), *at_x]
        if is_large:
            (sample, found), spent = drivers.run(objective, drivers.Opening(points, judged))
            reading, more = _in_chunks(objective, rules, ladder, move, sample, found)
            sample = sample.plus(spent + more)
        else:
            methods: list[drivers.Method] = [_Climb(ladder)]
            if objective.call.x_in_numpy and d >= 4 and not objective.is_one_batch(d):
                blocks = dataclasses.replace(line, count=math.isqrt(d))
                methods.insert(0, _Blocks(rules, ladder.lengths, blocks, move))
            if not is_one_line_each(design):
                methods.append(_LastPass(objective, design, stencil, ladder))
            state, spent = drivers.run(objective, drivers.Opening(points, init), *methods)
            if state.walk is None:
                return state.sample.plus(spent), None
            sample, reading = state.sample.plus(spent), read(ladder, state.walk)
        if is_one_line_each(design):
            sample = _with_slopes_of(reading, sample, design)

        def again() -> Array:
            last = Pass.at(objective, design, stencil, sample.step)
            (centre, *values), _ = objective.at([line.origin(), *last.points()])
            return last.sample(values, centre[0, 0]).slopes

        return sample._replace(slopes=with_derivative_of(again, sample.slopes)), reading


def is_one_line_each(design: Design) -> bool:
    """Whether each input has one direction, its axis, so that a search can stand in for it."""
    return design.is_separable and design.request.rank == design.request.layout.d


def is_rung(design: Design, stencil: Stencil) -> bool:
    """Whether a pass is a rung of the ladder."""
    return is_one_line_each(design) and stencil == CENTRAL_DIFFERENCE


class _Rules(NamedTuple):
    """All that is static."""

    tolerance: Tolerance
    stride: float
    is_rung: bool
    is_fragile: bool
    drops: bool
    searches_all: bool
    reads_all: bool

    @classmethod
    def of(cls, step: Checked, objective: Objective, design: Design, stencil: Stencil) -> "_Rules":
        eps, arithmetic = objective.eps, float(np.finfo(objective.call.dtype).eps)
        # No slope is asked to be better than a few times the usual error of its stencil.
        usual = min(30 * scales.balanced_error(eps, stencil.order), 0.1)
        rtol, gain = max(scales.slope_rtol(eps), usual, scales.SIGNIFICANT * arithmetic), 1.0
        if not design.follows_axes:  # Those are the remedy for rounding, so a search gains little.
            rtol, gain = 4 * rtol, design.request.N**-0.5
        flags = objective.is_fragile, step.drops, step.searches_all, step.reads_all
        return cls(Tolerance(eps, rtol, gain), design.stride, is_rung(design, stencil), *flags)


class _State(NamedTuple):
    """Attributes:
    walk: None if it is known that there is nothing to search.
    unlocated: The axes that are searched only because the long line disagrees.
    is_stale: Whether the directions have yet to be evaluated at the steps that are found.
    """

    sample: Sample
    walk: Any
    unlocated: AnyArray = np.False_
    is_stale: AnyArray = np.False_


@jit_without_gradients(static=1)
def _long_line(rules: _Rules, ladder: Ladder, step: Vector) -> tuple[LongLines, Array]:
    """The long line, and how far the first pass moves each input."""
    s, move = ladder.lengths, rules.stride * flattened(broadcast(step, ladder.layout))[:, None]
    length = namespace(s, move).minimum(s.long, move) if rules.is_fragile else s.long
    return check.long_line(ladder.layout, ladder.eps, ladder.has_edges, s, length), move


@loops.jit_if_possible()
def _gradients(design: Design, sample: Sample) -> Array:
    """As (input, output), each times its move."""
    slopes, request = sample.slopes, design.request
    if design.is_separable:
        return slopes[: request.layout.d]
    slopes = slopes - slopes.mean(axis=0)[None] if request.centred else slopes
    return (
        flattened(loops.vmap(slopes.shape[1], design.combine)(slopes.T), leading=1).T
        * design.stride
    )


class _Verdict(NamedTuple):
    slope: AnyArray
    size: Array
    imprecise: Array
    dropped: Array
    wanted: Array
    unlocated: Array
    unexplained: Array


@jit_without_gradients(static=1)
def _verdict(
    rules: _Rules,
    ladder: Ladder,
    line: LongLines,
    move: Array,
    sample: Sample,
    gradients: Array,
    on_line: Array,
) -> _Verdict:
    xp, s, tolerance = namespace(sample, gradients), ladder.lengths, rules.tolerance
    # f may be undefined at x alone, as sin(x)/x is at zero.
    beside = (sample.values[0, 0] + sample.values[0, -1]) / 2
    centre = xp.where(xp.isfinite(sample.centre), sample.centre, beside)
    slope, pair = gradients * (1 / move), line.rungs(on_line, centre)
    bend = xp.zeros_like(slope)
    if sample.values.shape[1] > 1:
        bend = abs(intercepts(sample.stencil.nodes, sample.values, centre))
        bend = bend[: len(slope)] if tolerance.gain == 1 else xp.mean(bend, axis=0)[None]
    expected = check.predict(tolerance, line, s, slope, move, bend)
    size = xp.maximum(finite_or_zero(limbs.magnitude(centre, move.dtype))[None], expected.size)
    faults = check.own_faults(tolerance, line, s, slope, move, bend, pair[1], expected, size)

    # An output that is NaN throughout says nothing of the others, nor does one that is constant.
    varies = expected.steepness > 0
    defined = varies | xp.isfinite(centre).all(axis=1)[None]
    defined = defined | ~defined.any()
    disagrees = (check.disagrees(tolerance, pair, expected, size) & defined).any()
    bends, imprecise, failed = (
        flags.any(axis=1, keepdims=True)
        for flags in (faults[0] & defined, faults[1] & varies, ~xp.isfinite(slope) & defined)
    )
    dropped = ~(move > 0) | failed & rules.drops
    suspect = bends | imprecise | ~varies.any() | rules.searches_all
    wanted = (suspect | disagrees) & ~dropped
    return _Verdict(slope, size, imprecise, dropped, wanted, wanted & ~suspect, bends | disagrees)


@jit_without_gradients(static=1)
def _first_walk(
    rules: _Rules, ladder: Ladder, move: Array, sample: Sample, found: _Verdict
) -> Walk:
    xp, s, ratio = namespace(sample, found), ladder.lengths, scales.rung_ratio(ladder.eps)
    walk = ladder.start(sample.centre, found.wanted | rules.reads_all & ~found.dropped)
    best = walk.found.best._replace(value=found.slope, step=move + walk.noise)
    reach = xp.where(found.unexplained & (not rules.is_fragile), walk.reach, 0)
    walk = walk._replace(found=walk.found._replace(best=best), size=found.size, reach=reach)
    if rules.is_fragile:  # Only noise on shorter rungs takes it beyond the first pass.
        return walk._replace(step=xp.minimum(walk.step, move) / ratio)
    if not rules.is_rung:
        return walk
    # The first pass is the lowest rung, unless there is no room for another, or its step was cut
    # to the size of a tiny input that f hardly feels.
    serves = (ratio * move <= s.far) & ~(found.imprecise & (ratio * move < s.first))
    last = rungs.rung_of(ladder.table(move), sample.values, sample.centre)
    step = xp.where(serves & (walk.step > 0), ratio * move, walk.step)
    return walk._replace(step=step, height=serves.astype(np.int32), last=last)


def _by_outputs(verdict: Callable[..., _Verdict], sample: Sample, of_line: Array) -> _Verdict:
    """`verdict` for a few outputs at a time, without its slopes. Each few are spread over all."""
    N, count = sample.slopes.shape
    chunks = -(-count // max(_CHUNK // N, 1))

    def some(first: Array) -> _Verdict:
        outputs = jnp.minimum(first + np.arange(0, count, chunks, dtype=np.int32), count - 1)
        arrays = sample.values[:, :, outputs], sample.slopes[:, outputs], sample.centre[outputs]
        part = sample._replace(values=arrays[0], slopes=arrays[1], centre=arrays[2])
        return verdict(part, of_line[:, :, outputs])._replace(slope=None)

    _, size, *flags = loops.map_each(some, jnp.arange(chunks, dtype=np.int32))
    return _Verdict(None, size.T.reshape(1, -1)[:, :count], *(a.any(axis=0) for a in flags))


def _in_chunks(
    objective: Objective,
    rules: _Rules,
    ladder: Ladder,
    move: Array,
    sample: Sample,
    found: _Verdict,
) -> tuple[Reading, Array]:
    d, size = ladder.layout.d, max(_CHUNK // objective.output_size, 1)

    def search(axes: Array) -> tuple[Reading, AnyArray]:
        flags, some = (a[axes] for a in found[2:]), ladder.only(axes)
        own = _Verdict(0 * found.size * move[axes], found.size, *flags)
        walk = _first_walk(rules._replace(is_rung=False), some, move[axes], sample, own)
        walk, spent = drivers.run(objective, walk, some)
        return read(some, walk), spent

    chunks = jnp.minimum(jnp.arange(-(-d // size) * size, dtype=np.int32), d - 1).reshape(-1, size)
    readings, spent = loops.map_each(search, chunks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:d], readings), spent.sum(
        dtype=np.int32
    )


class _Climb(NamedTuple):
    """The ladder, as a method on `_State`."""

    ladder: Ladder

    def is_pending(self, state: _State) -> AnyArray:
        return state.walk is not None and self.ladder.is_pending(state.walk)

    def wanted(self, state: _State) -> list[LinePoints]:
        return self.ladder.wanted(state.walk)

    def update(self, state: _State, values: list[Array]) -> _State:
        return state._replace(walk=self.ladder.update(state.walk, values))


class _Blocks(NamedTuple):
    """If the long line disagrees, √d shorter ones spare the axes that are not at fault."""

    rules: _Rules
    lengths: Lengths
    lines: LongLines
    move: Array

    def is_pending(self, state: _State) -> AnyArray:
        return state.unlocated

    def wanted(self, state: _State) -> list[LinePoints]:
        lines = self._through(state.unlocated)
        return [lines.points(lines.sums(abs(lines.offset))[:, 0] > 0)]

    @no_float_warnings
    def update(self, state: _State, values: list[Array]) -> _State:
        walk, lines = state.walk, self._through(state.unlocated)
        pair, slope = lines.rungs(values[0], walk.centre), walk.found.best.value
        expected = check.predict(self.rules.tolerance, lines, self.lengths, slope, self.move, slope)
        fails = check.disagrees(self.rules.tolerance, pair, expected, walk.size)
        fails = fails & np.isfinite(walk.centre).all(axis=1)[None]
        is_cleared = state.unlocated & ~fails.any(axis=1, keepdims=True)[lines.blocks]
        step = np.where(is_cleared & (not self.rules.reads_all), 0, walk.step)
        walk = walk._replace(step=step, reach=np.where(is_cleared, 0, walk.reach))
        return state._replace(walk=walk, unlocated=np.False_)

    def _through(self, axes: Array) -> LongLines:
        return dataclasses.replace(self.lines, offset=np.where(axes, self.lines.offset, 0))


class _LastPass(NamedTuple):
    """The directions once more, at the steps found. More lines than axes average f's noise."""

    objective: Objective
    design: Design
    stencil: Stencil
    ladder: Ladder

    def is_pending(self, state: _State) -> AnyArray:
        return state.is_stale

    def wanted(self, state: _State) -> list[LinePoints]:
        return self._pass(state).points(state.is_stale)

    def update(self, state: _State, values: list[Array]) -> _State:
        new = self._pass(state).sample(values, state.sample.centre)
        where = functools.partial(namespace(state).where, state.is_stale)
        sample = jax.tree.map(where, new, state.sample)
        return state._replace(sample=sample, is_stale=state.is_stale & False)

    def _pass(self, state: _State) -> Pass:
        reading = read(self.ladder, state.walk)
        step = _steps_of(reading, state.sample.step, self.design)
        return Pass.at(self.objective, self.design, self.stencil, step)


def _steps_of(reading: Reading, step: Vector, design: Design) -> Vector:
    """`step`, with that of `reading` for the axes that were searched."""
    xp, layout = namespace(reading, step), design.request.layout
    # More lines leave less noise in each entry, which moves the balance to a shorter step.
    factor = (design.stride**2 / max(design.request.rank, 1)) ** (1 / 6) / design.stride
    flags, found = (
        layout.split(reading.searched & (reading.step > 0)),
        layout.split(reading.step * factor),
    )
    new = jax.tree.map(xp.where, flags, found, broadcast(step, layout))
    # A direction stays low-rank only if its whole matrix has one step.
    return [a if a.shape == old.shape else a.min() for a, old in zip(new, step, strict=True)]


@compiled()
def _with_slopes_of(reading: Reading, sample: Sample, design: Axes) -> Sample:
    xp, step = namespace(reading, sample), _steps_of(reading, sample.step, design)
    axes, moves = design.moves(step)
    searched, value = reading.searched, reading.value
    if len(axes) > len(value):
        searched, value = searched[axes], value[axes]
    slopes = xp.where(searched[:, None], value * moves[:, None], sample.slopes)
    return sample._replace(step=step, slopes=slopes)
