"""Groups of variables that are independent of each other."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.checks import is_traced
from lpjax._base.types import Function, pytree, static
from lpjax.dependence._function import as_model, is_function_list
from lpjax.dependence._model import Checks, Model, cannot_sample
from lpjax.dependence._named import named, names_of_blocks
from lpjax.dependence._parameters import optional_size
from lpjax.dependence._stack import Stack, stack

_NO_MARGINALS = "the laws of its independent variables", "Use `gaussian_copula(np.eye(d), laws)`"


def independent(dim: int | None = None) -> Model:
    """Independent variables: J = I, so the dependent gradient is the ordinary one.

    Args:
        dim: The number of variables. None takes it from the point.

    Example:
        >>> from lpjax import dependence
        >>> print(dependence.independent().solve([0.0, 0.0], [1.0, 2.0]))
        [1. 2.]
    """
    return Independent(optional_size(dim, "dim"))


def blocks(*parts: Any, dim: int | None = None) -> Model:
    """Independent groups of variables, each with its own model: J is block diagonal.

    A solve costs the sum of what the blocks cost and forms no d × d array. Blocks of one kind and
    size are batched, so they are compiled once however many there are.

    Args:
        *parts: The blocks, as separate arguments or in one list, in either of two forms.

            In order: `blocks(gaussian(cov), clayton(2.0, dim=2), None)`. Each model takes the next
            `model.dim` coordinates, and None is one independent variable.

            By position: `blocks(([0, 2], gaussian(cov)), ([1, 3], r))`, or a dict from tuples of
            indices to models. Indices are a sequence, range or slice; each row of a matrix of
            indices is a block with the same model. Coordinates not listed are independent.

            A dependency function can stand wherever a model can.
        dim: The total number of variables, if it is to be checked.

    Example:
        >>> import jax.numpy as jnp
        >>> from lpjax import dependence
        >>> pair = dependence.gaussian([[1.0, 0.5], [0.5, 1.0]])
        >>> print(dependence.blocks(([0, 2], pair)).jacobian(jnp.zeros(3)))
        [[1.  0.  0.5]
         [0.  1.  0. ]
         [0.5 0.  1. ]]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    size = optional_size(dim, "dim")
    entries = _entries(parts)
    indexed = [_has_indices(entry) for entry in entries]
    if all(indexed):
        models = [_block_model(model, k) for k, (_, model) in enumerate(entries)]
        indices = [_rows(where, models[k], k) for k, (where, _) in enumerate(entries)]
    elif not any(indexed):
        models = [_block_model(model, k) for k, model in enumerate(entries)]
        sizes = [1 if entry is None else models[k].dim for k, entry in enumerate(entries)]
        indices = _consecutive(sizes)
        size = size or sum(rows.size for rows in indices)
    else:
        raise TypeError(
            f"`blocks` needs indices for every block or for none, but block {indexed.index(True)} "
            f"has them and block {indexed.index(False)} does not. Write each as (indices, model)."
        )

    used, uses = np.unique(np.concatenate([rows.ravel() for rows in indices]), return_counts=True)
    if uses.max() > 1:
        raise ValueError(
            f"The blocks overlap: coordinate {used[uses.argmax()]} is listed {uses.max()} times. "
            "Variables that depend on each other belong in one block, once each."
        )
    model = Blocks(stack(models, indices), size, int(used[-1]) + 1)
    if size is not None:
        model._check_size(size)
    return named(model, names_of_blocks(models, indices))


@pytree
class Independent(Model):
    size: int | None = static()

    @property
    def dim(self) -> int | None:
        return self.size

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        raise cannot_sample(*_NO_MARGINALS)

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        return jnp.eye(x.size, dtype=x.dtype), Checks()

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        return g, Checks()


