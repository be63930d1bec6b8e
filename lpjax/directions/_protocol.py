"""What the estimator asks of a set of directions."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Layout, Vector
from lpjax._base.namespace import namespace
from lpjax._base.types import Array


@dataclasses.dataclass(frozen=True)
class Request:
    """The directions that one estimate needs.

    Attributes:
        N: How many.
        layout: The arrays that make up one direction; `layout.d` is the dimension.
        dtype: Their dtype, float32 or float64.
        centred: Whether the mean of the slopes will be subtracted, as it is for L = 1.
    """

    N: int
    layout: Layout
    dtype: np.dtype
    centred: bool

    @functools.cached_property
    def rank(self) -> int:
        """The number of independent slopes: centring uses one up."""
        return self.N - self.centred

    @functools.cached_property
    def orthogonal_mse(self) -> float:
        """The `Design.relative_mse` of orthogonal directions: d/rank − 1, or zero."""
        return max(self.layout.d / self.rank - 1, 0.0)


@dataclasses.dataclass(frozen=True)
class Design(abc.ABC):
    """N drawn directions. A subclass defines `row`, and overrides the rest where it can do better.

    Over the key, each row must satisfy E[V Vᵀ] = I. If `request.centred`, distinct rows must be
    uncorrelated, unless `relative_mse` is zero: then `combine` must recover the gradient from
    centred slopes.
    """

    request: Request = dataclasses.field(metadata={"static": True})

    # What later stages ask of lpjax's own designs. A subclass leaves these as they are.
    follows_axes = property(lambda self: False)  # Row k < d moves coordinate k alone.
    is_separable = property(lambda self: False)  # No entry of the estimate affects another.
    is_low_rank = property(lambda self: False)  # It has `factored_row`, which keeps matrices so.
    is_costly = property(lambda self: False)  # Drawing a row again can cost more than f.

    @abc.abstractmethod
    def row(self, i: Array) -> Vector:
        """Direction number `i`, a traced integer, as `request.layout.split` would return it."""

    def combine(self, slopes: Array) -> Vector:
        """The mean of `slopes[i] * row(i)`."""
        return mean_of_rows(self.request, slopes, self.row)

    @property
    def relative_mse(self) -> float:
        """E|estimate − ∇f|²/|∇f|² for linear f. Zero says that the rows determine the gradient.

        The default is the figure for independent Gaussian rows.
        """
        return (self.request.layout.d + 1) / self.request.rank

    @property
    def stride(self) -> float:
        """The typical size of a non-zero entry, by which automatic steps are divided."""
        return 1.0


@loops.jit_if_possible()
def rows_of(design: Design, numbers: Array) -> Array:
    """The directions with these numbers, as the rows of one array."""
    return jax.vmap(lambda i: design.request.layout.join(design.row(i)))(numbers)


def mean_of_rows(request: Request, slopes: Array, row: Callable[[Array], Vector]) -> Vector:
    def add(i: Array, total: Vector) -> Vector:
        weight = slopes[i] / request.N
        return jax.tree.map(lambda part, v: part + weight * v, total, row(i))

    # A zero that waits for the slopes lets the sum reuse the memory of the evaluations.
    zero = 0 * jnp.isnan(slopes[0]).astype(request.dtype)
    zeros = [zero + part for part in request.layout.zeros(request.dtype)]
    return loops.repeat(request.N, add, zeros)


def kept_part(slopes: Array, kept: Array, centred: bool) -> Array:
    """`slopes`, zero where not kept, less their mean if `centred`. Directions are the last axis."""
    xp = namespace(slopes, kept)
    slopes = xp.where(kept, slopes, 0)
    if not centred:
        return slopes
    count = kept.sum(axis=-1, keepdims=True, dtype=slopes.dtype)
    return xp.where(kept, slopes - slopes.sum(axis=-1, keepdims=True) / count, 0)


class OrthogonalDesign(Design):
    relative_mse = property(lambda self: self.request.orthogonal_mse)


@runtime_checkable
class Directions(Protocol):
    """A kind of directions: anything with a `draw` method."""

    def draw(self, key: Array, request: Request) -> Design:
        """Draws the requested directions, as a pure function of the typed key `key`."""
        ...
