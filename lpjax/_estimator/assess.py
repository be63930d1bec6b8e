"""An estimate with error bars: the noise is measured, and the directions are evaluated twice."""

from typing import NamedTuple

import jax

from lpjax._base.layout import Vector, layout_of_shapes, sharded_like
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.status import Status
from lpjax._base.types import Array, PyTree
from lpjax._estimator.errors import SECOND_STEP, ErrorOptions, Passes, errors_and_status
from lpjax._estimator.pipeline import Plan, Run
from lpjax._estimator.recombine import Measurement
from lpjax._steps.protocol import SearchResult
from lpjax._steps.searched import measure_noise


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


def assess(plan: Plan, guess: PyTree = None) -> Assessment:
    """Measures the noise, runs `plan`, and repeats it at a shorter step."""
    settings, objective, design = plan.settings, plan.probe.objective, plan.probe.design
    noise, spent = measure_noise(objective)
    run = plan.run()
    second = run._replace(sample=run.probe.repeat(run.sample, SECOND_STEP), search=None)
    measured, again = run.measurement(guess), second.measurement(guess)
    at_x = objective.domain, objective.call.x, objective.centre.values
    passes = Passes((run.sample, second.sample), (measured, again), run.search, *at_x, noise)
    options = ErrorOptions(
        # A bound can force the one-sided stencil, whose order is its number of nodes.
        order=min(settings.stencil.order, len(settings.stencil)),
        eps=objective.eps,
        is_sparse=settings.sparsity is not None,
        is_checked=design.follows_axes and settings.step_for(design).searches,
    )
    error, status, statuses, noise = errors_and_status(design, passes, options=options)
    others = measured.rows, run.sample.step
    if run.search is not None and measured.diagnosis is not None:
        others = _at_other_step(design.stride, *others, run.search, measured.diagnosis.status)
    spent = 1 + spent + run.sample.spent + second.sample.spent
    return Assessment(run, measured, error, status, statuses, noise, spent, *others)


@jit_without_gradients(static=1)
def _at_other_step(
    stride: float, rows: Vector, step: Vector, search: SearchResult, status: Status
) -> tuple[Vector, Vector]:
    xp, layout = namespace(status), layout_of_shapes(row.shape[1:] for row in rows)
    has_two = status == "depends on step"
    slopes = xp.where(has_two[:, None], search.other_slope, xp.nan)
    steps = xp.where(has_two, search.other_step / stride, xp.nan)
    others = jax.tree.map(sharded_like, (layout.split(slopes.T), layout.split(steps)), (rows, step))
    return jax.tree.map(lambda new, old: xp.where(xp.isnan(new), old, new), others, (rows, step))
