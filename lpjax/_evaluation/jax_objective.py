"""Evaluating a JAX function: in batches where it can be traced, else one point at a time."""

import contextlib
import dataclasses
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
from lpjax._base.checks import is_traced, known_true
from lpjax._base.factored import Factored, formed
from lpjax._base.flat_call import FlatCall
from lpjax._base.layout import Vector, entry, joined
from lpjax._base.namespace import compiled, in_jax, namespace, stop_gradient, views_in_numpy
from lpjax._base.types import AnyArray, Array, PyTree, pytree
from lpjax._evaluation import batches, traced
from lpjax._evaluation.batches import as_one_list, split_like
from lpjax._evaluation.domain import Box, Domain
from lpjax._evaluation.objective import (
    Centre,
    LinePoints,
    Lines,
    Objective,
    Reduce,
    Replicas,
    coarsest_eps,
)
from lpjax._evaluation.points import Points
from lpjax._evaluation.sharing import Interpreter
from lpjax._evaluation.sharing_rules import Perturbed
from lpjax._evaluation.traced import Facts, Traced
from lpjax._evaluation.values import as_values

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)

# Replications that are not needed are skipped in at least this many batches of this many.
_SPARED_SHARE = 16
# In half precision a move spans at least this many spacings, or rounding would bias it.
_HALF_PRECISION_SPACINGS = 3


