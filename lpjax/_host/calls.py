"""The calls of fn that make up one round, and what happens if one of them fails."""

import enum
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from lpjax._base.types import PyTree
from lpjax._host.copies import copied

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
