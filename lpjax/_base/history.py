"""What a gradient function keeps between its calls. It affects results only with `remember`."""

from typing import Any

import numpy as np

from lpjax._base.reporting import warn

# After this many calls whose search has doubled their cost, a user would want to hear of a remedy.
_COSTLY_CALLS = 8


class History:
    """A run is a series of calls at points near each other, as an optimiser makes them.

    Attributes:
        memories: The latest, by the shapes of its call. There is at most one.
    """

    def __init__(self, *, is_one_run: bool = False) -> None:
        self._is_one_run = is_one_run
        self.memories: dict[Any, Any] = {}
        self._last: np.ndarray | None = None
        self._has_advised = False
        self._begin_run()

    def _begin_run(self) -> None:
        self._said: set[tuple[int, int]] = set()
        self._size, self._has_moved, self._costly_calls = 0.0, False, 0

    def searched_at(self, x: np.ndarray, *, is_same_run: bool = False) -> None:
        """Only a search finds faults, so a call that has none need not be followed."""
        last, self._last = self._last, x
        size = max(self._size, float(np.linalg.norm(x)))
        move = np.linalg.norm(x - last) if last is not None and last.shape == x.shape else np.inf
        if move <= size / 2 and (move or self._has_moved):
            self._size, self._has_moved = size, True
        elif not (is_same_run or self._is_one_run) or move == np.inf:
            self._begin_run()
            self._size = float(np.linalg.norm(x))

    def unsaid(self, codes: np.ndarray) -> np.ndarray:
        """The code of each input's fault, but zero where this run has had a warning of it."""
        codes = np.array(codes)
        places = np.nonzero(codes)
        faults = list(zip(places[-1].tolist(), codes[places].tolist(), strict=True))
        codes[places] *= np.array([fault not in self._said for fault in faults], codes.dtype)
        self._said.update(faults)
        return codes

    def advise_if_costly(self, evaluations: int, least: int, *, would_last: bool) -> None:
        """`would_last` says that the search has found what a memory would keep."""
        self._costly_calls += would_last and evaluations >= 2 * least
        if self._costly_calls >= _COSTLY_CALLS and not self._has_advised:
            self._has_advised = True
            warn(
                f"lpjax has searched for its steps again and again, at {evaluations} evaluations "
                f"where a gradient takes {least}. Pass `remember=True` to keep them between calls.",
                UserWarning,
            )
