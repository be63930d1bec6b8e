"""Evaluating the directions at a step, which a `Step` may do once or several times."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from lpjax._base.layout import Layout, Vector
from lpjax._base.namespace import compiled, namespace, no_float_warnings
from lpjax._base.types import Array
from lpjax._evaluation import tilt
from lpjax._evaluation.objective import Objective, Trial
from lpjax._evaluation.slopes import AppliedStencil, Sample, sample_slopes
from lpjax._evaluation.stencil import Stencil
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes, separable


@dataclasses.dataclass(frozen=True)
class Probe:
    """f, the directions and the stencil: all that an estimate needs, apart from the step.

    Attributes:
        recombine: Takes a sample, and f(x) or None, to the `Measurement` of the gradient.
    """

    objective: Objective
    design: Design
    stencil: Stencil
    sigma: ArrayLike
    drops_failures: bool
    recombine: Callable[[Sample, Array | None], Any]

    @no_float_warnings
    def times_sigma(self, step: Vector) -> Vector:
        if isinstance(self.sigma, float) and self.sigma == 1:
            return step
        return [self.objective.call.array(self.sigma, part.dtype) * part for part in step]

    def evaluate_baseline(self) -> None:
        """Evaluates f(x) if the stencil may need it, as must happen outside any traced loop."""
        may_need_it = self.stencil.needs_baseline or self.objective.domain.has_edges
        if may_need_it and len(self.stencil) > 1:
            _ = self.objective.centre

    def measure(self, step: Vector, trial: Trial | None = None) -> Sample:
        """Evaluates every direction at σ · `step`, and `trial` in the same round."""
        return self._sample(self.times_sigma(step), trial=trial)

    def measure_unstored(self, compute_step: Callable[[], Vector]) -> Sample:
        """`measure`, for a step so cheap that for a large x it is computed anew at each point."""
        objective, design = self.objective, self.design
        if not objective.takes_unstored_lines or objective.domain.has_edges:
            return self.measure(compute_step())

        def step() -> Vector:
            return objective.representable(self.times_sigma(compute_step()), design.stride)

        stencil = AppliedStencil.of(self.stencil, design)
        return sample_slopes(objective, design, stencil, step(), compute_step=step)

    def remeasure(
        self, sample: Sample, step: Vector, axes: Array, trial: Trial | None = None
    ) -> Sample:
        """Takes `step` for the flagged `axes`, and evaluates the directions that move them."""
        N = self.design.request.N
        step, rows = _replace_step(separable(self.design), N, sample.step, step, axes)
        return _replace_rows(rows, self._sample(step, rows, trial), sample)

    def repeat(self, sample: Sample, factor: float) -> Sample:
        """Evaluates the same directions and stencil at `factor` times the step."""
        step = self.objective.representable([factor * s for s in sample.step], self.design.stride)
        return sample_slopes(self.objective, self.design, sample.stencil, step)

    def _sample(
        self, step: Vector, active: Array | None = None, trial: Trial | None = None
    ) -> Sample:
        step, stencil = tilt.confine(self.objective.domain, self.design, self.stencil, step)
        step = self.objective.representable(step, self.design.stride)
        return sample_slopes(self.objective, self.design, stencil, step, active, trial)


@compiled("N")
def _replace_step(
    design: Axes | None, N: int, old: Vector, new: Vector, axes: Array
) -> tuple[Vector, Array]:
    """The step with `new` on the flagged `axes`, and the rows that it changes."""
    xp, flags = namespace(axes), Layout.of(old).split(axes)
    rows = xp.broadcast_to(xp.any(axes), N) if design is None else design.rows_moving(axes)
    return jax.tree.map(xp.where, flags, new, old), rows


@compiled()
def _replace_rows(rows: Array, new: Sample, old: Sample) -> Sample:
    xp = namespace(rows)
    return new._replace(
        values=xp.where(rows[:, None, None, None], new.values, old.values),
        slopes=xp.where(rows[:, None], new.slopes, old.slopes),
        spent=old.spent + new.spent,
    )
