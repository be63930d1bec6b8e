"""A digest of all that determines what a function or an argument does.

The user's own code is followed through closures, globals, classes and attributes. Installed
libraries are known by name. Any other object must say what it holds, as it would to be pickled.
Stored keys hold these digests, so what a walk has once read must stay as it is.
"""

import concurrent.futures
import contextlib
import copyreg
import dataclasses
import functools
import importlib
import io
import logging
import os
import site
import sys
import sysconfig
import threading
import types
import weakref
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._base import containers
from lpjax._host import native
from lpjax._host.bytecode import names_in
from lpjax._host.copies import to_numpy
from lpjax._host.format1 import digest_of_chunks

_SCALARS = (type(None), type(...), bool, int, float, complex, str, bytes)
_INSTALLED = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)
# They order or report evaluations, and do not change results.
_BYSTANDERS = (
    *(type(lock()) for lock in (threading.Lock, threading.RLock)),
    *(threading.Barrier, threading.Condition, threading.Event, threading.Semaphore),
    *(logging.Logger, logging.LoggerAdapter, concurrent.futures.Executor),
)
# What Python itself keeps in a class, beside the definitions.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__annotations__", "__firstlineno__"),
    *("__slotnames__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__"),
    *("__parameters__", "__repr__", "_abc_impl", "__annotate_func__", "__annotations_cache__"),
}


# The id of each object that was met → the object and its digest.
Parts = dict[int, tuple[Any, str]]


class Unknowable(Exception):
    """Its arguments are where the object was found, the object, and any print that 0.2 gave."""


class Fingerprint(NamedTuple):
    """`plain` says that format 1 sees all of it; `stripped`, that it saw other contents.

    `in_0_2` is what that release gave, if it was different.
    """

    digest: str
    plain: bool
    stripped: bool
    in_0_2: "Fingerprint | None" = None


def fingerprint(
    value: Any, where: str, *, read_by_fn: Callable[[], Container[str]] | None = None
) -> tuple[Fingerprint, Parts]:
    """Of fn; or of an argument, given a way to learn the names that fn reads."""
    walk, in_0_2 = _Walk(read_by_fn), None
    try:
        found = walk.whole(value, where)
    except Unknowable as error:
        hidden = error.args
    else:
        hidden = ()
    if walk.departs_from_0_2:
        with contextlib.suppress(Unknowable):
            in_0_2 = _Walk(read_by_fn, as_0_2=True).whole(value, where)
    if hidden:
        raise Unknowable(*hidden, in_0_2)
    return found._replace(in_0_2=in_0_2), walk.seen


def names_read(fn: Callable[..., Any]) -> Container[str]:
    try:
        (walk := _Walk(None)).whole(fn, "fn")
    except Unknowable:
        return _AnyName()
    return walk.read


class _AnyName:
    def __contains__(self, name: object) -> bool:
        return True


def _is_installed(module: Any) -> bool:
    if not isinstance(module, types.ModuleType):
        module = sys.modules.get(module)
    name = getattr(module, "__name__", "__main__")
    if name.partition(".")[0] in ("lpjax", *sys.builtin_module_names):
        return True
    path = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
    return name != "__main__" and path.startswith(_INSTALLED)


def _import_name(value: Any) -> str | None:
    """The name under which an installed library offers `value`, if it does."""
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    module = getattr(value, "__module__", None)
    if not (isinstance(name, str) and isinstance(module, str) and _is_installed(module)):
        return None
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return f"{module}.{name}" if found is value or isinstance(value, type) else None


