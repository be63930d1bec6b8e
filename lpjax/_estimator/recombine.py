"""From slopes back to a gradient for each output."""

import functools
import operator
from typing import NamedTuple, cast

import numpy as np

from lpjax._base import loops
from lpjax._base.layout import (
    Vector,
    any_true,
    broadcast_like,
    for_each_output,
    joined,
    sharded_like,
)
from lpjax._base.members import per_member
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import with_value
from lpjax._base.types import AnyArray, Array
from lpjax._estimator import sparse
from lpjax._estimator.average import Recovered, average, project
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.precision import marked_as_estimate
from lpjax._steps.check import is_one_line_each
from lpjax._steps.reading import Reading
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes, separable
from lpjax.directions._on_host import over_outputs
from lpjax.directions._structured import Hartley


class Measurement(NamedTuple):
    """An estimate, before it is given the structure of x.

    Attributes:
        rows: Row j of each part belongs to the gradient of output j.
        sampling_error: For each output, the error that unprobed directions leave in each entry.
        not_sparse: For each output, whether `sparsity` entries fail to explain its slopes.
        dropped: How many directions were left out.
        rounded_away: Whether the step of any coordinate is zero.
    """

    rows: Vector
    sampling_error: Array
    not_sparse: Array
    dropped: Array
    rounded_away: Array


@loops.jit_if_possible("drop", "sparsity")
def recombine(
    design: Design,
    slopes: Array,
    summed: Vector | None,
    step: Vector,
    reading: Reading | None,
    guess: Vector | None,
    x: Vector,
    domain: Domain,
    centre: Array | None,
    *,
    drop: bool,
    sparsity: int | None,
) -> Measurement:
    """The gradients that have these slopes. The first arrays are the fields of a `Sample`."""
    xp, layout, slopes = namespace(slopes), design.request.layout, marked_as_estimate(slopes).mT
    step, finite = list(map(broadcast_like, step, x)), xp.isfinite(slopes)

    # The guess is a control variate: only what it fails to predict is estimated.
    guess = guess and list(map(operator.mul, guess, for_each_output(step, layout)))
    if axes := separable(design):
        recovered = _separately(axes, drop, slopes, finite, guess)
    else:
        recover = functools.partial(_one_output, design, drop, sparsity)
        recovered = over_outputs(design, slopes.shape[-2], recover)(slopes, finite, summed, guess)
    vector = recovered.vector if guess is None else list(map(operator.add, recovered.vector, guess))

    # A fixed coordinate has no step, and gradient 0.
    step = domain.where_fixed(xp.inf, step)
    divisors = for_each_output([xp.where(part > 0, part, xp.nan) for part in step], layout)
    rows = list(map(operator.truediv, vector, divisors))
    if not loops.is_ruled_out(invalid := _is_invalid(design, drop, finite, centre, domain)):
        # A product, unlike a selection, makes derivatives NaN too.
        factor = xp.where(invalid, xp.nan, 1).astype(slopes.dtype)
        rows = [per_member(factor, len(s)) * a for a, s in zip(rows, layout.shapes, strict=True)]
    if reading is not None and not is_one_line_each(design):
        rows = _unless_contradicted(rows, reading, design)
    dropped = np.zeros(slopes.shape[:-2], np.int32)
    if drop:
        dropped = (~finite.all(axis=-2)).sum(axis=-1, dtype=np.int32)
    rounded_away = any_true([part == 0 for part in step], layout)
    return Measurement(rows, recovered.sampling_error, recovered.not_sparse, dropped, rounded_away)  # type: ignore[arg-type]


def _unless_contradicted(rows: Vector, reading: Reading, design: Design) -> Vector:
    """`rows`, but the search's own slope where they are further from it than its error.

    Its steps need not suit another stencil, or directions that meet the mixed derivatives.
    """
    xp, layout = namespace(rows, reading), design.request.layout
    found = joined(rows, layout).mT
    is_off = reading.searched[..., None] & ~(abs(found - reading.value) <= reading.error)
    chosen = layout.split(xp.where(is_off, reading.value, found).mT)
    if xp is np:
        return chosen
    return [with_value(old, sharded_like(new, old)) for old, new in zip(rows, chosen, strict=True)]


def _is_invalid(
    design: Design, drop: bool, finite: Array, centre: Array | None, domain: Domain
) -> AnyArray:
    """For each output, whether it has too few finite slopes, or is known to fail at x."""
    faults = [per_member(domain.violated)] if domain.has_edges else []
    if drop:
        faults.append(finite.sum(axis=-1) <= int(design.request.centred))
    elif not design.is_separable:
        faults.append(~finite.all(axis=-1))
    if centre is not None:
        faults.append(~namespace(centre).isfinite(centre))
    return functools.reduce(operator.or_, faults) if faults else False


def _separately(
    design: Axes, drop: bool, slopes: Array, finite: Array, guess: Vector | None
) -> Recovered:
    """For all outputs at once."""
    xp = namespace(slopes)
    if guess is not None:
        axis, length = design.axes(xp.arange(design.request.N))
        predicted = joined(guess, design.request.layout)[..., axis]
        slopes = slopes - predicted * (length * design.stride)[None]
    vector = design.fitted(xp.where(finite, slopes, xp.nan), finite if drop else None)
    outputs = slopes.shape[:-1]
    return Recovered(vector, xp.zeros(outputs, slopes.dtype), xp.zeros(outputs, bool))


def _one_output(
    design: Design,
    drop: bool,
    sparsity: int | None,
    slopes: Array,
    finite: Array,
    summed: Vector | None,
    guess: Vector | None,
) -> Recovered:
    if guess is not None:
        slopes = slopes - project(design, guess)
    if sparsity is not None and design.relative_mse:
        return sparse.recover(cast(Hartley, design), slopes, finite, sparsity)
    return average(design, slopes, finite, summed, refit=drop)
