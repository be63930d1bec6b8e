"""Fills a table of steps along axes of f, a row at a time, and reads the step from it.

To search along other lines, pass f as `Restricted` to them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.judging import judging
from lpjax._base.layout import Layout, Vector, entry
from lpjax._base.pytrees import pytree, static
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import Objective
from lpjax._steps import choice, table, walk
from lpjax._steps.choice import Choice, Task
from lpjax._steps.protocol import Findings, Formula
from lpjax._steps.scales import RATIO, Scales, scales_of
from lpjax._steps.table import CENTRAL, ONE_SIDED, RESOLVED, VISIBLE, Pairs, Precision, Rows

# Axes are searched together up to this many entries of the Jacobian, since each has a table.
_ENTRIES = 2**15


class Claim(NamedTuple):
    """Slopes that need no search if two rows bear them out to within `allowed`.

    Both are (axis, output). `step` is the move at which each axis's were found.
    """

    slope: jax.Array
    allowed: jax.Array
    step: jax.Array


class _Axes(NamedTuple):
    """What is given for each axis."""

    number: jax.Array
    wanted: jax.Array | bool
    inward: jax.Array
    scales: Scales
    claim: Claim | None


class _State(NamedTuple):
    """`step` is that of each axis's next row, or zero."""

    rows: Rows
    step: jax.Array
    findings: Findings
    spent: jax.Array


def precision_of(objective: Objective) -> Precision:
    return Precision(objective.eps, float(jnp.finfo(objective.call.dtype).eps))


def axis_scales(objective: Objective, derivative: int = 1) -> Scales:
    both_ways, one_way, _ = objective.domain.extents(objective.call.layout.d, objective.call.dtype)
    return _scales(objective.eps, derivative, *objective.positions(), both_ways, one_way)


_scales = judging(static=2)(scales_of)


def task_for(objective: Objective, formula: Formula) -> Task:
    return Task(formula, precision_of(objective), catches=objective.call.on_host)


def search(
    objective: Objective,
    task: Task,
    centre: jax.Array,
    wanted: jax.Array | bool = True,
    claim: Claim | None = None,
    scales: Scales | None = None,
) -> tuple[Findings, jax.Array]:
    """The findings on the `wanted` axes, and the evaluations spent."""
    call = objective.call
    scales = axis_scales(objective, task.formula.derivative) if scales is None else scales
    inward = objective.domain.extents(call.layout.d, call.dtype)[2]
    size = min(max(_ENTRIES // len(centre), 1), call.layout.d)

    def search_some(axes: _Axes) -> tuple[Findings, jax.Array]:
        def add_row(state: _State) -> _State:
            lines, nodes, active = _next_row(call.layout, axes, state.step)
            values, spent = objective.along(lines, size, nodes, active)
            return _advance(task, axes, state, nodes, values, centre, spent)

        state = _begin(axes, centre)
        state = loops.refine(add_row, state, walk.ROWS, lambda state: state.step > 0)
        return state.findings, state.spent

    numbers: Any = np.arange(call.layout.d, dtype=np.int32)
    axes = _Axes(numbers, wanted, inward, scales, claim)
    if size == call.layout.d:
        return search_some(axes)
    parts, structure = jax.tree.flatten(_in_chunks(size, axes))
    found = loops.map_each(lambda *part: search_some(jax.tree.unflatten(structure, part)), *parts)
    return _joined(call.layout.d, *found)


@judging(static=1)
def _in_chunks(size: int, axes: _Axes) -> _Axes:
    """Padded with axes that are not wanted."""

    def split(array: jax.Array) -> jax.Array:
        padding = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, size, *array.shape[1:])

    wanted = jnp.broadcast_to(axes.wanted, axes.number.shape)
    return jax.tree.map(split, axes._replace(wanted=wanted))


@judging(static=1)
def _joined(d: int, findings: Findings, spent: jax.Array) -> tuple[Findings, jax.Array]:
    joined = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:d], findings)
    return joined, jnp.sum(spent, dtype=jnp.int32)


