"""Fills a table of steps along axes of f, a row at a time, and reads the step from it.

To search along other lines, pass f as `Restricted` to them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import batch, loops
from lpjax._base.layout import Layout
from lpjax._base.namespace import compiled, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import AxisLines, Objective
from lpjax._steps import choice, table, walk
from lpjax._steps.choice import Choice, Task
from lpjax._steps.protocol import Findings, Formula
from lpjax._steps.scales import RATIO, Scales, scales_of
from lpjax._steps.table import CENTRAL, DETECTABLE, ONE_SIDED, RESOLVED, Pairs, Precision, Rows

# Axes are searched together up to this many entries of the Jacobian, since each has a table.
_ENTRIES = 2**13
# More keep an executor busy.
_HOST_ENTRIES = 2**15
# The rule looks at the two shortest pairs, whether they are filled or not.
_FIRST_ROWS = 3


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
    scales: Scales
    claim: Claim | None


class _State(NamedTuple):
    """`step` is that of each axis's next row, or zero."""

    rows: Rows
    step: jax.Array
    findings: Findings
    spent: Any


def precision_of(objective: Objective) -> Precision:
    return Precision(objective.eps, float(jnp.finfo(objective.call.dtype).eps))


def axis_scales(objective: Objective, derivative: int = 1) -> Scales:
    extents = objective.domain.extents(objective.call.layout.d, objective.call.dtype)
    return _scales(objective.eps, derivative, *objective.positions(), *extents)


_scales = jit_without_gradients(static=2)(scales_of)


def task_for(objective: Objective, formula: Formula) -> Task:
    return Task(formula, precision_of(objective), catches=objective.call.on_host)


def search(
    objective: Objective,
    task: Task,
    centre: jax.Array,
    wanted: jax.Array | bool = True,
    claim: Claim | None = None,
    scales: Scales | None = None,
    beside: int = 1,
) -> tuple[Findings, jax.Array]:
    """The findings on the `wanted` axes, and the evaluations spent.

    A single axis may be searched `beside` that many in the same program. It then fills a table of
    their width with copies of itself, since XLA compiles equal kernels only once.
    """
    call = objective.call
    scales = axis_scales(objective, task.formula.derivative) if scales is None else scales
    numbers: Any = np.arange(call.layout.d, dtype=np.int32)
    axes = _Axes(numbers, wanted, scales, claim)
    if beside > 1 and loops.is_staging():
        width = _width(objective, beside)
        copies = jax.tree.map(lambda a: jnp.broadcast_to(a, width) if np.ndim(a) else a, axes)
        found, spent = _filled(objective, task, centre, 1, copies)
        return Findings(*(array[:1] for array in found)), spent
    if not (call.on_host and call.x_in_numpy and np.ndim(wanted)):
        return _search(objective, task, centre, axes)

    # Here a new shape compiles nothing, so axes that no member of a batch wants are left out.
    kept: Any = wanted.stacked.any(axis=-1) if isinstance(wanted, batch.Batched) else wanted
    nothing = _no_findings(call.layout.d, centre, scales.start.dtype)
    if not kept.any():
        return nothing, np.int32(0)  # type: ignore[return-value]
    found, spent = _search(objective, task, centre, jax.tree.map(lambda a: a[kept], axes))
    places = kept.cumsum() - 1
    return _merged(kept, Findings(*(array[places] for array in found)), nothing), spent


def _width(objective: Objective, count: int) -> int:
    """How many of `count` axes share a table."""
    entries = _HOST_ENTRIES if objective.call.on_host else _ENTRIES
    return min(max(entries // objective.output_size, 1), count)


def _search(
    objective: Objective, task: Task, centre: jax.Array, axes: _Axes
) -> tuple[Findings, jax.Array]:
    count = len(axes.number)
    size = _width(objective, count)
    filled = functools.partial(_filled, objective, task, centre, size)
    if size == count:
        return filled(axes)
    parts, treedef = jax.tree.flatten(_in_chunks(size, axes))
    found = loops.map_each(lambda *part: filled(jax.tree.unflatten(treedef, part)), *parts)
    return _joined(count, *found)


def _filled(
    objective: Objective, task: Task, centre: jax.Array, count: int, axes: _Axes
) -> tuple[Findings, jax.Array]:
    """Fills one table. It has `count` axes, or copies of one."""

    def add_row(state: _State) -> _State:
        lines, nodes, active = _next_row(objective.call.layout, axes, state.step)
        values, spent = objective.along(lines, count, nodes[:count], active[:count], tolerant=True)
        if count < len(nodes):
            values = jnp.broadcast_to(values, (len(nodes), *values.shape[1:]))
        state, with_row = (
            state._replace(rows=_with_room(state.rows)),
            functools.partial(_with_row, task),
        )
        return batch.only_where(active, with_row, state, axes, nodes, values, centre, spent)

    state = loops.refine(add_row, _begin(axes, centre), walk.ROWS, lambda state: state.step > 0)
    return state.findings, state.spent


def _with_room(rows: Rows) -> Rows:
    """A table on NumPy starts small, and grows as it fills."""
    if len(rows.step) == walk.ROWS or not loops.anywhere(rows.step[-1] > 0):
        return rows
    xp = namespace(rows)
    return Rows(*(xp.concatenate([a, np.full((1, *a.shape[1:]), np.nan, a.dtype)]) for a in rows))


@compiled("size")
def _in_chunks(size: int, axes: _Axes) -> _Axes:
    """Padded with axes that are not wanted."""
    xp = namespace(axes)

    def split(array: jax.Array) -> jax.Array:
        padding = xp.zeros((-len(array) % size, *array.shape[1:]), array.dtype)
        return xp.concatenate([array, padding]).reshape(-1, size, *array.shape[1:])

    wanted = xp.broadcast_to(axes.wanted, axes.number.shape)
    return jax.tree.map(split, axes._replace(wanted=wanted))


@compiled("d")
def _joined(d: int, findings: Findings, spent: jax.Array) -> tuple[Findings, jax.Array]:
    joined = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:d], findings)
    return joined, spent.sum(dtype=np.int32)


