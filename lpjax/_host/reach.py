"""Whether a check at one point could have shown a change that matters at another.

Many changes to a function vanish where an input is 0, or where all are whole numbers: k·x at 0,
and x^k at 1. They are slight nearby. So a check vouches only for points that are not much further
from those places than its own.
"""

from typing import Any

import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import Slot, by_slot, is_inexact
from lpjax._host.calls import Calls

# For each argument: the size of each of its numbers, up to 1; and last, how far any is from whole.
Reach = dict[tuple[Slot, int], np.ndarray]

# A change of second order is 1e4 times smaller so much nearer, and still far above rounding.
_FACTOR = 100


class Reaches:
    """Those of the points of one round, each computed when it is asked for."""

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._shared: dict[int, np.ndarray] = {}

    def __call__(self, number: int) -> Reach:
        found = {slot: self._of(a) for slot, a in by_slot(*self._calls.arguments(number)).items()}
        return {(slot, len(sizes)): sizes for slot, sizes in found.items()}

    def _of(self, argument: Any) -> np.ndarray:
        if id(argument) not in self._calls.shared:
            return _sizes(argument)
        if id(argument) not in self._shared:
            self._shared[id(argument)] = _sizes(argument)
        return self._shared[id(argument)]


def _sizes(argument: Any) -> np.ndarray:
    leaves = containers.leaves(argument)
    arrays = (np.asarray(a) for a in leaves if is_inexact(a) or containers.is_pandas(a))
    sizes = np.concatenate([[], *(np.float64(abs(a)).ravel() for a in arrays if is_inexact(a))])
    sizes = np.where(np.isfinite(sizes), sizes, 1)
    return np.r_[np.minimum(sizes, 1), np.max(abs(sizes - np.rint(sizes)), initial=0)]


def covers(checked: Reach, point: Reach) -> bool:
    return all(np.all(sizes <= _FACTOR * checked.get(key, 0)) for key, sizes in point.items())


def union(first: Reach, second: Reach) -> Reach:
    return first | {key: np.maximum(sizes, first.get(key, 0)) for key, sizes in second.items()}
