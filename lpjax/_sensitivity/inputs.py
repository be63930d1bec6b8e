"""The points as one table, and which of its columns make up each input."""

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import containers, keys
from lpjax._base.layout import flattened, unflattened
from lpjax._base.types import Function, PyTree
from lpjax._host.blackbox import Blackbox
from lpjax.dependence._model import Names
from lpjax.dependence._named import match_by_label
from lpjax.dependence._parameters import ArrayLike


class Column(NamedTuple):
    """The label or number of a column, and its position if it is one entry of an array."""

    label: Any
    position: tuple[int, ...] = ()

    @property
    def name(self) -> Any:
        return f"{self.label}{list(self.position)}" if self.position else self.label

    def __str__(self) -> str:
        return f"x[{self.label!r}]{list(self.position) or ''}"


class Points(NamedTuple):
    """The draws of the inputs.

    Attributes:
        table: A row for each point, and a column for each number in it.
        labels: What a model's names are matched to, if the points have labels.
        like: An example of a point as f takes it, or None if f takes a row of the table.
    """

    table: np.ndarray
    columns: tuple[Column, ...]
    labels: Names
    like: PyTree

    def as_point(self, row: ArrayLike) -> PyTree:
        return unflattened(row, self.like) if isinstance(self.like, dict) else row

    def named_by(self, names: Names) -> "Points":
        """With a model's names, if these points have none of their own."""
        if names is None or len(names) != len(self.columns):
            return self
        if self.labels and match_by_label(names, self.labels):
            return self
        columns = (Column(j if name is None else name) for j, name in enumerate(names))
        return self._replace(columns=tuple(columns))


def read(f: Function, points: ArrayLike) -> Points:
    if isinstance(points, Mapping):
        return _from_arrays({label: np.asarray(points[label], float) for label in points})
    table = _checked(np.asarray(points, float))
    labels = containers.labels(points) if containers.is_pandas(points) else None
    like = None
    if labels and not isinstance(labels, containers.DefaultLabels):
        like = points.iloc[0] if isinstance(f, Blackbox) else _example_for_jax(f, labels)
    return Points(table, tuple(map(Column, labels or range(table.shape[1]))), labels, like)


def _from_arrays(arrays: dict[Any, np.ndarray]) -> Points:
    lengths = {array.shape[:1] for array in arrays.values()}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "Each entry of `points` needs a first axis with one item for each point, but their "
            f"shapes are { {label: array.shape for label, array in arrays.items()} }."
        )
    shapes = {label: () if a.shape[1:] == (1,) else a.shape[1:] for label, a in arrays.items()}
    order = sorted(arrays)  # As JAX flattens a dict.
    columns = tuple(Column(label, at) for label in order for at in np.ndindex(shapes[label]))
    table = np.array(flattened(jax.tree.leaves(arrays), leading=1))
    like = {label: np.zeros(shape) if shape else 0.0 for label, shape in shapes.items()}
    labels = tuple(column.name for column in columns)
    return Points(_checked(table), columns, labels, like)


def _checked(table: np.ndarray) -> np.ndarray:
    if table.ndim != 2 or len(table) < 2 or not table.size or not np.all(np.isfinite(table)):
        raise ValueError(
            f"`points` must be finite, with a row for each of at least two points, but has shape "
            f"{table.shape} and {np.sum(~np.isfinite(table))} missing values."
        )
    return table


def _example_for_jax(f: Function, labels: tuple[Hashable, ...]) -> PyTree:
    """None if f takes a row of a DataFrame as an array, and otherwise a dict."""
    with contextlib.suppress(TypeError, IndexError):
        with_key = functools.partial(f, **keys.for_objective(f, [None], 0))
        jax.eval_shape(with_key, jnp.ones(len(labels)))
        return None
    return OrderedDict.fromkeys(labels, 0.0)


class Input(NamedTuple):
    """What gets one entry of each measure: a column, an array, or a group of those."""

    name: Any
    columns: list[int]


def grouped(columns: tuple[Column, ...], groups: Mapping[Any, Any] | None) -> list[Input]:
    """The inputs, in the order of their first columns."""
    if not isinstance(groups, Mapping | None):
        raise TypeError(
            f"`groups` must map each group's name to its inputs, as in `{{'wind': ['u', 'v']}}`, "
            f"but it is {groups!r}."
        )
    group_of = _group_of_each({column.label: None for column in columns}, groups or {})
    inputs: dict[Any, Input] = {}
    for j, (label, position) in enumerate(columns):
        name = group_of.get(label, label)
        is_shared = label in group_of or position  # Two columns of a table may have one label.
        inputs.setdefault((name, None if is_shared else j), Input(name, [])).columns.append(j)
    return list(inputs.values())


def _group_of_each(labels: Mapping[Any, None], groups: Mapping[Any, Any]) -> dict[Any, Any]:
    group_of: dict[Any, Any] = {}
    for name, given in groups.items():
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        members = [given] if is_one else list(given.tolist() if hasattr(given, "ndim") else given)
        if not members or not all(member in labels for member in members):
            raise ValueError(
                f"`groups[{name!r}]` is {members}, but must list some of the inputs {list(labels)}."
            )
        for member in members:
            if group_of.setdefault(member, name) != name:
                raise ValueError(
                    f"`groups` has {member!r} in both {group_of[member]!r} and {name!r}. Put each "
                    "input in one group at most."
                )
    for name in groups.keys() & (labels.keys() - group_of.keys()):
        raise ValueError(f"`groups` has a group with the name of the input {name!r}. Rename it.")
    return group_of
