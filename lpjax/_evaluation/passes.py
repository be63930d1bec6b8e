"""A pass evaluates all directions at one step, and gives one slope for each.

Near a bound no dense line through x stays inside both ways. So every direction is tilted inward
by the same vector, a one-sided stencil is used, and the slope along the tilt alone is subtracted.
Separate axes need no tilt: each turns inward by itself.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from lpjax._base import loops
from lpjax._base.factored import Factored
from lpjax._base.layout import Vector, any_true, entry, joined, largest, looked_up
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, divided, namespace
from lpjax._base.types import AnyArray, Array, PyTree, pytree, static
from lpjax._evaluation.domain import Box
from lpjax._evaluation.objective import AxisLines, LinePoints, Lines, Objective, one_line
from lpjax._evaluation.stencil import Stencil
from lpjax._evaluation.values import difference
from lpjax.directions import Design
from lpjax.directions._coordinates import Axes, separable
from lpjax.directions._low_rank import OuterProducts
from lpjax.directions._on_host import HostDesign
from lpjax.directions._thinned import Thinned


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

    @property
    def subtracts_tilt(self) -> bool:
        """With one node there is no need: centring removes what all slopes have in common."""
        return self.tilt is not None and self.nodes.shape[-1] > 1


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


def slopes_of(
    design: Design, stencil: AppliedStencil, values: Array, centre: Array | None
) -> Array:
    """`Sample.slopes`, from the values along all directions and from f(x)."""
    request = design.request
    if stencil.nodes.shape[-1] == 1:
        row_at_x = request.layout.d if design.is_separable and request.centred else None
        return _one_node_slopes(stencil.weights, values, request.centred, row_at_x)
    return _weighted_sums(stencil.weights, centre if stencil.needs_baseline else None, values)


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


@compiled()
def _offset(step: Vector, direction: Vector, tilt: Vector | None) -> Vector:
    if tilt is not None:
        direction = list(map(operator.add, direction, tilt))
    return list(map(operator.mul, step, direction))


@compiled()
def _weighted_sums(weights: Array, baseline: Array | None, values: Array) -> Array:
    weights = weights[None] if weights.ndim == 1 else weights
    # Subtracting first keeps a large f(x) out of the rounding of the weighted sum.
    reference = values[..., :1, :] if baseline is None else baseline[..., None, None, :]
    changes = difference(values, reference, weights.dtype)
    return (weights[..., None] * changes).sum(axis=-2)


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


def times(objective: Objective, sigma: ArrayLike, step: Vector) -> Vector:
    if isinstance(sigma, float) and sigma == 1:
        return step
    return [per_member(objective.call.array(sigma, part.dtype)) * part for part in step]


def rounded(objective: Objective, design: Design, step: Vector) -> Vector:
    """`step`, such that the entries of the directions are moves that x can make."""
    if not isinstance(design, Thinned):
        return objective.representable(step, design.stride)
    moves = objective.representable(design.times_gain(step), design.stride)
    return design.times_gain(moves, -1)


class Pass(NamedTuple):
    """It can `run` by itself, or give a driver its `points` and make a `sample` of the values."""

    objective: Objective
    design: Design
    stencil: AppliedStencil
    step: Vector

    @classmethod
    def at(cls, objective: Objective, design: Design, stencil: Stencil, step: Vector) -> "Pass":
        """At `step`, as far as that stays in f's domain and is a move that x can make."""
        step, applied = _confined(objective, design, stencil, step)
        return cls(objective, design, applied, rounded(objective, design, step))

    def points(
        self, active: AnyArray = None, compute_step: Callable[[], Vector] | None = None
    ) -> list[LinePoints]:
        """`active` is one flag. `compute_step` returns the step, which then takes no memory."""
        _, design, stencil, step = self
        lines, active = lines_of(design, stencil, step, compute_step), per_member(active, 2)
        found = [LinePoints(lines, design.request.N, stencil.nodes, active)]
        if stencil.subtracts_tilt:
            active = stencil.tilted if active is None else stencil.tilted & active
            tilt = one_line(_offset(step, stencil.tilt, None))
            found.append(LinePoints(tilt, 1, stencil.nodes, active))
        return found

    def sample(self, values: list[Array], centre: AnyArray) -> Sample:
        _, design, stencil, step = self
        found = slopes_of(design, stencil, values[0], centre)
        if stencil.subtracts_tilt:
            along_tilt = slopes_of(design, stencil, values[1], centre)
            found = found - namespace(found).where(stencil.tilted, along_tilt, 0)
        return Sample(step, stencil, values[0], found, 0, centre=centre)

    def run(self, compute_step: Callable[[], Vector] | None = None) -> Sample:
        objective, design, stencil, _ = self
        centre = objective.centre.values if stencil.needs_baseline else None
        is_plain = stencil.tilt is None and stencil.nodes.shape[-1] > 1
        if design.is_costly and is_plain and (size := objective.batch_size(design.request.N)):
            return self._run_and_sum(centre, size)
        first, *tilt = self.points(None, compute_step)
        if not is_plain:
            values, spent = zip(*map(objective.along, [first, *tilt]), strict=True)
            return self.sample(list(values), centre).plus(sum(spent))

        def with_slopes(values: Array, numbers: AnyArray) -> tuple[Array, Array]:
            """Unless the values are used, only the slopes then cross devices."""
            is_shared = numbers is None or stencil.weights.ndim == 1
            weights = stencil.weights if is_shared else looked_up(stencil.weights, numbers)
            return values, _weighted_sums(weights, centre, values)

        (found, slopes), count = objective.along(first, with_slopes)
        return Sample(self.step, stencil, found, slopes, count)

    def _run_and_sum(self, centre: AnyArray, size: int) -> Sample:
        """Sums slope times direction while each batch is at hand, so that none is drawn twice."""
        objective, design, stencil, step = self
        N, layout, dtype = design.request.N, design.request.layout, design.request.dtype

        def add_batch(total: Vector, numbers: Array) -> tuple[Vector, tuple[Array, Array]]:
            rows = jax.vmap(design.row)(numbers)

            def lines(i: Array) -> Vector:
                return [entry(row, i) * part for row, part in zip(rows, step, strict=True)]

            values, _ = objective.along(LinePoints(lines, size, stencil.nodes))
            slopes = slopes_of(design, stencil, values, centre)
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


