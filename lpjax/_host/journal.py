"""The results of a long run without a cache, kept in case it ends in an error."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

# Writes the results of one round into a cache, under a name.
Round = Callable[[dict[str, Any], str], None]


class Journal:
    """What a blackbox has met during the rounds of one call.

    Attributes:
        first_exception: The first that was tolerated, and so became NaN.
        error: The one that ended a round, which JAX turns into its own if it ends a callback.
    """

    def __init__(self) -> None:
        self._rounds: list[Round] = []
        self.first_exception: Exception | None = None
        self.error: BaseException | None = None

    @contextlib.contextmanager
    def round(self, results: dict[int, Any], write: Round | None) -> Iterator[None]:
        """Surrounds a round that fills `results`. With a cache, it needs no `write`."""
        try:
            yield
        except BaseException as error:
            self.error = self.error or error
            raise
        finally:
            if write and results:
                self._rounds.append(write)

    def attach(self, error: BaseException, name: str) -> None:
        if not self._rounds or hasattr(error, "cache"):
            return
        vars(error)["cache"] = _Finished(self._rounds, name)
        error.add_note(
            "The evaluations that had finished are in this exception's `cache`. To reuse them, "
            f"call again with `blackbox(fn, cache=error.cache, name={name!r})`. At a prompt, the "
            "exception is `sys.last_value`."
        )


class _Finished(collections.UserDict):
    """A cache. Keys take time to compute, so it is filled when it is first used."""

    def __init__(self, rounds: list[Round], name: str) -> None:
        self._rounds, self._name = rounds, name

    @functools.cached_property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        entries: dict[str, Any] = {}
        for write in self._rounds:
            write(entries, self._name)
        return entries

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.data,)
