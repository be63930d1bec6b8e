"""A digest of all that determines what a function or an argument does.

The user's own code is followed through closures, globals, classes and attributes. Installed
libraries are known by name. Any other object must say what it holds, as it would to be pickled.
Stored cache keys hold these digests, so neither the bytes that are read nor their order may change.
A container is copied before it is read, since another thread may be adding to it.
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
import random
import site
import struct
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
from lpjax._host.bytecode import closure_of, names_in
from lpjax._host.copies import to_numpy
from lpjax._host.format1 import digest_of_chunks

_SCALARS = (type(None), type(...), bool, int, float, complex, str, bytes)
_LIBRARY_FOLDERS = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)
# These only order or report evaluations, so their state does not change results.
_IGNORED_TYPES = (
    *(type(lock()) for lock in (threading.Lock, threading.RLock)),
    *(threading.Barrier, threading.Condition, threading.Event, threading.Semaphore),
    *(logging.Logger, logging.LoggerAdapter, concurrent.futures.Executor),
)
# What Python itself keeps in a class, beside the definitions.
_CLASS_METADATA = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__annotations__", "__firstlineno__"),
    *("__slotnames__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__"),
    *("__parameters__", "__repr__", "_abc_impl", "__annotate_func__", "__annotations_cache__"),
}

# For the id of each object that was read: the object, and its digest.
Visited = dict[int, tuple[Any, str]]
_GLOBAL_GENERATORS = [draw.__self__ for draw in (np.random.random_sample, random.random)]  # type: ignore[attr-defined]


class Fingerprint(NamedTuple):
    """The digest of a value, and how earlier releases saw that value.

    Attributes:
        fits_format1: Whether a key of format 1 covers all of the value.
        has_array_subclass: Whether it holds one, which 0.1 passed to fn without its mask or units.
        in_0_2: The fingerprint that release 0.2 gave, if that was different.
    """

    digest: str
    fits_format1: bool
    has_array_subclass: bool
    in_0_2: "Fingerprint | None" = None


class HiddenState(Exception):
    """The object `value`, found at `where`, cannot be read. `in_0_2` is as in `Fingerprint`."""

    def __init__(self, where: str, value: Any) -> None:
        self.where, self.value = where, value
        self.in_0_2: Fingerprint | None = None


def fingerprint(
    value: Any, where: str, *, fn_reads: Callable[[str], bool] | None = None
) -> tuple[Fingerprint, Visited]:
    """The fingerprint of fn; or of an argument, given a test of whether fn reads a name."""
    reader = _Reader(fn_reads)

    def in_0_2() -> Fingerprint | None:
        if reader.departs_from_0_2:
            with contextlib.suppress(HiddenState):
                return _Reader(fn_reads, as_0_2=True).fingerprint(value, where)
        return None

    try:
        found = reader.fingerprint(value, where)
    except HiddenState as error:
        error.in_0_2 = in_0_2()
        raise
    return found._replace(in_0_2=in_0_2()), reader.visited


def digest_of(value: Any) -> str:
    return _Reader(None).fingerprint(value, "the value").digest


def names_read(fn: Any) -> set[str] | None:
    """The names that fn and its helpers read, or None if some of fn is hidden."""
    reader = _Reader(None)
    with contextlib.suppress(HiddenState):
        reader.fingerprint(fn, "fn")
        return reader.names_read
    return None


def _is_installed(module: Any) -> bool:
    """Whether a module, or the module of this name, is a library and not the user's own code."""
    if not isinstance(module, types.ModuleType):
        module = sys.modules.get(module)
    name = getattr(module, "__name__", "__main__")
    if name.partition(".")[0] in ("lpjax", *sys.builtin_module_names):
        return True
    path = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
    return name != "__main__" and path.startswith(_LIBRARY_FOLDERS)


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