@judging()
def _begin(axes: _Axes, centre: jax.Array) -> _State:
    start, count = axes.scales.start, len(axes.number)
    defined = jnp.all(jnp.isfinite(centre), axis=1)
    wanted = axes.wanted & (start > 0) & jnp.any(defined)
    sizes = (1, 1, len(centre), len(centre))
    rows = Rows(*(jnp.full((walk.ROWS, count, size), jnp.nan, start.dtype) for size in sizes))
    findings = Findings.none(count, len(centre), start.dtype)
    findings = findings._replace(slope=jnp.where(defined[None], findings.slope, jnp.nan))
    return _State(rows, jnp.where(wanted, start / RATIO, 0), findings, jnp.int32(0))


@pytree
class _AxisLines:
    layout: Layout = static()
    numbers: jax.Array
    lengths: jax.Array

    @jax.jit
    def __call__(self, i: jax.Array) -> Vector:
        axis, length = entry(self.numbers, i).astype(jnp.uint32), entry(self.lengths, i)
        return [jnp.where(index == axis, length, 0) for index in self.layout.indices()]


@judging(static=1)
def _next_row(layout: Layout, axes: _Axes, step: jax.Array) -> tuple[_AxisLines, Any, Any]:
    node = jnp.where(step <= axes.scales.both_ways, CENTRAL, ONE_SIDED).astype(step.dtype)
    nodes = jnp.stack([node, jnp.ones_like(node)], axis=1)
    return _AxisLines(layout, axes.number, axes.inward * step), nodes, (step > 0)[:, None]


@judging(static=1)
def _advance(
    task: Task,
    axes: _Axes,
    state: _State,
    nodes: jax.Array,
    values: jax.Array,
    centre: jax.Array,
    spent: jax.Array,
) -> _State:
    scales, active, dtype = axes.scales, state.step > 0, state.step.dtype
    # An output that is not finite at x counts as constant, so that it does not disturb the others.
    size = limbs.magnitude(centre, dtype)
    defined = jnp.isfinite(size)
    size = jnp.where(defined, size, 0)
    changes = jnp.where(defined[None, None], limbs.minus(values, centre, dtype), 0)
    row = table.parabolas(
        state.step[None, :, None], nodes[None, :, :1], *changes.swapaxes(0, 1)[:, None]
    )
    rows = table.inserted(state.rows, row, active)
    pairs = table.pairs_of(rows, size, scales.position, task.precision)
    chosen = choice.choose(task, pairs, scales, size)

    count = jnp.sum(rows.step[:, :, 0] > 0, axis=0)
    following = jnp.where(
        count == 1, scales.start, walk.next_step(task, pairs, chosen, scales, size)
    )
    searched = active
    if axes.claim is not None:
        searched &= ~((count == 2) & _bears_out(pairs, axes.claim, axes.inward, task.precision))
    found = _findings(task.formula, chosen, axes.inward, searched)
    found = found._replace(slope=jnp.where(defined[None], found.slope, jnp.nan))
    found = jax.tree.map(functools.partial(_where, active), found, state.findings)
    return _State(rows, jnp.where(searched, following, 0), found, state.spent + spent)


def _where(flags: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
    return jnp.where(flags.reshape(-1, *[1] * (new.ndim - 1)), new, old)


def _bears_out(pairs: Pairs, claim: Claim, inward: jax.Array, precision: Precision) -> jax.Array:
    """Whether the first two rows have the claimed slope, and no kink."""
    pair = jax.tree.map(lambda array: array[0], pairs)
    slope, allowed = claim.slope * inward[:, None] * pair.long.step, claim.allowed * pair.long.step
    bend = RESOLVED * jnp.abs(pair.short.even) + allowed * pair.ratio + VISIBLE * pair.rounding
    fits = pair.has_slope(slope, allowed, claim.step[:, None] / pair.long.step, precision.rtol)
    return jnp.all(fits & (jnp.abs(pair.even) <= bend), axis=1)


def _findings(formula: Formula, chosen: Choice, inward: jax.Array, searched: jax.Array) -> Findings:
    step, error = choice.shared_step(formula, chosen)
    sign = inward[:, None] ** formula.derivative
    return Findings(
        searched=searched,
        step=step,
        slope=sign * chosen.slope,
        slope_error=chosen.slope_error,
        error=error + chosen.kink,
        floor=chosen.floor,
        noise=chosen.noise,
        rough=chosen.rough | (chosen.kink > error),
        stepped=chosen.stepped,
        other_slope=sign * chosen.other_slope,
        other_step=jnp.max(chosen.other_step, axis=1),
    )
