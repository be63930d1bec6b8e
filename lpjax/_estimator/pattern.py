"""`pattern=P`: columns that share no row are probed together, as Curtis, Powell and Reid do."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np
import scipy

from lpjax._base.arguments import Call
from lpjax._base.checks import is_traced
from lpjax._base.layout import Vector, flattened
from lpjax._base.namespace import compiled, namespace, no_float_warnings, scattered
from lpjax._estimator import pipeline, restrict
from lpjax._estimator.options import Settings
from lpjax._estimator.pipeline import Run
from lpjax._estimator.probe import Prober
from lpjax._evaluation.objective import sizes
from lpjax._evaluation.restricted import one_group
from lpjax._steps.fixed import Given
from lpjax._steps.protocol import Step
from lpjax._steps.verdict import Trouble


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

    def coloured(self, call: Call) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        d, shape = call.layout.d, self.given.shape
        is_like_x = len(call.x) == 1 and shape[len(shape) - call.x[0].ndim :] == call.x[0].shape
        if any(call.is_complex) or not (is_like_x or (len(shape) == 2 and shape[1] == d)):
            raise ValueError(
                f"`pattern` has shape {shape}, but needs a row for each output, and a column for "
                f"each of the {d} inputs, which must be real."
            )
        return _coloured(self, d)


def refuse_guess(guess: Any) -> None:
    if guess is not None:
        raise TypeError(
            "`guess` does not apply, because `pattern` leaves no sampling error for it to reduce. "
            "Leave it out."
        )


@functools.lru_cache(4)
def _coloured(pattern: Pattern, d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The row and column of each entry; each column's colour, the first that is free; the rows."""
    given = pattern.given
    if pattern.sparse_type and given.format == "dia":  # Its conversions drop the zeros it stores.
        given = type(given)((np.ones(given.data.shape), given.offsets), given.shape)
    matrix = scipy.sparse.csc_array(
        given if pattern.sparse_type else given.reshape(-1, d) != 0, copy=True
    )
    matrix.sum_duplicates()
    taken, colours, rows = [0] * matrix.shape[0], [], matrix.indices.tolist()
    for start, stop in itertools.pairwise(matrix.indptr.tolist()):
        used = functools.reduce(int.__or__, (taken[row] for row in rows[start:stop]), 0)
        free = ~used & (used + 1)
        for row in rows[start:stop]:
            taken[row] |= free
        colours.append(free.bit_length() - 1)
    columns = np.repeat(np.arange(d), np.diff(matrix.indptr))
    return matrix.indices, columns, np.array(colours, np.int32), matrix.shape[0]


