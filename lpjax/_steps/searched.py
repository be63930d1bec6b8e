"""`h="adaptive"`: a search along each axis, and then along a line that moves all axes together."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.layout import Layout, Vector, looked_up
from lpjax._base.namespace import compiled, finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.pytrees import pytree
from lpjax._base.types import Array
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import Objective, sizes
from lpjax._evaluation.restricted import Restricted, along_one_line
from lpjax._evaluation.slopes import Sample
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE
from lpjax._steps import initial
from lpjax._steps.choice import SearchOptions
from lpjax._steps.probe import Probe
from lpjax._steps.protocol import SearchResult, Step
from lpjax._steps.scales import MIN_SPACINGS, RATIO, Scales, tiny_size
from lpjax._steps.search import Candidate, axis_scales, options_for, search
from lpjax._steps.table import DETECTABLE
from lpjax.directions._low_rank import is_factored

# Four rows give up to six samples of the noise. If it is above rounding, the search adds more.
_NOISE_ROWS = 4
# Noise is measured in every estimate, so its table is padded only up to this many entries.
_MAX_PADDED_ENTRIES = 64
# A joint line starts at this many of the axes' steps, so that its first two rows lie around 1.
_JOINT_START = 3


@pytree
class Searched(Step):
    searches = True

    def apply(self, probe: Probe) -> tuple[Sample, SearchResult | None]:
        step, result, spent = search_for_step(probe, probe.objective.centre.values)
        return probe.measure(step).plus(spent), None if probe.design.relative_mse else result


def search_for_step(
    probe: Probe, centre: Array, wanted: Array | bool = True, candidate: Candidate | None = None
) -> tuple[Vector, SearchResult, Array]:
    """The step for `probe.design`, the result of the search, and the evaluations spent.

    With N < d, the coordinates are divided into N blocks, each of which has one search.
    """
    objective, design, call = probe.objective, probe.design, probe.objective.call
    d, options = call.layout.d, options_for(objective, probe.stencil)
    block_size = math.ceil(d / min(d, design.request.N))
    if block_size == 1:
        result, spent = search(objective, options, centre, wanted, candidate)
        step = call.layout.split(result.step)
    else:
        units = objective.domain.inward_offset(initial.units(call.x, call.dtype))
        blocks = _block_numbers(block_size, call.layout)
        restricted = Restricted(objective, units, blocks, math.ceil(d / block_size))
        result, spent = search(restricted, options, centre, wanted)
        step = _for_each_coordinate(result.step, units, blocks)
    if design.stride == 1 and block_size < d:
        count = len(result.step)
        fraction, more = _joint_fraction(objective, options, centre, step, jnp.any(wanted), count)
        step, spent = [fraction * part for part in step], spent + more
        result = _for_dense_directions(objective.eps, result, fraction, centre)
    step = _at_least_spacing(step, call.x, objective.eps, design.stride)
    if design.is_low_rank:  # A direction stays low-rank only if its whole matrix has one step.
        step = [part.min() if is_factored(part.shape) else part for part in step]
    return step, result, spent


@jax.jit(static_argnums=(0, 1))
def _block_numbers(size: int, layout: Layout) -> Vector:
    return [(index // jnp.uint32(size)).astype(jnp.int32) for index in layout.indices()]


@jax.jit
def _for_each_coordinate(relative: Array, units: Vector, blocks: Vector) -> Vector:
    return jax.tree.map(lambda unit, n: looked_up(relative, n) * jnp.abs(unit), units, blocks)


def _joint_fraction(
    objective: Objective,
    options: SearchOptions,
    centre: Array,
    step: Vector,
    wanted: Array,
    count: int,
) -> tuple[Array, Array]:
    """The fraction of each axis's step that suits dense directions, and the evaluations spent.

    Those also meet the mixed derivatives, which none of the `count` searched axes shows.
    """
    line = along_one_line(objective, objective.domain.inward_offset(step))
    scales, options = _joint_scales(axis_scales(line)), options._replace(prefers_short=False)
    result, spent = search(line, options, centre, wanted, scales=scales, padded_to=count)
    return jnp.where(result.searched[0], jnp.minimum(result.step[0], 1), 1), spent


@jit_without_gradients()
def _joint_scales(scales: Scales) -> Scales:
    """Scales that go no further than the searches along the axes did."""
    start = namespace(scales).minimum(scales.far, _JOINT_START)
    return scales._replace(start=start, near=start, far=start, usual=start / RATIO**2)


@jit_without_gradients(static=1)
def _for_dense_directions(
    eps: float, result: SearchResult, fraction: Array, centre: Array
) -> SearchResult:
    """Dense directions average the noise, but not the error where f is not smooth."""
    xp = namespace(fraction)
    averaged = xp.minimum(result.error, result.error / (fraction * len(result.step) ** 0.5))
    # They are chosen for low precision, in which a small entry cannot have its own digits.
    is_rounding = result.noise <= DETECTABLE * eps * limbs.magnitude(centre, fraction.dtype)[None]
    typical = xp.mean(abs(result.slope), axis=0, keepdims=True)
    return result._replace(
        error=xp.where(result.not_smooth, result.error, averaged),
        min_scale=xp.where(is_rounding, xp.maximum(result.min_scale, typical), result.min_scale),
    )


@compiled()
def _at_least_spacing(moves: Vector, x: Vector, eps: float, stride: float) -> Vector:
    """The step for these moves, each made long enough to change x and not to underflow."""
    xp, dtype = namespace(moves), moves[0].dtype
    no_underflow = float(jnp.finfo(dtype).tiny) ** 0.75
    least = [MIN_SPACINGS * eps * size + no_underflow for size in sizes(x, dtype)]
    return [part / stride for part in jax.tree.map(xp.maximum, moves, least)]


def measure_noise(objective: Objective) -> tuple[Array, Array]:
    """The noise in each output, from a table along one line; and the evaluations spent."""
    call, centre = objective.call, objective.centre.values
    offset = objective.domain.inward_offset(_sizes_or_one(call.x, call.dtype, objective.eps))
    options = options_for(objective, CENTRAL_DIFFERENCE)._replace(min_rows=_NOISE_ROWS)
    width = call.layout.d if call.layout.d * len(centre) <= _MAX_PADDED_ENTRIES else 1
    result, spent = search(along_one_line(objective, offset), options, centre, padded_to=width)
    return _at_least_rounding(objective.eps, result.noise[0], centre), spent


@jit_without_gradients(static=1)
def _at_least_rounding(eps: float, noise: Array, centre: Array) -> Array:
    """Also where f failed on the line, which then shows no noise at all."""
    xp = namespace(noise)
    return xp.fmax(noise, eps / 4 * finite_or_zero(limbs.magnitude(centre, noise.dtype)))


@compiled("dtype")
def _sizes_or_one(x: Vector, dtype: np.dtype, eps: float) -> Vector:
    xp = namespace(x)
    return [xp.where(size > tiny_size(eps), size, 1) for size in sizes(x, dtype)]
