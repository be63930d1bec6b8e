"""Models whose variables have names, and matching them to a point's."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.containers import DefaultLabels
from lpjax._base.reporting import warn
from lpjax._base.types import PyTree, pytree, static
from lpjax.dependence._model import Checks, Model, Names
from lpjax.dependence._parameters import ArrayLike


@pytree
class Named(Model):
    """A model whose variables have names, by which they are matched to those of a point.

    Attributes:
        labels: A name for each of `model`'s variables, or None for one without.
        order: The position of each of them in a point. None if the two are in the same order.
    """

    model: Model
    labels: tuple[Any, ...] = static()
    order: tuple[int, ...] | None = static(default=None)

    @property
    def dim(self) -> int | None:
        return self.model.dim

    @property
    def names(self) -> Names:
        return None if isinstance(self.labels, DefaultLabels) else self.labels

    def _matched_to_point(self, x: PyTree) -> Model:
        return self._matched_to_labels(containers.labels(x))

    def _matched_to_labels(self, labels: Names) -> Model:
        if labels is None or not match_by_label(self.labels, labels):
            return self
        own = self.labels + (None,) * (len(labels) - len(self.labels))
        unnamed = [place for place, label in enumerate(labels) if label not in own]
        unmatched = [name for name in own if name not in labels]
        mismatch = (
            f"The dependence model names its variables {list(self.labels)}, but x has "
            f"{list(labels)}. Make the names agree, or pass plain arrays to match by position."
        )
        if len(labels) != len(own):
            raise ValueError(mismatch)
        if len(set(labels)) != len(own) or len(unnamed) != len(unmatched):
            warn(f"{mismatch} They were matched by position.")
            return self
        if any(name is not None for name in unmatched):
            warn(f"{mismatch} Those that differ were matched by position.")
        order = tuple(labels.index(name) if name in labels else unnamed.pop(0) for name in own)
        return dataclasses.replace(self, order=order)

    def _check_size(self, d: int) -> None:
        self.model._check_size(d)

    def _to_model_order(self, vector: jax.Array) -> jax.Array:
        return vector if self.order is None else vector[np.array(self.order)]

    def _to_point_order(self, tree: PyTree) -> PyTree:
        def reordered(array: jax.Array) -> jax.Array:
            return array[np.ix_(*[np.argsort(self.order)] * array.ndim)] if self.order else array

        return jax.tree.map(reordered, tree)

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        return self._to_point_order(self.model._jacobian(self._to_model_order(x)))

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        return self._to_point_order(self.model._solve(*map(self._to_model_order, (x, g))))

    def _normal_scores(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._to_point_order(self.model._normal_scores(self._to_model_order(x)))

    def _normal_correlation(self, d: int) -> np.ndarray:
        return np.stack(self._to_point_order(list(self.model._normal_correlation(d))))

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        return jax.vmap(self._to_point_order)(self.model._sample(key, n, d))


def named(model: Model, names: Names) -> Model:
    return model if names is None else Named(model, names)


def match_by_label(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    """Whether to match by label, not by position. pandas' default labels need the same numbers."""
    are_given = not (isinstance(first, DefaultLabels) or isinstance(second, DefaultLabels))
    return are_given or set(first) == set(second)


def labelled_matrix(value: ArrayLike, name: str) -> tuple[ArrayLike, Names]:
    """A square table with its rows in the order of its columns; and their names, if it has any."""
    names = containers.labels(value) if containers.is_pandas(value) and value.ndim == 2 else None
    if names is None or not match_by_label(names, containers.labels(value.T) or ()):
        return value, names
    rows = {label: value.loc[label].to_numpy() for label in value.index}
    return np.array(in_order(rows, names, name)), names


def in_order(value: PyTree, names: Names, name: str) -> PyTree:
    """The entries of a dict or a Series in the order of `names`. Anything else is left as it is."""
    labels = containers.labels(value) if containers.is_pandas(value) and value.ndim == 1 else None
    if not (isinstance(value, Mapping) or (labels and names and match_by_label(names, labels))):
        return value
    if names is None or len(value) != len(names) or set(value.keys()) != set(names):
        raise ValueError(
            f"`{name}` has the labels {list(value.keys())}, but the variables are named "
            f"{names and list(names)}. Name each once, by the columns of a DataFrame."
        )
    return [value[key] for key in names]


def names_of_blocks(models: Sequence[Model], indices: Sequence[np.ndarray]) -> Names:
    """The names that blocks give to their coordinates. A model that is repeated gives none."""
    found: dict[int, Any] = {}
    for model, rows in zip(models, indices, strict=True):
        if model.names and len(rows) == 1:
            found.update(zip(rows[0].tolist(), model.names, strict=False))
    return tuple(map(found.get, range(max(found) + 1))) if found else None
