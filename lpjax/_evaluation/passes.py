"""A pass: all directions, at one step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lpjax._base.layout import Vector
from lpjax._base.namespace import namespace, no_float_warnings
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation import slopes, tilt
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.slopes import AppliedStencil, Sample
from lpjax._evaluation.stencil import Stencil
from lpjax.directions import Design


@no_float_warnings
def times(objective: Objective, sigma: ArrayLike, step: Vector) -> Vector:
    if isinstance(sigma, float) and sigma == 1:
        return step
    return [objective.call.array(sigma, part.dtype) * part for part in step]


class Pass(NamedTuple):
    """It can `run` by itself, or give a driver its `points` and make a `sample` of the values."""

    objective: Objective
    design: Design
    stencil: AppliedStencil
    step: Vector

    @classmethod
    def at(cls, objective: Objective, design: Design, stencil: Stencil, step: Vector) -> "Pass":
        """At `step`, as far as that stays in f's domain and is a move that x can make."""
        step, applied = tilt.confine(objective.domain, design, stencil, step)
        return cls(objective, design, applied, objective.representable(step, design.stride))

    def run(self) -> Sample:
        return slopes.sample_slopes(*self)

    def points(self, active: AnyArray = None) -> list[LinePoints]:
        nodes, N = self.stencil.nodes, self.design.request.N
        xp, lines = namespace(nodes), slopes.lines_of(self.design, self.stencil, self.step)
        found = [LinePoints(lines, xp.broadcast_to(nodes, (N, nodes.shape[-1])), active)]
        if self.stencil.tilt is not None:
            tilted = self.stencil.tilted if active is None else self.stencil.tilted & active
            found.append(LinePoints(slopes.tilt_line(self.stencil, self.step), nodes[None], tilted))
        return found

    def sample(self, values: list[Array], centre: Array) -> Sample:
        found = slopes.slopes_of(self.design, self.stencil, values[0], centre)
        if self.stencil.tilt is not None:
            along_tilt = slopes.slopes_of(self.design, self.stencil, values[1], centre)
            found = found - jnp.where(self.stencil.tilted, along_tilt, 0)
        return Sample(self.step, self.stencil, values[0], found, np.int32(0), centre=centre)


def run_unstored(
    objective: Objective, design: Design, stencil: Stencil, compute_step: Callable[[], Vector]
) -> Sample:
    """A pass whose step is so cheap that for a large x it is computed anew at each point."""
    if not objective.takes_unstored_lines or objective.domain.has_edges:
        return Pass.at(objective, design, stencil, compute_step()).run()

    def step() -> Vector:
        return objective.representable(compute_step(), design.stride)

    applied = AppliedStencil.of(stencil, design)
    return slopes.sample_slopes(objective, design, applied, step(), compute_step=step)
