"""Models whose variables have names, and matching them to a point's."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.containers import DefaultLabels
from lpjax._base.pytrees import pytree, static
from lpjax.dependence._model import Checks, Model

Names = tuple[Any, ...] | None


@pytree
class Named(Model):
    """A model that follows the labels of a point.

    Attributes:
        labels: A name for each of `model`'s variables, or None for one without.
        order: For each of them, its place in a point, if that is not its own.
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

    def _for(self, x: Any) -> Model:
        return self._matched(containers.labels(x))

    def _matched(self, labels: Names) -> Model:
        if labels is None or not by_label(self.labels, labels):
            return self
        own = self.labels + (None,) * (len(labels) - len(self.labels))
        rest = [place for place, label in enumerate(labels) if label not in own]
        if len(set(labels)) != len(own) or len(rest) != own.count(None):
            raise ValueError(
                f"The dependence model names its variables {list(self.labels)}, but x has "
                f"{list(labels)}. Make the names agree, or pass plain arrays to match by position."
            )
        order = tuple(rest.pop(0) if name is None else labels.index(name) for name in own)
        return dataclasses.replace(self, order=order)

    def _check_size(self, d: int) -> None:
        self.model._check_size(d)

    @property
    def _has_user_code(self) -> bool:
        return self.model._has_user_code

    def _inward(self, vector: jax.Array) -> jax.Array:
        return vector if self.order is None else vector[np.array(self.order)]

    def _outward(self, tree: Any) -> Any:
        def reordered(array: jax.Array) -> jax.Array:
            return array[np.ix_(*[np.argsort(self.order)] * array.ndim)] if self.order else array

        return jax.tree.map(reordered, tree)

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        matrix, checks = self.model._jacobian(self._inward(x))
        return self._outward((matrix, OrderedDict(checks)))

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        result, checks = self.model._solve(self._inward(x), self._inward(g))
        return self._outward((result, OrderedDict(checks)))

    def _normal_scores(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._outward(self.model._normal_scores(self._inward(x)))

    def _normal_correlation(self, d: int) -> np.ndarray:
        return np.stack(self._outward(list(self.model._normal_correlation(d))))

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        return jax.vmap(self._outward)(self.model._sample(key, n, d))


def named(model: Model, names: Names) -> Model:
    return model if names is None else Named(model, names)


def by_label(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    """Whether labels count. Those that pandas made up do so only beside the same numbers."""
    are_given = not (isinstance(first, DefaultLabels) or isinstance(second, DefaultLabels))
    return are_given or set(first) == set(second)


def labelled_matrix(value: Any, name: str) -> tuple[Any, Names]:
    """A square table with its rows in the order of its columns; and their names, if it has any."""
    names = containers.labels(value) if containers.is_pandas(value) and value.ndim == 2 else None
    if names is None or not by_label(names, containers.labels(value.T) or ()):
        return value, names
    return np.array(
        in_order({row: value.loc[row].to_numpy() for row in value.index}, names, name)
    ), names


def in_order(value: Any, names: Names, name: str) -> Any:
    """A dict or Series by variable → a list in the order of `names`. Anything else stays."""
    labels = containers.labels(value) if containers.is_pandas(value) and value.ndim == 1 else None
    if not (isinstance(value, Mapping) or (labels and names and by_label(names, labels))):
        return value
    if names is None or len(value) != len(names) or set(value.keys()) != set(names):
        raise ValueError(
            f"`{name}` has the labels {list(value.keys())}, but the variables are named "
            f"{names and list(names)}. Name each once, by the columns of a DataFrame."
        )
    return [value[key] for key in names]


def of_blocks(models: Sequence[Model], indices: Sequence[np.ndarray]) -> Names:
    """The names that blocks give to their coordinates. A repeated block's name none of them."""
    pairs = [
        (rows[0], m.names)
        for m, rows in zip(models, indices, strict=True)
        if m.names and len(rows) == 1
    ]
    found = {
        int(place): name for row, names in pairs for place, name in zip(row, names, strict=False)
    }
    return tuple(map(found.get, range(max(found) + 1))) if found else None
