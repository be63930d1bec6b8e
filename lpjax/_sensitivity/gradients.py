"""The values of f at many points, and then its gradients there."""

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
from lpjax._base.layout import joined
from lpjax._base.members import PerMember
from lpjax._base.namespace import namespace, no_float_warnings
from lpjax._base.types import AnyArray, Array, Function, Key, PyTree
from lpjax._estimator import pipeline, placement
from lpjax._estimator.options import Settings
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


class Gradients(NamedTuple):
    """Each array has a row for each point.

    Attributes:
        table: (point, repeat, output, column). A random estimate is made twice, independently.
        problems: What lpjax's own estimator has to report.
    """

    table: AnyArray
    problems: Problems | None


def _in_precision_of_f(method: Method) -> Method:
    """A blackbox takes and returns float64, whether or not x64 is on."""

    @functools.wraps(method)
    def wrapped(self: "Sweep", *args: Any) -> Any:
        run = functools.partial(method, self, *args)
        return self.f.in_double_precision(run) if isinstance(self.f, Blackbox) else run()

    return cast(Method, wrapped)


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Runs the pipeline at all points: for a blackbox as one batch in NumPy, else under `vmap`."""

    f: Function
    points: Points
    settings: Settings
    key: Key | None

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
        return self._values(self.points.table, self._keys, tolerant=self.settings.drop)

    @_in_precision_of_f
    def noise(self, values: Values, rows: np.ndarray) -> np.ndarray:
        """For each of these points and each output, an estimate of the variance of f there."""
        if not (self._on_host or self._first.others):
            return np.zeros_like(values.table[rows])
        other_keys = self._keys[rows, ::-1]
        again = self._values(self.points.table[rows], other_keys, tolerant=True).table
        return np.where(np.isfinite(again), (again - values.table[rows]) ** 2 / 2, 0)

    def _values(self, table: np.ndarray, own_keys: AnyArray, *, tolerant: bool) -> Values:
        if self._on_host:
            objective: Any = self.settings.objective(self._batch(table, own_keys), None)
            found = objective.values_at_x(Tolerance.EXCEPTIONS if tolerant else Tolerance.NOTHING)
            return Values(found, _one_array(objective.output))
        outputs = []

        def at_point(row: Array, own: AnyArray) -> Array:
            objective = self.settings.objective(self._call(row, own[0] if len(own) else None), None)
            values = objective.centre.values
            outputs.append(_one_array(objective.output))
            return values

        found = in_chunks(jax.jit(jax.vmap(at_point)), table.shape[1] ** 2, table, own_keys)
        return Values(as_real(found.astype(np.result_type(found, float))), outputs[0])

    @_in_precision_of_f
    def estimated(self, values: Values, rows: np.ndarray) -> Gradients:
        """The gradients at these points, as `lp_jacobian` gives them."""

        repeats = range(1, 2 + self.is_random)

        @no_float_warnings
        def at_points(table: np.ndarray, own_keys: AnyArray, known: np.ndarray) -> Gradients:
            call, found = self._batch(table, own_keys), []
            for repeat in repeats:
                job = pipeline.Job.of(call, self.settings, self._design(call, own_keys, repeat))
                cast(HostObjective, job.objective).set_centre(known, values.output)
                found.append(_measured(job))
            return _together(found, axis=1)

        def at_point(row: Array, own: AnyArray, _: Array) -> Gradients:
            own = own if len(own) else [None] * 3
            call = self._call(row, own[0])
            return _together(
                [placement.run(_measured, call, self.settings, own[n]) for n in repeats]
            )

        each: Any = at_points if self._on_host else jax.vmap(at_point)
        return self._over(each, values, rows, values.table[rows])

    def _design(self, call: Call, own_keys: AnyArray, repeat: int) -> Design:
        """The directions of a blackbox at a batch of points."""
        if self._on_axes:
            return pipeline.draw(call, self.settings, None)
        draw = functools.partial(
            placement.drawn_for_host, self._first, self.settings, is_known=False
        )
        return (jax.vmap(draw)(own_keys[:, repeat]) if own_keys.size else draw(None)).for_call(call)

    @_in_precision_of_f
    def from_estimator(self, estimator: Function, values: Values, rows: np.ndarray) -> Gradients:
        """The gradients at these points from another library's estimator, or the user's."""
        count = math.prod(values.shape)

        def at_point(row: Array, own: AnyArray) -> Gradients:
            x = self.points.as_point(row)
            keywords = keys.for_objective(self.f, [x], own[0] if len(own) else None)

            def weighted(weights: Array) -> Any:
                def combined(x: PyTree, **keywords: Any) -> Array:
                    output = jnp.asarray(self.f(x, **keywords)).ravel()
                    return jnp.where(weights, output, 0).sum()

                return estimator(combined)(x, **keywords)

            if values.shape and not self._on_host:  # With `jax.grad`, this is `jax.jacrev`.
                grad = jax.vmap(weighted)(jnp.eye(count, dtype=bool))
            else:
                grad = estimator(self.f)(x, **keywords)
                grad = jax.tree.map(lambda a: a.reshape(count, -1), grad)
            return Gradients(self.points.as_row(grad)[None], None)

        return self._over(jax.vmap(at_point), values, rows)

    def _over(self, fn: Function, values: Values, rows: np.ndarray, *more: AnyArray) -> Gradients:
        table, outputs = self.points.table[rows], values.table.shape[1]
        entries = table.shape[1] * max(table.shape[1], outputs)
        return in_chunks(
            fn if self._on_host else jax.jit(fn), entries, table, self._keys[rows], *more
        )

    def report(self, problems: Problems) -> None:
        """Raises or warns as `lp_grad` would, of the worst among the points that `problems` has."""
        worst_of_all = Problems(
            problems.rounded_away.any(),
            None if problems.too_short is None else problems.too_short.any(),
            problems.dropped.max(),
            problems.not_sparse.any(axis=0),
            problems.diagnosis,  # Its warning picks the worst of a batch.
        )
        report(self._first, self.settings, worst_of_all, self._name)

    def _name(self, column: int) -> str:
        return str(self.points.columns[column])


def _measured(job: pipeline.Job) -> tuple[Array, Problems]:
    run = job.run(with_value=True)
    measured = run.measurement()
    return joined(measured.rows, job.design.request.layout), Problems.of(run, measured)


def _together(repeats: list[tuple[Array, Problems]], axis: int = 0) -> Gradients:
    grads, (first, *rest) = zip(*repeats, strict=True)
    for other in rest:
        first = first._replace(
            dropped=first.dropped + other.dropped, not_sparse=first.not_sparse | other.not_sparse
        )
    return Gradients(namespace(grads).stack(grads, axis), first)


def _one_array(output: PyTree) -> Any:
    is_list = type(output) in (list, tuple) and all(getattr(a, "shape", 0) == () for a in output)
    if not (is_list or hasattr(output, "shape")):
        raise TypeError(
            f"f must return a number or one array, but it returned {jax.tree.structure(output)}. "
            "Stack its outputs, e.g. with `np.concatenate`."
        )
    return output
