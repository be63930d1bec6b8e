"""The fixed step, unless f is too rough for it beside a bound.

Bounds often mark a singularity, as 0 does for log. A step shorter than the distance to it is then
needed, but would drown a smooth f in rounding, so only f can decide.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp

from lpjax._base import loops
from lpjax._base.layout import Vector, any_true
from lpjax._base.pytrees import pytree
from lpjax._evaluation.domain import Box
from lpjax._evaluation.objective import Objective
from lpjax._steps import fixed
from lpjax._steps.protocol import Choice, Formula
from lpjax._steps.ruler import Fit, Ruler
from lpjax._steps.searched import search_for_step
from lpjax.directions import Design


@pytree
class Guarded:
    def choose(self, objective: Objective, design: Design, formula: Formula) -> Choice:
        usual = fixed.Fixed().choose(objective, design, formula)
        call, box, eps = objective.call, cast(Box, objective.domain), objective.eps
        offset, close = _away_from_close_bounds(box, fixed.units(call.x, call.dtype), eps)
        if loops.is_ruled_out(close):
            return usual
        ruler = Ruler.of_degree(3, one_sided=True)
        fit, spent = ruler.fit(objective, lambda _: offset, close[None])
        rough = close & _is_rough(fit, eps)
        if loops.is_ruled_out(rough):
            return Choice(usual.step, spent)
        found = search_for_step(objective, design, formula, rough)
        step = jax.tree.map(functools.partial(jnp.where, rough), found.step, usual.step)
        return Choice(step, spent + found.spent)


@jax.jit
def _away_from_close_bounds(box: Box, units: Vector, eps: float) -> tuple[Vector, jax.Array]:
    close = jax.tree.map(lambda near, unit: (near > 0) & (16 * near < unit), box.near, units)
    lengths = jax.tree.map(lambda c, unit: jnp.where(c, eps ** (1 / 3) * unit, 0), close, units)
    return box.oriented(lengths), any_true(close)


@jax.jit
def _is_rough(fit: Fit, eps: float) -> jax.Array:
    allowed = 100 * fit.rounding + eps**0.5 / 10 * jnp.max(fit.terms[:, :2], axis=1)
    return ~jnp.all(fit.terms[:, 2] <= allowed)
