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
from lpjax._base.types import Array, PyTree
from lpjax._evaluation.bounds import Readings
from lpjax._evaluation.objective import AxisLines, Lines
from lpjax._host.copies import copied
from lpjax._host.rounds import Task

# Points are formed in chunks of this many numbers: far quicker than singly, and small for a cache.
_CHUNK_ENTRIES = 2**14


class Context(NamedTuple):
    """The parts of a `Call` that may be traced, and that the host needs in order to call fn."""

    leaves: list[Any]
    # The values of `Call.others`. JAX could not sort that dict's keys, which are ints and strings.
    others: list[Any]
    bounds: Readings | None


class Block(NamedTuple):
    """The points x + nodes[i, j] · line i, for each (i, j) at which `wanted` is true."""

    lines: Lines | Array | np.ndarray  # An array has a row for each line.
    nodes: Any
    wanted: Array | bool


class Points:
    """The wanted points of some blocks, numbered by member of the batch, block, line and node.

    Attributes:
        wanted: Which of all points those are, with a row for each member.
        members: For each wanted point, the number of its member.
        blocks: For each wanted point, the number of its block.
        shared: The arguments that several points have in common.
    """

    def __init__(self, call: Call, context: Context, blocks: list[Block], members: int) -> None:
        self._call = call
        self._lines = [block.lines for block in blocks]
        self._number_points(blocks, members)

        self._bounds = list(map(self._flat, context.bounds.chosen())) if context.bounds else []
        x = call.real_parts(batch.asarray(context.leaves[number]) for number in call.moving)
        self._x = np.clip(self._flat(x), *self._bounds) if self._bounds else self._flat(x)

        # The other arguments and the fixed leaves of x: once, or for each member if they differ.
        has_fixed_leaves = len(call.moving) < len(context.leaves)
        fixed = context.others, context.leaves if has_fixed_leaves else None
        is_batched = any(fixed) and any(isinstance(a, Batched) for a in containers.leaves(fixed))
        each = [member_of(fixed, number) for number in range(members)] if is_batched else [fixed]
        self.shared = [value for others, _ in each for value in others]
        self._builders = [
            (call.builder(dict(zip(call.others, others, strict=True))), leaves)
            for others, leaves in each
        ]
        self._chunk: dict[int, tuple] = {}

    def _number_points(self, blocks: list[Block], members: int) -> None:
        total = sum(block.nodes.size for block in blocks)
        self.wanted = np.empty((members, total), bool)
        nodes = np.empty((members, total))
        block_numbers, line_numbers = np.empty((2, total), np.int32)
        for number, (block, span) in enumerate(zip(blocks, spans(blocks), strict=True)):
            _fill(self.wanted[:, span], block.wanted, block.nodes.shape)
            _fill(nodes[:, span], block.nodes, block.nodes.shape)
            block_numbers[span] = number
            line_numbers[span] = np.arange(block.nodes.size) // block.nodes.shape[1]
        self.members, columns = self.wanted.nonzero()
        self.blocks = block_numbers[columns]
        self._line_numbers = line_numbers[columns]
        self._nodes = nodes[self.wanted]

    def __len__(self) -> int:
        return len(self.members)

    def arguments(self, task: Task) -> tuple[list, dict[str, Any]]:
        """The args and kwargs of fn at one point; or stacked, at a list of one member's points."""
        moved: Iterable[np.ndarray]
        if isinstance(task, list):
            first, moved = task[0], map(np.array, self._formed(np.array(task)))
        else:
            if task not in self._chunk:
                self._form_chunk(task)
            # Each copy is handed out once, as fn may change it. An x with no leaves has none.
            first, moved = task, self._chunk.pop(task, ())
        build, leaves = self._builders[self.members[first] if len(self._builders) > 1 else 0]
        return build(moved, leaves and copied(leaves))

    def _form_chunk(self, first: int) -> None:
        """Forms this point and the next few, each with its own copies of the moving leaves."""
        stop = min(first + max(_CHUNK_ENTRIES // max(self._call.layout.d, 1), 1), len(self))
        leaves = self._formed(slice(first, stop))
        copies = (map(np.ndarray.copy if a.ndim > 1 else np.array, a) for a in leaves)
        self._chunk = dict(zip(range(first, stop), zip(*copies, strict=True), strict=False))

    def _flat(self, parts: list[Array]) -> Any:
        wide = [batch.asarray(part).astype(np.float64) for part in parts]
        return flattened(broadcast(wide, self._call.layout)) if wide else np.zeros(0)

    @no_float_warnings
    def _formed(self, which: slice | np.ndarray) -> list[np.ndarray]:
        """The moving leaves of x at these points, stacked along a new first axis."""
        members, numbers = self.members[which], self._line_numbers[which]
        offsets = np.zeros((len(members), self._call.layout.d))
        for block, lines in enumerate(self._lines):
            if len(rows := (self.blocks[which] == block).nonzero()[0]):
                _write_offsets(offsets, rows, lines, numbers[rows], members[rows])
        x, *bounds = (
            a.stacked.T[members] if isinstance(a, Batched) else a for a in (self._x, *self._bounds)
        )
        points = x + offsets * self._nodes[which, None]
        parts = self._call.layout.split(np.clip(points, *bounds) if bounds else points)
        return self._call.from_real_parts(parts, lambda a, b: a + 1j * b)


def spans(blocks: list[Block]) -> list[slice]:
    """Where each block lies among the points of one member."""
    ends = itertools.accumulate((block.nodes.size for block in blocks), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def member_of(value: PyTree, number: int) -> PyTree:
    """`value` for one member of the batch."""

    def own(leaf: Any) -> Any:
        return leaf.stacked[..., number].copy() if isinstance(leaf, Batched) else leaf

    return containers.mapped(own, value)


def _fill(rows: np.ndarray, table: Any, shape: tuple[int, ...]) -> None:
    """Writes `table`, broadcast to `shape`, into the row of each member."""
    if isinstance(table, Batched):
        table = batch.as_rows(np.broadcast_to(table, shape), len(rows))
    rows.reshape(len(rows), *shape)[...] = table


def _write_offsets(
    offsets: np.ndarray, rows: np.ndarray, lines: Any, numbers: np.ndarray, members: np.ndarray
) -> None:
    """Writes into these `rows` of `offsets` the lines with these numbers, of these members."""

    def own(table: Any) -> np.ndarray:
        if isinstance(table, Batched):
            return table.stacked[numbers, ..., members]
        return table[numbers]

    if isinstance(lines, AxisLines):
        offsets[rows, own(lines.axes)] = own(lines.lengths)
    elif callable(lines):
        found = flattened(batch.members(lines, members)(Batched(numbers)))
        offsets[rows] = batch.as_rows(found, len(rows))
    else:
        offsets[rows] = own(lines)
