"""Running a NumPy function on traced values, in a callback."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import containers, loops
from lpjax._base.checks import is_traced, is_typed_key, max_over_batch
from lpjax._base.members import PerMember
from lpjax._base.types import Array, PyTree
from lpjax._base.words import from_words, to_words
from lpjax._host.copies import copied, to_numpy

# A function of `operands` and of the size of the `vmap` batch, or 1, that runs on the host. Leaves
# that were traced are `PerMember`, and each array that it returns has a row for each member.
Hosted = Callable[[PyTree, int], PyTree]


class _Placeholder(int):
    """Stands in a tree for the array with this number in a separate list."""


def is_needed(*operands: PyTree) -> bool:
    """Whether a host function of these has to wait until a program runs, or serve a `vmap`."""
    if loops.is_top_level():
        return False
    return is_traced(containers.leaves(*operands)) or loops.is_staging()


def call_back(fn: Hosted, operands: PyTree, expected: PyTree) -> PyTree:
    """Calls fn in a callback. `expected` has the shapes of its result for one member.

    Only traced leaves pass through JAX, so the others keep their type and precision.
    """
    return _in_callback(fn, *_without_tracers(operands), expected)


def in_one_callback(fn: Hosted, operands: PyTree) -> PyTree:
    """`call_back`, after learning the shapes of the result from an empty batch."""
    operands, traced = _without_tracers(operands)
    empty = [np.zeros((0, *array.shape), array.dtype) for array in traced]
    with jax.core.eval_context():
        like, arrays = _taken_out(_is_host_array, _for_batch(fn, operands, empty, 0))
    # Any other array in the result is a constant.
    varying = [number for number, array in enumerate(arrays) if array.shape[:1] == (0,)]

    def arrays_only(operands: PyTree, members: int) -> list[Array]:
        found = _taken_out(_is_host_array, fn(operands, members))[1]
        return [found[number] for number in varying]

    expected = shapes_of(
        [jax.ShapeDtypeStruct(arrays[n].shape[1:], arrays[n].dtype) for n in varying]
    )
    results = dict(zip(varying, _in_callback(arrays_only, operands, traced, expected), strict=True))
    return _put_back(like, [results.get(number, array) for number, array in enumerate(arrays)])


def member_of(value: PyTree, number: int) -> PyTree:
    """Operands for one member of the batch."""

    def own(leaf: Any) -> Any:
        return leaf.rows[number, ...].copy() if isinstance(leaf, PerMember) else leaf

    return containers.mapped(own, value)


def _without_tracers(operands: PyTree) -> tuple[PyTree, list[Array]]:
    def converted(leaf: Any) -> Any:
        # Converted now, because JAX operations inside a callback can deadlock.
        if not isinstance(leaf, jax.core.Tracer):
            return to_numpy(leaf)
        return jax.random.key_data(leaf) if is_typed_key(leaf) else leaf

    operands = containers.mapped(converted, operands)
    return _taken_out(lambda leaf: isinstance(leaf, jax.Array), operands)


def _is_host_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)


def _taken_out(is_wanted: Callable[[Any], bool], tree: PyTree) -> tuple[PyTree, list[Array]]:
    """`tree` with placeholders for the wanted leaves, and the list of those leaves."""
    found: list[Array] = []

    def replaced(leaf: Any) -> Any:
        if not is_wanted(leaf):
            return leaf
        found.append(leaf)
        return _Placeholder(len(found) - 1)

    return containers.mapped(replaced, tree), found


def _put_back(tree: PyTree, arrays: list[Any]) -> PyTree:
    return containers.mapped(lambda a: arrays[a] if type(a) is _Placeholder else a, tree)


def _for_batch(fn: Hosted, operands: PyTree, rows: list[np.ndarray], members: int) -> PyTree:
    return fn(_put_back(operands, list(map(PerMember, rows))), members)


def _in_callback(fn: Hosted, operands: PyTree, traced: list[Array], expected: PyTree) -> PyTree:
    # As with any constant of a compiled function, later changes by the caller do not count.
    operands = copied(operands)
    traced_shapes = shapes_of(traced)
    x64 = jax.enable_x64.value

    def callback(words: list[Array], nonce: Array) -> PyTree:
        # Each `vmap` adds a leading axis to every operand, so the scalar nonce shows their number.
        batch_shape = np.broadcast_shapes(*(a.shape[: nonce.ndim] for a in (nonce, *words)))
        members = math.prod(batch_shape)

        def received(words: Array, like: jax.ShapeDtypeStruct) -> np.ndarray:
            array = np.broadcast_to(from_words(np.array(words), like), batch_shape + like.shape)
            return array.reshape(members, *like.shape)

        def returned(like: jax.ShapeDtypeStruct, result: Array) -> np.ndarray:
            if result.shape != (members, *like.shape):
                raise _unexpected(f"Expected shape {like.shape}, got {result.shape[1:]}.")
            rows: Any = np.ascontiguousarray(result, like.dtype)
            return to_words(rows.reshape(batch_shape + like.shape))

        with jax.enable_x64(x64):
            results = _for_batch(fn, operands, list(map(received, words, traced_shapes)), members)
        return jax.tree.map(returned, expected, results)

    word_shapes = jax.eval_shape(functools.partial(jax.tree.map, to_words), expected)
    # XLA may merge or hoist equal pure calls, which is wrong for a noisy function, unless they take
    # its stateful random number. `io_callback` would be refused by `checkpoint` and batched loops.
    nonce = jax.lax.rng_uniform(np.float32(0), np.float32(1), ())
    words = jax.tree.map(to_words, _refuse_autodiff(traced))
    words = jax.pure_callback(callback, word_shapes, words, nonce, vmap_method="expand_dims")
    # JAX takes a callback's result to be the same on all devices, and would not sum over them.
    words = jax.tree.map(lambda word: loops.varying_like(word, *traced), words)
    # An effect that depends on the result keeps fn running even if the result goes unused.
    flags = [jnp.any(word != 0) for word in jax.tree.leaves(words)[:1]]
    jax.debug.callback(lambda *_: None, *map(max_over_batch, flags))
    return jax.tree.map(from_words, words, expected)


@jax.custom_jvp
def _refuse_autodiff(operands: PyTree) -> PyTree:
    return operands


@_refuse_autodiff.defjvp
def _(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise TypeError(
        "Autodiff cannot see into a blackbox. Use `lp_grad(f)` in place of `jax.grad(f)`, or "
        "give it a derivative rule with `differentiable(f)`."
    )


def stacked(results: list[PyTree], expected: PyTree) -> PyTree:
    """Joins the results of the members of a batch into one result with a row for each."""

    def stack(like: jax.ShapeDtypeStruct, *leaves: Array) -> np.ndarray:
        if shapes := {np.shape(leaf) for leaf in leaves} - {like.shape}:
            raise ValueError(f"Expected shape {like.shape}, got {shapes.pop()}.")
        rows = np.array(list(map(unmasked, leaves)), like.dtype)
        return rows.reshape(len(leaves), *like.shape)

    try:
        return jax.tree.map(stack, expected, *results)
    except (TypeError, ValueError) as error:
        raise _unexpected(error) from None


def _unexpected(detail: str | Exception) -> TypeError:
    return TypeError(
        "The blackbox returned something other than JAX was told to expect. Declare it, as "
        f"in `blackbox(fn, output=jax.ShapeDtypeStruct((3,), float))`. {detail}"
    )


def unmasked(leaf: Any) -> np.ndarray:
    """`leaf` as a plain array. A masked number is a failed evaluation, and becomes NaN."""
    if isinstance(leaf, np.ma.MaskedArray):
        return np.ma.filled(leaf.astype(np.result_type(leaf, np.float32)), np.nan)
    return np.asarray(leaf)


def arrays_for_lists(tree: PyTree) -> PyTree:
    """`tree` with each list of numbers as an array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(item, numbers.Number) for item in node)

    return jax.tree.map(lambda a: np.array(a) if is_numbers(a) else a, tree, is_leaf=is_numbers)


def shapes_of(tree: PyTree) -> PyTree:
    """The shapes and dtypes that the leaves of `tree` would have in JAX."""

    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map(shape_of, tree)


def signature(*arguments: PyTree) -> tuple:
    """The shapes in these, as a dict key. A PRNG key counts as the two words of its data."""
    leaves = containers.leaves(*arguments)
    return tuple([(2,) if is_typed_key(a) else getattr(a, "shape", ()) for a in leaves])
