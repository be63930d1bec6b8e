"""64-bit numbers as 32-bit words: a callback's thread may have x64 off, and would round them."""

from typing import Any

import numpy as np


def _is_wide(array: Any) -> bool:
    return array.dtype in (np.float64, np.complex128, np.int64, np.uint64)


def to_words(array: Any) -> Any:
    return array[..., None].view(np.uint32) if _is_wide(array) else array


def from_words(words: Any, like: Any) -> Any:
    return words.view(like.dtype)[..., 0] if _is_wide(like) else words