@pytree
class Blocks(Model):
    stacks: tuple[Stack, ...]
    size: int | None = static()
    min_size: int = static()

    @property
    def dim(self) -> int | None:
        return self.size

    def _check_size(self, d: int) -> None:
        super()._check_size(d)
        if d < self.min_size:
            raise ValueError(
                f"`blocks` lists coordinate {self.min_size - 1}, but there are only {d} variables. "
                "Indices count from zero."
            )

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        results, checks = self._map(lambda model, x: model._jacobian(x), x)
        matrix = jnp.eye(x.size, dtype=x.dtype)
        for rows, result in results:
            matrix = matrix.at[rows[:, :, None], rows[:, None, :]].set(result)
        return matrix, checks

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        results, checks = self._map(lambda model, x, g: model._solve(x, g), x, g)
        for rows, result in results:
            g = g.at[rows].set(result, unique_indices=True)
        return g, checks

    def _normal_scores(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        scores, scales = Model._normal_scores(self, x)
        for group in self.stacks:
            own_scores, own_scales = group.map(lambda model, x: model._normal_scores(x), x)
            scores = scores.at[group.indices].set(own_scores)
            scales = scales.at[group.indices].set(own_scales)
        return scores, scales

    def _normal_correlation(self, d: int) -> np.ndarray:
        found = np.stack([np.diag(np.full(d, np.nan))] * 2)
        for group in self.stacks:
            for k, rows in enumerate(np.asarray(group.indices)):
                found[:, rows[:, None], rows] = group.item(k)._normal_correlation(len(rows))
        return found

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        d = d or self.min_size
        if sum(group.indices.size for group in self.stacks) < d:
            raise cannot_sample(*_NO_MARGINALS)

        def draws(group: Stack, key: jax.Array) -> jax.Array:
            count, size = group.indices.shape
            in_axes = None if group.shared else 0, 0
            each = jax.vmap(lambda model, key: model._sample(key, n, size), in_axes, out_axes=1)
            return each(group.items, jax.random.split(key, count)).reshape(n, -1)

        columns = list(map(draws, self.stacks, jax.random.split(key, len(self.stacks))))
        order = jnp.argsort(jnp.concatenate([group.indices.ravel() for group in self.stacks]))
        return jnp.concatenate(columns, axis=1)[:, order]

    def _map(self, fn: Function, x: jax.Array, *rest: jax.Array) -> tuple[list, Checks]:
        """Applies `fn` to each block: (indices, results) for each stack, and the checks for `x`."""

        def per_block(model: Model, x: jax.Array, *rest: jax.Array) -> tuple[jax.Array, Checks]:
            result, checks = fn(model, x, *rest)
            return result, jax.tree.map(lambda ok: jnp.broadcast_to(ok, x.shape), checks)

        results = []
        checks = Checks()
        for group in self.stacks:
            result, local = group.map(per_block, x, *rest)
            results.append((group.indices, result))
            for message, ok in local.items():
                flags = checks.get(message, jnp.ones(x.shape, bool))
                checks[message] = flags.at[group.indices].set(ok, unique_indices=True)
        return results, checks


def _entries(parts: tuple[Any, ...]) -> list[Any]:
    """The blocks, whether they came as arguments or in one collection."""
    entries = list(parts)
    if len(parts) == 1 and not _has_indices(parts[0]):
        if isinstance(parts[0], Mapping):
            entries = list(parts[0].items())
        elif isinstance(parts[0], list | tuple | Iterator):
            entries = list(parts[0])
    if not entries:
        raise ValueError("`blocks` needs at least one block. For none, use `independent()`.")
    return entries


def _is_indices(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_indices, value))
    return isinstance(value, numbers.Number | range | slice | np.ndarray | jax.Array)


def _has_indices(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2 and _is_indices(entry[0])


def _block_model(value: Any, k: int) -> Model:
    if value is None:
        return independent()
    if isinstance(value, Model) or callable(value) or is_function_list(value):
        return as_model(value)
    raise TypeError(
        f"Block {k} must be a model, a dependency function or None, alone or as (indices, model), "
        f"but it is a {type(value).__name__}. For a covariance use `dependence.gaussian(cov)`, "
        "and for n independent variables `dependence.independent(n)`."
    )


def _consecutive(sizes: list[int | None]) -> list[np.ndarray]:
    indices, start = [], 0
    for k, size in enumerate(sizes):
        if size is None:
            raise ValueError(
                f"Block {k} does not say how many variables it has. Build it with `dim=`, as in "
                "`clayton(theta, dim=2)`, or write every block as (indices, model)."
            )
        indices.append(np.arange(start, start + size)[None])
        start += size
    return indices


def _rows(where: Any, model: Model, k: int) -> np.ndarray:
    """The indices of block k as a matrix, with one row for each use of its model."""
    if isinstance(where, slice):
        if where.stop is None:
            raise ValueError(f"The slice of block {k} needs an end, as in slice(2, 5).")
        where = range(where.start or 0, where.stop, where.step or 1)
    if is_traced(where):
        raise TypeError(f"The indices of block {k} are traced. Use a list or a NumPy array.")
    try:
        rows = np.asarray(where)
    except ValueError:
        raise ValueError(f"The rows of indices in block {k} must have one length.") from None
    if rows.size == 0 or rows.ndim > 2 or rows.dtype.kind not in "iu" or rows.min() < 0:
        raise ValueError(
            f"The indices of block {k} must be a non-empty vector or matrix of non-negative "
            f"integers, but they are {where!r}."
        )
    if rows.ndim == 0 and not isinstance(model, Independent):
        raise TypeError(
            f"Block {k} has the single number {where} for its indices. List its coordinates, as "
            "in ([0, 1], model)."
        )
    rows = np.atleast_2d(rows).astype(np.int64)
    try:
        model._check_size(rows.shape[1])
    except ValueError as error:
        raise ValueError(f"Block {k} has {rows.shape[1]} indices. {error}") from None
    return rows
