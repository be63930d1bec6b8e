"""The default step: a first pass, a check of it, and a search along the axes that fail."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from lpjax._base import loops
from lpjax._base.layout import Vector, broadcast
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, namespace
from lpjax._base.no_gradients import as_constant, with_derivative_of
from lpjax._base.types import AnyArray, Array, pytree, static
from lpjax._evaluation import passes
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.passes import Pass, Sample
from lpjax._evaluation.stencil import Stencil
from lpjax._evaluation.values import magnitude
from lpjax._steps import check, chunks, drivers, initial, long_line, memory, short_way
from lpjax._steps.check import UNLOCATED, Rules, Verdict, is_one_line_each
from lpjax._steps.ladder import Ladder, Walk
from lpjax._steps.long_line import LongLines
from lpjax._steps.memory import Memory
from lpjax._steps.reading import Reading, read
from lpjax._steps.rungs import any_output
from lpjax._steps.step import Step
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes


@pytree
class Checked(Step):
    """For a design that determines the gradient.

    Attributes:
        drops: Whether a line on which f fails is given up, and not searched.
        searches_all: Whether every axis is searched, whatever the check says.
        reads_all: Whether an axis that passes the check gets a second rung, for its error.
        remembers: Whether the sample is to carry a memory. The short way gives none.
        memory: That of an earlier call, for the same lines.
    """

    drops: bool = static(default=False)
    searches_all: bool = static(default=False)
    reads_all: bool = static(default=False)
    remembers: bool = static(default=False)
    memory: Memory | None = None

    searches = True

    def apply(
        self, objective: Objective, design: Design, stencil: Stencil, sigma: ArrayLike
    ) -> tuple[Sample, Reading | None]:
        step = passes.times(objective, sigma, initial.checked_step(objective, design, stencil))
        rules = Rules.of(objective, design, stencil, self.drops, self.searches_all, self.reads_all)
        evaluated = None
        if self.memory is not None:
            step = _remembered_steps(objective, design, self.memory, step)
        elif short_way.applies(objective, rules):
            evaluated = short_way.first_round(objective, rules, step)
            if isinstance(evaluated, Sample):
                return evaluated, None
        first = _FirstRound(
            rules, Pass.at(objective, design, stencil, step), evaluated, self.memory
        )
        is_large = chunks.are_needed(objective) and self.memory is None
        last = _LastPass(first, stencil, step)
        values, sample, reading = _in_chunks(first) if is_large else _all_at_once(first, last)
        if reading and is_one_line_each(design):
            sample = _with_slopes_of(reading, sample, design)

        if self.remembers:
            reading, kept = first.remembered(values, reading)
            sample = sample._replace(memory=kept)

        def again() -> Array:
            at_step = Pass.at(objective, design, stencil, sample.step)
            # As many points as in the first round, so that JAX can reuse its batched form of f.
            values, _ = objective.at([*at_step.points(), first.line.origin(first.points[-1].size)])
            return at_step.sample(values, values[-1][0, 0]).slopes

        return sample._replace(slopes=with_derivative_of(again, sample.slopes)), reading


class _FirstRound:
    """The first pass, the long line and x itself, as the `Opening` of a search.

    Attributes:
        move: How far the pass moves each input.
        points: Those of the pass, and last the long line's.
    """

    def __init__(self, rules: Rules, a_pass: Pass, evaluated: Any, memory: Memory | None) -> None:
        objective = self.objective = a_pass.objective
        self.evaluated, self.memory = evaluated, memory
        self.rules, self.a_pass, self.design = rules, a_pass, a_pass.design
        self.ladder = Ladder.along_axes(objective)
        self.line, self.move = check.line_and_moves(rules, self.ladder, a_pass.step, memory)
        self.centre = objective.known_centre and objective.centre.values
        self.points = [*a_pass.points(), self.line.points(with_x=self.centre is None)]
        if memory is not None:  # The user has not chosen a remembered step, so f may fail at it.
            self.points = [dataclasses.replace(part, tolerant=True) for part in self.points]

    def sample(self, a_pass: Pass, values: list[Array]) -> Sample:
        return a_pass.sample(
            values, values[-1][..., 0, -1, :] if self.centre is None else self.centre
        )

    def verdict(self, sample: Sample, on_line: Array) -> Verdict:
        found = sample, check.gradients_of(self.design, sample.slopes), on_line
        memory = self.memory and self.memory.for_outputs(on_line.shape[-1])
        return check.verdict(self.rules, self.ladder, self.line, self.move, *found, memory)

    def check(self, values: list[Array]) -> tuple[AnyArray, Callable[[], "_State"]]:
        sample = self.sample(self.a_pass, values)
        found = self.verdict(sample, values[-1])
        held = None if self.memory is None else self.memory.is_held

        def start() -> _State:
            walk = check.first_walk(self.rules, self.ladder, self.move, sample, found, held)
            last = None if is_one_line_each(self.design) else values[:-1]
            return _State(walk, found.code == UNLOCATED, last, np.True_)

        if held is None:
            return self.rules.reads_all or found.wanted, start
        return found.wanted | self.rules.reads_all & ~held, start

    def reading(self, state: "_State") -> Reading:
        return read(self.ladder, state.walk, not self.design.follows_axes)

    def remembered(
        self, values: list[Array], reading: Reading | None
    ) -> tuple[Reading | None, Memory]:
        """`reading` with the remembered lines; and the next memory. `values` are of this round."""
        sample, s = self.sample(self.a_pass, values), self.ladder.lengths
        value = magnitude(sample.centre[..., None, :], self.move.dtype)
        new = reading and memory.first(reading, s, value)
        if self.memory is None:
            return reading, new or Memory.blank(self.move * value)
        old = self.memory.for_outputs(value.shape[-1])
        slope, *_, recalled = self.verdict(sample, values[-1])
        assert recalled is not None
        kept = old._replace(levels=recalled.levels.stacked())
        if reading and new:
            kept = memory.updated(old, recalled, slope, reading, new)
        return memory.with_remembered(reading, old, s, slope, recalled), kept


# The first round's values, the final sample, and the reading of any search.
_Outcome = tuple[list[Array], Sample, Reading | None]


def _all_at_once(first: _FirstRound, last: "_LastPass") -> _Outcome:
    objective, a_pass, d = first.objective, first.a_pass, first.line.layout.d
    methods: list[drivers.Method] = [_Climb(first.ladder)]
    # A batch costs as much for a few axes as for all, so only single evaluations can be spared.
    if objective.call.x_in_numpy and d >= 4 and not (objective.is_one_batch(d) or first.memory):
        methods.insert(0, _Blocks(first))
    if not is_one_line_each(first.design):
        methods.append(last)
    values, state, spent = drivers.run_after(objective, first, *methods)
    if objective.last_point_raised:  # A lasting fault shows at a point that f has passed.
        nodes = np.atleast_2d(first.points[0].nodes)[..., :1, :1]
        nodes = nodes if first.memory is None else 0 * nodes
        passed = dataclasses.replace(first.points[0], count=1, nodes=nodes, tolerant=False)
        spent = spent + objective.at([passed])[1]
    reading, opened = state and first.reading(state), values
    if reading and state.last:
        is_searched = per_member(reading.searched.any(axis=-1), 3)
        where = functools.partial(namespace(reading, values).where, is_searched)
        a_pass, values = last.at(reading), [*map(where, state.last, values), values[-1]]
    return opened, first.sample(a_pass, values).plus(spent), reading


def _in_chunks(first: _FirstRound) -> _Outcome:
    values, spent = as_constant(lambda: first.objective.at(first.points))
    sample = first.sample(first.a_pass, values)
    found = chunks.verdict_by_outputs(first.verdict, sample, values[-1])
    reading, more = chunks.search_by_inputs(
        first.objective, first.rules, first.ladder, first.move, sample, found
    )
    return values, sample.plus(spent + more), reading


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


class _Blocks(NamedTuple):
    """If the long line disagrees, √d shorter ones spare the axes that are not at fault."""

    first: _FirstRound

    def is_pending(self, state: _State) -> AnyArray:
        return state.unlocated

    def wanted(self, state: _State) -> list[LinePoints]:
        lines = self._through(state.unlocated)
        return [lines.points(lines.sums(abs(lines.offset))[0] > 0)]

    def update(self, state: _State, values: list[Array]) -> _State:
        walk: Any = state.walk
        first, lines = self.first, self._through(state.unlocated)
        tolerance, slope = first.rules.tolerance, walk.found.best.value
        expected = long_line.predict(
            tolerance, lines, first.ladder.lengths, slope, first.move, slope
        )
        fails = long_line.disagrees(
            tolerance, lines.rungs(values[0], walk.centre), expected, walk.size
        )
        fails = any_output(fails & np.isfinite(walk.centre))
        is_cleared = state.unlocated & ~fails[..., lines.blocks, :]
        step = np.where(is_cleared & (not first.rules.reads_all), 0, walk.step)
        walk = walk._replace(step=step, reach=np.where(is_cleared, 0, walk.reach))
        return state._replace(walk=walk, unlocated=np.False_)

    def _through(self, axes: Array) -> LongLines:
        line = self.first.line
        offset = namespace(axes).where(axes, line.offset, 0)
        return dataclasses.replace(line, count=math.isqrt(line.layout.d), offset=offset)


class _LastPass(NamedTuple):
    """The directions once more, at the steps found. More lines than axes average f's noise."""

    first: _FirstRound
    stencil: Stencil
    step: Vector

    def is_pending(self, state: _State) -> AnyArray:
        return state.is_stale & (state.walk.found.rungs > 0).any(axis=(-2, -1))

    def wanted(self, state: _State) -> list[LinePoints]:
        return self.at(self.first.reading(state)).points(self.is_pending(state))

    def update(self, state: _State, values: list[Array]) -> _State:
        return state._replace(last=values, is_stale=np.False_)

    def at(self, reading: Reading) -> Pass:
        """The same as the first pass if no axis was searched."""
        objective, design = self.first.objective, self.first.design
        return Pass.at(objective, design, self.stencil, _steps_of(reading, self.step, design))


