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

# By default a shorter run shows no bar, which would only flicker.
_QUIET_SECONDS = 2


@contextlib.contextmanager
def interrupts() -> Iterator[Callable[[], None]]:
    """Yields a function that raises KeyboardInterrupt if Ctrl-C has been pressed since entry.

    Python raises it in the main thread only, but under `jit` a callback may run in another.
    Only `faulthandler` lets any thread listen for a signal, and it passes the signal on.
    """
    in_main = threading.current_thread() is threading.main_thread()
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if in_main or not has_default_handler or sys.platform == "win32":
        yield lambda: None
        return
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


class Progress(contextlib.ExitStack):
    """A progress bar for one or more rounds. By default only a long, watched run shows it."""

    def __init__(self, show: bool | None, label: str) -> None:
        super().__init__()
        self._show, self._label = show, label
        self._bar: Any = None

    def expect(self, count: int) -> None:
        """Adds `count` evaluations to the total. The first ones open the bar."""
        if self._bar is not None:
            self._bar.total += count
            return
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        is_wanted = watched if self._show is None else self._show
        if count and is_wanted and (tqdm := load_tqdm()):
            delay = 0 if self._show else _QUIET_SECONDS
            bar = tqdm(total=count, desc=self._label, unit="eval", delay=delay, leave=False)
            self._bar = self.enter_context(bar)

    def advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)


def load_tqdm() -> type | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without ipywidgets it warns, then uses a text bar.
            from tqdm.auto import tqdm
    except ImportError:
        return None
    return tqdm