@jit_without_gradients()
def _begin(axes: _Axes, centre: jax.Array) -> _State:
    xp = namespace(centre)
    start, count = axes.scales.start, len(axes.number)
    wanted = axes.wanted & (start > 0) & xp.isfinite(centre).all(axis=1).any()
    sizes = (1, 1, len(centre), len(centre))
    height = _FIRST_ROWS if xp is np else walk.ROWS
    rows = Rows(*(xp.full((height, count, size), xp.nan, start.dtype) for size in sizes))
    findings = _no_findings(count, centre, start.dtype)
    return _State(rows, xp.where(wanted, start / RATIO, 0), findings, np.int32(0))


def _no_findings(count: int, centre: jax.Array, dtype: np.dtype) -> Findings:
    xp = namespace(centre)
    findings, defined = (
        Findings.none(count, len(centre), dtype, xp),
        xp.isfinite(centre).all(axis=1),
    )
    return findings._replace(slope=xp.where(defined[None], findings.slope, xp.nan))


@jit_without_gradients(static=1)
def _next_row(layout: Layout, axes: _Axes, step: jax.Array) -> tuple[AxisLines, Any, Any]:
    xp = namespace(step)
    node = xp.where(step <= axes.scales.both_ways, CENTRAL, ONE_SIDED).astype(step.dtype)
    nodes = xp.stack([node, xp.ones_like(node)], axis=1)
    return AxisLines(layout, axes.number, axes.scales.inward * step), nodes, (step > 0)[:, None]


def _with_row(
    task: Task, state: _State, axes: _Axes, nodes: Any, values: Any, centre: Any, spent: Any
) -> _State:
    # The old findings stay outside `_advance`, so that JAX can drop those that go unused.
    rows, step, found = _advance(task, state.rows, state.step, axes, nodes, values, centre)
    findings = state.findings if found is None else _merged(state.step > 0, found, state.findings)
    return _State(rows, step, findings, state.spent + spent)


@jit_without_gradients(static=1)
def _advance(
    task: Task,
    rows: Rows,
    step: jax.Array,
    axes: _Axes,
    nodes: jax.Array,
    values: jax.Array,
    centre: jax.Array,
) -> tuple[Rows, jax.Array, Findings | None]:
    """The table with the row at `step`, the step of the next row, and the findings so far."""
    xp = namespace(values)
    scales, active, dtype = axes.scales, step > 0, step.dtype
    # An output that is not finite at x counts as constant, so that it does not disturb the others.
    size = limbs.magnitude(centre, dtype)
    defined = xp.isfinite(size)
    size = xp.where(defined, size, 0)
    changes = xp.where(defined[None, None], limbs.minus(values, centre, dtype), 0)
    row = table.parabolas(step[None, :, None], nodes[None, :, :1], *changes.swapaxes(0, 1)[:, None])
    rows = table.inserted(rows, row, active)
    count = (rows.step[:, :, 0] > 0).sum(axis=0)
    if xp is np and not loops.anywhere(count > 1):  # One row says nothing yet.
        return rows, xp.where(active, scales.start, 0), None
    pairs = table.pairs_of(rows, size, scales.position, task.precision)
    chosen = choice.choose(task, pairs, scales, size)
    following = xp.where(
        count == 1, scales.start, walk.next_step(task, pairs, chosen, scales, size)
    )
    searched = active
    if axes.claim is not None:
        searched = searched & ~(
            (count == 2) & _bears_out(pairs, axes.claim, axes.scales.inward, task.precision)
        )
    found = _findings(task.formula, chosen, axes.scales.inward, searched)
    found = found._replace(slope=xp.where(defined[None], found.slope, xp.nan))
    return rows, xp.where(searched, following, 0), found


@compiled()
def _merged(active: jax.Array, new: Findings, old: Findings) -> Findings:
    """`new` on the `active` axes, and `old` on the others."""
    xp = namespace(active)
    pairs = zip(new, old, strict=True)
    return Findings(*(xp.where(active if a.ndim == 1 else active[:, None], a, b) for a, b in pairs))


def _bears_out(pairs: Pairs, claim: Claim, inward: jax.Array, precision: Precision) -> jax.Array:
    """Whether the first two rows have the claimed slope, and no kink."""
    pair = jax.tree.map(lambda array: array[0], pairs)
    slope, allowed = claim.slope * inward[:, None] * pair.long.step, claim.allowed * pair.long.step
    bend = RESOLVED * abs(pair.short.even) + allowed * pair.ratio + DETECTABLE * pair.rounding
    fits = pair.has_slope(slope, allowed, claim.step[:, None] / pair.long.step, precision.rtol)
    return (fits & (abs(pair.even) <= bend)).all(axis=1)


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
        other_step=chosen.other_step.max(axis=1),
    )
