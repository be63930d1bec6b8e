"""The eigenvalues of a symmetric matrix whose rows differ in scale."""

from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.types import Array


def outer(vector: Array) -> Array:
    """The product of `vector` with itself, along its last axis."""
    return vector[..., :, None] * vector[..., None, :]


def scaled_eigh(matrix: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The scale that gives `matrix` a unit diagonal, and its eigenvalues and vectors at that.

    Coordinates that are not `kept` are cut off from the others. They get the last eigenvalues.
    """
    xp, both = namespace(matrix, kept), outer(kept)
    matrix = xp.where(both, finite_or_zero(matrix), 0)
    scale = xp.sqrt(abs(xp.linalg.diagonal(matrix)))
    scale = xp.where(scale > 0, scale, 1)
    scaled = matrix / outer(scale)
    # NumPy raises where JAX gives NaN, and reads one triangle where JAX takes the mean.
    scaled = finite_or_zero(scaled + scaled.mT) / 2
    beyond_all = 1 + abs(scaled).sum(axis=-1, keepdims=True).max(axis=-2, keepdims=True)
    scaled = xp.where(both, scaled, beyond_all * xp.eye(kept.shape[-1], dtype=matrix.dtype))
    values, vectors = xp.linalg.eigh(scaled)
    return scale, values, vectors
