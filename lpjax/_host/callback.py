"""Crossing from JAX to NumPy and back."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from lpjax._base import loops
from lpjax._base.checks import is_traced, is_typed_key


def on_host(fn: Callable[[Any], Any], operands: Any, shapes: Callable[[], Any]) -> Any:
    """`fn(operands)` with JAX arrays as NumPy arrays; `shapes()` describes the result, if need be.

    Only traced leaves pass through JAX, so the others keep their type and precision.
    """
    leaves, treedef = jax.tree.flatten(operands)
    leaves = [jax.random.key_data(leaf) if is_typed_key(leaf) else leaf for leaf in leaves]
    traced = {number: leaf for number, leaf in enumerate(leaves) if is_traced(leaf)}
    # Converted now, because JAX operations inside a callback can deadlock.
    constants = copied([None if number in traced else leaf for number, leaf in enumerate(leaves)])
    if not traced and not loops.is_staging():
        return fn(jax.tree.unflatten(treedef, constants))
    expected = shapes()

    def callback(words: dict[int, Any], nonce: Any) -> Any:
        received = jax.tree.map(lambda a, like: _unpacked(np.array(a), like), words, sent)
        result = fn(
            jax.tree.unflatten(treedef, [received.get(n, a) for n, a in enumerate(constants)])
        )
        return jax.tree.map(_packed, _conformed(result, expected))

    sent = shapes_of(traced)
    packed_shapes = jax.eval_shape(functools.partial(jax.tree.map, _packed), expected)
    # XLA may merge or hoist equal pure calls, which is wrong for a noisy function, unless they take
    # its stateful random number. `io_callback` would be refused by `checkpoint` and batched loops.
    nonce = jax.lax.rng_uniform(np.float32(0), np.float32(1), ())
    words = jax.tree.map(_packed, _underivable(traced))
    words = jax.pure_callback(callback, packed_shapes, words, nonce, vmap_method="sequential")
    return jax.tree.map(_unpacked, words, expected)


def _is_wide(array: Any) -> bool:
    return array.dtype in (np.float64, np.complex128, np.int64, np.uint64)


def _packed(array: Any) -> Any:
    """64-bit numbers as words: the callback's thread may have x64 off, and would round them."""
    return array[..., None].view(np.uint32) if _is_wide(array) else array


def _unpacked(words: Any, like: jax.ShapeDtypeStruct) -> Any:
    return words.view(like.dtype)[..., 0] if _is_wide(like) else words


@jax.custom_jvp
def _underivable(operands: Any) -> Any:
    return operands


@_underivable.defjvp
def _(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "Autodiff cannot see into a blackbox. Use `lp_grad(f)` in place of `jax.grad(f)`, or "
        "give it a derivative rule with `differentiable(f)`."
    )


def _conformed(result: Any, expected: Any) -> Any:
    def cast(like: jax.ShapeDtypeStruct, leaf: Any) -> np.ndarray:
        if np.shape(leaf) != like.shape:
            raise ValueError(f"Expected shape {like.shape}, got {np.shape(leaf)}.")
        return np.asarray(leaf, like.dtype)

    try:
        return jax.tree.map(cast, expected, result)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "The blackbox returned something other than JAX was told to expect. Declare it, as "
            f"in `blackbox(fn, output=jax.ShapeDtypeStruct((3,), float))`. {error}"
        ) from None


def copied(tree: Any) -> Any:
    """`tree` with a fresh NumPy copy of each array."""
    return jax.tree.map(lambda a: np.array(a) if isinstance(a, jax.Array | np.ndarray) else a, tree)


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
    """The structure and the shapes of `tree`, with a key standing for its data."""
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, tuple((2,) if is_typed_key(a) else getattr(a, "shape", ()) for a in leaves)
