"""The calls of fn that make up one round, and what happens if one of them fails."""

import copy
import enum
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from lpjax._base import containers, keys
from lpjax._base.arguments import Slot
from lpjax._base.checks import is_traced
from lpjax._base.flat_call import FlatCall
from lpjax._base.types import PyTree
from lpjax._evaluation.points import Chunk, Points
from lpjax._host import callback
from lpjax._host.copies import copied, in_numpy

# One call of fn: the number of a point, or the numbers of the points that it gets as one stack.
Task = int | list[int]
Arguments = tuple[list, dict[str, Any]]


class Tolerance(enum.IntEnum):
    """What may go wrong at a point without ending the round."""

    NOTHING = 0
    EXCEPTIONS = 1
    # Also `sys.exit`, or a result of the wrong kind. It is for points that only check an answer.
    ANYTHING = 2


class Calls:
    """fn at the points numbered from 0 to `count` − 1. A subclass can say more about each.

    Attributes:
        label: The name of fn in a message.
        shared: The ids of the arguments that are not made anew for each point.
        batch: The most points in a stack.
    """

    def __init__(
        self,
        label: str,
        count: int,
        arguments: Callable[[Any], Arguments] | None = None,
        shared: Iterable[Any] = (),
        tolerance: Tolerance = Tolerance.NOTHING,
        batch: int | None = None,
    ) -> None:
        self.label, self.count, self.shared = label, count, frozenset(map(id, shared))
        self._arguments, self._tolerance, self.batch = arguments, tolerance, batch

    def arguments(self, task: Task) -> Arguments:
        """The args and kwargs of fn for a task."""
        return self._arguments(task)  # type: ignore[misc]

    def in_order(self) -> Iterator[Arguments]:
        return map(self.arguments, range(self.count))

    def tolerance(self, number: int) -> Tolerance:
        return self._tolerance

    def group(self, number: int) -> Any:
        """Only points of one group can be stacked."""
        return 0

    def value_of(self, result: Any) -> PyTree:
        """The part of a result that must be finite for the result to be cached."""
        return result

    def validate(self, result: Any) -> None:
        """Raises TypeError or ValueError if `result` is malformed."""

    def tolerates(self, number: int, error: BaseException, *, malformed: bool = False) -> bool:
        """Whether `error`, which fn or else `validate` has raised, is the result at this point."""
        is_usual = isinstance(error, Exception) and not malformed
        return self.tolerance(number) >= (Tolerance.EXCEPTIONS if is_usual else Tolerance.ANYTHING)

    def with_call(self, error: BaseException, task: Task) -> BaseException:
        """`error`, with the failing call in its message if that is plain text, else in a note."""
        args, kwargs = self.arguments(task)
        with np.printoptions(precision=17, threshold=200):  # 17 digits reproduce a float64 exactly.
            listed = [*map(repr, args), *(f"{name}={value!r}" for name, value in kwargs.items())]
        where = f"Raised by {self.label}({', '.join(listed)})"
        if error.args == (str(error),):
            error.args = (f"{error}\n{where}",)
        else:
            error.add_note(where)
        return error


def with_own_copies(shared: frozenset[int], args: list, kwargs: dict[str, Any]) -> Arguments:
    """The arguments for one task, which fn may change without harm to the other tasks."""

    def own(argument: Any) -> Any:
        return copied(argument) if id(argument) in shared else argument

    return list(map(own, args)), {name: own(value) for name, value in kwargs.items()}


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
        self.validate = validate  # type: ignore[assignment]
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

    def tolerance(self, number: int) -> Tolerance:
        return Tolerance.ANYTHING if self._points.tolerant[self._point(number)] else self._tolerance

    def group(self, number: int) -> tuple[int, int]:
        points, number = self._points, self._point(number)
        return points.members[number], 0 if self._key_slot is None else points.keys[number]

    def value_of(self, result: Any) -> PyTree:
        if not self._call.has_aux:
            return result
        return result[0] if isinstance(result, tuple | list) and len(result) == 2 else np.nan
