"""What a person at the terminal sees and does during a long run: a progress bar, and Ctrl-C."""

import contextlib
import faulthandler
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 2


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
    with _LISTENER as size_of_log:
        before = size_of_log()

        def check() -> None:
            if size_of_log() > before:
                raise KeyboardInterrupt

        yield check


class _Listener:
    """The process has one handler, so callbacks that overlap share it, and the last removes it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> Callable[[], int]:
        with self._lock:
            if not self._users:
                self._log = tempfile.TemporaryFile()
                faulthandler.register(signal.SIGINT, self._log, all_threads=False, chain=True)
            self._users += 1
        return lambda: os.fstat(self._log.fileno()).st_size

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                faulthandler.unregister(signal.SIGINT)
                self._log.close()


_LISTENER = _Listener()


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


@contextlib.contextmanager
def growing_bar() -> Iterator[Callable[..., Any]]:
    """Yields a stand-in for `progress_bar` that opens one bar, and then adds to its total."""
    with contextlib.ExitStack() as stack:
        opened: list[Any] = []

        def extended(show: bool | None, total: int, label: str) -> Any:
            if not opened and total:
                opened.append(stack.enter_context(progress_bar(show, total, label)))
            elif opened and (bar := getattr(opened[0], "__self__", None)) is not None:
                bar.total += total
            return contextlib.nullcontext(opened[0] if opened else None)

        yield extended


def load_tqdm() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without ipywidgets it warns, then uses a text bar.
            from tqdm.auto import tqdm
    except ImportError:
        return None
    return tqdm
