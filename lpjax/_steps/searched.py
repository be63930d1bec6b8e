"""Searches for a design with N < d, whose cost must follow N. They look along blocks of inputs."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lpjax._base import loops
from lpjax._base.layout import Layout, Vector, any_true, looked_up
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, finite_or_zero, namespace
from lpjax._base.types import AnyArray, Array, pytree
from lpjax._evaluation import passes
from lpjax._evaluation.domain import Box
from lpjax._evaluation.objective import Centre, LinePoints, Objective, one_line, sizes
from lpjax._evaluation.passes import Pass, Sample
from lpjax._evaluation.restricted import Restricted, along_one_line
from lpjax._evaluation.stencil import Stencil
from lpjax._steps import drivers, initial, scales
from lpjax._steps.ladder import Ladder
from lpjax._steps.reading import Reading, read
from lpjax._steps.step import Step
from lpjax.directions import Design

# A bound is close within this fraction of max(1, |x|). Empirical.
_CLOSE = 1 / 16


def search(
    objective: Objective, ladder: Ladder | None = None, wanted: AnyArray = np.True_
) -> tuple[Reading, AnyArray]:
    """The reading of each axis, and the evaluations spent. `wanted` is one flag."""
    ladder, centre = ladder or Ladder.along_axes(objective), objective.centre.values
    walk, spent = drivers.run(objective, ladder.start(centre, per_member(wanted, 2)), ladder)
    return read(ladder, walk), spent


def measure_noise(objective: Objective, wanted: AnyArray = np.True_) -> tuple[Array, AnyArray]:
    """The noise in each output, from one line through all inputs; and the evaluations spent."""
    call = objective.call
    offset = objective.domain.inward_offset(_sizes_or_one(call.x, call.dtype, objective.eps))
    line, spent = along_one_line(objective, offset), cast(AnyArray, 0)
    if objective.known_centre is None:  # This may be within a branch, from which nothing is kept.
        at_x = LinePoints(one_line(offset), 1, np.zeros(1), per_member(wanted, 2), tolerant=True)
        values, spent = objective.along(at_x)
        line.known_centre = Centre(values[..., 0, 0, :], None, None)
    reading, more = search(line, wanted=wanted)
    return finite_or_zero(reading.noise[..., 0, :]), spent + more


@compiled("dtype")
def _sizes_or_one(x: Vector, dtype: np.dtype, eps: float) -> Vector:
    return [scales.own_scale(eps, size) for size in sizes(x, dtype)]


@pytree
class Searched(Step):
    """`h="adaptive"`."""

    searches = True

    def apply(
        self, objective: Objective, design: Design, stencil: Stencil, sigma: ArrayLike
    ) -> tuple[Sample, None]:
        step, spent = _search_blocks(
            objective, design, initial.unchecked_step(objective, design, stencil)
        )
        step = passes.times(objective, sigma, step)
        return Pass.at(objective, design, stencil, step).run().plus(spent), None


@pytree
class Guarded(Step):
    """The fixed step, unless f changes too sharply for it beside a bound.

    Bounds often mark a singularity, as 0 does for log. A step shorter than the distance to it is
    then needed, but would drown a smooth f in rounding, so only f can decide.
    """

    def apply(
        self, objective: Objective, design: Design, stencil: Stencil, sigma: ArrayLike
    ) -> tuple[Sample, None]:
        call, step = objective.call, initial.unchecked_step(objective, design, stencil)
        offset, is_close = _away_from_close_bounds(
            objective.domain, initial.units(call.x, call.dtype)
        )
        _ = objective.centre

        def test(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
            line = along_one_line(objective, offset)
            ladder = Ladder.along_axes(line)
            ladder = ladder.with_lengths(long=0 * ladder.lengths.long)
            reading, spent = search(line, ladder, is_close)
            is_sharp = is_close & (reading.step[..., 0] < ladder.lengths.first[..., 0, 0] / 2)

            def shorten(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
                step, more = _search_blocks(objective, design, state[0], is_sharp)
                return step, state[1] + more

            return loops.when(is_sharp, shorten, (state[0], spent))

        step, spent = loops.when(is_close, test, (step, cast(Array, np.int32(0))))
        step = passes.times(objective, sigma, step)
        return Pass.at(objective, design, stencil, step).run().plus(spent), None


@compiled()
def _away_from_close_bounds(box: Box, units: Vector) -> tuple[Vector, Array]:
    """A move of one unit for the coordinates that are close to a bound; and whether any is."""
    close = jax.tree.map(lambda near, unit: (near > 0) & (near < _CLOSE * unit), box.near, units)
    lengths = jax.tree.map(lambda flag, unit: namespace(unit).where(flag, unit, 0), close, units)
    return box.inward_offset(lengths), any_true(close, box.layout)


def _search_blocks(
    objective: Objective, design: Design, default: Vector, wanted: AnyArray = np.True_
) -> tuple[Vector, AnyArray]:
    """The step from N blocks of coordinates, each with one search; and the evaluations spent."""
    call, d = objective.call, objective.call.layout.d
    size = math.ceil(d / min(d, design.request.N))
    units = objective.domain.inward_offset(initial.units(call.x, call.dtype))
    blocks = _block_numbers(units[0], size=size, layout=call.layout)
    reading, spent = search(
        Restricted(objective, units, blocks, math.ceil(d / size)), wanted=wanted
    )
    step = _for_each_coordinate(reading.step, units, blocks)
    if design.stride == 1 and size < d:
        # Dense directions also meet the mixed derivatives, which no block shows.
        line = along_one_line(objective, objective.domain.inward_offset(step))
        ladder = Ladder.along_axes(line)
        joint, more = search(line, _up_to_one(ladder), wanted)
        factor = per_member(namespace(step).minimum(joint.step[..., 0], 1))
        step, spent = [factor * part for part in step], spent + more
    step = _usable(step, default, call.x, objective.eps, design.stride)
    return step, spent


def _up_to_one(ladder: Ladder) -> Ladder:
    """For a line whose unit is already a step: the rungs lie just below, at and just above 1."""
    s, ratio = ladder.lengths, scales.rung_ratio(ladder.eps)
    far = namespace(s).minimum(s.far, 1.01 * ratio)
    first = far / (1.01 * ratio**3)
    return ladder.with_lengths(usual=first, first=first, long=far, near=far, far=far)


@compiled("size", "layout")
def _block_numbers(like: Array, *, size: int, layout: Layout) -> Vector:
    return [(a // np.uint32(size)).astype(np.int32) for a in layout.indices(namespace(like))]


@compiled()
def _for_each_coordinate(relative: Array, units: Vector, blocks: Vector) -> Vector:
    return jax.tree.map(lambda unit, n: looked_up(relative, n) * abs(unit), units, blocks)


@compiled()
def _usable(moves: Vector, default: Vector, x: Vector, eps: float, stride: float) -> Vector:
    """The step for these moves, each long enough to change x; `default` where there is none."""

    def step(move: Array, default: Array, size: Array) -> Array:
        least = scales.DETECTABLE * eps * size + float(jnp.finfo(size.dtype).tiny) ** 0.75
        xp = namespace(move)
        found = xp.where(move > 0, xp.maximum(move, least) / stride, default).astype(default.dtype)
        # A direction stays low-rank only if its whole matrix has one step.
        return found if found.shape == default.shape else found.min()

    return list(map(step, moves, default, sizes(x, default[0].dtype)))
