"""A round: points that are all known at once, so that they can be evaluated in parallel."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._base.types import Function, PyTree
from lpjax._host import callback
from lpjax._host.cache import Lookup
from lpjax._host.console import Progress
from lpjax._host.copies import copied, in_numpy

# One call of fn: the number of a point, or the numbers of the points that it gets as one stack.
Task = int | list[int]
# Gives the args and kwargs of fn for a task.
Arguments = Callable[[Any], tuple[list, dict[str, Any]]]


@dataclasses.dataclass
class Round:
    """The tasks that remain and the results so far. `runner` runs the tasks.

    Attributes:
        shared: The ids of the arguments that several tasks have in common.
        stacks: If fn is vectorized, this divides the numbers of some points into tasks.
        tolerant: Above zero if an exception at a point becomes its result, and does not end the
            round. In a stack, the most tolerant points are the first to be blamed.
    """

    fn: Function
    label: str
    arguments: Arguments
    shared: frozenset[int]
    stacks: Callable[[Sequence[int]], Iterable[Task]] | None
    tolerant: Callable[[int], int]
    lookup: Lookup | None
    progress: Progress

    def start(self, count: int) -> None:
        """Serves what the cache holds of `count` points, and queues the others."""
        self.tasks = collections.deque[Task]()
        self.results: dict[int, Any] = self.lookup.results if self.lookup else {}
        self.first_exception: Exception | None = None
        self._queue(self.lookup.serve() if self.lookup else range(count))
        self._queue_check()
        self.progress.expect(count - len(self.results))

    def _queue(self, numbers: Sequence[int]) -> None:
        self.tasks.extend(self.stacks(numbers) if self.stacks else numbers)

    def _queue_check(self) -> None:
        """The point that checks the cache goes first, since other points wait for it."""
        if self.lookup and (number := self.lookup.checked_point) is not None:
            self.tasks.appendleft([number] if self.stacks else number)

    def own_copy(self, argument: Any) -> Any:
        """`argument` for one task, which fn may change without harm to the other tasks."""
        return copied(argument) if id(argument) in self.shared else argument

    def finish(self, task: Task, result: Any, error: Exception | None) -> None:
        """Records the result or the exception of a task. This may queue further tasks."""
        if isinstance(result, float) and isinstance(task, int) and not self.lookup:
            self.results[task] = result  # The usual case, in which fn may be as quick as this.
            self.progress.advance(1)
            return
        if error is not None:
            found: dict[int, Any] = self._tolerated(task, error)
        elif isinstance(task, int):
            found = {task: in_numpy(result)}
        else:
            found = dict(zip(task, _unstacked(result, len(task)), strict=True))
        before = len(self.results)
        if self.lookup:
            was_check = self.lookup.checked_point in found
            self._queue(self.lookup.receive(found))
            if was_check:
                self._queue_check()
        else:
            self.results.update(found)
        self.progress.advance(len(self.results) - before)

    def _tolerated(self, task: Task, error: Exception) -> dict[int, Exception]:
        """`error` as the result of each tolerant point of `task`. Raises it if there is none."""
        numbers = [task] if isinstance(task, int) else task
        most = max(1, *map(self.tolerant, numbers))
        found = {number: error for number in numbers if self.tolerant(number) == most}
        if not found:
            if self.lookup and self.lookup.checked_point in numbers:
                error.add_note("This call was to check `cache`. Pass `name` to avoid it.")
            raise _with_call(error, self.label, *self.arguments(task))
        self.first_exception = self.first_exception or error
        # A tolerant point may have been the cause, so the rest of its stack is tried without it.
        self._queue([number for number in numbers if number not in found])
        return found


def _unstacked(result: PyTree, count: int) -> list[PyTree]:
    """The result of each point, from that of a stack of `count` points."""
    leaves, treedef = jax.tree.flatten(callback.arrays_for_lists(result))
    for leaf in leaves:
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(
                f"With `vectorized=True`, fn must return one result for each of the {count} "
                f"points along the first axis of x, but it returned shape {np.shape(leaf)}. "
                "Reduce over the other axes only."
            )
    arrays = list(map(callback.unmasked, leaves))
    return [jax.tree.unflatten(treedef, [np.array(a[row]) for a in arrays]) for row in range(count)]


def _with_call(error: Exception, label: str, args: list, kwargs: dict[str, Any]) -> Exception:
    """`error`, with the failing call in its message if that is plain text, or else in a note."""
    with np.printoptions(precision=17, threshold=200):  # 17 digits reproduce a float64 exactly.
        listed = [*map(repr, args), *(f"{name}={value!r}" for name, value in kwargs.items())]
    where = f"Raised by {label}({', '.join(listed)})"
    if error.args == (str(error),):
        error.args = (f"{error}\n{where}",)
    else:
        error.add_note(where)
    return error
