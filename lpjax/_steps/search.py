"""The step search: it fills a table for each axis, a row at a time, and reads the step from it.

To search along other lines, pass f as `Restricted` to them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import batch, loops
from lpjax._base.layout import Layout, Vector, flattened
from lpjax._base.namespace import compiled, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import AxisLines, Objective
from lpjax._evaluation.stencil import Stencil
from lpjax._steps import choice, next_row, table
from lpjax._steps.choice import Choice, SearchOptions
from lpjax._steps.protocol import SearchResult
from lpjax._steps.scales import RATIO, Scales, scales_of
from lpjax._steps.table import (
    CENTRAL,
    DETECTABLE,
    MAX_RELATIVE_MISFIT,
    ONE_SIDED,
    Pairs,
    Precision,
    Rows,
)

# Axes are searched together up to this many entries of the Jacobian, since each has a table.
_TABLE_ENTRIES = 2**13
# For a blackbox more are taken, to keep an executor busy.
_HOST_TABLE_ENTRIES = 2**15
# A table has at least this height, since the two shortest pairs are read even if they are empty.
_FIRST_ROWS = 3


class Candidate(NamedTuple):
    """Slopes that need no search if two rows confirm them to within `atol`.

    Both are (axis, output). `step` is the move at which each axis's were found.
    """

    slope: Array
    atol: Array
    step: Array


class _Axes(NamedTuple):
    """What is given for each axis."""

    number: Array
    wanted: Array | bool
    scales: Scales
    candidate: Candidate | None


class _State(NamedTuple):
    """`step` is that of each axis's next row, or zero."""

    rows: Rows
    step: Array
    result: SearchResult
    spent: AnyArray


def precision_of(objective: Objective) -> Precision:
    return Precision(objective.eps, float(jnp.finfo(objective.call.dtype).eps))


def axis_scales(objective: Objective, derivative: int = 1) -> Scales:
    extents = objective.domain.extents(objective.call.layout.d, objective.call.dtype)
    return _scales(objective.eps, derivative, objective.positions(), extents)


@jit_without_gradients(static=2)
def _scales(
    eps: float, derivative: int, positions: tuple[Vector, Vector], extents: tuple[Array, ...]
) -> Scales:
    return scales_of(eps, derivative, *map(flattened, positions), *extents)


def options_for(objective: Objective, stencil: Stencil) -> SearchOptions:
    return SearchOptions(stencil, precision_of(objective), catches_errors=objective.call.on_host)


def search(
    objective: Objective,
    options: SearchOptions,
    centre: Array,
    wanted: Array | bool = True,
    candidate: Candidate | None = None,
    scales: Scales | None = None,
    padded_to: int = 1,
) -> tuple[SearchResult, Array]:
    """Searches the `wanted` axes, and returns the result and the evaluations spent.

    If the same program searches several axes elsewhere, a search of one can be `padded_to` their
    number with copies of itself. XLA compiles equal kernels only once, so that saves time.
    """
    call = objective.call
    scales = axis_scales(objective, options.stencil.derivative) if scales is None else scales
    numbers: AnyArray = np.arange(call.layout.d, dtype=np.int32)
    axes = _Axes(numbers, wanted, scales, candidate)
    if padded_to > 1 and loops.is_staging():
        width = _width(objective, padded_to)
        copies = jax.tree.map(lambda a: jnp.broadcast_to(a, width) if np.ndim(a) else a, axes)
        found, spent = _fill_table(objective, options, centre, 1, copies)
        return SearchResult(*(array[:1] for array in found)), spent
    if not (call.on_host and call.x_in_numpy and np.ndim(wanted)):
        return _search_in_chunks(objective, options, centre, axes)

    # Here a new shape compiles nothing, so axes that no member of a batch wants are left out.
    kept: AnyArray = wanted.stacked.any(axis=-1) if isinstance(wanted, batch.Batched) else wanted
    nothing = _empty_result(call.layout.d, centre, scales.start.dtype)
    if not kept.any():
        return nothing, np.int32(0)  # type: ignore[return-value]
    kept_axes = jax.tree.map(lambda a: a[kept], axes)
    found, spent = _search_in_chunks(objective, options, centre, kept_axes)
    places = kept.cumsum() - 1
    return _where(kept, SearchResult(*(array[places] for array in found)), nothing), spent


