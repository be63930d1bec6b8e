"""The ways in which people write `bounds`."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import Call
from lpjax._base.namespace import first_where
from lpjax._base.reporting import can_warn, warn, warn_if_any

# The low and the high bounds of each part of x, in the caller's own precision.
Sides = tuple[list[Any], list[Any]]


class Readings(NamedTuple):
    """What `bounds` may mean. The first that `applies` holds, and that may be traced."""

    sides: list[Sides]
    applies: list[Any]

    def chosen(self) -> Sides:
        if len(self.sides) == 1:
            return self.sides[0]
        return jax.tree.map(lambda *ends: first_where(self.applies, ends), *self.sides)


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


def read(call: Call, bounds: Any) -> Readings | None:
    if bounds is None:
        return None
    if any(call.is_complex):
        raise TypeError(
            "`bounds` cannot order complex numbers. Pass their real and imaginary parts as "
            "separate leaves."
        )
    is_vector = containers.is_flat(call.tree) or (
        jax.tree_util.treedef_is_leaf(call.treedef) and np.ndim(call.tree) <= 1
    )
    if not (_is_pairs(bounds) and is_vector and len(bounds) == call.layout.d):
        if len(bounds) != 2:
            raise ValueError(
                f"`bounds` lists {len(bounds)} (min, max) pairs, which needs x to be a vector of "
                "that length. For any other x, pass `bounds=(low, high)`."
            )
        return Readings([_spread(call, bounds)], [True])
    pairs = _table(*zip(*bounds, strict=True))
    if len(bounds) != 2:
        return Readings([_spread(call, pairs)], [True])
    return _two_by_two(call, bounds, _table(*bounds), pairs)


def _two_by_two(call: Call, bounds: Any, sides: np.ndarray, pairs: np.ndarray) -> Readings:
    """Two pairs for two inputs are (low, high) or SciPy's pairs. x must keep to all that hold it.

    An intersection that is a point would give a gradient of 0 where one reading has a slope, so
    there one of them must be preferred.
    """
    if not (_is_box(sides) and _is_box(pairs)):
        return Readings([_spread(call, pairs if _is_box(pairs) else sides)], [True])
    as_sides, as_pairs = _spread(call, sides), _spread(call, pairs)
    in_pairs = _holds_x(call, as_pairs)
    in_both = in_pairs & _holds_x(call, as_sides)
    both = np.array([np.maximum(sides[0], pairs[0]), np.minimum(sides[1], pairs[1])])
    disputed = (sides[0] == sides[1]) != (pairs[0] == pairs[1])

    # SciPy writes pairs as a list of tuples, and sides as a tuple of lists. Without None, a
    # program written before pairs were accepted could have meant sides by either.
    style = (type(bounds), type(bounds[0])) if None in (*bounds[0], *bounds[1]) else None
    both = np.where(disputed, pairs if style == (list, tuple) else sides, both)
    if disputed.any() and style not in ((list, tuple), (tuple, list)):
        message = (
            f"With two inputs, `bounds={bounds}` could be (low, high) or a (min, max) pair for "
            "each, and one reading fixes an input. Where x lies in both, it is read as (low, high)."
            " Pass `scipy.optimize.Bounds(low, high)`, or (low, high) as two arrays."
        )
        if can_warn(may_call_back=call.on_host):
            warn_if_any(in_both[None], message, may_call_back=call.on_host)
        else:  # No status covers this, so it is said while tracing, wherever x may lie.
            warn(message)
    return Readings([_spread(call, both), as_pairs, as_sides], [in_both, in_pairs, True])


def _table(low: Any, high: Any) -> np.ndarray:
    return np.array([_filled(np.array(low), -np.inf), _filled(np.array(high), np.inf)], float)


def _is_box(table: np.ndarray) -> bool:
    return bool(np.all(table[0] <= table[1]) and np.any(table[0] < table[1]))


def _holds_x(call: Call, sides: Sides) -> Any:
    inside: Any = np.True_
    for part, *ends in zip(call.x, *sides, strict=True):
        low, high = (call.array(end, part.dtype) for end in ends)
        inside = inside & ((low <= part) & (part <= high)).all()
    return inside


def _spread(call: Call, bounds: Any) -> Sides:
    low, high = (
        [_filled(entry, open_end) for entry in call.per_part("bounds", side)]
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
