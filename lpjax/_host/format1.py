"""Cache keys of format 1, which release 0.1 wrote. Not a byte that is digested here may change.

They cover a function's code and constants, but not its globals or the objects that it holds. They
are still written for a function and arguments that they cover in full.
"""

import dis
import functools
import hashlib
import pickle
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._base.checks import is_typed_key
from lpjax._base.types import Function, PyTree
from lpjax._host.bytecode import closure_of

FORMAT = "lpjax-1"

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_ARRAYS = (np.ndarray, np.generic, jax.Array)


class Digested(NamedTuple):
    """Stands for a value whose digest is known."""

    digest: str


def identity(fn: Function) -> str:
    """The name of `fn`, and a digest of its code and of the constants bound to it."""
    return f"{label(fn)}@{digest(_recipe(fn, frozenset(), {}))[:16]}"


def label(fn: Function) -> str:
    named = fn.func if isinstance(fn, functools.partial) else fn
    named = named if hasattr(named, "__qualname__") else type(named)
    return f"{getattr(named, '__module__', '')}.{named.__qualname__}"


def digest(value: Any) -> str:
    return value.digest if isinstance(value, Digested) else digest_of_chunks(_encoded(value))


def digest_of_chunks(chunks: Iterable[bytes]) -> str:
    total = hashlib.sha256()
    for chunk in chunks:
        total.update(len(chunk).to_bytes(8, "little"))
        total.update(chunk)
    return total.hexdigest()


def _encoded(value: Any) -> Iterator[bytes]:
    """Bytes that, unlike a pickle, are the same in any process and any version of NumPy."""
    if type(value) in _SCALARS:
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield f"array {value.dtype} {value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, tuple | list | dict | set | frozenset):
        yield f"{type(value).__name__} {len(value)}".encode()
        items = value.items() if isinstance(value, dict) else value
        digests = [digest(item).encode() for item in items]
        yield from digests if isinstance(value, tuple | list) else sorted(digests)
    elif isinstance(value, types.FunctionType):
        yield f"function {identity(value)}".encode()
    else:
        try:
            yield pickle.dumps(value, protocol=4)
        except Exception as error:
            raise TypeError(
                f"`cache` cannot identify an argument of type {type(value).__name__}, which does "
                "not pickle. Bind it inside fn, and tell its variants apart with `name`."
            ) from error


def _recipe(value: Any, seen: frozenset[int], memo: dict[Any, Any]) -> Any:
    """What determines a function's results, as nested values that `digest` can take.

    Lists, dicts, other objects and whatever the function assigns to are taken for logs and
    counters, and left out. `seen` holds the ids of the enclosing values, and `memo` saves work.
    """
    if isinstance(value, _ARRAYS):
        return np.asarray(jax.random.key_data(value) if is_typed_key(value) else value)  # type: ignore[arg-type]
    if type(value) in _SCALARS:
        return value
    if id(value) in seen:
        return None
    recipe = functools.partial(_recipe, seen=seen | {id(value)}, memo=memo)
    if isinstance(value, tuple):
        return tuple(map(recipe, value))
    if isinstance(value, frozenset):
        return frozenset(map(recipe, value))
    if isinstance(value, types.CodeType):
        if id(value) not in memo:
            code = value.co_code, value.co_names, recipe(value.co_consts)
            memo[id(value)] = value, Digested(digest(code))
        return memo[id(value)][1]
    if isinstance(value, functools.partial):
        return recipe(value.func), _of_each_leaf((value.args, value.keywords), recipe)
    if isinstance(value, types.FunctionType):
        defaults = _of_each_leaf((value.__defaults__, value.__kwdefaults__), recipe)
        return recipe(value.__code__), defaults, _unassigned(closure_of(value), value, recipe)
    is_callable_object = callable(value) and not isinstance(value, types.MethodType)
    method = value.__call__ if is_callable_object else value
    if not isinstance(method, types.MethodType):
        return getattr(value, "__name__", None) if callable(value) else None
    # SciPy's distributions hold their own methods, and would be read for each ordering of those.
    if (id(value), seen) not in memo:
        attributes = getattr(method.__self__, "__dict__", {})
        parts = recipe(method.__func__), _unassigned(attributes, method.__func__, recipe)
        memo[id(value), seen] = value, Digested(digest(parts))
    return memo[id(value), seen][1]


def _of_each_leaf(tree: PyTree, recipe: Callable[[Any], Any]) -> Any:
    return [
        (jax.tree_util.keystr(at), recipe(leaf)) for at, leaf in jax.tree.leaves_with_path(tree)
    ]


def _unassigned(bound: Mapping[str, Any], fn: Any, recipe: Callable[[Any], Any]) -> Any:
    assigned = _assigned(fn.__code__) if isinstance(fn, types.FunctionType) else ()
    return {name: recipe(value) for name, value in dict(bound).items() if name not in assigned}


@functools.lru_cache(4096)
def _assigned(code: types.CodeType) -> set[str]:
    stores = "STORE_DEREF", "STORE_ATTR"
    return {op.argval for op in dis.get_instructions(code) if op.opname in stores}
