"""The cells of a grid, as the estimator reads them from values of f."""

from typing import Any, NamedTuple

import numpy as np

from lpjax._base.namespace import finite_or_zero, no_float_warnings
from lpjax._base.status import Status
from lpjax._base.types import AnyArray
from lpjax._check_grads.grid import Grid
from lpjax._estimator import restrict
from lpjax._estimator.assess import assess
from lpjax._estimator.options import validate
from lpjax._evaluation import bounds, domain
from lpjax._evaluation.objective import Centre, LinePoints, Objective
from lpjax._evaluation.restricted import Restricted
from lpjax._steps import initial

# With a given step, f is evaluated at most this many steps from x.
_MAX_STEPS = 2
# A second estimate has its rungs between those of the first.
_OTHER_RUNGS = 0.46


class Estimates(NamedTuple):
    """Each array is (estimate, row, column), with NaN in the cells that an estimate leaves out.

    Attributes:
        gap: The distance to the slope at another step, where there are two slopes.
        step: The multiple of the row's vector by which x was moved.
        steepest: The largest slope of a secant from x, however far it went.
        noise: That in f's values.
        code: That of the row's status.
    """

    value: np.ndarray
    error: np.ndarray
    gap: np.ndarray
    step: np.ndarray
    steepest: np.ndarray
    noise: np.ndarray
    code: np.ndarray

    def has_status(self, status: str) -> np.ndarray:
        """For each cell, whether any estimate had that status."""
        return (Status(self.code) == status).any(axis=0)  # type: ignore[arg-type]


class Rows(Restricted):
    """f's weighted sums of outputs, as a function of how many `units` x moves along each row."""

    def __init__(self, grid: Grid, units: np.ndarray) -> None:
        f, rows, self._columns = grid
        numbers = np.zeros(rows.size, np.int32)
        numbers[rows.coordinates] = np.repeat(np.arange(rows.number), rows.entry_counts)
        super().__init__(f, *map(f.call.layout.split, (rows.combined(units), numbers)), rows.number)
        self.steepest = np.zeros(grid.shape)
        if f.step is not None:
            near, far, inward = self.domain.extents(self.dtype)
            ends = np.where(inward > 0, [-near, far], [-far, near]).clip(-_MAX_STEPS, _MAX_STEPS)
            sides: Any = tuple([end] for end in ends)
            self.domain = domain.around(self.call, bounds.Readings([sides], [True]))

    along = Objective.along

    def _at_centre(self) -> Centre:
        return Centre(self._columns.products(self.inner.centre.values), None, None)  # type: ignore[arg-type]

    def at(self, parts: list[LinePoints]) -> tuple[list[Any], AnyArray]:
        values, spent = super().at(parts)
        sums = list(map(self._columns.products, values))
        for points, found in zip(parts, sums, strict=True):
            if lengths := getattr(points.lines, "lengths", None) is not None:
                moves = (points.lines.lengths[:, None] * points.nodes)[..., None]
                secants = finite_or_zero(abs((found - self.centre.values) / moves))
                self.steepest = np.maximum(self.steepest, secants.max(axis=1))
        return sums, spent


@no_float_warnings
def estimate(grid: Grid, earlier: Estimates | None = None, flags: Any = None) -> Estimates:
    """All cells, at the default's cost; or after those, the flagged ones by a search of their own."""
    block, part = grid.around(np.ones(grid.shape, bool) if earlier is None else flags)
    f, rows, _ = part
    x, h = f.inputs.values[rows.first], None if earlier is None else "adaptive"
    if f.step is not None:
        units, h = f.step / rows.largest_weights, 1.0
    elif not rows.are_axes:
        units = np.ones(rows.number)
    elif earlier is None:
        (units,) = initial.group_units([x], [np.maximum(abs(x), 1)], 1)
    else:
        units = f.inputs.typical_sizes[rows.first]
    units = units if earlier is None else _OTHER_RUNGS * units
    lines = Rows(part, units)
    job = restrict.along_axes(lines, validate({"h": h}))
    found = assess(job)
    value, error, other = (a[0].T for a in (found.measured.rows, found.error, found.other_rows))
    unit, step = units[:, None], job.design.stride * found.run.sample.step[0][:, None]
    slopes = value / unit, error / unit, np.nan_to_num(abs(value - other)) / unit
    fields = *slopes, step * unit, lines.steepest / unit, found.noise, found.statuses[0][:, None]
    new = np.full((len(fields), 1, *grid.shape), np.nan)
    for table, field in zip(new, fields, strict=True):
        table[0, *block] = field
    return Estimates._make(new if earlier is None else np.concatenate([earlier, new], axis=1))
