"""One call of f: which leaves of its arguments move, and how they map to real coordinates."""

import bisect
import copy
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base import containers
from lpjax._base.checks import is_traced, is_typed_key
from lpjax._base.layout import Layout, Vector
from lpjax._base.namespace import complex_of, in_jax, namespace, no_float_warnings
from lpjax._base.types import AnyArray, Function, PyTree

# A position or a keyword in a call.
Slot = int | str
Slots = Slot | tuple[Slot, ...]

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def is_inexact(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        # The dtype of a PRNG key has no kind.
        return getattr(leaf.dtype, "kind", "V") in "fc" or jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def positions(argnums: int | Sequence[int], count: int) -> int | tuple[int, ...]:
    """`argnums` as non-negative positions among `count` arguments."""
    if type(argnums) is int and 0 <= argnums < count:
        return argnums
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


def in_slots(slots: Slots, arguments: Any) -> PyTree:
    """The argument in a slot, or a tuple of those in several."""
    return tuple(map(arguments.__getitem__, slots)) if type(slots) is tuple else arguments[slots]


class HostFunction:
    """Marks an f that runs in Python, and so may take x in any of `containers`."""

    def completion(self, x: PyTree, twin: PyTree = None) -> containers.Complete:
        """What finishes each dataclass in a point, after its constructor has run.

        Points are built from x, or from `twin` if that copy of it is given.
        """
        return lambda record, built: built


class Call:
    """f, its arguments, and the point x that the differentiated ones make up.

    Attributes:
        others: The arguments that are not differentiated, by slot.
        tree: The differentiated argument, or a tuple of them, as a pytree.
        moving: The leaves of `tree` that are differentiated, by number.
        x: Those leaves as real arrays in their own precision; a complex leaf gives two.
        dtype: The precision of all arithmetic: that of x, and at least float32.
        scalar: Whether f must return a scalar. With None it need not, but is expected to.
        like: A point in the containers in which f is to receive x, if x is not in them.
        nested: Whether f is itself an estimator.
        history: The `History` of the function that the user has called, if it has one.
        returns_numpy: Whether results in float64 are returned in NumPy, since JAX would round them.
        float_errors: The caller's `np.geterr()`, under which f runs.
        x_in_numpy: Whether this is a `FlatCall`, whose estimate is computed in NumPy.
        members: The leading axis of x, if a `FlatCall` stands for a batch of calls; or ().
        output_axes: For each leaf of f's output, its pandas labels or None, once it has any.
    """

    x_in_numpy = False
    members: tuple[int, ...] = ()
    output_axes: Sequence[Any] = ()

    def __init__(
        self,
        f: Function,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        slots: Slots,
        *,
        has_aux: bool = False,
        scalar: bool | None = True,
        selected: Sequence[bool] | None = None,
        returns_numpy: bool = False,
        nested: bool = False,
        like: PyTree = None,
        history: Any = None,
    ) -> None:
        self.history = history
        self.f, self.has_aux, self.scalar = f, has_aux, scalar
        self.returns_numpy, self.nested = returns_numpy, nested
        self.float_errors: Any = np.geterr()
        self.arguments = by_slot(args, kwargs)
        self._slots, taken = slots, slots if isinstance(slots, tuple) else (slots,)
        self.others = {slot: value for slot, value in self.arguments.items() if slot not in taken}
        self._given = in_slots(slots, self.arguments)
        self.on_host = isinstance(f, HostFunction)
        # Integers count as numbers to differentiate, unless the caller has picked the leaves.
        converts = self.on_host and selected is None
        self.tree = containers.as_pytree(self._given) if converts else self._given
        self._given = self._given if like is None else like
        is_array = type(self._given) is np.ndarray or isinstance(self._given, jax.Array)
        has_containers = self.on_host and not (is_array and self._given.ndim)
        self._complete = self._completion(None) if has_containers else None
        self.leaves, self.treedef = jax.tree_util.tree_flatten(self.tree)
        numbers = range(len(self.leaves))
        self.moving = list(numbers if selected is None else itertools.compress(numbers, selected))

        arrays = [self._as_array(number) for number in self.moving]
        self.is_complex = [array.dtype.kind == "c" for array in arrays]
        self.x: Vector = self.real_parts(arrays)
        self.layout = Layout.of(self.x)
        self.dtypes = tuple([part.dtype for part in self.x])
        self.dtype = _DOUBLE if _DOUBLE in self.dtypes else _SINGLE

    def _completion(self, twin: PyTree) -> containers.Complete:
        return cast(HostFunction, self.f).completion(self._given, twin)

    @property
    def runs_constructors(self) -> bool:
        """Whether building a point for a host function may run the user's code."""
        return self._complete is not None and containers.holds_dataclass(self._given)

    def with_ones_for_tracers(self) -> tuple["Call", dict[int, AnyArray]]:
        """A copy that may outlive the trace; and the tracers, by the ids of their stand-ins."""
        tracers = {}

        def stand_in(leaf: Any) -> Any:
            if not isinstance(leaf, jax.core.Tracer):
                return leaf
            like = jax.eval_shape(jax.random.key_data, leaf) if is_typed_key(leaf) else leaf
            ones = np.broadcast_to(np.ones((), like.dtype), like.shape)
            tracers[id(ones)] = leaf
            return ones

        twin, names = copy.copy(self), ["arguments", "others", "_given", "tree", "leaves", "x"]
        vars(twin).update(containers.mapped(stand_in, {name: vars(self)[name] for name in names}))
        twin._complete = self._complete and self._completion(twin._given)
        return twin, tracers

    def array(self, value: Any, dtype: Any = None) -> AnyArray:
        """An option as an array of the library that holds x."""
        return jnp.asarray(value, dtype)

    def for_caller(self, array: AnyArray, *, of_x: bool = False) -> AnyArray:
        """A result as the caller gets it. `of_x` says that it has the dtype of a leaf of x."""
        return array if isinstance(array, jax.Array) else jax.device_put(array)

    def _as_array(self, number: int) -> AnyArray:
        leaf = self.leaves[number]
        if not is_inexact(leaf):
            path = jax.tree_util.keystr(jax.tree.leaves_with_path(self.tree)[number][0])
            is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
            convert = (
                "Convert it, e.g. with `jnp.asarray(x, float)`, or select another argument with "
                "`argnums`."
            )
            separate = (
                "To hold it fixed, pass only the floating arrays as x. For an equinox model, use "
                "`params, static = eqx.partition(model, eqx.is_inexact_array)`, and call "
                "`eqx.combine(params, static)` in f."
            )
            is_number = is_array or isinstance(leaf, int)
            fixes = [convert] * (is_number or not path) + [separate] * bool(path)
            raise TypeError(
                f"The differentiated argument must be floating or complex, but x{path} is "
                f"{leaf.dtype if is_array else type(leaf).__name__}. {' '.join(fixes)}"
            )
        if not self.on_host or is_traced(leaf):
            return in_jax(leaf)
        array = np.asarray(leaf)
        if self.returns_numpy or isinstance(leaf, jax.Array):
            return array
        with np.errstate(all="ignore"):
            return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    def names(self, *, whole_leaves: bool = False, root: str = "x") -> Callable[[int], str]:
        """Coordinate number → how the user would write it. It holds on to no array."""
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self.tree)]
        pairs, layout = zip(self.moving, self.is_complex, strict=True), self.layout
        parts = [(paths[n], s) for n, pair in pairs for s in ((".real", ".imag") if pair else [""])]
        is_series = containers.is_pandas(self._given) and self._given.ndim == 1
        labels = self._given.index if is_series else None

        def name(coordinate: int) -> str:
            part = bisect.bisect(layout.starts, coordinate) - 1
            index = np.unravel_index(coordinate - layout.starts[part], layout.shapes[part])
            where = list(map(int, index)) if labels is None else labels[list(index)].tolist()
            place = "" if whole_leaves or not index else where
            return f"{root}{parts[part][0]}{place}{parts[part][1]}"

        return name

    def real_parts(self, arrays: Iterable[AnyArray]) -> list[AnyArray]:
        """One array for each moving leaf → one for each real part."""
        if True not in self.is_complex:
            return list(arrays)
        pairs = zip(arrays, self.is_complex, strict=True)
        return [part for a, is_pair in pairs for part in ((a.real, a.imag) if is_pair else (a,))]

    def from_real_parts(self, parts: Iterable[AnyArray], pair: Function) -> list[AnyArray]:
        """The inverse of `real_parts`, where `pair` joins a real and an imaginary part."""
        if True not in self.is_complex:
            return list(parts)
        it = iter(parts)
        return [pair(next(it), next(it)) if is_pair else next(it) for is_pair in self.is_complex]

    def unjoined(self, parts: Iterable[AnyArray]) -> list[AnyArray]:
        """A vector like `x` → one array for each real part of a leaf, if `x` joins several."""
        return list(parts)

    def spread(self, entries: Iterable[AnyArray]) -> Vector:
        """Entries such as `per_part` gives → one that broadcasts to each part of `x`."""
        return list(entries)

    def cast(self, vector: Vector) -> Vector:
        """`vector` in the dtypes of x."""
        return [a.astype(like.dtype, copy=False) for a, like in zip(vector, self.x, strict=True)]

    def unflatten(
        self, moving: Iterable[Any], others: Sequence[Any] | None = None, *, as_point: bool = False
    ) -> PyTree:
        """x as it was given, with its moving leaves replaced and the rest from `others` or None."""
        leaves = list(others or [None] * len(self.leaves))
        for number, leaf in zip(self.moving, moving, strict=True):
            leaves[number] = leaf
        tree = jax.tree_util.tree_unflatten(self.treedef, leaves)
        if not self._complete:
            return tree
        return containers.restored(self._given, tree, self._complete if as_point else None)

    def aligned(self, name: str, value: Any) -> PyTree:
        """An option in the containers of x → the same for `tree`."""
        return containers.aligned(name, value, self._given)

    def with_tree(self, tree: PyTree, others: Mapping[Slot, Any]) -> tuple[list, dict[str, Any]]:
        """The args and kwargs for f, with `tree` in the differentiated slots."""
        trees = (
            zip(self._slots, tree, strict=True)
            if isinstance(self._slots, tuple)
            else [(self._slots, tree)]
        )
        merged = {**self.arguments, **others, **dict(trees)}
        args = [value for slot, value in merged.items() if isinstance(slot, int)]
        return args, {slot: value for slot, value in merged.items() if isinstance(slot, str)}

    def builder(self, others: Mapping[Slot, Any]) -> Callable[..., tuple[list, dict[str, Any]]]:
        """(moving leaves, all leaves if some are fixed) → a host function's args and kwargs."""
        if self._complete or not (isinstance(slot := self._slots, int) and self.moving):
            return lambda moved, rest=None: self.with_tree(
                self.unflatten(moved, rest, as_point=True), others
            )
        # One plain array is the usual case, and beside a cheap f these microseconds count.
        args, kwargs = self.with_tree(None, others)
        before, after = args[:slot], args[slot + 1 :]
        return lambda moved, rest=None: ([*before, *moved, *after], kwargs)

    def at(self, point: Vector, others: Mapping[Slot, Any]) -> PyTree:
        """f at `point`, with `others` in the place of the arguments in their slots."""
        tree = self.unflatten(self.from_real_parts(self.cast(point), lax.complex), self.leaves)
        # Every evaluation is meant to draw the same numbers, which `debug_key_reuse` must be told.
        cloned = {slot: jax.random.clone(a) for slot, a in self.others.items() if is_typed_key(a)}
        args, kwargs = self.with_tree(tree, {**cloned, **others})
        with np.errstate(**self.float_errors):
            return self.f(*args, **kwargs)

    def per_part(self, name: str, prefix: PyTree) -> list[AnyArray]:
        """A pytree prefix of `tree` → its entry for each real part, checked to broadcast."""
        prefix = self.aligned(name, prefix)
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

    def as_jacobian(self, rows: Vector, output: PyTree, *, conjugate: bool = True) -> PyTree:
        """Parts with an axis over the entries of `output` → the tree that `jax.jacrev` gives."""
        leaves, treedef = jax.tree_util.tree_flatten(output)
        rows, before, blocks, start = self.cast(rows), [slice(None)] * len(self.members), [], 0

        def paired(real: AnyArray, imag: AnyArray) -> AnyArray:
            # JAX's gradient of a real function of z = a + ib is ∂f/∂a − i ∂f/∂b.
            return complex_of(real, -imag if conjugate else imag)

        for leaf, axes in itertools.zip_longest(leaves, self.output_axes):
            span = slice(start, start := start + math.prod(leaf.shape))
            pairs = zip(rows, self.layout.shapes, strict=True)
            parts = [a[*before, span].reshape(self.members + leaf.shape + s) for a, s in pairs]
            arrays = self.from_real_parts(parts, paired)
            block = self.unflatten([self.for_caller(array, of_x=True) for array in arrays])
            blocks.append(containers.with_row_labels(block, axes) if axes else block)
        return jax.tree_util.tree_unflatten(treedef, blocks)

    @no_float_warnings
    def as_rows(self, name: str, jacobian: PyTree, output: PyTree) -> Vector:
        """The inverse of `as_jacobian`."""

        def block(leaf: Any, tree: PyTree, axes: Any) -> Vector:
            tree = self.aligned(name, containers.in_order_of(tree, axes) if axes else tree)
            entries = subtrees_at(self.treedef, tree)
            arrays = [self.array(entries[number]) for number in self.moving]
            shapes = [leaf.shape + np.shape(self.leaves[number]) for number in self.moving]
            if (given := [np.shape(entries[number]) for number in self.moving]) != shapes:
                raise ValueError(f"Expected shapes {shapes}, got {given}.")
            arrays = self.for_all_members(map(namespace(arrays).conj, arrays), shapes)
            parts = zip(self.real_parts(arrays), self.layout.shapes, strict=True)
            rows = *self.members, math.prod(leaf.shape)
            return [part.astype(self.dtype).reshape(*rows, *shape) for part, shape in parts]

        leaves, treedef = jax.tree.flatten(output)
        try:
            trees = subtrees_at(treedef, jacobian)
            blocks = list(map(block, leaves, trees, self.output_axes or [None] * len(leaves)))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must have the structure and shapes of the result; pass e.g. an "
                f"earlier estimate. {error}"
            ) from None
        axis = len(self.members)
        return [namespace(parts).concatenate(parts, axis) for parts in zip(*blocks, strict=True)]

    def for_all_members(self, arrays: Iterable[AnyArray], shapes: Iterable[Any]) -> list[AnyArray]:
        """Arrays of these shapes, with the leading axis that some of them may lack."""
        if not self.members:
            return list(arrays)
        return [np.broadcast_to(a, self.members + s) for a, s in zip(arrays, shapes, strict=True)]


def subtrees_at(treedef: Any, tree: PyTree) -> list[PyTree]:
    """What `tree` holds where `treedef` has its leaves."""
    return treedef.flatten_up_to(tree)


def leaves_of_prefix(name: str, prefix: PyTree, tree: PyTree) -> list[PyTree]:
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
