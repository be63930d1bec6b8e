"""The pipeline along given lines only: one tangent, or groups of columns that share no row."""

import dataclasses

from lpjax._base.arguments import Call
from lpjax._base.layout import Layout, Vector, broadcast, largest
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, divided, namespace, stop_gradient
from lpjax._base.types import Array
from lpjax._estimator import pipeline
from lpjax._estimator.options import Settings
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.restricted import Restricted
from lpjax._steps import initial
from lpjax._steps.checked import Checked
from lpjax._steps.scales import balanced_step
from lpjax._steps.sizes import RELATIVE_STEP
from lpjax._steps.step import Given
from lpjax.directions._coordinates import SEPARATE_AXES


def objective_and_units(call: Call, settings: Settings) -> tuple[Objective, Vector]:
    """f, and for each coordinate its given step or else max(1, |x|)."""
    objective = settings.objective(call, settings.step or Checked())
    units = initial.units(call.x, call.dtype)
    if settings.h is None:
        return objective, units
    usual = (
        RELATIVE_STEP
        if settings.replications
        else balanced_step(objective.eps, settings.stencil.order)
    )
    pairs = zip(call.per_part("h", settings.h), call.unjoined(units), strict=True)
    steps = call.spread(usual * a if h is None else call.array(h, call.dtype) for h, a in pairs)
    return objective, objective.representable(broadcast(steps, call.layout), 1.0)


def along_axes(restricted: Restricted, settings: Settings) -> pipeline.Job:
    """The usual estimate for `restricted`, whose units hold the step already if that is given."""
    _ = restricted.centre  # So few lines say little without f(x).
    settings = dataclasses.replace(settings, directions=SEPARATE_AXES)
    design = pipeline.draw(restricted.call, settings, None)
    if settings.h is not None:
        settings = dataclasses.replace(settings, step=Given(1 / design.stride))
    return pipeline.Job(settings, restricted, design, settings.step_for(design))


@compiled("layout")
def normalised(tangent: Vector, units: Vector, layout: Layout) -> tuple[Vector, Array]:
    """`tangent`, divided so that its longest move is one unit; and the divisor."""
    xp = namespace(units)
    relative = [abs(v) / xp.where(v == 0, 1, unit) for v, unit in zip(tangent, units, strict=True)]
    size = stop_gradient(largest(relative, layout))
    return [divided(v, per_member(xp.where(size > 0, size, 1))) for v in tangent], size
