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

_FEW_LEAVES = 16
_LARGEST_PACK = 2**23


def packed(call: Call) -> Call:
    """`call`, with runs of small leaves joined. The coordinates keep their numbers."""
    if len(call.x) <= _FEW_LEAVES or not jax.sharding.get_abstract_mesh().empty:
        return call

    # Joining copies the leaves, so of a large x it takes no more than a sixty-fourth.
    largest = call.layout.d // (64 * len(call.x)) if call.layout.is_large else SMALL_LEAF

    def kind(number: int) -> Any:
        part = call.x[number]
        is_small = part.size <= largest and jax.typeof(part).sharding.mesh.size <= 1
        return (part.dtype, call.layout.starts[number] // _LARGEST_PACK) if is_small else number

    runs = [list(run) for _, run in itertools.groupby(range(len(call.x)), kind)]
    return PackedCall(call, runs) if len(runs) < len(call.x) else call


class PackedCall(Call):
    """Options that go through `per_part` must be the same for all leaves."""

    def __init__(self, call: Call, runs: list[list[int]]) -> None:
        vars(self).update(vars(call))
        self._loose, self._runs = call, runs
        self.x = self._joined(call.x)
        self.layout = Layout.of(self.x)
        self._zero = unknown_zero(call.x[max(runs, key=len)[0]]) if loops.is_staging() else None

    def _joined(self, parts: list[Any]) -> Vector:
        def flat(number: int) -> Any:
            part, shape = parts[number], self._loose.layout.shapes[number]
            return part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape))

        return [
            jnp.concatenate(list(map(flat, run)), -1) if run[1:] else parts[run[0]]
            for run in self._runs
        ]

    def unjoined(self, parts: Iterable[Any]) -> list[Any]:
        found = []
        for run, part in zip(self._runs, parts, strict=True):
            shapes = tuple(self._loose.layout.shapes[number] for number in run)
            layout = Layout(shapes, (None,) * len(run))
            if len(run) == 1:
                found.append(part)
            elif self._zero is None:
                found += layout.split(part)
            else:
                found += layout.split_at_run_time(part, self._zero)
        return found

    def real_parts(self, arrays: Iterable[Any]) -> list[Any]:
        return self._joined(super().real_parts(arrays))

    def from_real_parts(self, parts: Iterable[Any], pair: Callable[[Any, Any], Any]) -> list[Any]:
        return super().from_real_parts(self.unjoined(parts), pair)

    def per_part(self, name: str, prefix: Any) -> list[Any]:
        return super().per_part(name, prefix)[: len(self._runs)]

    def names(self, *, whole_leaves: bool = False) -> Callable[[int], str]:
        return self._loose.names(whole_leaves=whole_leaves)
