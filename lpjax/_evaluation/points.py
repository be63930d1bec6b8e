"""Points on lines, formed in NumPy a few at a time."""

import bisect
import itertools
from typing import Any, NamedTuple

import numpy as np

from lpjax._base import members
from lpjax._base.layout import Layout, joined
from lpjax._base.namespace import no_float_warnings
from lpjax._base.types import AnyArray
from lpjax._evaluation.objective import LinePoints

# Points are formed in chunks of this many numbers: far quicker than singly, and small for a cache.
_CHUNK_ENTRIES = 2**14


class Chunk(NamedTuple):
    """Some `lines` of one part, for one member if there are any. None `wanted` stands for all."""

    member: int | None
    part: LinePoints
    lines: np.ndarray
    wanted: np.ndarray | None


class Points:
    """The active points of some parts, numbered by member, part, line and node.

    Attributes:
        starts: The number of the first point of each chunk, and then that of all points.
        spent: How many points each member has.
    """

    def __init__(
        self, x: AnyArray, bounds: list[AnyArray], layout: Layout, parts: list[LinePoints]
    ) -> None:
        """x is flat, and so is each of the `bounds`, if there are any. Points have its dtype."""
        self._x, self._bounds, self._layout, self.parts = x, bounds, layout, parts
        self._leading, self._latest = x.shape[:-1], (range(0), x)
        self._wanted = list(map(self._active, parts))
        self.chunks: list[Chunk] = []
        self.starts = [0]
        pairs = list(zip(parts, self._wanted, strict=True))
        if not self._leading:
            for part, flags in pairs:
                self._add(None, part, flags)
            self.spent: AnyArray = np.int32(self.starts[-1])
            return
        counts = [a.size if flags is None else flags.sum(axis=(1, 2)) for a, flags in pairs]
        self.spent = np.full(self._leading, sum(counts), np.int32)
        for member in np.flatnonzero(self.spent).tolist():
            for part, flags in pairs:
                self._add(member, part, flags if flags is None else flags[member])

    def _active(self, part: LinePoints) -> np.ndarray | None:
        if part.active is None:
            return None
        flags = np.empty(self._leading + part.shape, bool)
        flags[...] = part.active
        return flags

    def _add(self, member: int | None, part: LinePoints, wanted: np.ndarray | None) -> None:
        width = part.nodes.shape[-1]
        size = max(_CHUNK_ENTRIES // (self._layout.d * width or 1), 1)
        numbers = np.arange(part.count) if wanted is None else wanted.any(axis=1).nonzero()[0]
        for start in range(0, len(numbers), size):
            lines = numbers[start : start + size]
            flags = None if wanted is None else wanted[lines]
            self.chunks.append(Chunk(member, part, lines, flags))
            count = len(lines) * width if flags is None else int(np.count_nonzero(flags))
            self.starts.append(self.starts[-1] + count)

    def __len__(self) -> int:
        return self.starts[-1]

    def chunk_of(self, number: int) -> Chunk:
        return self.chunks[bisect.bisect(self.starts, number) - 1]

    def is_tolerant(self, number: int) -> bool:
        place = bisect.bisect(self.starts, number) - 1
        _, part, lines, wanted = self.chunks[place]
        each = np.repeat(lines, part.shape[1] if wanted is None else wanted.sum(axis=1))
        return bool(part.is_tolerant(each[number - self.starts[place]]))

    def __getitem__(self, number: int) -> np.ndarray:
        """One point. It is a view, and the points after it are then at hand."""
        if number not in self._latest[0]:
            place = bisect.bisect(self.starts, number) - 1
            self._latest = range(*self.starts[place : place + 2]), self.formed(self.chunks[place])
        numbers, rows = self._latest
        return rows[number - numbers.start]

    @no_float_warnings
    def formed(self, chunk: Chunk) -> np.ndarray:
        """The points of a chunk, as rows."""
        member, part, numbers, wanted = chunk
        x, bounds, lines, nodes = self._x, self._bounds, part.lines, part.nodes
        if member is not None:
            x, *bounds = (a[member] if a.ndim > 1 else a for a in (x, *bounds))
            lines, nodes = members.member(lines, member), nodes[member] if nodes.ndim > 2 else nodes
        if nodes.ndim == 2 and len(nodes) > 1:
            nodes = nodes[numbers]
        offsets: Any = joined(lines(numbers), self._layout)  # type: ignore[arg-type]
        points = np.multiply(offsets[..., None, :], nodes[..., None], dtype=x.dtype)
        points += x
        points = points.reshape(len(numbers) * nodes.shape[-1], len(x))
        points = points if wanted is None else points[wanted.ravel()]
        return np.clip(points, *bounds) if bounds else points

    def by_part(self, values: AnyArray) -> list[AnyArray]:
        """A row for each point → (line, node, output) for each part, and NaN where not active."""
        leading, outputs = self._leading, values.shape[-1]
        sizes = [part.size for part in self.parts]
        if not leading and sizes == [len(values)]:
            return [values.reshape(*self.parts[0].shape, outputs)]
        if len(values) == sum(sizes) * self.spent.size:
            table = values.reshape(*leading, sum(sizes), outputs)
        else:
            flags = [
                np.ones((*leading, size), bool)
                if wanted is None
                else wanted.reshape(*leading, size)
                for size, wanted in zip(sizes, self._wanted, strict=True)
            ]
            table = np.full((*leading, sum(sizes), outputs), np.nan, values.dtype)
            table[np.concatenate(flags, axis=-1)] = values
        spans = zip(self.parts, itertools.accumulate(sizes), sizes, strict=True)
        return [
            table[..., end - size : end, :].reshape(*leading, *part.shape, outputs)
            for part, end, size in spans
        ]