class Compressed:
    """One call's Jacobian, between a column for each colour and a column for each input."""

    def __init__(self, pattern: Pattern, call: Call, settings: Settings) -> None:
        self._rows, self._columns, self.colours, outputs = pattern.coloured(call)
        self._call, self._shape, self.sparse_type = (
            call,
            (outputs, call.layout.d),
            pattern.sparse_type,
        )
        self._objective, units = restrict.objective_and_units(call, settings)
        if self.sparse_type and is_traced((self._objective.centre.values, units)):
            raise TypeError(
                "A SciPy sparse `pattern` gives a SciPy result, which JAX cannot trace. Call this "
                "outside `jit` and `vmap`, or pass `pattern.toarray()`."
            )
        if len(self._objective.centre.values) != outputs:
            raise ValueError(
                f"`pattern` has {outputs} rows, but f has {self._objective.output_size} outputs. "
                "Give it a row for each output, and a column for each input."
            )
        if not isinstance(settings.step, Given) and self._objective.eps < 1e-10:
            units = _following_small_inputs(call.x, units)
        domain = self._objective.domain
        self.units = domain.oriented(units) if domain.has_edges else units

    def plan(self, settings: Settings) -> tuple[Settings, Step, Prober]:
        name, colours = self._call.names(), self.colours

        def group(colour: int) -> str:
            return f"the group of columns with {name(int(np.argmax(colours == colour)))}"

        groups, count = self._call.layout.split(colours), int(colours.max(initial=0)) + 1
        return restrict.plan(self._objective, settings, self.units, groups, count, group)

    def entries(self, rows: Vector) -> jax.Array:
        """The pattern's entries, from rows with a column for each colour."""
        return _entries(rows[0], self.units, self._rows, self._columns, self.colours)

    def jacobian(self, entries: jax.Array) -> Any:
        if self.sparse_type:
            return self.sparse_type((np.array(entries), (self._rows, self._columns)), self._shape)
        dense = scattered("add", 0, self._shape, (self._rows, self._columns), entries)
        return self._call.as_jacobian(self._call.layout.split(dense), self._objective.output)

    @no_float_warnings
    def in_units_of_x(self, trouble: Trouble) -> Trouble:
        """Each colour's two slopes, as entries of the column that has them."""
        unit = _units_at(trouble.output, self.units, self._rows, self._columns, self.colours)
        return trouble.rescaled(1 / unit, abs(unit))

    @no_float_warnings
    def moves(self, run: Run, step: Vector | None = None) -> Vector:
        """How far each coordinate moved, or would move at `step`."""
        lengths = (step or run.sample.step)[0][self.colours] * run.probe.design.stride
        return self._call.layout.split(lengths * flattened(self.units))

    def omits_entries(
        self, run: Run, entries: jax.Array, errors: jax.Array
    ) -> tuple[jax.Array, Any]:
        """Whether a line with uneven moves belies the Jacobian; and the evaluations spent."""
        call, moves = self._call, flattened(self.moves(run))
        moves = moves * np.random.default_rng(0).uniform(0.3, 1, len(moves)).astype(call.dtype)
        given = dataclasses.replace(run.settings, step=Given(1.0), sigma=1.0)
        line = pipeline.start(
            *restrict.plan(
                self._objective, given, call.layout.split(moves), one_group(call.x), 1, str
            )
        )
        found = pipeline.measurement(line).rows[0][:, 0]
        terms = entries, errors, moves[self._columns], self._rows
        misses = _misses(self._objective.eps, found, self._objective.centre.values, *terms)
        return misses, line.sample.spent


@compiled("eps")
def _misses(
    eps: float,
    found: jax.Array,
    centre: jax.Array,
    entries: jax.Array,
    errors: jax.Array,
    moves: jax.Array,
    rows: Any,
) -> jax.Array:
    """Whether any output changes along a line by other than the sum of its entries' parts."""
    total = functools.partial(scattered, "add", 0, found.shape, rows)
    allowed = total((10 * errors + eps**0.3 * abs(entries)) * abs(moves))
    allowed = allowed + 30 * eps * abs(centre[:, 0]).astype(found.dtype)
    return (abs(found - total(entries * moves)) > allowed).any()


@compiled()
def _following_small_inputs(x: Vector, units: Vector) -> Vector:
    """A small x hints at a small scale; a group is checked as one, so only as far as is safe."""
    xp = namespace(x)
    luck = min(max(sum(part.size for part in x) / 100, 1), 100)
    pairs = zip(sizes(x, units[0].dtype), units, strict=True)
    return [xp.where(size > 0, xp.clip(70 * luck * size, 1e-4, unit), unit) for size, unit in pairs]


@compiled()
def _units_at(output: jax.Array, units: Vector, rows: Any, columns: Any, colours: Any) -> jax.Array:
    """For each colour, the unit of its one column that has an entry in the row `output`."""
    xp = namespace(output)
    colour, unit = colours[columns], flattened(units)[columns]
    in_row = xp.where(rows.astype(np.int32) == output[colour], unit, 0)
    found = scattered("add", 0, output.shape, colour, in_row)
    return xp.where(found == 0, 1, found)[:, None]


@compiled()
def _entries(
    compressed: jax.Array, units: Vector, rows: Any, columns: Any, colours: Any
) -> jax.Array:
    xp = namespace(compressed)
    unit = flattened(units)[columns]
    return xp.where(unit == 0, 0, compressed[rows, colours[columns]] / xp.where(unit == 0, 1, unit))
