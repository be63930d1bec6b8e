"""A function whose derivative is another function, as `scipy.optimize.check_grad` takes them."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import is_inexact
from lpjax._base.flat_call import FlatCall
from lpjax._base.layout import flattened
from lpjax._base.namespace import no_float_warnings
from lpjax._base.types import Function, PyTree
from lpjax._check_grads.function import CheckedFunction, FlatTree, Leaves, VectorMap, box_of
from lpjax._evaluation.objective import coarsest_eps
from lpjax._host import callback
from lpjax._host.blackbox import Blackbox, blackbox
from lpjax._host.calls import Tolerance


class HandWritten(CheckedFunction):
    """f and grad run as blackboxes, so that an executor gets each round of points at once.

    They get x in float64, unless it holds JAX's arrays and f is not a `blackbox`.
    """

    def __init__(
        self, f: Function, args: Sequence[Any], grad: Function, bounds: object, step: float | None
    ) -> None:
        has_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(args[0]))
        self._in_jax = has_jax and not isinstance(f, Blackbox)
        self._f, self._grad = (
            fn if isinstance(fn, Blackbox) else blackbox(fn, progress=False) for fn in (f, grad)
        )
        # As in SciPy, a list of numbers is a vector, and further arguments are held fixed.
        if type(args[0]) is list and containers.is_flat(args[0]):
            args = [np.array(args[0]), *args[1:]]
        self.inputs = self._first_arguments(f, args, 1)
        (output,) = self._run(self._f, [self.inputs.values])
        (result,) = self._run(self._grad, [self.inputs.values])
        self._output_axes = containers.axes_of(jax.tree.leaves(output))
        with jax.enable_x64(True):
            self.outputs = FlatTree.of_output(_as_floats(output))
        if any(self.outputs.call.is_complex):
            raise TypeError("With `grad`, f must be real. Return its real and imaginary parts.")
        try:
            self._at_x = self._jacobian(result)
        except ValueError:
            # grad may have returned a tuple with the derivative in each argument.
            if not (isinstance(result, tuple) and len(result) == len(args) > 1):
                raise
            self.inputs = self._first_arguments(f, args, len(args))
            self._at_x = self._jacobian(result)
        eps = coarsest_eps(leaf for leaf in jax.tree.leaves(result) if hasattr(leaf, "dtype"))
        super().__init__(box_of(self.inputs, bounds), step, eps)

    def _first_arguments(self, f: Function, args: Sequence[Any], count: int) -> FlatTree:
        if self._in_jax:
            return FlatTree.of_arguments(f, args, count)
        args = [*(containers.mapped(_in_double, x) for x in args[:count]), *args[count:]]
        with jax.enable_x64(True):
            return FlatTree.of_arguments(self._f, args, count)

    def _run(self, fn: Blackbox, points: Any, *, tolerant: bool = False) -> list[Any]:
        """fn at each point. If `tolerant`, an exception is returned in place of its result."""
        inputs, call = self.inputs, self.inputs.call
        build = call.builder(call.others)

        def arguments(numbers: Any) -> tuple[list, dict[str, Any]]:
            # A vectorized blackbox asks for a stack of points.
            chosen = np.array([points[n] for n in numbers] if np.ndim(numbers) else points[numbers])
            if self._in_jax:
                return call.with_tree(call.unflatten(inputs.jax_leaves(chosen), call.leaves), {})
            return build(inputs.leaves(chosen), None)

        shared = () if self._in_jax else call.others.values()
        tolerance = Tolerance.ANYTHING if tolerant else Tolerance.NOTHING
        return fn.evaluate(arguments, len(points), shared=shared, tolerance=tolerance)

    def _results(self, points: Any) -> Iterable[Leaves | BaseException]:
        for result in self._run(self._f, points, tolerant=True):
            if isinstance(result, BaseException):
                yield result
            else:
                leaves = containers.all_in_order_of(jax.tree.leaves(result), self._output_axes)
                yield jax.tree.leaves(
                    _as_floats(jax.tree.unflatten(jax.tree.structure(result), leaves))
                )

    def _jacobian(self, result: Any) -> Any:
        """What grad returned, as an (output, input) matrix, which may be one of SciPy's sparse."""
        call, output = FlatCall(self.inputs.call), self.outputs.call.tree
        call.output_axes = self._output_axes
        if hasattr(result, "tocsr") and result.shape == (len(self.outputs.values), call.layout.d):
            return result.tocsr()
        if jax.tree_util.all_leaves([call.tree, output]) and not containers.is_pandas(result):
            result = _in_shape(result, output.shape + np.shape(call.tree))
        try:
            return flattened(call.as_rows("grad", result, output), leading=1)
        except ValueError:
            shapes = [jax.tree.map(np.shape, tree) for tree in (result, call.tree, output)]
            raise ValueError(
                f"`grad` returned shapes {shapes[0]}, but x has {shapes[1]} and f's output "
                f"{shapes[2]}. Return it as `jax.jacrev` does, with the output's axes first."
            ) from None

    def derivative(self, mode: str, point: np.ndarray) -> VectorMap:
        is_x = point is self.inputs.values
        jacobian = self._at_x if is_x else self._jacobian(self._run(self._grad, [point])[0])

        @no_float_warnings
        def transposed_product(vector: np.ndarray) -> np.ndarray:
            # Rows with no weight are left out, so that a NaN in one does not reach the others.
            rows = np.flatnonzero(vector)
            return jacobian[rows].T @ vector[rows]

        return transposed_product


def _in_double(leaf: Any) -> Any:
    if not (is_inexact(leaf) and hasattr(leaf, "dtype")):
        return leaf
    return np.asanyarray(leaf).astype(complex if leaf.dtype.kind == "c" else float)


def _as_floats(output: Any) -> PyTree:
    """f's output as arrays, with integers converted: `max(x, 0)` is an int at some points only."""
    arrays = jax.tree.map(callback.unmasked, callback.arrays_for_lists(output))
    return jax.tree.map(lambda a: a.astype(float) if a.dtype.kind in "iub" else a, arrays)


def _in_shape(result: Any, shape: tuple[int, ...]) -> Any:
    """`result` in that shape, if they differ only in axes of length 1."""
    try:
        array = np.asarray(result)
    except ValueError:
        return result
    expected = tuple(size for size in shape if size != 1)
    if array.squeeze().shape == expected:
        return array.reshape(shape)
    if array.squeeze().shape == expected[::-1]:
        raise AssertionError(
            f"The derivative from `grad` is wrong: its shape is {array.shape}, and should be "
            f"{shape}.\nPattern in args[0]: a transpose. The output's axes come first."
        )
    return result
