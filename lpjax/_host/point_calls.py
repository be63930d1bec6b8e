"""The calls of a blackbox at some `Points`: its arguments, rebuilt around each point."""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lpjax._base import containers, keys
from lpjax._base.arguments import Slot
from lpjax._base.checks import is_traced
from lpjax._base.flat_call import FlatCall
from lpjax._base.types import PyTree
from lpjax._evaluation.points import Chunk, Points
from lpjax._host import callback
from lpjax._host.calls import Arguments, Calls, Task, Tolerance
from lpjax._host.copies import copied, in_numpy


class Builders:
    """For each member, what makes fn's arguments from the moving leaves of a point.

    Attributes:
        shared: The arguments that several points have in common.
        differ: Whether the members have other arguments of their own.
    """

    def __init__(self, call: FlatCall) -> None:
        # The other arguments and the fixed leaves of x: once, or for each member if they differ.
        has_fixed_leaves = len(call.moving) < len(call.leaves)
        each = [(list(call.others.values()), call.leaves if has_fixed_leaves else None)]
        if call.others or has_fixed_leaves:
            if not call.members:
                each = in_numpy(each)
            elif is_traced(containers.leaves(each)):
                each = [callback.member_of(each[0], number) for number in range(*call.members)]
        self.shared = [value for others, _ in each for value in others]
        self._each = [
            (call.builder(dict(zip(call.others, others, strict=True))), leaves)
            for others, leaves in each
        ]
        self.differ = len(each) > 1

    def of(self, member: int) -> Any:
        build, leaves = self._each[member]
        return (lambda moved: build(moved, copied(leaves))) if leaves else build


class PointCalls(Calls):
    """Each call gets its own copy of the point, as fn may change it."""

    # The points that these calls are for, if not all.
    _numbers: list[int] | None = None

    def __init__(
        self,
        label: str,
        call: FlatCall,
        builders: Builders,
        points: Points,
        tolerance: Tolerance,
        batch: int | None,
        validate: Callable[[Any], Any],
        key_slot: Slot | None,
    ) -> None:
        super().__init__(label, len(points), None, builders.shared, tolerance, batch)
        self._call, self._builders, self._points = call.original, builders, points
        self._validate = validate
        self._key_slot = key_slot if points.parts[0].keys is not None else None

    def only(self, numbers: list[int]) -> "PointCalls":
        """The calls at these points, numbered anew."""
        some = copy.copy(self)
        some.count, some._numbers = len(numbers), numbers
        return some

    def refused(self) -> dict[int, Exception]:
        """The points that may fail, and that a constructor of x's already refuses."""
        errors = {}
        for number in filter(self.tolerance, range(self.count)):
            try:
                self.arguments(number)
            except Exception as error:
                errors[number] = error
        return errors

    def _point(self, number: int) -> int:
        return number if self._numbers is None else self._numbers[number]

    def arguments(self, task: Task) -> Arguments:
        first, each = (task, []) if isinstance(task, int) else (task[0], map(self._point, task))
        points = self._points
        rows = np.array([points[n] for n in each]) if each else points[self._point(first)]
        build = self._builders.of(
            points.members[self._point(first)] if self._builders.differ else 0
        )
        args, kwargs = build(map(np.array, self._leaves(rows)))
        if (slot := self._key_slot) is not None:
            args, kwargs = list(args), dict(kwargs)
            holder: Any = kwargs if isinstance(slot, str) else args
            holder[slot] = keys.replica_on_host(holder[slot], points.keys[self._point(first)])
        return args, kwargs

    def in_order(self) -> Iterator[Arguments]:
        if self._builders.differ or self._numbers is not None or self._key_slot is not None:
            return super().in_order()
        return itertools.chain.from_iterable(map(self._of_chunk, self._points.chunks))

    def _of_chunk(self, chunk: Chunk) -> Iterator[Arguments]:
        rows = self._points.formed(chunk)
        copies = [map(np.array, leaf) for leaf in self._leaves(rows)]
        each = zip(*copies, strict=True) if copies else itertools.repeat((), len(rows))
        return map(self._builders.of(0), each)

    def _leaves(self, rows: np.ndarray) -> list[np.ndarray]:
        return self._call.from_real_parts(self._call.layout.split(rows), lambda a, b: a + 1j * b)

    def validate(self, result: Any) -> None:
        self._validate(result)

    def tolerance(self, number: int) -> Tolerance:
        return Tolerance.ANYTHING if self._points.tolerant[self._point(number)] else self._tolerance

    def group(self, number: int) -> tuple[int, int]:
        points, number = self._points, self._point(number)
        return points.members[number], 0 if self._key_slot is None else points.keys[number]

    def value_of(self, result: Any) -> PyTree:
        if not self._call.has_aux:
            return result
        return result[0] if isinstance(result, tuple | list) and len(result) == 2 else np.nan
