"""Walking and rebuilding the containers that users hold, where JAX's pytrees would not do.

Pytrees sort a dict by key, and do not look inside a pandas object or a record: a dataclass or
namespace that is not registered with JAX. pandas is recognised, but never imported.
"""

import collections
import copy
import dataclasses
import itertools
import numbers
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._base.checks import is_traced
from lpjax._base.types import PyTree

NUMERIC = numbers.Number | np.ndarray | jax.Array
# These are known to hold nothing, which is much quicker than asking JAX.
_COMMON_LEAVES = frozenset({float, int, str, bool, type(None), np.float64, np.ndarray})

# Takes a dataclass in x and the one that its constructor has built for another point, and returns
# what f is to receive at that point.
Complete = Callable[[Any, Any], Any]


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _one_level(node: PyTree) -> tuple[list[PyTree], Any]:
    """The children of a pytree node, and the structure that joins them."""
    answers = iter([False])  # JAX asks about the root first.
    return jax.tree.flatten(node, is_leaf=lambda _: next(answers, True))


def _is_node(value: Any) -> bool:
    """Whether JAX looks inside `value`, as it does even for None and an empty list."""
    treedef = _one_level(value)[1]
    return not jax.tree_util.treedef_is_leaf(treedef) or not treedef.num_leaves


def is_flat(x: Any) -> bool:
    """Whether `x` is a list or tuple of single numbers."""
    return type(x) in (list, tuple) and all(
        isinstance(a, NUMERIC) and not getattr(a, "ndim", 0) for a in x
    )


def _is_record(value: Any) -> bool:
    plain = dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace)
    return plain and not isinstance(value, type) and not _is_node(value)


def _has_derived_fields(value: Any) -> bool:
    """Whether it is a dataclass with fields that its constructor does not take."""
    is_instance = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return is_instance and not all(field.init for field in dataclasses.fields(value))


def _init_fields(record: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record) if field.init]


def attributes(record: Any) -> dict[str, Any]:
    declared = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    found = {f.name: getattr(record, f.name) for f in declared if hasattr(record, f.name)}
    return found | getattr(record, "__dict__", {})


def mapped(fn: Callable[[Any], Any], value: PyTree, memo: dict[int, Any] | None = None) -> PyTree:
    """`value` in new containers of the same types and order, with `fn` applied to the leaves.

    As in `copy.deepcopy`, `memo` lets a container occur twice, or inside itself.
    """
    if type(value) in _COMMON_LEAVES or isinstance(value, int | jax.Array):
        return fn(value)
    memo = {} if memo is None else memo
    if type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_fields")):
        return tuple.__new__(type(value), [mapped(fn, entry, memo) for entry in value])
    if id(value) in memo:
        return memo[id(value)][1]
    if isinstance(value, dict | list | collections.deque | collections.UserDict):
        new = copy.copy(value)
        memo[id(value)] = value, new
        for key in range(len(value)) if isinstance(value, list | collections.deque) else value:
            new[key] = mapped(fn, value[key], memo)
        return new
    if _is_record(value) or _has_derived_fields(value):
        new = copy.copy(value)
        memo[id(value)] = value, new
        for name, entry in attributes(value).items():
            object.__setattr__(new, name, mapped(fn, entry, memo))
        return new
    if _is_node(value):
        children, treedef = _one_level(value)
        return jax.tree.unflatten(treedef, [mapped(fn, child, memo) for child in children])
    return fn(value)


def leaves(*values: PyTree) -> list[Any]:
    if _COMMON_LEAVES.issuperset(map(type, values)):
        return list(values)
    found: list[Any] = []
    mapped(lambda leaf: found.append(leaf) or leaf, values)  # type: ignore[func-returns-value]
    return found


def _differentiated_fields(record: Any) -> list[str]:
    """The names of the fields that a record is built from, and that hold numbers."""
    fields = attributes(record)
    if dataclasses.is_dataclass(record):
        fields = {name: fields[name] for name in _init_fields(record)}

    def is_numeric(leaf: Any) -> bool:
        return (isinstance(leaf, NUMERIC) or is_pandas(leaf)) and not isinstance(leaf, bool)

    return [name for name, entry in fields.items() if any(map(is_numeric, leaves(entry)))]


