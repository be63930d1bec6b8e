"""The stages between a step and its slopes, in the form in which a `Step` drives them."""

import dataclasses
import functools
from collections.abc import Callable

import jax
from jax.typing import ArrayLike

from lpjax._base.layout import Layout, Vector, flattened, looked_up
from lpjax._base.namespace import compiled, namespace, no_float_warnings
from lpjax._estimator import tilt
from lpjax._estimator.recombine import Measurement, recombine
from lpjax._estimator.slopes import Rule, sample_slopes
from lpjax._estimator.stencil import Stencil
from lpjax._evaluation.objective import Objective, Trial
from lpjax._steps.protocol import Formula, Sample
from lpjax.directions import Design
from lpjax.directions._coordinates import SeparateAxes


@dataclasses.dataclass(frozen=True)
class Prober:
    objective: Objective
    design: Design
    stencil: Stencil
    sigma: ArrayLike
    drops_failures: bool

    @property
    def formula(self) -> Formula:
        return _formula(self.stencil)._replace(
            one_sided=_formula(tilt.one_sided(len(self.stencil)))
        )

    @no_float_warnings
    def times_sigma(self, step: Vector) -> Vector:
        if isinstance(self.sigma, float) and self.sigma == 1:
            return step
        return [self.objective.call.array(self.sigma, part.dtype) * part for part in step]

    def prepare(self) -> None:
        may_need_it = self.stencil.needs_baseline or self.objective.domain.has_edges
        if may_need_it and len(self.stencil) > 1:
            _ = self.objective.centre

    def measure(self, step: Vector, trial: Trial | None = None) -> Sample:
        return self._sample(self.times_sigma(step), trial=trial)

    def measure_unstored(self, step: Callable[[], Vector]) -> Sample:
        objective, design = self.objective, self.design
        if not objective.takes_unstored_lines or objective.domain.has_edges:
            return self.measure(step())

        def taken() -> Vector:
            return objective.representable(self.times_sigma(step()), design.stride)

        rule = Rule.of(self.stencil, design)
        return sample_slopes(objective, design, rule, taken(), step_again=taken)

    def remeasure(
        self, sample: Sample, step: Vector, axes: jax.Array, trial: Trial | None = None
    ) -> Sample:
        separate = self.design if isinstance(self.design, SeparateAxes) else None
        step, rows = _replaced(separate, self.design.request.N, sample.step, step, axes)
        return _merged(rows, self._sample(step, rows, trial), sample)

    def repeat(self, sample: Sample, factor: float) -> Sample:
        """The same directions and rule at a shorter step."""
        step = self.objective.representable([factor * s for s in sample.step], self.design.stride)
        return sample_slopes(self.objective, self.design, sample.rule, step)

    def recombined(self, sample: Sample, centre: jax.Array | None) -> tuple[jax.Array, Measurement]:
        objective = self.objective
        given = sample.slopes, None, sample.step, None, None, objective.call.x, objective.domain
        found = recombine(self.design, *given, centre, drop=self.drops_failures, sparsity=None)
        return _by_axis(found.rows), found

    def _sample(
        self, step: Vector, active: jax.Array | None = None, trial: Trial | None = None
    ) -> Sample:
        step, rule = tilt.confine(self.objective.domain, self.design, self.stencil, step)
        step = self.objective.representable(step, self.design.stride)
        return sample_slopes(self.objective, self.design, rule, step, active, trial)


@functools.lru_cache(32)
def _formula(stencil: Stencil) -> Formula:
    return Formula(tuple(stencil.nodes.tolist()), tuple(stencil.weights.tolist()), stencil.order)


@compiled()
def _by_axis(rows: Vector) -> jax.Array:
    return flattened(rows, leading=1).T


@compiled("N")
def _replaced(
    separate: SeparateAxes | None, N: int, old: Vector, new: Vector, axes: jax.Array
) -> tuple[Vector, jax.Array]:
    """The step with `new` on `axes`, and the rows that it changes."""
    xp = namespace(axes)
    layout = Layout.of(old)
    is_sharded = any(layout.shardings)
    flags = [looked_up(axes, i) for i in layout.indices()] if is_sharded else layout.split(axes)
    rows = xp.broadcast_to(xp.any(axes), N)
    if separate is not None and len(axes) == N:
        rows = axes
    elif separate is not None:
        axis, length = separate.axes(xp.arange(N))
        rows = rows & (axes[axis] | (length == 0))
    return jax.tree.map(xp.where, flags, new, old), rows


@compiled()
def _merged(rows: jax.Array, new: Sample, old: Sample) -> Sample:
    xp = namespace(rows)
    return new._replace(
        values=xp.where(rows[:, None, None, None], new.values, old.values),
        slopes=xp.where(rows[:, None], new.slopes, old.slopes),
        spent=old.spent + new.spent,
    )