def _remembered_steps(objective: Objective, design: Design, memory: Memory, step: Vector) -> Vector:
    far = Ladder.along_axes(objective).lengths.far
    moves = namespace(memory, far).minimum(memory.step, far)[..., 0]
    return _with_moves(moves.astype(step[0].dtype), step, design)


def _steps_of(reading: Reading, step: Vector, design: Design) -> Vector:
    """`step`, with that of `reading` for the axes that were searched."""
    return _with_moves(namespace(reading).where(reading.searched, reading.step, 0), step, design)


@loops.jit_if_possible()
def _with_moves(moves: Array, step: Vector, design: Design) -> Vector:
    """`step`, but the one that suits the best move along an axis wherever that is not zero."""
    xp, layout = namespace(moves, step), design.request.layout
    # More lines leave less noise in each entry, which moves the balance to a shorter step.
    factor = (design.stride**2 / max(design.request.rank, 1)) ** (1 / 6) / design.stride
    flags, found = layout.split(moves > 0), layout.split(moves * factor)
    new = jax.tree.map(xp.where, flags, found, broadcast(step, layout))
    # A direction stays low-rank only if its whole matrix has one step.
    return [
        (a if a.shape == b.shape else a.min()).astype(b.dtype)
        for a, b in zip(new, step, strict=True)
    ]


@compiled()
def _with_slopes_of(reading: Reading, sample: Sample, design: Axes) -> Sample:
    xp, step = namespace(reading, sample), _steps_of(reading, sample.step, design)
    axes, moves = design.moves(step)
    searched, value = reading.searched, reading.value
    if len(axes) > searched.shape[-1]:
        searched, value = searched[..., axes], value[..., axes, :]
    slopes = xp.where(searched[..., None], value * moves[..., None], sample.slopes)
    return sample._replace(step=step, slopes=slopes)
