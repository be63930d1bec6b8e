"""Evaluating a JAX function: in batches where it can be traced, else one point at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from lpjax._base import keys, loops
from lpjax._base.arguments import Call
from lpjax._base.layout import Vector, entry
from lpjax._evaluation import devices, limbs
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import Centre, Lines, Objective, Reduce, coarsest_eps, unreduced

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
    ) -> None:
        super().__init__(call, domain, trusts_eps=trusts_eps)
        self._batch_size, self._mesh = batch_size, mesh
        self._x = [part.astype(call.dtype) for part in call.x]
        self._traceable = True
        try:
            jax.eval_shape(lambda x: self._evaluate(x).values, self._x)
        except _NEEDS_VALUES as error:
            if loops.is_staging() or mesh is not None:
                error.add_note("To differentiate a function that JAX cannot trace, wrap it: ")
                error.add_note("    lpjax.lp_grad(lpjax.blackbox(f))")
                raise
            self._traceable = False
        self.eps = coarsest_eps([*call.x, *jax.tree.leaves(self.output)])

    def _evaluate(self, point: Vector) -> Centre:
        with keys.nested():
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
        size = self._batch_size or default_batch_size(len(indices), self.call.layout.d)
        size = size if self._traceable else 1
        each: Callable[..., Any] = jax.vmap if size > 1 else _as_batch_of_one
        evaluate = self._at if active is None or self._traceable else self._at_or_nan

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

    def _at(self, node: jax.Array, offset: Vector) -> jax.Array:
        return self._evaluate(_moved(self._x, node, offset)).values

    def _at_or_nan(self, node: jax.Array, offset: Vector) -> jax.Array:
        try:
            return self._at(node, offset)
        except (ArithmeticError, ValueError):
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
        size, info = (jnp.abs(lax.stop_gradient(part)).astype(step.dtype), jnp.finfo(part.dtype))
        # Unlike a cast, `reduce_precision` is never optimised away.
        return (lax.reduce_precision(size + stride * step, info.nexp, info.nmant) - size) / stride

    return jax.tree.map(rounded, x, step)
