"""Directions sampled one by one from a law, and their exact orthogonalisation."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import checks, loops
from lpjax._base.layout import SMALL_LEAF, Layout, Vector, entry
from lpjax._base.types import Array, pytree, static
from lpjax.directions._protocol import Design, Directions, OrthogonalDesign, Request, rows_of

# Orthogonalising stores the directions. This many entries take 256 MiB in float32.
MAX_ORTHOGONAL_ENTRIES = 2**26

# Below N = d/20, orthogonalising lowers the mean squared error by about 5% or less.
_PAYS_FROM_RATIO = 20


class Law(Protocol):
    def seed(self, key: Array, dtype: np.dtype) -> Array:
        """The few uint32 words from which one draw follows."""
        ...

    def sample(self, seed: Array, layout: Layout, dtype: np.dtype) -> Vector:
        """One draw with E[V Vᵀ] = I."""
        ...

    def fourth_moment(self, d: int) -> float:
        """E[V₁² |V|²]."""
        ...


@dataclasses.dataclass(frozen=True)
class Sampled:
    law: Law
    orthogonal: bool | None

    ignores_leaves = True

    def __post_init__(self) -> None:
        checks.one_of("orthogonal", self.orthogonal, None, True, False)

    def draw(self, key: Array, request: Request) -> Design:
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
        if isinstance(self.law, _UserLaw):
            design: Independent = _UsersIndependent(request, self.law, _folded(key, N))
        else:
            design = _seeded(request, self.law, key)
        return _orthogonalise(request, rows_of(design, jnp.arange(N))) if orthogonal else design


@pytree
class Independent(Design):
    """Rows are drawn again when they are needed, so only their seeds are held."""

    law: Law = static()
    seeds: Array

    is_costly = property(lambda self: bool(self.relative_mse))

    @jax.jit
    def row(self, i: Array) -> Vector:
        request = self.request
        return self.law.sample(entry(self.seeds, i), request.layout, request.dtype)

    combine = jax.jit(Design.combine)

    @property
    def relative_mse(self) -> float:
        request = self.request
        return (self.law.fourth_moment(request.layout.d) - 1 + request.centred) / request.rank


@jax.jit(static_argnums=(0, 1))
def _seeded(request: Request, law: Law, key: Array) -> Independent:
    seeds = jax.vmap(lambda key: law.seed(key, request.dtype))(_folded(key, request.N))
    return Independent(request, law, seeds)


class _UsersIndependent(Independent):
    """No pytree, and never a static argument: JAX's caches would keep the sampler for good."""

    def row(self, i: Array) -> Vector:  # type: ignore[override]
        return self.law.sample(entry(self.seeds, i), self.request.layout, self.request.dtype)

    def combine(self, slopes: Array) -> Vector:  # type: ignore[override]
        if loops.is_staging():
            return Design.combine(self, slopes)
        # A staged loop would be compiled in each call.
        request, total = self.request, jnp.zeros((), self.request.dtype)
        size = max(SMALL_LEAF // request.layout.d, 1)
        for start in range(0, request.N, size):
            numbers = jnp.arange(start, min(start + size, request.N))
            total += jnp.matmul(slopes[numbers], rows_of(self, numbers), precision="highest")
        return request.layout.split(total / request.N)


@jax.jit(static_argnums=1)
def _folded(key: Array, count: int) -> Array:
    return jax.vmap(lambda i: jax.random.fold_in(key, i))(jnp.arange(count))


@pytree
class Orthogonal(OrthogonalDesign):
    matrix: Array

    @jax.jit
    def row(self, i: Array) -> Vector:
        return self.request.layout.split(entry(self.matrix, i))

    @jax.jit
    def combine(self, slopes: Array) -> Vector:
        total = jnp.matmul(slopes, self.matrix, precision="highest")
        return self.request.layout.split(total / self.request.N)


@jax.jit(static_argnums=0)
def _orthogonalise(request: Request, sample: Array) -> Orthogonal:
    """The paper's Gram–Schmidt step, scaled so that VᵀV = N I, or else V Vᵀ = d I."""
    N, d = sample.shape
    if request.rank < d:
        return Orthogonal(request, math.sqrt(d) * _gram_schmidt(sample.T).T)
    # Columns orthogonal to a leading column of ones are centred.
    ones = jnp.ones((N, int(request.centred)), request.dtype)
    return Orthogonal(request, math.sqrt(N) * _gram_schmidt(jnp.hstack([ones, sample]))[:, -d:])


def _gram_schmidt(columns: Array) -> Array:
    q, r = jnp.linalg.qr(columns)
    # Householder's own signs depend on the data, which would spoil the symmetry of the law.
    return jnp.where(jnp.diag(r)[None] < 0, -q, q)


def from_sampler(
    sampler: Callable[[Array, int, np.dtype], Array], *, orthogonal: bool | None = False
) -> Directions:
    """Directions from your own law.

    Args:
        sampler: A pure function `sampler(key, d, dtype)` that returns one direction of shape
            `(d,)`. The law must be symmetric about zero, with E[V Vᵀ] = I: the mean of the
            estimate is E[V Vᵀ] ∇f. As with `jax.jit`, each function is compiled once.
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
    try:  # JAX finds what it has compiled by a weak reference to the function.
        hash(weakref.ref(sampler))
    except TypeError:
        sampler = functools.partial(sampler)
    return Sampled(_UserLaw(sampler), orthogonal)


@dataclasses.dataclass(frozen=True)
class _UserLaw:
    sampler: Callable[..., Array]

    def seed(self, key: Array, dtype: np.dtype) -> Array:
        return key

    def sample(self, key: Array, layout: Layout, dtype: np.dtype) -> Vector:
        compiled = jax.jit(self.sampler, static_argnums=(1, 2))
        direction = jnp.asarray(compiled(key, layout.d, dtype), dtype)
        if direction.shape != (layout.d,):
            raise ValueError(
                f"`sampler` returned shape {direction.shape}. Return one direction, of shape "
                f"(d,) = ({layout.d},)."
            )
        return layout.split(direction)

    def fourth_moment(self, d: int) -> float:
        return d + 2  # Unknown, so the Gaussian's.
