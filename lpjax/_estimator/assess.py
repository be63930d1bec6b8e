"""An estimate with error bars, which rest on evaluations at two steps or more."""

import dataclasses
from typing import NamedTuple, cast

import jax

from lpjax._base.layout import Layout, Vector, sharded_like
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.status import Status
from lpjax._base.types import Array, PyTree
from lpjax._estimator.errors import (
    SECOND_STEP,
    ErrorOptions,
    Evidence,
    SecondPass,
    errors_and_status,
)
from lpjax._estimator.pipeline import Job, Run
from lpjax._estimator.recombine import Measurement
from lpjax._evaluation import passes
from lpjax._evaluation.objective import Replicas
from lpjax._evaluation.passes import Pass
from lpjax._steps.check import is_rung
from lpjax._steps.checked import Checked
from lpjax._steps.reading import Reading
from lpjax._steps.replicated import Replicated
from lpjax._steps.searched import measure_noise

# With `rtol`, the cost of the gradient is not known in advance, so the value takes this many keys.
_KEYS_WITH_RTOL = 128


class Assessment(NamedTuple):
    """An estimate with its errors.

    Attributes:
        error: Laid out as `measured.rows` is.
        statuses: The code of each input's status, laid out as x is.
        noise: For each output.
        other_rows: `measured.rows`, with the other slope wherever that depends on the step.
        other_step: Likewise for the step.
    """

    run: Run
    measured: Measurement
    error: Vector
    status: Status
    statuses: Vector
    noise: Array
    spent: Array
    other_rows: Vector
    other_step: Vector


def assess(job: Job, guess: PyTree = None) -> Assessment:
    """Runs `job`, and reads each axis; or else measures the noise and runs it at a second step."""
    settings, objective, design, step = job
    spent, second = 1, None
    if objective.base.replicas:
        spent = _limit_keys_at_x(job) + objective.call.has_aux
    centre = objective.centre.values
    if isinstance(step, Checked):
        job = job._replace(step=(step := dataclasses.replace(step, remembers=True)))
    if isinstance(step, Replicated) or (
        isinstance(step, Checked) and is_rung(design, settings.stencil)
    ):
        run = job._replace(step=dataclasses.replace(step, reads_all=True)).run()
    else:
        (noise, more), run = measure_noise(objective), job.run()
        shorter = [SECOND_STEP * part for part in run.sample.step]
        shorter = passes.rounded(objective, design, shorter)
        sample = Pass(objective, design, run.sample.stencil, shorter).run()
        again = run._replace(sample=sample, reading=None).measurement(guess)
        spent, second = spent + more + sample.spent, SecondPass(sample, again, noise)
    measured = run.measurement(guess)
    evidence = Evidence(
        run.sample, measured, run.reading, second, objective.domain, objective.call.x, centre
    )
    options = ErrorOptions(
        # A bound can force the one-sided stencil, whose order is its number of nodes.
        order=min(settings.stencil.order, len(settings.stencil)),
        eps=objective.eps,
        is_sparse=settings.sparsity is not None,
    )
    error, status, statuses, noise = errors_and_status(design, evidence, options=options)
    others = measured.rows, run.sample.step
    if run.reading is not None:
        others = _at_other_step(design.request.layout, design.stride, *others, run.reading)
    return Assessment(
        run, measured, error, status, statuses, noise, spent + run.sample.spent, *others
    )


def _limit_keys_at_x(job: Job) -> int:
    """The value of a random f gets an eighth of the gradient's cost. Returns its number of keys."""
    objective = job.objective.base
    replicas = cast(Replicas, objective.replicas)
    if objective.known_centre is None:
        count = -(-replicas.count * job.design.request.N // 4)
        count = min(replicas.count, count, _KEYS_WITH_RTOL if job.settings.rtol else count)
        replicas = objective.replicas = replicas._replace(count=count)
    return replicas.count


@jit_without_gradients(static=2)
def _at_other_step(
    layout: Layout, stride: float, rows: Vector, step: Vector, reading: Reading
) -> tuple[Vector, Vector]:
    xp, has_two = namespace(reading), reading.status == "depends on step"
    slopes = xp.where(has_two[..., None], reading.other, xp.nan)
    steps = xp.where(has_two, reading.other_step / stride, xp.nan)
    others = jax.tree.map(
        sharded_like, (layout.split(slopes.mT), layout.split(steps)), (rows, step)
    )
    return jax.tree.map(lambda new, old: xp.where(xp.isnan(new), old, new), others, (rows, step))
