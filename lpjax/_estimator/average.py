"""The mean of slope times direction: a gradient in coordinates scaled by the step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from lpjax._base import loops
from lpjax._base.layout import Vector, dot, root_sum_squares
from lpjax._base.types import AnyArray, Array
from lpjax.directions import Design


class Recovered(NamedTuple):
    """A vector, and the root-mean-square error that unprobed directions leave in each entry."""

    vector: Vector
    sampling_error: Array
    not_sparse: AnyArray = np.False_


def project(design: Design, vector: Vector) -> Array:
    """The slopes that a linear f with this gradient would have."""
    request = design.request
    return loops.map_each(
        lambda i: dot(design.row(i), vector, request.dtype), jnp.arange(request.N)
    )


def kept_part(slopes: Array, kept: Array, centred: bool) -> Array:
    """`slopes`, zero where not kept, less their mean if `centred`."""
    mean = jnp.mean(slopes, where=kept) if centred else 0
    return jnp.where(kept, slopes - mean, 0)


def average(
    design: Design, slopes: Array, kept: Array, summed: Vector | None, *, refit: bool
) -> Recovered:
    """The paper's estimator, from the directions that are `kept`.

    With `refit`, a design that determines the gradient makes up for the others by least squares.
    `summed` is `design.combine(slopes)`, if that is known already.
    """
    request, d = design.request, float(max(design.request.layout.d, 1))
    slopes = kept_part(slopes, kept, request.centred)
    rank = jnp.sum(kept, dtype=request.dtype) - int(request.centred)
    if design.relative_mse:
        scale = request.N / rank
        vector = [scale * part for part in summed] if summed else design.combine(slopes * scale)
        relative_mse = (1 + design.relative_mse) * request.rank / rank - 1
    else:
        vector = design.combine(slopes)
        relative_mse = jnp.maximum(1 - rank / d, 0)
        if refit:
            vector = _least_squares(design, slopes, kept, vector)
    # The mean square of the slopes estimates the squared norm of the gradient.
    return Recovered(vector, root_sum_squares(slopes) * jnp.sqrt(relative_mse / (rank * d)))


def _least_squares(design: Design, slopes: Array, kept: Array, start: Vector) -> Vector:
    """Conjugate gradients, which need one iteration for each dropped direction and a few more."""
    request = design.request
    scale = root_sum_squares(slopes) + jnp.finfo(request.dtype).tiny

    def normal_matrix(vector: Vector) -> Vector:
        return Design.combine(design, kept_part(project(design, vector), kept, request.centred))

    solution, _ = cg(
        normal_matrix,
        Design.combine(design, slopes / scale),
        [part / scale for part in start],
        tol=float(jnp.finfo(request.dtype).eps) ** 0.75,
        maxiter=request.N - request.layout.d + 3,
    )
    return [scale * part for part in solution]
