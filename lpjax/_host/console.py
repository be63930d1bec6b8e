"""What a person at the terminal sees and does during a long run: a progress bar, and Ctrl-C."""

import contextlib
import faulthandler
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

# By default a shorter run shows no bar, which would only flicker.
_QUIET_SECONDS = 2


def interrupts() -> contextlib.AbstractContextManager[Callable[[], None]]:
    """Yields a function that raises KeyboardInterrupt if Ctrl-C has been pressed since entry.

    Python raises it in the main thread only, but under `jit` a callback may run in another.
    Only `faulthandler` lets any thread listen for a signal, and it passes the signal on.
    """
    is_needless = (
        threading.current_thread() is threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        or sys.platform == "win32"
    )
    return contextlib.nullcontext(lambda: None) if is_needless else _listening()


@contextlib.contextmanager
def _listening() -> Iterator[Callable[[], None]]:
    with _LISTENER as size_of_log:
        before = size_of_log()

        def check() -> None:
            if size_of_log() > before:
                raise KeyboardInterrupt

        yield check


class _Listener:
    """Detects Ctrl-C by the growth of a file, to which `faulthandler` writes at each signal.

    The process has one handler, so callbacks that overlap share it, and the last removes it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> Callable[[], int]:
        with self._lock:
            if not self._users:
                self._log = tempfile.TemporaryFile()
                faulthandler.register(signal.SIGINT, self._log, all_threads=False, chain=True)
            self._users += 1
        return lambda: os.fstat(self._log.fileno()).st_size

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                faulthandler.unregister(signal.SIGINT)
                self._log.close()


_LISTENER = _Listener()


class Progress:
    """A progress bar for one or more rounds. By default only a long, watched run shows it."""

    def __init__(self, show: bool | None, label: str) -> None:
        self._show, self._label = show, label
        self._bar: Any = None
        self._done = self._total = 0
        # Opening a bar takes longer than a cheap gradient, so it waits until it is to be seen.
        self._opens_at = time.monotonic() + _QUIET_SECONDS if show is None else None

    def expect(self, count: int) -> None:
        """Adds `count` evaluations to the total."""
        self._total += count
        if self._bar is not None:
            self._bar.total = self._total
        elif self._show and count:
            self._open()

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._opens_at is not None and time.monotonic() >= self._opens_at:
            self._opens_at = None
            if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
                self._open()

    def _open(self) -> None:
        if tqdm := load_tqdm():
            counts = {"total": self._total, "initial": self._done}
            self._bar = tqdm(desc=self._label, unit="eval", leave=False, **counts)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def load_tqdm() -> type | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without ipywidgets it warns, then uses a text bar.
            from tqdm.auto import tqdm
    except ImportError:
        return None
    return tqdm
