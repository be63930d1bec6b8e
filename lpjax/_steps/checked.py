"""The default step: a first pass, a check of it, and a search along the axes that fail."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Vector
from lpjax._base.namespace import namespace
from lpjax._base.pytrees import pytree
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation.objective import Objective, Trial
from lpjax._evaluation.slopes import Sample
from lpjax._steps import check, initial, long_line
from lpjax._steps.check import Check
from lpjax._steps.line_check import Tolerances
from lpjax._steps.probe import Probe
from lpjax._steps.protocol import SearchResult, Step
from lpjax._steps.scales import has_spare_digits
from lpjax._steps.search import Candidate, axis_scales, precision_of
from lpjax._steps.searched import search_for_step

State = tuple[Sample, SearchResult]

# A check takes eight arrays of the Jacobian's size. Up to this size, that memory does not matter.
_SMALL_JACOBIAN = 2**17
# A larger Jacobian is checked this many outputs at a time.
_OUTPUTS_PER_CHUNK = 64


@pytree
class Checked(Step):
    """For a design that determines the gradient."""

    searches = True

    def apply(self, probe: Probe) -> tuple[Sample, SearchResult | None]:
        # A loop holds on to all that any round needs, which is too much for a large Jacobian.
        if probe.objective.is_compiled and _is_small(probe.objective):
            return _in_one_loop(_Stages(probe))
        return _in_sequence(_Stages(probe))


def _is_small(objective: Objective) -> bool:
    return objective.call.layout.d * objective.output_size <= _SMALL_JACOBIAN


class _Stages:
    """The decisions between the rounds in which f is evaluated.

    Attributes:
        step: That of the first pass.
        trial: The points on the long line, which are evaluated with the first pass.
    """

    def __init__(self, probe: Probe) -> None:
        objective, design, call = probe.objective, probe.design, probe.objective.call
        d, on_axes = call.layout.d, design.follows_axes
        count, precision = d if on_axes else design.request.N, precision_of(objective)
        self.probe = probe
        self._tolerances = Tolerances(probe.stencil, precision, count, on_axes, design.stride)
        if on_axes:
            order = probe.stencil.order
            self.step = initial.axis_step(objective.eps, order, design.stride, call.dtype, call.x)
        else:
            self.step = initial.unchecked_step(probe)
        self._scales = axis_scales(objective)
        self._line = self._first_line = long_line.through_all_inputs(call.layout, self._scales)
        # The check costs at most half as much as the estimate, so two or three inputs start with
        # one row. That is precise enough only in float64, and shows no kink in a single input.
        if d in (2, 3) and has_spare_digits(objective.eps):
            nodes = long_line.one_row(self._line.nodes)
            self._first_line = dataclasses.replace(self._line, nodes=nodes)
        self.trial = Trial(self._first_line, self._first_line.nodes)

    @property
    def centre(self) -> AnyArray:
        """f(x), if anything has needed it so far; else None."""
        return self.probe.objective.known_centre and self.probe.objective.centre.values

    def check(self, sample: Sample) -> tuple[Check, Any]:
        """The check of a first pass, and its estimate as `Sample.measured`."""
        objective = self.probe.objective
        if self._tolerances.on_axes or not loops.is_staging() or _is_small(objective):
            return self._check(sample, self.centre)

        # Dense directions need only one flag. Each chunk is spread over all outputs.
        count = objective.output_size
        chunks = -(-count // _OUTPUTS_PER_CHUNK)

        def chunk_fails(first: Array) -> Array:
            outputs = jnp.minimum(first + np.arange(0, count, chunks, dtype=np.int32), count - 1)
            values, trial = (cast(Array, a)[:, :, outputs] for a in (sample.values, sample.trial))
            chunk = sample._replace(values=values, slopes=sample.slopes[:, outputs], trial=trial)
            return self._check(chunk, None if self.centre is None else self.centre[outputs])[
                0
            ].failed

        failed = loops.map_each(chunk_fails, jnp.arange(chunks, dtype=jnp.int32)).any()
        return Check.of_all(failed), None

    def _check(self, sample: Sample, centre: Array | None) -> tuple[Check, Any]:
        measured = self.probe.recombine(sample, centre)
        arrays = sample, measured.rows, self._scales.unit, self._first_line, centre
        return check.check_first_pass(
            self._tolerances, self.probe.drops_failures, *arrays
        ), measured

    def locate(self, found: Check) -> tuple[Array, AnyArray]:
        """The axes that may be at fault, and the evaluations spent on finding them.

        If the long line disagrees, the axes are tested in √d blocks. That saves nothing if all
        axes are evaluated in one batch in any case.
        """
        objective = self.probe.objective
        if not self._tolerances.on_axes:
            return found.suspect, np.int32(0)
        if objective.is_one_batch(objective.call.layout.d):
            return check.possible_axes(self._line, found), np.int32(0)
        lines, active = check.split_into_blocks(self._line, found)
        values, spent = objective.along(lines, lines.count, lines.nodes, active, tolerant=True)
        return check.axes_of_failed_blocks(self._tolerances, found, lines, active, values), spent

    def search(
        self, sample: Sample, found: Check, wanted: Array, centre: Array
    ) -> tuple[Vector, SearchResult, Array]:
        """Each wanted axis gets two rows of its own, and is searched unless those confirm it."""
        if self.centre is None:  # In a batch, it was evaluated only for the members that want it.
            centre = namespace(centre, wanted).where(wanted.any(), centre, 0)
        if not self._tolerances.on_axes:
            return search_for_step(self.probe, centre, wanted)
        candidate = Candidate(found.prediction.jacobian, found.atol, found.moves)
        axes = check.with_wrong_intercepts(found, sample, centre, wanted)
        return search_for_step(self.probe, centre, axes, candidate)

    def empty_result(self, xp: ModuleType) -> SearchResult:
        call = self.probe.objective.call
        return SearchResult.empty(call.layout.d, self.probe.objective.output_size, call.dtype, xp)


def _in_sequence(stages: _Stages) -> tuple[Sample, SearchResult | None]:
    """Measure, check, and only on a failure: locate, search and measure again."""
    probe, line = stages.probe, stages.trial.line
    sample = probe.measure(stages.step, stages.trial)
    found, measured = stages.check(sample)
    sample = sample._replace(trial=None)
    if loops.is_ruled_out(found.failed):
        return sample._replace(measured=measured), None

    def after_failure(state: State) -> State:
        wanted, spent = stages.locate(found)

        def repair(state: State) -> State:
            sample, centre = state[0], stages.centre
            if centre is None:
                values, spent = probe.objective.along(line, 1, np.zeros(1), wanted.any())
                sample, centre = sample.plus(spent), values[0, 0]
            step, result, spent = stages.search(sample, found, wanted, centre)
            return probe.remeasure(sample, step, result.searched).plus(spent), result

        return loops.when(wanted, repair, (state[0].plus(spent), state[1]))

    return loops.when(found.failed, after_failure, (sample, stages.empty_result(namespace(found))))


class _Round(NamedTuple):
    """The state of `_in_one_loop`.

    Attributes:
        step: The step at which this round measures the flagged `axes`.
        trial_nodes: Flags for the points of the trial that it evaluates.
        wanted: The axes to search.
    """

    number: Array
    step: Vector
    axes: Array
    trial_nodes: Array
    sample: Sample
    check: Check
    wanted: Array
    result: SearchResult


def _in_one_loop(stages: _Stages) -> tuple[Sample, SearchResult]:
    """`_in_sequence`, with the first pass, f(x) and the last pass as the rounds of a loop.

    XLA compiles f once for each place in which it stands, and this leaves one beside the search.
    f(x) is evaluated as a trial point whose node is zero.
    """
    probe, (line, nodes, _) = stages.probe, stages.trial
    probe.evaluate_baseline()
    sample = jax.eval_shape(lambda: probe.measure(stages.step, stages.trial))
    found, d = jax.eval_shape(stages.check, sample)[0], probe.objective.call.layout.d
    sample, found = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), (sample, found))
    no_nodes, lacks_centre = jnp.zeros(len(nodes), bool), stages.centre is None

    def after_first_pass(now: _Round) -> _Round:
        found = stages.check(now.sample)[0]
        nothing = jnp.zeros_like(now.wanted), jnp.int32(0)
        wanted, spent = loops.when(found.failed, lambda _: stages.locate(found), nothing)
        at_x = no_nodes.at[0].set(wanted.any() & lacks_centre)
        sample = now.sample.plus(spent)
        return now._replace(trial_nodes=at_x, sample=sample, check=found, wanted=wanted)

    def search(now: _Round) -> _Round:
        centre = cast(Array, now.sample.trial)[0, 0] if lacks_centre else stages.centre
        step, result, spent = stages.search(now.sample, now.check, now.wanted, centre)
        sample = now.sample.plus(spent)
        return now._replace(step=step, axes=result.searched, sample=sample, result=result)

    def one_round(now: _Round) -> _Round:
        trial = Trial(line, jnp.where(now.number == 0, nodes, 0), now.trial_nodes)
        sample = probe.remeasure(now.sample, now.step, now.axes, trial)
        now = now._replace(axes=jnp.zeros(d, bool), trial_nodes=no_nodes, sample=sample)
        now = loops.when(now.number == 0, after_first_pass, now)
        now = loops.when(now.wanted & (now.number == int(lacks_centre)), search, now)
        return now._replace(number=now.number + 1)

    def is_pending(now: _Round) -> Array:
        return now.axes.any() | now.trial_nodes.any()

    step, result = probe.times_sigma(stages.step), stages.empty_result(jnp)
    all_axes = jnp.ones(d, bool)
    first = _Round(jnp.int32(0), step, all_axes, ~no_nodes, sample, found, found.suspect, result)
    last = loops.while_pending(one_round, first, 2 + lacks_centre, is_pending)
    return last.sample._replace(trial=None), last.result
