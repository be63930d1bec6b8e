"""From slopes back to a gradient for each output."""

import functools
import operator
from typing import NamedTuple, cast

import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Vector, any_true, broadcast_like, flattened, sharded_like
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import with_value
from lpjax._base.types import Array
from lpjax._estimator import sparse
from lpjax._estimator.average import Recovered, average, project
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.precision import marked_as_estimate
from lpjax._steps.check import is_one_line_each
from lpjax._steps.reading import Reading
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes, separable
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
    xp, slopes = namespace(slopes), marked_as_estimate(slopes)
    step, finite = list(map(broadcast_like, step, x)), xp.isfinite(slopes)

    # The guess is a control variate: only what it fails to predict is estimated.
    guess = guess and [rows * part[None] for rows, part in zip(guess, step, strict=True)]
    if axes := separable(design):
        recovered = _separately(axes, drop, slopes.T, finite.T, guess)
    else:
        recover = functools.partial(_one_output, design, drop, sparsity)
        recovered = loops.vmap(slopes.shape[1], recover)(slopes.T, finite.T, summed, guess)
    vector = recovered.vector if guess is None else list(map(operator.add, recovered.vector, guess))

    valid = _is_valid(design, drop, finite, centre) & xp.logical_not(domain.violated)
    # A product, unlike a selection, makes derivatives NaN too.
    one_or_nan = xp.where(valid, 1, xp.nan).astype(slopes.dtype)
    # A fixed coordinate has no step, and gradient 0.
    divisors = domain.where_fixed(xp.inf, [xp.where(part > 0, part, xp.nan) for part in step])
    rows = [
        one_or_nan.reshape(-1, *[1] * divisor.ndim) * (part / divisor[None])
        for part, divisor in zip(vector, divisors, strict=True)
    ]
    dropped = (~finite.all(axis=1) & drop).sum(dtype=np.int32)
    rounded_away = any_true([part == 0 for part in domain.where_fixed(1, step)])
    if reading is not None and not is_one_line_each(design):
        rows = _unless_contradicted(rows, reading, design)
    return Measurement(rows, recovered.sampling_error, recovered.not_sparse, dropped, rounded_away)


def _unless_contradicted(rows: Vector, reading: Reading, design: Design) -> Vector:
    """`rows`, but the search's own slope where they are further from it than its error.

    Its steps need not suit another stencil, or directions that meet the mixed derivatives.
    """
    xp, layout, found = namespace(rows, reading), design.request.layout, flattened(rows, leading=1)
    is_off = reading.searched[None] & ~(abs(found - reading.value.T) <= reading.error.T)
    chosen = layout.split(xp.where(is_off, reading.value.T, found))
    if xp is np:
        return chosen
    return [with_value(old, sharded_like(new, old)) for old, new in zip(rows, chosen, strict=True)]


def _is_valid(design: Design, drop: bool, finite: Array, centre: Array | None) -> Array:
    """For each output, whether it has enough finite slopes, and is not known to fail at x."""
    xp = namespace(finite)
    if drop:
        valid = finite.sum(axis=0) > int(design.request.centred)
    else:
        valid = finite.all(axis=0) | design.is_separable
    if centre is not None:
        valid = valid & xp.isfinite(centre).all(axis=1)
    return valid


def _separately(
    design: Axes, drop: bool, slopes: Array, finite: Array, guess: Vector | None
) -> Recovered:
    """For all outputs at once, which are the first axis."""
    xp = namespace(slopes)
    if guess is not None:
        axis, length = design.axes(xp.arange(design.request.N))
        slopes = slopes - flattened(guess, leading=1)[:, axis] * (length * design.stride)[None]
    vector = design.fitted(xp.where(finite, slopes, xp.nan), finite | (not drop))
    return Recovered(vector, xp.zeros(len(slopes), slopes.dtype), xp.zeros(len(slopes), bool))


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
        slopes -= project(design, guess)
    if sparsity is not None and design.relative_mse:
        return sparse.pursue(cast(Hartley, design), slopes, finite, sparsity=sparsity)
    return average(design, slopes, finite, summed, refit=drop)
