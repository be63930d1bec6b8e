"""Crossing from JAX to NumPy and back."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import batch, containers, loops
from lpjax._base.batch import Batched
from lpjax._base.checks import is_traced, is_typed_key, max_over_batch
from lpjax._base.words import from_words, to_words
from lpjax._host.copies import protected, to_numpy

# (operands, members) → results, as `on_host` describes them.
Hosted = Callable[[Any, Any], Any]


class _Place(int):
    """Stands for an array that crosses between JAX and the host."""


def on_host(fn: Hosted, operands: Any, shapes: Callable[[], Any]) -> Any:
    """`fn(operands, None)` with JAX arrays in NumPy; `shapes()` describes the result, if need be.

    Traced leaves reach fn as `Batched`, with the members of any `vmap` or else one, and their
    number in place of None. Only those pass through JAX, so the others keep their type and
    precision.
    """
    operands, traced = _without_tracers(operands)
    if not traced and not loops.is_staging():
        return fn(operands, None)
    return _in_callback(fn, operands, traced, shapes())


def whole(fn: Hosted, operands: Any) -> Any:
    """`on_host` for traced operands. The shapes come from a batch that has no members."""
    operands, traced = _without_tracers(operands)
    empty = [np.zeros((0, *array.shape), array.dtype) for array in traced]
    with jax.core.eval_context():
        like, arrays = _taken_out(_is_array, _for_batch(fn, operands, empty, 0))

    def arrays_only(operands: Any, members: int | None) -> list[Any]:
        return _taken_out(_is_array, fn(operands, members))[1]

    return _put_back(like, _in_callback(arrays_only, operands, traced, shapes_of(arrays)))


def known(operands: Any) -> Any:
    """`operands`, which are not traced, with JAX arrays in NumPy."""
    return containers.mapped(to_numpy, operands)


def _without_tracers(operands: Any) -> tuple[Any, list[jax.Array]]:
    def plain(leaf: Any) -> Any:
        # Converted now, because JAX operations inside a callback can deadlock.
        if not is_traced(leaf):
            return to_numpy(leaf)
        return jax.random.key_data(leaf) if is_typed_key(leaf) else leaf

    return _taken_out(lambda leaf: isinstance(leaf, jax.Array), containers.mapped(plain, operands))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | Batched)


def _taken_out(is_wanted: Callable[[Any], bool], value: Any) -> tuple[Any, list[Any]]:
    found: list[Any] = []

    def hidden(leaf: Any) -> Any:
        if not is_wanted(leaf):
            return leaf
        found.append(leaf)
        return _Place(len(found) - 1)

    return containers.mapped(hidden, value), found


def _put_back(value: Any, arrays: list[Any]) -> Any:
    return containers.mapped(lambda a: arrays[a] if type(a) is _Place else a, value)


def _for_batch(fn: Hosted, operands: Any, rows: list[np.ndarray], count: int) -> Any:
    return fn(_put_back(operands, list(map(batch.from_rows, rows))), count)


def _in_callback(fn: Hosted, operands: Any, traced: list[jax.Array], expected: Any) -> Any:
    # As with any constant of a compiled function, later changes by the caller do not count.
    operands, sent, x64 = protected(operands), shapes_of(traced), jax.enable_x64.value

    def callback(words: list[Any], nonce: Any) -> Any:
        members = np.broadcast_shapes(*(a.shape[: nonce.ndim] for a in (nonce, *words)))
        count = math.prod(members)

        def received(words: Any, like: jax.ShapeDtypeStruct) -> np.ndarray:
            array = np.broadcast_to(from_words(np.array(words), like), members + like.shape)
            return array.reshape(count, *like.shape)

        def returned(like: jax.ShapeDtypeStruct, result: Any) -> np.ndarray:
            if np.shape(result) != like.shape:
                raise _unexpected(f"Expected shape {like.shape}, got {np.shape(result)}.")
            rows = batch.as_rows(result, count).astype(like.dtype, order="C")
            return to_words(rows.reshape(members + like.shape))

        with jax.enable_x64(x64):
            results = _for_batch(fn, operands, list(map(received, words, sent)), count)
        return jax.tree.map(returned, expected, results)

    packed_shapes = jax.eval_shape(functools.partial(jax.tree.map, to_words), expected)
    # XLA may merge or hoist equal pure calls, which is wrong for a noisy function, unless they take
    # its stateful random number. `io_callback` would be refused by `checkpoint` and batched loops.
    nonce = jax.lax.rng_uniform(np.float32(0), np.float32(1), ())
    words = jax.tree.map(to_words, _underivable(traced))
    words = jax.pure_callback(callback, packed_shapes, words, nonce, vmap_method="expand_dims")
    # An effect that depends on the result keeps fn running even if the result goes unused.
    marks = [jnp.any(word != 0) for word in jax.tree.leaves(words)[:1]]
    jax.debug.callback(lambda *_: None, *map(max_over_batch, marks))
    return jax.tree.map(from_words, words, expected)


@jax.custom_jvp
def _underivable(operands: Any) -> Any:
    return operands


@_underivable.defjvp
def _(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "Autodiff cannot see into a blackbox. Use `lp_grad(f)` in place of `jax.grad(f)`, or "
        "give it a derivative rule with `differentiable(f)`."
    )


def stacked(results: list[Any], expected: Any) -> Any:
    """One result for each member → one result with `Batched` leaves."""

    def stack(like: jax.ShapeDtypeStruct, *leaves: Any) -> Batched:
        if shapes := {np.shape(leaf) for leaf in leaves} - {like.shape}:
            raise ValueError(f"Expected shape {like.shape}, got {shapes.pop()}.")
        rows = np.array(list(map(unmasked, leaves)), like.dtype)
        return batch.from_rows(rows.reshape(len(leaves), *like.shape))

    try:
        return jax.tree.map(stack, expected, *results)
    except (TypeError, ValueError) as error:
        raise _unexpected(error) from None


def _unexpected(detail: Any) -> TypeError:
    return TypeError(
        "The blackbox returned something other than JAX was told to expect. Declare it, as "
        f"in `blackbox(fn, output=jax.ShapeDtypeStruct((3,), float))`. {detail}"
    )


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
