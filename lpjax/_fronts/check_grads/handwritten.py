"""A function whose derivative is another function, as `scipy.optimize.check_grad` takes them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._base import containers
from lpjax._base.arguments import Call, is_inexact
from lpjax._base.layout import flattened
from lpjax._evaluation.objective import coarsest_eps
from lpjax._fronts.check_grads.function import Function, LinearMap, box_of
from lpjax._fronts.check_grads.vectors import RealVector
from lpjax._host import callback
from lpjax._host.blackbox import Blackbox, blackbox


class HandWritten(Function):
    """f and grad run as blackboxes, so that an executor gets each round of points at once.

    They get x in float64, unless it holds JAX's arrays and f is not a `blackbox`.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        args: Sequence[Any],
        grad: Callable[..., Any],
        bounds: Any,
        step: float | None,
    ) -> None:
        has_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(args[0]))
        self._in_jax = has_jax and not isinstance(f, Blackbox)
        self._f, self._grad = (
            fn if isinstance(fn, Blackbox) else blackbox(fn, progress=False) for fn in (f, grad)
        )
        # As in SciPy, a list of numbers is a vector, and further arguments are held fixed.
        if type(args[0]) is list and containers.is_flat(args[0]):
            args = [np.array(args[0]), *args[1:]]
        self._select(args, 1)
        (output,), (result,) = (self._run(fn, [self.inputs.values]) for fn in (self._f, self._grad))
        with jax.enable_x64(True):
            self.outputs = RealVector.of([_numbers(output)], ["output"])
        if any(self.outputs.call.is_complex):
            raise TypeError("With `grad`, f must be real. Return its real and imaginary parts.")
        try:
            self._at_x = self._jacobian(result)
        except ValueError:
            if not (isinstance(result, tuple) and len(result) == len(args) > 1):
                raise
            self._select(args, len(args))
            self._at_x = self._jacobian(result)
        super().__init__(self.inputs, self.outputs, box_of(self.inputs, bounds), step)
        arrays = (leaf for leaf in jax.tree.leaves(result) if hasattr(leaf, "dtype"))
        self.eps = max(self.eps, coarsest_eps(arrays))

    def _select(self, args: Sequence[Any], count: int) -> None:
        """Makes x the first `count` arguments."""
        slots, roots = tuple(range(count)), [f"args[{number}]" for number in range(count)]
        if self._in_jax:
            selected = list(map(is_inexact, jax.tree.leaves(args[:count])))
            call = Call(None, args, {}, slots if count > 1 else 0, selected=selected)  # type: ignore[arg-type]
        else:
            args = [*(containers.mapped(_widened, x) for x in args[:count]), *args[count:]]
            with jax.enable_x64(True):
                call = Call(self._f, args, {}, slots if count > 1 else 0)
        self.inputs = RealVector(call.with_x_in_numpy(), roots)

    def _run(self, fn: Blackbox, points: list[np.ndarray], *, tolerant: bool = False) -> list[Any]:
        call = self.inputs.call
        build = call.builder(call.others)

        def arguments(numbers: Any) -> tuple[list, dict[str, Any]]:
            chosen = np.array([points[n] for n in numbers] if np.ndim(numbers) else points[numbers])
            if self._in_jax:
                return call.with_tree(
                    call.unflatten(self.inputs.jax_arrays(chosen), call.leaves), {}
                )
            return build(self.inputs.arrays(chosen), None)

        shared = () if self._in_jax else call.others.values()
        return fn.evaluate(arguments, len(points), shared=shared, tolerant=lambda _: tolerant)

    def _results(self, points: Iterable[np.ndarray]) -> Iterable[Any]:
        for result in self._run(self._f, list(points), tolerant=True):
            yield result if isinstance(result, Exception) else jax.tree.leaves(_numbers(result))

    def _jacobian(self, result: Any) -> Any:
        """What grad returned, as an (output, input) matrix, which may be sparse."""
        call, output = self.inputs.call, self.outputs.call.tree
        if hasattr(result, "tocsr") and result.shape == (self.outputs.starts[-1], call.layout.d):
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

    def derivative(self, mode: str, point: np.ndarray) -> LinearMap:
        is_x = point is self.inputs.values
        jacobian = self._at_x if is_x else self._jacobian(self._run(self._grad, [point])[0])
        return lambda vector: _transposed_product(jacobian, vector)


def _transposed_product(jacobian: Any, vector: np.ndarray) -> np.ndarray:
    """Rows with no weight are left out, so that a NaN in one does not reach the others."""
    rows = np.flatnonzero(vector)
    with np.errstate(all="ignore"):
        return jacobian[rows].T @ vector[rows]


def _widened(leaf: Any) -> Any:
    if not (is_inexact(leaf) and hasattr(leaf, "dtype")):
        return leaf
    return np.asanyarray(leaf).astype(complex if leaf.dtype.kind == "c" else float)


def _numbers(output: Any) -> Any:
    """Python's `max(x, 0)` is an int at some points only."""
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
