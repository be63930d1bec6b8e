"""Which entries of a first pass are in doubt, by their own values or by those of a long line."""

import math
from typing import NamedTuple, cast

import jax

from lpjax._base.layout import broadcast, flattened
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._steps import first_pass, long_line
from lpjax._steps.first_pass import Tolerances
from lpjax._steps.long_line import Line, LongLines, Prediction
from lpjax._steps.protocol import Sample
from lpjax._steps.scales import RATIO


class Doubts(NamedTuple):
    """What the first round says.

    Attributes:
        moves: The length of each axis's step.
        allowed: As `Evidence` has it.
        residual: Likewise.
        suspect: The axes to search in any case; with dense directions, one flag for all.
        dropped: The axes that failed, and are not to be tried again.
        alarm: Whether the long line disagrees, so that any other axis may be at fault.
        exist: Whether anything calls for a second look.
    """

    prediction: Prediction
    moves: jax.Array
    allowed: jax.Array
    residual: jax.Array
    suspect: jax.Array
    dropped: jax.Array
    alarm: jax.Array
    exist: jax.Array

    @classmethod
    def of_all(cls, exist: jax.Array) -> "Doubts":
        """For dense directions, which are searched together or not at all."""
        return cls._make([None] * len(cls._fields))._replace(suspect=exist, exist=exist)


@jit_without_gradients(static=2)
def weigh(
    limits: Tolerances,
    drops_failures: bool,
    sample: Sample,
    jacobian: jax.Array,
    units: jax.Array,
    line: Line,
    centre: jax.Array | None,
) -> Doubts:
    xp = namespace(jacobian)
    reference = first_pass.reference(limits, sample) if centre is None else centre
    rows = long_line.rows_of(line.nodes, cast(jax.Array, sample.trial), reference)
    moves = limits.stride * flattened(broadcast(sample.step, line.lines.layout))
    ratio = xp.fmin(moves / abs(line.lines.offset), 1 / RATIO)
    found = first_pass.weigh(
        limits, sample, jacobian, units, ratio, rows, reference, centre is not None
    )
    dropped = found.failed & drops_failures
    suspect = (found.suspect | found.failed) & ~dropped

    rounding = found.rounding if limits.on_axes else xp.zeros_like(jacobian)
    prediction = Prediction(reference, jacobian, rounding, ratio)
    alarm = long_line.disagrees(line.lines, rows, prediction, limits.precision, limits.on_line)[0]
    if limits.on_axes:
        suspect = suspect & (moves > 0)
    else:  # Every entry rests on every direction.
        suspect, alarm = suspect.any() | (alarm & ~dropped.any()), xp.asarray(False)
    exist = alarm | suspect.any()
    return Doubts(prediction, moves, found.allowed, found.residual, suspect, dropped, alarm, exist)


@jit_without_gradients()
def with_bent(doubts: Doubts, sample: Sample, centre: jax.Array, wanted: jax.Array) -> jax.Array:
    """The lines that gave the stand-in for f(x) could not show a fault of their own."""
    residual = first_pass.intercepts(sample.rule.nodes, sample.values[: len(wanted)], centre)
    bent = (abs(residual) > doubts.residual).any(axis=1) & ~doubts.dropped
    return wanted | (bent & wanted.any())


@jit_without_gradients()
def all_after_alarm(lines: LongLines, doubts: Doubts) -> jax.Array:
    return doubts.suspect | (doubts.alarm & ~doubts.dropped & (lines.offset != 0))


@jit_without_gradients()
def runs_to_test(lines: LongLines, doubts: Doubts) -> tuple[LongLines, jax.Array]:
    xp = namespace(lines)
    offset = xp.where(doubts.suspect | doubts.dropped, 0, lines.offset)
    runs = LongLines(lines.layout, math.isqrt(lines.layout.d), offset)
    return runs, (runs.by_line(offset[:, None]) != 0).any(axis=1) & doubts.alarm


@jit_without_gradients(static=1)
def at_fault(
    limits: Tolerances, doubts: Doubts, line: Line, active: jax.Array, values: jax.Array
) -> jax.Array:
    runs, rows = line.lines, long_line.rows_of(line.nodes, values, doubts.prediction.reference)
    fails = long_line.disagrees(runs, rows, doubts.prediction, limits.precision, limits.on_line)
    return doubts.suspect | ((fails & active[:, 0])[runs.runs] & (runs.offset != 0))
