"""What a way of choosing the step is given, and what it returns."""

from typing import Any, NamedTuple, Protocol

import jax

from lpjax._base.layout import Vector
from lpjax._evaluation.objective import Lines, Objective
from lpjax.directions import Design


class Formula(NamedTuple):
    """The stencil that the step is for: Σ weight · f(x + node · h) ≈ h^derivative · f⁽ᵈ⁾(x)."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]
    order: int
    derivative: int = 1


class Sample(NamedTuple):
    """f along all directions at one step.

    Attributes:
        step: The step as it was taken: inside f's domain, and a move that x can make.
        rule: The stencil as it was applied. Its `nodes` broadcast to (direction, node).
        values: As `Objective.along` gives them.
        slopes: Estimates of V·(step ∇f), as (direction, output). One that failed is not finite.
        spent: The evaluations so far, apart from `Objective.centre`.
        summed: For each output, the mean of slope times direction, if it was formed on the way.
    """

    step: Vector
    rule: Any
    values: jax.Array
    slopes: jax.Array
    spent: jax.Array
    summed: Vector | None = None


class Findings(NamedTuple):
    """What a search learned about each axis, as (axis,) or (axis, output), in units of x.

    Attributes:
        searched: Where the other fields hold.
        step: The move along the axis that balances noise against truncation.
        slope: The derivative that the search saw itself.
        slope_error: The likely error of that.
        error: The likely error of the stencil at `step`.
        harmless: An error too small to matter, although the derivative may be smaller still.
        noise: The standard deviation of f's noise.
        noisy: Whether noise, and not the shape of f, sets the error.
        stepped: Whether f is constant near x, but not further away.
        undefined: Whether f(x) itself is not finite.
    """

    searched: jax.Array
    step: jax.Array
    slope: jax.Array
    slope_error: jax.Array
    error: jax.Array
    harmless: jax.Array
    noise: jax.Array
    noisy: jax.Array
    stepped: jax.Array
    undefined: jax.Array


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

    def measure(self, step: Vector) -> Sample:
        """Evaluates every direction."""

    def remeasure(self, sample: Sample, step: Vector, axes: jax.Array) -> Sample:
        """Takes `step` for the flagged `axes`, and evaluates the directions that move them."""

    def lines(self, sample: Sample) -> Lines: ...


class Step(Protocol):
    """A pytree, so that traced steps can cross a derivative rule."""

    def apply(self, probe: Probe) -> tuple[Sample, Findings | None]: ...
