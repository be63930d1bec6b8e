"""The ways in which people write `bounds`."""

import numbers
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import Call
from lpjax._base.checks import is_traced, warn


def checked(bounds: Any) -> Any:
    """`bounds` as a pytree. Which way round a sequence is meant shows only once x is known."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's, which holds a scalar as (1,).
        return tuple(
            np.squeeze(side) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)
        )
    if isinstance(bounds, np.ndarray) and bounds.ndim == 2:
        bounds = bounds.tolist()
    is_sides = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not (bounds is None or is_sides or _is_pairs(bounds)):
        raise TypeError(
            f"`bounds` cannot be {bounds!r}. Pass `bounds=(low, high)`, a list with a (min, max) "
            "pair for each input, or a scipy.optimize.Bounds."
        )
    return bounds


def sides(call: Call, bounds: Any) -> tuple[list[Any], list[Any]]:
    """The low and the high bounds of each part of x, in the caller's own precision."""
    if any(call.is_complex):
        raise TypeError(
            "`bounds` cannot order complex numbers. Pass their real and imaginary parts as "
            "separate leaves."
        )
    if _means_pairs(call, bounds):
        bounds = [list(side) for side in zip(*bounds, strict=True)]
    low, high = (
        [_filled(entry, open_end) for entry in call.spread("bounds", side)]
        for side, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    return low, high


def _filled(side: Any, open_end: float) -> Any:
    if side is None or getattr(side, "dtype", None) == np.dtype(object):
        return np.where(np.equal(side, np.array(None)), open_end, side).astype(float)
    return side


def _is_pairs(bounds: Any) -> bool:
    def is_pair(entry: Any) -> bool:
        ends = numbers.Real | None
        return (
            isinstance(entry, tuple | list)
            and len(entry) == 2
            and all(isinstance(a, ends) for a in entry)
        )

    return isinstance(bounds, tuple | list) and len(bounds) > 0 and all(map(is_pair, bounds))


def _means_pairs(call: Call, bounds: Any) -> bool:
    is_vector = containers.is_flat(call.tree) or (
        jax.tree_util.treedef_is_leaf(call.treedef) and np.ndim(call.tree) <= 1
    )
    could_be_pairs = _is_pairs(bounds) and is_vector and len(bounds) == call.layout.d
    if len(bounds) != 2:
        if not could_be_pairs:
            raise ValueError(
                f"`bounds` lists {len(bounds)} (min, max) pairs, which needs x to be a vector of "
                "that length. For any other x, pass `bounds=(low, high)`."
            )
        return True
    if not could_be_pairs or bounds[0][1] == bounds[1][0] is not None:  # Then both readings agree.
        return False

    def makes_sense(low: Any, high: Any) -> bool:
        low, high = _filled(np.array(low), -np.inf), _filled(np.array(high), np.inf)
        x = low if is_traced(call.leaves) else np.hstack(call.leaves)
        return bool(np.all((low <= x) & (x <= high)) and np.any(low < high))

    as_sides, as_pairs = makes_sense(*bounds), makes_sense(*zip(*bounds, strict=True))
    if not (as_sides and as_pairs):
        return as_pairs
    message = (
        f"With two inputs, `bounds={bounds}` could be (low, high), or a (min, max) pair for each "
        "input. Pass `scipy.optimize.Bounds(low, high)`, or (low, high) as two arrays."
    )
    # SciPy writes pairs as a list of tuples, and sides as a tuple of lists. Without None, a
    # program written before pairs were accepted could have meant sides by either.
    style, has_none = (type(bounds), type(bounds[0])), None in (*bounds[0], *bounds[1])
    if has_none and style in ((list, tuple), (tuple, list)):
        return style == (list, tuple)
    if has_none or type(bounds) is list:
        raise ValueError(message)
    warn(f"{message} It is read as (low, high).")
    return False
