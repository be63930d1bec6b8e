"""The cells of a grid, as the estimator reads them from values of f."""

from typing import Any, NamedTuple

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._base.status import Status
from lpjax._base.types import AnyArray
from lpjax._check_grads.grid import Grid
from lpjax._estimator import restrict
from lpjax._estimator.assess import assess
from lpjax._estimator.options import validate
from lpjax._evaluation import bounds, domain
from lpjax._evaluation.objective import AxisLines, Centre, LinePoints, Objective
from lpjax._evaluation.restricted import Restricted
from lpjax._steps import initial
from lpjax._steps.scales import MAX_DISTANCE, SIGNIFICANT

# With a given step, f is evaluated at most this many steps from x.
_MAX_STEPS = 2
# A second estimate has its rungs between those of the first.
_OTHER_RUNGS = 0.46
# A change in f that is left after so many bisections, to a millionth, is a jump.
_JUMP_BISECTIONS = 20


class Estimates(NamedTuple):
    """Each array is (estimate, row, column), with NaN in the cells that an estimate leaves out.

    Attributes:
        gap: The distance to the slope at another step, where there are two slopes.
        step: The multiple of the row's vector by which x was moved.
        noise: That in f's values.
        code: That of the row's status.
    """

    value: np.ndarray
    error: np.ndarray
    gap: np.ndarray
    step: np.ndarray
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
        split = f.call.layout.split
        super().__init__(f, split(rows.combined(units)), split(numbers), rows.number)
        if f.step is not None:
            near, far, inward = self.domain.extents(self.dtype)
            most = _MAX_STEPS * f.step / (units * rows.largest_weights)
            ends = np.where(inward > 0, [-near, far], [-far, near]).clip(-most, most)
            sides: Any = tuple([end] for end in ends)
            self.domain = domain.around(self.call, bounds.Readings([sides], [True]))

    along = Objective.along

    def _at_centre(self) -> Centre:
        return Centre(self._columns.products(self.inner.centre.values), None, None)

    def at(self, parts: list[LinePoints]) -> tuple[list[Any], AnyArray]:
        values, spent = super().at(parts)
        return list(map(self._columns.products, values)), spent

    def changes(self, distances: AnyArray) -> np.ndarray:
        """Those of each column, at these distances along the first row."""
        line = AxisLines(self.call.layout, np.zeros(1, int), np.ones(1))  # type: ignore[arg-type]
        return self.at([LinePoints(line, 1, np.ravel(distances))])[0][0][0] - self.centre.values


@no_float_warnings
def estimate(grid: Grid, earlier: Estimates | None = None, flags: Any = None) -> Estimates:
    """All cells, at the default's cost; or after those, the flagged ones by a search each."""
    block, part = grid.around(np.ones(grid.shape, bool) if earlier is None else flags)
    f, rows, _ = part
    x = f.inputs.values[rows.first]
    h: Any = None if earlier is None else "adaptive"
    if f.step is not None:
        units, h = f.step / rows.largest_weights, 1.0
    elif not rows.are_axes:
        units = np.ones(rows.number)
    elif earlier is None:
        (units,) = initial.group_units([x], [np.maximum(abs(x), 1)], 1)
    else:
        units = f.inputs.typical_sizes[rows.first]
    units = units if earlier is None else _OTHER_RUNGS * units
    job = restrict.along_axes(Rows(part, units), validate({"h": h}))
    found = assess(job)
    value, error, other = (a[0].T for a in (found.measured.rows, found.error, found.other_rows))
    unit, step = units[:, None], job.design.stride * found.run.sample.step[0][:, None]
    slopes = value / unit, error / unit, np.nan_to_num(abs(value - other)) / unit
    fields = *slopes, step * unit, found.noise, found.statuses[0][:, None]
    new = np.full((len(fields), 1, *grid.shape), np.nan)
    for table, field in zip(new, fields, strict=True):
        table[0][block] = field
    return Estimates._make(new if earlier is None else np.concatenate([earlier, new], axis=1))


@no_float_warnings
def is_on_a_tread(cell: Grid, missing: float, slope: float, error: float, step: float) -> bool:
    """Whether f may have the `missing` slope after all, as a staircase with wide treads.

    A number inside f that is rounded coarsely, as tanh is near 1, makes one. On a tread the reading
    is that of a straight line. But f leaves that line by a jump, where it would otherwise leave it
    gradually or never. So this looks for a point off the line, and bisects towards it.
    """
    line = Rows(cell, np.ones(1))
    (near,), (far,), (inward,) = line.domain.extents(line.dtype)

    def excess(t: float) -> float:
        """f's distance from the line, as a move at the missing slope."""
        return np.nan_to_num((line.changes(t).item() - slope * t) / missing, posinf=0, neginf=0)

    farthest = cell.x_scales.item() * (MAX_DISTANCE if slope == 0 else 1)
    lengths = np.geomspace(step, farthest, 2 + int(abs(np.log(farthest / step))))
    moves = (t for a in lengths for t in (a, -a) if -near <= t * inward <= far)
    points = ((t, excess(t)) for t in moves)
    on, off = (0.0, 0.0), next(((t, a) for t, a in points if SIGNIFICANT * abs(a) > abs(t)), None)
    for _ in range(_JUMP_BISECTIONS):
        noise = SIGNIFICANT * error * step / abs(missing)
        if not (off and abs(off[1] - on[1]) > max(abs(off[0]) / SIGNIFICANT**2, noise)):
            return False
        middle = (t := (on[0] + off[0]) / 2), excess(t)
        on, off = (on, middle) if SIGNIFICANT * abs(middle[1]) > abs(t) else (middle, off)
    return True
