"""The mean of slope times direction: a gradient in coordinates scaled by the step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from lpjax._base import loops
from lpjax._base.layout import Vector, dot, root_sum_squares
from lpjax._base.members import per_member
from lpjax._base.namespace import namespace
from lpjax._base.types import AnyArray, Array
from lpjax.directions import Design
from lpjax.directions._on_host import HostDesign
from lpjax.directions._protocol import kept_part


class Recovered(NamedTuple):
    """A vector, and the root-mean-square error that unprobed directions leave in each entry."""

    vector: Vector
    sampling_error: Array
    not_sparse: AnyArray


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
