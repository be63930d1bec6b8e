"""Evaluating a JAX function: in batches where it can be traced, else one point at a time."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from lpjax._base import batch, keys, loops
from lpjax._base.arguments import Call
from lpjax._base.checks import is_traced
from lpjax._base.factored import Factored, formed
from lpjax._base.layout import LARGE_D, Vector, entry
from lpjax._base.namespace import compiled, namespace, stop_gradient
from lpjax._base.types import AnyArray, Array, Function, PyTree
from lpjax._evaluation import devices, limbs, precision
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.joining import joined, split_like
from lpjax._evaluation.objective import (
    Centre,
    LinePoints,
    Lines,
    Objective,
    Reduce,
    coarsest_eps,
    unreduced,
)
from lpjax._evaluation.sharing import Interpreter
from lpjax._evaluation.sharing_rules import Perturbed
from lpjax._evaluation.traced import Traced

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)

# A batch of this many numbers stays in cache yet hides the cost of a loop iteration.
_BATCH_ENTRIES = 2**19
# The range of useful batch sizes, which is empirical. Below it, pairs are fastest on CPU.
_MIN_BATCH, _MAX_BATCH = 8, 128
# In half precision a move spans at least this many spacings, or rounding would bias it.
_HALF_PRECISION_SPACINGS = 3


def default_batch_size(count: int, d: int) -> int:
    limit = _BATCH_ENTRIES // max(d, 1)
    if limit < _MIN_BATCH:  # Pairs, until memory matters more.
        limit = 2 if d <= LARGE_D else 1
    limit = min(limit, _MAX_BATCH, count)
    # A remainder is padded with evaluations that serve nothing.
    return next((size for size in range(limit, (limit - 1) // 2, -1) if count % size == 0), limit)


class JaxObjective(Objective):
    """A JAX function.

    With `is_step_automatic`, its matrix products run at the highest precision unless the user has
    chosen another, and `eps` then allows for that.
    """

    def __init__(
        self,
        call: Call,
        domain: Domain,
        batch_size: int | None,
        mesh: Mesh | None,
        *,
        trusts_eps: bool,
        is_step_automatic: bool,
    ) -> None:
        super().__init__(call, domain, trusts_eps=trusts_eps)
        self._batch_size, self._mesh = batch_size, mesh
        self._x = [part.astype(call.dtype) for part in call.x]
        self._precision = (
            precision.highest_unless_chosen if is_step_automatic else contextlib.nullcontext
        )
        self._traceable, self._interpreter = True, Interpreter(self.fallbacks)
        try:
            self._traced = Traced(self._call_f, self._x)
        except _NEEDS_VALUES as error:
            if loops.is_staging() or mesh is not None:
                error.add_note("To differentiate a function that JAX cannot trace, wrap it: ")
                error.add_note("    lpjax.lp_grad(lpjax.blackbox(f))")
                raise
            self._traceable = False
        self.eps = coarsest_eps([*call.x, *jax.tree.leaves(self.output)])
        if self._traceable and is_step_automatic:
            self.eps = max(self.eps, precision.eps_of_products(self._traced.jaxpr.jaxpr))

    @property
    def is_nested(self) -> bool:
        return self.call.nested or (
            self._traceable and precision.holds_estimate(self._traced.jaxpr.jaxpr)
        )

    @functools.cached_property
    def is_fragile(self) -> bool:
        return self._traceable and precision.may_raise_or_hang(self._traced.jaxpr.jaxpr)

    def _call_f(self, point: Vector) -> Centre:
        with keys.nested(), self._precision():
            result = self.call.at(point)
        output, aux = self.split_aux(result)
        output = jax.tree.map(
            lambda a: np.asarray(a) if isinstance(a, str) else jnp.asarray(a), output
        )
        self.check_output(output)
        if not self._traceable:
            self.warn_if_coarser(output)
        return Centre(limbs.from_jax(output, self.call.dtype), output, aux)

    def _at_centre(self) -> Centre:
        x = self.domain.clip(self._x)
        x = jax.device_put(x) if self.call.x_in_numpy else x
        centre = self._traced.centre(x) if self._traceable else self._call_f(x)
        return centre._replace(values=self._placed(centre.values))

    def _values(self, point: Vector) -> Array:
        return self._traced.values(point) if self._traceable else self._call_f(point).values

    def _placed(self, values: Array) -> AnyArray:
        """`values` where x is. They are traced even so if f closes over a traced array."""
        return np.asarray(values) if self.call.x_in_numpy and not is_traced(values) else values

    def along(
        self,
        lines: Lines,
        count: int,
        nodes: AnyArray,
        active: AnyArray = None,
        reduce: Reduce = unreduced,
        *,
        tolerant: bool = False,
    ) -> tuple[PyTree, Array]:
        xp = namespace(self._x, lines, nodes, active)
        nodes, numbers = xp.asarray(nodes, self.call.dtype), xp.arange(count)
        if (mesh := self._mesh) is None:
            values, spent = self._in_batches(lines, nodes, active, numbers, tolerant)
            return reduce(values, numbers), spent

        def on_devices(_: Any) -> tuple[PyTree, Array]:
            def on_one_device(indices: Array) -> PyTree:
                return reduce(self._in_batches(lines, nodes, None, indices)[0], indices)

            inputs = list(self.call.arguments.values())
            results, lines_run = devices.divided(mesh, on_one_device, count, inputs)
            return results, jnp.int32(lines_run * nodes.shape[-1])

        if active is None:
            return on_devices(None)
        blank = reduce(self._zero_values(jnp, count, nodes.shape[-1]), numbers)
        return loops.when(active, on_devices, (blank, jnp.int32(0)))

    def at(self, parts: list[LinePoints]) -> tuple[list[Array], AnyArray]:
        """All points go as one list, so that f is run or compiled once for them.

        On a mesh they do not, because the kinds of line may be sharded differently.
        """
        is_factored = any(getattr(points.lines, "factored", False) for points in parts)
        if not self._traceable or self._is_on_mesh or is_factored:
            return super().at(parts)
        points = parts[0] if len(parts) == 1 == parts[0].nodes.shape[1] else joined([parts])
        active = None if self.is_one_batch(len(points.nodes)) else points.active
        values, spent = self.along(points.lines, len(points.nodes), points.nodes, active)
        return split_like(values, parts), spent

    def blank_values(self, *leading: int) -> Array:
        return self._zero_values(jnp, *leading)

    def _in_batches(
        self,
        lines: Lines,
        nodes: Array,
        active: AnyArray,
        indices: Array,
        tolerant: bool = False,
    ) -> tuple[Array, Array]:
        """The values, and the evaluations spent. A batch with nothing active is skipped."""
        xp, count, width = namespace(indices), len(indices), nodes.shape[-1]
        evaluate, entries = self._evaluator(lines, tolerant=tolerant)
        size = min(self._batch_size or default_batch_size(count, entries), count)
        size = size if self._traceable else 1
        each: Function = functools.partial(loops.vmap, size)
        if xp is np:
            each, evaluate = batch.vmap, functools.partial(self._from_numpy, tolerant)
        else:
            evaluate = each(evaluate)
        if count % size and loops.is_staging():  # A smaller batch would compile f a second time.
            batches = -(-count // size)
            size = -(-count // batches)
            indices = jnp.pad(indices, (0, batches * size - count), "edge")

        def by_node(table: AnyArray, indices: Array) -> Array:
            """A table that broadcasts to (line, node) → these lines of it, as (node, line)."""
            if np.ndim(table) == 2 and len(table) > 1:
                is_whole = len(table) == len(indices) and self._mesh is None
                table = table if is_whole else each(functools.partial(entry, table))(indices)
            return xp.broadcast_to(table, (len(indices), width)).T

        def one_batch(indices: Array) -> tuple[Array, Array]:
            stored = None if getattr(lines, "unstored", False) else each(lines)(indices)

            def at_node(node: Array, wanted: Array) -> tuple[Array, Array]:
                offsets = stored or loops.not_hoisted(each(lines), node, indices)
                if active is None:
                    return evaluate(node, offsets), wanted
                blank, node = self._zero_values(xp, len(indices)), xp.where(wanted, node, 0)
                values = loops.when(wanted, lambda _: evaluate(node, offsets), blank)
                return values, xp.broadcast_to(wanted.any(), wanted.shape)

            # Looping over the nodes makes XLA compute each direction once, not once per node.
            tables = by_node(nodes, indices), by_node(True if active is None else active, indices)
            values, ran = loops.map_each(at_node, *tables)
            return values.swapaxes(0, 1), ran.T

        values, ran = loops.map_chunks(one_batch, indices, size)
        spent = np.int32(ran.size) if active is None else ran.sum(dtype=np.int32)
        return values[:count], spent  # type: ignore[return-value]

    @property
    def _is_on_mesh(self) -> bool:
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in self._x)]
        return self._mesh is not None or not all(mesh.empty for mesh in meshes)

    @property
    def is_compiled(self) -> bool:
        return not self.call.x_in_numpy and not self._is_on_mesh and loops.is_staging()

    @property
    def takes_unstored_lines(self) -> bool:
        # Within the `shard_map` over `mesh`, JAX refuses some operations on x itself.
        return self.call.layout.is_large and loops.is_staging() and self._mesh is None

    def is_one_batch(self, count: int) -> bool:
        size = self._batch_size or default_batch_size(count, self.call.layout.d)
        return self._traceable and size >= count

    def batch_size(self, count: int) -> int | None:
        d = self.call.layout.d
        # The caller holds each batch as well, so long directions come singly.
        size = self._batch_size or (1 if d > _BATCH_ENTRIES else default_batch_size(count, d))
        return size if self._mesh is None and count % size == 0 and loops.is_staging() else None

    def _evaluator(self, lines: Lines, *, tolerant: bool) -> tuple[Callable[..., Array], int]:
        """(node, offset) → values; and the most entries in an array that one evaluation makes."""
        d = self.call.layout.d
        if not self._traceable:
            return self._at_or_nan if tolerant else self._at, d
        if getattr(lines, "unstored", False):
            return self._at_unstored, d
        if not getattr(lines, "factored", False):
            return self._at, d
        try:
            jax.eval_shape(lambda i: self._at_shared(jnp.ones((), self.call.dtype), lines(i)), 0)
        except Exception as error:  # Jaxprs change between versions. A fault of f's is met again.
            reason = f"formed because f could not be rewritten: {type(error).__name__}: {error}"
            self.fallbacks.update(dict.fromkeys(range(len(self._x)), reason))
            return self._at, d
        return self._at_shared, self._interpreter.largest // 4

    def _point(self, node: Array, offset: list[AnyArray]) -> Vector:
        return self.domain.clip(_moved(self.call.x, node, formed(offset)))

    def _at(self, node: Array, offset: list[AnyArray]) -> Array:
        return self._values(self._point(node, offset))

    def _at_unstored(self, node: Array, offset: Vector) -> Array:
        # XLA would compute the offset in each place where f reads x, but it repeats no division.
        return self._values([a / jnp.where(a == a, 1, a) for a in self._point(node, offset)])

    def _from_numpy(self, tolerant: bool, nodes: AnyArray, offsets: list[AnyArray]) -> AnyArray:
        """The values of a batch, with nothing but f left to JAX."""
        points = batch.vmap(self._point)(nodes, offsets)
        if len(nodes) > 1:
            return self._placed(jax.vmap(self._values)(jax.device_put(points)))
        evaluate = self._values_or_nan if tolerant and not self._traceable else self._values
        return self._placed(evaluate(jax.device_put([part[0] for part in points])))[None]

    def _at_shared(self, node: Array, offset: list[AnyArray]) -> Array:
        """f at a low-rank offset, sharing the products with the weights among a batch."""

        def moved(number: int, move: Array | Factored) -> Array | Perturbed:
            if isinstance(move, Factored):  # In its own dtype, to which f's jaxpr first casts it.
                return Perturbed(self.call.x[number], move.scaled(node), number)
            return self._x[number] + node * move

        results = self._interpreter.run(
            self._traced.jaxpr, *itertools.starmap(moved, enumerate(offset))
        )
        return self._interpreter.formed(results[:1], "the output")[0]

    def _at_or_nan(self, node: Array, offset: Vector) -> Array:
        return self._values_or_nan(self._point(node, offset))

    def _values_or_nan(self, point: Vector) -> Array:
        try:
            return self._values(point)
        except Exception:  # As for a blackbox: a trial point must not end the call.
            return self._zero_values(np) * np.nan

    def _zero_values(self, xp: ModuleType, *leading: int) -> Array:
        like = limbs.from_jax.eval_shape(self.output, self.call.dtype)
        return xp.zeros((*leading, *like.shape), like.dtype)

    def representable(self, step: Vector, stride: float) -> Vector:
        return _representable(self.call.x, step, stride)


@compiled()
def _moved(x: Vector, node: Array, offset: Vector) -> Vector:
    return jax.tree.map(lambda part, move: part.astype(node.dtype) + node * move, x, offset)


@compiled("stride")
def _representable(x: Vector, step: Vector, stride: float) -> Vector:
    xp = namespace(x)

    def rounded(part: Array, step: Array) -> Array:
        size, info = abs(stop_gradient(part)).astype(step.dtype), jnp.finfo(part.dtype)
        move, shared = stride * step, step.shape != part.shape
        size = xp.max(size) if shared else size
        if info.bits < 32:
            least = (1 if shared else _HALF_PRECISION_SPACINGS) * float(info.eps) * size
            move = xp.where(move > 0, xp.maximum(move, least), move)
        if shared:  # A multiple of the widest spacing is a move that every entry can make.
            spacing = float(info.eps) * 2.0 ** xp.floor(xp.log2(xp.maximum(size, move)))
            return xp.round(move / spacing) * spacing / stride
        if xp is np:
            return ((size + move).astype(part.dtype).astype(step.dtype) - size) / stride
        # Unlike a cast, `reduce_precision` is never optimised away.
        return (lax.reduce_precision(size + move, info.nexp, info.nmant) - size) / stride

    return jax.tree.map(rounded, x, step)
