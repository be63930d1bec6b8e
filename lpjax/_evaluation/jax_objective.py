"""Evaluating a JAX function: in batches where it can be traced, else one point at a time."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from lpjax._base import keys, loops
from lpjax._base.arguments import Call
from lpjax._base.factored import Factored, formed
from lpjax._base.layout import Vector, entry
from lpjax._evaluation import devices, limbs, precision
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import Centre, Lines, Objective, Reduce, coarsest_eps, unreduced
from lpjax._evaluation.sharing import Interpreter
from lpjax._evaluation.sharing_rules import Perturbed

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)

# A batch of this many numbers stays in cache yet hides the cost of a loop iteration.
_BATCH_ENTRIES = 2**19
_MAX_BATCH = 128


def default_batch_size(count: int, d: int) -> int:
    limit = _BATCH_ENTRIES // max(d, 1)
    if limit < 8:
        # On CPU, pairs of long directions beat both singles and fours, until memory matters more.
        limit = 2 if d <= 2**22 else 1
    limit = min(limit, _MAX_BATCH, count)
    # A remainder would compile f a second time.
    return next((size for size in range(limit, limit // 2, -1) if count % size == 0), limit)


class JaxObjective(Objective):
    def __init__(
        self,
        call: Call,
        domain: Domain,
        batch_size: int | None,
        mesh: Mesh | None,
        *,
        trusts_eps: bool,
        own_step: bool,
    ) -> None:
        super().__init__(call, domain, trusts_eps=trusts_eps)
        self._batch_size, self._mesh = batch_size, mesh
        self._x = [part.astype(call.dtype) for part in call.x]
        self._precision = precision.highest_unless_chosen if own_step else contextlib.nullcontext
        self._traceable, self._interpreter = True, Interpreter(self.fallbacks)
        try:
            self._jaxpr = jax.make_jaxpr(lambda x: self._evaluate(x).values)(self._x)
        except _NEEDS_VALUES as error:
            if loops.is_staging() or mesh is not None:
                error.add_note("To differentiate a function that JAX cannot trace, wrap it: ")
                error.add_note("    lpjax.lp_grad(lpjax.blackbox(f))")
                raise
            self._traceable = False
        self.eps = coarsest_eps([*call.x, *jax.tree.leaves(self.output)])
        if self._traceable and own_step:
            self.eps = max(self.eps, precision.eps_of_products(self._jaxpr.jaxpr))

    @property
    def is_nested(self) -> bool:
        return self.call.nested or (self._traceable and precision.holds_estimate(self._jaxpr.jaxpr))

    def _evaluate(self, point: Vector) -> Centre:
        with keys.nested(), self._precision():
            result = self.call.at(self.domain.clip(point))
        output, aux = self.split_aux(result)
        output = jax.tree.map(
            lambda a: np.asarray(a) if isinstance(a, str) else jnp.asarray(a), output
        )
        self.admit(output)
        if not self._traceable:
            self.warn_if_coarser(output)
        return Centre(limbs.from_jax(output, self.call.dtype), output, aux)

    def _at_centre(self) -> Centre:
        return self._evaluate(self._x)

    def along(
        self, lines: Lines, count: int, nodes: Any, active: Any = None, reduce: Reduce = unreduced
    ) -> tuple[Any, jax.Array]:
        nodes = jnp.asarray(nodes, self.call.dtype)
        if (mesh := self._mesh) is None:
            values, ran = self._in_batches(lines, nodes, active, jnp.arange(count))
            return reduce(values, jnp.arange(count)), jnp.sum(ran, dtype=jnp.int32)

        def on_devices(_: Any) -> tuple[Any, jax.Array]:
            def share(indices: jax.Array) -> Any:
                return reduce(self._in_batches(lines, nodes, None, indices)[0], indices)

            inputs = list(self.call.arguments.values())
            results, lines_run = devices.divided(mesh, share, count, inputs)
            return results, jnp.int32(lines_run * nodes.shape[-1])

        if active is None:
            return on_devices(None)
        blank = reduce(self._blank(count, nodes.shape[-1]), jnp.arange(count))
        return loops.when(active, on_devices, (blank, jnp.int32(0)))

    def _in_batches(
        self, lines: Lines, nodes: jax.Array, active: Any, indices: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The values, and whether each was computed. A batch with nothing active is skipped."""
        evaluate, entries = self._evaluator(lines, tolerant=active is not None)
        size = self._batch_size or default_batch_size(len(indices), entries)
        size = size if self._traceable else 1
        each: Callable[..., Any] = jax.vmap if size > 1 else _as_batch_of_one

        def rows(table: Any, indices: jax.Array) -> jax.Array:
            """A table that broadcasts to (line, node) → these lines of it, as (node, line)."""
            if np.ndim(table) == 2 and len(table) > 1:
                table = jax.vmap(functools.partial(entry, table))(indices)
            return jnp.broadcast_to(table, (len(indices), nodes.shape[-1])).T

        def batch(indices: jax.Array) -> tuple[jax.Array, jax.Array]:
            offsets = each(lines)(indices)

            def at_node(node: jax.Array, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
                if active is None:
                    return each(evaluate)(node, offsets), wanted
                blank, node = self._blank(len(indices)), jnp.where(wanted, node, 0)
                values = loops.when(wanted, lambda _: each(evaluate)(node, offsets), blank)
                return values, jnp.broadcast_to(jnp.any(wanted), wanted.shape)

            # Looping over the nodes makes XLA compute each direction once, not once per node.
            tables = rows(nodes, indices), rows(True if active is None else active, indices)
            values, ran = loops.map_each(at_node, *tables)
            return values.swapaxes(0, 1), ran.T

        return loops.map_chunks(batch, indices, size)

    def batch_size(self, count: int) -> int | None:
        d = self.call.layout.d
        # The caller holds each batch as well, so long directions come singly.
        size = self._batch_size or (1 if d > 2**19 else default_batch_size(count, d))
        return size if self._mesh is None and count % size == 0 and loops.is_staging() else None

    def _evaluator(self, lines: Lines, *, tolerant: bool) -> tuple[Callable[..., jax.Array], int]:
        """(node, offset) → values; and the most entries in an array that one evaluation makes."""
        d = self.call.layout.d
        if not self._traceable:
            return self._at_or_nan if tolerant else self._at, d
        if not getattr(lines, "factored", False):
            return self._at, d
        try:
            jax.eval_shape(lambda i: self._at_shared(jnp.ones((), self.call.dtype), lines(i)), 0)
        except Exception as error:  # Jaxprs change between versions. A fault of f's is met again.
            reason = f"formed because f could not be rewritten: {type(error).__name__}: {error}"
            self.fallbacks.update(dict.fromkeys(range(len(self._x)), reason))
            return self._at, d
        return self._at_shared, self._interpreter.largest // 4

    def _at(self, node: jax.Array, offset: list[Any]) -> jax.Array:
        return self._evaluate(_moved(self._x, node, formed(offset))).values

    def _at_shared(self, node: jax.Array, offset: list[Any]) -> jax.Array:
        def moved(number: int, move: Any) -> Any:
            part = self._x[number]
            if isinstance(move, Factored):
                return Perturbed(part, move.scaled(node), number)
            return part + node * move

        results = self._interpreter.run(self._jaxpr, *itertools.starmap(moved, enumerate(offset)))
        return self._interpreter.formed(results, "the output")[0]

    def _at_or_nan(self, node: jax.Array, offset: Vector) -> jax.Array:
        try:
            return self._at(node, offset)
        except Exception:  # As for a blackbox: a trial point must not end the call.
            return self._blank() * jnp.nan

    def _blank(self, *leading: int) -> jax.Array:
        like = limbs.from_jax.eval_shape(self.output, self.call.dtype)
        return jnp.zeros((*leading, *like.shape), like.dtype)

    def representable(self, step: Vector, stride: float) -> Vector:
        return _representable(self.call.x, step, stride)


def _as_batch_of_one(fn: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: jax.tree.map(lambda a: a[None], fn(*jax.tree.map(lambda a: a[0], args)))


@jax.jit
def _moved(x: Vector, node: jax.Array, offset: Vector) -> Vector:
    return jax.tree.map(lambda part, move: part + node * move, x, offset)


@jax.jit(static_argnames="stride")
def _representable(x: Vector, step: Vector, stride: float) -> Vector:
    def rounded(part: jax.Array, step: jax.Array) -> jax.Array:
        size, info = jnp.abs(lax.stop_gradient(part)).astype(step.dtype), jnp.finfo(part.dtype)
        move, shared = stride * step, step.shape != part.shape
        size = jnp.max(size) if shared else size
        if info.bits < 32:  # Any shorter, and rounding would bias the moves or lose them.
            move = jnp.where(
                move > 0, jnp.maximum(move, (1 if shared else 3) * float(info.eps) * size), move
            )
        if shared:  # A multiple of the widest spacing is a move that every entry can make.
            spacing = float(info.eps) * 2.0 ** jnp.floor(jnp.log2(jnp.maximum(size, move)))
            return jnp.round(move / spacing) * spacing / stride
        # Unlike a cast, `reduce_precision` is never optimised away.
        return (lax.reduce_precision(size + move, info.nexp, info.nmant) - size) / stride

    return jax.tree.map(rounded, x, step)
