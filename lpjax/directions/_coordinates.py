"""One coordinate at a time."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from lpjax._base import bits
from lpjax._base.layout import Vector, entry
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
