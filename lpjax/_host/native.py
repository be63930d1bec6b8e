"""Objects that are hard to fingerprint: their state is in C, or their pickle is not repeatable."""

import random
import struct
import sys
import types
from typing import Any

import numpy as np

_GLOBAL_GENERATORS = [draw.__self__ for draw in (np.random.random_sample, random.random)]  # type: ignore[attr-defined]


def has_state_in_c(kind: type) -> bool:
    """Whether an instance is larger than its slots, its dict and its weak references explain."""
    members = (m for base in kind.__mro__ if "__slots__" in vars(base) for m in vars(base).values())
    slots = sum(isinstance(member, types.MemberDescriptorType) for member in members)
    pointers = slots + (kind.__dictoffset__ > 0) + (kind.__weakrefoffset__ > 0)
    return kind.__basicsize__ > object.__basicsize__ + pointers * struct.calcsize("P")


def repeatable_part(value: Any) -> Any:
    """The data that define `value`, if its pickle differs in every process; otherwise None."""
    if any(value is generator for generator in _GLOBAL_GENERATORS):
        return "global generator"  # SciPy's distributions hold it, as do many fitted models.
    if _is_a(value, "scipy.spatial", "cKDTree"):  # Its nodes are pickled with their addresses.
        return value.data, value.indices, value.leafsize, value.boxsize, _attributes(value)
    if _is_a(value, "scipy.interpolate", "UnivariateSpline"):  # It keeps uninitialised workspace.
        return value.get_knots(), value.get_coeffs(), _attributes(value, "_data", "_eval_args")
    if type(value) is np.ndarray and value.dtype.names:  # Nothing sets the padding between fields.
        fields = {name: value[name] for name in value.dtype.names}
        return fields if value.nbytes > sum(field.nbytes for field in fields.values()) else None
    return None


def _is_a(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _attributes(value: Any, *without: str) -> dict[str, Any]:
    return {k: v for k, v in getattr(value, "__dict__", {}).items() if k not in without}
