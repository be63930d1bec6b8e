"""One coordinate at a time."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import bits
from lpjax._base.layout import Vector, entry, flattened
from lpjax._base.namespace import namespace, scattered
from lpjax._base.pytrees import pytree
from lpjax.directions._protocol import Design, Directions, OrthogonalDesign, Request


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
    @jax.jit(static_argnums=(0, 2))
    def draw(self, key: jax.Array, request: Request) -> Design:
        N, d = request.N, request.layout.d
        if request.rank >= d:
            # Axis number d moves nothing: it is the base point of forward differences.
            axes = jnp.arange(N, dtype=jnp.uint32) % jnp.uint32(d + request.centred)
            return Axes(request, axes, jnp.ones(N, request.dtype))
        axis_seed, flip_seed = bits.seeds(key, 2)
        flips = bits.flips(flip_seed, N, request.dtype)
        return Axes(request, bits.distinct(axis_seed, N, d), flips)


@pytree
class Axes(OrthogonalDesign):
    axes: jax.Array
    flips: jax.Array

    @jax.jit
    def row(self, i: jax.Array) -> Vector:
        axis, length = entry(self.axes, i), entry(self.flips, i) * self.stride
        return [jnp.where(index == axis, length, 0) for index in self.request.layout.indices()]

    @jax.jit
    def combine(self, slopes: jax.Array) -> Vector:
        if self.relative_mse:
            return Design.combine(self, slopes)
        layout = self.request.layout
        zeros = jnp.zeros(layout.d + 1, slopes.dtype)
        means = zeros.at[self.axes].add(slopes) / jnp.maximum(zeros.at[self.axes].add(1), 1)
        return layout.split((means[:-1] - means[-1]) / self.stride)

    @property
    def stride(self) -> float:
        return math.sqrt(self.request.layout.d)


@dataclasses.dataclass(frozen=True)
class Separate:
    """Coordinates whose estimates share nothing, not even a failure or a turn from a bound."""

    def draw(self, key: jax.Array, request: Request) -> Design:
        complete = request.rank >= request.layout.d
        return SeparateAxes(request) if complete else Coordinates().draw(key, request)


@pytree
class SeparateAxes(OrthogonalDesign):
    """Rows below d are the axes. Row d stays at x if the design is centred; others repeat axes."""

    def axes(self, i: Any) -> tuple[Any, Any]:
        """The axis of each row `i`, and its length: a repeat is shorter, to meet other noise."""
        d, centred, dtype = self.request.layout.d, int(self.request.centred), self.request.dtype
        xp = namespace(i)
        if d == self.request.N:
            return i, xp.ones_like(i, dtype)
        place = xp.where(i < d, i, i - centred)
        length = 1 - (place // d).astype(dtype) * 0.0618034 % 0.1
        return place % d, xp.where(i == d, 0, length) if centred else length

    @jax.jit
    def row(self, i: jax.Array) -> Vector:
        (axis, length), indices = self.axes(i), self.request.layout.indices()
        return [jnp.where(k == axis.astype(k.dtype), length * self.stride, 0) for k in indices]

    def combine(self, slopes: jax.Array) -> Vector:
        return self.fitted(slopes, jnp.ones(slopes.shape, bool))

    def fitted(self, slopes: jax.Array, kept: jax.Array) -> Vector:
        """Each entry from its own kept rows, or zero if it has none. Rows are the last axis."""
        xp, layout = namespace(slopes, kept), self.request.layout
        slopes = xp.where(kept, slopes, 0)
        if self.request.rank > layout.d:
            axis, length = self.axes(xp.arange(self.request.N))
            length = length[(None,) * (slopes.ndim - 1)]

            def total(terms: jax.Array) -> jax.Array:
                return scattered("add", 0, (layout.d, *terms.T.shape[1:]), axis, terms.T).T

            weight = total(xp.where(kept, length**2, 0))
            slopes = total(length * slopes) / xp.where(weight > 0, weight, 1)
        return layout.split(slopes[..., : layout.d] / self.stride)

    def moves(self, step: Vector) -> tuple[Any, jax.Array]:
        """The axis of each row, and how far it moves at this step."""
        axis, length = self.axes(namespace(step).arange(self.request.N, dtype=np.int32))
        flat = flattened(step)
        return axis, (flat if len(flat) == len(axis) else flat[axis]) * (length * self.stride)

    @property
    def stride(self) -> float:
        return math.sqrt(self.request.layout.d)


def follows_axes(design: Design) -> bool:
    """Whether row k, for each k below d, moves coordinate k alone."""
    return isinstance(design, Axes | SeparateAxes) and not design.relative_mse
