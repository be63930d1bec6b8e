"""Many small leaves as a few flat arrays, so that compile time does not grow with their number."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base import loops
from lpjax._base.arguments import Call
from lpjax._base.checks import worst_of_batch
from lpjax._base.layout import SMALL_LEAF, Layout, Vector, looked_up_start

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


def _unknown_zero(leaf: jax.Array) -> jax.Array:
    """A uint32 zero that XLA cannot fold, and that `vmap` does not batch."""
    first = lax.stop_gradient(leaf.ravel()[:1])
    return worst_of_batch(jnp.any((first < 0) & (first > 0))).astype(np.uint32)


class PackedCall(Call):
    """Options that go through `spread` must be the same for all leaves."""

    def __init__(self, call: Call, runs: list[list[int]]) -> None:
        vars(self).update(vars(call))
        self._loose, self._runs = call, runs
        self.x = self._joined(call.x)
        self.layout = Layout.of(self.x)
        self._zero = _unknown_zero(call.x[max(runs, key=len)[0]]) if loops.is_staging() else None

    def _joined(self, parts: list[Any]) -> Vector:
        def flat(number: int) -> Any:
            part, shape = parts[number], self._loose.layout.shapes[number]
            return part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape))

        return [
            jnp.concatenate(list(map(flat, run)), -1) if run[1:] else parts[run[0]]
            for run in self._runs
        ]

    def loose(self, parts: Iterable[Any]) -> list[Any]:
        found = []
        for run, part in zip(self._runs, parts, strict=True):
            shapes = [self._loose.layout.shapes[number] for number in run]
            if len(run) == 1:
                found.append(part)
                continue
            pieces = self._split(part, list(map(math.prod, shapes)))
            found += [
                a.reshape(*a.shape[:-1], *shape) for a, shape in zip(pieces, shapes, strict=True)
            ]
        return found

    def _split(self, part: jax.Array, sizes: list[int]) -> Vector:
        if self._zero is None:
            return list(lax.split(part, sizes, part.ndim - 1))
        starts = (looked_up_start(a, self._zero) for a in itertools.accumulate(sizes, initial=0))
        pairs = zip(starts, sizes, strict=False)
        return [lax.dynamic_slice_in_dim(part, start, size, -1) for start, size in pairs]

    def parts(self, arrays: Iterable[Any]) -> list[Any]:
        return self._joined(super().parts(arrays))

    def merged(self, parts: Iterable[Any], pair: Callable[[Any, Any], Any]) -> list[Any]:
        return super().merged(self.loose(parts), pair)

    def spread(self, name: str, prefix: Any) -> list[Any]:
        return super().spread(name, prefix)[: len(self._runs)]

    def names(self, *, whole_leaves: bool = False) -> Callable[[int], str]:
        return self._loose.names(whole_leaves=whole_leaves)
