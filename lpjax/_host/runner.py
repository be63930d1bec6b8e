"""Running a host function at many points: serially, or on an executor."""

import collections
import contextlib
import copy
import functools
import inspect
import os
import pkgutil
import queue
import sys
import time
import uuid
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from types import SimpleNamespace
from typing import Any

import jax

from lpjax._base import containers
from lpjax._base.arguments import HostFunction, Slot, by_slot
from lpjax._base.reporting import warn
from lpjax._base.types import Function
from lpjax._host import worker
from lpjax._host.calls import Calls, Task, with_own_copies
from lpjax._host.console import Progress
from lpjax._host.copies import in_numpy
from lpjax._host.rounds import Round

# One task runs and one waits, so that a worker is never idle and few copies of arguments exist.
_TASKS_PER_WORKER = 2
# With an unknown number of workers, the waiting tasks may hold this many bytes of arguments.
_BACKLOG_BYTES = 2**25
# However large they are, this many may wait. A Dask cluster counts as at least this many threads.
_MIN_BACKLOG = 4
# Asking Dask for its workers takes tens of milliseconds, so it is done rarely.
_SECONDS_BETWEEN_ASKING = 2.0
# A cluster may take this long to replace a worker, before that is worth a warning.
_SECONDS_WITHOUT_WORKERS = 5.0
# How soon Ctrl-C is noticed while no task ends.
_POLL_SECONDS = 0.1


def run_serially(work: Round, check_interrupt: Callable[[], None]) -> None:
    while work.tasks:
        check_interrupt()
        task = work.tasks.popleft()
        args, kwargs = with_own_copies(work.calls.shared, *work.calls.arguments(task))
        work.finish(task, *worker.attempt(work.fn, args, kwargs))


def in_plain_loop(
    fn: Function,
    calls: Calls,
    results: dict[int, Any],
    progress: Progress,
    check_interrupt: Callable[[], None],
) -> None:
    """Fills `results`, for an fn with no cache and no executor that takes one point at a time."""
    progress.expect(calls.count)
    for number, (args, kwargs) in enumerate(calls.in_order()):
        check_interrupt()
        if calls.shared:
            args, kwargs = with_own_copies(calls.shared, args, kwargs)
        result, error = worker.attempt(fn, args, kwargs)
        if error is not None and not calls.tolerates(number, error):
            raise calls.with_call(error, number)
        results[number] = (
            result if isinstance(result, float) else in_numpy(result) if error is None else error
        )
        progress.advance(1)


_source_of = functools.cache(inspect.getsource)


