"""Directions that are outer products, so that evaluations can share products with a weight."""

import dataclasses
import functools
import itertools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._base import bits, checks, lp_normal
from lpjax._base.factored import Factored, formed, product
from lpjax._base.layout import SMALL_LEAF, Layout, Vector, entry, unknown_zero
from lpjax._base.lp_normal import normal_moment, sphere_moment
from lpjax._base.types import Array, pytree, static
from lpjax.directions._laws import Product, Signs, Spherical
from lpjax.directions._protocol import Design, Directions, Request

# Up to here, summing outer products entry by entry is faster than storing a matrix product.
_FEW_TERMS = 16


def low_rank(rank: int = 1, *, p: float | None = None) -> Directions:
    """For each matrix, a sum of `rank` outer products of random signs; for other leaves, signs.

    A higher tensor gets one factor for each axis. Then x (W + h a bᵀ) = x W + h (x·a) bᵀ, so all
    evaluations share the product with W, and no perturbed copy is formed. f needs no change.
    The estimate is unbiased, and for a linear f has the error of `signs`. Where an operation has
    no such rule the perturbed leaf is formed, which is only slower: see `lpjax.fallbacks`.

    Args:
        rank: The number of outer products. More bring the slopes closer to normal.
        p: If given, each factor is drawn from the ℓp sphere instead.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> loss = lambda w: jnp.tanh(jnp.ones(64) @ w).sum()
        >>> grad = lpjax.lp_grad(loss, directions=lpjax.directions.low_rank(), N=16)
        >>> grad(jnp.zeros((64, 32)), key=0).shape
        (64, 32)
    """
    return LowRank(checks.positive_int("rank", rank), None if p is None else checks.exponent(p))


@dataclasses.dataclass(frozen=True)
class LowRank:
    rank: int
    p: float | None

    @jax.jit(static_argnums=(0, 2))
    def draw(self, key: Array, request: Request) -> Design:
        words = 1 if self.p is None else lp_normal.words_per_draw(request.dtype)
        return OuterProducts(
            request, self, bits.seeds(key, request.N * words).reshape(-1, words, 2)
        )


def is_factored(shape: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in shape) > 1 and 0 not in shape


