"""The laws of Lamboni's estimators, each scaled to unit variance per coordinate."""

import dataclasses
import math
from typing import Literal

import jax.numpy as jnp
import numpy as np

from lpjax._base import bits, checks, lp_normal
from lpjax._base.layout import Layout, Vector
from lpjax._base.lp_normal import ball_factor, normal_moment, sphere_moment
from lpjax._base.types import Array
from lpjax.directions._protocol import Directions
from lpjax.directions._sampled import Sampled

Radius = Literal["fixed", "uniform"]


def sphere(p: float, *, radius: Radius = "fixed", orthogonal: bool | None = None) -> Directions:
    """V = R·U, with U uniform on the unit ℓp sphere and R scaled so that E[V₁²] = 1.

    Args:
        p: The exponent, from 1 to infinity.
        radius: `"fixed"`, or `"uniform"` for the paper's R₀, uniform from zero, which has 9/5
            times the variance.
        orthogonal: Whether to orthogonalise the sample. That lowers the relative mean squared
            error from about d/N to d/N − 1, or zero, but moves the directions off the sphere and
            stores them, so N·d may be at most 2**26. None does it when N ≥ d, and when
            N > max(1, d/20) if the matrix fits.

    Example:
        >>> import jax, jax.numpy as jnp, lpjax
        >>> paper = lpjax.directions.sphere(5, radius="uniform", orthogonal=False)
        >>> lpjax.lp_grad(jnp.sum, directions=paper, N=8)(jnp.zeros(3), key=jax.random.key(0)).shape
        (3,)
    """
    return Sampled(Spherical(checks.exponent(p), radius, solid=False), orthogonal)


def ball(p: float, *, radius: Radius = "fixed", orthogonal: bool | None = None) -> Directions:
    """As `sphere`, with U uniform in the unit ℓp ball."""
    return Sampled(Spherical(checks.exponent(p), radius, solid=True), orthogonal)


def independent(p: float, *, orthogonal: bool | None = None) -> Directions:
    """Independent p-generalised normal coordinates: Gaussian at p = 2, uniform at infinity.

    `orthogonal` is as for `sphere`.
    """
    return Sampled(Product(checks.exponent(p)), orthogonal)


def signs() -> Directions:
    """Independent random signs, as in Spall's simultaneous perturbation (SPSA)."""
    return Sampled(Signs(), orthogonal=False)


class _Hashed:
    def seed(self, key: Array, dtype: np.dtype) -> Array:
        return bits.seeds(key, lp_normal.words_per_draw(dtype))


def _normal(seeds: Array, index: Array, p: float, dtype: np.dtype) -> Array:
    return lp_normal.from_bits([bits.hashed(seed, index) for seed in seeds], p, dtype)


@dataclasses.dataclass(frozen=True)
class Spherical(_Hashed):
    p: float
    radius: Radius
    solid: bool

    def __post_init__(self) -> None:
        checks.one_of("radius", self.radius, "fixed", "uniform")

    def sample(self, seeds: Array, layout: Layout, dtype: np.dtype) -> Vector:
        d = layout.d

        def uniform(spare: int) -> Array:
            words = [bits.hashed(seed, jnp.uint32(d + spare)) for seed in seeds]
            return lp_normal.open_uniform(words, dtype)

        draw = [_normal(seeds, index, self.p, dtype) for index in layout.indices()]
        scale = sphere_moment(d, self.p, 2) ** -0.5 / lp_normal.norm(draw, self.p)
        if self.solid:
            scale *= uniform(0) ** (1 / d) / math.sqrt(ball_factor(d, 2))
        if self.radius == "uniform":
            scale *= uniform(1) * math.sqrt(3)
        return [scale * part for part in draw]

    def fourth_moment(self, d: int) -> float:
        moment = sphere_moment(d, self.p, 4) + (d - 1) * sphere_moment(d, self.p, 2, 2)
        moment /= sphere_moment(d, self.p, 2) ** 2
        if self.solid:
            moment *= ball_factor(d, 4) / ball_factor(d, 2) ** 2
        return moment * 9 / 5 if self.radius == "uniform" else moment


@dataclasses.dataclass(frozen=True)
class Product(_Hashed):
    p: float

    def sample(self, seeds: Array, layout: Layout, dtype: np.dtype) -> Vector:
        scale = normal_moment(self.p, 2) ** -0.5
        return [scale * _normal(seeds, index, self.p, dtype) for index in layout.indices()]

    def fourth_moment(self, d: int) -> float:
        return normal_moment(self.p, 4) / normal_moment(self.p, 2) ** 2 + d - 1


@dataclasses.dataclass(frozen=True)
class Signs:
    def seed(self, key: Array, dtype: np.dtype) -> Array:
        return bits.seeds(key, 1)[0]

    def sample(self, seed: Array, layout: Layout, dtype: np.dtype) -> Vector:
        return [part.astype(dtype) for part in bits.signs(seed, layout)]

    def fourth_moment(self, d: int) -> float:
        return d
