"""Evaluating a `blackbox`: offsets come from JAX; points are formed on the host, in float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.arguments import Call
from lpjax._base.checks import is_traced, is_typed_key
from lpjax._base.layout import Vector
from lpjax._evaluation import domain, limbs
from lpjax._evaluation.objective import Centre, Lines, Objective, Reduce, coarsest_eps, unreduced
from lpjax._host import callback
from lpjax._host.blackbox import Arguments, Blackbox

# Directions sent to the host at once: enough to keep many workers busy, within about 100 MB.
_TRANSFER_ENTRIES = 2**23
_MIN_TRANSFER = 16


class _Context(NamedTuple):
    """All that the host needs to call fn. Slots are listed apart, as their types are mixed."""

    leaves: list[Any]
    arguments: list[Any]
    bounds: tuple[list[Any], list[Any]] | None


class HostObjective(Objective):
    eps, on_host = coarsest_eps([]), True

    def __init__(
        self, call: Call, bounds: Any, batch_size: int | None, *, tolerant: bool, trusts_eps: bool
    ) -> None:
        super().__init__(call, domain.around(call, bounds), trusts_eps=trusts_eps)
        self._batch_size, self._tolerant = batch_size, tolerant
        self._blackbox = cast(Blackbox, call.f)
        bounds = None if bounds is None else domain.sides(call, bounds)
        self._context = _Context(call.leaves, list(call.arguments.values()), bounds)
        args, kwargs = call.with_tree(call.tree, call.arguments)
        self._signature = callback.signature((tuple(args), kwargs))

    def representable(self, step: Vector, stride: float) -> Vector:
        return _unless_lost(step, self.call.x, self.eps / (2 * stride))

    def _at_centre(self) -> Centre:
        def evaluate(context: _Context) -> tuple[np.ndarray, Any]:
            (result,) = self._blackbox.evaluate(self._at_x(context), 1)
            return self._limbs(result), self.split_aux(result)[1]

        def shapes() -> Any:
            aux = self._declare_output(with_aux=True)
            return self._values_shape(), callback.shapes_of(aux)

        values, aux = callback.on_host(evaluate, self._context, shapes)
        values = jnp.asarray(values)
        return Centre(values, limbs.unravel(values[:, 0], self.output), aux)

    def along(
        self, lines: Lines, count: int, nodes: Any, active: Any = None, reduce: Reduce = unreduced
    ) -> tuple[Any, jax.Array]:
        tolerant = self._tolerant or active is not None
        evaluate = functools.partial(self._evaluate_lines, tolerant=tolerant)
        size = max(_TRANSFER_ENTRIES // max(self.call.layout.d, 1), _MIN_TRANSFER)
        shape, active = (count, np.shape(nodes)[-1]), True if active is None else active

        def transfer(indices: jax.Array) -> jax.Array:
            def shapes() -> Any:
                self._declare_output(with_aux=False)
                return self._values_shape(len(indices), shape[1])

            operands = self._context, jax.vmap(lines)(indices), indices, nodes, active, shape
            return jnp.asarray(callback.on_host(evaluate, operands, shapes))

        values = loops.map_chunks(transfer, jnp.arange(count), size)
        spent = jnp.sum(jnp.broadcast_to(active, shape), dtype=jnp.int32)
        return reduce(values, jnp.arange(count)), spent

    def _evaluate_lines(self, operands: Any, *, tolerant: bool) -> np.ndarray:
        context, offsets, indices, *tables, shape = operands
        nodes, wanted = (np.broadcast_to(table, shape)[indices] for table in tables)
        lines, at = np.nonzero(wanted)

        def moves(numbers: Any) -> list[np.ndarray]:
            node = np.float64(nodes[lines[numbers], at[numbers]])
            return [(np.asarray(o[lines[numbers]], np.float64).T * node).T for o in offsets]

        batch = self._batch_size and self._batch_size * shape[1]
        arguments = self._arguments(context, moves)
        results = self._blackbox.evaluate(arguments, len(lines), batch=batch, tolerant=tolerant)
        found = {n: self._limbs(r) for n, r in enumerate(results) if not isinstance(r, Exception)}
        if self.output is None:
            if not self.call.scalar:  # With no result at all, not even NaN has a shape.
                raise results[0]
            self.admit(np.zeros(()))
        values = np.full(self._values_shape(*wanted.shape).shape, np.nan, self.call.dtype)
        for number, entry in found.items():
            values[lines[number], at[number]] = entry
        return values

    def _at_x(self, context: _Context) -> Arguments:
        shapes = self.call.layout.shapes
        return self._arguments(context, lambda n: [np.zeros(np.shape(n) + s) for s in shapes])

    def _arguments(self, context: _Context, moves: Callable[[Any], list[np.ndarray]]) -> Arguments:
        call = self.call

        def inside(parts: list[np.ndarray]) -> list[np.ndarray]:
            return parts if context.bounds is None else list(map(np.clip, parts, *context.bounds))

        x = call.parts(np.asarray(context.leaves[number]) for number in call.moving)
        x = inside([part.astype(np.float64) for part in x])

        def arguments(numbers: Any) -> tuple[list, dict[str, Any]]:
            point = inside(list(map(np.add, x, moves(numbers))))
            moved = map(np.asarray, call.merged(point, lambda a, b: a + 1j * b))
            leaves, others = callback.copied((context.leaves, context.arguments))
            slots = dict(zip(call.arguments, others, strict=True))
            return call.with_tree(call.filled(moved, leaves), slots)

        return arguments

    def _limbs(self, result: Any) -> np.ndarray:
        output = jax.tree.map(np.asarray, self.split_aux(result)[0])
        self.admit(output)
        self.warn_if_coarser(output)
        self._blackbox.outputs_seen[self._signature] = result
        return limbs.from_host(output, self.call.dtype)

    def _values_shape(self, *leading: int) -> jax.ShapeDtypeStruct:
        count = limbs.host_limb_count(self.call.dtype)
        return jax.ShapeDtypeStruct((*leading, self.output_size, count), self.call.dtype)

    def _declare_output(self, *, with_aux: bool) -> Any:
        """Fixes the output's shapes before fn has run, as tracing demands. Returns aux's."""
        if self.call.scalar and not (with_aux and self.call.has_aux):
            self.admit(np.zeros(()))
            return None
        known = self._blackbox.output
        if known is None:
            known = self._blackbox.outputs_seen.get(self._signature)
        output, aux = self.split_aux(self._trial() if known is None else known)
        self.admit(callback.shapes_of(output))
        return aux

    def _trial(self) -> Any:
        def stand_in(leaf: Any) -> Any:
            if is_typed_key(leaf):
                return np.ones(jax.eval_shape(jax.random.key_data, leaf).shape, np.uint32)
            return np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf

        context = callback.copied(jax.tree.map(stand_in, self._context))
        try:
            with jax.core.eval_context():
                (result,) = self._blackbox.evaluate(self._at_x(context), 1)
        except Exception as error:
            error.add_note("This call was to learn the output's shape. Pass `output` to avoid it.")
            raise
        self._blackbox.outputs_seen[self._signature] = result
        return result


@jax.jit
def _unless_lost(step: Vector, x: Vector, resolution: float) -> Vector:
    return jax.tree.map(
        lambda s, a: jnp.where(s > resolution * jnp.abs(a).astype(s.dtype), s, 0), step, x
    )