class _Walk:
    def __init__(
        self, read_by_fn: Callable[[], Container[str]] | None, *, as_0_2: bool = False
    ) -> None:
        self.read_by_fn, self.is_argument = read_by_fn, read_by_fn is not None
        self.as_0_2, self.departs_from_0_2 = as_0_2, False
        self.plain, self.stripped = True, False
        self.seen: Parts = {}
        self.read: set[str] = set()
        self.tallies: list[tuple[str, Any, Any]] = []

    def whole(self, value: Any, where: str) -> Fingerprint:
        def is_read(name: str) -> bool:
            return name in self.read or (self.read_by_fn is not None and name in self.read_by_fn())

        digests, owners = [self.digest(value, where)], []
        # An attribute that only counts or logs is left out, unless some code turns out to read it.
        while read := [entry for entry in self.tallies if is_read(entry[0])]:
            self.tallies = [entry for entry in self.tallies if not is_read(entry[0])]
            digests += [self.digest(held, f"{where}…{name}") for name, held, _ in read]
            owners += [owner for _, _, owner in read]
        for owner, digest in zip(owners, digests[1:], strict=True):
            self.seen[id(owner)] = owner, self.seen[id(owner)][1] + digest
        total = digest_of_chunks(digest.encode() for digest in digests)
        return Fingerprint(total, self.plain, self.stripped)

    def digest(self, value: Any, where: str) -> str:
        if type(value) in _SCALARS:
            return repr(value)
        if id(value) not in self.seen:
            self.seen[id(value)] = value, f"cycle {len(self.seen)}"
            parts = (p if isinstance(p, bytes) else p.encode() for p in self._parts(value, where))
            self.seen[id(value)] = value, digest_of_chunks(parts)
        return self.seen[id(value)][1]

    def _each(self, named: Mapping[Any, Any], where: str) -> Iterator[str]:
        for name, value in named.items():
            yield self.digest(name, where)
            yield self.digest(value, f"{where}.{name}")

    def _parts(self, value: Any, where: str) -> Iterator[str | bytes]:
        kind = type(value)
        yield kind.__name__
        if isinstance(value, jax.Array):
            yield self.digest(to_numpy(value), where)
        elif not self.as_0_2 and (part := native.repeatable_part(value)) is not None:
            self.plain, self.departs_from_0_2 = False, True
            yield from (self.digest(kind, where), self.digest(part, where))
        elif (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
            yield from (f"{value.dtype} {value.shape}", value.tobytes())
        elif kind in (tuple, list, set, frozenset):
            self.plain &= self.is_argument or kind in (tuple, frozenset)
            digests = [self.digest(item, f"{where}[{n}]") for n, item in enumerate(value)]
            yield from digests if kind in (tuple, list) else sorted(digests)
        elif kind in (dict, types.MappingProxyType):
            self.plain &= self.is_argument and len(value) < 2
            yield from self._each(value, where)
        elif kind is types.CodeType:
            yield from (value.co_code, repr(value.co_names), self.digest(value.co_consts, where))
            yield repr(value.co_varnames[: value.co_argcount + value.co_kwonlyargcount])
        elif kind is functools.partial:
            self.plain &= not self.is_argument
            yield from self._each({"func": value.func, "args": value.args} | value.keywords, where)
        elif kind is types.FunctionType and not _import_name(value):
            self.plain &= not self.is_argument
            yield from self._function(value)
        else:
            self.plain &= kind is types.FunctionType and not self.is_argument
            self.stripped |= isinstance(value, np.ndarray) and kind is not np.ndarray
            yield from self._object(value, where)

    def _function(self, fn: types.FunctionType) -> Iterator[str]:
        names, where = names_in(fn.__code__), fn.__qualname__
        if fn.__name__ != "__eq__":  # That of a dataclass reads every field, counters too.
            self.read |= names.read
        used: dict[str, Any] = {}
        for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # An empty cell.
                used[name] = cell.cell_contents
        self.plain &= not names.assigned & used.keys() & names.read
        if names.assigned_attributes & used.keys() and not self.as_0_2:  # Format 1 omits these too.
            self.plain, self.departs_from_0_2 = False, True
        if not _is_installed(fn.__globals__.get("__name__")):
            outside = {name: fn.__globals__[name] for name in names.globals & fn.__globals__.keys()}
            outside |= {f"import {name}": _imported(name, fn) for name in names.imported}
            outside = {
                k: v for k, v in outside.items() if k in names.read or k not in names.tallied
            }
            self.plain &= all(isinstance(v, types.ModuleType) for v in outside.values())
            used |= outside
        yield from self._each({"code": fn.__code__, "defaults": fn.__defaults__}, where)
        yield from self._each(fn.__kwdefaults__ or {}, where)
        for name in sorted(used.keys() - (names.tallied - names.read)):
            yield from (name, self._used(used[name], names.read, f"`{name}` in {where}"))
        attributes = {k: v for k, v in vars(fn).items() if not k.startswith("__")}
        self.plain &= not attributes
        yield from self._attributes(fn, attributes, names.tallied, where)

    def _used(self, value: Any, read: frozenset[str], where: str, inside: tuple = ()) -> str:
        """Of the user's own module, only what this code names."""
        if not isinstance(value, types.ModuleType):
            return self.digest(value, where)
        if _is_installed(value) or value in inside:
            return value.__name__
        self.plain = False
        if "getattr" in read or not (names := sorted(read & vars(value).keys())):
            return self.digest(value, where)
        parts = (self._used(vars(value)[k], read, f"{where}.{k}", (*inside, value)) for k in names)
        return digest_of_chunks(part.encode() for part in (*names, *parts))

    def _attributes(
        self, owner: Any, named: Mapping[str, Any], tallied: Any, where: str
    ) -> Iterator[str]:
        self.tallies += [(name, named[name], owner) for name in sorted(named.keys() & tallied)]
        yield from self._each({name: named[name] for name in sorted(named.keys() - tallied)}, where)

    def _object(self, value: Any, where: str) -> Iterator[str | bytes]:
        if name := _import_name(value):
            yield name
        elif isinstance(value, types.ModuleType):
            public = {k: v for k, v in vars(value).items() if not k.startswith("__")}
            yield from [value.__name__] if _is_installed(value) else self._each(public, where)
        elif isinstance(value, type):
            members = {k: v for k, v in vars(value).items() if k not in _BOOKKEEPING}
            yield from (value.__qualname__, self.digest(value.__bases__, where))
            yield from self._attributes(value, members, _tallied(value), value.__qualname__)
        elif isinstance(value, types.MethodType):
            yield from self._each({"method": value.__func__, "self": value.__self__}, where)
        elif isinstance(value, property):
            yield self.digest((value.fget, value.fset), where)
        elif isinstance(value, functools.cached_property | weakref.ref):
            yield self.digest(value() if isinstance(value, weakref.ref) else value.func, where)
        elif containers.is_pandas(value):  # Its pickle also records how it is laid out.
            table = value.to_frame() if value.ndim == 1 else value
            columns = [(str(column.dtype), column.to_numpy()) for _, column in table.items()]
            yield self.digest(([axis.to_numpy() for axis in table.axes], columns), where)
        elif isinstance(value, os.PathLike):
            yield os.fspath(value)
        elif isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
            yield value.__name__
        elif not _is_bystander(value):
            yield from self._reduced(value, where)

    def _reduced(self, value: Any, where: str) -> Iterator[str]:
        kind = type(value)
        # `jax.jit`, `lru_cache` and the like hold caches, but compute what they wrap.
        # No check of behaviour covers an argument, so there a wrapper's declared fields count too.
        is_wrapper = _is_installed(kind.__module__) and hasattr(value, "__wrapped__")
        if is_wrapper and not (self.is_argument and dataclasses.is_dataclass(value)):
            yield self.digest(value.__wrapped__, where)
            return
        is_users = not any(_is_installed(base.__module__) for base in kind.__mro__[:-1])
        if is_users and native.has_state_in_c(kind) and (self.is_argument or not self.as_0_2):
            is_users, self.departs_from_0_2 = False, True
        # The user's own `__getstate__` may leave out what matters.
        if is_users:
            state = object.__getstate__(value)
            own, slots = state if isinstance(state, tuple) else (state, None)
            yield self.digest(kind, where)
            yield from self._attributes(value, (own or {}) | (slots or {}), _tallied(kind), where)
            return
        try:
            reduced = copyreg.dispatch_table.get(kind, lambda v: v.__reduce_ex__(4))(value)
        except Exception:
            raise Unknowable(where, value) from None
        yield self.digest(kind, where)
        for part in [reduced] if isinstance(reduced, str) else reduced:
            if type(part) is dict and all(isinstance(name, str) for name in part):
                yield from self._attributes(value, part, _tallied(kind), where)
            else:
                yield self.digest(list(part) if isinstance(part, Iterator) else part, where)


def _imported(name: str, fn: types.FunctionType) -> Any:
    """A module that fn imports when it runs; loaded now, so that before and after look the same."""
    for prefix in "", ".":
        with contextlib.suppress(ImportError, TypeError, ValueError):
            return importlib.import_module(prefix + name, fn.__globals__.get("__package__"))
    return None


def _tallied(kind: type) -> set[str]:
    own = (base for base in kind.__mro__ if not _is_installed(base.__module__))
    methods = (m for base in own for m in vars(base).values() if isinstance(m, types.FunctionType))
    return {name for method in methods for name in names_in(method.__code__).tallied}


def _is_bystander(value: Any) -> bool:
    if isinstance(value, io.IOBase):
        return value.closed or not value.readable()
    return isinstance(value, _BYSTANDERS) or type(value).__module__.startswith("tqdm")
