"""Whether two results can have come from the same function, and how far that vouches for it.

Many changes to a function vanish where an input is 0, or where all are whole numbers: k·x at 0,
and x^k at 1. They are slight nearby. So a check vouches only for points that are not much further
from those places than its own.
"""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import Slot, by_slot, is_inexact
from lpjax._base.types import PyTree
from lpjax._host.callback import unmasked
from lpjax._host.calls import Calls
from lpjax._host.fingerprint import HiddenState, digest_of

# Results agree in this share of their digits. The rest allow for another order of summation.
_SHARE_OF_DIGITS = 0.75
# Of three noisy values, take the distance of one from the mean of the others, over the distance
# between those. For normal noise this ratio has a Cauchy law, and exceeds 1e4 once in 18,000 times.
_NOISE_RATIO = 1e4

# For each argument: the size of each of its numbers, up to 1; and last, how far any is from whole.
Reach = dict[tuple[Slot, int], np.ndarray]

# A change of second order is 1e4 times smaller so much nearer, and still far above rounding.
_REACH_FACTOR = 100


def agree(first: PyTree, second: PyTree) -> bool:
    """Whether two results are the same but for rounding."""
    pairs = _paired(first, second)
    return pairs is not None and all(_is_close(*pair).all() for pair in pairs)


def within_noise(stored: PyTree, first: PyTree, second: PyTree) -> bool:
    """Whether the difference between two fresh results explains their distance from `stored`."""

    def explained(old: np.ndarray, a: np.ndarray, b: np.ndarray) -> bool:
        if old.dtype.kind == "U":
            return bool(np.all((old == a) | (a != b)))
        is_same = _is_close(old, a)
        is_repeatable = _is_close(a, b).all()
        old, a, b = (array.astype(complex) for array in (old, a, b))
        # Noisy whole numbers can be equal by chance, so every entry gets the largest difference.
        spread = abs(a - b) if is_repeatable else abs(a - b).max()
        return bool(np.all(is_same | (abs(old - (a + b) / 2) <= _NOISE_RATIO * spread)))

    triples = _paired(stored, first, second)
    return triples is not None and all(explained(*triple) for triple in triples)


def _paired(*results: PyTree) -> list[tuple[np.ndarray, ...]] | None:
    """The corresponding leaves of `results`, as arrays, or None if their shapes differ."""
    arrays = [list(map(_comparable, containers.leaves(result))) for result in results]
    layouts = {tuple((a.shape, a.dtype.kind == "U") for a in each) for each in arrays}
    return list(zip(*arrays, strict=True)) if len(layouts) == 1 else None


def _comparable(leaf: Any) -> np.ndarray:
    """`leaf` as an array of numbers, or else as text that identifies it."""
    with contextlib.suppress(TypeError, ValueError):
        if (array := unmasked(leaf)).dtype.kind in "biu" or is_inexact(array):
            return array
    try:
        return np.array(digest_of(leaf))
    except HiddenState:
        return np.array(type(leaf).__name__)


def _is_close(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not (is_inexact(a) and is_inexact(b)):
        return np.asarray(a == b)
    eps = max(float(jnp.finfo(array.dtype).eps) for array in (a, b))
    a, b = a.astype(complex), b.astype(complex)
    with np.errstate(all="ignore"):
        # Single precision often comes back as a Python float.
        if all(np.array_equal(array, array.astype(np.complex64)) for array in (a, b)):
            eps = max(eps, float(np.finfo(np.float32).eps))
        return np.isclose(a, b, rtol=eps**_SHARE_OF_DIGITS, atol=0, equal_nan=True)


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
    return all(np.all(sizes <= _REACH_FACTOR * checked.get(key, 0)) for key, sizes in point.items())


def union(first: Reach, second: Reach) -> Reach:
    return first | {key: np.maximum(sizes, first.get(key, 0)) for key, sizes in second.items()}
