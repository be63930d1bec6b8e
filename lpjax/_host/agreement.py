"""Whether two results can have come from the same function."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import is_inexact
from lpjax._base.types import PyTree
from lpjax._host.callback import unmasked
from lpjax._host.fingerprint import HiddenState, digest_of

# Results agree in this share of their digits. The rest allow for another order of summation.
_SHARE_OF_DIGITS = 0.75
# Of three noisy values, take the distance of one from the mean of the others, over the distance
# between those. For normal noise this ratio has a Cauchy law, and exceeds 1e4 once in 18,000 times.
_NOISE_RATIO = 1e4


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