class _Reader:
    """Digests a value and all that it refers to. `where` names a value for error messages.

    Each change to what is read sets `departs_from_0_2`, and is skipped with `as_0_2`, so that the
    keys of that release can still be computed.
    """

    def __init__(self, fn_reads: Callable[[str], bool] | None, *, as_0_2: bool = False) -> None:
        self.fn_reads = fn_reads
        self.is_argument = fn_reads is not None
        self.as_0_2 = as_0_2
        self.departs_from_0_2 = False
        self.fits_format1 = True
        self.has_array_subclass = False
        self.visited: Visited = {}
        self.names_read: set[str] = set()
        # The name, value and owner of each attribute that seems only to count or log.
        self.deferred: list[tuple[str, Any, Any]] = []

    def fingerprint(self, value: Any, where: str) -> Fingerprint:
        digests = [self.digest(value, where)]
        owners = []
        # A counter or a log is left out, unless some code turns out to read it.
        while needed := [entry for entry in self.deferred if self._is_read(entry[0])]:
            self.deferred = [entry for entry in self.deferred if not self._is_read(entry[0])]
            for name, attribute, owner in needed:
                digests.append(self.digest(attribute, f"{where}…{name}"))
                owners.append(owner)
        for owner, digest in zip(owners, digests[1:], strict=True):
            self.visited[id(owner)] = owner, self.visited[id(owner)][1] + digest
        total = digest_of_chunks(digest.encode() for digest in digests)
        return Fingerprint(total, self.fits_format1, self.has_array_subclass)

    def _is_read(self, name: str) -> bool:
        return name in self.names_read or (self.fn_reads is not None and self.fn_reads(name))

    def digest(self, value: Any, where: str) -> str:
        if type(value) in _SCALARS:
            return repr(value)
        if id(value) not in self.visited:
            self.visited[id(value)] = value, f"cycle {len(self.visited)}"
            chunks = (c if isinstance(c, bytes) else c.encode() for c in self._chunks(value, where))
            self.visited[id(value)] = value, digest_of_chunks(chunks)
        return self.visited[id(value)][1]

    def _each(self, named: Mapping[Any, Any], where: str) -> Iterator[str]:
        for name, value in dict(named).items():
            yield self.digest(name, where)
            yield self.digest(value, f"{where}.{name}")

    def _chunks(self, value: Any, where: str) -> Iterator[str | bytes]:
        kind = type(value)
        yield kind.__name__
        if isinstance(value, jax.Array):
            yield self.digest(to_numpy(value), where)
        elif not self.as_0_2 and (part := _repeatable_part(value)) is not None:
            self.fits_format1 = False
            self.departs_from_0_2 = True
            yield from (self.digest(kind, where), self.digest(part, where))
        elif (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
            yield from (f"{value.dtype} {value.shape}", value.tobytes())
        elif kind in (tuple, list, set, frozenset):
            self.fits_format1 &= self.is_argument or kind in (tuple, frozenset)
            digests = [self.digest(item, f"{where}[{n}]") for n, item in enumerate(tuple(value))]
            yield from digests if kind in (tuple, list) else sorted(digests)
        elif kind in (dict, types.MappingProxyType):
            self.fits_format1 &= self.is_argument and len(value) < 2
            yield from self._each(value, where)
        elif kind is types.CodeType:
            yield from (value.co_code, repr(value.co_names), self.digest(value.co_consts, where))
            yield repr(value.co_varnames[: value.co_argcount + value.co_kwonlyargcount])
        elif kind is functools.partial:
            self.fits_format1 &= not self.is_argument
            yield from self._each({"func": value.func, "args": value.args} | value.keywords, where)
        elif kind is types.FunctionType and not _import_name(value):
            self.fits_format1 &= not self.is_argument
            yield from self._function(value)
        else:
            self.fits_format1 &= kind is types.FunctionType and not self.is_argument
            self.has_array_subclass |= isinstance(value, np.ndarray) and kind is not np.ndarray
            yield from self._object(value, where)

    def _function(self, fn: types.FunctionType) -> Iterator[str]:
        names, where = names_in(fn.__code__), fn.__qualname__
        if fn.__name__ != "__eq__":  # That of a dataclass reads every field, counters too.
            self.names_read |= names.read
        closure, outside = closure_of(fn), _globals_and_imports(fn)
        attributes = {k: v for k, v in _attributes_of(fn).items() if not k.startswith("__")}

        # Format 1 omits attributes, globals, and closed-over names that the code assigns to.
        self.fits_format1 &= not attributes
        self.fits_format1 &= all(isinstance(value, types.ModuleType) for value in outside.values())
        self.fits_format1 &= not names.assigned & closure.keys() & names.read
        if names.assigned_attributes & closure.keys() and not self.as_0_2:
            self.fits_format1 = False
            self.departs_from_0_2 = True

        yield from self._each({"code": fn.__code__, "defaults": fn.__defaults__}, where)
        yield from self._each(fn.__kwdefaults__ or {}, where)
        variables = closure | outside
        for name in sorted(variables.keys() - (names.accumulated - names.read)):
            yield from (name, self._variable(variables[name], names.read, f"`{name}` in {where}"))
        yield from self._attributes(fn, attributes, names.accumulated, where)

    def _variable(self, value: Any, read: frozenset[str], where: str, inside: tuple = ()) -> str:
        """`digest`, but of the user's own module only the attributes whose names are `read`."""
        if not isinstance(value, types.ModuleType):
            return self.digest(value, where)
        if _is_installed(value) or value in inside:
            return value.__name__
        self.fits_format1 = False
        if "getattr" in read or not (names := sorted(read & vars(value).keys())):
            return self.digest(value, where)
        inside = (*inside, value)
        parts = (self._variable(vars(value)[k], read, f"{where}.{k}", inside) for k in names)
        return digest_of_chunks(part.encode() for part in (*names, *parts))

    def _attributes(
        self, owner: Any, named: Mapping[str, Any], accumulated: Container[str], where: str
    ) -> Iterator[str]:
        names = sorted(named)
        self.deferred += [(name, named[name], owner) for name in names if name in accumulated]
        yield from self._each({k: named[k] for k in names if k not in accumulated}, where)

    def _object(self, value: Any, where: str) -> Iterator[str | bytes]:
        if name := _import_name(value):
            yield name
        elif isinstance(value, types.ModuleType):
            public = {k: v for k, v in _attributes_of(value).items() if not k.startswith("__")}
            yield from [value.__name__] if _is_installed(value) else self._each(public, where)
        elif isinstance(value, type):
            members = {k: v for k, v in _attributes_of(value).items() if k not in _CLASS_METADATA}
            yield from (value.__qualname__, self.digest(value.__bases__, where))
            yield from self._attributes(value, members, _accumulated_by(value), value.__qualname__)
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
        elif not _is_ignored(value):
            yield from self._instance(value, where)

    def _instance(self, value: Any, where: str) -> Iterator[str]:
        """The attributes of an object of the user's own class; of any other, what it pickles."""
        kind = type(value)
        # `jax.jit`, `lru_cache` and the like hold caches, but compute what they wrap.
        # Arguments are not checked by evaluating them, so there a wrapper's fields count too.
        is_wrapper = _is_installed(kind.__module__) and hasattr(value, "__wrapped__")
        if is_wrapper and not (self.is_argument and dataclasses.is_dataclass(value)):
            yield self.digest(value.__wrapped__, where)
            return
        is_users = not any(_is_installed(base.__module__) for base in kind.__mro__[:-1])
        if is_users and _has_state_in_c(kind) and (self.is_argument or not self.as_0_2):
            is_users = False
            self.departs_from_0_2 = True
        if is_users:
            state = object.__getstate__(value)  # The user's own method may omit what matters.
            own, slots = state if isinstance(state, tuple) else (state, None)
            yield self.digest(kind, where)
            attributes = (own or {}) | (slots or {})
            yield from self._attributes(value, attributes, _accumulated_by(kind), where)
            return
        try:
            reduced = copyreg.dispatch_table.get(kind, lambda v: v.__reduce_ex__(4))(value)
        except Exception:
            raise HiddenState(where, value) from None
        yield self.digest(kind, where)
        for part in [reduced] if isinstance(reduced, str) else reduced:
            if type(part) is dict and all(isinstance(name, str) for name in list(part)):
                yield from self._attributes(value, part.copy(), _accumulated_by(kind), where)
            else:
                yield self.digest(list(part) if isinstance(part, Iterator) else part, where)


def _attributes_of(value: Any) -> dict[str, Any]:
    return vars(value).copy()


def _globals_and_imports(fn: types.FunctionType) -> dict[str, Any]:
    """Those that a function of the user's own uses, other than counters and logs."""
    if _is_installed(fn.__globals__.get("__name__")):
        return {}
    names = names_in(fn.__code__)
    wanted = (names.globals & fn.__globals__.keys()) - (names.accumulated - names.read)
    imports = {f"import {name}": _imported(name, fn) for name in names.imported}
    return {name: fn.__globals__[name] for name in wanted} | imports


def _imported(name: str, fn: types.FunctionType) -> Any:
    """A module that fn imports when it runs. Loading it now keeps the digest from changing."""
    for prefix in "", ".":
        with contextlib.suppress(ImportError, TypeError, ValueError):
            return importlib.import_module(prefix + name, fn.__globals__.get("__package__"))
    return None


def _accumulated_by(kind: type) -> set[str]:
    """The names that the user's methods of this class add to."""
    own = (base for base in kind.__mro__ if not _is_installed(base.__module__))
    methods = (
        m
        for base in own
        for m in _attributes_of(base).values()
        if isinstance(m, types.FunctionType)
    )
    return {name for method in methods for name in names_in(method.__code__).accumulated}


def _is_ignored(value: Any) -> bool:
    if isinstance(value, io.IOBase):
        return value.closed or not value.readable()
    return isinstance(value, _IGNORED_TYPES) or type(value).__module__.startswith("tqdm")


def _has_state_in_c(kind: type) -> bool:
    """Whether an instance is larger than its slots, its dict and its weak references explain."""
    members = (m for base in kind.__mro__ if "__slots__" in vars(base) for m in vars(base).values())
    slots = sum(isinstance(member, types.MemberDescriptorType) for member in members)
    pointers = slots + (kind.__dictoffset__ > 0) + (kind.__weakrefoffset__ > 0)
    return kind.__basicsize__ > object.__basicsize__ + pointers * struct.calcsize("P")


def _repeatable_part(value: Any) -> Any:
    """The data that define `value`, if its pickle differs in every process; otherwise None."""
    if any(value is generator for generator in _GLOBAL_GENERATORS):
        return "global generator"  # SciPy's distributions hold it, as do many fitted models.
    if _is_a(value, "scipy.spatial", "cKDTree"):  # Its nodes are pickled with their addresses.
        return value.data, value.indices, value.leafsize, value.boxsize, _attributes(value)
    if _is_a(value, "scipy.interpolate", "UnivariateSpline"):  # It keeps uninitialised workspace.
        return value.get_knots(), value.get_coeffs(), _attributes(value, "_data", "_eval_args")
    if type(value) is np.ndarray and value.dtype.names:  # Nothing sets the padding between fields.
        fields = {name: value[name] for name in value.dtype.names}
        return fields if value.nbytes > sum(field.nbytes for field in fields.values()) else None
    return None


def _is_a(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _attributes(value: Any, *without: str) -> dict[str, Any]:
    return {k: v for k, v in getattr(value, "__dict__", {}).items() if k not in without}
