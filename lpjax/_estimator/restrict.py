"""The pipeline along given lines only: one tangent, or groups of columns that share no row."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from lpjax._base.arguments import Call
from lpjax._base.layout import Vector, broadcast, largest
from lpjax._base.namespace import compiled, namespace, stop_gradient
from lpjax._estimator.options import Settings
from lpjax._estimator.probe import Prober
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.restricted import Restricted
from lpjax._steps import fixed
from lpjax._steps.checked import Checked
from lpjax._steps.fixed import Given
from lpjax._steps.protocol import Step
from lpjax.directions import Request
from lpjax.directions._coordinates import Separate, SeparateAxes


def refuse_directions(options: Any, because: str, *also: str) -> None:
    for name in ("p", "N", "directions", "sparsity", *also):
        if options.get(name) is not None and not isinstance(options[name], Separate):
            raise TypeError(f"`{name}` does not apply, because {because}. Leave it out.")


def objective_and_units(call: Call, settings: Settings) -> tuple[Objective, Vector]:
    """f, and for each coordinate its given step or else max(1, |x|)."""
    objective, units = (
        settings.objective(call, settings.step or Checked()),
        fixed.units(call.x, call.dtype),
    )
    if not isinstance(settings.step, Given):
        return objective, units
    usual = objective.eps ** (1 / (settings.stencil.order + 1))
    pairs = zip(call.per_part("h", settings.step.h), units, strict=True)
    steps = [usual * unit if h is None else call.array(h, call.dtype) for h, unit in pairs]
    return objective, objective.representable(broadcast(steps, call.layout), 1.0)


def plan(
    objective: Objective,
    settings: Settings,
    units: Vector,
    groups: Vector,
    count: int,
    name: Callable[[int], str],
) -> tuple[Settings, Step, Prober]:
    """A given step is in `units` already. f(x) is evaluated, as few lines say little without it."""
    restricted, centred = (
        Restricted(objective, units, groups, count, name),
        len(settings.stencil) == 1,
    )
    _ = restricted.centre
    design = SeparateAxes(
        Request(count + centred, restricted.call.layout, restricted.call.dtype, centred)
    )
    step = (
        Given(1 / design.stride) if isinstance(settings.step, Given) else settings.step or Checked()
    )
    prober = Prober(restricted, design, settings.stencil, settings.sigma, settings.drop)
    return dataclasses.replace(settings, step=step), step, prober


@compiled()
def along_tangent(tangent: Vector, units: Vector) -> tuple[Vector, jax.Array]:
    """`tangent`, scaled so that its longest move is one unit; and what undoes that."""
    xp = namespace(units)
    relative = [abs(v) / xp.where(v == 0, 1, unit) for v, unit in zip(tangent, units, strict=True)]
    size = stop_gradient(largest(relative))
    # Caches hold these points, and XLA divides many numbers by one through its reciprocal.
    divisor = xp.where(size > 0, size, 1)
    return [v / divisor if v.size == 1 else v * (1 / divisor) for v in tangent], size
