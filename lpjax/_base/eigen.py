"""The eigenvalues of a symmetric matrix whose rows differ in scale."""

from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.types import Array


def scaled_eigh(matrix: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The scale that gives `matrix` a unit diagonal, and its eigenvalues and vectors at that.

    Coordinates that are not `kept` are cut off from the others. They get the last eigenvalues.
    """
    xp, both = namespace(matrix, kept), kept[:, None] & kept[None]
    matrix = xp.where(both, finite_or_zero(matrix), 0)
    scale = xp.sqrt(abs(xp.diag(matrix)))
    scale = xp.where(scale > 0, scale, 1)
    scaled = matrix / xp.outer(scale, scale)
    # NumPy raises where JAX gives NaN, and reads one triangle where JAX takes the mean.
    scaled = finite_or_zero(scaled + scaled.T) / 2
    beyond_all = 1 + xp.max(xp.sum(abs(scaled), axis=1))
    scaled = xp.where(both, scaled, beyond_all * xp.eye(len(kept), dtype=matrix.dtype))
    values, vectors = xp.linalg.eigh(scaled)
    return scale, values, vectors
