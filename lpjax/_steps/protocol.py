"""What a way of choosing the step is given, and what it returns."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from lpjax._base.layout import Vector
from lpjax._evaluation.objective import Objective, Trial
from lpjax.directions import Design


class Formula(NamedTuple):
    """The stencil that the step is for: Σ weight · f(x + node · h) ≈ h^derivative · f⁽ᵈ⁾(x).

    `one_sided` takes its place beside a bound.
    """

    nodes: tuple[float, ...]
    weights: tuple[float, ...]
    order: int
    derivative: int = 1
    one_sided: "Formula | None" = None

    @property
    def gain(self) -> float:
        """The noise in the sum, per unit of noise in f. f(x) makes the weights sum to zero."""
        return math.hypot(*self.weights, sum(self.weights))

    @property
    def bias(self) -> float:
        """The error of the sum, per unit of the first Taylor term that it leaves."""
        return abs(float(np.dot(self.weights, np.power(self.nodes, self.order + self.derivative))))


CENTRAL_DIFFERENCE = Formula((-1, 1), (-0.5, 0.5), 2, one_sided=Formula((0.5, 1), (4, -1), 2))


class Sample(NamedTuple):
    """f along all directions at one step.

    Attributes:
        step: The step as it was taken: inside f's domain, and a move that x can make.
        rule: The stencil as it was applied. Its `nodes` broadcast to (direction, node).
        values: As `Objective.along` gives them.
        slopes: Estimates of V·(step ∇f), as (direction, output). One that failed is not finite.
        spent: The evaluations so far, apart from `Objective.centre`.
        summed: For each output, the mean of slope times direction, if it was formed on the way.
        trial: The values of the `Trial` that went with these, if any.
        measured: The estimate from these slopes, if it has been formed and stands.
    """

    step: Vector
    rule: Any
    values: jax.Array
    slopes: jax.Array
    spent: jax.Array
    summed: Vector | None = None
    trial: jax.Array | None = None
    measured: Any = None

    def plus(self, spent: Any) -> "Sample":
        return self._replace(spent=self.spent + spent)


class Findings(NamedTuple):
    """What a search learned about each axis, as (axis,) or (axis, output), in units of x.

    Attributes:
        searched: Where the other fields hold.
        step: The move along the axis that balances noise against truncation.
        slope: The derivative that the table itself shows; NaN if f(x) is not finite.
        slope_error: The likely error of that.
        error: The likely error of the stencil at `step`.
        floor: The size against which an error is judged if the derivative is smaller still.
        noise: The standard deviation of f's noise.
        rough: Whether the shape of f, and not its noise, sets the error.
        stepped: Whether f is constant near x, but not further away.
        other_slope: The derivative at another length, if the user may mean that one; else NaN.
        other_step: That length.
    """

    searched: jax.Array
    step: jax.Array
    slope: jax.Array
    slope_error: jax.Array
    error: jax.Array
    floor: jax.Array
    noise: jax.Array
    rough: jax.Array
    stepped: jax.Array
    other_slope: jax.Array
    other_step: jax.Array

    @classmethod
    def none(cls, axes: int, outputs: int, dtype: np.dtype, xp: Any) -> "Findings":
        """The findings before any search."""
        zeros, no = xp.zeros((axes, outputs), dtype), xp.zeros((axes, outputs), bool)
        numbers = dict.fromkeys(("slope", "slope_error", "error", "floor", "noise"), zeros)
        per_axis = {"searched": no[:, 0], "step": zeros[:, 0], "other_step": zeros[:, 0]}
        nan = xp.full_like(zeros, xp.nan)
        return cls(rough=no, stepped=no, other_slope=nan, **numbers, **per_axis)


class Probe(Protocol):
    """The stages that follow the step."""

    @property
    def objective(self) -> Objective: ...

    @property
    def design(self) -> Design: ...

    @property
    def formula(self) -> Formula: ...

    @property
    def drops_failures(self) -> bool: ...

    def times_sigma(self, step: Vector) -> Vector:
        """The step that `measure` takes for this one."""

    def prepare(self) -> None:
        """Evaluates f(x) if the stencil needs it, as must happen outside any traced loop."""

    def measure(self, step: Vector, trial: Trial | None = None) -> Sample:
        """Evaluates every direction, and `trial` in the same round."""

    def measure_unstored(self, step: Callable[[], Vector]) -> Sample:
        """`measure(step())`, for a step so cheap that a large x has it computed for each point."""

    def remeasure(
        self, sample: Sample, step: Vector, axes: jax.Array, trial: Trial | None = None
    ) -> Sample:
        """Takes `step` for the flagged `axes`, and evaluates the directions that move them."""

    def recombined(self, sample: Sample, centre: jax.Array | None) -> tuple[jax.Array, Any]:
        """The estimate that `sample` gives: as (axis, output), and as `Sample.measured`."""


class Step(Protocol):
    """A pytree, so that traced steps can cross a derivative rule."""

    def apply(self, probe: Probe) -> tuple[Sample, Findings | None]: ...
