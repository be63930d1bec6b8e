"""Directions sampled one by one from a law, and their exact orthogonalisation."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import checks
from lpjax._base.layout import Layout, Vector, entry
from lpjax._base.pytrees import pytree, static
from lpjax.directions._protocol import Design, Directions, OrthogonalDesign, Request

MAX_ORTHOGONAL_ENTRIES = 2**26

# Below N = d/20, orthogonalising lowers the mean squared error by about 5% or less.
_PAYS_FROM_RATIO = 20


class Law(Protocol):
    def seed(self, key: jax.Array, dtype: np.dtype) -> jax.Array:
        """The few uint32 words from which one draw follows."""
        ...

    def sample(self, seed: jax.Array, layout: Layout, dtype: np.dtype) -> Vector:
        """One draw with E[V Vᵀ] = I."""
        ...

    def fourth_moment(self, d: int) -> float:
        """E[V₁² |V|²]."""
        ...


@dataclasses.dataclass(frozen=True)
class Sampled:
    law: Law
    orthogonal: bool | None

    def __post_init__(self) -> None:
        checks.one_of("orthogonal", self.orthogonal, None, True, False)

    def draw(self, key: jax.Array, request: Request) -> Design:
        N, d = request.N, request.layout.d
        fits = N * d <= MAX_ORTHOGONAL_ENTRIES
        orthogonal = self.orthogonal
        if orthogonal is None:
            orthogonal = d <= N or (fits and N > 1 and d < _PAYS_FROM_RATIO * N)
        if orthogonal and not fits:
            raise ValueError(
                f"Orthogonalising N={N} directions in d={d} dimensions takes a matrix of "
                f"{N * d:,} entries, above the limit of {MAX_ORTHOGONAL_ENTRIES:,}. Leave out `p` "
                "and `directions` for orthogonal directions that need no matrix, lower `N`, or "
                "pass e.g. `directions=lpjax.directions.sphere(p, orthogonal=False)`."
            )
        design = _seeded(request, self.law, key)
        return _orthogonalise(design) if orthogonal else design


@pytree
class Independent(Design):
    """Rows are drawn again when they are needed, so only their seeds are held."""

    law: Law = static()
    seeds: jax.Array

    @jax.jit
    def row(self, i: jax.Array) -> Vector:
        request = self.request
        return self.law.sample(entry(self.seeds, i), request.layout, request.dtype)

    combine = jax.jit(Design.combine)

    @property
    def relative_mse(self) -> float:
        request = self.request
        return (self.law.fourth_moment(request.layout.d) - 1 + request.centred) / request.rank


@jax.jit(static_argnums=(0, 1))
def _seeded(request: Request, law: Law, key: jax.Array) -> Independent:
    seeds = jax.vmap(lambda i: law.seed(jax.random.fold_in(key, i), request.dtype))
    return Independent(request, law, seeds(jnp.arange(request.N)))


@pytree
class Orthogonal(OrthogonalDesign):
    matrix: jax.Array

    @jax.jit
    def row(self, i: jax.Array) -> Vector:
        return self.request.layout.split(entry(self.matrix, i))

    @jax.jit
    def combine(self, slopes: jax.Array) -> Vector:
        total = jnp.matmul(slopes, self.matrix, precision="highest")
        return self.request.layout.split(total / self.request.N)


@jax.jit
def _orthogonalise(design: Independent) -> Orthogonal:
    """The paper's Gram–Schmidt step, scaled so that VᵀV = N I, or else V Vᵀ = d I."""
    request = design.request
    N, d = request.N, request.layout.d
    sample = jax.vmap(lambda i: request.layout.join(design.row(i)))(jnp.arange(N))
    if request.rank < d:
        return Orthogonal(request, math.sqrt(d) * _gram_schmidt(sample.T).T)
    # Columns orthogonal to a leading column of ones are centred.
    ones = jnp.ones((N, int(request.centred)), request.dtype)
    return Orthogonal(request, math.sqrt(N) * _gram_schmidt(jnp.hstack([ones, sample]))[:, -d:])


def _gram_schmidt(columns: jax.Array) -> jax.Array:
    q, r = jnp.linalg.qr(columns)
    # Householder's own signs depend on the data, which would spoil the symmetry of the law.
    return jnp.where(jnp.diag(r)[None] < 0, -q, q)


def from_sampler(
    sampler: Callable[[jax.Array, int, np.dtype], jax.Array], *, orthogonal: bool | None = False
) -> Directions:
    """Directions from your own law.

    Args:
        sampler: A pure function `sampler(key, d, dtype)` that returns one direction of shape
            `(d,)`. The law must be symmetric about zero, with E[V Vᵀ] = I: the mean of the
            estimate is E[V Vᵀ] ∇f.
        orthogonal: As for `sphere`.

    Example:
        >>> import jax, jax.numpy as jnp, lpjax
        >>> def laplace(key, d, dtype):
        ...     return jax.random.laplace(key, (d,), dtype) / 2**0.5
        >>> grad = lpjax.lp_grad(jnp.sum, directions=lpjax.directions.from_sampler(laplace), N=4)
        >>> grad(jnp.zeros(10), key=jax.random.key(0)).shape
        (10,)
    """
    if not callable(sampler):
        raise TypeError(f"`sampler` must be a function of (key, d, dtype), got {sampler!r}.")
    return Sampled(_UserLaw(functools.partial(sampler)), orthogonal)


@dataclasses.dataclass(frozen=True)
class _UserLaw:
    # A `partial` hashes by identity, whatever it wraps, so the law can be a static field.
    sampler: functools.partial

    def seed(self, key: jax.Array, dtype: np.dtype) -> jax.Array:
        return key

    def sample(self, key: jax.Array, layout: Layout, dtype: np.dtype) -> Vector:
        direction = jnp.asarray(self.sampler(key, layout.d, dtype), dtype)
        if direction.shape != (layout.d,):
            raise ValueError(
                f"`sampler` returned shape {direction.shape}. Return one direction, of shape "
                f"(d,) = ({layout.d},)."
            )
        return layout.split(direction)

    def fourth_moment(self, d: int) -> float:
        return d + 2  # Unknown, so the Gaussian's.
