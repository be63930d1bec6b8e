"""The default step: a first pass, a check of it, and a search along the axes that fail."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from lpjax._base import loops
from lpjax._base.layout import Vector, broadcast
from lpjax._base.namespace import compiled, namespace, no_float_warnings
from lpjax._base.no_gradients import with_derivative_of
from lpjax._base.pytrees import pytree, static
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation import passes
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.passes import Pass
from lpjax._evaluation.slopes import Sample
from lpjax._evaluation.stencil import Stencil
from lpjax._steps import check, chunks, drivers, initial, long_line
from lpjax._steps.check import Rules, Verdict, is_one_line_each
from lpjax._steps.ladder import Ladder
from lpjax._steps.long_line import LongLines
from lpjax._steps.protocol import Step
from lpjax._steps.reading import Reading, read
from lpjax._steps.scales import Lengths
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes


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
        rules = Rules.of(objective, design, stencil, self.drops, self.searches_all, self.reads_all)
        line, move = check.line_and_moves(rules, ladder, first.step)
        known = objective.known_centre and objective.centre.values
        at_x = [line.origin()] if known is None else []

        is_large = chunks.are_needed(objective)

        def verdict(sample: Sample, of_line: Array) -> Verdict:
            return check.verdict(
                rules, ladder, line, move, sample, check.gradients_of(design, sample), of_line
            )

        def judged(values: list[Array]) -> tuple[Sample, Verdict]:
            centre = values[-1][0, 0] if known is None else known
            *of_pass, of_line = values[: len(values) - len(at_x)]
            sample = first.sample(of_pass, centre)
            return sample, chunks.verdict_by_outputs(
                verdict, sample, of_line
            ) if is_large else verdict(sample, of_line)

        def init(values: list[Array]) -> _State:
            sample, found = judged(values)
            if not rules.reads_all and loops.is_ruled_out(loops.anywhere(found.wanted)):
                return _State(sample, None)
            walk = check.first_walk(rules, ladder, move, sample, found)
            return _State(sample, walk, found.unlocated, found.wanted.any())

        points = [*first.points(), line.points(), *at_x]
        if is_large:
            (sample, found), spent = drivers.run(objective, drivers.Opening(points, judged))
            reading, more = chunks.search_by_inputs(objective, rules, ladder, move, sample, found)
            sample = sample.plus(spent + more)
        else:
            methods: list[drivers.Method] = [_Climb(ladder)]
            if objective.call.x_in_numpy and d >= 4 and not objective.is_one_batch(d):
                blocks = dataclasses.replace(line, count=math.isqrt(d))
                methods.insert(0, _Blocks(rules, ladder.lengths, blocks, move))
            if not is_one_line_each(design):
                methods.append(_LastPass(objective, design, stencil, ladder))
            state, spent = drivers.run(objective, drivers.Opening(points, init), *methods)
            if objective.last_point_raised:  # A lasting fault shows at a point that f has passed.
                passed = dataclasses.replace(points[0], nodes=points[0].nodes[:1, :1])
                spent = spent + objective.at([passed])[1]
            if state.walk is None:
                return state.sample.plus(spent), None
            sample, reading = (
                state.sample.plus(spent),
                read(ladder, state.walk, not design.follows_axes),
            )
        if is_one_line_each(design):
            sample = _with_slopes_of(reading, sample, design)

        def again() -> Array:
            last = Pass.at(objective, design, stencil, sample.step)
            (centre, *values), _ = objective.at([line.origin(), *last.points()])
            return last.sample(values, centre[0, 0]).slopes

        return sample._replace(slopes=with_derivative_of(again, sample.slopes)), reading


class _State(NamedTuple):
    """The state that the methods below share with the ladder.

    Attributes:
        walk: None if it is known that there is nothing to search.
        unlocated: The axes that are searched only because the long line disagrees.
        is_stale: Whether the directions have yet to be evaluated at the steps that are found.
    """

    sample: Sample
    walk: Any
    unlocated: AnyArray = np.False_
    is_stale: AnyArray = np.False_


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

    rules: Rules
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
        expected = long_line.predict(
            self.rules.tolerance, lines, self.lengths, slope, self.move, slope
        )
        fails = long_line.disagrees(self.rules.tolerance, pair, expected, walk.size)
        fails = fails & np.isfinite(walk.centre).all(axis=1)[None]
        is_cleared = state.unlocated & ~fails.any(axis=1, keepdims=True)[lines.blocks]
        step = np.where(is_cleared & (not self.rules.reads_all), 0, walk.step)
        walk = walk._replace(step=step, reach=np.where(is_cleared, 0, walk.reach))
        return state._replace(walk=walk, unlocated=np.False_)

    def _through(self, axes: Array) -> LongLines:
        return dataclasses.replace(
            self.lines, offset=namespace(axes).where(axes, self.lines.offset, 0)
        )


class _LastPass(NamedTuple):
    """The directions once more, at the steps found. More lines than axes average f's noise."""

    objective: Objective
    design: Design
    stencil: Stencil
    ladder: Ladder

    def is_pending(self, state: _State) -> AnyArray:
        return state.walk is not None and state.is_stale & (state.walk.found.rungs > 0).any()

    def wanted(self, state: _State) -> list[LinePoints]:
        return self._pass(state).points(self.is_pending(state))

    def update(self, state: _State, values: list[Array]) -> _State:
        new = self._pass(state).sample(values, state.sample.centre)
        where = functools.partial(namespace(state).where, self.is_pending(state))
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
