"""The values of f at many points, and its gradients there."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import keys
from lpjax._base.arguments import Call
from lpjax._base.checks import typed_key
from lpjax._base.flat_call import FlatCall
from lpjax._base.layout import flattened, joined
from lpjax._base.members import PerMember
from lpjax._base.namespace import namespace, no_float_warnings
from lpjax._base.types import AnyArray, Array, Function, Key, PyTree
from lpjax._estimator import pipeline
from lpjax._estimator.options import Settings, validate
from lpjax._estimator.plan import plan_for
from lpjax._estimator.problems import Problems, report
from lpjax._evaluation.objective import coarsest_eps
from lpjax._evaluation.values import as_real
from lpjax._host.blackbox import Blackbox
from lpjax._host.calls import Tolerance
from lpjax._host.host_objective import HostObjective
from lpjax._sensitivity.inputs import Points
from lpjax.directions import Design

Method = TypeVar("Method", bound=Function)

# Points are taken together up to about this many numbers, which is 32 MB in float64.
_ENTRIES = 2**22


def in_chunks(fn: Function, entries: int, *arrays: AnyArray) -> Any:
    """Applies fn to a chunk of the rows of `arrays` at a time. A row needs `entries` numbers."""
    size = max(_ENTRIES // entries, 1)
    starts = range(0, len(arrays[0]), size)
    results = [fn(*(array[start : start + size] for array in arrays)) for start in starts]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


class Values(NamedTuple):
    """f at each point, as (point, output); and the shapes and dtypes of what it returns."""

    table: AnyArray
    output: PyTree

    @property
    def shape(self) -> tuple[int, ...]:
        return self.output.shape if hasattr(self.output, "shape") else (len(self.output),)

    @property
    def eps(self) -> float:
        return coarsest_eps(jax.tree.leaves(self.output))


# Each has a row for each point: f(x); its gradients, as (repeat, output, column); and what lpjax's
# own estimator has to report. A random estimate is made twice, independently.
Found = tuple[AnyArray, AnyArray, Problems | None]


def _in_precision_of_f(method: Method) -> Method:
    """A blackbox takes and returns float64, whether or not x64 is on."""

    @functools.wraps(method)
    def wrapped(self: "Sweep", *args: Any) -> Any:
        run = functools.partial(method, self, *args)
        return self.f.in_double_precision(run) if isinstance(self.f, Blackbox) else run()

    return cast(Method, wrapped)


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Runs the pipeline at all points.

    A blackbox's points are one batch in NumPy. Its values come first, so that a failure shows
    before the larger cost. A JAX function gives values and gradients in one program, under `vmap`.

    Attributes:
        estimator: Another library's or the user's, as a function of f alone; or None.
    """

    f: Function
    points: Points
    settings: Settings
    key: Key | None
    estimator: Function | None

    @property
    def _on_host(self) -> bool:
        return isinstance(self.f, Blackbox)

    @functools.cached_property
    def _first(self) -> Call:
        return self._call(self.points.table[0], self.key)

    @functools.cached_property
    def _on_axes(self) -> bool:
        """Whether the estimates need neither a key nor JAX."""
        return self._on_host and plan_for(self._first, self.settings).axes is not None

    @functools.cached_property
    def is_random(self) -> bool:
        return not self._on_axes and bool(pipeline.draw(self._first, self.settings, 0).relative_mse)

    @functools.cached_property
    def _keys(self) -> Any:
        """For each point, the key of f and those of two sets of directions."""
        count = len(self.points.table)
        if self.key is None or (self._on_axes and not self._first.others):
            return np.zeros((count, 0))
        own = jax.random.split(typed_key(self.key), count)
        return jax.vmap(functools.partial(jax.random.split, num=3))(own)

    def _call(self, row: AnyArray, key: Key | None) -> Call:
        keywords = keys.for_objective(self.f, [row], key)
        like = self.points.like if self._on_host else None
        return Call(self.f, [self.points.as_point(row)], keywords, 0, scalar=None, like=like)

    def _batch(self, rows: np.ndarray, own_keys: AnyArray) -> Call:
        leaves, others = map(PerMember, jax.tree.leaves(self.points.as_point(rows))), []
        if self._first.others:
            others = [PerMember(np.asarray(jax.random.key_data(own_keys[:, 0])))]
        return FlatCall(self._first, len(rows), (list(leaves), others))

    @_in_precision_of_f
    def values(self) -> Values:
        _ = self.is_random  # A missing key is reported before f runs.
        if self._on_host:
            return self._of_blackbox(self.points.table, self._keys, tolerant=self.settings.drop)
        return Values(_in_double(self._staged[0]), self._output)

    @_in_precision_of_f
    def gradients(self, values: Values, rows: np.ndarray) -> tuple[AnyArray, Problems | None]:
        """At these points, as `lp_jacobian` gives them."""
        if not self._on_host:
            return jax.tree.map(lambda each: each[rows], self._staged[1:])
        if self.estimator:
            at_point = functools.partial(self._from_estimator, values.shape)
            return self._over(at_point, values.output, rows), None

        @no_float_warnings
        def at_points(table: np.ndarray, own_keys: AnyArray, known: np.ndarray) -> Found:
            call, found = self._batch(table, own_keys), []
            for repeat in range(1, 2 + self.is_random):
                job = pipeline.Job.of(call, self.settings, self._design(call, own_keys, repeat))
                cast(HostObjective, job.objective).set_centre(known, values.output)
                found.append(_measured(job))
            return _together(found, axis=1)

        arrays = self.points.table[rows], self._keys[rows], values.table[rows]
        return in_chunks(at_points, self._entries(values.output), *arrays)[1:]

    @_in_precision_of_f
    def noise(self, values: Values, rows: np.ndarray) -> np.ndarray:
        """For each of these points and each output, an estimate of the variance of f there."""
        if not (self._on_host or self._first.others):
            return np.zeros_like(values.table[rows])
        arrays = self.points.table[rows], self._keys[rows, ::-1]
        if self._on_host:
            again = self._of_blackbox(*arrays, tolerant=True).table
        else:
            again = _in_double(in_chunks(jax.jit(jax.vmap(self._value)), self._entries(), *arrays))
        return np.where(np.isfinite(again), (again - values.table[rows]) ** 2 / 2, 0)

    def _of_blackbox(self, table: np.ndarray, own_keys: AnyArray, *, tolerant: bool) -> Values:
        objective: Any = self.settings.objective(self._batch(table, own_keys))
        found = objective.values_at_x(Tolerance.EXCEPTIONS if tolerant else Tolerance.NOTHING)
        return Values(found, _one_array(objective.output))

    @functools.cached_property
    def _output(self) -> PyTree:
        """The shapes that a JAX function returns, from a trace."""
        found = []

        def trace(row: Array) -> None:
            found.append(validate({}).objective(self._call(row, self.key)).output)

        jax.eval_shape(trace, self.points.table[0])
        return _one_array(found[0])

    @functools.cached_property
    def _staged(self) -> Found:
        def at_point(row: Array, own: AnyArray) -> Found:
            if self.estimator:
                shape = Values(None, self._output).shape
                return self._value(row, own), self._from_estimator(shape, row, own), None
            first, *others = own if len(own) else [None] * 3
            run = functools.partial(pipeline.run, _measured, self.settings, self._call(row, first))
            return _together(list(map(run, others[: 1 + self.is_random])))

        return self._over(at_point, self._output, slice(None))

    def _value(self, row: Array, own: AnyArray) -> Array:
        return self.settings.objective(self._call(row, own[0] if len(own) else None)).centre.values

    def _design(self, call: Call, own_keys: AnyArray, repeat: int) -> Design:
        """The directions of a blackbox at a batch of points."""
        if self._on_axes:
            return pipeline.draw(call, self.settings, None)
        draw = functools.partial(
            pipeline.drawn_for_host, self._first, self.settings, is_known=False
        )
        return (jax.vmap(draw)(own_keys[:, repeat]) if own_keys.size else draw(None)).for_call(call)

    def _from_estimator(self, shape: tuple[int, ...], row: Array, own: AnyArray) -> Array:
        """`shape` is that of f's output."""
        x, estimator = self.points.as_point(row), cast(Function, self.estimator)
        keywords = keys.for_objective(self.f, [x], own[0] if len(own) else None)

        def of_output(is_chosen: Array) -> PyTree:
            def chosen(x: PyTree, **keywords: Any) -> Array:
                return jnp.where(is_chosen, jnp.asarray(self.f(x, **keywords)).ravel(), 0).sum()

            return estimator(chosen)(x, **keywords)

        if shape and not self._on_host:
            grad = jax.vmap(of_output)(jnp.eye(math.prod(shape), dtype=bool))  # As `jax.jacrev`.
        else:
            grad = estimator(self.f)(x, **keywords)
            grad = jax.tree.map(lambda a: a.reshape(math.prod(shape), -1), grad)
        return flattened(jax.tree.leaves(grad), leading=1)[None]

    def _over(self, fn: Function, output: PyTree, rows: np.ndarray | slice) -> Any:
        """`fn(row, keys)` at these points, compiled."""
        arrays = self.points.table[rows], self._keys[rows]
        return in_chunks(jax.jit(jax.vmap(fn)), self._entries(output), *arrays)

    def _entries(self, output: PyTree = None) -> int:
        """About how many numbers the estimate at one point holds."""
        d = self.points.table.shape[1]
        return d * max(d, sum(leaf.size for leaf in jax.tree.leaves(output)))

    def report(self, problems: Problems) -> None:
        """Raises or warns as `lp_grad` would, of the worst among the points that `problems` has."""
        worst_of_all = Problems(
            problems.rounded_away.any(),
            None if problems.too_short is None else problems.too_short.any(),
            problems.dropped.max(),
            problems.not_sparse.any(axis=0),
            problems.diagnosis,  # Its warning picks the worst of a batch.
        )
        report(self._first, self.settings, worst_of_all, lambda j: str(self.points.columns[j]))


def _measured(job: pipeline.Job) -> tuple[Array, Array, Problems]:
    run = job.run(with_value=True)
    measured = run.measurement()
    rows = joined(measured.rows, job.design.request.layout)
    return job.objective.centre.values, rows, Problems.of(run, measured)


def _together(repeats: list[tuple[Array, Array, Problems]], axis: int = 0) -> Found:
    values, grads, (first, *rest) = zip(*repeats, strict=True)
    for other in rest:
        first = first._replace(
            dropped=first.dropped + other.dropped, not_sparse=first.not_sparse | other.not_sparse
        )
    return values[0], namespace(grads).stack(grads, axis), first


def _in_double(values: AnyArray) -> Array:
    return as_real(values.astype(np.result_type(values, float)))


def _one_array(output: PyTree) -> Any:
    is_list = type(output) in (list, tuple) and all(getattr(a, "shape", 0) == () for a in output)
    if not (is_list or hasattr(output, "shape")):
        raise TypeError(
            f"f must return a number or one array, but it returned {jax.tree.structure(output)}. "
            "Stack its outputs, e.g. with `np.concatenate`."
        )
    return output
