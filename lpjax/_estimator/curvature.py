"""Second derivatives, from second differences along a basis and along the sums of its pairs."""

from typing import NamedTuple

import numpy as np
from jax import lax

from lpjax._base.arguments import Call
from lpjax._base.checks import nan_unless
from lpjax._base.layout import Layout, Vector, any_true, entry, joined
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.status import Status, code_of
from lpjax._base.types import AnyArray, Array, pytree, static
from lpjax._estimator import restrict
from lpjax._estimator.options import Settings
from lpjax._estimator.problems import Diagnosis, diagnose
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import LinePoints, Objective, sizes
from lpjax._evaluation.values import difference
from lpjax._steps import initial
from lpjax._steps.ladder import Ladder
from lpjax._steps.reading import Reading
from lpjax._steps.scales import DETECTABLE, WARNING_RTOL, balanced_step
from lpjax._steps.searched import search

# Rows: the nodes other than 0, and their weights for the second and for the first derivative.
_CENTRAL = np.array([[-1, 1, 0], [1, 1, 0], [-0.5, 0.5, 0]])
_ONE_SIDED = np.array([[1, 2, 3], [-5, 4, -1], [3, -1.5, 1 / 3]])
# How many steps from x a one-sided line reaches.
ONE_SIDED_REACH = 3


class Differences(NamedTuple):
    """In units of the basis: `second` is (d, d, output), and `first` is (d, output)."""

    second: Array
    first: Array
    spent: Array


class Curvature(NamedTuple):
    """A Hessian, as (d, d, output), and how it was measured.

    Attributes:
        step: Each coordinate's move, with its sign.
        one_sided: The coordinates that move one way only.
        reading: That of the search; None if the step was fixed or given.
    """

    objective: Objective
    step: Array
    one_sided: Array
    reading: Reading | None
    hessian: Array
    gradient: Array
    diagnosis: Diagnosis
    spent: Array


def measure(call: Call, settings: Settings) -> Curvature:
    objective, lengths = restrict.objective_and_units(call, settings)
    remedy = "For its products with vectors, apply `lp_jvp` to a gradient"
    objective.limit_result("The Hessian", call.layout.d**2, remedy)
    _, result = objective.centre, None
    spent: AnyArray = np.int32(1)
    if settings.step is None or settings.step.searches:
        result, more = search(objective, Ladder.along_axes(objective, derivative=2))
        lengths, spent = call.layout.split(result.step.astype(call.dtype)), spent + more
    elif settings.h is None:
        lengths = [balanced_step(objective.eps, order=2, derivative=2) * part for part in lengths]
    lengths = [per_member(call.array(settings.sigma, call.dtype)) * part for part in lengths]
    lengths = objective.representable(lengths, 1.0)
    step, one_sided = _confine(objective.domain, lengths, call.x, searched=result is not None)
    step, is_own = step.astype(objective.dtype), np.eye(call.layout.d, dtype=bool)
    found = differences(objective, namespace(step).where(is_own, step[..., None], 0), one_sided)
    hessian, gradient = _per_unit(found, step, objective.domain)
    diagnosis = _diagnose(
        result, hessian, joined(initial.units(call.x, objective.dtype), call.layout)
    )
    spent = spent + found.spent
    return Curvature(objective, step, one_sided, result, hessian, gradient, diagnosis, spent)


@compiled("searched")
def _confine(domain: Domain, lengths: Vector, x: Vector, *, searched: bool) -> tuple[Array, Array]:
    """`Curvature.step` and `Curvature.one_sided`, so that all points lie in `domain`."""
    xp, step = namespace(lengths, x), lengths
    if x[0].dtype == np.float64:  # A move that x makes exactly, or the slope would leak in.
        pairs = zip(sizes(x, lengths[0].dtype), lengths, strict=True)
        step = [_rounded(size + part) - size for size, part in pairs]
    if domain.has_edges:
        # A line that is one-sided for one coordinate is so for the other too, so all need room.
        reach = domain.inward_offset([ONE_SIDED_REACH * part for part in lengths])
        # A product, as XLA would make it, so that NumPy gives the points that caches hold.
        inward = [part * (1 / ONE_SIDED_REACH) for part in reach]
        # With a fixed or given step, caches hold the inward points even if no bound is near.
        is_near = per_member(any_true(domain.crosses_bound(step), domain.layout)) | (not searched)
        step = [xp.where(is_near, *pair) for pair in zip(inward, step, strict=True)]
    one_sided = domain.crosses_bound(list(map(abs, step)))
    return joined(step, domain.layout), joined(one_sided, domain.layout)


