"""Keeping probes inside `bounds` without losing the stencil's order.

Near a bound no dense line through x stays inside both ways. So every direction is tilted inward
by the same vector, a one-sided stencil is used, and the slope along the tilt alone is subtracted.
Separate axes need no tilt: each turns inward by itself.
"""

import functools

import jax
import jax.numpy as jnp

from lpjax._base import loops
from lpjax._base.layout import Vector, any_true, flattened, largest
from lpjax._base.namespace import compiled, namespace
from lpjax._estimator.slopes import Rule
from lpjax._estimator.stencil import Stencil, stencil
from lpjax._evaluation.domain import Box, Domain
from lpjax.directions import Design
from lpjax.directions._coordinates import SeparateAxes


@functools.cache
def one_sided(L: int) -> Stencil:
    return stencil(L, constraints="shifted")


def confine(domain: Domain, design: Design, chosen: Stencil, step: Vector) -> tuple[Vector, Rule]:
    """A step and a rule whose probes all lie in `domain`."""
    usual = Rule.of(chosen, design)
    if not isinstance(domain, Box) or not design.request.layout.d:
        return step, usual
    turn = _turn_axes if isinstance(design, SeparateAxes) else _tilt
    return turn(domain, design, usual, Rule.of(one_sided(len(chosen)), design), step)


@compiled()
def _turn_axes(
    box: Box, design: SeparateAxes, usual: Rule, turned: Rule, step: Vector
) -> tuple[Vector, Rule]:
    xp = namespace(step)
    reach = design.stride * xp.max(abs(usual.nodes), initial=1)
    step = jax.tree.map(lambda s, room: xp.minimum(s, room / reach), step, box.room)
    axes, _ = design.axes(xp.arange(design.request.N))
    turn = flattened(
        jax.tree.map(lambda s, n, i: xp.where(reach * s > n, i, 0), step, box.near, box.inward)
    )
    turn = turn[axes][:, None]
    nodes = xp.where(turn == 0, usual.nodes[None], turn * turned.nodes[None])
    weights = xp.where(turn == 0, usual.weights[None], turn * turned.weights[None])
    return step, Rule(nodes, weights, nodes.shape[1] > 1)


@loops.jit_if_possible()
def _tilt(box: Box, design: Design, usual: Rule, turned: Rule, step: Vector) -> tuple[Vector, Rule]:
    peak = jnp.max(loops.map_each(lambda i: largest(design.row(i)), jnp.arange(design.request.N)))
    reach = peak * jnp.max(jnp.abs(usual.nodes), initial=1)
    step = jax.tree.map(lambda s, room: jnp.minimum(s, room / (2 * reach)), step, box.room)
    cramped = jax.tree.map(lambda s, near: reach * s > near, step, box.near)
    tilt = jax.tree.map(lambda c, inward: jnp.where(c, peak * inward, 0), cramped, box.inward)
    tilted = any_true(cramped)
    nodes = jnp.where(tilted, turned.nodes, usual.nodes)
    weights = jnp.where(tilted, turned.weights, usual.weights)
    return step, Rule(nodes, weights, len(nodes) > 1, tilt, tilted)
