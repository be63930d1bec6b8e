"""From slopes back to a gradient for each output."""

import functools
import operator
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from lpjax._base import loops
from lpjax._base.layout import (
    Vector,
    any_true,
    broadcast_like,
    dot,
    for_each_output,
    joined,
    root_sum_squares,
    sharded_like,
)
from lpjax._base.members import per_member
from lpjax._base.namespace import namespace
from lpjax._base.no_gradients import with_value
from lpjax._base.types import AnyArray, Array
from lpjax._estimator import sparse
from lpjax._estimator.sparse import Recovered
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.traced import marked_as_estimate
from lpjax._steps.check import is_one_line_each
from lpjax._steps.reading import Reading
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes, separable
from lpjax.directions._on_host import HostDesign, over_outputs
from lpjax.directions._protocol import kept_part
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


def project(design: Design, vector: Vector) -> Array:
    """The slopes that a linear f with this gradient would have."""
    if isinstance(design, HostDesign):
        return design.project(vector)
    request = design.request
    return loops.map_each(
        lambda i: dot(design.row(i), vector, request.dtype), jnp.arange(request.N)
    )


def average(
    design: Design, slopes: Array, kept: Array, summed: Vector | None, *, refit: bool
) -> Recovered:
    """The paper's estimator, from the directions that are `kept`, which are the last axis.

    With `refit`, a design that determines the gradient makes up for the others by least squares.
    `summed` is `design.combine(slopes)`, if that is known already.
    """
    xp, request, d = namespace(slopes), design.request, float(max(design.request.layout.d, 1))
    slopes = kept_part(slopes, kept, request.centred)
    rank = kept.sum(axis=-1, dtype=slopes.dtype) - int(request.centred)
    if design.relative_mse:
        scale = per_member(request.N / rank)
        vector = [scale * part for part in summed] if summed else design.combine(slopes * scale)
        relative_mse = (1 + design.relative_mse) * request.rank / rank - 1
    else:
        vector = _least_squares(design, slopes, kept) if refit else design.combine(slopes)
        relative_mse = xp.maximum(1 - rank / d, 0)
    # The mean square of the slopes estimates the squared norm of the gradient.
    error = root_sum_squares(slopes, -1) * xp.sqrt(relative_mse / (rank * d))
    return Recovered(vector, error, np.zeros(error.shape, bool))


def _least_squares(design: Design, slopes: Array, kept: Array) -> Vector:
    """Conjugate gradients, which need one iteration for each dropped direction and a few more."""
    if isinstance(design, HostDesign):
        return design.fitted(slopes, kept)
    request = design.request
    scale = root_sum_squares(slopes) + jnp.finfo(request.dtype).tiny

    def normal_matrix(vector: Vector) -> Vector:
        return Design.combine(design, kept_part(project(design, vector), kept, request.centred))

    solution, _ = cg(
        normal_matrix,
        Design.combine(design, slopes / scale),
        [part / scale for part in design.combine(slopes)],
        tol=float(jnp.finfo(request.dtype).eps) ** 0.75,
        maxiter=request.N - request.layout.d + 3,
    )
    return [scale * part for part in solution]
