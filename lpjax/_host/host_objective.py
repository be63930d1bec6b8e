"""Evaluating a `blackbox`. Its whole estimate runs in NumPy, and its values stay in float64."""

from typing import Any, cast

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.flat_call import FlatCall
from lpjax._base.layout import Vector, joined, unflattened
from lpjax._base.types import AnyArray, PyTree
from lpjax._evaluation import domain
from lpjax._evaluation.bounds import Readings
from lpjax._evaluation.objective import Centre, LinePoints, Objective, Replicas, one_line
from lpjax._evaluation.points import Points
from lpjax._host import callback
from lpjax._host.blackbox import Blackbox
from lpjax._host.calls import Builders, Calls, PointCalls, Tolerance

_SCALAR, _DOUBLE = np.zeros(()), jax.ShapeDtypeStruct((), np.float64)
# A round of more points loses little if one of them goes ahead.
_LONG_ROUND = 1024


class HostObjective(Objective):
    call: FlatCall
    # What the last valid result was: its type, or its shape and dtype if it was a plain array.
    _kind: Any = None
    # The structure, shapes and dtypes of the last output that was validated.
    _validated: tuple | None = None

    def __init__(
        self,
        call: FlatCall,
        bounds: Readings | None,
        stack_size: int | None,
        replicas: Replicas | None = None,
        *,
        drops: bool,
        trusts_eps: bool,
    ) -> None:
        super().__init__(call, domain.around(call, bounds), replicas, trusts_eps=trusts_eps)
        self._stack_size, self._blackbox = stack_size, cast(Blackbox, call.f)
        self._tolerance = Tolerance.EXCEPTIONS if drops else Tolerance.NOTHING
        self.eps, self.dtype = float(np.finfo(np.float64).eps), np.dtype(np.float64)
        self._signature = callback.signature(*call.arguments.values())
        self._builders, self._runs_constructors = Builders(call), call.runs_constructors
        self._bounds: list[AnyArray] = []
        self._x = call.exact_x()
        if bounds:
            sides = ([np.asarray(a, np.float64) for a in side] for side in bounds.chosen())
            self._bounds = [joined(side, call.layout) for side in sides]
            self._x = np.clip(self._x, *self._bounds)

    def representable(self, step: Vector, stride: float) -> Vector:
        """`step`, but zero where it would not change x, and NaN where x is not finite."""
        pairs = zip(step, self.call.x, strict=True)
        least = [self.eps / (2 * stride) * abs(x).astype(a.dtype, copy=False) for a, x in pairs]
        return [np.where(a > b, a, 0 * b) for a, b in zip(step, least, strict=True)]  # type: ignore[misc]

    def at(self, parts: list[LinePoints]) -> tuple[list[Any], Any]:
        if self.call.members and self.output is None:
            self._declare_output(with_aux=False)
        points = Points(self._x, self._bounds, self.call.layout, parts)
        return points.by_part(self._evaluate(points, self._tolerance)[0]), points.spent

    def _at_centre(self) -> Centre:
        aux = self._declare_output(with_aux=True) if self.call.members else None
        values, results = self._evaluate(self._x_itself(), Tolerance.NOTHING)
        auxes = [self.split_aux(result)[1] for result in results]
        if self.call.members:
            aux = callback.stacked(auxes, callback.shapes_of(aux))
        else:
            values, aux = values[0], auxes[0]
        return Centre(values, unflattened(values, self.output), aux)

    def values_at_x(self, tolerance: Tolerance) -> Any:
        """Evaluates `centre.values` for all members, and records the shapes of f's output."""
        return self._evaluate(self._x_itself(), tolerance)[0]

    def set_centre(self, values: AnyArray, output: PyTree) -> None:
        """Spares the evaluation at x, given its value for each output, and their shapes."""
        self.check_output(output)
        self.known_centre = Centre(values, unflattened(values, output), None)

    def _x_itself(self) -> Points:
        still = LinePoints(one_line(self.call.layout.split(np.zeros_like(self._x))), 1, np.zeros(1))
        return Points(self._x, self._bounds, self.call.layout, [still])

    def _results(self, points: Points, tolerance: Tolerance) -> tuple[Calls, list[Any]]:
        """Evaluates `points` in one round, so that an executor receives them together."""
        label, options = self._blackbox.label, (tolerance, self._stack_size, self._output_in)
        calls = PointCalls(
            label, self.call, self._builders, points, *options, self.replicas and self.replicas.slot
        )
        with np.errstate(**self.call.float_errors):
            known: dict[int, Any] = calls.refused() if self._runs_constructors else {}
            if calls.count > _LONG_ROUND and self.output is None and not self.call.scalar:
                # The size of one result shows whether the whole can be held.
                first = next((number for number in range(calls.count) if number not in known), 0)
                (known[first],) = self._blackbox.run(calls.only([first]))
                self._row(known[first], None, calls, first)
            if not known:
                return calls, self._blackbox.run(calls)
            rest = [number for number in range(calls.count) if number not in known]
            known |= zip(rest, self._blackbox.run(calls.only(rest)), strict=True)
        return calls, list(map(known.get, range(calls.count)))

    def _evaluate(self, points: Points, tolerance: Tolerance) -> tuple[AnyArray, list[Any]]:
        """The values as (point, output), with NaN where a point has failed; and fn's results."""
        calls, results = self._results(points, tolerance)
        rows, failed = list(results), []
        for number, result in enumerate(results):
            kind = (result.shape, result.dtype) if type(result) is np.ndarray else type(result)
            if kind != self._kind:  # Validation is slow beside a cheap fn.
                rows[number] = self._row(result, kind, calls, number)
                failed += [number] * (rows[number] is None)
        self.last_point_raised = failed[-1:] == [len(rows) - 1]
        if self.output is None:
            if self.call.scalar is False:  # With no result at all, not even NaN has a shape.
                if not isinstance(results[0], BaseException):
                    self._output_in(results[0])
                raise results[0]
            self.check_output(_SCALAR)
        return self._table(rows, failed), results

    def _table(self, rows: list[Any], failed: list[int]) -> np.ndarray:
        size = self.output_size
        for number in failed:
            rows[number] = np.full(size, np.nan)
        try:
            return np.array(rows, np.float64).reshape(len(rows), size)
        except ValueError:  # Results that were taken as they are have another shape than the rest.
            return np.array(list(map(np.ravel, rows)), np.float64)

    def _row(self, result: PyTree, kind: Any, calls: Calls, number: int) -> Any:
        """The values in a result; or None if it is an exception, or malformed where it may be."""
        if isinstance(result, BaseException):
            return None
        is_plain = not self.call.has_aux and (
            type(result) is np.ndarray or isinstance(result, float)
        )
        if is_plain and self.call.scalar and isinstance(result, float):  # Nothing can be amiss.
            self.output, self._kind = _DOUBLE, kind
            self._blackbox.outputs_seen[self._signature] = result
            return result
        try:
            output = self._checked(np.asarray(result)) if is_plain else self._output_in(result)
        except (TypeError, ValueError):
            if calls.tolerance(number) < Tolerance.ANYTHING:
                raise
            return None
        self._blackbox.outputs_seen[self._signature] = result
        if is_plain:
            self._kind = kind
            return result
        return np.concatenate([np.float64(leaf).ravel() for leaf in jax.tree.leaves(output)])

    def _output_in(self, result: PyTree) -> PyTree:
        """The output in a result, as arrays. Tables take the order of the first result's labels."""
        leaves, treedef = jax.tree.flatten(self.split_aux(result)[0])
        if self._validated is None:
            self.call.output_axes = containers.axes_of(leaves)
        leaves = containers.all_in_order_of(leaves, self.call.output_axes)
        return self._checked(jax.tree_util.tree_unflatten(treedef, map(callback.unmasked, leaves)))

    def _checked(self, output: PyTree) -> PyTree:
        may_be_scalar = isinstance(output, np.ndarray | list) and self.call.scalar is not False
        if may_be_scalar and (array := np.asarray(output)).size == 1:
            output = array.reshape(())
        leaves, treedef = jax.tree_util.tree_flatten(output)
        kind = treedef, [(leaf.shape, leaf.dtype) for leaf in leaves]
        if kind != self._validated:
            self.check_output(output)
            self.warn_if_coarser(output)
            self._validated = kind
        return output

    def _declare_output(self, *, with_aux: bool) -> PyTree:
        """Fixes the output's shapes before fn runs, as tracing demands. Returns a sample aux."""
        known = self._blackbox.output
        if known is None:
            known = self._blackbox.outputs_seen.get(self._signature)
        is_scalar = self.call.scalar or (self.call.scalar is None and known is None)
        if is_scalar and not (with_aux and self.call.has_aux):
            self.check_output(_SCALAR)
            return None
        output, aux = self.split_aux(self._result_at_ones() if known is None else known)
        shapes = callback.shapes_of(output)
        is_one = self.call.scalar is not False and getattr(shapes, "size", 0) == 1
        self.check_output(_SCALAR if is_one or self.call.scalar else shapes)
        return aux

    def _result_at_ones(self) -> PyTree:
        """Evaluates fn with one in place of each traced number, to learn its output's shapes."""
        alone = HostObjective(
            FlatCall(self.call.original), None, None, drops=False, trusts_eps=False
        )
        if self._bounds:
            ends = zip(self._bounds, (-np.inf, np.inf), strict=True)
            alone._bounds = [side if side.ndim == 1 else open_end for side, open_end in ends]
        try:
            (result,) = alone._results(alone._x_itself(), Tolerance.NOTHING)[1]
        except Exception as error:
            error.add_note("This call was to learn the output's shape. Pass `output` to avoid it.")
            raise
        self._blackbox.outputs_seen[self._signature] = result
        return result