def _width(objective: Objective, count: int) -> int:
    """How many of `count` axes share a table."""
    entries = _HOST_TABLE_ENTRIES if objective.call.on_host else _TABLE_ENTRIES
    return min(max(entries // objective.output_size, 1), count)


def _search_in_chunks(
    objective: Objective, options: SearchOptions, centre: Array, axes: _Axes
) -> tuple[SearchResult, Array]:
    count = len(axes.number)
    size = _width(objective, count)
    filled = functools.partial(_fill_table, objective, options, centre, size)
    if size == count:
        return filled(axes)
    parts, treedef = jax.tree.flatten(_in_chunks(size, axes))
    found = loops.map_each(lambda *part: filled(jax.tree.unflatten(treedef, part)), *parts)
    return _joined(count, *found)


def _fill_table(
    objective: Objective, options: SearchOptions, centre: Array, count: int, axes: _Axes
) -> tuple[SearchResult, Array]:
    """Fills one table. It has `count` axes, or copies of one."""

    def add_row(state: _State) -> _State:
        lines, nodes, active = _points_of_row(objective.call.layout, axes, state.step)
        values, spent = objective.along(lines, count, nodes[:count], active[:count], tolerant=True)
        if count < len(nodes):
            values = jnp.broadcast_to(values, (len(nodes), *values.shape[1:]))
        state = state._replace(rows=_with_spare_row(state.rows))
        with_row = functools.partial(_with_row, options)
        return batch.only_where(active, with_row, state, axes, nodes, values, centre, spent)

    state = loops.while_pending(
        add_row, _initial_state(axes, centre), next_row.MAX_ROWS, lambda state: state.step > 0
    )
    return state.result, state.spent


def _with_spare_row(rows: Rows) -> Rows:
    """A table on NumPy starts small, and grows as it fills."""
    if len(rows.step) == next_row.MAX_ROWS or not loops.anywhere(rows.step[-1] > 0):
        return rows
    xp = namespace(rows)
    return Rows(*(xp.concatenate([a, np.full((1, *a.shape[1:]), np.nan, a.dtype)]) for a in rows))


@compiled("size")
def _in_chunks(size: int, axes: _Axes) -> _Axes:
    """Padded with axes that are not wanted."""
    xp = namespace(axes)

    def split(array: Array) -> Array:
        padding = xp.zeros((-len(array) % size, *array.shape[1:]), array.dtype)
        return xp.concatenate([array, padding]).reshape(-1, size, *array.shape[1:])

    wanted = xp.broadcast_to(axes.wanted, axes.number.shape)
    return jax.tree.map(split, axes._replace(wanted=wanted))


@compiled("d")
def _joined(d: int, result: SearchResult, spent: Array) -> tuple[SearchResult, Array]:
    joined = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:d], result)
    return joined, spent.sum(dtype=np.int32)


@jit_without_gradients()
def _initial_state(axes: _Axes, centre: Array) -> _State:
    xp = namespace(centre)
    start, count = axes.scales.start, len(axes.number)
    wanted = axes.wanted & (start > 0) & xp.isfinite(centre).all(axis=1).any()
    sizes = (1, 1, len(centre), len(centre))
    height = _FIRST_ROWS if xp is np else next_row.MAX_ROWS
    rows = Rows(*(xp.full((height, count, size), xp.nan, start.dtype) for size in sizes))
    result = _empty_result(count, centre, start.dtype)
    return _State(rows, xp.where(wanted, start / RATIO, 0), result, np.int32(0))