@pytree
class _Keyed:
    """`lines`, each followed by the number of its key."""

    lines: Lines
    numbers: Array

    factored = property(lambda self: getattr(self.lines, "factored", False))

    def __call__(self, i: Array) -> list[AnyArray]:
        return [*self.lines(i), entry(self.numbers, i)]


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
        replicas: Replicas | None,
        *,
        trusts_eps: bool,
        is_step_automatic: bool,
    ) -> None:
        super().__init__(call, domain, replicas, trusts_eps=trusts_eps)
        self._batch_size, self._mesh = batch_size, mesh
        self._x = [part.astype(call.dtype, copy=False) for part in call.x]
        self._precision = (
            traced.highest_unless_chosen if is_step_automatic else contextlib.nullcontext
        )
        self._interpreter, self._has_batching_rule = Interpreter(self.fallbacks), True
        # f is traced on its own leaves, so that NumPy, not JAX, takes a flat point apart.
        self._call = call.original if isinstance(call, FlatCall) else call
        self._traceable = False
        # With replications, the number of a key follows the parts of each point and offset.
        self._first_key: Vector = [jnp.zeros((), np.int32)] if replicas else []
        is_eager = call.x_in_numpy or (mesh is None and not loops.is_staging())
        try:
            with loops.constants_unstaged() if is_eager else contextlib.nullcontext():
                self._traced = Traced(self._call_f, self._for_f(self._x + self._first_key))
            self._traceable = True
        except Exception as error:
            # Outside `jit`, f may need the values of x, and any other fault in it is met again.
            if not is_eager:
                if isinstance(error, _NEEDS_VALUES):
                    error.add_note("To differentiate a function that JAX cannot trace, wrap it: ")
                    error.add_note("    lpjax.lp_grad(lpjax.blackbox(f))")
                raise
        facts = traced.facts_of(self._traced.jaxpr.jaxpr) if self._traceable else Facts()
        self.is_nested |= facts.has_estimate
        self.is_fragile = facts.may_raise or facts.has_loop
        self.is_compiled = not (is_eager or self._is_on_mesh)
        # Within the `shard_map` over `mesh`, JAX refuses some operations on x itself.
        self.takes_unstored_lines = call.layout.is_large and not is_eager and mesh is None
        self.eps = coarsest_eps([*call.x, *jax.tree.leaves(self.output)])
        if is_step_automatic:
            self.eps = max(self.eps, facts.eps_of_products)

    def _for_f(self, point: Vector) -> Vector:
        if self._call is self.call:
            return point
        return self.call.unjoined(point[: len(self._x)]) + point[len(self._x) :]

    def _call_f(self, point: Vector) -> tuple[PyTree, PyTree]:
        """f's output and aux."""
        others = {}
        if self.replicas:
            (*point, number), slot = point, self.replicas.slot
            others[slot] = keys.replica(self.call.arguments[slot], number)
        with keys.nested(), self._precision():
            result = self._call.at(list(map(in_jax, point)), others)
        output, aux = self.split_aux(result)
        output = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, str) else in_jax(a), output)
        self.check_output(output)
        if not is_traced(point) and not self._traceable:
            self.warn_if_coarser(output)
        return output, aux

    def _at_centre(self) -> Centre:
        x = self._for_f(self.domain.clip(self._x) + self._first_key)
        replays = self._traceable and self._traced.has_plain_aux and self._traced.applies_to(x)
        output, aux = self._traced.replayed(x) if replays else self._call_f(x)
        return Centre(self._as_values(output), output, aux)

    def _output(self, point: Vector) -> PyTree:
        replays = self._traceable and self._traced.applies_to(point)
        return (self._traced.replayed(point) if replays else self._call_f(point))[0]

    def _as_values(self, output: PyTree, leading: int = 0) -> Array:
        """In NumPy if x is, unless f closes over a traced array."""
        is_known = self.call.x_in_numpy and not is_traced(output)
        output = views_in_numpy(output) if is_known else output
        return as_values(output, dtype=self.dtype, leading=leading)

    def _values(self, points: Vector, tolerant: np.ndarray) -> Array:
        """f at a batch of points: under `vmap` if it can be, or else at one after another."""
        points = self._for_f(points)
        if self._traceable and self._has_batching_rule:
            # If the cause was no missing rule but a fault at some point, it is met again below.
            with contextlib.suppress(Exception):
                return self._as_values(loops.vmap(len(tolerant), self._output)(points), 1)
            self._has_batching_rule = False

        def at_point(is_tolerant: Array, *point: Array) -> AnyArray:
            try:
                return self._as_values(self._output(list(point)))
            except Exception:  # As for a blackbox: a trial point must not end the call.
                if not known_true(is_tolerant) or self.output is None:
                    raise
                return self.blank_values(xp=np) * np.nan

        return loops.map_each(at_point, tolerant, *points)

    def along(self, points: LinePoints, reduce: Reduce | None = None) -> tuple[PyTree, AnyArray]:
        if self.call.x_in_numpy and namespace(points) is np:
            return super().along(points, reduce)
        points = dataclasses.replace(points, nodes=jnp.asarray(points.nodes, self.dtype))
        kept = reduce or (lambda values, _: values)
        if (mesh := self._mesh) is None:
            values, spent = self._in_batches(points, jnp.arange(points.count))
            return kept(values, None), spent

        def on_one_device(indices: Array) -> PyTree:
            everywhere = dataclasses.replace(points, active=None)
            return kept(self._in_batches(everywhere, indices)[0], indices)

        def on_devices(_: Any) -> tuple[PyTree, Array]:
            inputs = list(self.call.arguments.values())
            results, lines_run = batches.divided(mesh, on_one_device, points.count, inputs)
            return results, jnp.int32(lines_run * points.shape[1])

        if points.active is None:
            return on_devices(None)
        blank = kept(self.blank_values(*points.shape), None), jnp.int32(0)
        return loops.when(points.active, on_devices, blank)

    def at(self, parts: list[LinePoints]) -> tuple[list[Array], AnyArray]:
        """All points go as one list, so that f is run or compiled once for them.

        On a mesh they do not, because the kinds of line may be sharded differently.
        """
        if self.call.x_in_numpy and namespace(parts) is np:
            return self._from_numpy(parts)
        is_factored = any(getattr(points.lines, "factored", False) for points in parts)
        if not self._traceable or self._is_on_mesh or is_factored or self.replicas:
            results = list(map(self.along, parts))
            return [values for values, _ in results], sum(spent for _, spent in results)
        points = parts[0] if len(parts) == 1 == parts[0].shape[1] else as_one_list([parts])
        active = None if self.is_one_batch(points.count) else points.active
        tolerant = all(part.tolerant for part in parts)
        values, spent = self.along(dataclasses.replace(points, active=active, tolerant=tolerant))
        return split_like(values, parts), spent

    def _from_numpy(self, parts: list[LinePoints]) -> tuple[list[Array], AnyArray]:
        """With nothing but f left to JAX.

        Each size of batch compiles f's operations anew, so a batch runs whole or not at all.
        """
        layout, domain = self.call.layout, self.domain
        bounds = (
            [joined(a, layout) for a in (domain.low, domain.high)]
            if isinstance(domain, Box)
            else []
        )
        whole = [
            a
            if a.active is None
            else dataclasses.replace(a, nodes=np.where(a.active, a.nodes, 0), active=None)
            for a in parts
        ]
        points = Points(joined(self._x, layout), bounds, layout, whole)
        active = np.concatenate(
            [np.full(a.shape, a.active is None or a.active).ravel() for a in parts]
        )
        size, found, spent = self._size_of_batch(len(points), layout.d), [], 0
        for start in range(0, len(points), size):
            span = slice(start, stop := min(start + size, len(points)))
            if not active[span].any():
                found.append(self.blank_values(stop - start, xp=np))
                continue
            rows: list[AnyArray] = layout.split(points.between(start, stop))
            rows += [np.array(points.keys[span], np.int32)] if self.replicas else []
            found.append(self._values(rows, points.tolerant[span]))
            spent += stop - start
        return split_like(namespace(found).concatenate(found)[:, None], parts), np.int32(spent)

    def _size_of_batch(self, count: int, entries: int) -> int:
        if not (self._traceable and self._has_batching_rule):
            return 1
        return min(self._batch_size or batches.default_size(count, entries), count)

    def _in_batches(self, points: LinePoints, indices: Array) -> tuple[Array, Array]:
        if self.replicas:
            points = dataclasses.replace(points, lines=_Keyed(points.lines, points.keys))
        evaluate, entries = self._evaluator(points.lines, tolerant=points.tolerant)
        size = self._size_of_batch(len(indices), entries)
        if self.replicas and points.active is not None:  # Only whole batches can be spared.
            size = min(size, max(len(indices) // _SPARED_SHARE, _SPARED_SHARE))
        has_all = self._mesh is None
        return batches.run(evaluate, self.blank_values, points, indices, size, has_all=has_all)

    @property
    def _is_on_mesh(self) -> bool:
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in self._x)]
        return self._mesh is not None or not all(mesh.empty for mesh in meshes)

    def is_one_batch(self, count: int) -> bool:
        return self._traceable and self._size_of_batch(count, self.call.layout.d) >= count

    def batch_size(self, count: int) -> int | None:
        d = self.call.layout.d
        # The caller holds each batch as well, so long directions come singly.
        size = self._batch_size or (1 if d > batches.ENTRIES else batches.default_size(count, d))
        return size if self._mesh is None and count % size == 0 and loops.is_staging() else None

    def _evaluator(self, lines: Lines, *, tolerant: bool) -> tuple[Callable[..., Array], int]:
        """(nodes, offsets) → values; and the most entries in an array that one evaluation makes."""

        def formed_and_evaluated(nodes: Array, offsets: list[AnyArray]) -> Array:
            points = loops.vmap(len(nodes), self._point)(nodes, offsets)
            if getattr(lines, "unstored", False):
                # XLA would compute the offset wherever f reads x, but it repeats no division.
                points = [a / jnp.where(a == a, 1, a) for a in points]
            return self._values(points, np.full(len(nodes), tolerant))

        def shared(nodes: Array, offsets: list[AnyArray]) -> Array:
            with contextlib.suppress(NotImplementedError):  # f has no rule for `vmap`.
                return loops.vmap(len(nodes), self._at_shared)(nodes, offsets)
            return formed_and_evaluated(nodes, offsets)

        if not (self._traceable and getattr(lines, "factored", False)):
            return formed_and_evaluated, self.call.layout.d
        try:
            jax.eval_shape(lambda i: self._at_shared(jnp.ones((), self.dtype), lines(i)), 0)
        except Exception as error:  # Jaxprs change between versions. A fault of f's is met again.
            reason = f"formed because f could not be rewritten: {type(error).__name__}: {error}"
            self.fallbacks.update(dict.fromkeys(range(len(self._x)), reason))
            return formed_and_evaluated, self.call.layout.d
        return shared, self._interpreter.largest // 4

    def _point(self, node: Array, offset: list[AnyArray]) -> Vector:
        offset, key = offset[: len(self._x)], offset[len(self._x) :]
        return self.domain.clip(_moved(self.call.x, node, formed(offset))) + key

    def _at_shared(self, node: Array, offset: list[AnyArray]) -> Array:
        """f at a low-rank offset, sharing the products with the weights among a batch."""

        def moved(number: int, move: Array | Factored) -> Array | Perturbed:
            if isinstance(move, Factored):  # In its own dtype, to which f's jaxpr first casts it.
                return Perturbed(self.call.x[number], move.scaled(node), number)
            return self._x[number] + node * move if number < len(self._x) else move

        results = self._interpreter.run(
            self._traced.jaxpr, *itertools.starmap(moved, enumerate(offset))
        )
        output = results[: len(jax.tree.leaves(self.output))]
        return self._as_values(self._interpreter.formed(output, "the output"))

    def representable(self, step: Vector, stride: float) -> Vector:
        return _representable(self.call.x, step, stride)


@jax.jit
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
