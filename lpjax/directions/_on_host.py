"""Directions for a blackbox. JAX draws them, as for any f, and NumPy does all the rest."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.arguments import Call
from lpjax._base.layout import Vector, entry, joined
from lpjax._base.namespace import on_cpu
from lpjax._base.types import AnyArray, Function, pytree, static
from lpjax.directions._protocol import Design, kept_part, rows_of

# Directions with more entries than this, 64 MB in float64, are drawn again when they are needed.
_MAX_STORED = 2**23


class _Redrawn:
    """Stands for the matrix of a design, and draws the rows that are asked for."""

    def __init__(self, design: Design) -> None:
        self._design, self._x64 = design, jax.enable_x64.value

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        with on_cpu(x64=self._x64):
            return np.asarray(rows_of(self._design, jnp.asarray(numbers, np.int32)))


@pytree
class HostDesign(Design):
    """A design as a `matrix`, which is (direction, coordinate). Slopes are (output, direction).

    Attributes:
        facts: The `relative_mse`, `stride` and `follows_axes` of the design that was drawn.
    """

    facts: tuple[float, float, bool] = static()
    matrix: AnyArray

    relative_mse = property(lambda self: self.facts[0])
    stride = property(lambda self: self.facts[1])
    follows_axes = property(lambda self: self.facts[2])

    @classmethod
    def of(cls, design: Design, *, may_redraw: bool) -> "HostDesign":
        """A callback must not redraw, since JAX's operations can deadlock there."""
        request, facts = design.request, (design.relative_mse, design.stride, design.follows_axes)
        if not request.layout.d:
            return cls(request, facts, np.zeros((request.N, 0), request.dtype))
        if may_redraw and request.N * request.layout.d > _MAX_STORED:
            return cls(request, facts, _Redrawn(design))
        return cls(
            request, facts, rows_of(design, jax.device_put(np.arange(request.N, dtype=np.int32)))
        )

    def for_call(self, call: Call) -> "HostDesign":
        """In NumPy, with the layout and the members of a `FlatCall`."""
        request, matrix = dataclasses.replace(self.request, layout=call.layout), self.matrix
        if not isinstance(matrix, _Redrawn):
            (matrix,) = call.for_all_members([call.array(matrix)], [(request.N, call.layout.d)])
        return HostDesign(request, self.facts, matrix)

    def row(self, i: AnyArray) -> Vector:
        return self.request.layout.split(entry(self.matrix, i))

    def combine(self, slopes: AnyArray) -> Vector:
        if self.relative_mse:
            return self.request.layout.split(self.unsigned_sums(slopes) / self.request.N)
        return self.fitted(slopes, np.ones(slopes.shape, bool))

    def project(self, vector: Vector) -> AnyArray:
        """The slopes that a linear f with this gradient would have."""
        flat = joined(vector, self.request.layout)
        return np.concatenate([flat @ block.mT for _, block in self._blocks()], axis=-1)

    def peak(self) -> AnyArray:
        """The largest absolute entry."""
        return np.max([abs(block).max(axis=(-2, -1)) for _, block in self._blocks()], axis=0)

    def fitted(self, slopes: AnyArray, kept: AnyArray) -> Vector:
        """The gradient that fits the `kept` slopes, by conjugate gradients on the normal equations.

        Orthogonal directions need one iteration, and one more for each that is not kept.
        """
        request, layout = self.request, self.request.layout

        def mean(slopes: AnyArray) -> AnyArray:
            return self.unsigned_sums(kept_part(slopes, kept, request.centred)) / request.N

        def dot(u: AnyArray, v: AnyArray) -> AnyArray:
            return (u * v).sum(axis=-1, keepdims=True)

        scale = abs(slopes).max(axis=-1, keepdims=True) + np.finfo(slopes.dtype).tiny
        residual = move = mean(slopes / scale)
        solution, size = 0 * residual, dot(residual, residual)
        goal = size * float(np.finfo(request.dtype).eps) ** 1.5
        for _ in range(2 * request.N):
            if not (goes_on := size > goal).any():
                break
            change = mean(self.project(layout.split(move)))
            length = np.where(goes_on, size / dot(move, change), 0)
            solution, residual = solution + length * move, residual - length * change
            before, size = size, dot(residual, residual)
            move = residual + np.where(goes_on, size / before, 0) * move
        return layout.split(scale * solution)

    # Sparse recovery asks these three of a `Hartley`. Here the signs are part of the matrix.

    def unsigned_sums(self, slopes: AnyArray) -> AnyArray:
        return sum(slopes[..., span] @ block for span, block in self._blocks())

    def unsigned_column(self, k: AnyArray) -> AnyArray:
        return np.concatenate([block[:, k] for _, block in self._blocks()])

    def signed(self, vector: Vector) -> Vector:
        return vector

    def _blocks(self) -> Iterator[tuple[slice, Any]]:
        N, size = self.request.N, max(_MAX_STORED // max(self.request.layout.d, 1), 1)
        for start in range(0, N, size):
            span = slice(start, min(start + size, N))
            is_stored = isinstance(self.matrix, np.ndarray)
            yield span, self.matrix[..., span, :] if is_stored else self.matrix[np.r_[span]]


def over_outputs(design: Design, count: int, fn: Function) -> Function:
    """`fn` of one output's slopes, for all outputs. On the host it takes them all as it is."""
    return fn if isinstance(design, HostDesign) else loops.vmap(count, fn)
