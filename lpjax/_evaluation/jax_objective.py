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
from lpjax._base.checks import is_traced
from lpjax._base.layout import Vector
from lpjax._evaluation import devices, limbs
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import Centre, Lines, Objective, coarsest_eps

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
        self,
        lines: Lines,
        count: int,
        nodes: Any,
        reduce: Callable[[jax.Array], Any],
        *,
        active: jax.Array | None = None,
    ) -> tuple[Any, jax.Array]:
        nodes = jnp.asarray(nodes, self.call.dtype)

        def along_line(i: jax.Array) -> Any:
            offset = lines(i)
            # Looping over the nodes makes XLA compute each direction once, not once per node.
            values = loops.map_each(
                lambda node: self._evaluate(_moved(self._x, node, offset)).values, nodes
            )
            return reduce(values)

        def along_all() -> tuple[Any, jax.Array]:
            mapped = functools.partial(self._map, along_line)
            if self._mesh is None:
                return mapped(jnp.arange(count)), jnp.int32(count * len(nodes))
            inputs = list(self.call.arguments.values())
            results, lines_run = devices.divided(self._mesh, mapped, count, inputs)
            return results, jnp.int32(lines_run * len(nodes))

        if active is not None and not self._traceable and not is_traced(active):
            # One point at a time, finished lines can be skipped; any result fills their place.
            ran = {i: along_line(jnp.int32(i)) for i in np.flatnonzero(active).tolist() or [0]}
            results = (ran.get(i, ran[min(ran)]) for i in range(count))
            return jax.tree.map(lambda *a: jnp.stack(a), *results), jnp.int32(len(ran) * len(nodes))
        if active is None or not loops.is_staging():
            return along_all()
        shapes = jax.eval_shape(along_all)
        return lax.cond(jnp.any(active), along_all, lambda: jax.tree.map(jnp.zeros_like, shapes))

    def _map(self, fn: Callable[[jax.Array], Any], indices: jax.Array) -> Any:
        size = self._batch_size or default_batch_size(len(indices), self.call.layout.d)
        return loops.map_batches(fn, indices, size if self._traceable else 1)

    def representable(self, step: Vector, stride: float) -> Vector:
        return _representable(self.call.x, step, stride)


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
