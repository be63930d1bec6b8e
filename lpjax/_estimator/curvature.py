"""Second derivatives, from second differences along a basis and along the sums of its pairs."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from lpjax._base.arguments import Call
from lpjax._base.checks import nan_unless
from lpjax._base.layout import Layout, Vector, any_true, entry, flattened
from lpjax._base.namespace import compiled, finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.pytrees import pytree, static
from lpjax._estimator import restrict
from lpjax._estimator.options import Settings
from lpjax._evaluation import limbs
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import Objective, sizes
from lpjax._steps import fixed, verdict
from lpjax._steps.fixed import Fixed, Given
from lpjax._steps.protocol import Findings, Formula
from lpjax._steps.search import search, task_for
from lpjax._steps.verdict import Trouble

# Rows: the nodes beside 0, and their weights for the second and the first derivative.
_CENTRAL = np.array([[-1, 1, 0], [1, 1, 0], [-0.5, 0.5, 0]])
_ONE_SIDED = np.array([[1, 2, 3], [-5, 4, -1], [3, -1.5, 1 / 3]])


def _formula(rule: np.ndarray) -> Formula:
    nodes, weights = map(tuple, rule[:2, rule[0] != 0].tolist())
    return Formula(nodes, weights, order=2, derivative=2)


_SECOND_DIFFERENCE = _formula(_CENTRAL)._replace(one_sided=_formula(_ONE_SIDED))


class Differences(NamedTuple):
    """In units of the basis: `second` is (d, d, output), and `first` is (d, output)."""

    second: jax.Array
    first: jax.Array
    spent: jax.Array


class Curvature(NamedTuple):
    """`step` is each coordinate's signed move, and `turned` says where it is made one way only."""

    objective: Objective
    step: jax.Array
    turned: jax.Array
    findings: Findings | None
    hessian: jax.Array
    gradient: jax.Array
    trouble: Trouble
    spent: jax.Array


def measure(call: Call, settings: Settings) -> Curvature:
    objective, lengths = restrict.objective_and_units(call, settings)
    centre, findings = objective.centre.values, None
    spent: Any = np.int32(1)
    if isinstance(settings.step, Fixed):
        lengths = [objective.eps**0.25 * part for part in lengths]
    elif not isinstance(settings.step, Given):
        findings, cost = search(objective, task_for(objective, _SECOND_DIFFERENCE), centre)
        lengths, spent = call.layout.split(findings.step), spent + cost
    lengths = [call.array(settings.sigma, call.dtype) * part for part in lengths]
    lengths = objective.representable(lengths, 1.0)
    step, turned = _fitted(objective.domain, lengths, call.x, searched=findings is not None)
    found = differences(objective, namespace(step).diag(step), turned)
    hessian, gradient = _per_unit(found, step, objective.domain)
    trouble = _trouble(findings, hessian, flattened(fixed.units(call.x, call.dtype)))
    return Curvature(
        objective, step, turned, findings, hessian, gradient, trouble, spent + found.spent
    )


@compiled("searched")
def _fitted(
    domain: Domain, lengths: Vector, x: Vector, *, searched: bool
) -> tuple[jax.Array, jax.Array]:
    """`Curvature.step` and `Curvature.turned`."""
    xp, step = namespace(lengths, x), lengths
    if x[0].dtype == np.float64:  # A move that x makes exactly, or the slope would leak in.
        pairs = zip(sizes(x, lengths[0].dtype), lengths, strict=True)
        step = [_rounded(size + part) - size for size, part in pairs]
    if domain.has_edges:
        # A line that is one-sided for one coordinate is so for the other too, so all need room.
        # A product, as XLA would make it, so that NumPy gives the points that caches hold.
        inward = [part * (1 / 3) for part in domain.oriented([3 * part for part in lengths])]
        # With a fixed or given step, caches hold the inward points even if no bound is near.
        is_near = any_true(domain.cramped(step)) | (not searched)
        step = [xp.where(is_near, *pair) for pair in zip(inward, step, strict=True)]
    return flattened(step), flattened(domain.cramped(list(map(abs, step))))


def _rounded(array: jax.Array) -> jax.Array:
    """Keeps XLA from simplifying away the rounding in `array`."""
    return array if namespace(array) is np else lax.optimization_barrier(array)