@pytree
class OuterProducts(Design):
    kind: LowRank = static()
    seeds: Array

    is_low_rank = property(lambda self: True)

    @jax.jit
    def factored_row(self, i: Array) -> list[Array | Factored]:
        """Direction `i`, with its matrices `Factored`."""
        layout, rank = self.request.layout, self.kind.rank
        drawn = iter(self._drawn(entry(self.seeds, i)))

        def part(shape: tuple[int, ...]) -> Array | Factored:
            if not is_factored(shape):
                return next(drawn)
            factors = tuple(self._on_sphere(next(drawn)) for size in shape if size > 1)
            return Factored(factors).scaled(rank**-0.5) if rank > 1 else Factored(factors)

        return list(map(part, layout.shapes))

    def _drawn(self, seeds: Array) -> Vector:
        """The entries of all factors, and of the leaves that have none."""
        leaves = self.request.layout
        layout = _layout_of_factors(leaves, self.kind.rank)
        vectors = (math.prod(shape) for shape in leaves.shapes if not is_factored(shape))
        if any(layout.shardings) or max(vectors, default=0) > SMALL_LEAF:
            return [self._entries(seeds, index) for index in layout.indices()]
        # Cut from one array, they are hashed by one kernel, which shortens the compilation.
        flat = self._entries(seeds, jnp.arange(layout.d, dtype=jnp.uint32))
        return layout.split_at_run_time(flat, unknown_zero(self.seeds))

    def _entries(self, seeds: Array, index: Array) -> Array:
        p, dtype = self.kind.p, self.request.dtype
        words = [bits.hashed(seed, index) for seed in seeds]
        if p is None:
            # XLA would repeat the hash in every use of a sign, but it repeats no division.
            return 1 / bits.sign_of(words[0]).astype(dtype)
        return lp_normal.from_bits(words, p, dtype) * normal_moment(p, 2) ** -0.5

    def _on_sphere(self, factor: Array) -> Array:
        if (p := self.kind.p) is None:
            return factor
        radius = sphere_moment(factor.size // self.kind.rank, p, 2) ** -0.5
        return jax.vmap(lambda a: a * (radius / lp_normal.norm([a], p)), -1, -1)(factor)

    def row(self, i: Array) -> Vector:
        return formed(self.factored_row(i))

    @jax.jit
    def combine(self, slopes: Array) -> Vector:
        layout, weights = self.request.layout, slopes / self.request.N
        rows = jax.vmap(self.factored_row)(jnp.arange(self.request.N))

        def total(part: Array | Factored, shape: tuple[int, ...]) -> Array:
            if self.request.N * self.kind.rank <= _FEW_TERMS:
                return _term_by_term(weights, part)
            if not isinstance(part, Factored):
                return jnp.tensordot(weights, part, 1, precision="highest")
            # One matrix product, between two halves of the axes that are as even as can be.
            sizes = list(itertools.accumulate((size for size in shape if size > 1), operator.mul))
            half = 1 + min(range(len(sizes) - 1), key=lambda n: sizes[n] + sizes[-1] // sizes[n])
            axes = [axis for axis, size in enumerate(shape) if size > 1]
            halves = (part.factors[:half], axes[:half]), (part.factors[half:], axes[half:])
            left, right = (
                jnp.moveaxis(product(factors), -1, 1).squeeze(
                    [2 + n for n in range(len(shape)) if n not in own]
                )
                for factors, own in halves
            )
            left *= jnp.expand_dims(weights, range(1, left.ndim))
            sums = jnp.tensordot(left, right, ((0, 1), (0, 1)), precision="highest")
            return jnp.expand_dims(sums, [n for n in range(len(shape)) if n not in axes])

        return list(map(total, rows, layout.shapes))

    @property
    def relative_mse(self) -> float:
        """For a gradient that is spread evenly over the coordinates."""
        p, rank, d = self.kind.p, self.kind.rank, self.request.layout.d

        def excess(shape: tuple[int, ...]) -> float:
            """E[V₁² |V|²] over this leaf, less its size."""
            size = math.prod(shape)
            if not is_factored(shape):
                return (Signs() if p is None else Product(p)).fourth_moment(size) - size
            law = Signs() if p is None else Spherical(p, "fixed", solid=False)
            single = math.prod(law.fourth_moment(n) for n in shape if n > 1) - size
            return (single + 2 * (rank - 1)) / rank

        mean = sum(math.prod(shape) * excess(shape) for shape in self.request.layout.shapes) / d
        return (d + mean - 1 + self.request.centred) / self.request.rank


@jax.jit
def _term_by_term(weights: Array, rows: Array | Factored) -> Array:
    """An elementwise sum, which XLA fuses into an optimiser's update with no array in between."""
    first, *rest = rows.factors if isinstance(rows, Factored) else [rows[..., None]]
    factors = [first * jnp.expand_dims(weights, range(1, first.ndim)), *rest]
    terms = np.ndindex(len(weights), first.shape[-1])
    return functools.reduce(jnp.add, (product(a[n, ..., r] for a in factors) for n, r in terms))


def _layout_of_factors(leaves: Layout, rank: int) -> Layout:
    shapes, shardings = [], []
    for shape, sharding in zip(leaves.shapes, leaves.shardings, strict=True):
        if not is_factored(shape):
            shapes.append(shape)
            shardings.append(sharding)
            continue
        for axis in (axis for axis, size in enumerate(shape) if size > 1):
            shapes.append((*(size if n == axis else 1 for n, size in enumerate(shape)), rank))
            shardings.append(_along(sharding, axis))
    return Layout(tuple(shapes), tuple(shardings))


def _along(sharding: NamedSharding | None, axis: int) -> NamedSharding | None:
    """The sharding of a factor, from that of its leaf."""
    if sharding is None:
        return None
    names = (name if other == axis else None for other, name in enumerate(sharding.spec))
    return sharding.update(spec=PartitionSpec(*names))
