"""Keeping probes inside `bounds` without losing the stencil's order.

Near a bound no dense line through x stays inside both ways. So every direction is tilted inward
by the same vector, a one-sided stencil is used, and the slope along the tilt alone is subtracted.
"""

import jax
import jax.numpy as jnp

from lpjax import _loops, _step
from lpjax._box import Box
from lpjax._layout import Vector, any_true, largest
from lpjax._lines import Fit, Ruler, oriented
from lpjax._objective import Centre, Objective
from lpjax._slopes import Rule
from lpjax._stencil import Stencil, stencil
from lpjax.directions import Design


def confine(box: Box, design: Design, chosen: Stencil, step: Vector) -> tuple[Vector, Rule]:
    """A step and a rule whose probes all lie in `box`."""
    one_sided = stencil(len(chosen), constraints="shifted")
    return _confine(box, design, Rule.of(chosen, design), Rule.of(one_sided, design), step)


@_loops.jit_if_possible()
def _confine(
    box: Box, design: Design, usual: Rule, one_sided: Rule, step: Vector
) -> tuple[Vector, Rule]:
    peak = jnp.max(_loops.map_each(lambda i: largest(design.row(i)), jnp.arange(design.request.N)))
    reach = peak * jnp.max(jnp.abs(usual.nodes), initial=1)
    step = jax.tree.map(lambda s, room: jnp.minimum(s, room / (2 * reach)), step, box.room)
    cramped = jax.tree.map(lambda s, near: reach * s > near, step, box.near)
    tilt = jax.tree.map(lambda c, inward: jnp.where(c, peak * inward, 0), cramped, box.inward)
    tilted = any_true(cramped)
    nodes = jnp.where(tilted, one_sided.nodes, usual.nodes)
    return step, Rule(nodes, jnp.where(tilted, one_sided.weights, usual.weights), tilt, tilted)


def is_rough_near_bound(
    objective: Objective, box: Box, centre: Centre
) -> tuple[jax.Array, jax.Array]:
    """Whether f bends too sharply for the default step near a bound; and the evaluations spent.

    Bounds often mark a singularity, as 0 does for log. A step shorter than the distance to it is
    then needed, but would drown a smooth f in rounding, so only f can decide.
    """
    call = objective.call
    offset, close = _away_from_close_bounds(box, _step.units(call.x, call.dtype), objective.eps)
    if _loops.is_ruled_out(close):
        return close, jnp.int32(0)
    ruler = Ruler.of_degree(3, one_sided=True)
    fit, spent = ruler.fit(objective, centre, lambda _: offset, close[None])
    return close & _is_rough(fit, objective.eps), spent


@jax.jit
def _away_from_close_bounds(box: Box, units: Vector, eps: float) -> tuple[Vector, jax.Array]:
    close = jax.tree.map(lambda near, unit: (near > 0) & (16 * near < unit), box.near, units)
    lengths = jax.tree.map(lambda c, unit: jnp.where(c, eps ** (1 / 3) * unit, 0), close, units)
    return oriented(box, lengths), any_true(close)


@jax.jit
def _is_rough(fit: Fit, eps: float) -> jax.Array:
    allowed = 100 * fit.rounding + eps**0.5 / 10 * jnp.max(fit.terms[:, :2], axis=1)
    return ~jnp.all(fit.terms[:, 2] <= allowed)
