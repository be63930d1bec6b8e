"""With N < d: the fixed step, unless f is too rough for it beside a bound.

Bounds often mark a singularity, as 0 does for log. A step shorter than the distance to it is then
needed, but would drown a smooth f in rounding, so only f can decide.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Vector, any_true
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.pytrees import pytree
from lpjax._evaluation import limbs
from lpjax._evaluation.domain import Box
from lpjax._evaluation.objective import one_line
from lpjax._steps import fixed
from lpjax._steps.protocol import Probe, Sample
from lpjax._steps.searched import search_for_step

_NODES = np.array([1 / 3, 2 / 3, 1])
# The orthonormal polynomials of degree 1 to 3 on 0 and those nodes, without their values at 0.
_POLYNOMIALS = np.array([[-1, 1, 3], [-1, -1, 1], [3, -3, 1]]) / np.sqrt([[20], [4], [20]])


@pytree
class Guarded:
    def apply(self, probe: Probe) -> tuple[Sample, None]:
        objective = probe.objective
        call, box, centre = objective.call, cast(Box, objective.domain), objective.centre.values
        offset, close = _away_from_close_bounds(box, fixed.units(call.x, call.dtype), objective.eps)

        def look(state: tuple[Vector, jax.Array]) -> tuple[Vector, jax.Array]:
            nodes = _NODES.astype(call.dtype)
            values, spent = objective.along(one_line(offset), 1, nodes, close, tolerant=True)
            rough = close & _is_rough(objective.eps, call.dtype, values, centre)

            def search(state: tuple[Vector, jax.Array]) -> tuple[Vector, jax.Array]:
                found, _, spent = search_for_step(probe, centre, rough)
                step = jax.tree.map(functools.partial(jnp.where, rough), found, state[0])
                return step, state[1] + spent

            return loops.when(rough, search, (state[0], spent))

        step, spent = loops.when(close, look, (fixed.fixed_step(probe), jnp.int32(0)))
        return probe.measure(step).plus(spent), None


@jax.jit
def _away_from_close_bounds(box: Box, units: Vector, eps: float) -> tuple[Vector, jax.Array]:
    close = jax.tree.map(lambda near, unit: (near > 0) & (16 * near < unit), box.near, units)
    lengths = jax.tree.map(lambda c, unit: jnp.where(c, eps ** (1 / 3) * unit, 0), close, units)
    return box.oriented(lengths), any_true(close)


@jit_without_gradients(static=2)
def _is_rough(eps: float, dtype: np.dtype, values: jax.Array, centre: jax.Array) -> jax.Array:
    """Whether the cubic term is above both rounding and a small share of the lower terms."""
    xp = namespace(values)
    size = limbs.magnitude(centre, dtype)
    changes = xp.where(xp.isfinite(size)[None], limbs.minus(values[0], centre, dtype), 0)
    with jax.default_matmul_precision("highest"):
        terms = abs(_POLYNOMIALS.astype(dtype) @ changes)
    rounding = eps * finite_or_zero(size) / 4
    rounding = rounding + max(eps, float(jnp.finfo(dtype).eps)) * xp.max(abs(changes), axis=0) / 2
    return ~xp.all(terms[2] <= 200 * rounding + eps**0.5 / 10 * xp.max(terms[:2], axis=0))
