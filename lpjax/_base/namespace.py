"""For arithmetic that is written once, and runs on NumPy's arrays or on JAX's.

The operands decide: NumPy serves unless one of them is JAX's. Such code never works in place,
since `a += b` would change a NumPy array that someone else holds, and would not broadcast.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base.types import AnyArray, Array, Function, PyTree

_OF_NUMPY = np.ndarray, np.generic

AnyFunction = TypeVar("AnyFunction", bound=Function)


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    if len(trees) == 1 and isinstance(trees[0], _OF_NUMPY):  # The quickest way to ask.
        return np
    for leaf in jax.tree_util.tree_leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):
            return jnp
    return np


def no_float_warnings(fn: AnyFunction) -> AnyFunction:
    """`fn`, with NumPy as silent about NaN and overflow as JAX is. It must not evaluate f."""
    return np.errstate(all="ignore")(fn)


def numpy_or(for_jax: Function, fn: Function) -> Function:
    """`fn` on NumPy's arrays, and `for_jax` on JAX's."""

    @functools.wraps(fn)
    def dispatched(*args: Any, **options: Any) -> Any:
        return (fn if namespace(args) is np else for_jax)(*args, **options)

    return dispatched


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` with these static arguments, unless all arrays are NumPy's."""
    return lambda fn: numpy_or(jax.jit(fn, static_argnames=static), fn)


def is_on_one_device(tree: PyTree) -> bool:
    """Whether these arrays, none of which is traced, lie whole on one device."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    devices = {device for array in arrays for device in array.devices()}
    return len(devices) <= 1 and jax.sharding.get_abstract_mesh().empty


@contextlib.contextmanager
def on_cpu(*, x64: bool) -> Iterator[None]:
    """For JAX's part in a blackbox's arithmetic, since an accelerator may have no float64."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` has left it out.
        device = None
    with jax.default_device(device), jax.enable_x64(x64):
        yield


def in_jax(value: Any) -> Array:
    """`jnp.asarray`, which is slow even where it has nothing to do."""
    return value if isinstance(value, jax.Array) else jnp.asarray(value)


def views_in_numpy(tree: PyTree) -> PyTree:
    """`tree` with its JAX arrays, none of which is traced, in NumPy. On a CPU they are views."""
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, tree)


def stop_gradient(tree: PyTree) -> PyTree:
    """`lax.stop_gradient`."""
    return tree if namespace(tree) is np else lax.stop_gradient(tree)


def finite_or_zero(array: Array) -> Array:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def divided(array: Array, number: Array) -> Array:
    """`array / number`, rounded as XLA does it, for the sake of the points that caches hold."""
    return array / number if array.size == number.size else array * (1 / number)


def first_where(flags: Sequence[AnyArray], choices: Sequence[AnyArray]) -> Array:
    """`select` with zero as the default, in a form that XLA fuses and NumPy does quickly."""
    xp, chosen = namespace(flags, choices), 0
    for flag, choice in zip(reversed(flags), reversed(choices), strict=True):
        chosen = xp.where(flag, choice, chosen)
    return chosen  # type: ignore[return-value]


def complex_of(real: Array, imag: Array) -> Array:
    """`lax.complex`."""
    if namespace(real, imag) is jnp:
        return lax.complex(real, imag)
    # In `real + 1j * imag`, an infinite part would make the other one NaN.
    pairs = np.stack([real, imag], axis=-1)
    return pairs.view(np.result_type(pairs, np.complex64))[..., 0]  # type: ignore[return-value]


def scattered(how: str, start: float, shape: tuple[int, ...], index: Any, values: Array) -> Array:
    """`full(shape, start).at[index].add(values)`, or `.min`, along the last axis of `values`."""
    xp, places = namespace(index, values), index if isinstance(index, tuple) else (index,)
    result = xp.full(values.shape[:-1] + shape, start, values.dtype)
    if xp is jnp:
        return getattr(result.at[..., *places], how)(values)
    ufunc: Any = {"add": np.add, "min": np.minimum}[how]
    ufunc.at(result, (..., *places), values)
    return result
