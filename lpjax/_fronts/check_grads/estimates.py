"""Estimates of the cells of a grid from values of f, by `lp_estimate`."""

import functools
from typing import Any

import numpy as np

from lpjax._base.status import Status
from lpjax._fronts.check_grads.grid import Grid
from lpjax._fronts.estimate import Estimate, lp_estimate
from lpjax._host.blackbox import blackbox
from lpjax.directions._coordinates import SEPARATE_AXES

# A cell has the first estimate, and up to four from `recheck.py`.
_MAX_ESTIMATES = 5
# With a given step, f is evaluated at most this many steps from x.
_MAX_STEPS = 2


class Estimates:
    """All estimates of one grid. The checks of all modes share them.

    The arrays have the shape (estimate, row, column). The first estimate covers every cell, and
    NaN marks the cells that a later one has left out.

    Attributes:
        step_dependence: The distance to the slope at another step, where there are two slopes.
        step: The multiple of the row's vector by which x was moved.
        noise: The noise in f's values.
        last_digit: The size of the last digit of f(x). This has only an entry for each column.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        empty = np.full((6, _MAX_ESTIMATES, *grid.shape), np.nan)
        self.value, self.error, self.step_dependence, self.step, self.noise, self._status = empty
        self.last_digit = grid.f.eps * abs(grid.outputs.products(grid.f.outputs.values))
        self.add(0, np.ones(grid.shape, bool))

    def add(
        self, number: int, flags: np.ndarray, units: np.ndarray | None = None, **options: Any
    ) -> None:
        """Makes the estimate of that number, in the rows and columns that have a flagged cell.

        `lp_estimate` expects f to vary on the scale max(1, |x|), so measuring x in other `units`
        changes its step.
        """
        block, part = self.grid.around(flags)
        unit = np.ones(part.inputs.number)
        if units is not None and part.inputs.are_axes:
            unit = units[part.inputs.coordinates]
        found = _estimate(part, unit, **options)
        value, error, other, h, status = (
            np.reshape(np.asarray(array), (-1, len(unit))).T
            for array in (found.grad, found.error, found.other_grad, found.h, found.statuses.code)
        )
        at, unit = (number, *block), unit[:, None]
        with np.errstate(all="ignore"):
            self.value[at], self.error[at] = value / unit, error / unit
            self.step_dependence[at] = np.nan_to_num(abs(value - other)) / unit
            self.step[at] = _step_per_h(part) * h * unit
        self.noise[at], self._status[at] = np.ravel(found.noise), status

    def has_status(self, status: str) -> np.ndarray:
        """For each cell, whether any estimate had that status."""
        return (Status(self._status) == status).any(axis=0)

    @functools.cached_property
    def has_kink(self) -> np.ndarray:
        """For each column, whether it has a kink at x. The test costs evaluations of f."""
        return self.grid.f.has_kink(self.grid.outputs)

    @property
    def is_smooth(self) -> bool:
        """Whether all of f is smooth at x, with slopes that its dtype can hold."""
        f = self.grid.f
        is_finite = np.isfinite(f.inputs.values).all() and np.isfinite(f.outputs.values).all()
        fits_dtype = (abs(self.value[0]) < f.largest).all()
        return is_finite and fits_dtype and not self.has_kink.any()


def _step_per_h(grid: Grid) -> float:
    """`h` is the root mean square move over all variables, of which only one moves at a time."""
    return grid.inputs.number**0.5


def _estimate(grid: Grid, unit: np.ndarray, **options: Any) -> Estimate:
    """Runs `lp_estimate` on f as a function of one variable for each row, in the given `unit`."""
    f, inputs, outputs = grid
    # A direction is as long as x, so along it the variable starts at 1.
    origin = f.inputs.values[inputs.coordinates] / unit if inputs.are_axes else unit

    def on_rows(stack: np.ndarray) -> np.ndarray:
        return f.along(inputs, (stack - origin) * unit, outputs.products)

    low, high = f.step_limits(inputs)
    if f.step is not None:
        step = f.step / inputs.largest_weights
        low, high = np.maximum(low, -_MAX_STEPS * step), np.minimum(high, _MAX_STEPS * step)
        options["h"] = step / unit / _step_per_h(grid)
    if np.isfinite([low, high]).any():
        options["bounds"] = origin + low / unit, origin + high / unit
    function = blackbox(on_rows, vectorized=True, progress=False)
    function.eps = f.eps  # It takes and returns float64, which hides the precision of f.
    return lp_estimate(function, directions=SEPARATE_AXES, **options)(origin)
