"""Who receives the caller's key, and the key that the directions use."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._base.checks import is_seed, typed_key
from lpjax._base.types import Array, Function, Key

# How many estimators are evaluating f right now. Nested ones may share the caller's key, and
# would be biased if they shared their directions too.
_depth = contextvars.ContextVar("depth", default=0)

# Far from the small numbers that f might fold into the same key.
_SALT = 0x6C706A78

_THREEFRY = "threefry2x32"


@contextlib.contextmanager
def nested() -> Iterator[None]:
    """Within this, f is being evaluated, and any estimator in it draws other directions."""
    token = _depth.set(_depth.get() + 1)
    try:
        yield
    finally:
        _depth.reset(token)


def for_directions(key: Key | None) -> Array:
    """A key independent of what f draws. Without `key`, a fixed one, for exact designs."""
    key = jax.random.key(0, impl=_THREEFRY) if key is None else typed_key(key)
    if jax.random.key_impl(key) != _THREEFRY:
        # Other generators draw other numbers under `vmap`, and a direction is drawn more than once.
        words = jax.random.key_data(key)
        key = functools.reduce(jax.random.fold_in, words, jax.random.key(0, impl=_THREEFRY))
    return jax.random.fold_in(key, _SALT + _depth.get())


def parameters(f: Function) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(f).parameters
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return {}


def is_open(name: str, f: Function, args: Sequence[Any]) -> bool:
    """Whether f has a parameter `name` that neither `args` nor a `partial` has filled."""
    known = parameters(f)
    if name not in known or (isinstance(f, functools.partial) and name in f.keywords):
        return False
    kind = known[name].kind
    by_position = kind is inspect.Parameter.POSITIONAL_OR_KEYWORD
    return kind is inspect.Parameter.KEYWORD_ONLY or (
        by_position and list(known).index(name) >= len(args)
    )


def for_objective(f: Function, args: Sequence[Any], key: Key | None) -> dict[str, Key]:
    """The keyword that hands f the caller's key, so that noise common to all probes cancels."""
    if not is_open("key", f, args):
        return {}
    if key is not None:
        return {"key": typed_key(key) if is_seed(key) else key}
    if parameters(f)["key"].default is inspect.Parameter.empty:
        raise TypeError("f needs a `key`. Add `key=jax.random.key(0)` to the call.")
    return {}


def _slot(f: Function, arguments: Mapping[int | str, Any]) -> int | str:
    known = parameters(f)
    is_by_position = "key" in known and known["key"].kind is not inspect.Parameter.KEYWORD_ONLY
    return place if is_by_position and (place := list(known).index("key")) in arguments else "key"


def is_passed(f: Function, arguments: Mapping[int | str, Any]) -> bool:
    """Whether f gets a key among these `arguments`, which are by position or by keyword."""
    return len(arguments) > 1 and arguments.get(_slot(f, arguments)) is not None


def slot_of(f: Function, arguments: Mapping[int | str, Any]) -> int | str:
    """Where f's key is among its `arguments`, for `replications`."""
    if is_passed(f, arguments):
        return _slot(f, arguments)
    if is_open("key", f, ()):
        raise TypeError("`replications` needs a `key`. Add `key=jax.random.key(0)` to the call.")
    raise TypeError(
        "`replications` averages f over keys, but f takes no `key`. Write it as `f(x, key)`, and "
        "draw all its random numbers from that: in NumPy, by `np.random.default_rng(key)`."
    )


def replica(key: Key, number: Array) -> Array:
    """The key of one replication. The salt keeps it from those that the caller folds in."""
    key = typed_key(key) if is_seed(key) else jax.random.clone(key)
    return jax.random.fold_in(jax.random.fold_in(key, _SALT - 1), number)


def replica_on_host(key: Any, number: int) -> Any:
    """The same for a key's data or a seed, without JAX. Caches hold these, so they must stay."""
    words = np.random.SeedSequence(np.ravel(key).tolist(), spawn_key=[number]).generate_state(
        np.size(key)
    )
    return words.reshape(np.shape(key)) if np.ndim(key) else int(words[0])
