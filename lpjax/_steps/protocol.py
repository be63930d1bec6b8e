"""What every way of choosing the step has in common, and what a search returns."""

import abc
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from lpjax._base.types import Array, PyTree
from lpjax._evaluation.slopes import Sample
from lpjax._steps.probe import Probe


class SearchResult(NamedTuple):
    """What a step search found for each axis, as (axis,) or (axis, output), in units of x.

    Attributes:
        searched: Where the other fields hold.
        step: The move along the axis that balances noise against truncation.
        slope: The derivative that the table itself shows; NaN if f(x) is not finite.
        slope_error: The likely error of that.
        error: The likely error of the stencil at `step`.
        min_scale: The size with which the error is compared if the derivative is smaller.
        noise: The standard deviation of f's noise.
        not_smooth: Whether the shape of f, and not its noise, sets the error.
        plateau: Whether f is constant near x, but not further away.
        other_slope: The derivative at another step, if the user may mean that one; else NaN.
        other_step: That step.
    """

    searched: Array
    step: Array
    slope: Array
    slope_error: Array
    error: Array
    min_scale: Array
    noise: Array
    not_smooth: Array
    plateau: Array
    other_slope: Array
    other_step: Array

    @classmethod
    def empty(cls, axes: int, outputs: int, dtype: np.dtype, xp: ModuleType) -> "SearchResult":
        """The result before any axis has been searched."""
        zeros, no = xp.zeros((axes, outputs), dtype), xp.zeros((axes, outputs), bool)
        numbers = dict.fromkeys(("slope", "slope_error", "error", "min_scale", "noise"), zeros)
        per_axis = {"searched": no[:, 0], "step": zeros[:, 0], "other_step": zeros[:, 0]}
        nan = xp.full_like(zeros, xp.nan)
        return cls(not_smooth=no, plateau=no, other_slope=nan, **numbers, **per_axis)


class Step(abc.ABC):
    """A way to choose the step. Each is a pytree, so that a traced `h` can cross a derivative rule.

    Attributes:
        h: The step, if the user gave it.
        searches: Whether each entry's step is tested against f, or found from it.
    """

    h: PyTree = None
    searches = False

    @abc.abstractmethod
    def apply(self, probe: Probe) -> tuple[Sample, SearchResult | None]:
        """Chooses the step, and evaluates all directions at it."""

    @property
    def trusts_eps(self) -> bool:
        """Whether the step rests on the dtype alone, so that a coarser f would spoil it."""
        return self.h is None and not self.searches

    def is_below(self, eps: float, sigma: ArrayLike) -> bool:
        """Whether the step is known to be too short to change an f of size 1."""
        return False
