"""Running a host function at many points: serially, in batches, or on an executor."""

import concurrent.futures
import contextlib
import copy
import faulthandler
import os
import queue
import signal
import sys
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

_QUIET_SECONDS = 2


class Task(NamedTuple):
    """One call of the function, covering the points with these numbers."""

    numbers: Sequence[int]
    arguments: Callable[[], tuple[list, dict[str, Any]]]


# Receives each task as it ends, with its result or else its exception.
Finish = Callable[[Task, Any, Exception | None], None]


def _call(fn: Callable[..., Any], args: list, kwargs: dict[str, Any], nonce: str = "") -> Any:
    """Copies the result at once, as fn may reuse a buffer. Dask would merge equal calls, which
    is wrong for a noisy fn, were it not for `nonce`."""
    return copy.deepcopy(fn(*args, **kwargs))


@contextlib.contextmanager
def interrupts() -> Iterator[Callable[[], None]]:
    """Yields a function that raises KeyboardInterrupt if Ctrl-C has been pressed since entry.

    Python raises it in the main thread only, but under `jit` a callback may run in another.
    Only `faulthandler` lets any thread listen for a signal, and it passes the signal on.
    """
    in_main = threading.current_thread() is threading.main_thread()
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if in_main or not is_usual or sys.platform == "win32":
        yield lambda: None
        return
    with tempfile.TemporaryFile() as log:

        def check() -> None:
            if os.fstat(log.fileno()).st_size:
                raise KeyboardInterrupt

        faulthandler.register(signal.SIGINT, log, all_threads=False, chain=True)
        try:
            yield check
        finally:
            faulthandler.unregister(signal.SIGINT)


def run_serially(
    fn: Callable[..., Any], tasks: Sequence[Task], finish: Finish, check: Callable[[], None]
) -> None:
    for task in tasks:
        check()
        args, kwargs = task.arguments()
        try:
            result, error = _call(fn, args, kwargs), None
        except Exception as raised:
            result, error = None, raised
        finish(task, result, error)


def run_on(
    executor: Executor,
    fn: Callable[..., Any],
    tasks: Sequence[Task],
    finish: Finish,
    check: Callable[[], None],
    *,
    keep: bool,
) -> None:
    """Cancels pending tasks if anything raises. With `keep`, results still go to `finish`."""
    futures: dict[Future, Task] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        for task in tasks:
            future = executor.submit(_call, fn, *task.arguments(), uuid.uuid4().hex)
            futures[future] = task
            future.add_done_callback(ended.put)
        while futures:
            check()
            try:
                future = ended.get(timeout=0.1)
            except queue.Empty:
                continue
            task, error = futures.pop(future), future.exception()
            # A broken pool is no fault of the point, and must not pass for a failed evaluation.
            if error is None:
                finish(task, future.result(), None)
            elif isinstance(error, concurrent.futures.BrokenExecutor):
                raise error
            elif isinstance(error, Exception):
                finish(task, None, error)
            else:
                raise error
    except BaseException as stop:
        started = [future for future in futures if not future.cancel()]
        # After an error, running evaluations are worth the wait; after Ctrl-C they are not.
        wanted = [f for f in started if keep and (f.done() or isinstance(stop, Exception))]
        for future in wanted:
            with contextlib.suppress(Exception):
                finish(futures[future], future.result(), None)
        raise


@contextlib.contextmanager
def progress_bar(show: bool | None, total: int, label: str) -> Iterator[Callable[[int], Any]]:
    """Yields a function that advances the bar. By default only a long, watched run has one."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    tqdm = load_tqdm() if total and (show or (show is None and watched)) else None
    if tqdm is None:
        yield lambda _: None
        return
    with tqdm(
        total=total, desc=label, unit="eval", delay=0 if show else _QUIET_SECONDS, leave=False
    ) as bar:
        yield bar.update


def load_tqdm() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without ipywidgets it warns, then uses a text bar.
            from tqdm.auto import tqdm
    except ImportError:
        return None
    return tqdm
