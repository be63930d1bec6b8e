"""Loops that are staged under `jit` and plain Python outside it.

Outside `jit`, `lax.scan` would compile its body on every call and would forbid Python branches
in the objective. `jax.grad` does neither, so neither may we. What does not involve the objective
is jitted in module-level functions, so that a first call compiles a few programs, not hundreds.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base.checks import is_traced, known_true

State = TypeVar("State")


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, rather than run."""
    return is_traced(lax.iota(jnp.int32, 1))


def is_ruled_out(condition: Any) -> bool:
    """Whether `condition` is known to be false everywhere, so that work for it can be skipped."""
    return not is_traced(condition) and not known_true(condition)


def jit_if_possible(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, unless an argument is no pytree of arrays, as a user's `Design` need not be."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(fn, static_argnames=static)

        def run(*args: Any, **kwargs: Any) -> Any:
            arrays = all(isinstance(a, jax.Array | np.ndarray | int) for a in jax.tree.leaves(args))
            return (jitted if arrays else fn)(*args, **kwargs)

        return run

    return decorate


def map_each(fn: Callable[[jax.Array], Any], xs: jax.Array) -> Any:
    if is_staging():
        return lax.map(fn, xs)
    return jax.tree.map(lambda *ys: jnp.stack(ys), *map(fn, xs))


def map_chunks(fn: Callable[[jax.Array], Any], xs: jax.Array, size: int) -> Any:
    """Joins the results of `fn` on runs of `size` entries of `xs`, and on what is left."""
    if size >= len(xs):
        return fn(xs)
    whole = len(xs) - len(xs) % size
    stacked = map_each(fn, xs[:whole].reshape(-1, size))
    results = jax.tree.map(lambda ys: ys.reshape(whole, *ys.shape[2:]), stacked)
    if whole == len(xs):
        return results
    return jax.tree.map(lambda *ys: jnp.concatenate(ys), results, fn(xs[whole:]))


def map_batches(fn: Callable[[jax.Array], Any], xs: jax.Array, size: int) -> Any:
    return map_each(fn, xs) if size == 1 else map_chunks(jax.vmap(fn), xs, size)


def refine(
    body: Callable[[State], State], state: State, rounds: int, pending: Callable[[State], jax.Array]
) -> State:
    """Applies `body`, which must leave finished work alone, at most `rounds` times.

    The staged form has a fixed length because a host callback cannot run in a `while_loop`
    whose condition is batched.
    """
    if is_staging():
        return lax.scan(lambda state, _: (body(state), None), state, length=rounds)[0]
    for _ in range(rounds):
        if is_ruled_out(pending(state)):
            break
        state = body(state)
    return state
