"""Keeping probes inside `bounds` without losing the stencil's order.

Near a bound no dense line through x stays inside both ways. So every direction is tilted inward
by the same vector, a one-sided stencil is used, and the slope along the tilt alone is subtracted.
Separate axes need no tilt: each turns inward by itself.
"""

import jax
import jax.numpy as jnp

from lpjax._base import loops
from lpjax._base.layout import Vector, any_true, flattened, largest
from lpjax._base.namespace import compiled, namespace
from lpjax._evaluation.domain import Box, Domain
from lpjax._evaluation.slopes import AppliedStencil
from lpjax._evaluation.stencil import Stencil
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes


def confine(
    domain: Domain, design: Design, stencil: Stencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    """The step and the stencil, changed where that is needed to keep all points in `domain`."""
    usual = AppliedStencil.of(stencil, design)
    if not domain.has_edges or not design.request.layout.d:
        return step, usual
    turn = _turn_axes if design.is_separable else _tilt
    return turn(domain, design, usual, AppliedStencil.of(stencil.one_sided, design), step)


@compiled()
def _turn_axes(
    box: Box, design: Axes, usual: AppliedStencil, one_sided: AppliedStencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    xp = namespace(step, box)
    reach = design.stride * xp.max(abs(usual.nodes), initial=1)
    step = jax.tree.map(lambda s, far: xp.minimum(s, far / reach), step, box.far)
    signs = jax.tree.map(lambda s, n, i: xp.where(reach * s > n, i, 0), step, box.near, box.inward)
    axes, _ = design.axes(xp.arange(design.request.N))
    sign = flattened(signs)[axes][:, None]  # Zero where there is room on both sides.
    nodes = xp.where(sign == 0, usual.nodes[None], sign * one_sided.nodes[None])
    weights = xp.where(sign == 0, usual.weights[None], sign * one_sided.weights[None])
    return step, AppliedStencil(nodes, weights, nodes.shape[1] > 1)


@loops.jit_if_possible()
def _tilt(
    box: Box, design: Design, usual: AppliedStencil, one_sided: AppliedStencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    peak = jnp.max(loops.map_each(lambda i: largest(design.row(i)), jnp.arange(design.request.N)))
    reach = peak * jnp.max(jnp.abs(usual.nodes), initial=1)
    # A tilted direction reaches twice as far.
    step = jax.tree.map(lambda s, far: jnp.minimum(s, far / (2 * reach)), step, box.far)
    crosses = jax.tree.map(lambda s, near: reach * s > near, step, box.near)
    tilt = jax.tree.map(lambda c, inward: jnp.where(c, peak * inward, 0), crosses, box.inward)
    tilted = any_true(crosses)
    nodes = jnp.where(tilted, one_sided.nodes, usual.nodes)
    weights = jnp.where(tilted, one_sided.weights, usual.weights)
    return step, AppliedStencil(nodes, weights, len(nodes) > 1, tilt, tilted)
