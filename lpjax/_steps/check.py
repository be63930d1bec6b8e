"""Which entries of a first pass may be wrong, by their own values or by those of a long line."""

import math
from typing import NamedTuple, cast

from lpjax._base.layout import broadcast, flattened
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.types import Array
from lpjax._evaluation.slopes import Sample
from lpjax._steps import line_check, long_line
from lpjax._steps.line_check import Tolerances
from lpjax._steps.long_line import LongLines, Prediction
from lpjax._steps.scales import RATIO
from lpjax._steps.table import Rows


class Check(NamedTuple):
    """The outcome of checking a first pass.

    Attributes:
        moves: The length of each axis's step.
        atol: As in `LineChecks`.
        intercept_atol: Likewise.
        suspect: The axes to search in any case; with dense directions, one flag for all.
        dropped: The axes on which f failed, and which are not to be tried again.
        line_disagrees: Whether the long line does, so that any other axis may be at fault.
        failed: Whether anything calls for more evaluations.
    """

    prediction: Prediction
    moves: Array
    atol: Array
    intercept_atol: Array
    suspect: Array
    dropped: Array
    line_disagrees: Array
    failed: Array

    @classmethod
    def of_all(cls, failed: Array) -> "Check":
        """For dense directions, which are searched together or not at all."""
        return cls._make([None] * len(cls._fields))._replace(suspect=failed, failed=failed)


@jit_without_gradients(static=2)
def check_first_pass(
    tolerances: Tolerances,
    drops_failures: bool,
    sample: Sample,
    rows_of_estimate: list[Array],
    units: Array,
    line: LongLines,
    centre: Array | None,
) -> Check:
    """`sample.trial` holds the values on `line`, and `centre` is f(x) if that is known."""
    xp, jacobian = namespace(rows_of_estimate), flattened(rows_of_estimate, leading=1).T
    reference = line_check.typical_intercept(sample, tolerances.count) if centre is None else centre
    rows = long_line.rows_of(line.nodes, cast(Array, sample.trial), reference)
    moves = tolerances.stride * flattened(broadcast(sample.step, line.layout))
    ratio = xp.fmin(moves / abs(line.offset), 1 / RATIO)
    own = line_check.check_lines(
        tolerances, sample, jacobian, units, ratio, rows, reference, centre is not None
    )
    dropped = own.failed & drops_failures
    suspect = (own.suspect | own.failed) & ~dropped

    rounding = own.rounding if tolerances.on_axes else xp.zeros_like(jacobian)
    prediction = Prediction(reference, jacobian, rounding, ratio)
    disagrees = _disagrees(tolerances, line, rows, prediction)[0]
    if tolerances.on_axes:
        suspect = suspect & (moves > 0)
    else:  # Every entry rests on every direction.
        suspect, disagrees = suspect.any() | (disagrees & ~dropped.any()), xp.asarray(False)
    failed = disagrees | suspect.any()
    return Check(
        prediction, moves, own.atol, own.intercept_atol, suspect, dropped, disagrees, failed
    )


def _disagrees(
    tolerances: Tolerances, lines: LongLines, rows: Rows, prediction: Prediction
) -> Array:
    precision, rtol = tolerances.precision, tolerances.long_line_rtol
    return long_line.disagrees(lines, rows, prediction, precision, rtol)


@jit_without_gradients()
def with_wrong_intercepts(check: Check, sample: Sample, centre: Array, wanted: Array) -> Array:
    """`wanted`, and the axes whose intercepts turn out to be off, now that f(x) is known.

    The lines that gave the substitute for f(x) could not show a fault of their own.
    """
    residual = line_check.intercepts(sample.stencil.nodes, sample.values[: len(wanted)], centre)
    is_off = (abs(residual) > check.intercept_atol).any(axis=1) & ~check.dropped
    return wanted | (is_off & wanted.any())


@jit_without_gradients()
def possible_axes(line: LongLines, check: Check) -> Array:
    """The suspect axes; and if the long line disagrees, all others that it moves."""
    return check.suspect | (check.line_disagrees & ~check.dropped & (line.offset != 0))


@jit_without_gradients()
def split_into_blocks(line: LongLines, check: Check) -> tuple[LongLines, Array]:
    """√d long lines through the axes that are not suspect already; and which to evaluate."""
    offset = namespace(line).where(check.suspect | check.dropped, 0, line.offset)
    lines = LongLines(line.layout, math.isqrt(line.layout.d), offset, line.nodes)
    return lines, (lines.by_line(offset[:, None]) != 0).any(axis=1) & check.line_disagrees


@jit_without_gradients(static=1)
def axes_of_failed_blocks(
    tolerances: Tolerances, check: Check, lines: LongLines, active: Array, values: Array
) -> Array:
    """The suspect axes, and those of every block whose line disagrees."""
    rows = long_line.rows_of(lines.nodes, values, check.prediction.reference)
    fails = _disagrees(tolerances, lines, rows, check.prediction) & active[:, 0]
    return check.suspect | (fails[lines.blocks] & (lines.offset != 0))
