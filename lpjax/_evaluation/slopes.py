"""From the values of f along each direction to one slope for each direction."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lpjax._base import loops
from lpjax._base.factored import Factored
from lpjax._base.layout import Vector, entry, looked_up
from lpjax._base.namespace import compiled, namespace
from lpjax._base.pytrees import pytree, static
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation.objective import (
    AxisLines,
    LinePoints,
    Lines,
    Objective,
    Reduce,
    one_line,
)
from lpjax._evaluation.stencil import Stencil
from lpjax._evaluation.values import difference
from lpjax.directions import Design
from lpjax.directions._coordinates import separable
from lpjax.directions._low_rank import OuterProducts


@pytree
class AppliedStencil:
    """A `Stencil` as arrays, which may be traced and differ by direction, as they do near bounds.

    f is evaluated at x + node · step · (V + tilt).

    Attributes:
        nodes: They broadcast to (direction, node), as do the weights.
        tilt: Added to every direction to turn it away from the bounds, if there are any.
        tilted: Whether the tilt is non-zero. It broadcasts as the nodes do.
    """

    nodes: AnyArray
    weights: AnyArray
    needs_baseline: bool = static()
    tilt: Vector | None = None
    tilted: AnyArray = None

    @classmethod
    def of(cls, stencil: Stencil, objective: Objective) -> "AppliedStencil":
        return _applied(stencil, objective.call.dtype, objective.dtype)

    @property
    def noise_gain(self) -> Array:
        """The noise in each slope, as (direction, 1), per unit of noise in a value."""
        xp = namespace(self)
        weights = xp.atleast_2d(self.weights)
        variance = (weights**2).sum(-1, keepdims=True) + weights.sum(-1, keepdims=True) ** 2
        if self.tilt is not None:  # The slope along the tilt is subtracted, with its own noise.
            variance = xp.where(self.tilted, 2 * variance, variance)
        return xp.sqrt(variance)

    def untilted(self, slopes: Array, along_tilt: Array) -> Array:
        return slopes - namespace(slopes).where(self.tilted, along_tilt, 0)


@functools.lru_cache(256)
def _applied(stencil: Stencil, of_nodes: np.dtype, of_weights: np.dtype) -> AppliedStencil:
    nodes, weights = stencil.nodes.astype(of_nodes), stencil.weights.astype(of_weights)
    return AppliedStencil(nodes, weights, len(stencil) > 1 and stencil.needs_baseline)


class Sample(NamedTuple):
    """f along all directions at one step.

    Attributes:
        step: The step as it was taken: inside f's domain, and a move that x can make.
        stencil: The stencil as it was applied.
        values: As `Objective.at` gives them.
        slopes: Estimates of V·(step ∇f), as (direction, output). One that failed is not finite.
        spent: The evaluations so far, apart from `Objective.centre`.
        summed: For each output, the mean of slope times direction, if it was formed on the way.
        centre: f(x), if it was evaluated with these.
        rows: The gradient of each output, if it is at hand and known to have no problem.
        memory: The `Memory` for the next call, if one is wanted.
        dropped: How many replications have failed and were left out of `slopes`.
    """

    step: Vector
    stencil: AppliedStencil
    values: Array
    slopes: Array
    spent: AnyArray
    summed: Vector | None = None
    centre: AnyArray = None
    rows: Vector | None = None
    memory: PyTree = None
    dropped: AnyArray = None

    def plus(self, spent: AnyArray) -> "Sample":
        return self._replace(spent=self.spent + spent)


def lines_of(
    design: Design,
    stencil: AppliedStencil,
    step: Vector,
    compute_step: Callable[[], Vector] | None = None,
) -> Lines:
    """The directions times the step, in the form that is cheapest to evaluate."""
    if axes := separable(design):
        return AxisLines(design.request.layout, *axes.moves(step))
    if design.is_low_rank and stencil.tilt is None:
        return _FactoredLines(cast(OuterProducts, design), step)
    if compute_step is not None:
        return _UnstoredLines(design, compute_step)
    return Partial(tilted_line, design, stencil.tilt, step)


@pytree
class _FactoredLines:
    design: OuterProducts
    step: Vector

    factored = True

    @jax.jit
    def __call__(self, i: Array) -> list[Array | Factored]:
        def scaled(part: Array | Factored, step: Array) -> Array | Factored:
            if isinstance(part, Factored):
                return part.formed() * step if step.ndim else part.scaled(step)
            return part * step

        return list(map(scaled, self.design.factored_row(i), self.step))


@pytree
class _UnstoredLines:
    design: Design
    compute_step: Callable[[], Vector] = static()

    unstored = True

    def __call__(self, i: Array) -> Vector:
        return tilted_line(self.design, None, self.compute_step(), i)


def tilted_line(design: Design, tilt: Vector | None, step: Vector, i: Array) -> Vector:
    return _offset(step, design.row(i), tilt)


def tilt_points(stencil: AppliedStencil, step: Vector, active: AnyArray = None) -> LinePoints:
    active = stencil.tilted if active is None else stencil.tilted & active
    return LinePoints(one_line(_offset(step, stencil.tilt, None)), 1, stencil.nodes, active)


def sample_slopes(
    objective: Objective,
    design: Design,
    stencil: AppliedStencil,
    step: Vector,
    compute_step: Callable[[], Vector] | None = None,
) -> Sample:
    """Evaluates f along all directions.

    `compute_step` returns `step`, and is called within the loop over the points, so that the step
    takes no memory.
    """
    N = design.request.N
    points = LinePoints(lines_of(design, stencil, step, compute_step), N, stencil.nodes)
    if stencil.nodes.shape[-1] == 1:
        values, spent = objective.along(points)
        return Sample(step, stencil, values, slopes_of(design, stencil, values, None), spent)

    baseline = objective.centre.values if stencil.needs_baseline else None
    reduce = functools.partial(_with_slopes, stencil.weights, baseline)
    if design.is_costly and stencil.tilt is None and (size := objective.batch_size(N)):
        return _sample_and_sum(objective, design, stencil, step, reduce, size)
    (values, slopes), spent = objective.along(points, reduce)
    if stencil.tilt is not None:
        (_, along_tilt), more = objective.along(tilt_points(stencil, step), reduce)
        slopes, spent = stencil.untilted(slopes, along_tilt), spent + more
    return Sample(step, stencil, values, slopes, spent)


def slopes_of(
    design: Design, stencil: AppliedStencil, values: Array, centre: Array | None
) -> Array:
    """`Sample.slopes`, from the values along all directions and from f(x)."""
    request = design.request
    if stencil.nodes.shape[-1] == 1:
        row_at_x = request.layout.d if design.is_separable and request.centred else None
        return _one_node_slopes(stencil.weights, values, request.centred, row_at_x)
    baseline = centre if stencil.needs_baseline else None
    return _with_slopes(stencil.weights, baseline, values, None)[1]


def intercepts(stencil: AppliedStencil, values: Array, centre: Array) -> Array:
    """The value at 0 of the polynomial through each line's values, less f(x)."""
    dtype, nodes = stencil.weights.dtype, stencil.nodes
    nodes = (nodes if nodes.ndim > 1 else nodes[None]).astype(dtype, copy=False)
    each, first = [nodes[..., n, None] for n in range(nodes.shape[-1])], values[..., 0, :]
    total = difference(first, centre[..., None, :], dtype)
    for n, node in enumerate(each[1:], 1):
        factors = [other / (other - node) for m, other in enumerate(each) if m != n]
        change = difference(values[..., n, :], first, dtype)
        total = total + functools.reduce(operator.mul, factors) * change
    return total


