"""Validation shared by the public entry points, and the sizes beyond which a call is refused."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.members import PerMember, per_member
from lpjax._base.namespace import namespace
from lpjax._base.types import AnyArray, Array, PyTree

_WITHOUT_ONE_VALUE = jax.core.Tracer, PerMember

MAX_NODES = 500
MAX_DIRECTIONS = 10**8
# 34 GB in float64, and an estimate holds several arrays of the size of its result.
MAX_ENTRIES = 2**32


def is_traced(tree: PyTree) -> bool:
    """Whether some leaf is a tracer, or stands for one on the host."""
    return any(isinstance(leaf, _WITHOUT_ONE_VALUE) for leaf in jax.tree_util.tree_leaves(tree))


def known_true(condition: AnyArray) -> bool:
    """Whether any entry of `condition` is true now; a traced condition is not known to be."""
    return not isinstance(condition, jax.core.Tracer) and bool(
        np.count_nonzero(np.asarray(condition))
    )


def is_known_fault(flag: AnyArray) -> bool:
    """Whether to raise for `flag`. If it is traced, or one for each member, NaN reports it."""
    return not getattr(flag, "ndim", 0) and known_true(flag)


def nan_unless(ok: AnyArray, array: AnyArray) -> Array:
    """`ok` is one flag, or one for each member."""
    # A product, unlike a selection, spoils derivatives too, and keeps a sharding under `vmap`.
    xp = namespace(ok, array)
    factor = xp.where(ok, 1, xp.nan).astype(array.dtype)
    return per_member(factor, array.ndim - factor.ndim) * array


@jax.custom_batching.custom_vmap
def max_over_batch(array: Array) -> Array:
    """`array`; under `vmap`, its maximum over the batch."""
    return array


@max_over_batch.def_vmap
def _(size: int, batched: list[bool], array: Array) -> tuple[Array, bool]:
    return max_over_batch(jnp.max(array, axis=0, initial=array.dtype.type(0))), False


def positive_int(name: str, value: Any) -> int:
    if is_traced(value):
        raise TypeError(
            f"`{name}` sets array shapes, so it cannot be traced. Pass a Python int, and mark it "
            "static (`static_argnames` in jax.jit, `static_args` in optax.inject_hyperparams)."
        )
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iu":
        raise TypeError(f"`{name}` must be an integer, got {value!r}. Pass e.g. `{name}=2`.")
    if value < 1:
        raise ValueError(f"`{name}` must be at least 1, got {value}. Pass e.g. `{name}=2`.")
    return int(value)


def exponent(p: Any) -> float:
    if isinstance(p, np.ndarray | jax.Array) and p.ndim == 0 and not is_traced(p):
        p = p.item()
    if isinstance(p, bool) or not isinstance(p, numbers.Real):
        raise TypeError(
            f"`p` must be a static real number, got {p!r}. Pass e.g. `p=2` or `p=float('inf')`."
        )
    if not float(p) >= 1:
        raise ValueError(
            f"`p` must be at least 1 to define a norm, got {p}. Pass e.g. `p=2` or "
            "`p=float('inf')`."
        )
    return float(p)


def one_of(name: str, value: Any, *choices: Any) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` cannot be {value!r}. Pass one of {listed}.")


def is_typed_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_seed(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.ndim == 0 and jnp.issubdtype(value.dtype, jnp.integer)
    return type(value) is int


def typed_key(key: Any) -> Array:
    """One typed PRNG key, from a typed or a legacy one or an integer seed."""
    if is_seed(key):
        return jax.random.key(key)
    if isinstance(key, np.ndarray | jax.Array) and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not is_typed_key(key):
        raise TypeError(f"`key` must be a PRNG key or an int, got {key!r}. Pass e.g. `key=0`.")
    if key.shape:
        raise ValueError(
            f"`key` must be a single key, got an array of {key.shape} keys. "
            "Use jax.vmap to map over keys."
        )
    return key


def check_nodes(L: int) -> None:
    if L > MAX_NODES:
        raise ValueError(
            f"`L={L:,}` is beyond the limit of {MAX_NODES}. More than about 8 nodes gain no "
            "accuracy; to average noise, raise `N` instead."
        )


def check_directions(count: int, name: str) -> None:
    if count > MAX_DIRECTIONS:
        raise ValueError(
            f"`{name}={count:,}` is beyond the limit of {MAX_DIRECTIONS:,}, as all its values are "
            "held at once. Pass fewer, and average the estimates from several keys."
        )


def check_entries(what: str, entries: int, remedy: str) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{what} would have {entries:,} entries, or {8e-9 * entries:,.0f} GB in float64. The "
            f"limit is 2**32 entries. {remedy}."
        )
