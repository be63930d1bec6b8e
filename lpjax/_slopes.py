"""From values along each direction to one slope per direction."""

import dataclasses

import jax
import jax.numpy as jnp

from lpjax._layout import Vector
from lpjax._objective import Centre, Lines, Objective
from lpjax._stencil import Stencil
from lpjax.directions import Design


@dataclasses.dataclass(frozen=True)
class Rule:
    """A stencil as it is applied: along x + node · step · (V + tilt).

    Attributes:
        tilt: Added to every direction to turn it away from a bound, if there are bounds.
        tilted: Whether the tilt is non-zero.
    """

    nodes: jax.Array
    weights: jax.Array
    tilt: Vector | None = None
    tilted: jax.Array | bool = False

    @classmethod
    def of(cls, stencil: Stencil, design: Design) -> "Rule":
        dtype = design.request.dtype
        return cls(jnp.asarray(stencil.nodes, dtype), jnp.asarray(stencil.weights, dtype))

    @property
    def noise_gain(self) -> jax.Array:
        """The noise in a slope, per unit of noise in a value."""
        variance = jnp.sum(self.weights**2) + jnp.sum(self.weights) ** 2
        return jnp.sqrt(jnp.where(self.tilted, 2 * variance, variance))


def slopes(
    objective: Objective, centre: Centre | None, design: Design, rule: Rule, step: Vector
) -> tuple[jax.Array, jax.Array]:
    """Estimates of V·(step ∇f), as (direction, output), and the evaluations spent.

    A slope that is not finite marks a failed direction. With one node the slopes share an
    unknown offset if the design is centred, and hold the whole of f(x) if it is not.
    """

    def lines(i: jax.Array) -> Vector:
        direction = design.row(i)
        if rule.tilt is not None:
            direction = jax.tree.map(jnp.add, direction, rule.tilt)
        return jax.tree.map(jnp.multiply, step, direction)

    N = design.request.N
    if len(rule.nodes) == 1:
        values, spent = objective.along(lines, N, rule.nodes, lambda values: values[0])
        reference = jnp.zeros_like(values[0])
        if design.request.centred:
            reference = values[jnp.argmax(jnp.all(jnp.isfinite(values), axis=(1, 2)))]
            reference = jnp.where(jnp.isfinite(reference), reference, 0)
        return rule.weights[0] * objective.minus(values, reference), spent

    baseline = centre.values if centre and needs_centre(objective) else None

    def slope(values: jax.Array) -> jax.Array:
        # Subtracting first keeps a large f(x) out of the rounding of the weighted sum.
        changes = objective.minus(values, values[0] if baseline is None else baseline)
        return jnp.sum(rule.weights[:, None] * changes, axis=0)

    measured, spent = objective.along(lines, N, rule.nodes, slope)
    if rule.tilt is None:
        return measured, spent

    tilt_line: Lines = lambda _: jax.tree.map(jnp.multiply, step, rule.tilt)  # noqa: E731
    active = jnp.asarray(rule.tilted)[None]
    along_tilt, more = objective.along(tilt_line, 1, rule.nodes, slope, active=active)
    return measured - jnp.where(rule.tilted, along_tilt, 0), spent + more


def needs_centre(objective: Objective) -> bool:
    stencil = objective.settings.stencil
    return len(stencil) > 1 and (stencil.needs_baseline or objective.box is not None)
