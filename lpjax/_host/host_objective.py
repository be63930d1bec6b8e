"""Evaluating a `blackbox` along lines, whether those are NumPy's, JAX's or traced."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import batch, containers, loops
from lpjax._base.arguments import Call
from lpjax._base.batch import Batched
from lpjax._base.checks import is_traced, is_typed_key
from lpjax._base.factored import formed
from lpjax._base.layout import Vector, flattened, unflattened
from lpjax._base.namespace import compiled, namespace
from lpjax._base.types import Array, PyTree
from lpjax._evaluation import domain, limbs
from lpjax._evaluation.bounds import Readings
from lpjax._evaluation.objective import (
    AxisLines,
    Centre,
    LinePoints,
    Lines,
    Objective,
    Reduce,
    unreduced,
)
from lpjax._host import callback
from lpjax._host.blackbox import Blackbox
from lpjax._host.copies import in_numpy, to_numpy
from lpjax._host.points import Block, Context, Points, spans

# Directions that JAX sends at once: enough to keep many workers busy, within about 100 MB.
_TRANSFER_ENTRIES = 2**23
# However large x is, a round has this many directions, so that workers can share it.
_MIN_TRANSFER = 16

_Operands = tuple[Context, list[Block]]


class HostObjective(Objective):
    """Sends lines to the host in blocks, and gets back the values of fn as `limbs`."""

    # The structure, shapes and dtypes of the last output that was validated.
    _validated: tuple | None = None

    def __init__(
        self,
        call: Call,
        bounds: Readings | None,
        batch_size: int | None,
        *,
        drops: bool,
        trusts_eps: bool,
    ) -> None:
        super().__init__(call, domain.around(call, bounds), trusts_eps=trusts_eps)
        self._batch_size, self._drops = batch_size, drops
        self._blackbox = cast(Blackbox, call.f)
        self.eps = self._blackbox.eps
        self._context = Context(call.leaves, list(call.others.values()), bounds)
        if call.x_in_numpy and call.members is None:
            self._context = in_numpy(self._context)
        self._signature = callback.signature(list(call.arguments.values()))

    def representable(self, step: Vector, stride: float) -> Vector:
        return _zero_if_unresolvable(step, self.call.x, self.eps / (2 * stride))

    def _on_host(self, fn: callback.Hosted, blocks: list[Block], shapes: Callable) -> PyTree:
        """`callback.on_host` for the context and `blocks`, unless this runs there already."""
        if not self.call.x_in_numpy:
            return callback.on_host(fn, (self._context, blocks), shapes)
        if self.call.members is not None:
            shapes()  # This fixes the output's shapes, which an empty batch could not show.
        return fn((self._context, blocks), self.call.members)

    def _at_centre(self) -> Centre:
        def evaluate(operands: _Operands, members: int | None) -> tuple[Any, PyTree]:
            results = self._evaluate(self._points(operands, members))
            values = self._as_limbs(results)
            auxes = [self.split_aux(result)[1] for result in results]
            if members is None:
                return values[0], auxes[0]
            return batch.from_rows(values), callback.stacked(auxes, shapes()[1])

        @functools.cache
        def shapes() -> PyTree:
            aux = self._declare_output(with_aux=True)
            return self._values_shape(), callback.shapes_of(aux)

        values, aux = self._on_host(evaluate, [self._x_itself], shapes)
        return Centre(values, unflattened(values[:, 0], self.output), aux)

    def values_at_x(self, *, tolerant: bool) -> Any:
        """Evaluates `centre.values` for a batch in NumPy, and records the shapes of f's output."""
        operands = self._context, [self._x_itself]
        return self._evaluate_blocks([tolerant], operands, self.call.members)[0][0, 0]

    def set_centre(self, values: Array, output: PyTree) -> None:
        """Spares the evaluation at x, given its float64 value for each output, and their shapes."""
        self.check_output(output)
        self.centre = Centre(values[:, None], unflattened(values, output), None)

    @property
    def _x_itself(self) -> Block:
        return Block(np.zeros((1, self.call.layout.d)), np.ones((1, 1)), True)

    def along(
        self,
        lines: Lines,
        count: int,
        nodes: Any,
        active: Any = None,
        reduce: Reduce = unreduced,
        *,
        tolerant: bool = False,
    ) -> tuple[Any, Any]:
        shape = count, np.shape(nodes)[-1]
        active = True if active is None else active

        def evaluate_lines(indices: Array) -> Array:
            block = self._block(lines, shape, nodes, active, indices)
            return self._values([block], [tolerant or self._drops])[0]

        numbers: Any = np.arange(count, dtype=np.int32)
        values = loops.map_chunks(evaluate_lines, numbers, self._lines_per_round(count))
        xp = namespace(active) if is_traced(active) else np
        return reduce(values, numbers), xp.broadcast_to(active, shape).sum(dtype=np.int32)

    def at(self, parts: list[LinePoints]) -> tuple[list[Any], Any]:
        if any(len(a.nodes) > self._lines_per_round(len(a.nodes)) for a in parts):
            return super().at(parts)
        blocks, spent = [], 0
        for part in parts:
            shape, active = part.nodes.shape, True if part.active is None else part.active
            numbers: Any = np.arange(shape[0], dtype=np.int32)
            blocks.append(self._block(part.lines, shape, part.nodes, active, numbers))
            xp = namespace(active) if is_traced(active) else np
            spent = spent + xp.broadcast_to(active, shape).sum(dtype=np.int32)
        return self._values(blocks, [part.tolerant or self._drops for part in parts]), spent

    def _lines_per_round(self, count: int) -> int:
        if self.call.x_in_numpy:
            return count
        return max(_TRANSFER_ENTRIES // max(self.call.layout.d, 1), _MIN_TRANSFER)

    def _block(
        self, lines: Lines, shape: tuple[int, int], nodes: Array, active: Any, indices: Array
    ) -> Block:
        """The lines numbered `indices`, out of those that `shape` counts with their nodes."""
        if self.call.x_in_numpy:
            is_one = shape[0] == 1 and not isinstance(lines, AxisLines)
            offsets = flattened(lines(indices[0]))[None] if is_one else lines
            return Block(offsets, np.ones(shape) * nodes, active)

        def rows(table: Array) -> Array:
            xp = jnp if is_traced((table, indices)) else np
            return xp.broadcast_to(table, shape)[indices]

        return Block(_offsets(lines, jnp.asarray(indices)), rows(nodes), rows(active))

    def _values(self, blocks: list[Block], tolerant: Sequence[int]) -> list[Any]:
        """The values of each block, all from one round of evaluations."""

        def shapes() -> PyTree:
            self._declare_output(with_aux=False)
            return [self._values_shape(*block.nodes.shape) for block in blocks]

        return self._on_host(functools.partial(self._evaluate_blocks, tolerant), blocks, shapes)

    def _evaluate_blocks(
        self, tolerant: Sequence[int], operands: _Operands, members: int | None
    ) -> list[Any]:
        """The part of `_values` that runs on the host. A failed or unwanted point gives NaN."""
        _, blocks = operands
        points = self._points(operands, members)
        results = self._evaluate(
            points,
            batch=self._batch_size and self._batch_size * blocks[0].nodes.shape[1],
            tolerant=lambda number: tolerant[points.blocks[number]],
        )
        succeeded = [not isinstance(result, Exception) for result in results]
        self.last_point_raised = self.call.x_in_numpy and succeeded[-1:] == [False]
        if self.output is None and not any(succeeded):
            if self.call.scalar is False:  # With no result at all, not even NaN has a shape.
                raise results[0]
            self.check_output(np.zeros(()))
        found = self._as_limbs(list(itertools.compress(results, succeeded)))
        has_value = points.wanted.copy()
        has_value[points.wanted] = succeeded
        table = np.full(has_value.shape + found.shape[1:], np.nan, found.dtype)
        table[has_value] = found
        values = table[0] if members is None else batch.from_rows(table)
        return [
            values[span].reshape(block.nodes.shape + values.shape[1:])
            for block, span in zip(blocks, spans(blocks), strict=True)
        ]

    def _points(self, operands: _Operands, members: int | None) -> Points:
        return Points(self.call, *operands, 1 if members is None else members)

    def _evaluate(self, points: Points, **options: Any) -> list[Any]:
        """Evaluates `points` in one round, so that an executor receives them together."""
        return self._blackbox.evaluate(
            points.arguments,
            len(points),
            shared=points.shared,
            group=points.members.__getitem__,
            value_of=lambda result: self.split_aux(result)[0],
            **options,
        )

    def _as_limbs(self, results: list[PyTree]) -> np.ndarray:
        """Validates the results, and returns their values as (result, output, limb)."""
        if not results:
            return np.zeros(self._values_shape(0).shape, self.call.dtype)
        # Validation is slow beside a cheap fn, and as a rule all results are like the first.
        kinds = {(a.shape, a.dtype) if type(a) is np.ndarray else type(a) for a in results}
        is_one_array = len(kinds) == 1 and type(results[0]) is np.ndarray
        if is_one_array or kinds <= {float, np.float64}:
            self._validated_output(results[0])
            flat = results
        else:
            outputs = (jax.tree.leaves(self._validated_output(each)) for each in results)
            flat = [np.concatenate([np.float64(a).ravel() for a in each]) for each in outputs]
        self._blackbox.outputs_seen[self._signature] = results[-1]
        return limbs.from_host(np.array(flat, np.float64).reshape(len(flat), -1), self.call.dtype)

    def _validated_output(self, result: PyTree) -> PyTree:
        output = jax.tree.map(callback.unmasked, self.split_aux(result)[0])
        may_be_scalar = isinstance(output, np.ndarray | list) and self.call.scalar is not False
        if may_be_scalar and np.size(output) == 1:
            output = np.reshape(output, ())
        leaves, treedef = jax.tree.flatten(output)
        kind = treedef, [(leaf.shape, leaf.dtype) for leaf in leaves]
        if kind != self._validated:
            self.check_output(output)
            self.warn_if_coarser(output)
            self._validated = kind
        return output

    def _values_shape(self, *leading: int) -> jax.ShapeDtypeStruct:
        count = limbs.host_limb_count(self.call.dtype)
        return jax.ShapeDtypeStruct((*leading, self.output_size, count), self.call.dtype)

    def _declare_output(self, *, with_aux: bool) -> PyTree:
        """Fixes the output's shapes before fn runs, as tracing demands. Returns a sample aux."""
        known = self._blackbox.output
        if known is None:
            known = self._blackbox.outputs_seen.get(self._signature)
        is_scalar = self.call.scalar or (self.call.scalar is None and known is None)
        if is_scalar and not (with_aux and self.call.has_aux):
            self.check_output(np.zeros(()))
            return None
        output, aux = self.split_aux(self._result_at_ones() if known is None else known)
        shapes = callback.shapes_of(output)
        is_one = self.call.scalar is not False and getattr(shapes, "size", 0) == 1
        self.check_output(np.zeros(()) if is_one or self.call.scalar else shapes)
        return aux

    def _result_at_ones(self) -> PyTree:
        """Evaluates fn with one in place of each traced number, to learn its output's shapes."""

        def stand_in(leaf: Any) -> Any:
            if is_typed_key(leaf):
                return np.ones(jax.eval_shape(jax.random.key_data, leaf).shape, np.uint32)
            is_unknown = isinstance(leaf, jax.Array | Batched) and is_traced(leaf)
            return np.ones(leaf.shape, leaf.dtype) if is_unknown else to_numpy(leaf)

        context = containers.mapped(stand_in, self._context)
        try:
            with jax.core.eval_context():
                (result,) = self._evaluate(self._points((context, [self._x_itself]), None))
        except Exception as error:
            error.add_note("This call was to learn the output's shape. Pass `output` to avoid it.")
            raise
        self._blackbox.outputs_seen[self._signature] = result
        return result


@loops.jit_if_possible()
def _offsets(lines: Lines, indices: Array) -> Array:
    """The lines numbered `indices`, as the rows of one array."""
    vector = jax.vmap(lambda i: formed(lines(i)))(indices)
    return flattened(vector, leading=1) if vector else jnp.zeros((len(indices), 0))


@compiled()
def _zero_if_unresolvable(step: Vector, x: Vector, resolution: float) -> Vector:
    """`step`, but zero where adding it to x would change nothing, and NaN where x is not finite."""
    xp = namespace(step)

    def checked(step: Array, x: Array) -> Array:
        resolved = xp.where(step > resolution * abs(x).astype(step.dtype), step, 0)
        return xp.where(xp.isfinite(x), resolved, xp.nan)

    return [checked(*pair) for pair in zip(step, x, strict=True)]
