"""64-bit numbers as 32-bit words: a callback's thread may have x64 off, and would round them."""

from typing import TypeVar

import jax
import numpy as np

_Array = TypeVar("_Array", jax.Array, np.ndarray)


def _is_wide(array: jax.Array | np.ndarray | jax.ShapeDtypeStruct) -> bool:
    return array.dtype in (np.float64, np.complex128, np.int64, np.uint64)


def to_words(array: _Array) -> _Array:
    """A 64-bit array as uint32 words along a new last axis. Any other array is left alone."""
    return array[..., None].view(np.uint32) if _is_wide(array) else array


def from_words(words: _Array, like: jax.Array | jax.ShapeDtypeStruct) -> _Array:
    """The inverse of `to_words`, for an array with the dtype of `like`."""
    return words.view(like.dtype)[..., 0] if _is_wide(like) else words
