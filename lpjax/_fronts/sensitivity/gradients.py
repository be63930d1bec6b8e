"""The values of f at many points, and then its gradients there."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import batch, keys
from lpjax._base.arguments import Call
from lpjax._base.checks import typed_key
from lpjax._base.layout import flattened
from lpjax._base.namespace import namespace
from lpjax._base.types import AnyArray, Array, Function, Key, PyTree
from lpjax._estimator import pipeline
from lpjax._estimator.options import Settings
from lpjax._estimator.problems import Problems, report
from lpjax._evaluation.objective import coarsest_eps
from lpjax._fronts.sensitivity.inputs import Points
from lpjax._host.blackbox import Blackbox
from lpjax._host.host_objective import HostObjective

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
        """Whether the estimates run on NumPy, where they need no key."""
        return self._on_host and pipeline.has_separate_axes(self._first, self.settings)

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
        x, others = self.points.as_point(batch.from_rows(rows)), []
        if self._first.others:
            others = [batch.from_rows(np.asarray(jax.random.key_data(own_keys[:, 0])))]
        return self._first.for_batch(jax.tree.leaves(x), others, len(rows))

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
            found = batch.as_rows(objective.values_at_x(tolerant=tolerant), len(table))
            return Values(found.sum(axis=-1), _one_array(objective.output))
        outputs = []

        def at_point(row: Array, own: AnyArray) -> Array:
            objective = self.settings.objective(self._call(row, own[0] if len(own) else None), None)
            values = objective.centre.values
            outputs.append(_one_array(objective.output))
            return values

        found = in_chunks(jax.jit(jax.vmap(at_point)), table.shape[1] ** 2, table, own_keys)
        return Values(found.astype(float).sum(axis=-1), outputs[0])

    @_in_precision_of_f
    def estimated(self, values: Values, rows: np.ndarray) -> Gradients:
        """The gradients at these points, as `lp_jacobian` gives them."""

        def at_points(table: np.ndarray, own_keys: AnyArray, known: np.ndarray) -> Gradients:
            call = self._batch(table, own_keys)
            found = self._measured(call, [None], Values(batch.from_rows(known), values.output))
            return jax.tree.map(lambda array: batch.as_rows(array, len(table)), found)

        def at_point(row: Array, own: AnyArray, known: Array) -> Gradients:
            shared, *draws = own if len(own) else [None] * 3
            call, repeats = self._call(row, shared), 1 + self.is_random
            return self._measured(call, draws[:repeats], Values(known, values.output))

        each: Any = at_points if self._on_axes else jax.vmap(at_point)
        return self._over(each, values, rows, values.table[rows])

    def _measured(self, call: Call, draws: list[Key | None], centre: Values) -> Gradients:
        def once(draw: Key | None) -> tuple[Array, Problems]:
            plan = pipeline.plan(call, self.settings, draw)
            if self._on_host:
                cast(HostObjective, plan.objective).set_centre(*centre)
            _ = plan.objective.centre  # First, so that the choice of step can use it.
            run = plan.run()
            measured = run.measurement()
            return flattened(measured.rows, leading=1), Problems.of(run, measured)

        grads, (first, *rest) = zip(*map(once, draws), strict=True)
        for other in rest:
            first = first._replace(
                dropped=first.dropped + other.dropped,
                not_sparse=first.not_sparse | other.not_sparse,
            )
        return Gradients(namespace(grads).stack(grads), first)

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
            jax.tree.map(
                batch.from_rows, problems.diagnosis
            ),  # Its warning picks the worst of a batch.
        )
        report(self._first, self.settings, worst_of_all, self._name)

    def _name(self, column: int) -> str:
        return str(self.points.columns[column])


def _one_array(output: PyTree) -> Any:
    is_list = type(output) in (list, tuple) and all(getattr(a, "shape", 0) == () for a in output)
    if not (is_list or hasattr(output, "shape")):
        raise TypeError(
            f"f must return a number or one array, but it returned {jax.tree.structure(output)}. "
            "Stack its outputs, e.g. with `np.concatenate`."
        )
    return output
