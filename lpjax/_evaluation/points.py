"""Points on lines, formed in NumPy a few at a time."""

import bisect
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from lpjax._base.layout import Layout, joined
from lpjax._base.members import of_members
from lpjax._base.namespace import no_float_warnings
from lpjax._base.types import AnyArray
from lpjax._evaluation.objective import LinePoints

# Points are formed in chunks of this many numbers: far quicker than singly, and small for a cache.
_CHUNK_ENTRIES = 2**14


class Chunk(NamedTuple):
    """Some `lines` of one part, for some `members` if there are any.

    Attributes:
        wanted: The active points among those, as (member, line, node); or None for all.
    """

    part: LinePoints
    members: np.ndarray | None
    lines: np.ndarray
    wanted: np.ndarray | None

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The member and the line of each point."""
        members = np.zeros(1, int) if self.members is None else self.members
        shape = len(members), len(self.lines), self.part.shape[1]
        rows, columns, _ = (np.ones(shape, bool) if self.wanted is None else self.wanted).nonzero()
        return members[rows], self.lines[columns]


class Points:
    """The active points of some parts, numbered by part, member, line and node.

    Attributes:
        spent: How many points each member has.
    """

    def __init__(
        self, x: AnyArray, bounds: list[AnyArray], layout: Layout, parts: list[LinePoints]
    ) -> None:
        """x is flat, and so is each of the `bounds`, if there are any. Points have its dtype."""
        self._x, self._bounds, self._layout, self.parts = x, bounds, layout, parts
        self._leading, self._starts = x.shape[:-1], [0]
        self.chunks: list[Chunk] = []
        # For each part: its active points, and the last of its chunks from which one was asked for.
        self._wanted = list(map(self._add, parts))
        self._latest: dict[int, tuple[int, np.ndarray]] = {}
        self.spent: AnyArray = np.int32(self._starts[-1])
        if self._leading:
            pairs = zip(parts, self._wanted, strict=True)
            counts = [a.size if flags is None else flags.sum(axis=(1, 2)) for a, flags in pairs]
            self.spent = np.full(self._leading, sum(counts), np.int32)

    def _add(self, part: LinePoints) -> np.ndarray | None:
        (count, width), wanted = part.shape, None
        if part.active is not None:
            wanted = np.empty((*(self._leading or (1,)), count, width), bool)
            wanted[...] = part.active
        size = max(_CHUNK_ENTRIES // (self._layout.d * width or 1), 1)
        groups: list[Any] = [None]
        if self._leading:
            members = np.arange(*self._leading) if wanted is None else _having_any(wanted, 1, 2)
            groups = _cut(members, max(size // count, 1))
        for some in groups:
            flags = wanted if wanted is None or some is None else wanted[some]
            numbers = np.arange(count) if flags is None else _having_any(flags, 0, 2)
            for lines in _cut(numbers, size):
                own = None if flags is None else flags[:, lines]
                whole = len(lines) * width * (1 if some is None else len(some))
                self.chunks.append(Chunk(part, some, lines, own))
                self._starts.append(self._starts[-1] + (whole if own is None else int(own.sum())))
        return wanted

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, number: int) -> np.ndarray:
        """One point. It is a view, and the points around it are then at hand."""
        place = bisect.bisect(self._starts, number) - 1
        return self._rows(place)[number - self._starts[place]]

    def between(self, start: int, stop: int) -> np.ndarray:
        """The points with these numbers, as rows."""
        first, last = (bisect.bisect(self._starts, number) - 1 for number in (start, stop - 1))
        rows = np.concatenate(list(map(self._rows, range(first, last + 1))))
        return rows[start - self._starts[first] : stop - self._starts[first]]

    def _rows(self, place: int) -> np.ndarray:
        chunk = self.chunks[place]
        known, rows = self._latest.get(id(chunk.part), (-1, self._x))
        if known != place:
            _, rows = self._latest[id(chunk.part)] = place, self.formed(chunk)
        return rows

    @functools.cached_property
    def members(self) -> list[int]:
        """That of each point."""
        return [member for chunk in self.chunks for member in chunk.places()[0].tolist()]

    @functools.cached_property
    def keys(self) -> list[int]:
        """The number of each point's key, if the parts have those."""
        return [n for chunk in self.chunks for n in chunk.part.keys[chunk.places()[1]].tolist()]

    @functools.cached_property
    def tolerant(self) -> np.ndarray:
        """Whether each point is."""
        return np.concatenate([chunk.part.is_tolerant(chunk.places()[1]) for chunk in self.chunks])

    @no_float_warnings
    def formed(self, chunk: Chunk) -> np.ndarray:
        """The points of a chunk, as rows."""
        part, some, numbers, wanted = chunk
        x, bounds, lines, nodes = self._x, self._bounds, part.lines, part.nodes
        if nodes.ndim > 1 and nodes.shape[-2] > 1:
            nodes = nodes[some[:, None], numbers] if nodes.ndim > 2 else nodes[numbers]  # type: ignore[index]
        elif nodes.ndim > 2:
            nodes = nodes[some]
        count = len(numbers) * nodes.shape[-1] * (1 if some is None else len(some))
        if some is not None:
            x, *bounds = (a[some, None, None] if a.ndim > 1 else a for a in (x, *bounds))
            lines, numbers = of_members(lines, some[:, None]), numbers[None]
        offsets: Any = joined(lines(numbers), self._layout)  # type: ignore[arg-type]
        points = x + np.multiply(offsets[..., None, :], nodes[..., None], dtype=x.dtype)
        points = np.clip(points, *bounds) if bounds else points
        points = points.reshape(count, self._layout.d)
        return points if wanted is None else points[wanted.ravel()]

    def by_part(self, values: AnyArray) -> list[AnyArray]:
        """A row for each point → (line, node, output) for each part, and NaN where not active."""
        tables, start = [], 0
        for part, wanted in zip(self.parts, self._wanted, strict=True):
            shape = *self._leading, *part.shape, values.shape[-1]
            count = math.prod(shape[:-1]) if wanted is None else int(wanted.sum())
            table = values[start : (start := start + count)]
            if wanted is not None:
                table, found = np.full((*wanted.shape, shape[-1]), np.nan, values.dtype), table
                table[wanted] = found
            tables.append(table.reshape(shape))
        return tables


def _having_any(flags: AnyArray, *axes: int) -> np.ndarray:
    return flags.any(axes).nonzero()[0]


def _cut(numbers: np.ndarray, size: int) -> list[np.ndarray]:
    return [numbers[start : start + size] for start in range(0, len(numbers), size)]
