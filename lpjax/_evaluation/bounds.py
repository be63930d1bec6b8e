"""The ways in which people write `bounds`."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import Call
from lpjax._base.layout import any_true
from lpjax._base.members import per_member
from lpjax._base.namespace import first_where
from lpjax._base.reporting import can_warn, warn, warn_if_any
from lpjax._base.types import AnyArray, PyTree

# The low and the high bounds of each part of x, in the caller's own precision.
Sides = tuple[list[AnyArray], list[AnyArray]]


class Readings(NamedTuple):
    """The possible meanings of `bounds`. The first that `applies` is used, which may be traced."""

    sides: list[Sides]
    applies: list[AnyArray]

    def chosen(self) -> Sides:
        if len(self.sides) == 1:
            return self.sides[0]
        applies = list(map(per_member, self.applies))
        return jax.tree.map(lambda *ends: first_where(applies, ends), *self.sides)


def checked(bounds: PyTree) -> PyTree:
    """`bounds` as a pytree. Which way round a sequence is meant shows only once x is known."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's, which holds a scalar as (1,).
        return tuple(
            np.squeeze(side) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)
        )
    if isinstance(bounds, np.ndarray) and bounds.ndim == 2:
        bounds = bounds.tolist()
    is_sides = isinstance(bounds, tuple | list) and len(bounds) == 2
    has_text = any(map(_is_text, jax.tree.leaves(bounds)))
    if has_text or not (bounds is None or is_sides or _is_pairs(bounds)):
        raise TypeError(
            f"`bounds` cannot be {bounds!r}. Pass numbers as `bounds=(low, high)`, a list with a "
            "(min, max) pair for each input, or a scipy.optimize.Bounds."
        )
    return bounds


def _is_text(leaf: Any) -> bool:
    """A string that spells a number, as YAML leaves "1e-3", counts as that number."""
    if isinstance(leaf, str):
        try:
            float(leaf)
        except ValueError:
            return True
    return False


def read(call: Call, bounds: PyTree) -> Readings | None:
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
        return Readings([_per_part(call, bounds)], [True])
    pairs = _table(*zip(*bounds, strict=True))
    if len(bounds) != 2:
        return Readings([_per_part(call, pairs)], [True])
    return _two_by_two(call, bounds, _table(*bounds), pairs)


def _two_by_two(call: Call, bounds: PyTree, sides: np.ndarray, pairs: np.ndarray) -> Readings:
    """With two inputs, two pairs can be read as (low, high) or as SciPy's (min, max) pairs.

    f is kept inside every reading that contains x. But if only one reading fixes an input, the
    intersection would give it a gradient of 0, so there one of them must be preferred.
    """
    if not (_is_box(sides) and _is_box(pairs)):
        return Readings([_per_part(call, pairs if _is_box(pairs) else sides)], [True])
    as_sides, as_pairs = _per_part(call, sides), _per_part(call, pairs)
    in_pairs = _contains_x(call, as_pairs)
    in_both = in_pairs & _contains_x(call, as_sides)
    both = np.array([np.maximum(sides[0], pairs[0]), np.minimum(sides[1], pairs[1])])
    fixed_by_one = (sides[0] == sides[1]) != (pairs[0] == pairs[1])

    # SciPy writes pairs as a list of tuples, and sides as a tuple of lists. Without None, a
    # program written before pairs were accepted could have meant sides by either.
    style = (type(bounds), type(bounds[0])) if None in (*bounds[0], *bounds[1]) else None
    both = np.where(fixed_by_one, pairs if style == (list, tuple) else sides, both)
    if fixed_by_one.any() and style not in ((list, tuple), (tuple, list)):
        message = (
            f"With two inputs, `bounds={bounds}` could be (low, high) or a (min, max) pair for "
            "each, and one reading fixes an input. Where x lies in both, it is read as (low, high)."
            " Pass `scipy.optimize.Bounds(low, high)`, or (low, high) as two arrays."
        )
        if can_warn(may_call_back=call.on_host):
            warn_if_any(in_both, message, may_call_back=call.on_host)
        else:  # No status covers this, so it is said while tracing, wherever x may lie.
            warn(message)
    return Readings([_per_part(call, both), as_pairs, as_sides], [in_both, in_pairs, True])


def _table(low: AnyArray, high: AnyArray) -> np.ndarray:
    return np.array([_none_as(np.array(low), -np.inf), _none_as(np.array(high), np.inf)], float)


def _is_box(table: np.ndarray) -> bool:
    """Whether these bounds are in order, and let some input move."""
    return bool(np.all(table[0] <= table[1]) and np.any(table[0] < table[1]))


def _contains_x(call: Call, sides: Sides) -> AnyArray:
    def is_outside(part: AnyArray, *ends: AnyArray) -> AnyArray:
        low, high = (call.array(end, part.dtype) for end in ends)
        return ~((low <= part) & (part <= high))

    return ~any_true(list(map(is_outside, call.x, *sides)), call.layout)


def _per_part(call: Call, bounds: PyTree) -> Sides:
    low, high = (
        call.spread(_none_as(entry, open_end) for entry in call.per_part("bounds", side))
        for side, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    return low, high


def _none_as(side: AnyArray, open_end: float) -> AnyArray:
    if side is None or getattr(side, "dtype", None) == np.dtype(object):
        return np.where(np.equal(side, np.array(None)), open_end, side).astype(float)
    return side


def _is_pairs(bounds: PyTree) -> bool:
    def is_pair(entry: Any) -> bool:
        ends = numbers.Real | None
        return (
            isinstance(entry, tuple | list)
            and len(entry) == 2
            and all(isinstance(a, ends) for a in entry)
        )

    return isinstance(bounds, tuple | list) and len(bounds) > 0 and all(map(is_pair, bounds))
