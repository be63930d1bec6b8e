"""With N < d: the fixed step, unless f changes too sharply for it beside a bound.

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
from lpjax._base.types import Array
from lpjax._evaluation import limbs
from lpjax._evaluation.domain import Box
from lpjax._evaluation.objective import one_line
from lpjax._evaluation.slopes import Sample
from lpjax._steps import initial
from lpjax._steps.probe import Probe
from lpjax._steps.protocol import Step
from lpjax._steps.scales import balanced_step
from lpjax._steps.searched import search_for_step

_NODES = np.array([1 / 3, 2 / 3, 1])
# The orthonormal polynomials of degree 1 to 3 on 0 and those nodes, without their values at 0.
_POLYNOMIALS = np.array([[-1, 1, 3], [-1, -1, 1], [3, -3, 1]]) / np.sqrt([[20], [4], [20]])
# A bound is close within this fraction of max(1, |x|). Empirical.
_CLOSE = 1 / 16
# A cubic term counts from this many rounding errors, since a long computation has many. Empirical.
_ROUNDING_MARGIN = 200


@pytree
class Guarded(Step):
    def apply(self, probe: Probe) -> tuple[Sample, None]:
        objective = probe.objective
        call, box, centre = objective.call, cast(Box, objective.domain), objective.centre.values
        units = initial.units(call.x, call.dtype)
        offset, is_close = _away_from_close_bounds(box, units, objective.eps)

        def test(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
            nodes = _NODES.astype(call.dtype)
            values, spent = objective.along(one_line(offset), 1, nodes, is_close, tolerant=True)
            is_singular = is_close & _has_large_cubic(objective.eps, call.dtype, values, centre)

            def search(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
                found, _, spent = search_for_step(probe, centre, is_singular)
                step = jax.tree.map(functools.partial(jnp.where, is_singular), found, state[0])
                return step, state[1] + spent

            return loops.when(is_singular, search, (state[0], spent))

        step, spent = loops.when(is_close, test, (initial.unchecked_step(probe), jnp.int32(0)))
        return probe.measure(step).plus(spent), None


@jax.jit
def _away_from_close_bounds(box: Box, units: Vector, eps: float) -> tuple[Vector, Array]:
    """A move of one step for the coordinates that are close to a bound; and whether any is."""
    close = jax.tree.map(lambda near, unit: (near > 0) & (near < _CLOSE * unit), box.near, units)
    step = balanced_step(eps, order=2)
    lengths = jax.tree.map(lambda c, unit: jnp.where(c, step * unit, 0), close, units)
    return box.inward_offset(lengths), any_true(close)


@jit_without_gradients(static=2)
def _has_large_cubic(eps: float, dtype: np.dtype, values: Array, centre: Array) -> Array:
    """Whether the cubic term is above rounding, and above √ε/10 of the lower terms.

    Over this step, a smooth f has a cubic term of only about ε^(2/3) of its linear term.
    """
    xp = namespace(values)
    size = limbs.magnitude(centre, dtype)
    changes = xp.where(xp.isfinite(size)[None], limbs.minus(values[0], centre, dtype), 0)
    with jax.default_matmul_precision("highest"):
        terms = abs(_POLYNOMIALS.astype(dtype) @ changes)
    rounding = eps * finite_or_zero(size) / 4
    rounding = rounding + max(eps, float(jnp.finfo(dtype).eps)) * xp.max(abs(changes), axis=0) / 2
    atol = _ROUNDING_MARGIN * rounding + eps**0.5 / 10 * xp.max(terms[:2], axis=0)
    return ~xp.all(terms[2] <= atol)
