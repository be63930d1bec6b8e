"""A pass: all directions, at one step."""

from collections.abc import Callable
from typing import NamedTuple

from jax.typing import ArrayLike

from lpjax._base.layout import Vector
from lpjax._base.members import per_member
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation import slopes, tilt
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.slopes import AppliedStencil, Sample
from lpjax._evaluation.stencil import Stencil
from lpjax.directions import Design
from lpjax.directions._thinned import Thinned


def times(objective: Objective, sigma: ArrayLike, step: Vector) -> Vector:
    if isinstance(sigma, float) and sigma == 1:
        return step
    return [per_member(objective.call.array(sigma, part.dtype)) * part for part in step]


def rounded(objective: Objective, design: Design, step: Vector) -> Vector:
    """`step`, such that the entries of the directions are moves that x can make."""
    if not isinstance(design, Thinned):
        return objective.representable(step, design.stride)
    moves = objective.representable(design.times_gain(step), design.stride)
    return design.times_gain(moves, -1)


class Pass(NamedTuple):
    """It can `run` by itself, or give a driver its `points` and make a `sample` of the values."""

    objective: Objective
    design: Design
    stencil: AppliedStencil
    step: Vector

    @classmethod
    def at(cls, objective: Objective, design: Design, stencil: Stencil, step: Vector) -> "Pass":
        """At `step`, as far as that stays in f's domain and is a move that x can make."""
        step, applied = tilt.confine(objective, design, stencil, step)
        return cls(objective, design, applied, rounded(objective, design, step))

    def run(self) -> Sample:
        return slopes.sample_slopes(*self)

    def points(self, active: AnyArray = None) -> list[LinePoints]:
        """`active` is one flag."""
        stencil, lines = self.stencil, slopes.lines_of(self.design, self.stencil, self.step)
        active = per_member(active, 2)
        found = [LinePoints(lines, self.design.request.N, stencil.nodes, active)]
        if stencil.tilt is not None:
            found.append(slopes.tilt_points(stencil, self.step, active))
        return found

    def sample(self, values: list[Array], centre: Array) -> Sample:
        found = slopes.slopes_of(self.design, self.stencil, values[0], centre)
        if self.stencil.tilt is not None:
            along_tilt = slopes.slopes_of(self.design, self.stencil, values[1], centre)
            found = self.stencil.untilted(found, along_tilt)
        return Sample(self.step, self.stencil, values[0], found, 0, centre=centre)


def run_unstored(
    objective: Objective, design: Design, stencil: Stencil, compute_step: Callable[[], Vector]
) -> Sample:
    """A pass whose step is so cheap that for a large x it is computed anew at each point."""
    if not objective.takes_unstored_lines or objective.domain.has_edges:
        return Pass.at(objective, design, stencil, compute_step()).run()

    def step() -> Vector:
        return rounded(objective, design, compute_step())

    applied = AppliedStencil.of(stencil, objective)
    return slopes.sample_slopes(objective, design, applied, step(), compute_step=step)
