"""From values along each direction to one slope per direction."""

import functools

import jax
import jax.numpy as jnp

from lpjax._base.layout import Vector
from lpjax._base.pytrees import pytree, static
from lpjax._estimator.stencil import Stencil
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import Objective
from lpjax.directions import Design


@pytree
class Rule:
    """A stencil as it is applied: along x + node · step · (V + tilt).

    Attributes:
        tilt: Added to every direction to turn it away from the edge of f's domain, if it has one.
        tilted: Whether the tilt is non-zero.
    """

    nodes: jax.Array
    weights: jax.Array
    needs_baseline: bool = static()
    tilt: Vector | None = None
    tilted: jax.Array | bool = False

    @classmethod
    def of(cls, stencil: Stencil, design: Design) -> "Rule":
        dtype = design.request.dtype
        nodes, weights = stencil.nodes.astype(dtype), stencil.weights.astype(dtype)
        return cls(jnp.asarray(nodes), jnp.asarray(weights), stencil.needs_baseline)

    @property
    def noise_gain(self) -> jax.Array:
        """The noise in a slope, per unit of noise in a value."""
        variance = jnp.sum(self.weights**2) + jnp.sum(self.weights) ** 2
        return jnp.sqrt(jnp.where(self.tilted, 2 * variance, variance))


def measure_slopes(
    objective: Objective, design: Design, rule: Rule, step: Vector
) -> tuple[jax.Array, jax.Array]:
    """Estimates of V·(step ∇f), as (direction, output), and the evaluations spent.

    A slope that is not finite marks a failed direction. With one node the slopes share an
    unknown offset if the design is centred, and hold the whole of f(x) if it is not.
    """

    def lines(i: jax.Array) -> Vector:
        return _offset(step, design.row(i), rule.tilt)

    N = design.request.N
    if len(rule.nodes) == 1:
        values, spent = objective.along(lines, N, rule.nodes, lambda values: values[0])
        return _one_node_slopes(rule.weights, values, design.request.centred), spent

    baseline = objective.centre.values if rule.needs_baseline else None
    slope = functools.partial(_slope, rule.weights, baseline)
    measured, spent = objective.along(lines, N, rule.nodes, slope)
    if rule.tilt is None:
        return measured, spent

    offset, active = _offset(step, rule.tilt, None), jnp.asarray(rule.tilted)[None]
    along_tilt, more = objective.along(lambda _: offset, 1, rule.nodes, slope, active=active)
    return measured - jnp.where(rule.tilted, along_tilt, 0), spent + more


@jax.jit
def _offset(step: Vector, direction: Vector, tilt: Vector | None) -> Vector:
    if tilt is not None:
        direction = jax.tree.map(jnp.add, direction, tilt)
    return jax.tree.map(jnp.multiply, step, direction)


@jax.jit
def _slope(weights: jax.Array, baseline: jax.Array | None, values: jax.Array) -> jax.Array:
    # Subtracting first keeps a large f(x) out of the rounding of the weighted sum.
    changes = limbs.minus(values, values[0] if baseline is None else baseline, weights.dtype)
    return jnp.sum(weights[:, None] * changes, axis=0)


@jax.jit(static_argnames="centred")
def _one_node_slopes(weights: jax.Array, values: jax.Array, centred: bool) -> jax.Array:
    reference = values[jnp.argmax(jnp.all(jnp.isfinite(values), axis=(1, 2)))]
    reference = jnp.where(jnp.isfinite(reference) & centred, reference, 0)
    return weights[0] * limbs.minus(values, reference, weights.dtype)
