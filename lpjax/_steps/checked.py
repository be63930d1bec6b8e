"""The default step: a first pass, a test of it, and a search on the inputs that fail."""

import math
from typing import NamedTuple, cast

import jax
import numpy as np

from lpjax._base import loops
from lpjax._base.judging import judging
from lpjax._base.layout import broadcast, flattened
from lpjax._base.namespace import (
    namespace,
)
from lpjax._base.pytrees import pytree
from lpjax._evaluation.objective import Trial
from lpjax._steps import first_pass, fixed, long_line
from lpjax._steps.first_pass import Tolerances
from lpjax._steps.long_line import Line, LongLines, Prediction
from lpjax._steps.protocol import Findings, Probe, Sample
from lpjax._steps.scales import RATIO
from lpjax._steps.search import Claim, axis_scales, precision_of
from lpjax._steps.searched import search_for_step
from lpjax.directions._coordinates import follows_axes

State = tuple[Sample, Findings]


class _Doubts(NamedTuple):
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


@pytree
class Checked:
    """For a design that determines the gradient."""

    def apply(self, probe: Probe) -> tuple[Sample, Findings | None]:
        objective, design, call = probe.objective, probe.design, probe.objective.call
        on_axes, d = follows_axes(design), call.layout.d
        count = d if on_axes else design.request.N
        limits = Tolerances(probe.formula, precision_of(objective), count, on_axes, design.stride)
        step = (
            first_pass.first_step(limits, call.dtype, call.x)
            if on_axes
            else fixed.fixed_step(probe)
        )
        scales = axis_scales(objective)
        line = long_line.through_all_inputs(call.layout, scales)
        # The test costs at most half as much as the estimate, so two or three inputs start with one
        # row. That is sharp enough only with digits to spare, and shows no kink in a single input.
        nodes = long_line.one_row(line.nodes) if 1 < d < 4 and objective.eps < 1e-10 else line.nodes
        sample = probe.measure(step, Trial(line.lines, nodes))

        centre = objective.known_centre and objective.centre.values
        jacobian, measured = probe.recombined(sample)
        evidence = sample, jacobian, scales.unit, line._replace(nodes=nodes), centre
        doubts = _weigh(limits, probe.drops_failures, *evidence)
        sample = sample._replace(trial=None)
        if loops.is_ruled_out(doubts.exist):
            return sample._replace(measured=measured), None

        def look_again(state: State) -> State:
            return _look_again(probe, limits, line, doubts, centre, state)

        findings = Findings.none(d, objective.output_size, call.dtype, namespace(doubts))
        return loops.when(doubts.exist, look_again, (sample, findings))


@judging(static=2)
def _weigh(
    limits: Tolerances,
    drops_failures: bool,
    sample: Sample,
    jacobian: jax.Array,
    units: jax.Array,
    line: Line,
    centre: jax.Array | None,
) -> _Doubts:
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
        suspect, alarm = xp.any(suspect) | (alarm & ~xp.any(dropped)), xp.asarray(False)
    exist = alarm | xp.any(suspect)
    return _Doubts(prediction, moves, found.allowed, found.residual, suspect, dropped, alarm, exist)


def _look_again(
    probe: Probe,
    limits: Tolerances,
    line: Line,
    doubts: _Doubts,
    centre: jax.Array | None,
    state: State,
) -> State:
    """After an alarm, the inputs that are not suspect already are tested in √d runs.

    Each input of a run that fails gets two rows of its own, and is searched if those fail too.
    """
    (sample, findings), objective = state, probe.objective
    wanted, claim = doubts.suspect, None
    if limits.on_axes:
        runs, active = _runs(line.lines, doubts)
        values, spent = objective.along(runs, runs.count, line.nodes, active)
        wanted = _at_fault(limits, doubts, Line(runs, line.nodes), active, values)
        claim = Claim(doubts.prediction.jacobian, doubts.allowed, doubts.moves)
        sample = sample._replace(spent=sample.spent + spent)

    def repair(state: State) -> State:
        sample, at_x, spent = state[0], centre, np.int32(0)
        if at_x is None:
            values, spent = objective.along(line.lines, 1, np.zeros(1), wanted.any())
            at_x = values[0, 0]
        axes = _with_bent(doubts, sample, at_x, wanted) if limits.on_axes else wanted
        step, findings, more = search_for_step(probe, at_x, axes, claim)
        sample = probe.remeasure(sample, step, findings.searched)
        return sample._replace(spent=sample.spent + spent + more), findings

    return loops.when(wanted, repair, (sample, findings))


@judging()
def _with_bent(doubts: _Doubts, sample: Sample, centre: jax.Array, wanted: jax.Array) -> jax.Array:
    """The lines that gave the stand-in for f(x) could not show a fault of their own."""
    xp = namespace(centre)
    residual = first_pass.intercepts(sample.rule.nodes, sample.values[: len(wanted)], centre)
    bent = xp.any(abs(residual) > doubts.residual, axis=1) & ~doubts.dropped
    return wanted | (bent & xp.any(wanted))


@judging()
def _runs(lines: LongLines, doubts: _Doubts) -> tuple[LongLines, jax.Array]:
    xp = namespace(lines)
    offset = xp.where(doubts.suspect | doubts.dropped, 0, lines.offset)
    runs = LongLines(lines.layout, math.isqrt(lines.layout.d), offset)
    return runs, xp.any(runs.by_line(offset[:, None]) != 0, axis=1) & doubts.alarm


@judging(static=1)
def _at_fault(
    limits: Tolerances, doubts: _Doubts, line: Line, active: jax.Array, values: jax.Array
) -> jax.Array:
    runs, rows = line.lines, long_line.rows_of(line.nodes, values, doubts.prediction.reference)
    fails = long_line.disagrees(runs, rows, doubts.prediction, limits.precision, limits.on_line)
    return doubts.suspect | ((fails & active[:, 0])[runs.runs] & (runs.offset != 0))
