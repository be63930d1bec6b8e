"""The points at which a host function is evaluated. They are formed as needed, in float64."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lpjax._base import batch, containers
from lpjax._base.arguments import Call
from lpjax._base.batch import Batched
from lpjax._base.layout import broadcast, flattened
from lpjax._base.namespace import no_float_warnings
from lpjax._evaluation.bounds import Readings
from lpjax._evaluation.objective import AxisLines
from lpjax._host.copies import protected

# Forming this many coordinates together is far quicker than point by point, and stays in cache.
_TABLE_ENTRIES = 2**14


class Context(NamedTuple):
    """All that the host needs to call fn. Slots are listed apart, as their types are mixed."""

    leaves: list[Any]
    others: list[Any]
    bounds: Readings | None


class Block(NamedTuple):
    """Some lines, as `Lines` or as an array of their offsets; and their nodes, as (line, node)."""

    lines: Any
    nodes: Any
    wanted: Any


class Points:
    """The wanted points of some blocks, numbered by member of the batch, block, line and node.

    Attributes:
        wanted: Which those are, with a row for each member.
        owners: The member to which each belongs.
        blocks: The number of its block.
        shared: The arguments that several points have in common.
    """

    def __init__(self, call: Call, context: Context, blocks: list[Block], members: int) -> None:
        self._call, self._lines = call, [block.lines for block in blocks]
        self.wanted = np.empty((members, sum(block.nodes.size for block in blocks)), bool)
        nodes, labels = np.empty(self.wanted.shape), np.empty((2, self.wanted.shape[1]), np.int32)
        for number, (block, span) in enumerate(zip(blocks, spans(blocks), strict=True)):
            _fill(self.wanted[:, span], block.wanted, block.nodes.shape)
            _fill(nodes[:, span], block.nodes, block.nodes.shape)
            labels[0, span] = number
            labels[1, span] = np.arange(block.nodes.size) // block.nodes.shape[1]
        self.owners, places = self.wanted.nonzero()
        self._nodes, (self.blocks, self._numbers) = nodes[self.wanted], labels[:, places]

        x = call.real_parts(batch.asarray(context.leaves[number]) for number in call.moving)
        self._bounds = list(map(self._flat, context.bounds.chosen())) if context.bounds else []
        self._x = np.clip(self._flat(x), *self._bounds) if self._bounds else self._flat(x)

        has_still = len(call.moving) < len(context.leaves)
        own = context.others, context.leaves if has_still else None
        is_batched = any(own) and any(isinstance(a, Batched) for a in containers.leaves(own))
        each = [member_of(own, number) for number in range(members)] if is_batched else [own]
        self.shared = [value for others, _ in each for value in others]
        self._builders = [
            (call.builder(dict(zip(call.others, others, strict=True))), leaves)
            for others, leaves in each
        ]
        self._build = None if is_batched or has_still else self._builders[0][0]
        self._ready: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self.owners)

    def arguments(self, numbers: Any) -> tuple[list, dict[str, Any]]:
        """The args and kwargs of fn at one point; or stacked, at a list of one member's points."""
        if isinstance(numbers, list):
            return self._built(numbers[0], map(np.array, self._formed(np.array(numbers))))
        if (moved := self._ready.pop(numbers, None)) is None:
            moved = self._prepare(numbers)
        # As a rule all points share their other arguments, and fn may be as quick as this.
        return self._build(moved, None) if self._build else self._built(numbers, moved)

    def _built(self, number: int, moved: Iterable[Any]) -> tuple[list, dict[str, Any]]:
        build, leaves = self._builders[self.owners[number] if len(self._builders) > 1 else 0]
        return build(moved, leaves and protected(leaves))

    def _prepare(self, first: int) -> Any:
        """A copy of x at this point. Those for the next few are kept, to be handed out once."""
        stop = min(first + max(_TABLE_ENTRIES // max(self._call.layout.d, 1), 1), len(self))
        parts = self._formed(slice(first, stop))
        copies = (map(np.ndarray.copy if a.ndim > 1 else np.array, a) for a in parts)
        self._ready = dict(zip(range(first, stop), zip(*copies, strict=True), strict=False))
        return self._ready.pop(first, ())

    def _flat(self, parts: list[Any]) -> Any:
        wide = [batch.asarray(part).astype(np.float64) for part in parts]
        return flattened(broadcast(wide, self._call.layout)) if wide else np.zeros(0)

    @no_float_warnings
    def _formed(self, which: Any) -> list[np.ndarray]:
        owners, numbers, blocks = self.owners[which], self._numbers[which], self.blocks[which]
        offsets = np.zeros((len(owners), self._call.layout.d))
        for block, lines in enumerate(self._lines):
            if len(rows := (blocks == block).nonzero()[0]):
                _write_offsets(offsets, rows, lines, numbers[rows], owners[rows])
        x, *bounds = (
            a.stacked.T[owners] if isinstance(a, Batched) else a for a in (self._x, *self._bounds)
        )
        points = x + offsets * self._nodes[which, None]
        parts = self._call.layout.split(np.clip(points, *bounds) if bounds else points)
        return self._call.from_real_parts(parts, lambda a, b: a + 1j * b)


def spans(blocks: list[Block]) -> list[slice]:
    """Where each block lies among the points of one member."""
    ends = itertools.accumulate((block.nodes.size for block in blocks), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def member_of(value: Any, number: int) -> Any:
    def own(leaf: Any) -> Any:
        return leaf.stacked[..., number].copy() if isinstance(leaf, Batched) else leaf

    return containers.mapped(own, value)


def _fill(rows: np.ndarray, table: Any, shape: tuple[int, ...]) -> None:
    """Writes `table`, broadcast to `shape`, into the row of each member."""
    if isinstance(table, Batched):
        table = batch.as_rows(np.broadcast_to(table, shape), len(rows))
    rows.reshape(len(rows), *shape)[...] = table


def _write_offsets(
    offsets: np.ndarray, rows: np.ndarray, lines: Any, numbers: np.ndarray, owners: np.ndarray
) -> None:
    def own(table: Any) -> np.ndarray:
        return table.stacked[numbers, ..., owners] if isinstance(table, Batched) else table[numbers]

    if isinstance(lines, AxisLines):
        offsets[rows, own(lines.axes)] = own(lines.lengths)
    elif callable(lines):
        found = flattened(batch.members(lines, owners)(Batched(numbers)))
        offsets[rows] = batch.as_rows(found, len(rows))
    else:
        offsets[rows] = own(lines)
