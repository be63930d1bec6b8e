"""The default step: a first pass, a check of it, and a search along the axes that fail."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from lpjax._base.layout import Vector, broadcast
from lpjax._base.namespace import compiled, namespace, no_float_warnings
from lpjax._base.no_gradients import as_constant, with_derivative_of
from lpjax._base.pytrees import pytree, static
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation import passes
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.passes import Pass
from lpjax._evaluation.slopes import Sample
from lpjax._evaluation.stencil import Stencil
from lpjax._steps import check, chunks, drivers, initial, long_line
from lpjax._steps.check import UNLOCATED, Rules, Verdict, is_one_line_each
from lpjax._steps.ladder import Ladder, Walk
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
        step = passes.times(objective, sigma, initial.checked_step(objective, design, stencil))
        first, ladder = Pass.at(objective, design, stencil, step), Ladder.along_axes(objective)
        rules = Rules.of(objective, design, stencil, self.drops, self.searches_all, self.reads_all)
        line, move = check.line_and_moves(rules, ladder, first.step)
        known = objective.known_centre and objective.centre.values
        directions, at_x = first.points(), [line.origin()] if known is None else []
        n, points = len(directions), [*directions, line.points(), *at_x]

        def sample_of(a_pass: Pass, values: list[Array]) -> Sample:
            return a_pass.sample(values, values[-1][0, 0] if known is None else known)

        def verdict(sample: Sample, on_line: Array) -> Verdict:
            gradients = check.gradients_of(design, sample)
            return check.verdict(rules, ladder, line, move, sample, gradients, on_line)

        def checked(values: list[Array]) -> tuple[AnyArray, Callable[[], _State]]:
            found = verdict(sample := sample_of(first, values), values[n])

            def start() -> _State:
                walk = check.first_walk(rules, ladder, move, sample, found)
                return _State(
                    walk, found.code == UNLOCATED, None if is_alone else values[:n], np.True_
                )

            return found.wanted | rules.reads_all, start

        is_alone, last = is_one_line_each(design), _LastPass(first, stencil, step, ladder)
        if chunks.are_needed(objective):
            values, spent = as_constant(lambda: objective.at(points))
            sample = sample_of(first, values)
            found = chunks.verdict_by_outputs(verdict, sample, values[n])
            reading, more = chunks.search_by_inputs(objective, rules, ladder, move, sample, found)
            spent = spent + more
        else:
            methods = [*_blocks(objective, rules, ladder, line, move), _Climb(ladder)]
            methods += [] if is_alone else [last]
            opening = drivers.Opening(points, checked)
            values, state, spent = drivers.run_after(objective, opening, *methods)
            reading = state and read(ladder, state.walk, not design.follows_axes)
            if reading and not is_alone:
                where = functools.partial(namespace(reading).where, reading.searched.any())
                first, values = last.at(reading), [*map(where, state.last, values), *values[n:]]
            sample = sample_of(first, values)
        if reading and is_alone:
            sample = _with_slopes_of(reading, sample, design)

        def again() -> Array:
            at_step = Pass.at(objective, design, stencil, sample.step)
            # As many points as before, so that JAX can reuse its batched form of f.
            origins = line.origin(4 + len(at_x))
            values, _ = objective.at([*at_step.points(), origins])
            return at_step.sample(values, values[-1][0, 0]).slopes

        slopes = with_derivative_of(again, sample.slopes)
        return sample._replace(slopes=slopes, spent=spent), reading


class _State(NamedTuple):
    """The state that the methods below share with the ladder.

    Attributes:
        unlocated: The axes that are searched only because the long line disagrees.
        last: The values of the last pass, unless the search stands in for that.
        is_stale: Whether they have yet to be evaluated at the steps that are found.
    """

    walk: Walk
    unlocated: AnyArray
    last: Any
    is_stale: AnyArray


class _Climb(NamedTuple):
    """The ladder, as a method on `_State`."""

    ladder: Ladder

    def is_pending(self, state: _State) -> AnyArray:
        return self.ladder.is_pending(state.walk)

    def wanted(self, state: _State) -> list[LinePoints]:
        return self.ladder.wanted(state.walk)

    def update(self, state: _State, values: list[Array]) -> _State:
        return state._replace(walk=self.ladder.update(state.walk, values))


def _blocks(
    objective: Objective, rules: Rules, ladder: Ladder, line: LongLines, move: Array
) -> list[drivers.Method]:
    """A batch costs as much for a few axes as for all, so only single evaluations are spared."""
    d = line.layout.d
    if not objective.call.x_in_numpy or d < 4 or objective.is_one_batch(d):
        return []
    return [_Blocks(rules, ladder.lengths, dataclasses.replace(line, count=math.isqrt(d)), move)]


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

    first: Pass
    stencil: Stencil
    step: Vector
    ladder: Ladder

    def is_pending(self, state: _State) -> AnyArray:
        return state.is_stale & (state.walk.found.rungs > 0).any()

    def wanted(self, state: _State) -> list[LinePoints]:
        reading = read(self.ladder, state.walk, not self.first.design.follows_axes)
        return self.at(reading).points(self.is_pending(state))

    def update(self, state: _State, values: list[Array]) -> _State:
        return state._replace(last=values, is_stale=np.False_)

    def at(self, reading: Reading) -> Pass:
        """The same as `first` if no axis was searched."""
        objective, design, *_ = self.first
        return Pass.at(objective, design, self.stencil, _steps_of(reading, self.step, design))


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
