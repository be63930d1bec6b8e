"""`pattern=P`: columns that share no row are probed together, as Curtis, Powell and Reid do."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy

from lpjax._base.arguments import Call
from lpjax._base.checks import is_traced
from lpjax._base.layout import Vector, joined
from lpjax._base.namespace import compiled, namespace, scattered
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._estimator import restrict
from lpjax._estimator.options import Settings
from lpjax._estimator.pipeline import Job, Run
from lpjax._estimator.problems import Diagnosis
from lpjax._evaluation.restricted import Restricted, along_one_line
from lpjax._evaluation.values import magnitude
from lpjax._steps import initial
from lpjax._steps.scales import SIGNIFICANT, has_spare_digits, rounding
from lpjax._steps.step import Given

# The test of a pattern allows ε to this power of each term for truncation. Empirical.
_TRUNCATION_POWER = 0.3


class Colouring(NamedTuple):
    """The row and the column of each entry, the colour of each column, and the number of rows."""

    rows: AnyArray
    columns: AnyArray
    colours: AnyArray
    outputs: int


class Pattern:
    """Where a Jacobian can be non-zero. A zero that a sparse matrix stores counts."""

    def __init__(self, pattern: Any) -> None:
        if is_traced(pattern):
            raise TypeError(
                "`pattern` sets the number of evaluations, so it cannot be traced. Close over it."
            )
        self.sparse_type: Any = None
        if scipy.sparse.issparse(pattern):
            if pattern.ndim != 2:
                raise ValueError(
                    f"A sparse `pattern` must be a matrix, but it has shape {pattern.shape}. For "
                    "one output, pass `pattern.reshape(1, -1)`."
                )
            is_matrix = scipy.sparse.isspmatrix(pattern)
            self.sparse_type = scipy.sparse.csr_matrix if is_matrix else scipy.sparse.csr_array
        elif (pattern := np.asarray(pattern)).dtype.kind not in "biuf":
            raise TypeError(
                "`pattern` must be one array of booleans or numbers, or a SciPy sparse matrix."
            )
        self.given = pattern

    def colouring(self, call: Call) -> Colouring:
        d, shape = call.layout.d, self.given.shape
        own = np.shape(call.leaves[call.moving[0]]) if len(call.moving) == 1 else None
        is_like_x = own is not None and shape[len(shape) - len(own) :] == own
        if any(call.is_complex) or not (is_like_x or (len(shape) == 2 and shape[1] == d)):
            raise ValueError(
                f"`pattern` has shape {shape}, but needs a row for each output, and a column for "
                f"each of the {d} inputs, which must be real."
            )
        return _greedy_colouring(self, d)


@functools.lru_cache(4)
def _greedy_colouring(pattern: Pattern, d: int) -> Colouring:
    """Gives each column the first colour that none of its rows has yet."""
    given = pattern.given
    if pattern.sparse_type and given.format == "dia":  # Its conversions drop the zeros it stores.
        given = type(given)((np.ones(given.data.shape), given.offsets), given.shape)
    matrix = scipy.sparse.csc_array(
        given if pattern.sparse_type else given.reshape(-1, d) != 0, copy=True
    )
    matrix.sum_duplicates()
    # The colours that each row has taken are the bits of an integer.
    taken, colours, rows = [0] * matrix.shape[0], [], matrix.indices.tolist()
    for start, stop in itertools.pairwise(matrix.indptr.tolist()):
        used = functools.reduce(int.__or__, (taken[row] for row in rows[start:stop]), 0)
        free = ~used & (used + 1)
        for row in rows[start:stop]:
            taken[row] |= free
        colours.append(free.bit_length() - 1)
    columns = np.repeat(np.arange(d), np.diff(matrix.indptr))
    return Colouring(matrix.indices, columns, np.array(colours, np.int32), matrix.shape[0])


class Compressed:
    """One call's Jacobian, between a column for each colour and a column for each input.

    Attributes:
        job: The estimate with a column for each colour.
        units: How far each input moves when its colour moves by 1.
    """

    def __init__(self, pattern: Pattern, call: Call, settings: Settings) -> None:
        self._call, self._sparse_type = call, pattern.sparse_type
        self.colouring = pattern.colouring(call)
        objective, units = restrict.objective_and_units(call, settings)
        if pattern.sparse_type and (call.members or is_traced((objective.centre.values, units))):
            raise TypeError(
                "A SciPy sparse `pattern` gives a SciPy result, which JAX cannot trace. Call this "
                "outside `jit` and `vmap`, or pass `pattern.toarray()`."
            )
        if objective.centre.values.shape[-1] != self.colouring.outputs:
            raise ValueError(
                f"`pattern` has {self.colouring.outputs} rows, but f has {objective.output_size} "
                "outputs. Give it a row for each output, and a column for each input."
            )
        if settings.h is None and has_spare_digits(objective.eps) and not settings.replications:
            units = initial.group_units(call.x, units, call.layout.d)
        self._objective, domain = objective, objective.domain
        self.units = domain.inward_offset(units) if domain.has_edges else units
        self._unit = joined(self.units, call.layout)
        self.job = self._job(settings)

    def _job(self, settings: Settings) -> Job:
        name_of_input, colours = self._call.names(), self.colouring.colours

        def name(colour: int) -> str:
            return f"the group of columns with {name_of_input(int(np.argmax(colours == colour)))}"

        groups, count = self._call.layout.split(colours), int(colours.max(initial=0)) + 1
        restricted = Restricted(self._objective, self.units, groups, count, name)
        return restrict.along_axes(restricted, settings)

    def entries(self, rows: Vector) -> Array:
        """The pattern's entries, from rows with a column for each colour."""
        return _entries(rows[0], self._unit, self.colouring)

    def jacobian(self, entries: Array) -> PyTree:
        """The Jacobian with these entries, as the caller gets it."""
        places, shape = self.colouring[:2], (self.colouring.outputs, self._call.layout.d)
        if self._sparse_type:
            return self._sparse_type((np.array(entries, self._call.dtype), places), shape)
        dense = scattered("add", 0, shape, places, entries)
        return self._call.as_jacobian(self._call.layout.split(dense), self._objective.output)

    def in_units_of_x(self, found: Diagnosis) -> Diagnosis:
        """Each colour's two slopes, as entries of the column that has them."""
        unit = _units_at(found.output, self._unit, self.colouring)
        return found.rescaled(1 / unit, abs(unit))

    def moves(self, step: Vector) -> Vector:
        """How far each input moves, at this step for the colours."""
        lengths = step[0][..., self.colouring.colours] * self.job.design.stride
        return self._call.layout.split(lengths * self._unit)

    def is_incomplete(self, run: Run, entries: Array, errors: Array) -> tuple[Array, Array]:
        """Whether f depends on inputs that the pattern leaves out; and the evaluations spent.

        All inputs are moved at once, by uneven fractions of their steps. Such an input then changes
        an output by another amount than the column that it was mistaken for would.
        """
        call, objective = self._call, self._objective
        fractions = np.random.default_rng(0).uniform(0.3, 1, call.layout.d).astype(call.dtype)
        moves = joined(self.moves(run.sample.step), call.layout) * fractions
        settings = dataclasses.replace(
            run.settings, step=Given(1.0), sigma=1.0, remember=False, previous=None
        )
        line = along_one_line(objective, call.layout.split(moves))
        test = restrict.along_axes(line, settings).run()
        change = test.measurement().rows[0][..., 0]
        terms = entries, errors, moves[..., self.colouring.columns], self.colouring.rows
        return _differs(objective.eps, change, objective.centre.values, *terms), test.sample.spent


