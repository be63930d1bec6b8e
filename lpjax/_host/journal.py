"""The results of a long run without a cache, kept in case it ends in an error."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from lpjax._host.stores import InMapping, Store

# Writes the results of one round into a store, under a name.
Writer = Callable[[Store, str], None]


class Journal:
    """The results and exceptions of all the rounds of one call.

    Attributes:
        first_exception: The first that was tolerated, and so became NaN.
        error: The one that ended a round. From a callback, JAX raises an error of its own instead.
    """

    def __init__(self) -> None:
        self._writers: list[Writer] = []
        self.first_exception: BaseException | None = None
        self.error: BaseException | None = None

    @contextlib.contextmanager
    def recording(self, results: dict[int, Any], write: Writer | None) -> Iterator[None]:
        """Surrounds a round. Its results are kept here, unless it has a cache and so no `write`."""
        try:
            yield
        except BaseException as error:
            self.error = self.error or error
            raise
        finally:
            failures = (result for result in results.values() if isinstance(result, BaseException))
            self.first_exception = self.first_exception or next(failures, None)
            if results and write:
                self._writers.append(write)

    def attach_results(self, error: BaseException, name: str) -> None:
        if not self._writers or hasattr(error, "cache"):
            return
        vars(error)["cache"] = _Finished(self._writers, name)
        error.add_note(
            "The evaluations that had finished are in this exception's `cache`. To reuse them, "
            f"call again with `blackbox(fn, cache=error.cache, name={name!r})`. At a prompt, the "
            "exception is `sys.last_value`."
        )


class _Finished(collections.UserDict):
    """A cache of the finished evaluations. Keys take time to compute, so it fills on first use."""

    def __init__(self, writers: list[Writer], name: str) -> None:
        self._writers, self._name = writers, name

    @functools.cached_property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        entries: dict[str, Any] = {}
        for write in self._writers:
            write(InMapping(entries), self._name)
        return entries

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.data,)
