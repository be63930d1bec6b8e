"""Keeping probes inside `bounds` without losing the stencil's order.

Near a bound no dense line through x stays inside both ways. So every direction is tilted inward
by the same vector, a one-sided stencil is used, and the slope along the tilt alone is subtracted.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lpjax import _loops, _step
from lpjax._box import Box
from lpjax._layout import Vector, any_true, largest
from lpjax._lines import Ruler, oriented
from lpjax._objective import Centre, Objective
from lpjax._slopes import Rule
from lpjax._stencil import Stencil, stencil
from lpjax.directions import Design


def confine(box: Box, design: Design, chosen: Stencil, step: Vector) -> tuple[Vector, Rule]:
    """A step and a rule whose probes all lie in `box`."""
    peaks = _loops.map_each(lambda i: largest(design.row(i)), jnp.arange(design.request.N))
    peak = jnp.max(peaks)
    reach = peak * max(float(np.max(np.abs(chosen.nodes))), 1)
    step = jax.tree.map(lambda s, room: jnp.minimum(s, room / (2 * reach)), step, box.room)
    cramped = jax.tree.map(lambda s, near: reach * s > near, step, box.near)
    tilt = jax.tree.map(lambda c, inward: jnp.where(c, peak * inward, 0), cramped, box.inward)
    tilted = any_true(cramped)

    usual = Rule.of(chosen, design)
    one_sided = Rule.of(stencil(len(chosen), constraints="shifted"), design)
    nodes = jnp.where(tilted, one_sided.nodes, usual.nodes)
    return step, Rule(nodes, jnp.where(tilted, one_sided.weights, usual.weights), tilt, tilted)


def is_rough_near_bound(
    objective: Objective, box: Box, centre: Centre
) -> tuple[jax.Array, jax.Array]:
    """Whether f bends too sharply for the default step near a bound; and the evaluations spent.

    Bounds often mark a singularity, as 0 does for log. A step shorter than the distance to it is
    then needed, but would drown a smooth f in rounding, so only f can decide.
    """
    units = _step.units(objective)
    close = jax.tree.map(lambda near, unit: (near > 0) & (16 * near < unit), box.near, units)
    length = objective.eps ** (1 / 3)
    lengths = jax.tree.map(lambda c, unit: jnp.where(c, length * unit, 0), close, units)
    offset, any_close = oriented(objective, lengths), any_true(close)
    if _loops.is_ruled_out(any_close):
        return any_close, jnp.int32(0)
    ruler = Ruler.of_degree(3, one_sided=True)
    fit, spent = ruler.fit(objective, centre, lambda _: offset, any_close[None])
    allowed = 100 * fit.rounding + objective.eps**0.5 / 10 * jnp.max(fit.terms[:, :2], axis=1)
    return any_close & ~jnp.all(fit.terms[:, 2] <= allowed), spent