@compiled("eps")
def _differs(
    eps: float,
    change: Array,
    centre: Array,
    entries: Array,
    errors: Array,
    moves: Array,
    rows: Array,
) -> Array:
    """Whether the `change` in any output differs from the sum of its entries times their moves."""
    total = functools.partial(scattered, "add", 0, change.shape[-1:], rows)
    atol = total((SIGNIFICANT * errors + eps**_TRUNCATION_POWER * abs(entries)) * abs(moves))
    atol = atol + SIGNIFICANT**2 * rounding(eps, magnitude(centre, change.dtype))
    return (abs(change - total(entries * moves)) > atol).any(axis=-1)


@compiled()
def _units_at(output: Array, units: Array, colouring: Colouring) -> Array:
    """For each colour, the unit of its one column that has an entry in the row `output`."""
    xp, (rows, columns, colours, _) = namespace(output), colouring
    colour, unit = colours[columns], units[..., columns]
    in_row = xp.where(rows.astype(np.int32) == output[..., colour], unit, 0)
    found = scattered("add", 0, output.shape[-1:], colour, in_row)
    return xp.where(found == 0, 1, found)[..., None]


@compiled()
def _entries(compressed: Array, units: Array, colouring: Colouring) -> Array:
    xp, (rows, columns, colours, _) = namespace(compressed), colouring
    unit, found = units[..., columns], compressed[..., rows, colours[columns]]
    return xp.where(unit == 0, 0, found / xp.where(unit == 0, 1, unit))