class _PortableRun:
    """`worker.run`, pickled as its source, so that a worker need not import lpjax and JAX."""

    __name__ = "lpjax"

    def __call__(self, *args: Any) -> Any:
        return worker.run(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        load = "(exec(source, scope), scope['run'])[1]"
        # Dask's scheduler pickles it again, and would search every module for a nameless one.
        return eval, (load, {"source": _source_of(worker), "scope": {"__name__": "__main__"}})


class _Pool:
    """Submits tasks to any `concurrent.futures.Executor`."""

    def __init__(self, executor: Any, work: Round) -> None:
        self._executor, self._work = executor, work
        self._largest_bytes = 1
        self._fn = _findable(work.fn) if isinstance(executor, ProcessPoolExecutor) else work.fn

    def has_room(self, futures: Collection[Future]) -> bool:
        if workers := _max_workers(self._executor):
            return len(futures) < _TASKS_PER_WORKER * workers
        waiting = sum(not future.running() for future in futures)
        return waiting < max(_BACKLOG_BYTES // self._largest_bytes, _MIN_BACKLOG)

    def submit(self, task: Task) -> Future:
        calls = self._work.calls
        arguments = by_slot(*with_own_copies(calls.shared, *calls.arguments(task)))
        self._largest_bytes = max(self._largest_bytes, _rough_bytes(list(arguments.values())))
        return self._executor.submit(_PortableRun(), _message(self._fn, arguments))

    def cancel_if_waiting(self, future: Future) -> bool:
        return future.cancel()

    def is_stalled(self) -> bool:
        return False


def _findable(fn: Function) -> Function | str:
    """fn; or its name, if that now stands for its blackbox, so that pickle would refuse it."""
    name = f"{getattr(fn, '__module__', '')}:{getattr(fn, '__qualname__', '')}"
    with contextlib.suppress(ValueError, AttributeError, ImportError):
        found = pkgutil.resolve_name(name)
        if isinstance(found, HostFunction) and getattr(found, "fn", None) is fn:
            return name
    return fn


def _rough_bytes(arguments: list[Any]) -> int:
    sizes = (getattr(leaf, "size", 1) for leaf in containers.leaves(arguments))
    return 8 * sum(size if isinstance(size, int) else 1 for size in sizes)


class _Dask:
    """Submits tasks to a Dask client, or to an executor that the user has made from one.

    fn and the shared arguments go to the cluster once. They go as tasks, since Dask can compute
    those again if their worker dies.
    """

    def __init__(self, executor: Any, client: Any, work: Round) -> None:
        self._executor, self._client, self._work = executor, client, work
        self._uploaded: dict[int, Future] = {}
        # These two are by the address of the worker.
        self._threads: dict[str, int] = client.nthreads()
        self._assigned: dict[str, set[Future]] = collections.defaultdict(set)
        self._asked_at = self._had_workers_at = time.monotonic()

    def _thread_count(self) -> int:
        if time.monotonic() > self._asked_at + _SECONDS_BETWEEN_ASKING:  # A cluster can change.
            self._threads = self._client.nthreads()
            self._asked_at = time.monotonic()
        if self._threads:
            self._had_workers_at = time.monotonic()
        return sum(self._threads.values())

    def has_room(self, futures: Collection[Future]) -> bool:
        return len(futures) < _TASKS_PER_WORKER * max(self._thread_count(), _MIN_BACKLOG)

    def is_stalled(self) -> bool:
        """Whether the cluster has had no worker for a while."""
        self._thread_count()
        return time.monotonic() > self._had_workers_at + _SECONDS_WITHOUT_WORKERS

    def submit(self, task: Task) -> Future:
        fn, arguments = self._work.fn, by_slot(*self._work.calls.arguments(task))
        shared = [slot for slot, value in arguments.items() if id(value) in self._work.calls.shared]
        is_client = self._executor is self._client
        if not (shared or is_client):
            return self._executor.submit(_PortableRun(), _message(fn, arguments))
        uploaded = [self._upload_once(value) for value in (fn, *map(arguments.get, shared))]
        message = _message(None, arguments | dict.fromkeys(shared), shared)
        submit = self._to_idlest_worker if is_client else self._executor.submit
        return submit(_PortableRun(), message, *uploaded)

    def _to_idlest_worker(self, *call: Any) -> Future:
        """Left to itself, Dask would queue every task on the worker that holds fn."""
        if not self._threads:
            return self._client.get_executor(pure=False).submit(*call)
        idlest = min(self._threads, key=lambda w: len(self._assigned[w]) / self._threads[w])
        executor = self._client.get_executor(pure=False, workers=[idlest], allow_other_workers=True)
        future = executor.submit(*call)
        self._assigned[idlest].add(future)
        future.add_done_callback(self._assigned[idlest].discard)
        return future

    def _upload_once(self, value: Any) -> Future:
        if id(value) not in self._uploaded:
            key = f"lpjax-shared-{uuid.uuid4().hex}"
            self._uploaded[id(value)] = self._client.submit(*_upload_task(value), key=key)
        return self._uploaded[id(value)]

    def cancel_if_waiting(self, future: Future) -> bool:
        """Never cancels: Dask would also cancel a running task, and lose its result."""
        return False


def _upload_task(value: Any) -> tuple[Any, ...]:
    """A function and its arguments, which on the cluster give a holder of `value`.

    The holder hides `value` from Dask, so any Dask futures in it are passed separately, and their
    results are put in their places.
    """
    futures: list[Future] = []
    holder = SimpleNamespace(value=value, placeholders=[])

    def without_future(leaf: Any) -> Any:
        if not isinstance(leaf, sys.modules["distributed"].Future):
            return leaf
        futures.append(leaf)
        holder.placeholders.append(object())
        return holder.placeholders[-1]

    def filled(holder: Any, *results: Any) -> Any:  # Local, so that it is pickled by value.
        memo = dict(zip(map(id, holder.placeholders), results, strict=True))
        return SimpleNamespace(value=copy.deepcopy(holder.value, memo)) if results else holder

    with_placeholders = containers.mapped(without_future, value)
    holder.value = with_placeholders if futures else value
    return filled, holder, *futures


def _message(
    fn: Function | str | None, arguments: dict[Slot, Any], uploaded_slots: Sequence[Slot] = ()
) -> SimpleNamespace:
    """What `worker.run` needs for one task. It is an object, as Dask would rebuild a container."""
    return SimpleNamespace(
        fn=fn,
        arguments=arguments,
        uploaded_slots=uploaded_slots,
        sender=worker.process_identity(),
        x64=jax.enable_x64.value,
        nonce=uuid.uuid4().hex,  # Dask would merge equal calls, which is wrong for a noisy fn.
    )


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


def run_on(executor: Any, work: Round, check_interrupt: Callable[[], None], *, keep: bool) -> None:
    """Runs the tasks on `executor`, and cancels the pending ones if anything raises.

    With `keep`, the evaluations that have started still go to `work.finish`. After an error the
    caller waits for them. After Ctrl-C it does not, and they arrive in the executor's threads.
    """
    client = _dask_client(executor)
    if hasattr(executor, "get_executor") and client is None:
        executor = executor.get_executor(pure=False)
    pool = _Pool(executor, work) if client is None else _Dask(executor, client, work)

    futures = dict[Future, Task]()
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    was_stalled = False
    try:
        while True:
            check_interrupt()
            if work.tasks and ended.empty() and pool.has_room(futures):
                task = work.tasks.popleft()
                future = pool.submit(task)
                futures[future] = task
                future.add_done_callback(ended.put)
            elif not futures:
                return
            elif finished := _next_ended(ended):
                was_stalled = False
                work.finish(futures.pop(finished), *finished.result())
            elif not pool.is_stalled():
                was_stalled = False
            elif not was_stalled:
                was_stalled = True
                warn(
                    f"{work.calls.label} is waiting, because its Dask cluster has no workers. It "
                    "goes on when one joins. Scale the cluster up, or press Ctrl-C."
                )
    except BaseException as stop:
        may_keep = keep and not was_stalled
        paid = {f for f in futures if may_keep and (f.done() or not pool.cancel_if_waiting(f))}
        for future in futures.keys() - paid:
            future.cancel()
        try:
            while paid and isinstance(stop, Exception) and not pool.is_stalled():
                check_interrupt()
                _next_ended(ended)
                for future in [future for future in paid if future.done()]:
                    paid.remove(future)
                    work.finish_late(futures[future], future)
        finally:
            for future in paid:
                future.add_done_callback(functools.partial(work.finish_late, futures[future]))
        raise


def _next_ended(ended: queue.SimpleQueue[Future]) -> Future | None:
    with contextlib.suppress(queue.Empty):
        return ended.get(timeout=_POLL_SECONDS)
    return None
