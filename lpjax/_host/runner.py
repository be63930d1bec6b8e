"""Running a host function at many points: serially, or on an executor."""

import collections
import contextlib
import copy
import functools
import inspect
import os
import queue
import sys
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax

from lpjax._base import containers
from lpjax._base.arguments import by_slot
from lpjax._host import worker
from lpjax._host.copies import protected, size_of

# What may wait for an executor that does not say how many workers it has.
_BACKLOG_BYTES, _MIN_BACKLOG = 2**25, 4
_SECONDS_BETWEEN_ASKING = 2.0


# One call of the function: the number of a point, or a list of those that are stacked.
Task = int | list[int]
# A task → the args and kwargs of fn for it.
Arguments = Callable[[Any], tuple[list, dict[str, Any]]]
# Receives each task as it ends, with its result or else its exception.
Finish = Callable[[Task, Any, Exception | None], None]


class Work(NamedTuple):
    """`shared` holds the ids of arguments that tasks have in common, and must not damage.

    `finish` may add to `tasks`.
    """

    fn: Callable[..., Any]
    tasks: collections.deque[Task]
    arguments: Arguments
    shared: frozenset[int]
    finish: Finish
    check_interrupt: Callable[[], None]

    def private(self, value: Any) -> Any:
        return protected(value) if id(value) in self.shared else value


def run_serially(work: Work) -> None:
    fn, tasks, arguments, shared, finish, check_interrupt = work
    while tasks:
        check_interrupt()
        args, kwargs = arguments(task := tasks.popleft())
        if shared:
            args = list(map(work.private, args))
            kwargs = {name: work.private(value) for name, value in kwargs.items()}
        result, error = worker.attempt(fn, args, kwargs)
        finish(task, result, error)


_source_of = functools.cache(inspect.getsource)