def as_pytree(x: PyTree) -> PyTree:
    """A point as JAX can take it: records become dicts, tables arrays, and integers floats."""
    if type(x) is np.ndarray and x.dtype.kind == "f":
        return x
    if is_pandas(x):
        try:
            is_complex = any(t.kind == "c" for t in ([x.dtype] if x.ndim == 1 else x.dtypes))
            return x.to_numpy(complex if is_complex else float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"x must hold numbers only; select its numeric part. {error}") from None
    if isinstance(x, np.ndarray | np.generic):
        return np.asarray(x, float if x.dtype.kind in "iu" else None)
    if type(x) is int:
        return float(x)
    if _is_record(x):
        return {name: as_pytree(getattr(x, name)) for name in _differentiated_fields(x)}
    if not _is_node(x):
        return x
    children, treedef = _one_level(x)
    return jax.tree.unflatten(treedef, map(as_pytree, children))


def _needs_constructor(value: Any) -> bool:
    """Whether it is a dataclass with more attributes than it is built from."""
    if not (dataclasses.is_dataclass(value) and _is_record(value)):
        return _has_derived_fields(value)
    return bool(attributes(value).keys() - _init_fields(value))


def holds_dataclass(x: PyTree) -> bool:
    nodes = jax.tree.leaves(x, is_leaf=dataclasses.is_dataclass)
    return any(dataclasses.is_dataclass(node) or _is_record(node) for node in nodes)


def constructed_in(x: PyTree) -> Iterator[Any]:
    """The dataclasses in `x` that `restored` builds with their constructor."""
    if _needs_constructor(x):
        yield x
    if _is_record(x):
        for name in _differentiated_fields(x):
            yield from constructed_in(getattr(x, name))
    elif type(x) not in _COMMON_LEAVES and _is_node(x):
        for child in _one_level(x)[0]:
            yield from constructed_in(child)


def constructed(record: Any, fields: dict[str, PyTree]) -> Any:
    """`record` built anew: by its constructor with `fields`, or by JAX if it is registered."""
    if _is_record(record):
        return dataclasses.replace(record, **fields)
    children, treedef = _one_level(record)
    return jax.tree.unflatten(treedef, children)


def restored(x: PyTree, tree: PyTree, complete: Complete | None = None) -> PyTree:
    """The inverse of `as_pytree`: `tree`, which may have leading axes, in the containers of `x`.

    With `complete`, the result is a point for f. A dataclass is then built by its constructor, so
    that derived attributes follow. A gradient could fail there, so its fields are set directly.
    """
    if isinstance(x, np.ndarray) or is_pandas(x):
        return tree if type(x) is np.ndarray else _labelled(x, tree, complete is not None)
    if _is_record(x):
        fields = {name: restored(getattr(x, name), part, complete) for name, part in tree.items()}
        if complete and _needs_constructor(x):
            return complete(x, constructed(x, fields))
        new = copy.copy(x)
        for name, entry in fields.items():
            object.__setattr__(new, name, entry)
        return new
    if isinstance(x, dict) and isinstance(tree, dict):
        new = copy.copy(x)
        new.update({key: restored(x[key], tree[key], complete) for key in x})
        return new
    if tree is None or not _is_node(x):
        return tree[()] if complete and isinstance(tree, np.ndarray) and not tree.ndim else tree
    children, treedef = _one_level(x)
    pairs = zip(children, _one_level(tree)[0], strict=True)
    new = jax.tree.unflatten(treedef, [restored(*pair, complete) for pair in pairs])
    return complete(x, new) if complete and _needs_constructor(x) else new


class DefaultLabels(tuple):
    """0, 1, 2, …, which pandas puts on an axis that was given no labels."""


def labels(x: PyTree) -> tuple[Any, ...] | None:
    """The name of each coordinate of a point, or of each column of a table, if they have names."""
    if is_pandas(x):
        axis = tuple(x.axes[-1])
        return DefaultLabels(axis) if axis == tuple(range(len(axis))) else axis
    paths = jax.tree.leaves_with_path(as_pytree(x))
    if not paths or not all(path and not hasattr(path[0], "idx") for path, _ in paths):
        return None
    keys = [getattr(path[0], "key", getattr(path[0], "name", None)) for path, _ in paths]
    return tuple(
        key for key, (_, leaf) in zip(keys, paths, strict=True) for _ in range(np.size(leaf))
    )


