"""Arguments and outputs as real vectors, and weighted groups of their coordinates."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.arguments import Call, HostFunction, is_inexact
from lpjax._base.layout import flattened
from lpjax._base.namespace import complex_of, no_float_warnings
from lpjax._base.types import Array, Function, PyTree


class FlatTree:
    """The coordinates of a `Call` as one float64 NumPy vector, `values`. It holds x or f(x).

    Messages call the tree `root`. `aliases` maps the names of some arguments to better ones.
    """

    def __init__(self, call: Call, root: str, aliases: Mapping[str, str] | None = None) -> None:
        self.values = _in_float64(call.x)
        self.call, self.aliases = call, aliases or {}
        self._names = functools.cache(functools.partial(call.names, root=root))

    @classmethod
    def of_arguments(
        cls, f: Function, args: Sequence[PyTree], count: int, aliases: dict[str, str] | None = None
    ) -> "FlatTree":
        """The first `count` arguments of f. Their integers stay fixed, unless f is a blackbox."""
        selected = None if isinstance(f, HostFunction) else _inexact_leaves(args[:count])
        slots, root = (0, "args[0]") if count == 1 else (tuple(range(count)), "args")
        return cls(Call(f, args, {}, slots, selected=selected), root, aliases)

    @classmethod
    def of_output(cls, output: PyTree, root: str = "output") -> "FlatTree":
        return cls(Call(lambda y: y, [output], {}, 0, selected=_inexact_leaves(output)), root)

    def name(self, coordinate: int, *, whole_array: bool = False) -> str:
        name = self._names(whole_leaves=whole_array)(int(coordinate))
        for argument, alias in self.aliases.items():
            if name.startswith(argument):
                return alias + name.removeprefix(argument)
        return name

    def array_of(self, coordinates: np.ndarray) -> np.ndarray:
        """The number of the real array in which each coordinate lies."""
        return np.searchsorted(self.call.layout.starts, coordinates, "right") - 1

    def differentiated_leaves(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [leaves[number] for number in self.call.moving]

    def flat(self, leaves: Iterable[Array]) -> np.ndarray:
        """The differentiated leaves of a tree like this one, as a vector like `values`."""
        return _in_float64(self.call.real_parts(map(np.asarray, leaves)))

    @no_float_warnings
    def arrays(self, values: np.ndarray) -> list[np.ndarray]:
        """The inverse of `flat`, in the leaves' own precision."""
        return self.call.from_real_parts(self.call.cast(self.call.layout.split(values)), complex_of)

    def jax_arrays(self, values: np.ndarray) -> list[Array]:
        """`arrays`, on the leaves' own devices. A Python number stays weakly typed."""

        def placed(array: np.ndarray, like: Array) -> Array:
            is_weak_scalar = getattr(like, "weak_type", False) and not like.ndim
            if type(like) in (float, complex) or is_weak_scalar:
                return jnp.asarray(array.item())
            is_committed = getattr(like, "committed", False)
            return jax.device_put(array, like.sharding if is_committed else None)

        return list(map(placed, self.arrays(values), self.differentiated_leaves(self.call.tree)))

    @functools.cached_property
    def typical_sizes(self) -> np.ndarray:
        """For each coordinate, its size or the mean in its array, whichever is more; or else 1."""
        sizes = np.where(np.isfinite(self.values), abs(self.values), 0)
        for start, stop in itertools.pairwise(np.unique(self.call.layout.starts)):
            sizes[start:stop] = np.maximum(sizes[start:stop], sizes[start:stop].mean() or 1)
        return sizes

    @functools.cached_property
    def own_sizes(self) -> np.ndarray:
        """For each coordinate, its size; or the typical size if it is zero or not finite."""
        has_size = np.isfinite(self.values) & (self.values != 0)
        return np.where(has_size, abs(self.values), self.typical_sizes)

    @functools.cached_property
    def moduli(self) -> np.ndarray:
        """For each part of a complex entry, the modulus of the entry; elsewhere zero."""
        parts = self.call.layout.split(self.values)
        leaves = self.call.from_real_parts(parts, lambda a, b: np.hypot(a, b) * (1 + 1j))
        return self.flat(leaf if np.iscomplexobj(leaf) else np.zeros_like(leaf) for leaf in leaves)


def _inexact_leaves(tree: PyTree) -> list[bool]:
    return list(map(is_inexact, jax.tree.leaves(tree)))


def _in_float64(parts: Iterable[Array]) -> np.ndarray:
    # With the empty part, a tree may have no leaves, and the result is always a copy.
    arrays: list = [np.asarray(part, float) for part in (np.zeros(0), *parts)]
    return np.asarray(flattened(arrays))


class Groups(NamedTuple):
    """Sparse vectors that share no coordinate: directions of x, or weights for sums of outputs.

    Group k has the `weights` from `starts[k]` to `starts[k + 1]`, at those `coordinates`. Each
    vector has `size` coordinates when it is written out.
    """

    coordinates: np.ndarray
    weights: np.ndarray
    starts: np.ndarray
    size: int

    @classmethod
    def axes(cls, coordinates: np.ndarray, size: int) -> "Groups":
        return cls(coordinates, np.ones(len(coordinates)), np.arange(len(coordinates) + 1), size)

    @property
    def number(self) -> int:
        return len(self.starts) - 1

    @property
    def entry_counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def are_axes(self) -> bool:
        return self.number == len(self.coordinates) and bool((self.weights == 1).all())

    @property
    def first(self) -> np.ndarray:
        """The first coordinate of each group."""
        return self.coordinates[self.starts[:-1]]

    def combined(self, factors: np.ndarray) -> np.ndarray:
        """The sum of the vectors, each times its factor."""
        vector = np.zeros(self.size)
        vector[self.coordinates] = self.weights * np.repeat(factors, self.entry_counts)
        return vector

    @no_float_warnings
    def products(self, vector: np.ndarray) -> np.ndarray:
        """The inner product of each group with `vector`."""
        return self.reduced(np.add, self.weights * vector[self.coordinates])

    def reduced(self, operation: np.ufunc, entries: np.ndarray) -> np.ndarray:
        """`entries`, which are laid out like `weights`, reduced within each group."""
        return operation.reduceat(entries, self.starts[:-1])

    @property
    def largest_weights(self) -> np.ndarray:
        return self.reduced(np.maximum, abs(self.weights))

    def where(self, kept: np.ndarray) -> "Groups":
        members = np.repeat(kept, self.entry_counts)
        starts = np.cumsum([0, *self.entry_counts[kept]])
        return Groups(self.coordinates[members], self.weights[members], starts, self.size)

    def only(self, number: int) -> "Groups":
        return self.part(slice(*self.starts[number : number + 2]))

    def part(self, members: slice | np.ndarray) -> "Groups":
        """One group with these entries of `coordinates` and `weights`; or none, if it is empty."""
        weights = self.weights[members]
        return Groups(self.coordinates[members], weights, np.unique([0, len(weights)]), self.size)


def random_weights(count: int, seed: int) -> np.ndarray:
    """Numbers with random signs, and sizes from 0.6 to 1.

    The sizes differ so that the errors of two entries do not cancel in a weighted sum, and none is
    small, so that every entry shows in it. Seeds are fixed, so a check can be repeated.
    """
    uniform = np.random.default_rng(seed).uniform(-1, 1, count)
    return np.copysign(0.6, uniform) + 0.4 * uniform
