"""From values along each direction to one slope per direction."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from lpjax._base import loops
from lpjax._base.factored import Factored
from lpjax._base.layout import Vector, entry, looked_up
from lpjax._base.namespace import compiled, namespace
from lpjax._base.pytrees import pytree, static
from lpjax._estimator.stencil import Stencil
from lpjax._evaluation import limbs
from lpjax._evaluation.objective import (
    AxisLines,
    Lines,
    Objective,
    Reduce,
    Trial,
    one_line,
    unreduced,
)
from lpjax._steps.protocol import Sample
from lpjax.directions import Design
from lpjax.directions._coordinates import SeparateAxes
from lpjax.directions._low_rank import OuterProducts
from lpjax.directions._sampled import Independent


@pytree
class Rule:
    """A stencil as it is applied: along x + node · step · (V + tilt).

    Attributes:
        nodes: They broadcast to (direction, node), as do the weights.
        tilt: Added to every direction to turn it away from the edge of f's domain, if it has one.
        tilted: Whether the tilt is non-zero.
    """

    nodes: Any
    weights: Any
    needs_baseline: bool = static()
    tilt: Vector | None = None
    tilted: Any = None

    @classmethod
    def of(cls, stencil: Stencil, design: Design) -> "Rule":
        nodes, weights = (a.astype(design.request.dtype) for a in (stencil.nodes, stencil.weights))
        return cls(nodes, weights, len(stencil) > 1 and stencil.needs_baseline)

    @property
    def noise_gain(self) -> jax.Array:
        """The noise in each slope, per unit of noise in a value."""
        xp = namespace(self)
        variance = xp.sum(self.weights**2, axis=-1) + xp.sum(self.weights, axis=-1) ** 2
        return xp.sqrt(
            variance if self.tilt is None else xp.where(self.tilted, 2 * variance, variance)
        )


def lines_of(
    design: Design, rule: Rule, step: Vector, step_again: Callable[[], Vector] | None = None
) -> Lines:
    if isinstance(design, SeparateAxes):
        return AxisLines(design.request.layout, *_moves(design, step))
    if isinstance(design, OuterProducts) and rule.tilt is None:
        return _FactoredLines(design, step)
    if step_again is not None:
        return _UnstoredLines(design, step_again)
    return Partial(_line, design, rule.tilt, step)


_moves = compiled()(SeparateAxes.moves)


@pytree
class _FactoredLines:
    design: OuterProducts
    step: Vector

    factored = True

    @jax.jit
    def __call__(self, i: jax.Array) -> list[Any]:
        def scaled(part: Any, step: jax.Array) -> Any:
            if isinstance(part, Factored):
                return part.formed() * step if step.ndim else part.scaled(step)
            return part * step

        return list(map(scaled, self.design.factored_row(i), self.step))


@pytree
class _UnstoredLines:
    design: Design
    step: Callable[[], Vector] = static()

    unstored = True

    def __call__(self, i: jax.Array) -> Vector:
        return _line(self.design, None, self.step(), i)


def _line(design: Design, tilt: Vector | None, step: Vector, i: jax.Array) -> Vector:
    return _offset(step, design.row(i), tilt)


def sample_slopes(
    objective: Objective,
    design: Design,
    rule: Rule,
    step: Vector,
    active: jax.Array | None = None,
    trial: Trial | None = None,
    step_again: Callable[[], Vector] | None = None,
) -> Sample:
    """Evaluates the `active` directions, and `trial` with them.

    With one node the slopes share an unknown offset if the design is centred, unless a row
    stays at x, and hold the whole of f(x) if it is not. `step_again` computes `step` within
    the loop over the points, so that it takes no memory.
    """
    request, wanted = design.request, None if active is None else active[:, None]
    baseline = objective.centre.values if rule.needs_baseline else None
    lines = lines_of(design, rule, step, step_again)

    def evaluate(reduce: Reduce) -> tuple[Any, jax.Array, jax.Array | None]:
        if trial is not None:
            return objective.along_with_trial(lines, request.N, rule.nodes, wanted, reduce, trial)
        return *objective.along(lines, request.N, rule.nodes, wanted, reduce), None

    if rule.nodes.shape[-1] == 1:
        values, spent, tried = evaluate(unreduced)
        base = request.layout.d if isinstance(design, SeparateAxes) and request.centred else None
        slopes = _one_node_slopes(rule.weights, values, request.centred, base)
        return Sample(step, rule, values, slopes, spent, trial=tried)

    reduce = functools.partial(_with_slopes, rule.weights, baseline)
    is_dear = isinstance(design, Independent) and design.relative_mse and rule.tilt is None
    if size := is_dear and objective.batch_size(request.N):
        return _sample_and_sum(objective, design, rule, step, reduce, size)
    (values, slopes), spent, tried = evaluate(reduce)
    if rule.tilt is not None:
        offset = _offset(step, rule.tilt, None)
        wanted = rule.tilted if active is None else rule.tilted & jnp.any(active)
        (_, along_tilt), more = objective.along(one_line(offset), 1, rule.nodes, wanted, reduce)
        slopes, spent = slopes - jnp.where(rule.tilted, along_tilt, 0), spent + more
    return Sample(step, rule, values, slopes, spent, trial=tried)


def _sample_and_sum(
    objective: Objective, design: Design, rule: Rule, step: Vector, reduce: Reduce, size: int
) -> Sample:
    """Adds up each batch of directions while it is at hand, since drawing it costs more than f."""
    N = design.request.N

    def add_batch(total: Vector, numbers: jax.Array) -> tuple[Vector, Any]:
        rows = jax.vmap(design.row)(numbers)

        def lines(i: jax.Array) -> Vector:
            return [entry(row, i) * part for row, part in zip(rows, step, strict=True)]

        (values, slopes), _ = objective.along(lines, size, rule.nodes, None, reduce)
        weights = jnp.where(jnp.isfinite(slopes), slopes, 0).T / N
        sums = (jnp.tensordot(weights, row, 1, precision="highest") for row in rows)
        return list(map(jnp.add, total, sums)), (values, slopes)

    batches, outputs = jnp.arange(N).reshape(-1, size), objective.output_size
    zeros = [
        jnp.zeros_like(index, design.request.dtype) for index in design.request.layout.indices()
    ]
    zeros = [jnp.broadcast_to(part, (outputs, *part.shape)) for part in zeros]
    _, zeros = loops.match_varying_axes(lambda total: add_batch(total, batches[0])[0], zeros)
    summed, results = jax.lax.scan(add_batch, zeros, batches)
    values, slopes = (array.reshape(N, *array.shape[2:]) for array in results)
    return Sample(step, rule, values, slopes, jnp.int32(N * rule.nodes.size), summed)


@jax.jit
def _offset(step: Vector, direction: Vector, tilt: Vector | None) -> Vector:
    if tilt is not None:
        direction = jax.tree.map(jnp.add, direction, tilt)
    return jax.tree.map(jnp.multiply, step, direction)


@compiled()
def _with_slopes(
    weights: jax.Array, baseline: jax.Array | None, values: jax.Array, numbers: jax.Array
) -> tuple[jax.Array, jax.Array]:
    weights = weights[None] if weights.ndim == 1 else looked_up(weights, numbers)
    # Subtracting first keeps a large f(x) out of the rounding of the weighted sum.
    changes = limbs.minus(values, values[:, :1] if baseline is None else baseline, weights.dtype)
    return values, (weights[:, :, None] * changes).sum(axis=1)


@compiled("centred", "base")
def _one_node_slopes(
    weights: jax.Array, values: jax.Array, centred: bool, base: int | None
) -> jax.Array:
    xp = namespace(values)
    values = values[:, 0]
    if base is None:
        reference = entry(values, xp.argmax(xp.all(xp.isfinite(values), axis=(1, 2))))
        reference = xp.where(xp.isfinite(reference) & centred, reference, 0)
    else:
        reference = values[base]
    return weights.reshape(-1, 1) * limbs.minus(values, reference, weights.dtype)
