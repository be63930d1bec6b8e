"""Evaluating a `blackbox`: offsets come from JAX; points are formed on the host, in float64."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import containers, loops
from lpjax._base.arguments import Call
from lpjax._base.checks import is_traced, is_typed_key
from lpjax._base.factored import formed
from lpjax._base.layout import Vector
from lpjax._evaluation import domain, limbs
from lpjax._evaluation.bounds import sides
from lpjax._evaluation.objective import (
    Centre,
    Lines,
    Objective,
    Reduce,
    Trial,
    coarsest_eps,
    unreduced,
)
from lpjax._host import callback
from lpjax._host.blackbox import Arguments, Blackbox
from lpjax._host.copies import protected, to_numpy

# Directions sent to the host at once: enough to keep many workers busy, within about 100 MB.
_TRANSFER_ENTRIES = 2**23
_MIN_TRANSFER = 16
_TABLE_ENTRIES = 2**14


class _Context(NamedTuple):
    """All that the host needs to call fn. Slots are listed apart, as their types are mixed."""

    leaves: list[Any]
    others: list[Any]
    bounds: tuple[list[Any], list[Any]] | None


class _Block(NamedTuple):
    """Some lines: their offsets, and as (line, node) their nodes and which of those are wanted."""

    offsets: Vector
    nodes: Any
    wanted: Any


# Probe numbers, or one number → the move of each part of x.
_Moves = Callable[[Any], list[Any]]


class HostObjective(Objective):
    eps = coarsest_eps([])
    _last_kind: Any = None

    def __init__(
        self, call: Call, bounds: Any, batch_size: int | None, *, tolerant: bool, trusts_eps: bool
    ) -> None:
        super().__init__(call, domain.around(call, bounds), trusts_eps=trusts_eps)
        self._batch_size, self._tolerant = batch_size, tolerant
        self._blackbox = cast(Blackbox, call.f)
        self._context = _Context(
            call.leaves, list(call.others.values()), bounds and sides(call, bounds)
        )
        self._signature = callback.signature(list(call.arguments.values()))

    def representable(self, step: Vector, stride: float) -> Vector:
        return _unless_lost(step, self.call.x, self.eps / (2 * stride))

    def _at_centre(self) -> Centre:
        def evaluate(contexts: list[_Context]) -> list[tuple[np.ndarray, Any]]:
            results = self._evaluate([(context, self._no_moves, 1) for context in contexts])
            return list(
                zip(self._limbs(results), (self.split_aux(r)[1] for r in results), strict=True)
            )

        def shapes() -> Any:
            aux = self._declare_output(with_aux=True)
            return self._values_shape(), callback.shapes_of(aux)

        values, aux = callback.on_host(evaluate, self._context, shapes)
        output = limbs.unravel(values[:, 0], self.output)
        return Centre(
            values, output if self.call.in_numpy else jax.tree.map(jnp.asarray, output), aux
        )

    def along(
        self, lines: Lines, count: int, nodes: Any, active: Any = None, reduce: Reduce = unreduced
    ) -> tuple[Any, Any]:
        tolerant = self._tolerant or active is not None
        shape, active = (count, np.shape(nodes)[-1]), True if active is None else active

        def transfer(indices: Any) -> jax.Array:
            block = _block(lines, shape, nodes, active, indices)
            return self._transfer([block], [tolerant], active)[0]

        numbers: Any = np.arange(count, dtype=np.int32)
        xp = jnp if is_traced(active) else np
        values = loops.map_chunks(transfer, numbers, self._transfer_size)
        return reduce(values, numbers), xp.sum(xp.broadcast_to(active, shape), dtype=np.int32)

    def along_with_trial(
        self, lines: Lines, count: int, nodes: Any, reduce: Reduce, trial: Trial
    ) -> tuple[Any, Any, jax.Array]:
        if count > self._transfer_size:
            return super().along_with_trial(lines, count, nodes, reduce, trial)
        numbers: Any = np.arange(count, dtype=np.int32)
        blocks = [
            _block(lines, (count, np.shape(nodes)[-1]), nodes, True, numbers),
            _block(trial.line, (1, len(trial.nodes)), trial.nodes, True, numbers[:1]),
        ]
        values, tried = self._transfer(blocks, [self._tolerant, True], True)
        spent = np.int32(sum(block.nodes.size for block in blocks))
        return reduce(values, numbers), spent, tried

    @property
    def _transfer_size(self) -> int:
        return max(_TRANSFER_ENTRIES // max(self.call.layout.d, 1), _MIN_TRANSFER)

    def _transfer(self, blocks: list[_Block], tolerant: list[bool], active: Any) -> list[Any]:
        """The values of each block, all from one round of evaluations."""

        def shapes() -> Any:
            self._declare_output(with_aux=False)
            return [self._values_shape(*block.nodes.shape) for block in blocks]

        evaluate = functools.partial(self._evaluate_blocks, tolerant=tolerant)
        return callback.on_host(evaluate, (self._context, blocks), shapes, active)

    def _evaluate_blocks(self, members: list[Any], *, tolerant: list[bool]) -> list[Any]:
        jobs, places, spared = [], [], []
        for context, blocks in members:
            offsets = list(map(np.concatenate, zip(*(b.offsets for b in blocks), strict=True)))
            widths = [block.nodes.shape[1] for block in blocks for _ in block.nodes]
            wanted = np.concatenate([block.wanted.ravel() for block in blocks])
            nodes = np.concatenate([block.nodes.ravel() for block in blocks], dtype=np.float64)
            lines = np.repeat(np.arange(len(widths)), widths)
            moves = functools.partial(_moves, offsets, lines[wanted], nodes[wanted])
            jobs.append((context, moves, int(wanted.sum())))
            places.append(wanted)
            spared += np.repeat(tolerant, [block.nodes.size for block in blocks])[wanted].tolist()
        batch = self._batch_size and self._batch_size * widths[0]
        results = self._evaluate(jobs, batch=batch, tolerant=spared)

        returned = [not isinstance(result, Exception) for result in results]
        if self.output is None and not any(returned):
            if self.call.scalar is False:  # With no result at all, not even NaN has a shape.
                raise results[0]
            self.admit(np.zeros(()))
        found = self._limbs(list(itertools.compress(results, returned))) if any(returned) else 0
        filled = np.array(places)
        filled[filled] = returned
        values = np.full(self._values_shape(*filled.shape).shape, np.nan, self.call.dtype)
        values[filled] = found
        shapes = [block.nodes.shape + values.shape[2:] for block in blocks]
        starts = np.cumsum([block.nodes.size for block in blocks[:-1]], dtype=int)
        return [list(map(np.reshape, np.split(member, starts), shapes)) for member in values]

    def _evaluate(self, jobs: Sequence[tuple[_Context, _Moves, int]], **options: Any) -> list[Any]:
        """The probes of all jobs, in one round, so that an executor receives them together."""
        each = [self._arguments(*job) for job in jobs]
        owners = [job for job, (_, _, count) in enumerate(jobs) for _ in range(count)]
        starts = [0, *itertools.accumulate(count for _, _, count in jobs)]

        def arguments(numbers: Any) -> tuple[list, dict[str, Any]]:
            if isinstance(numbers, list):
                job = owners[numbers[0]]
                return each[job](np.array(numbers) - starts[job])
            return each[owners[numbers]](numbers - starts[owners[numbers]])

        return self._blackbox.evaluate(
            arguments,
            len(owners),
            shared=[value for context, _, _ in jobs for value in context.others],
            group=owners.__getitem__,
            value_of=lambda result: self.split_aux(result)[0],
            **options,
        )

    def _no_moves(self, numbers: Any) -> list[np.ndarray]:
        return [np.zeros(np.shape(numbers) + shape) for shape in self.call.layout.shapes]

    def _arguments(self, context: _Context, moves: _Moves, count: int) -> Arguments:
        call, others = self.call, dict(zip(self.call.others, context.others, strict=True))

        def inside(parts: list[np.ndarray]) -> list[np.ndarray]:
            return parts if context.bounds is None else list(map(np.clip, parts, *context.bounds))

        x = call.parts(np.asarray(context.leaves[number]) for number in call.moving)
        x = inside([part.astype(np.float64) for part in x])
        has_still = len(call.moving) < len(context.leaves)

        def points(numbers: Any) -> list[Any]:
            return call.merged(
                inside(list(map(np.add, x, moves(numbers)))), lambda a, b: a + 1j * b
            )

        # Forming a few small points together is far quicker than one by one.
        table = points(np.arange(count)) if count * call.layout.d <= _TABLE_ENTRIES else None
        build = call.builder(others)

        def arguments(numbers: Any) -> tuple[list, dict[str, Any]]:
            moved = points(numbers) if table is None else [part[numbers] for part in table]
            return build(
                list(map(np.array, moved)), protected(context.leaves) if has_still else None
            )

        return arguments

    def _limbs(self, results: list[Any]) -> np.ndarray:
        """The values of these results, each checked unless all are plain floats."""
        plain = not self.call.has_aux and all(isinstance(result, float) for result in results)
        outputs = [self._output(result) for result in (results[:1] if plain else results)]
        self._blackbox.outputs_seen[self._signature] = results[-1]
        if plain:
            return limbs.from_host(np.array(results)[:, None], self.call.dtype)
        flat = [
            np.concatenate([np.float64(a).ravel() for a in jax.tree.leaves(o)]) for o in outputs
        ]
        return limbs.from_host(np.array(flat), self.call.dtype)

    def _output(self, result: Any) -> Any:
        output = jax.tree.map(callback.unmasked, self.split_aux(result)[0])
        if (
            self.call.scalar is not False
            and isinstance(output, np.ndarray | list)
            and np.size(output) == 1
        ):
            output = np.reshape(output, ())
        # Checking is slow beside a cheap fn, and nearly every output is like the one before.
        leaves, treedef = jax.tree.flatten(output)
        if (kind := (treedef, [(leaf.shape, leaf.dtype) for leaf in leaves])) != self._last_kind:
            self.admit(output)
            self.warn_if_coarser(output)
            self._last_kind = kind
        return output

    def _values_shape(self, *leading: int) -> jax.ShapeDtypeStruct:
        count = limbs.host_limb_count(self.call.dtype)
        return jax.ShapeDtypeStruct((*leading, self.output_size, count), self.call.dtype)

    def _declare_output(self, *, with_aux: bool) -> Any:
        """Fixes the output's shapes before fn has run, as tracing demands. Returns aux's."""
        known = self._blackbox.output
        if known is None:
            known = self._blackbox.outputs_seen.get(self._signature)
        is_scalar = self.call.scalar or (self.call.scalar is None and known is None)
        if is_scalar and not (with_aux and self.call.has_aux):
            self.admit(np.zeros(()))
            return None
        output, aux = self.split_aux(self._trial() if known is None else known)
        shapes = callback.shapes_of(output)
        is_one = self.call.scalar is not False and getattr(shapes, "size", 0) == 1
        self.admit(np.zeros(()) if is_one or self.call.scalar else shapes)
        return aux

    def _trial(self) -> Any:
        def stand_in(leaf: Any) -> Any:
            if is_typed_key(leaf):
                return np.ones(jax.eval_shape(jax.random.key_data, leaf).shape, np.uint32)
            is_unknown = isinstance(leaf, jax.Array) and is_traced(leaf)
            return np.ones(leaf.shape, leaf.dtype) if is_unknown else to_numpy(leaf)

        context = containers.mapped(stand_in, self._context)
        try:
            with jax.core.eval_context():
                (result,) = self._evaluate([(context, self._no_moves, 1)])
        except Exception as error:
            error.add_note("This call was to learn the output's shape. Pass `output` to avoid it.")
            raise
        self._blackbox.outputs_seen[self._signature] = result
        return result


def _block(lines: Lines, shape: tuple[int, int], nodes: Any, active: Any, indices: Any) -> _Block:
    def rows(table: Any) -> Any:
        xp = jnp if is_traced((table, indices)) else np
        return xp.broadcast_to(table, shape)[indices]

    return _Block(_offsets(lines, indices), rows(nodes), rows(active))


@loops.jit_if_possible()
def _offsets(lines: Lines, indices: jax.Array) -> Vector:
    return jax.vmap(lambda i: formed(lines(i)))(indices)


def _moves(offsets: list[np.ndarray], lines: np.ndarray, nodes: Any, numbers: Any) -> list[Any]:
    line, node = lines[numbers], nodes[numbers]
    return [(np.asarray(part[line], np.float64).T * node).T for part in offsets]


@jax.jit
def _unless_lost(step: Vector, x: Vector, resolution: float) -> Vector:
    return jax.tree.map(
        lambda s, a: jnp.where(s > resolution * jnp.abs(a).astype(s.dtype), s, 0), step, x
    )
