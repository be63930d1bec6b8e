"""Recognises the usual mistakes in a wrong derivative."""

import math
from collections.abc import Iterator

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._fronts.check_grads.cells import Cells
from lpjax._fronts.check_grads.claim import FACTOR, Claim
from lpjax._fronts.check_grads.function import is_transposed
from lpjax._fronts.check_grads.grid import Grid
from lpjax._fronts.check_grads.vectors import Groups, RealVector


def not_linear(claim: Claim) -> str:
    vector = "cotangent" if is_transposed(claim.mode) else "tangent"
    return (
        f"the rule is right for a {vector} of 1, but not for {FACTOR}. It may not multiply by the "
        f"{vector}"
    )


def transposed(grid: Grid, claim: Claim, cells: Cells, flags: np.ndarray) -> str | None:
    """The transpose that would make the claim right in the flagged cells, if there is one."""
    if not flags.any():
        return None
    block, part = grid.around(flags)
    f, inputs, outputs = part

    def fits(matrix: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            return (abs(matrix - cells.value[block]) <= cells.allowed[block])[flags[block]].all()

    candidates = [(Grid(f, a, outputs), name) for a, name in _transposes(f.inputs, inputs)]
    candidates += [(Grid(f, inputs, a), name) for a, name in _transposes(f.outputs, outputs)]
    for moved, name in candidates:
        if fits(claim.matrix(moved)):
            return f"a transpose. It would be right with the last two axes of {name} swapped"
    if (swapped := _swapped(part)) and fits(claim.matrix(swapped).T):
        return "a transpose. The Jacobian would be right with its rows and columns swapped"
    return None


def _span(vector: RealVector, groups: Groups) -> tuple[int, tuple[int, ...]] | None:
    """The first coordinate and the shape of the array in which `groups` lie, if there is one."""
    first, last = vector.array_of(groups.coordinates[[0, -1]])
    return (vector.starts[first], vector.call.layout.shapes[first]) if first == last else None


def _transposes(vector: RealVector, groups: Groups) -> Iterator[tuple[Groups, str]]:
    """`groups` in a transposed array. If that is not square it was reshaped, before or after."""
    start, shape = _span(vector, groups) or (0, ())
    for sides in [shape[-2:], shape[:-3:-1]] if len(shape) > 1 else []:
        places = np.arange(math.prod(shape)).reshape(-1, *sides).swapaxes(1, 2).ravel()
        moved = groups._replace(coordinates=start + places[groups.coordinates - start])
        yield moved, vector.name(start, whole_array=True)


def _swapped(grid: Grid) -> Grid | None:
    """With its outputs as inputs and its inputs as outputs, if their arrays are of one size."""
    f, inputs, outputs = grid
    a, b = _span(f.inputs, inputs), _span(f.outputs, outputs)
    if not (a and b and math.prod(a[1]) == math.prod(b[1])):
        return None
    return Grid(
        f,
        outputs._replace(coordinates=outputs.coordinates - b[0] + a[0], size=inputs.size),
        inputs._replace(coordinates=inputs.coordinates - a[0] + b[0], size=outputs.size),
    )


@no_float_warnings
def in_values(claimed: np.ndarray, value: np.ndarray, allowed: np.ndarray) -> str:
    """A mistake that relates the wrong numbers to the right ones."""

    def fits(candidate: np.ndarray) -> bool:
        return bool((abs(candidate - value) <= allowed).all())

    if not np.isfinite(claimed).all():
        return "the derivative is not finite, though f is smooth. Look for a `where` around a NaN"
    if not claimed.any():
        return "a missing term. The derivative is zero, as behind a `stop_gradient`"
    if fits(-claimed):
        return "the sign is wrong"
    if not value.any():
        return "f does not depend on that input, so the derivative should be zero"
    factor = claimed[sharpest := np.argmax(abs(value) / allowed)] / value[sharpest]
    shown = f"{factor:.{3 + int(np.clip(-np.log10(abs(factor - 1)), 0, 9))}g}"
    if len(value) == 1:
        return f"a factor of {shown}, or a missing term of {(value - claimed).item():.3g}"
    slack = allowed + abs(value / value[sharpest]) * allowed[sharpest]
    if (abs(claimed / factor - value) <= slack).all():
        return f"a constant factor. The derivative is {shown} times what it should be"
    offset = (value - claimed)[sharpest := np.argmin(allowed)]
    if (abs(claimed + offset - value) <= allowed + allowed[sharpest]).all():
        return f"a missing term. The derivative lacks a constant of {offset:.4g}"
    return "none that is simple. A term may be missing or wrong"
