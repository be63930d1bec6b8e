"""Calls whose leaves are joined: for NumPy, or so that compile time does not grow with them."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.arguments import Call
from lpjax._base.layout import SMALL_LEAF, Layout, Vector, joined, layout_of_shapes, unknown_zero
from lpjax._base.members import PerMember
from lpjax._base.types import AnyArray, Function, PyTree

_DOUBLES = np.dtype(np.float64), np.dtype(np.complex128)
# Up to this many leaves compile quickly as they are.
_FEW_LEAVES = 16
# Joining copies the leaves. So a joined array holds about this many entries at most, and of a large
# x no more than one part in `_LARGE_X_DIVISOR` is joined.
_MAX_JOINED, _LARGE_X_DIVISOR = 2**23, 64


class FlatCall(Call):
    """A call whose x is in NumPy, where the estimate's arithmetic then runs.

    `x` has one flat part for each run of leaves with one dtype, which as a rule is all of them.

    Attributes:
        original: The call with a part for each leaf.
    """

    x_in_numpy = True

    def __init__(self, call: Call, members: int | None = None, arguments: PyTree = None) -> None:
        """For `members` calls, `arguments` has the leaves and the others, with `PerMember` ones."""
        vars(self).update(vars(call), original=call)
        self.original: Call
        self._runs, self.layout = _runs_of(call.layout.shapes, call.dtypes)
        if members is None:
            self.x = self._joined(list(map(np.asarray, call.x)))
            return
        self.members, (self.leaves, others) = (members,), arguments
        self.others = dict(zip(call.others, others, strict=True))
        self.x = self._joined(call.cast(self._given_parts()))

    def _given_parts(self) -> Vector:
        leaves = [self.leaves[number] for number in self.moving]
        arrays = self.for_all_members(map(self.array, leaves), map(np.shape, leaves))
        return self.original.real_parts(arrays)

    def exact_x(self) -> np.ndarray:
        """x in float64, as one array. Leaves that JAX would round have kept their digits."""
        parts = [np.asarray(part, np.float64) for part in self._given_parts()]
        return joined(parts, self.original.layout) if parts else self.x[0]  # type: ignore[return-value]

    def _joined(self, parts: list[AnyArray]) -> Vector:
        if not parts:
            return [np.zeros((*self.members, 0), self.dtype)]  # type: ignore[list-item]
        return [joined(parts[span], layout) for span, layout in self._runs]

    def unjoined(self, parts: Iterable[AnyArray]) -> list[AnyArray]:
        pairs = zip(self._runs, parts, strict=True)
        return [leaf for (_, layout), part in pairs for leaf in layout.split(part)]

    def real_parts(self, arrays: Iterable[AnyArray]) -> list[AnyArray]:
        return self._joined(self.original.real_parts(arrays))

    def from_real_parts(self, parts: Iterable[AnyArray], pair: Function) -> list[AnyArray]:
        return self.original.from_real_parts(self.unjoined(parts), pair)

    def per_part(self, name: str, prefix: PyTree) -> list[AnyArray]:
        def aligned(entry: Any, shape: tuple[int, ...]) -> Any:
            if not isinstance(entry, PerMember):
                return entry
            return entry.rows.reshape(self.members + (1,) * (len(shape) - entry.ndim) + entry.shape)

        return list(map(aligned, super().per_part(name, prefix), self.original.layout.shapes))

    def spread(self, entries: Iterable[AnyArray]) -> Vector:
        """It has the members' axis only if an entry has."""
        pairs = list(zip(map(np.asarray, entries), self.original.layout.shapes, strict=True))
        leading = self.members if any(a.ndim > len(shape) for a, shape in pairs) else ()
        return self._joined([np.broadcast_to(a, leading + shape) for a, shape in pairs])

    def names(self, *, whole_leaves: bool = False, root: str = "x") -> Callable[[int], str]:
        return self.original.names(whole_leaves=whole_leaves, root=root)

    def array(self, value: Any, dtype: Any = None) -> AnyArray:
        return np.asarray(value.rows if isinstance(value, PerMember) else value, dtype)

    def for_caller(self, array: AnyArray, *, of_x: bool = False) -> AnyArray:
        """In JAX, on the device of x; but in NumPy for a callback, or if JAX would round it."""
        if isinstance(array, jax.Array):
            return array
        if self.on_host and array.dtype == np.float64:
            array = array.astype(self.dtype, copy=False)
        if self.members:
            return array
        if self.returns_numpy and array.dtype in _DOUBLES:
            return np.array(array)[()]
        return (
            np.array(array) if self.returns_numpy and of_x else jax.device_put(array, self._device)
        )

    @functools.cached_property
    def _device(self) -> Any:
        leaves = (self.leaves[number] for number in self.moving)
        placed = (a.devices() for a in leaves if isinstance(a, jax.Array) and a.committed)
        devices = set[Any]().union(*placed)
        return devices.pop() if len(devices) == 1 else None


