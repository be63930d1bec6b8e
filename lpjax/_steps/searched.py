"""`h="adaptive"`: a search along each axis, and then along a line that moves all axes together."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.layout import Layout, Vector, looked_up
from lpjax._base.namespace import compiled, finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.pytrees import pytree
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import Objective, sizes
from lpjax._evaluation.restricted import Restricted, along_one_line
from lpjax._steps import fixed
from lpjax._steps.choice import Task
from lpjax._steps.protocol import CENTRAL_DIFFERENCE, Findings, Probe, Sample
from lpjax._steps.scales import RATIO, Scales, tiny_size
from lpjax._steps.search import Claim, axis_scales, search, task_for

# Four rows give up to six samples of the noise. If it is above rounding, the search adds more.
_NOISE_ROWS = 4
# Noise is measured in every estimate, so only a small table is worth filling to share its kernels.
_CHEAP_TABLE = 64


@pytree
class Searched:
    def apply(self, probe: Probe) -> tuple[Sample, Findings | None]:
        step, findings, spent = search_for_step(probe, probe.objective.centre.values)
        return probe.measure(step).plus(spent), None if probe.design.relative_mse else findings


def search_for_step(
    probe: Probe, centre: jax.Array, wanted: jax.Array | bool = True, claim: Claim | None = None
) -> tuple[Vector, Findings, jax.Array]:
    """The step for `probe.design`, the findings, and the evaluations spent.

    With N < d, each of N runs of coordinates shares a search.
    """
    objective, design, call = probe.objective, probe.design, probe.objective.call
    run = math.ceil(call.layout.d / min(call.layout.d, design.request.N))
    task = task_for(objective, probe.formula)
    if run == 1:
        findings, spent = search(objective, task, centre, wanted, claim)
        step = call.layout.split(findings.step)
    else:
        units = objective.domain.oriented(fixed.units(call.x, call.dtype))
        groups = _runs(run, call.layout)
        runs = Restricted(objective, units, groups, math.ceil(call.layout.d / run))
        findings, spent = search(runs, task, centre, wanted)
        step = _for_each_coordinate(findings.step, units, groups)
    if design.stride == 1 and run < call.layout.d:
        share, more = _joint_share(
            objective, task, centre, step, jnp.any(wanted), len(findings.step)
        )
        step, spent = [share * part for part in step], spent + more
        findings = _averaged(objective.eps, findings, share, centre)
    step = _resolvable(step, call.x, objective.eps, design.stride)
    return fixed.shared_by_matrices(design, step), findings, spent


@jax.jit(static_argnums=(0, 1))
def _runs(run: int, layout: Layout) -> Vector:
    return [(index // jnp.uint32(run)).astype(jnp.int32) for index in layout.indices()]


@jax.jit
def _for_each_coordinate(relative: jax.Array, units: Vector, groups: Vector) -> Vector:
    return jax.tree.map(lambda unit, run: looked_up(relative, run) * jnp.abs(unit), units, groups)


def _joint_share(
    objective: Objective,
    task: Task,
    centre: jax.Array,
    step: Vector,
    wanted: jax.Array,
    searched: int,
) -> tuple[jax.Array, jax.Array]:
    """The share of each axis's step that suits moves along several, and the evaluations spent.

    Such moves also meet the mixed derivatives, which none of the `searched` axes shows.
    """
    line = along_one_line(objective, objective.domain.oriented(step))
    scales = _about_one(axis_scales(line))
    task = task._replace(shortens=False)
    findings, spent = search(line, task, centre, wanted, scales=scales, beside=searched)
    return jnp.where(findings.searched[0], jnp.minimum(findings.step[0], 1), 1), spent


@jit_without_gradients()
def _about_one(scales: Scales) -> Scales:
    """Rows that lie on both sides of 1, and go no further than the axes' own did."""
    xp = namespace(scales)
    start = xp.minimum(scales.far, 3)
    return scales._replace(start=start, near=start, far=start, usual=start / RATIO**2)


@jit_without_gradients(static=1)
def _averaged(eps: float, findings: Findings, share: jax.Array, centre: jax.Array) -> Findings:
    """Dense directions average the noise. What the axes could not resolve still counts."""
    xp = namespace(share)
    averaged = xp.minimum(findings.error, findings.error / (share * len(findings.step) ** 0.5))
    # They are chosen for low precision, in which a small entry cannot have its own digits.
    is_rounding = findings.noise <= 4 * eps * limbs.magnitude(centre, share.dtype)[None]
    typical = xp.mean(abs(findings.slope), axis=0, keepdims=True)
    return findings._replace(
        error=xp.where(findings.rough, findings.error, averaged),
        floor=xp.where(is_rounding, xp.maximum(findings.floor, typical), findings.floor),
    )


@compiled()
def _resolvable(step: Vector, x: Vector, eps: float, stride: float) -> Vector:
    xp = namespace(step)
    dtype = step[0].dtype
    least = [4 * eps * size + float(jnp.finfo(dtype).tiny) ** 0.75 for size in sizes(x, dtype)]
    return [part / stride for part in jax.tree.map(xp.maximum, step, least)]


def measure_noise(objective: Objective) -> tuple[jax.Array, jax.Array]:
    """The noise in each output, and the evaluations spent, from a table along one line."""
    call, centre = objective.call, objective.centre.values
    offset = objective.domain.oriented(_own_scales(call.x, call.dtype, objective.eps))
    task = task_for(objective, CENTRAL_DIFFERENCE)._replace(least_rows=_NOISE_ROWS)
    beside = call.layout.d if call.layout.d * len(centre) <= _CHEAP_TABLE else 1
    findings, spent = search(along_one_line(objective, offset), task, centre, beside=beside)
    return _at_least_rounding(objective.eps, findings.noise[0], centre), spent


@jit_without_gradients(static=1)
def _at_least_rounding(eps: float, noise: jax.Array, centre: jax.Array) -> jax.Array:
    """A line on which f fails shows nothing."""
    xp = namespace(noise)
    return xp.fmax(noise, eps / 4 * finite_or_zero(limbs.magnitude(centre, noise.dtype)))


@compiled("dtype")
def _own_scales(x: Vector, dtype: np.dtype, eps: float) -> Vector:
    xp = namespace(x)
    return [xp.where(size > tiny_size(eps), size, 1) for size in sizes(x, dtype)]
