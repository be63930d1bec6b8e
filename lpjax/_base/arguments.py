"""One call of f: which leaves of its arguments move, and how they map to real coordinates."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base.layout import Layout, Vector

# A position or a keyword in a call.
Slot = int | str


def is_inexact(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def positions(argnums: int | Sequence[int], count: int) -> int | tuple[int, ...]:
    """`argnums` as non-negative positions among `count` arguments."""
    numbers = np.atleast_1d(argnums).tolist()
    if not all(-count <= number < count for number in numbers):
        raise TypeError(
            f"`argnums={argnums}` is out of range for a call with {count} positional arguments. "
            "Pass the differentiated arguments by position."
        )
    found = tuple(number % count for number in numbers)
    if len(set(found)) < len(found):
        raise ValueError(f"`argnums={argnums}` names an argument twice. List each once.")
    return found if np.ndim(argnums) else found[0]


def by_slot(args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[Slot, Any]:
    return dict([*enumerate(args), *kwargs.items()])


class Call:
    """f, its arguments, and the point x that the differentiated ones make up.

    Attributes:
        tree: The differentiated argument, or a tuple of them.
        moving: The leaves of `tree` that are differentiated, by number.
        x: Those leaves as real arrays in their own precision; a complex leaf gives two.
        dtype: The precision of all arithmetic: that of x, and at least float32.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        slots: Slot | tuple[Slot, ...],
        *,
        has_aux: bool = False,
        scalar: bool = True,
        selected: Sequence[bool] | None = None,
    ) -> None:
        self.f, self.has_aux, self.scalar = f, has_aux, scalar
        self.arguments = by_slot(args, kwargs)
        self._slots = slots
        self.tree = jax.tree.map(self.arguments.get, slots)
        self.leaves, self.treedef = jax.tree.flatten(self.tree)
        numbers = range(len(self.leaves))
        self.moving = list(numbers if selected is None else itertools.compress(numbers, selected))

        arrays = [self._as_array(number) for number in self.moving]
        self.is_complex = [jnp.iscomplexobj(array) for array in arrays]
        self.x: Vector = self.parts(arrays)
        self.layout = Layout.of(self.x)
        double = any(part.dtype == np.float64 for part in self.x)
        self.dtype = np.dtype(np.float64 if double else np.float32)

    def _as_array(self, number: int) -> jax.Array:
        leaf = self.leaves[number]
        if not is_inexact(leaf):
            path = jax.tree_util.keystr(jax.tree.leaves_with_path(self.tree)[number][0])
            raise TypeError(
                f"The differentiated argument must be floating or complex, but x{path} is "
                f"{getattr(leaf, 'dtype', type(leaf).__name__)}. Convert it, e.g. with "
                "`jnp.asarray(x, float)`, or select another argument with `argnums`."
            )
        return jnp.asarray(leaf)

    def names(self) -> Callable[[int], str]:
        """Coordinate number → how the user would write it. It holds on to no array."""
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self.tree)]
        pairs, layout = zip(self.moving, self.is_complex, strict=True), self.layout
        parts = [(paths[n], s) for n, pair in pairs for s in ((".real", ".imag") if pair else [""])]

        def name(coordinate: int) -> str:
            part = bisect.bisect(layout.starts, coordinate) - 1
            index = np.unravel_index(coordinate - layout.starts[part], layout.shapes[part])
            return f"x{parts[part][0]}{list(map(int, index)) or ''}{parts[part][1]}"

        return name

    def parts(self, arrays: Iterable[Any]) -> list[Any]:
        """One array for each moving leaf → one for each real part."""
        pairs = zip(arrays, self.is_complex, strict=True)
        return [part for a, is_pair in pairs for part in ((a.real, a.imag) if is_pair else (a,))]

    def merged(self, parts: Iterable[Any], pair: Callable[[Any, Any], Any]) -> list[Any]:
        """The inverse of `parts`, where `pair` joins a real and an imaginary part."""
        it = iter(parts)
        return [pair(next(it), next(it)) if is_pair else next(it) for is_pair in self.is_complex]

    def cast(self, vector: Vector) -> Vector:
        """`vector` in the dtypes of x."""
        return [part.astype(like.dtype) for part, like in zip(vector, self.x, strict=True)]

    def filled(self, moving: Iterable[Any], others: Sequence[Any] | None = None) -> Any:
        """`tree` with its moving leaves replaced, and the rest taken from `others` or None."""
        leaves = list(others or [None] * len(self.leaves))
        for number, leaf in zip(self.moving, moving, strict=True):
            leaves[number] = leaf
        return jax.tree.unflatten(self.treedef, leaves)

    def with_tree(self, tree: Any, arguments: Mapping[Slot, Any]) -> tuple[list, dict[str, Any]]:
        """The args and kwargs for f, with `tree` in the differentiated slots."""
        slots, trees = (
            (self._slots, tree) if isinstance(self._slots, tuple) else ([self._slots], [tree])
        )
        merged = {**arguments, **dict(zip(slots, trees, strict=True))}
        args = [value for slot, value in merged.items() if isinstance(slot, int)]
        return args, {slot: value for slot, value in merged.items() if isinstance(slot, str)}

    def at(self, point: Vector) -> Any:
        """f at `point`."""
        tree = self.filled(self.merged(self.cast(point), lax.complex), self.leaves)
        args, kwargs = self.with_tree(tree, self.arguments)
        return self.f(*args, **kwargs)

    def spread(self, name: str, prefix: Any) -> list[Any]:
        """A pytree prefix of `tree` → its entry for each real part, checked to broadcast."""
        if isinstance(prefix, list | tuple) and jax.tree_util.treedef_is_leaf(self.treedef):
            prefix = np.asarray(prefix)
        entries = leaves_of_prefix(name, prefix, self.tree)
        for number in self.moving:
            given, shape = np.shape(entries[number]), np.shape(self.leaves[number])
            sizes = zip(reversed(given), reversed(shape), strict=False)
            if len(given) > len(shape) or any(size not in (1, full) for size, full in sizes):
                raise ValueError(
                    f"`{name}` has shape {given} for a leaf of shape {shape}. Pass a scalar, or "
                    "an array of the leaf's shape."
                )
        pairs = zip(self.moving, self.is_complex, strict=True)
        return [entries[number] for number, is_pair in pairs for _ in range(1 + is_pair)]

    def as_jacobian(self, rows: Vector, output: Any, *, conjugate: bool = True) -> Any:
        """Parts with a leading axis over the entries of `output` → the tree `jax.jacrev` gives."""
        leaves, treedef = jax.tree.flatten(output)
        stops = itertools.accumulate(math.prod(leaf.shape) for leaf in leaves)
        rows = self.cast(rows)

        def block(leaf: Any, stop: int) -> Any:
            span = slice(stop - math.prod(leaf.shape), stop)
            parts = [part[span].reshape(leaf.shape + part.shape[1:]) for part in rows]
            # JAX's gradient of a real function of z = a + ib is ∂f/∂a − i ∂f/∂b.
            pair = (lambda a, b: lax.complex(a, -b)) if conjugate else lax.complex
            return self.filled(self.merged(parts, pair))

        return jax.tree.unflatten(treedef, map(block, leaves, stops))

    def as_rows(self, name: str, jacobian: Any, output: Any) -> Vector:
        """The inverse of `as_jacobian`."""

        def block(leaf: Any, tree: Any) -> Vector:
            entries = subtrees_at(self.treedef, tree)
            arrays = [jnp.conj(jnp.asarray(entries[number])) for number in self.moving]
            shapes = [leaf.shape + np.shape(self.leaves[number]) for number in self.moving]
            if [array.shape for array in arrays] != shapes:
                raise ValueError(f"Expected shapes {shapes}, got {[a.shape for a in arrays]}.")
            parts = zip(self.parts(arrays), self.layout.shapes, strict=True)
            size = math.prod(leaf.shape)
            return [part.astype(self.dtype).reshape(size, *shape) for part, shape in parts]

        leaves, treedef = jax.tree.flatten(output)
        try:
            blocks = list(map(block, leaves, subtrees_at(treedef, jacobian)))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must have the structure and shapes of the result; pass e.g. an "
                f"earlier estimate. {error}"
            ) from None
        return [jnp.concatenate(parts) for parts in zip(*blocks, strict=True)]


def subtrees_at(treedef: Any, tree: Any) -> list[Any]:
    """What `tree` holds where `treedef` has its leaves."""
    return treedef.flatten_up_to(tree)


def leaves_of_prefix(name: str, prefix: Any, tree: Any) -> list[Any]:
    """The entry of `prefix` above each leaf of `tree`. None counts as an entry."""
    entries, treedef = jax.tree.flatten(prefix, is_leaf=lambda entry: entry is None)
    try:
        subtrees = subtrees_at(treedef, tree)
    except ValueError:
        raise ValueError(
            f"`{name}` has structure {treedef}, which is not a prefix of "
            f"{jax.tree.structure(tree)}. Pass one value, or build it with "
            f"`{name}=jax.tree.map(lambda leaf: ..., x)`."
        ) from None
    pairs = zip(entries, subtrees, strict=True)
    return [entry for entry, subtree in pairs for _ in jax.tree.leaves(subtree)]