@functools.lru_cache(256)
def _runs_of(
    shapes: tuple[tuple[int, ...], ...], dtypes: tuple[np.dtype, ...]
) -> tuple[list[tuple[slice, Layout]], Layout]:
    """The parts that make up each run, with their layout; and the layout of the runs."""
    sizes = [len(list(run)) for _, run in itertools.groupby(dtypes)] or [0]
    spans = itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0)))
    runs = [(span, layout_of_shapes(shapes[span])) for span in spans]
    return runs, layout_of_shapes((layout.d,) for _, layout in runs)


def with_small_leaves_joined(call: Call) -> Call:
    """`call`, with each sequence of small leaves joined. The coordinates keep their numbers."""
    if len(call.x) <= _FEW_LEAVES or not jax.sharding.get_abstract_mesh().empty:
        return call

    largest = (
        call.layout.d // (_LARGE_X_DIVISOR * len(call.x)) if call.layout.is_large else SMALL_LEAF
    )

    def kind(number: int) -> Any:
        part = call.x[number]
        is_small = part.size <= largest and jax.typeof(part).sharding.mesh.size <= 1
        return (part.dtype, call.layout.starts[number] // _MAX_JOINED) if is_small else number

    groups = [list(group) for _, group in itertools.groupby(range(len(call.x)), kind)]
    return JoinedCall(call, groups) if len(groups) < len(call.x) else call


class JoinedCall(Call):
    """A call whose `x` has a part for each group of leaves. Options must be the same for all."""

    def __init__(self, call: Call, groups: list[list[int]]) -> None:
        vars(self).update(vars(call))
        self._original, self._groups = call, groups
        self.x = self._joined(call.x)
        self.layout = Layout.of(self.x)
        self._zero = unknown_zero(call.x[max(groups, key=len)[0]]) if loops.is_staging() else None

    def _joined(self, parts: list[AnyArray]) -> Vector:
        def flat(number: int) -> AnyArray:
            part, shape = parts[number], self._original.layout.shapes[number]
            return part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape))

        return [
            jnp.concatenate(list(map(flat, group)), -1) if group[1:] else parts[group[0]]
            for group in self._groups
        ]

    def unjoined(self, parts: Iterable[AnyArray]) -> list[AnyArray]:
        found = []
        for group, part in zip(self._groups, parts, strict=True):
            shapes = tuple(self._original.layout.shapes[number] for number in group)
            layout = Layout(shapes, (None,) * len(group))
            if len(group) == 1:
                found.append(part)
            elif self._zero is None:
                found += layout.split(part)
            else:
                found += layout.split_at_run_time(part, self._zero)
        return found

    def real_parts(self, arrays: Iterable[AnyArray]) -> list[AnyArray]:
        return self._joined(super().real_parts(arrays))

    def from_real_parts(self, parts: Iterable[AnyArray], pair: Function) -> list[AnyArray]:
        return super().from_real_parts(self.unjoined(parts), pair)

    def per_part(self, name: str, prefix: PyTree) -> list[AnyArray]:
        return super().per_part(name, prefix)[: len(self._groups)]

    def names(self, *, whole_leaves: bool = False, root: str = "x") -> Callable[[int], str]:
        return self._original.names(whole_leaves=whole_leaves, root=root)
