"""An array held as a sum of outer products."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lpjax._base.types import AnyArray, Array

# A sum of up to this many terms is written out, since XLA fuses a reduction poorly.
_MAX_UNROLLED = 4


class Factored(NamedTuple):
    """Σᵣ Π factors[..., r]. Each factor has the array's axes, most of size 1, and one for r."""

    factors: tuple[Array, ...]

    def scaled(self, scale: Array | float) -> "Factored":
        first, *rest = self.factors
        return Factored((first * scale, *rest))

    def formed(self) -> Array:
        """The array itself."""
        return sum_of_terms(lambda *factors: product(factors), *self.factors)


def sum_of_terms(fn: Callable[..., Array], *factors: Array) -> Array:
    """Σᵣ fn(factors[..., r])."""
    rank = factors[0].shape[-1]
    if rank > _MAX_UNROLLED:
        return jnp.sum(jax.vmap(fn, -1)(*factors), axis=0)
    return functools.reduce(jnp.add, (fn(*(a[..., r] for a in factors)) for r in range(rank)))


def product(factors: Iterable[Array]) -> Array:
    return functools.reduce(jnp.multiply, factors)


def formed(vector: list[AnyArray]) -> list[Array]:
    return [part.formed() if isinstance(part, Factored) else part for part in vector]
