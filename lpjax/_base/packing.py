"""Many small leaves as a few flat arrays, so that compile time does not grow with their number."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from lpjax._base import loops
from lpjax._base.arguments import Call
from lpjax._base.layout import SMALL_LEAF, Layout, Vector, unknown_zero
from lpjax._base.types import AnyArray, Function, PyTree

# Up to this many leaves compile quickly as they are.
_FEW_LEAVES = 16
# Joining copies the leaves. So a joined array holds about this many entries at most, and of a large
# x no more than one part in `_LARGE_X_DIVISOR` is joined.
_MAX_JOINED, _LARGE_X_DIVISOR = 2**23, 64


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