class _Portable:
    """`worker.run`, pickled as its source."""

    __name__ = "lpjax"

    def __call__(self, *args: Any) -> Any:
        return worker.run(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        load = "(exec(source, scope), scope['run'])[1]"
        # Dask's scheduler pickles it again, and would search every module for a nameless one.
        return eval, (load, {"source": _source_of(worker), "scope": {"__name__": "__main__"}})


class _Pool:
    """Any `concurrent.futures.Executor`."""

    def __init__(self, executor: Any, work: Work) -> None:
        self.executor, self.work, self.largest = executor, work, 1

    def has_room(self, futures: Iterable[Future], count: int) -> bool:
        if workers := _max_workers(self.executor):
            return count < 2 * workers
        waiting = count - sum(future.running() for future in futures)
        return waiting < max(_BACKLOG_BYTES // self.largest, _MIN_BACKLOG)

    def submit(self, task: Task) -> Future:
        arguments = {
            k: self.work.private(v) for k, v in by_slot(*self.work.arguments(task)).items()
        }
        self.largest = max(self.largest, size_of(list(arguments.values())))
        return self.executor.submit(_Portable(), _packed(self.work.fn, arguments, []))

    def withdraw(self, future: Future) -> bool:
        return future.cancel()


class _Dask:
    """fn and the shared arguments go to the cluster once, as tasks, which outlive a lost worker."""

    def __init__(self, executor: Any, client: Any, work: Work) -> None:
        self.executor, self.client, self.work = executor, client, work
        self.held: dict[int, Any] = {}
        self.threads: dict[str, int] = client.nthreads()
        self.asked = time.monotonic()
        self.given: dict[str, set[Future]] = collections.defaultdict(set)

    def has_room(self, futures: Iterable[Future], count: int) -> bool:
        # A backlog may grow the cluster. Asking takes tens of milliseconds, so it is done rarely.
        if time.monotonic() > self.asked + _SECONDS_BETWEEN_ASKING:
            self.threads, self.asked = self.client.nthreads(), time.monotonic()
        return count < 2 * max(sum(self.threads.values()), _MIN_BACKLOG)

    def submit(self, task: Task) -> Future:
        arguments = by_slot(*self.work.arguments(task))
        places = [place for place, value in arguments.items() if id(value) in self.work.shared]
        is_ours = self.executor is self.client
        if not (places or is_ours):
            return self.executor.submit(_Portable(), _packed(self.work.fn, arguments, []))
        held = [self._hold(value) for value in (self.work.fn, *map(arguments.get, places))]
        packed = _packed(None, arguments | dict.fromkeys(places), places)
        submit = self._to_idlest_worker if is_ours else self.executor.submit
        return submit(_Portable(), packed, *held)

    def _to_idlest_worker(self, *call: Any) -> Future:
        """Left to itself, Dask would queue every task on the worker that holds fn."""
        idlest = sorted(self.threads, key=lambda w: len(self.given[w]) / self.threads[w])[:1]
        wish = {"workers": idlest, "allow_other_workers": True} if idlest else {}
        future = self.client.get_executor(pure=False, **wish).submit(*call)
        for address in idlest:
            self.given[address].add(future)
            future.add_done_callback(self.given[address].discard)
        return future

    def _hold(self, value: Any) -> Any:
        if id(value) not in self.held:
            key = f"lpjax-shared-{uuid.uuid4().hex}"
            self.held[id(value)] = self.client.submit(*_holding(value), key=key)
        return self.held[id(value)]

    def withdraw(self, future: Future) -> bool:
        """Dask would also cancel a running task, and lose its result."""
        return False


def _holding(value: Any) -> tuple[Any, ...]:
    """A call that gives a holder of `value`, with the results of any Dask futures in it."""
    futures: list[Any] = []
    holder = SimpleNamespace(value=value, gaps=[])

    def taken_out(leaf: Any) -> Any:
        if not isinstance(leaf, sys.modules["distributed"].Future):
            return leaf
        futures.append(leaf)
        holder.gaps.append(gap := object())
        return gap

    def filled(holder: Any, *results: Any) -> Any:  # Local, so that it is pickled by value.
        memo = dict(zip(map(id, holder.gaps), results, strict=True))
        return SimpleNamespace(value=copy.deepcopy(holder.value, memo)) if results else holder

    with_gaps = containers.mapped(taken_out, value)
    holder.value = with_gaps if futures else value
    return filled, holder, *futures


def _packed(fn: Any, arguments: dict[Any, Any], places: list[Any]) -> SimpleNamespace:
    """Opaque, or Dask would rebuild containers; unique, or it would merge a noisy fn's calls."""
    where = {"home": worker.here(), "x64": jax.enable_x64.value, "nonce": uuid.uuid4().hex}
    return SimpleNamespace(fn=fn, arguments=arguments, places=places, **where)


def _max_workers(executor: Any) -> int | None:
    # No public attribute gives the number, and an executor may lack this one.
    return getattr(executor, "_max_workers", None)


def _dask_client(executor: Any) -> Any:
    client = executor if hasattr(executor, "get_executor") else getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def worker_count(executor: Any) -> int:
    """How many tasks can run at once. This machine's cores stand in for an unknown number."""
    if executor is None:
        return 1
    client = _dask_client(executor)
    count = _max_workers(executor) if client is None else sum(client.nthreads().values())
    return count or os.cpu_count() or 1


def run_on(executor: Any, work: Work, *, keep: bool) -> None:
    """Cancels pending tasks if anything raises. With `keep`, results still go to `finish`."""
    client = _dask_client(executor)
    if hasattr(executor, "get_executor") and client is None:
        executor = executor.get_executor(pure=False)
    pool = _Pool(executor, work) if client is None else _Dask(executor, client, work)

    futures = dict[Future, Task]()
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        while True:
            work.check_interrupt()
            if work.tasks and ended.empty() and pool.has_room(futures, len(futures)):
                task = work.tasks.popleft()
                futures[future := pool.submit(task)] = task
                future.add_done_callback(ended.put)
            elif not futures:
                return
            else:
                with contextlib.suppress(queue.Empty):
                    future = ended.get(timeout=0.1)
                    work.finish(futures.pop(future), *future.result())
    except BaseException as stop:
        # After an error, running evaluations are worth the wait; after Ctrl-C they are not.
        patient = keep and isinstance(stop, Exception)
        wanted = [f for f in futures if (keep and f.done()) or (patient and not pool.withdraw(f))]
        for future in futures.keys() - wanted:
            future.cancel()
        for future in wanted:
            with contextlib.suppress(Exception):
                work.finish(futures[future], *future.result())
        raise
