"""The message for a wrong derivative: the entries at fault, and the likely mistake."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._check_grads.cells import MARGIN, REQUIRED_RESOLUTION, Cells
from lpjax._check_grads.claim import VECTOR_SCALE
from lpjax._check_grads.function import FlatTree, is_reverse
from lpjax._check_grads.grid import Grid, Groups, Index

# A message lists at most this many entries, and this many arrays.
MAX_LISTED = 8


class _WrongCell(NamedTuple):
    """`array` is the number of the array of x that the cell belongs to."""

    cells: Cells
    place: Index
    array: int
    claimed: float
    is_right_unscaled: bool


def wrong_derivative(cells: Cells, entries: Sequence[Cells] = ()) -> AssertionError:
    """`entries` are those that bisection has found, if the cells are sums."""
    claim, grid, x = cells.claim, cells.grid, cells.grid.f.inputs
    if entries:
        flags, wrong = cells.suspect, [_wrong_cells(entry)[0] for entry in entries]
        extent = "these entries" + (", and perhaps more" if len(entries) == MAX_LISTED else "")
    else:
        flags, wrong = cells.wrong, _wrong_cells(cells)
        extent = f"{len(wrong)} of {flags.size} {grid.kind}"
    lines = [f"The derivative from {claim.title} is wrong in {extent}:"]
    lines += [f"  {described(cell.cells, cell.place, cell.claimed)}" for cell in wrong[:MAX_LISTED]]
    if len(wrong) > MAX_LISTED:
        lines.append(f"  and {len(wrong) - MAX_LISTED} more")

    for array in list(dict.fromkeys(cell.array for cell in wrong))[:MAX_LISTED]:
        in_array = flags & (x.array_of(grid.inputs.first) == array)[:, None]
        pattern = _pattern(cells, in_array, [cell for cell in wrong if cell.array == array])
        name = x.name(x.call.layout.starts[array], whole_array=True)
        lines.append(f"Pattern in {name}: {pattern}.")
    if all(map(_is_slight, wrong)):
        lines.append(
            "The differences are small. If f is a solver, tighten its tolerance. If the rule is "
            "meant to be approximate, pass `rtol` or `atol`."
        )
    return AssertionError("\n".join(lines))


def _wrong_cells(cells: Cells) -> list[_WrongCell]:
    """Evaluates the rule again without `VECTOR_SCALE`, to tell whether it is linear in its vector.

    Where that result is wrong too it is the one shown, since it is what `jax.grad` gives the user.
    """
    grid = cells.grid
    unscaled = cells.claim.matrix(grid, scale=1)
    with np.errstate(all="ignore"):
        allowed = np.minimum(cells.allowed, cells.discrepancy / MARGIN)
        is_right = abs(unscaled - cells.value) < allowed
    claimed = np.where(is_right, cells.claimed, unscaled)
    order = cells.ranked(cells.wrong, claimed)
    arrays = grid.f.inputs.array_of(grid.inputs.first)
    return [_WrongCell(cells, at, arrays[at[0]], claimed[at], is_right[at]) for at in order]


def _is_slight(cell: _WrongCell) -> bool:
    """Beside the entry itself; or beside the others, if one of the two numbers is zero."""
    value, scale = cell.cells.value[cell.place], cell.cells.scale[cell.place]
    size = abs(value) if value and cell.claimed and cell.cells.grid.is_entrywise else scale
    return abs(cell.claimed - value) < REQUIRED_RESOLUTION / MARGIN * size


def described(cells: Cells, index: Index, claimed: float) -> str:
    f, line, output = cells.grid.cell(*index)
    value, error = cells.value[index], cells.error[index]
    return (
        f"d {group_name(f.outputs, output)} / d {group_name(f.inputs, line)}: it is "
        f"{_rounded(claimed, error)}, but values of f give {_rounded(value, error)} ± {error:.2g}"
    )


def group_name(tree: FlatTree, group: Groups) -> str:
    first, last = map(tree.name, group.coordinates[[0, -1]])
    return first if first == last else f"({first} … {last})"


@no_float_warnings
def _rounded(number: float, error: float) -> str:
    """`number` with its digits down to the size of the error, but with three to ten of them."""
    digits = np.clip(np.nan_to_num(np.log10(np.abs(number) / error)) + 2, 3, 10)
    return f"{number + 0:.{int(digits)}g}"  # Adding 0 turns −0 into 0.


def _pattern(cells: Cells, flags: np.ndarray, wrong: Sequence[_WrongCell]) -> str:
    """The likely mistake in one array of x, whose cells in the grid are flagged."""
    if all(cell.is_right_unscaled for cell in wrong):
        vector = "cotangent" if is_reverse(cells.claim.mode) else "tangent"
        return (
            f"the rule is right for a {vector} of 1, but not for {VECTOR_SCALE}. It may not "
            f"multiply by the {vector}"
        )
    claimed = np.array([cell.claimed for cell in wrong])
    value = np.array([cell.cells.value[cell.place] for cell in wrong])
    allowed = np.array([cell.cells.allowed[cell.place] for cell in wrong])
    return (
        _transpose_pattern(cells, flags)
        or _triangle_pattern(wrong, claimed, value, allowed)
        or _value_pattern(claimed, value, allowed)
    )


@no_float_warnings
def _triangle_pattern(
    wrong: Sequence[_WrongCell], claimed: np.ndarray, value: np.ndarray, allowed: np.ndarray
) -> str | None:
    """Of a symmetric matrix, one side has twice the derivative and the other has none."""
    x, array = wrong[0].cells.grid.f.inputs, wrong[0].array
    matrix, grids = x.call.layout.split(x.values)[array], [cell.cells.grid for cell in wrong]
    is_square = matrix.ndim > 1 and matrix.shape[-1] == matrix.shape[-2]
    if not (is_square and np.allclose(matrix, matrix.mT, atol=0) and grids[0].inputs.are_axes):
        return None
    places = np.array([cell.cells.grid.inputs.first[cell.place[0]] for cell in wrong])
    *_, row, column = np.unravel_index(places - x.call.layout.starts[array], matrix.shape)
    for side, factor in ("lower", 1 + np.sign(row - column)), ("upper", 1 + np.sign(column - row)):
        if (abs(value - factor * claimed) <= allowed).all():
            return (
                f"f reads only the {side} triangle of this symmetric matrix, and the derivative is "
                "for both. Check `f((a + a.T) / 2)` instead"
            )
        if (abs(claimed - factor * value) <= 2 * allowed).all():
            return f"the derivative is for the {side} triangle alone, but f reads both"
    return None


def _transpose_pattern(cells: Cells, flags: np.ndarray) -> str | None:
    """The transpose that would make the derivative right in the flagged cells, if there is one."""
    if not flags.any():
        return None
    block, part = cells.grid.around(flags)
    f, inputs, outputs = part

    @no_float_warnings
    def fits(matrix: np.ndarray) -> bool:
        is_close = abs(matrix - cells.value[block]) <= cells.allowed[block]
        return is_close[flags[block]].all()

    candidates = [(Grid(f, a, outputs), name) for a, name in _transposes(f.inputs, inputs)]
    candidates += [(Grid(f, inputs, a), name) for a, name in _transposes(f.outputs, outputs)]
    for moved, name in candidates:
        if fits(cells.claim.matrix(moved)):
            return f"a transpose. It would be right with the last two axes of {name} swapped"
    if (swapped := _swapped(part)) and fits(cells.claim.matrix(swapped).T):
        return "a transpose. The Jacobian would be right with its rows and columns swapped"
    return None


def _common_array(tree: FlatTree, groups: Groups) -> tuple[int, tuple[int, ...]] | None:
    """The first coordinate and the shape of the array in which `groups` lie, if there is one."""
    first, last = tree.array_of(groups.coordinates[[0, -1]])
    layout = tree.call.layout
    return (layout.starts[first], layout.shapes[first]) if first == last else None


def _transposes(tree: FlatTree, groups: Groups) -> Iterator[tuple[Groups, str]]:
    """`groups` with the last two axes of their array swapped, and the name of that array."""
    start, shape = _common_array(tree, groups) or (0, ())
    if len(shape) < 2:
        return
    # A transposed array that is not square must have been reshaped, either before or after.
    for sides in (shape[-2], shape[-1]), (shape[-1], shape[-2]):
        places = np.arange(math.prod(shape)).reshape(-1, *sides).swapaxes(1, 2).ravel()
        moved = groups._replace(coordinates=start + places[groups.coordinates - start])
        yield moved, tree.name(start, whole_array=True)


def _swapped(grid: Grid) -> Grid | None:
    """The grid with its inputs and outputs exchanged, if their arrays are of one size."""
    f, inputs, outputs = grid
    in_x, in_f = _common_array(f.inputs, inputs), _common_array(f.outputs, outputs)
    if not (in_x and in_f and math.prod(in_x[1]) == math.prod(in_f[1])):
        return None
    shift = in_x[0] - in_f[0]
    return Grid(
        f,
        outputs._replace(coordinates=outputs.coordinates + shift, size=inputs.size),
        inputs._replace(coordinates=inputs.coordinates - shift, size=outputs.size),
    )


@no_float_warnings
def _value_pattern(claimed: np.ndarray, value: np.ndarray, allowed: np.ndarray) -> str:
    """A simple relation between the claimed numbers and the right ones."""
    if not np.isfinite(claimed).all():
        return "the derivative is not finite, though f is smooth. Look for a `where` around a NaN"
    if not claimed.any():
        return "a missing term. The derivative is zero, as behind a `stop_gradient`"
    if (abs(claimed + value) <= allowed).all():
        return "the sign is wrong"
    if not value.any():
        return "f does not depend on that input, so the derivative should be zero"
    # A factor or an offset is read from the most precise entry, and tried on the others.
    best = np.argmax(abs(value) / allowed)
    factor = claimed[best] / value[best]
    digits = 3 + int(np.clip(-np.log10(abs(factor - 1)), 0, 9))  # Enough to tell it from 1.
    if len(value) == 1:
        return f"a factor of {factor:.{digits}g}, or a missing term of {(value - claimed)[0]:.3g}"
    if (abs(claimed / factor - value) <= allowed + abs(value / value[best]) * allowed[best]).all():
        return f"a constant factor. The derivative is {factor:.{digits}g} times what it should be"
    best = np.argmin(allowed)
    offset = value[best] - claimed[best]
    if (abs(claimed + offset - value) <= allowed + allowed[best]).all():
        return f"a missing term. The derivative lacks a constant of {offset:.4g}"
    return "none that is simple. A term may be missing or wrong"
