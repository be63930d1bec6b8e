"""The default's first round for a few inputs in NumPy, where its overhead can exceed f's cost.

It evaluates the same points as `checked.py`, from a table that the shapes settle. If they pass the
check with no allowance for curvature or failures, their slopes are the answer. If not, that file
reads them in full.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from lpjax._base.flat_call import FlatCall
from lpjax._base.layout import Vector
from lpjax._base.types import AnyArray
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.passes import AppliedStencil, Sample
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE
from lpjax._evaluation.values import as_real, difference
from lpjax._steps import long_line, scales
from lpjax._steps.check import Rules, if_small_by_chance
from lpjax._steps.long_line import Prediction, Tolerance
from lpjax._steps.rungs import Rung

# The table has 2d² entries. Beyond this d, the evaluations outweigh any overhead.
_LARGEST_D = 64
_ONE = np.ones(1, np.float32)


class _Table(NamedTuple):
    """A row for each point: both ways along each axis, the long line's four, and x itself.

    Attributes:
        on_axes: The multiple of each input's move.
        on_line: That of the long line's offset, as a column.
        weights: Those of the long line's inputs, with their signs.
        terms: The changes in f at two opposite points → the odd and the even term of their rung.
    """

    on_axes: np.ndarray
    on_line: np.ndarray
    weights: np.ndarray
    terms: np.ndarray


@functools.lru_cache(64)
def _table(d: int, ratio: float, dtype: np.dtype) -> _Table:
    both_ways = np.array([[-1], [1]], dtype)
    on_axes = np.r_[np.kron(np.eye(d, dtype=dtype), both_ways), np.zeros((5, d), dtype)]
    on_line = np.r_[
        np.zeros((2 * d, 1), dtype), both_ways / ratio, both_ways, np.zeros((1, 1), dtype)
    ]
    terms = np.array([[-0.5, 0.5], [0.5, 0.5]], dtype)
    return _Table(on_axes, on_line, np.multiply(*long_line.weights(d, dtype))[:, 0], terms)


def applies(objective: Objective, rules: Rules) -> bool:
    call = objective.call
    is_usual = rules.is_rung and not (rules.is_fragile or rules.searches_all or rules.reads_all)
    is_flat = type(call) is FlatCall and len(call.x) == 1 and not call.members
    return is_usual and is_flat and call.layout.d <= _LARGEST_D and not objective.domain.has_edges


def first_round(
    objective: Objective, rules: Rules, step: Vector
) -> Sample | tuple[Any, Any] | None:
    """A sample that has passed the check; or else what `Objective.at` gives for the first round.

    None says that some input cannot move, and that nothing was evaluated.
    """
    call, dtype, d = objective.call, objective.dtype, objective.call.layout.d
    if not call.on_host:  # A blackbox's points are in float64, which can make this move.
        step = objective.representable(step, rules.stride)
    move, size = rules.stride * step[0], abs(call.x[0]).astype(dtype, copy=False)
    if np.count_nonzero(move * 0 < move) < d:  # That also fails for infinity and NaN.
        return None
    table = _table(d, scales.rung_ratio(objective.eps), dtype)
    offset = table.weights * scales.long_move(objective.eps, size)
    lines = table.on_axes * move + table.on_line * offset
    known = objective.known_centre
    count = len(lines) - (known is not None)
    points = LinePoints(Partial(_rows, lines), count, _ONE, tolerant=True, vital=2 * d)
    (values,), spent = objective.at([points])
    on_axes, centre = values[: 2 * d].reshape(d, 2, -1), known.values if known else values[-1, 0]
    if type(values) is type(centre) is np.ndarray:  # f may close over a traced array.
        # A single output goes without its axis, since NumPy is far quicker with scalars.
        outputs = slice(None) if len(centre) > 1 else 0
        changes = difference(values[: 2 * d + 4, 0, outputs], centre[outputs], dtype).T
        terms = changes.reshape(*changes.shape[:-1], d + 2, 2) @ table.terms
        odd, even = terms[..., 0], terms[..., 1]
        slope, size_at_x = odd[..., :d] / move, abs(as_real(centre[outputs]))
        if _passes(rules.tolerance, odd, even, slope, move, offset, size, size_at_x):
            stencil, slopes = (
                AppliedStencil.of(CENTRAL_DIFFERENCE, objective),
                odd.T[:d].reshape(d, -1),
            )
            return Sample(
                step, stencil, on_axes, slopes, spent, None, centre, [slope.reshape(-1, d)]
            )
    return [on_axes, values[None, 2 * d :, 0]], spent


def _rows(lines: np.ndarray, numbers: AnyArray) -> list[AnyArray]:
    return [lines if len(numbers) == len(lines) else lines[numbers]]


def _passes(
    tolerance: Tolerance,
    odd: AnyArray,
    even: AnyArray,
    slope: AnyArray,
    move: AnyArray,
    offset: AnyArray,
    position: AnyArray,
    size_at_x: AnyArray,
) -> bool:
    """Implies that `check.verdict` passes every input. A value that is not finite fails here.

    The last axis is that of the inputs. In `odd` and `even`, the long line's two rungs follow.
    """
    eps, rtol, _ = tolerance
    change, bend, squares = abs(odd[..., :-2]), abs(even[..., :-2]), slope * slope
    terms = (squares * (scales.SIGNIFICANT * bend < change)) @ np.minimum(position, 1) ** 2
    size = np.maximum(terms**0.5, size_at_x)
    scale = change.max(axis=0) if change.ndim > 1 else change
    least = np.maximum(bend / rtol**0.5, (scales.rounding(eps, size) / rtol)[..., None])
    if np.count_nonzero(least < scale) < least.size:
        columns: AnyArray = np.atleast_2d(slope).T
        typical = if_small_by_chance(tolerance, columns, abs(columns), squares.sum(axis=-1) ** 0.5)
        if not (least < np.maximum(scale, move * typical.T)).all():
            return False
    gains, norm = offset / move, (squares @ (offset * offset)) ** 0.5
    expected = Prediction(slope @ offset, norm, (gains @ gains) ** 0.5, norm, size)
    pair = [Rung(odd.T[n], even.T[n]) for n in (-2, -1)]
    return not np.count_nonzero(long_line.disagrees(tolerance, pair, expected, size))