def run_unstored(
    objective: Objective, design: Design, stencil: Stencil, compute_step: Callable[[], Vector]
) -> Sample:
    """A pass whose step is so cheap that for a large x it is computed anew at each point."""
    if not objective.takes_unstored_lines or objective.domain.has_edges:
        return Pass.at(objective, design, stencil, compute_step()).run()

    def step() -> Vector:
        return rounded(objective, design, compute_step())

    return Pass(objective, design, AppliedStencil.of(stencil, objective), step()).run(step)


def _confined(
    objective: Objective, design: Design, stencil: Stencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    """The step and the stencil, changed where that is needed to keep all points in f's domain."""
    domain, usual = objective.domain, AppliedStencil.of(stencil, objective)
    if not domain.has_edges or not design.request.layout.d:
        return step, usual
    turn = _turn_axes if design.is_separable else _tilt
    return turn(domain, design, usual, AppliedStencil.of(stencil.one_sided, objective), step)


@compiled()
def _turn_axes(
    box: Box, design: Axes, usual: AppliedStencil, one_sided: AppliedStencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    xp = namespace(step, box)
    reach = design.stride * xp.max(abs(usual.nodes), initial=1)
    step = jax.tree.map(lambda s, far: xp.minimum(s, far / reach), step, box.far)
    signs = jax.tree.map(lambda s, n, i: xp.where(reach * s > n, i, 0), step, box.near, box.inward)
    axes, _ = design.axes(xp.arange(design.request.N))
    sign = joined(signs, box.layout)[..., axes, None]  # Zero where there is room on both sides.
    nodes = xp.where(sign == 0, usual.nodes[None], sign * one_sided.nodes[None])
    weights = xp.where(sign == 0, usual.weights[None], sign * one_sided.weights[None])
    return step, AppliedStencil(nodes, weights, nodes.shape[-1] > 1)


@loops.jit_if_possible()
def _tilt(
    box: Box, design: Design, usual: AppliedStencil, one_sided: AppliedStencil, step: Vector
) -> tuple[Vector, AppliedStencil]:
    xp, peak = namespace(step, box), per_member(peak_of(design))
    reach = peak * xp.max(abs(usual.nodes), initial=1)
    # A tilted direction reaches twice as far.
    step = jax.tree.map(lambda s, far: xp.minimum(s, divided(far, 2 * reach)), step, box.far)
    crosses = jax.tree.map(lambda s, near: reach * s > near, step, box.near)
    tilt = jax.tree.map(lambda c, inward: xp.where(c, peak * inward, 0), crosses, box.inward)
    tilted = per_member(any_true(crosses, box.layout), 2)
    nodes = xp.where(tilted, one_sided.nodes, usual.nodes)
    weights = xp.where(tilted, one_sided.weights, usual.weights)
    return step, AppliedStencil(nodes, weights, nodes.shape[-1] > 1, tilt, tilted)


def peak_of(design: Design) -> Array:
    """The largest absolute entry of any direction."""
    if isinstance(design, HostDesign):
        return design.peak()
    layout, numbers = design.request.layout, jnp.arange(design.request.N)
    return jnp.max(loops.map_each(lambda i: largest(design.row(i), layout), numbers))
