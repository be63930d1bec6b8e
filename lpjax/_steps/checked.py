"""The default step: a first pass, a test of it, and a search on the inputs that fail."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Vector
from lpjax._base.namespace import namespace
from lpjax._base.pytrees import pytree
from lpjax._evaluation.objective import Objective, Trial
from lpjax._steps import doubts, first_pass, fixed, long_line
from lpjax._steps.doubts import Doubts
from lpjax._steps.first_pass import Tolerances
from lpjax._steps.protocol import Findings, Probe, Sample
from lpjax._steps.search import Claim, axis_scales, precision_of
from lpjax._steps.searched import search_for_step
from lpjax.directions._coordinates import follows_axes

State = tuple[Sample, Findings]

# Up to this many entries, the memory for a Jacobian's test does not matter.
_SMALL_JACOBIAN = 2**17
_OUTPUTS_IN_SHARE = 64


@pytree
class Checked:
    """For a design that determines the gradient."""

    def apply(self, probe: Probe) -> tuple[Sample, Findings | None]:
        stages = _Stages(probe)
        # A loop holds on to all that any round needs, which is too much for a large Jacobian.
        shares_f = probe.objective.is_compiled and _is_small(probe.objective)
        return (_in_one_loop if shares_f else _in_turn)(stages)


def _is_small(objective: Objective) -> bool:
    return objective.call.layout.d * objective.output_size <= _SMALL_JACOBIAN


class _Stages:
    """What is decided between the rounds in which f is evaluated."""

    def __init__(self, probe: Probe) -> None:
        objective, design, call = probe.objective, probe.design, probe.objective.call
        on_axes, d = follows_axes(design), call.layout.d
        count = d if on_axes else design.request.N
        self.probe = probe
        self._limits = Tolerances(
            probe.formula, precision_of(objective), count, on_axes, design.stride
        )
        self.step = (
            first_pass.first_step(self._limits, call.dtype, call.x)
            if on_axes
            else fixed.fixed_step(probe)
        )
        self._scales = axis_scales(objective)
        self._line = long_line.through_all_inputs(call.layout, self._scales)
        # The test costs at most half as much as the estimate, so two or three inputs start with one
        # row. That is sharp enough only with digits to spare, and shows no kink in a single input.
        nodes = self._line.nodes
        is_short = 1 < d < 4 and objective.eps < 1e-10
        self.trial = Trial(self._line.lines, long_line.one_row(nodes) if is_short else nodes)

    @property
    def centre(self) -> Any:
        """f(x), if anything has needed it so far."""
        return self.probe.objective.known_centre and self.probe.objective.centre.values

    def weigh(self, sample: Sample) -> tuple[Doubts, Any]:
        """The doubts about a first pass, and its estimate as `Sample.measured`."""
        objective = self.probe.objective
        if self._limits.on_axes or not loops.is_staging() or _is_small(objective):
            return self._weigh(sample, self.centre)

        # Dense directions need one verdict. Forming it takes eight arrays of the Jacobian's size,
        # so a large one is weighed in shares, each of which is spread over all outputs.
        def weigh_share(first: jax.Array) -> jax.Array:
            outputs = jnp.minimum(first + np.arange(0, count, shares, dtype=np.int32), count - 1)
            values, trial = (
                cast(jax.Array, a)[:, :, outputs] for a in (sample.values, sample.trial)
            )
            share = sample._replace(values=values, slopes=sample.slopes[:, outputs], trial=trial)
            centre = None if self.centre is None else self.centre[outputs]
            return self._weigh(share, centre)[0].exist

        count = objective.output_size
        shares = -(-count // _OUTPUTS_IN_SHARE)
        exist = loops.map_each(weigh_share, jnp.arange(shares, dtype=jnp.int32)).any()
        return Doubts.of_all(exist), None

    def _weigh(self, sample: Sample, centre: jax.Array | None) -> tuple[Doubts, Any]:
        jacobian, measured = self.probe.recombined(sample, centre)
        line = self._line._replace(nodes=self.trial.nodes)
        evidence = sample, jacobian, self._scales.unit, line, centre
        return doubts.weigh(self._limits, self.probe.drops_failures, *evidence), measured

    def narrow(self, found: Doubts) -> tuple[jax.Array, Any]:
        """The axes to look into, and the evaluations spent on finding them.

        After an alarm, the inputs that are not suspect already are tested in √d runs. That saves
        nothing if all inputs are evaluated in one batch in any case.
        """
        objective, line = self.probe.objective, self._line
        if not self._limits.on_axes:
            return found.suspect, np.int32(0)
        if objective.is_one_batch(objective.call.layout.d):
            return doubts.all_after_alarm(line.lines, found), np.int32(0)
        runs, active = doubts.runs_to_test(line.lines, found)
        values, spent = objective.along(runs, runs.count, line.nodes, active, tolerant=True)
        line = line._replace(lines=runs)
        return doubts.at_fault(self._limits, found, line, active, values), spent

    def search(
        self, sample: Sample, found: Doubts, wanted: jax.Array, centre: jax.Array
    ) -> tuple[Vector, Findings, jax.Array]:
        """Each wanted axis gets two rows of its own, and is searched unless those bear it out."""
        if self.centre is None:  # In a batch, it was evaluated only for the members that want it.
            centre = namespace(centre, wanted).where(wanted.any(), centre, 0)
        if not self._limits.on_axes:
            return search_for_step(self.probe, centre, wanted)
        claim = Claim(found.prediction.jacobian, found.allowed, found.moves)
        axes = doubts.with_bent(found, sample, centre, wanted)
        return search_for_step(self.probe, centre, axes, claim)

    def no_findings(self, xp: Any) -> Findings:
        objective = self.probe.objective
        return Findings.none(
            objective.call.layout.d, objective.output_size, objective.call.dtype, xp
        )


def _in_turn(stages: _Stages) -> tuple[Sample, Findings | None]:
    probe = stages.probe
    sample = probe.measure(stages.step, stages.trial)
    found, measured = stages.weigh(sample)
    sample = sample._replace(trial=None)
    if loops.is_ruled_out(found.exist):
        return sample._replace(measured=measured), None

    def look_again(state: State) -> State:
        wanted, spent = stages.narrow(found)

        def repair(state: State) -> State:
            sample, centre = state[0], stages.centre
            spent: Any = np.int32(0)
            if centre is None:
                values, spent = probe.objective.along(
                    stages.trial.line, 1, np.zeros(1), wanted.any()
                )
                centre = values[0, 0]
            step, findings, more = stages.search(sample, found, wanted, centre)
            return probe.remeasure(sample, step, findings.searched).plus(spent + more), findings

        return loops.when(wanted, repair, (state[0].plus(spent), state[1]))

    return loops.when(found.exist, look_again, (sample, stages.no_findings(namespace(found))))


class _Round(NamedTuple):
    """`step` is to be measured on `axes`, and the trial where it is `tried`."""

    number: jax.Array
    step: Vector
    axes: jax.Array
    tried: jax.Array
    sample: Sample
    doubts: Doubts
    wanted: jax.Array
    findings: Findings


def _in_one_loop(stages: _Stages) -> tuple[Sample, Findings]:
    """The same, with the first pass, f(x) and the last pass as rounds of a loop.

    XLA compiles f once for each place in which it stands, and this leaves one beside the search.
    """
    probe, (line, nodes, _) = stages.probe, stages.trial
    probe.prepare()
    sample = jax.eval_shape(lambda: probe.measure(stages.step, stages.trial))
    found, d = jax.eval_shape(stages.weigh, sample)[0], probe.objective.call.layout.d
    sample, found = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), (sample, found))
    untried, lacks_centre = jnp.zeros(len(nodes), bool), stages.centre is None

    def after_first_pass(now: _Round) -> _Round:
        found = stages.weigh(now.sample)[0]
        nothing = jnp.zeros_like(now.wanted), jnp.int32(0)
        wanted, spent = loops.when(found.exist, lambda _: stages.narrow(found), nothing)
        tried = untried.at[0].set(wanted.any() & lacks_centre)
        return now._replace(tried=tried, sample=now.sample.plus(spent), doubts=found, wanted=wanted)

    def search(now: _Round) -> _Round:
        centre = cast(jax.Array, now.sample.trial)[0, 0] if lacks_centre else stages.centre
        step, findings, spent = stages.search(now.sample, now.doubts, now.wanted, centre)
        sample = now.sample.plus(spent)
        return now._replace(step=step, axes=findings.searched, sample=sample, findings=findings)

    def one_round(now: _Round) -> _Round:
        trial = Trial(line, jnp.where(now.number == 0, nodes, 0), now.tried)
        sample = probe.remeasure(now.sample, now.step, now.axes, trial)
        now = now._replace(axes=jnp.zeros(d, bool), tried=untried, sample=sample)
        now = loops.when(now.number == 0, after_first_pass, now)
        now = loops.when(now.wanted & (now.number == int(lacks_centre)), search, now)
        return now._replace(number=now.number + 1)

    step, findings = probe.times_sigma(stages.step), stages.no_findings(jnp)
    first = _Round(
        jnp.int32(0), step, jnp.ones(d, bool), ~untried, sample, found, found.suspect, findings
    )
    last = loops.refine(
        one_round, first, 2 + lacks_centre, lambda now: now.axes.any() | now.tried.any()
    )
    return last.sample._replace(trial=None), last.findings
