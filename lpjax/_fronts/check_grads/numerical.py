"""Derivatives from values of f: along groups of inputs, for sums over groups of outputs."""

from typing import Any, NamedTuple

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE
from lpjax._fronts.check_grads.function import Function
from lpjax._fronts.check_grads.grid import Grid
from lpjax._fronts.check_grads.vectors import Groups, random_weights
from lpjax._fronts.estimate import lp_estimate
from lpjax._host.blackbox import blackbox
from lpjax._steps.scales import MAX_DISTANCE
from lpjax._steps.table import SIGNIFICANT
from lpjax.directions._coordinates import SEPARATE_AXES

# What still changes over the last of these intervals, a millionth of the first, is a jump.
_BISECTIONS = 20
# Four lengths give three readings of a power, which noise very rarely brings this close together.
_LENGTHS, _SAME_POWER = 3.0 ** -np.arange(4), 0.2
# Midway between the power of a kink and that of a smooth function.
_KINKED_POWER = 1.5


class Slopes(NamedTuple):
    """What `lp_estimate` found. Each array is (input group, output group), or broadcasts to it.

    Attributes:
        spread: The distance to the slope at another step, where the slope depends on the step.
        step: The multiple of each group's vector by which x was moved.
        status: The code of a `Status`.
        noise: The noise in f's values.
    """

    value: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    step: np.ndarray
    status: np.ndarray
    noise: np.ndarray


def estimate(grid: Grid, units: np.ndarray | None = None, **options: Any) -> Slopes:
    """`lp_estimate` takes f to vary on the scale max(1, |x|), with x measured in these `units`."""
    (f, inputs, outputs), x = grid, grid.f.inputs.values
    unit = np.ones(inputs.number)
    if units is not None and inputs.are_single:
        unit = units[inputs.coordinates]
    # A direction is as long as x is, so that the step sees a point of size 1.
    origin = x[inputs.coordinates] / unit if inputs.are_single else unit

    def restricted(stack: np.ndarray) -> np.ndarray:
        return f.values(inputs, (stack - origin) * unit, outputs.products)

    # `h` is the root mean square move, and only one axis moves at a time.
    (low, high), stride = reach(f, inputs), inputs.number**0.5
    if f.step is not None:
        step = f.step / inputs.reduced(np.maximum, abs(inputs.weights))
        low, high = np.maximum(low, -2 * step), np.minimum(high, 2 * step)
        options |= {"h": step / unit / stride}
    if np.isfinite([low, high]).any():
        options |= {"bounds": (origin + low / unit, origin + high / unit)}
    function = blackbox(restricted, vectorized=True, progress=False)
    function.eps = f.eps
    found = lp_estimate(function, directions=SEPARATE_AXES, **options)(origin)
    return _as_slopes(found, unit[:, None], stride)


@no_float_warnings
def _as_slopes(found: Any, unit: np.ndarray, stride: float) -> Slopes:
    value, error, other, step, status = (
        np.reshape(np.asarray(array), (-1, len(unit))).T
        for array in (found.grad, found.error, found.other_grad, found.h, found.statuses.code)
    )
    spread = np.nan_to_num(abs(value - other))
    noise = np.ravel(found.noise)[None]
    return Slopes(value / unit, error / unit, spread / unit, stride * step * unit, status, noise)


def reach(f: Function, inputs: Groups) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest multiple of each vector that stays within the bounds."""
    members = inputs.coordinates
    low, high = ((end[members] - f.inputs.values[members]) / inputs.weights for end in f.bounds)
    return (
        inputs.reduced(np.maximum, np.minimum(low, high)),
        inputs.reduced(np.minimum, np.maximum(low, high)),
    )


def difference(f: Function, line: Groups, step: float) -> np.ndarray:
    """The slope of every output along one vector, from two evaluations at a known step."""
    (low,), (high,) = reach(f, line)
    formula = CENTRAL_DIFFERENCE
    if min(-low, high) < step:
        formula, step = formula.one_sided, min(step, high) if high > -low else max(-step, low)
    values = f.values(line, step * np.array(formula.nodes)[:, None])
    with np.errstate(all="ignore"):
        return np.dot(formula.weights, values - f.outputs.values) / step


def kinked_outputs(f: Function, outputs: Groups) -> np.ndarray:
    """Which have a kink, a cusp or a jump at x, from one line that moves all inputs.

    On it, f(x + t) + f(x − t) − 2 f(x) is then a power of t below the second. Noise is no power.
    """
    x, (low, high) = f.inputs.values, f.bounds
    sizes = f.eps ** (1 / 3) * f.inputs.own_sizes if f.step is None else f.step
    with np.errstate(all="ignore"):
        sizes = np.fmin(sizes, np.minimum(x - low, high - x))
    weights = sizes * random_weights(len(x), seed=4)
    line = Groups(np.arange(len(x)), weights, np.array([0, len(x)]), len(x))
    values = f.values(line, np.r_[0, _LENGTHS, -_LENGTHS][:, None], outputs.products)
    with np.errstate(all="ignore"):
        even = (values[1:] - values[0]).reshape(2, len(_LENGTHS), -1).sum(axis=0)
        powers = np.log(even[:-1] / even[1:]) / np.log(_LENGTHS[0] / _LENGTHS[1])
        is_power = (np.ptp(powers, axis=0) < _SAME_POWER) & (powers.max(axis=0) < _KINKED_POWER)
        return is_power & (abs(even[-1]) > SIGNIFICANT * f.eps * abs(values[0]))


def is_on_a_stair(cell: Grid, found: Slopes, claimed: float) -> bool:
    """Whether f may have the `claimed` slope, but in stairs that are wider than the step.

    That happens when a number inside f is rounded coarsely, as tanh is near 1. f then leaves the
    line that was `found` by a jump, which makes up for the missing slope. Otherwise it leaves that
    line gradually, or never.
    """
    (f, line, output), missing = cell, claimed - found.value
    (low,), (high,) = reach(f, line)

    def share(t: float) -> float:
        """Of the missing slope, in f's change over t."""
        (change,) = f.values(line, np.array([[t]]), lambda y: output.products(y - f.outputs.values))
        return (change.item() / t - found.value) / missing if np.isfinite(change) else 0.0

    farthest = cell.units.item() * (MAX_DISTANCE if found.value == 0 else 1)
    lengths = np.geomspace(found.step, farthest, 2 + int(abs(np.log(farthest / found.step))))
    moves = (t for length in lengths for t in (length, -length) if low <= t <= high)
    outside, beyond = next(
        ((t, a) for t in moves if abs(a := share(t)) > 1 / SIGNIFICANT), (0.0, 0.0)
    )
    inside, before = 0.0, 0.0
    for _ in range(_BISECTIONS):
        jump = abs(missing * (beyond * outside - before * inside))
        if not jump > max(
            abs(missing * outside) / SIGNIFICANT**2, SIGNIFICANT * found.error * found.step
        ):
            return False
        if abs(a := share(middle := (inside + outside) / 2)) > 1 / SIGNIFICANT:
            outside, beyond = middle, a
        else:
            inside, before = middle, a
    return True