def _empty_result(count: int, centre: Array, dtype: np.dtype) -> SearchResult:
    xp = namespace(centre)
    result = SearchResult.empty(count, len(centre), dtype, xp)
    defined = xp.isfinite(centre).all(axis=1)
    return result._replace(slope=xp.where(defined[None], result.slope, xp.nan))


@jit_without_gradients(static=1)
def _points_of_row(layout: Layout, axes: _Axes, step: Array) -> tuple[AxisLines, Array, Array]:
    xp = namespace(step)
    node = xp.where(step <= axes.scales.both_ways, CENTRAL, ONE_SIDED).astype(step.dtype)
    nodes = xp.stack([node, xp.ones_like(node)], axis=1)
    return AxisLines(layout, axes.number, axes.scales.inward * step), nodes, (step > 0)[:, None]


def _with_row(
    options: SearchOptions,
    state: _State,
    axes: _Axes,
    nodes: Array,
    values: Array,
    centre: Array,
    spent: Array,
) -> _State:
    # The old result stays outside `_advance`, so that JAX can drop the fields that go unused.
    rows, step, found = _advance(options, state.rows, state.step, axes, nodes, values, centre)
    result = state.result if found is None else _where(state.step > 0, found, state.result)
    return _State(rows, step, result, state.spent + spent)


@jit_without_gradients(static=1)
def _advance(
    options: SearchOptions,
    rows: Rows,
    step: Array,
    axes: _Axes,
    nodes: Array,
    values: Array,
    centre: Array,
) -> tuple[Rows, Array, SearchResult | None]:
    """The table with the row at `step`, the step of the next row, and the result so far."""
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
    pairs = table.pairs_of(rows, size, scales.position, options.precision)
    chosen = choice.choose(options, pairs, scales, size)
    following = xp.where(
        count == 1, scales.start, next_row.next_step(options, pairs, chosen, scales, size)
    )
    searched = active
    if axes.candidate is not None:
        confirmed = _is_confirmed(pairs, axes.candidate, scales.inward, options.precision)
        searched = searched & ~((count == 2) & confirmed)
    found = _result(options.stencil, chosen, axes.scales.inward, searched)
    found = found._replace(slope=xp.where(defined[None], found.slope, xp.nan))
    return rows, xp.where(searched, following, 0), found


@compiled()
def _where(active: Array, new: SearchResult, old: SearchResult) -> SearchResult:
    """`new` on the `active` axes, and `old` on the others."""
    xp = namespace(active)
    pairs = zip(new, old, strict=True)
    return SearchResult(
        *(xp.where(active if a.ndim == 1 else active[:, None], a, b) for a, b in pairs)
    )


def _is_confirmed(pairs: Pairs, candidate: Candidate, inward: Array, precision: Precision) -> Array:
    """Whether the first two rows have the candidate's slope, and no kink."""
    pair = jax.tree.map(lambda array: array[0], pairs)
    linear = candidate.slope * inward[:, None] * pair.long.step
    atol = candidate.atol * pair.long.step
    fits = pair.confirms(linear, atol, candidate.step[:, None] / pair.long.step, precision.rtol)
    quadratic_atol = MAX_RELATIVE_MISFIT * abs(pair.short.quadratic) + atol * pair.ratio
    quadratic_atol = quadratic_atol + DETECTABLE * pair.rounding
    return (fits & (abs(pair.quadratic_residual) <= quadratic_atol)).all(axis=1)


def _result(stencil: Stencil, chosen: Choice, inward: Array, searched: Array) -> SearchResult:
    step, error = choice.shared_step(stencil, chosen)
    sign = inward[:, None] ** stencil.derivative
    return SearchResult(
        searched=searched,
        step=step,
        slope=sign * chosen.slope,
        slope_error=chosen.slope_error,
        error=error + chosen.kink,
        min_scale=chosen.min_scale,
        noise=chosen.noise,
        not_smooth=chosen.not_smooth | (chosen.kink > error),
        plateau=chosen.plateau,
        other_slope=sign * chosen.other_slope,
        other_step=chosen.other_step.max(axis=1),
    )
