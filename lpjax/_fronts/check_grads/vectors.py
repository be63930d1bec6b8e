"""Arguments and outputs as real vectors, and weighted groups of their coordinates."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.arguments import Call, is_inexact
from lpjax._base.namespace import complex_of, no_float_warnings


class RealVector:
    """The differentiated leaves of a call as one float64 vector; a complex entry gives two.

    Attributes:
        roots: What to call each differentiated argument.
        values: The vector.
        starts: The first coordinate of each real array, and then the number of coordinates.
    """

    def __init__(self, call: Call, roots: Sequence[str]) -> None:
        self.call, self.roots = call, roots
        self.values = _joined(call.x)
        self.starts = np.array(call.layout.starts)

    @classmethod
    def of(cls, trees: Sequence[Any], roots: Sequence[str], f: Any = None) -> "RealVector":
        """The floating and complex leaves of `trees`, which are f's arguments if it is given."""
        slots = 0 if len(trees) == 1 else tuple(range(len(trees)))
        selected = list(map(is_inexact, jax.tree.leaves(trees)))
        return cls(Call(f, trees, {}, slots, selected=selected), roots)

    @property
    def dtypes(self) -> set[np.dtype]:
        return {array.dtype for array in self.call.from_real_parts(self.call.x, _complex_like)}

    def name(self, coordinate: int, *, whole_array: bool = False) -> str:
        path = self.call.names(whole_leaves=whole_array)(int(coordinate)).removeprefix("x")
        if len(self.roots) == 1:
            return self.roots[0] + path
        position, _, path = path[1:].partition("]")
        return self.roots[int(position)] + path

    def array_of(self, coordinates: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, coordinates, "right") - 1

    def moving(self, tree: Any) -> list[Any]:
        """The differentiated leaves of a tree like this one."""
        leaves = jax.tree.leaves(tree)
        return [leaves[number] for number in self.call.moving]

    def flat(self, leaves: Iterable[Any]) -> np.ndarray:
        return _joined(self.call.real_parts(map(np.asarray, leaves)))

    def arrays(self, values: np.ndarray) -> list[np.ndarray]:
        """The inverse of `flat`, in the leaves' own precision."""
        with np.errstate(over="ignore"):
            return self.call.from_real_parts(
                self.call.cast(self.call.layout.split(values)), complex_of
            )

    def jax_arrays(self, values: np.ndarray) -> list[jax.Array]:
        """`arrays`, on the leaves' own devices. A Python number stays weakly typed."""

        def placed(array: np.ndarray, like: Any) -> jax.Array:
            if type(like) in (float, complex) or (
                getattr(like, "weak_type", False) and not like.ndim
            ):
                return jnp.asarray(array.item())
            return jax.device_put(
                array, like.sharding if getattr(like, "committed", False) else None
            )

        return list(map(placed, self.arrays(values), self.moving(self.call.tree)))

    @functools.cached_property
    def typical_sizes(self) -> np.ndarray:
        """For each coordinate, its size or the mean in its array, whichever is more; or else 1."""
        sizes = np.where(np.isfinite(self.values), abs(self.values), 0)
        for start, stop in itertools.pairwise(np.unique(self.starts)):
            sizes[start:stop] = np.maximum(sizes[start:stop], sizes[start:stop].mean() or 1)
        return sizes

    @functools.cached_property
    def own_sizes(self) -> np.ndarray:
        has_size = np.isfinite(self.values) & (self.values != 0)
        return np.where(has_size, abs(self.values), self.typical_sizes)

    @functools.cached_property
    def moduli(self) -> np.ndarray:
        """For each part of a complex entry, the size of the whole entry; elsewhere zero."""
        wholes = self.call.from_real_parts(
            self.call.layout.split(self.values), lambda *parts: np.hypot(*parts)
        )
        pairs = zip(wholes, self.call.is_complex, strict=True)
        return _joined(
            part for a, is_pair in pairs for part in ((a, a) if is_pair else (np.zeros(a.shape),))
        )


def _complex_like(real: Any, imag: Any) -> np.ndarray:
    return np.zeros((), np.result_type(real.dtype, np.complex64))


def _joined(parts: Iterable[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(np.asarray(a, np.float64).ravel() for a in parts)])


class Groups(NamedTuple):
    """Vectors that share no coordinate: the directions of x, or the sums over f's outputs.

    Group k has the `weights` from `starts[k]` to `starts[k + 1]`, at those `coordinates`. The
    vectors have `size` coordinates in all.
    """

    coordinates: np.ndarray
    weights: np.ndarray
    starts: np.ndarray
    size: int

    @classmethod
    def single(cls, coordinates: np.ndarray, size: int) -> "Groups":
        return cls(coordinates, np.ones(len(coordinates)), np.arange(len(coordinates) + 1), size)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def number(self) -> int:
        return len(self.starts) - 1

    @property
    def are_single(self) -> bool:
        """Whether these are axes."""
        return self.number == len(self.coordinates) and bool((self.weights == 1).all())

    @property
    def first(self) -> np.ndarray:
        return self.coordinates[self.starts[:-1]]

    def combined(self, factors: np.ndarray) -> np.ndarray:
        """The sum of the vectors, each times its factor."""
        vector = np.zeros(self.size)
        vector[self.coordinates] = self.weights * np.repeat(factors, self.lengths)
        return vector

    @no_float_warnings
    def products(self, vector: np.ndarray) -> np.ndarray:
        """The inner product of each with `vector`."""
        return self.reduced(np.add, self.weights * vector[self.coordinates])

    def reduced(self, operation: np.ufunc, entries: np.ndarray) -> np.ndarray:
        return operation.reduceat(entries, self.starts[:-1])

    def where(self, kept: np.ndarray) -> "Groups":
        members, starts = np.repeat(kept, self.lengths), np.cumsum([0, *self.lengths[kept]])
        return Groups(self.coordinates[members], self.weights[members], starts, self.size)

    def only(self, number: int) -> "Groups":
        return self._one(slice(*self.starts[number : number + 2]))

    def halves(self) -> tuple["Groups", "Groups"]:
        middle = len(self.coordinates) // 2
        return self._one(slice(middle)), self._one(slice(middle, None))

    def without(self, coordinate: int) -> "Groups":
        return self._one(self.coordinates != coordinate)

    def _one(self, members: slice | np.ndarray) -> "Groups":
        """Those members as one group, if there are any."""
        weights = self.weights[members]
        return Groups(self.coordinates[members], weights, np.unique([0, len(weights)]), self.size)


def random_weights(count: int, seed: int) -> np.ndarray:
    """Unequal sizes and signs keep the errors of different entries from cancelling."""
    uniform = np.random.default_rng(seed).uniform(-1, 1, count)
    return np.copysign(0.6, uniform) + 0.4 * uniform
