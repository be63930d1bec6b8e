"""An array held as a sum of outer products."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

_SHORT = 4


class Factored(NamedTuple):
    """Σᵣ Π factors[..., r]. Each factor has the array's axes, most of size 1, and one for r."""

    factors: tuple[jax.Array, ...]

    def scaled(self, scale: Any) -> "Factored":
        first, *rest = self.factors
        return Factored((first * scale, *rest))

    def formed(self) -> jax.Array:
        return sum_of_terms(lambda *factors: product(factors), *self.factors)


def sum_of_terms(fn: Callable[..., jax.Array], *factors: jax.Array) -> jax.Array:
    """Σᵣ fn(factors[..., r]). A short sum is spelled out, since XLA fuses a reduction poorly."""
    rank = factors[0].shape[-1]
    if rank > _SHORT:
        return jnp.sum(jax.vmap(fn, -1)(*factors), axis=0)
    return functools.reduce(jnp.add, (fn(*(a[..., r] for a in factors)) for r in range(rank)))


def product(factors: Any) -> jax.Array:
    return functools.reduce(jnp.multiply, factors)


def formed(vector: list[Any]) -> list[jax.Array]:
    return [part.formed() if isinstance(part, Factored) else part for part in vector]
