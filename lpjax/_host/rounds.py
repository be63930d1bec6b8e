"""A round with a cache, an executor or stacks: the tasks that remain, and the results so far."""

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from lpjax._base.types import Function, PyTree
from lpjax._host import callback
from lpjax._host.cache import Lookup
from lpjax._host.calls import Calls, Task
from lpjax._host.console import Progress
from lpjax._host.copies import in_numpy


@dataclasses.dataclass
class Round:
    """Points that are all known at once, so that they can run in parallel. `runner` runs them.

    Attributes:
        results: By the number of the point. An exception that was tolerated is a result.
        stacks: If fn is vectorized, this divides the numbers of some points into tasks.
    """

    fn: Function
    calls: Calls
    results: dict[int, Any]
    stacks: Callable[[Sequence[int]], Iterable[Task]] | None
    lookup: Lookup | None
    progress: Progress

    def __post_init__(self) -> None:
        """Serves what the cache holds, and queues the other points."""
        self.tasks = collections.deque[Task]()
        self._lock = threading.RLock()
        self._queue(self.lookup.serve() if self.lookup else range(self.calls.count))
        self._queue_check()
        self.progress.expect(self.calls.count - len(self.results))

    def _queue(self, numbers: Sequence[int]) -> None:
        self.tasks.extend(self.stacks(numbers) if self.stacks else numbers)

    def _queue_check(self) -> None:
        """The point that checks the cache goes first, since other points wait for it."""
        if self.lookup and (number := self.lookup.checked_point) is not None:
            self.tasks.appendleft([number] if self.stacks else number)

    def finish(self, task: Task, result: Any, error: BaseException | None) -> None:
        """Records the result or the exception of a task. This may queue further tasks."""
        if error is not None:
            found = self._failed(task, error)
        elif isinstance(task, int):
            found = {task: in_numpy(result)}
        else:
            try:
                found = dict(zip(task, _unstacked(result, len(task)), strict=True))
                self.calls.validate(found[task[0]])  # One point can make a whole stack complex.
            except (TypeError, ValueError) as fault:
                found = self._failed(task, fault, malformed=True)
        before = len(self.results)
        if self.lookup:
            was_check = self.lookup.checked_point in found
            self._queue(self.lookup.receive(found))
            if was_check:
                self._queue_check()
        else:
            self.results.update(found)
        self.progress.advance(len(self.results) - before)

    def finish_late(self, task: Task, future: Future) -> None:
        """`finish` after the round has been stopped, from any thread. It only saves a result."""
        with self._lock, contextlib.suppress(Exception):
            self.finish(task, *future.result())
            if self.lookup:
                self.lookup.flush()

    def close(self) -> None:
        with self._lock:
            if self.lookup:
                self.lookup.close()

    def _failed(
        self, task: Task, error: BaseException, *, malformed: bool = False
    ) -> dict[int, Any]:
        """`error` as the result of a point. A stack is divided until failing points are alone."""
        numbers = [task] if isinstance(task, int) else task
        tolerant = [n for n in numbers if self.calls.tolerates(n, error, malformed=malformed)]
        if not tolerant:
            if self.lookup and self.lookup.checked_point in numbers:
                error.add_note("This call was to check `cache`. Pass `name` to avoid it.")
            raise self.calls.with_call(error, task)
        if len(numbers) == 1:
            return {numbers[0]: error}
        # The others go first, so that a lasting fault is raised soon.
        others = sorted(set(numbers).difference(tolerant))
        middle = len(numbers) // 2
        self.tasks.extend([others, tolerant] if others else [numbers[:middle], numbers[middle:]])
        return {}


def _unstacked(result: PyTree, count: int) -> list[PyTree]:
    """The result of each point, from that of a stack of `count` points."""
    leaves, treedef = jax.tree.flatten(callback.arrays_for_lists(result))
    for leaf in leaves or [result]:
        if np.shape(leaf)[:1] != (count,) or not leaves:
            raise ValueError(
                f"With `vectorized=True`, fn must return one result for each of the {count} "
                f"points along the first axis of x, but it returned shape {np.shape(leaf)}. "
                "Reduce over the other axes only."
            )
    arrays = list(map(callback.unmasked, leaves))
    return [jax.tree.unflatten(treedef, [np.array(a[row]) for a in arrays]) for row in range(count)]
