"""Keeping probes inside `bounds` without losing the stencil's order.

Near a bound no dense line through x stays inside both ways. So every direction is tilted inward
by the same vector, a one-sided stencil is used, and the slope along the tilt alone is subtracted.
Separate axes need no tilt: each turns inward by itself.
"""

import jax
import jax.numpy as jnp

from lpjax._base import loops
from lpjax._base.layout import Vector, any_true, joined, largest
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, divided, namespace
from lpjax._base.types import Array
from lpjax._evaluation.domain import Box
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.slopes import AppliedStencil
from lpjax._evaluation.stencil import Stencil
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes
from lpjax.directions._on_host import HostDesign


def confine(
    objective: Objective, design: Design, stencil: Stencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    """The step and the stencil, changed where that is needed to keep all points in f's domain."""
    domain, usual = objective.domain, AppliedStencil.of(stencil, objective)
    if not domain.has_edges or not design.request.layout.d:
        return step, usual
    turn = _turn_axes if design.is_separable else _tilt
    return turn(domain, design, usual, AppliedStencil.of(stencil.one_sided, objective), step)


@compiled()
def _turn_axes(
    box: Box, design: Axes, usual: AppliedStencil, one_sided: AppliedStencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    xp = namespace(step, box)
    reach = design.stride * xp.max(abs(usual.nodes), initial=1)
    step = jax.tree.map(lambda s, far: xp.minimum(s, far / reach), step, box.far)
    signs = jax.tree.map(lambda s, n, i: xp.where(reach * s > n, i, 0), step, box.near, box.inward)
    axes, _ = design.axes(xp.arange(design.request.N))
    sign = joined(signs, box.layout)[..., axes, None]  # Zero where there is room on both sides.
    nodes = xp.where(sign == 0, usual.nodes[None], sign * one_sided.nodes[None])
    weights = xp.where(sign == 0, usual.weights[None], sign * one_sided.weights[None])
    return step, AppliedStencil(nodes, weights, nodes.shape[-1] > 1)


@loops.jit_if_possible()
def _tilt(
    box: Box, design: Design, usual: AppliedStencil, one_sided: AppliedStencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    xp, peak = namespace(step, box), per_member(peak_of(design))
    reach = peak * xp.max(abs(usual.nodes), initial=1)
    # A tilted direction reaches twice as far.
    step = jax.tree.map(lambda s, far: xp.minimum(s, divided(far, 2 * reach)), step, box.far)
    crosses = jax.tree.map(lambda s, near: reach * s > near, step, box.near)
    tilt = jax.tree.map(lambda c, inward: xp.where(c, peak * inward, 0), crosses, box.inward)
    tilted = per_member(any_true(crosses, box.layout), 2)
    nodes = xp.where(tilted, one_sided.nodes, usual.nodes)
    weights = xp.where(tilted, one_sided.weights, usual.weights)
    return step, AppliedStencil(nodes, weights, nodes.shape[-1] > 1, tilt, tilted)


def peak_of(design: Design) -> Array:
    """The largest absolute entry of any direction."""
    if isinstance(design, HostDesign):
        return design.peak()
    layout, numbers = design.request.layout, jnp.arange(design.request.N)
    return jnp.max(loops.map_each(lambda i: largest(design.row(i), layout), numbers))