def _labelled(x: Any, array: Any, as_point: bool) -> Any:
    """`array` with the labels of the pandas object `x`, or in the array subclass of `x`."""
    if is_pandas(x) and is_pandas(array) and array.shape == x.shape * 2:  # A Hessian's rows.
        return array.set_axis(x.index)
    if not isinstance(array, np.ndarray | jax.Array) or is_traced(array):
        return array
    if isinstance(x, np.ndarray):  # A subclass, such as a masked array.
        if not as_point or array.shape != x.shape:
            return array
        new = x.astype(array.dtype)
        np.asarray(new)[...] = array
        return new
    pandas, values = sys.modules["pandas"], np.array(array)
    if values.shape == x.shape:
        labels = {"name": x.name} if x.ndim == 1 else {"columns": x.columns}
        new = type(x)(values, index=x.index, **labels)
        new.attrs = copy.deepcopy(x.attrs)
        return new
    return pandas.DataFrame(values, columns=x.index) if (x.ndim, values.ndim) == (1, 2) else array


def axes_of(leaves: list[Any]) -> list[Any]:
    """The labels of each table among `leaves`, and None for the others; or [] if there is none."""
    axes = [leaf.axes if is_pandas(leaf) else None for leaf in leaves]
    return axes if any(axes) else []


def all_in_order_of(leaves: list[Any], each: Sequence[Any]) -> list[Any]:
    """`in_order_of`, given the `axes_of` leaves like these."""
    pairs = itertools.zip_longest(leaves, each[: len(leaves)])
    return [in_order_of(leaf, axes) if axes else leaf for leaf, axes in pairs]


def with_row_labels(jacobian: PyTree, axes: Sequence[Any]) -> PyTree:
    """`jacobian`, with the index of a Series that f returns on the rows of its tables."""

    def labelled(leaf: Any) -> Any:
        return leaf.set_axis(axes[0]) if is_pandas(leaf) and len(axes) == 1 else leaf

    return mapped(labelled, jacobian)


def in_order_of(value: PyTree, axes: Sequence[Any]) -> PyTree:
    """`value`, with the first axes of its tables in this order, where they have these labels."""

    def reordered(leaf: Any) -> Any:
        for axis, (own, labels) in enumerate(
            zip(leaf.axes, axes, strict=False) if is_pandas(leaf) else ()
        ):
            if own.is_unique and len(own) == len(labels) and own.isin(labels).all():
                leaf = leaf.reindex(labels, axis=axis)
        return leaf

    return mapped(reordered, value)


def aligned(name: str, value: PyTree, x: PyTree) -> PyTree:
    """Converts the option `name` from the containers of `x` to a prefix of `as_pytree(x)`."""
    if value is None:
        return None
    if is_pandas(x):
        return _by_label(name, value, x)
    if _is_record(x) and (isinstance(value, dict) or _is_record(value)):
        given = value if isinstance(value, dict) else attributes(value)
        names = _differentiated_fields(x)
        if isinstance(value, dict) or not given.keys() >= set(names):
            _check_labels(name, list(given), names)
        return {key: aligned(name, given[key], getattr(x, key)) for key in names}
    if isinstance(x, dict) and is_pandas(value):
        value = dict(value.items())
    if is_flat(x):
        is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
        value = type(x)(value) if is_sequence else value
    if _is_node(x) and _is_node(value):
        children, treedef = _one_level(x)
        parts, structure = _one_level(value)
        if treedef == structure:
            pairs = zip(parts, children, strict=True)
            return jax.tree.unflatten(treedef, [aligned(name, *pair) for pair in pairs])
    return value.to_numpy() if is_pandas(value) else value


def _by_label(name: str, value: Any, x: Any) -> Any:
    """A dict or a pandas object as an array, in the order of the labels of `x`."""
    if isinstance(value, dict):
        dtype = object if None in value.values() else None  # pandas would turn None into NaN.
        value = sys.modules["pandas"].Series(value, dtype=dtype)
    if not is_pandas(value):
        return value
    # As in pandas' own arithmetic, the last axes are the ones that meet.
    for axis, labels in zip(range(value.ndim - 1, -1, -1), reversed(x.axes), strict=False):
        if not value.axes[axis].equals(labels):
            _check_labels(name, list(value.axes[axis]), list(labels))
            value = value.reindex(labels, axis=axis)
    return value.to_numpy()


def _check_labels(name: str, given: list[Any], expected: list[Any]) -> None:
    if len(given) != len(expected) or set(given) != set(expected):
        raise ValueError(
            f"`{name}` has the labels {given}, but x has {expected}. Give each label of x once."
        )