def _sample_and_sum(
    objective: Objective,
    design: Design,
    stencil: AppliedStencil,
    step: Vector,
    reduce: Reduce,
    size: int,
) -> Sample:
    """Sums slope times direction while each batch is at hand, so that none is drawn twice."""
    N, layout, dtype = design.request.N, design.request.layout, design.request.dtype

    def add_batch(total: Vector, numbers: Array) -> tuple[Vector, tuple[Array, Array]]:
        rows = jax.vmap(design.row)(numbers)

        def lines(i: Array) -> Vector:
            return [entry(row, i) * part for row, part in zip(rows, step, strict=True)]

        (values, slopes), _ = objective.along(LinePoints(lines, size, stencil.nodes), reduce)
        weights = jnp.where(jnp.isfinite(slopes), slopes, 0).T / N
        sums = (jnp.tensordot(weights, row, 1, precision="highest") for row in rows)
        return list(map(jnp.add, total, sums)), (values, slopes)

    batches = jnp.arange(N).reshape(-1, size)
    zeros = layout.zeros(dtype)
    zeros = [jnp.broadcast_to(part, (objective.output_size, *part.shape)) for part in zeros]
    _, zeros = loops.match_varying_axes(lambda total: add_batch(total, batches[0])[0], zeros)
    summed, results = jax.lax.scan(add_batch, zeros, batches)
    values, slopes = (array.reshape(N, *array.shape[2:]) for array in results)
    return Sample(step, stencil, values, slopes, jnp.int32(N * stencil.nodes.size), summed)


@compiled()
def _offset(step: Vector, direction: Vector, tilt: Vector | None) -> Vector:
    if tilt is not None:
        direction = list(map(operator.add, direction, tilt))
    return list(map(operator.mul, step, direction))


@compiled()
def _with_slopes(
    weights: Array, baseline: Array | None, values: Array, numbers: Array | None
) -> tuple[Array, Array]:
    if weights.ndim == 1:
        weights = weights[None]
    elif numbers is not None and namespace(values) is jnp:  # A device may have only some lines.
        weights = looked_up(weights, numbers)
    # Subtracting first keeps a large f(x) out of the rounding of the weighted sum.
    reference = values[..., :1, :] if baseline is None else baseline[..., None, None, :]
    changes = difference(values, reference, weights.dtype)
    return values, (weights[..., None] * changes).sum(axis=-2)


@compiled("centred", "row_at_x")
def _one_node_slopes(weights: Array, values: Array, centred: bool, row_at_x: int | None) -> Array:
    """Forward differences, if a row stays at x.

    Otherwise the slopes share an unknown offset, which centring removes later. Without centring,
    they hold the whole of f(x).
    """
    xp, values = namespace(values), values[..., 0, :]
    if row_at_x is None:
        first = xp.argmax(xp.isfinite(values).all(axis=-1, keepdims=True), axis=-2, keepdims=True)
        is_first = xp.arange(values.shape[-2], dtype=first.dtype)[:, None] == first
        reference = xp.where(is_first & xp.isfinite(values) & centred, values, 0)
        reference = reference.sum(axis=-2, keepdims=True)
    else:
        reference = values[..., row_at_x, None, :]
    return xp.atleast_2d(weights) * difference(values, reference, weights.dtype)
