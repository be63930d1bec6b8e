"""One coordinate at a time."""

import dataclasses
import functools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import bits
from lpjax._base.layout import Vector, entry, joined, sharded_like
from lpjax._base.namespace import compiled, namespace, scattered
from lpjax._base.types import Array, pytree
from lpjax.directions._protocol import Design, Directions, OrthogonalDesign, Request

# Each repeat of an axis is a little shorter, so that it meets other rounding errors. Multiples of
# the golden ratio spread the lengths evenly, however many there are.
_SHORTENING, _MAX_SHORTENING = 0.0618034, 0.1


def coordinates() -> Directions:
    """Classical finite differences; with N < d, along a random subset of the axes.

    As for every kind of directions, h·σ is the root-mean-square move of a coordinate over all
    directions, so the one that moves goes h·σ·√d. Pass `sigma=d**-0.5` to move it by exactly h.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> axes = lpjax.directions.coordinates()
        >>> forward = lpjax.lp_grad(lambda x: x @ x, directions=axes, L=1, h=1.0, sigma=4**-0.5)
        >>> [round(entry, 3) for entry in forward(jnp.arange(4.0)).tolist()]
        [1.0, 3.0, 5.0, 7.0]
    """
    return Coordinates()


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Directions along the axes.

    Attributes:
        separate: Whether, with N ≥ d, each entry is estimated on its own, so that a failure or a
            nearby bound affects no other entry. The default directions are; `coordinates()` is
            not, because near a bound that needs other points than its users' caches hold.
    """

    separate: bool = False

    ignores_leaves = True

    def draw(self, key: Array, request: Request) -> Design:
        if self.separate and request.rank >= request.layout.d:
            return Axes(request)
        return Axes(request, _draw_axes(key, request))


SEPARATE_AXES = Coordinates(separate=True)


def is_separate(directions: Directions) -> bool:
    return isinstance(directions, Coordinates) and directions.separate


@jax.jit(static_argnums=1)
def _draw_axes(key: Array, request: Request) -> tuple[Array, Array]:
    N, d = request.N, request.layout.d
    if request.rank >= d:
        # Axis number d moves nothing: it is the base point of forward differences.
        axes = jnp.arange(N, dtype=jnp.uint32) % jnp.uint32(d + request.centred)
        return axes, jnp.ones(N, request.dtype)
    axis_seed, sign_seed = bits.seeds(key, 2)
    return bits.distinct(axis_seed, N, d), bits.flips(sign_seed, N, request.dtype)


@pytree
class Axes(OrthogonalDesign):
    """Each row moves one coordinate.

    Attributes:
        drawn: The axis and the sign of each row. Without them the design is separable, and needs
            no JAX: rows below d are the axes, row d stays at x if the design is centred, and
            further rows repeat the axes.
    """

    drawn: tuple[Array, Array] | None = None

    stride = property(lambda self: math.sqrt(self.request.layout.d))
    follows_axes = property(lambda self: not self.relative_mse)
    is_separable = property(lambda self: self.drawn is None)

    def axes(self, i: Array) -> tuple[Array, Array]:
        """The axis of each row `i`, and its length in strides."""
        if self.drawn is not None:
            return entry(self.drawn[0], i), entry(self.drawn[1], i)
        d, centred, dtype = self.request.layout.d, int(self.request.centred), self.request.dtype
        xp = namespace(i)
        if d == self.request.N:
            return i, xp.ones_like(i, dtype)
        place = xp.where(i < d, i, i - centred)
        length = 1 - (place // d).astype(dtype) * _SHORTENING % _MAX_SHORTENING
        return place % d, xp.where(i == d, 0, length) if centred else length

    @jax.jit
    def row(self, i: Array) -> Vector:
        axis, length = self.axes(i)
        indices = self.request.layout.indices()
        move = length * self.stride
        return [jnp.where(k == axis.astype(k.dtype), sharded_like(move, k), 0) for k in indices]

    @jax.jit
    def combine(self, slopes: Array) -> Vector:
        if self.drawn is None:
            return self.fitted(slopes)
        if self.relative_mse:
            return Design.combine(self, slopes)
        layout, axes = self.request.layout, self.drawn[0]
        zeros = jnp.zeros(layout.d + 1, slopes.dtype)
        means = zeros.at[axes].add(slopes) / jnp.maximum(zeros.at[axes].add(1), 1)
        return layout.split((means[:-1] - means[-1]) / self.stride)

    # The methods below are for a separable design.

    def fitted(self, slopes: Array, kept: Array | None = None) -> Vector:
        """Each entry by least squares from its kept rows, or zero. Rows are the last axis."""
        xp, layout = namespace(slopes), self.request.layout
        slopes = slopes if kept is None else xp.where(kept, slopes, 0)
        if self.request.rank > layout.d:
            axis, length = self.axes(xp.arange(self.request.N))
            length = length[(None,) * (slopes.ndim - 1)]

            total = functools.partial(scattered, "add", 0, (layout.d,), axis)
            weight = total(length**2 if kept is None else xp.where(kept, length**2, 0))
            slopes = total(length * slopes) / xp.where(weight > 0, weight, 1)
        return layout.split(slopes[..., : layout.d] / self.stride)

    @compiled()
    def moves(self, step: Vector) -> tuple[Array, Array]:
        """The axis of each row, and how far it moves at this step."""
        flat = joined(step, self.request.layout)
        numbers = namespace(flat).arange(self.request.N, dtype=np.int32)
        if self.request.layout.d == self.request.N:
            return numbers, flat * self.stride
        axis, length = self.axes(numbers)
        return axis, flat[..., axis] * (length * self.stride)


def separable(design: Design) -> Axes | None:
    """`design`, if each entry of the gradient comes from rows of its own."""
    return cast(Axes, design) if design.is_separable else None