def outer(vector: Array) -> Array:
    """The product of `vector` with itself, along its last axis."""
    return vector[..., :, None] * vector[..., None, :]


def _rounded(array: Array) -> Array:
    """Keeps XLA from simplifying away the rounding in `array`."""
    return array if namespace(array) is np else lax.optimization_barrier(array)


@pytree
class _PairLines:
    """Line i follows the sum of the rows `first[i]` and `second[i]`; if equal, that one row."""

    layout: Layout = static()
    basis: Array
    first: AnyArray
    second: AnyArray

    @compiled()
    def __call__(self, i: Array) -> Vector:
        xp = namespace(i)
        a, b = entry(self.first, i), entry(self.second, i)
        other = xp.where((a == b)[..., None], 0, entry(self.basis, b))
        return self.layout.split(entry(self.basis, a) + other)


def stencil_tables(domain: Domain, one_sided: Array, dtype: np.dtype) -> AnyArray:
    """`_CENTRAL` or `_ONE_SIDED` for each line. The result broadcasts to (line, row, node)."""
    if not domain.has_edges:
        return _CENTRAL[None, :, :2].astype(dtype)
    both = (table[None].astype(dtype) for table in (_ONE_SIDED, _CENTRAL))
    return namespace(one_sided).where(one_sided[..., None, None], *both)


def differences(objective: Objective, basis: Array, one_sided: Array) -> Differences:
    """d² + d evaluations, in one round, along the rows of `basis`."""
    d, domain = basis.shape[-1], objective.domain
    first, second = np.triu_indices(d)
    lines = _PairLines(objective.call.layout, basis, np.int32(first), np.int32(second))
    table = stencil_tables(domain, one_sided[..., first] | one_sided[..., second], basis.dtype)
    nodes = table[..., 0, :]
    points = LinePoints(lines, len(first), nodes, nodes != 0 if domain.has_edges else None)
    values, spent = objective.along(points)
    curvatures, slopes = _combined(d, table, values, objective.centre.values)
    return Differences(curvatures, slopes, spent)


@compiled("d")
def _combined(d: int, table: Array, values: Array, centre: Array) -> tuple[Array, Array]:
    xp, changes = namespace(values), difference(values, centre[..., None, None, :], table.dtype)
    changes = xp.where(table[..., 0, :, None] == 0, 0, changes)
    seconds, slopes = ((table[..., row, :, None] * changes).sum(axis=-2) for row in (1, 2))
    first, second = np.triu_indices(d)
    line = np.zeros((d, d), np.int32)
    line[first, second] = line[second, first] = np.arange(len(first))
    own = seconds[..., line.diagonal(), :]
    # Each entry and its mirror image come from the same numbers, in the same order.
    mixed = (seconds - (own[..., first, :] + own[..., second, :])) / 2
    entries = xp.where((first == second)[:, None], seconds, mixed)
    return entries[..., line, :], slopes[..., line.diagonal(), :]


@compiled()
def _per_unit(found: Differences, step: Array, domain: Domain) -> tuple[Array, Array]:
    """A coordinate that cannot move has zeros, and one whose step has rounded away has NaN."""
    xp, layout = namespace(step), domain.layout
    divisor = xp.where(step == 0, xp.nan, step)
    if domain.has_edges:
        divisor = joined(domain.where_fixed(xp.inf, layout.split(divisor)), layout)
    inside = xp.logical_not(domain.violated)
    hessian, gradient = found.second / outer(divisor)[..., None], found.first / divisor[..., None]
    return nan_unless(inside, hessian), nan_unless(inside, gradient)


@jit_without_gradients()
def _diagnose(reading: Reading | None, hessian: Array, units: Array) -> Diagnosis:
    xp = namespace(hessian)
    failed = xp.where(xp.isfinite(hessian).all(axis=(-2, -1)), 0, code_of("non-finite"))
    if reading is None:
        nothing = xp.zeros((*units.shape, 2), units.dtype)
        return Diagnosis(Status(failed), nothing, nothing, 0 * failed)
    # A Hessian often has true zeros. They are judged against its largest entry, in either units.
    size = finite_or_zero(abs(hessian))
    scaled, plain = (
        a.max(axis=(-3, -2))[..., None, :] for a in (size * outer(units)[..., None], size)
    )
    largest = xp.minimum(scaled / units[..., None] ** 2, plain)
    is_zero = (abs(reading.value) <= DETECTABLE * reading.error) & (
        reading.error <= WARNING_RTOL * largest
    )
    code = xp.where(is_zero.all(axis=-1) & (reading.status == "noisy"), 0, reading.status.code)
    return diagnose(reading._replace(status=Status(xp.where(failed > 0, failed, code))))