@pytree
class _PairLines:
    layout: Layout = static()
    basis: jax.Array
    first: Any
    second: Any

    @compiled()
    def __call__(self, i: jax.Array) -> Vector:
        xp = namespace(i)
        a, b = entry(self.first, i), entry(self.second, i)
        return self.layout.split(entry(self.basis, a) + xp.where(a == b, 0, entry(self.basis, b)))


def rules(domain: Domain, one_sided: jax.Array, dtype: np.dtype) -> Any:
    """Nodes and weights, which broadcast to (line, row of `_CENTRAL`, node)."""
    if not domain.has_edges:
        return _CENTRAL[None, :, :2].astype(dtype)
    both = (rule[None].astype(dtype) for rule in (_ONE_SIDED, _CENTRAL))
    return namespace(one_sided).where(one_sided[:, None, None], *both)


def differences(objective: Objective, basis: jax.Array, turned: jax.Array) -> Differences:
    """d² + d evaluations, in one round, along the rows of `basis`."""
    first, second = np.triu_indices(len(basis))
    lines = _PairLines(objective.call.layout, basis, np.int32(first), np.int32(second))
    rule = rules(objective.domain, turned[first] | turned[second], basis.dtype)
    active = rule[:, 0] != 0 if objective.domain.has_edges else None
    values, spent = objective.along(lines, len(first), rule[:, 0], active)
    bends, slopes = _combined(len(basis), rule, values, objective.centre.values)
    return Differences(bends, slopes, spent)


@compiled("d")
def _combined(
    d: int, rule: jax.Array, values: jax.Array, centre: jax.Array
) -> tuple[jax.Array, jax.Array]:
    xp = namespace(values)
    changes = xp.where(rule[:, 0, :, None] == 0, 0, limbs.minus(values, centre, rule.dtype))
    bends, slopes = (xp.sum(rule[:, row, :, None] * changes, axis=1) for row in (1, 2))
    first, second = np.triu_indices(d)
    line = np.zeros((d, d), np.int32)
    line[first, second] = line[second, first] = np.arange(len(first))
    own = bends[line.diagonal()]
    # Each entry and its mirror image come from the same numbers, in the same order.
    mixed = (bends - (own[first] + own[second])) / 2
    return xp.where((first == second)[:, None], bends, mixed)[line], slopes[line.diagonal()]


@compiled()
def _per_unit(found: Differences, step: jax.Array, domain: Domain) -> tuple[jax.Array, jax.Array]:
    """A coordinate that cannot move has zeros, and one whose step has rounded away has NaN."""
    xp = namespace(step)
    divisor = xp.where(step == 0, xp.nan, step)
    if domain.has_edges:
        divisor = flattened(domain.where_fixed(xp.inf, Layout.of(domain.near).split(divisor)))  # type: ignore[union-attr]
    areas = (divisor[:, None] * divisor[None])[:, :, None]
    inside = xp.logical_not(domain.violated)
    return nan_unless(inside, found.second / areas), nan_unless(
        inside, found.first / divisor[:, None]
    )


@jit_without_gradients()
def _trouble(findings: Findings | None, hessian: jax.Array, units: jax.Array) -> Trouble:
    xp = namespace(hessian)
    findings = findings or Findings.none(len(units), hessian.shape[-1], units.dtype, xp)
    diagonal, areas = xp.diagonal(hessian).T, xp.outer(units, units)[:, :, None]
    # A Hessian often has true zeros. They are judged against its largest entry, in either units.
    size = finite_or_zero(abs(hessian))
    largest = xp.max(size * areas, axis=(0, 1))[None] / units[:, None] ** 2
    largest = xp.minimum(largest, xp.max(size, axis=(0, 1))[None])
    floor = xp.where(abs(diagonal) <= 4 * findings.error, largest, 0)
    findings = findings._replace(floor=xp.maximum(findings.floor, floor))
    trouble = verdict.judge(findings, diagonal, units**2)[1]
    failed = ~xp.all(xp.isfinite(hessian), axis=(1, 2))
    return trouble._replace(codes=xp.where(failed, verdict.code("non-finite"), trouble.codes))
