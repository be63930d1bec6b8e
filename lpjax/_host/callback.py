"""Crossing from JAX to NumPy and back."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import containers, loops
from lpjax._base.checks import is_traced, is_typed_key, worst_of_batch
from lpjax._base.words import packed, unpacked
from lpjax._host.copies import protected


class _Place(int):
    """Stands for a traced array while the program runs."""


def on_host(
    fn: Callable[[list[Any]], list[Any]],
    operands: Any,
    shapes: Callable[[], Any],
    wanted: Any = True,
) -> Any:
    """`fn([operands])[0]` with JAX arrays in NumPy; `shapes()` describes the result, if need be.

    Under `vmap`, fn receives the whole batch as that list, less the members with nothing
    `wanted`, whose results are zero. Only traced leaves pass through JAX, so the others keep their
    type and precision.
    """
    traced: list[jax.Array] = []

    def hidden(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        # Converted now, because JAX operations inside a callback can deadlock.
        leaf = jax.random.key_data(leaf) if is_typed_key(leaf) else leaf
        if not is_traced(leaf):
            return np.array(leaf)
        traced.append(leaf)
        return _Place(len(traced) - 1)

    operands = containers.mapped(hidden, operands)
    if not traced and not loops.is_staging():
        return fn([operands])[0]
    # As with any constant of a compiled function, later changes by the caller do not count.
    expected, operands, sent = shapes(), protected(operands), shapes_of(traced)

    def callback(words: list[Any], wanted: Any, nonce: Any) -> Any:
        batch = np.broadcast_shapes(*(a.shape[: nonce.ndim] for a in (wanted, *words)))
        arrays = [unpacked(np.array(a), like) for a, like in zip(words, sent, strict=True)]
        arrays = [np.broadcast_to(a, batch + a.shape[len(batch) :]) for a in arrays]
        wanted = np.broadcast_to(np.asarray(wanted), batch)

        def member(index: list[int]) -> Any:
            def shown(leaf: Any) -> Any:
                return arrays[leaf][*index, ...] if type(leaf) is _Place else leaf

            return containers.mapped(shown, operands)

        results = fn(list(map(member, np.argwhere(wanted).tolist()))) if wanted.any() else []
        return _stacked(results, wanted, expected)

    packed_shapes = jax.eval_shape(functools.partial(jax.tree.map, packed), expected)
    # XLA may merge or hoist equal pure calls, which is wrong for a noisy function, unless they take
    # its stateful random number. `io_callback` would be refused by `checkpoint` and batched loops.
    nonce = jax.lax.rng_uniform(np.float32(0), np.float32(1), ())
    words = jax.tree.map(packed, _underivable(traced))
    words = jax.pure_callback(
        callback, packed_shapes, words, jnp.any(wanted), nonce, vmap_method="expand_dims"
    )
    # An effect that depends on the result keeps fn running even if the result goes unused.
    marks = [jnp.any(word != 0) for word in jax.tree.leaves(words)[:1]]
    jax.debug.callback(lambda *_: None, *map(worst_of_batch, marks))
    return jax.tree.map(unpacked, words, expected)


@jax.custom_jvp
def _underivable(operands: Any) -> Any:
    return operands


@_underivable.defjvp
def _(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "Autodiff cannot see into a blackbox. Use `lp_grad(f)` in place of `jax.grad(f)`, or "
        "give it a derivative rule with `differentiable(f)`."
    )


def _stacked(results: list[Any], wanted: np.ndarray, expected: Any) -> Any:
    def stack(like: jax.ShapeDtypeStruct, *leaves: Any) -> np.ndarray:
        if shapes := {np.shape(leaf) for leaf in leaves} - {like.shape}:
            raise ValueError(f"Expected shape {like.shape}, got {shapes.pop()}.")
        array = np.zeros(wanted.shape + like.shape, like.dtype)
        array[wanted] = np.reshape(list(map(unmasked, leaves)), (len(leaves), *like.shape))
        return packed(array)

    try:
        return jax.tree.map(stack, expected, *results)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "The blackbox returned something other than JAX was told to expect. Declare it, as "
            f"in `blackbox(fn, output=jax.ShapeDtypeStruct((3,), float))`. {error}"
        ) from None


def unmasked(leaf: Any) -> np.ndarray:
    """A masked number is a failed evaluation, whatever lies under the mask."""
    if isinstance(leaf, np.ma.MaskedArray):
        return np.ma.filled(leaf.astype(np.result_type(leaf, np.float32)), np.nan)
    return np.asarray(leaf)


def arrays_for_lists(tree: Any) -> Any:
    """`tree` with each list of numbers as an array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(item, numbers.Number) for item in node)

    return jax.tree.map(lambda a: np.array(a) if is_numbers(a) else a, tree, is_leaf=is_numbers)


def shapes_of(tree: Any) -> Any:
    """`tree` as JAX would hold it."""

    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map(shape_of, tree)


def signature(tree: Any) -> Any:
    """The shapes in `tree`, with a key standing for its data."""
    return tuple(
        (2,) if is_typed_key(a) else getattr(a, "shape", ()) for a in containers.leaves(tree)
    )
