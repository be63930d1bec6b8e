"""What the values of one estimate say about its step, and what one more value on a line says.

Besides its slope, each line gives an intercept: what f(x) would be if the stencil were exact.
Intercepts disagree through curvature, noise or a kink, and any of them could harm the slope.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.layout import Vector, flattened
from lpjax._evaluation import limbs
from lpjax._steps import fixed
from lpjax._steps.protocol import Formula, Sample

# Where a line is evaluated once more, as a fraction of its last node.
SPARE_NODE = 0.381966


@dataclasses.dataclass(frozen=True)
class Standard:
    """What may be asked of a slope. `count` lines are judged; with `on_axes`, each on its own."""

    formula: Formula
    eps: float
    dtype: np.dtype
    count: int
    on_axes: bool

    @property
    def step(self) -> float:
        """The first move along an axis, per unit of max(1, |x|).

        It is below the balance of rounding and truncation, since on a shorter line curvature
        is smaller and noise is not, which tells them apart.
        """
        order = self.formula.order
        share = 1.0 if order == 1 else 0.25 if self.eps < 1e-10 else 0.6
        return share * self.eps ** (1 / (order + 1))

    @property
    def tolerance(self) -> float:
        """The relative error to allow: 3e-7 in float64 and 8e-4 in float32, for L = 2."""
        usual = self.eps ** (self.formula.order / (self.formula.order + 1))
        return min(max(self.eps**0.4 / 2, 30 * usual, 10 * float(jnp.finfo(self.dtype).eps)), 0.1)

    @property
    def bend(self) -> float:
        """The ratio of intercept error to slope at which a Taylor series costs `tolerance`."""
        return (2 * self.tolerance) ** (1 - 1 / max(len(self.formula.nodes), 2))


class Evidence(NamedTuple):
    """The verdict on one estimate.

    Attributes:
        doubted: Whether each line needs a second look.
        failed: Whether it is not finite.
        signal: What its slopes are judged against.
        coarse: Whether f's values have too few digits, or are all equal.
    """

    doubted: jax.Array
    failed: jax.Array
    signal: jax.Array
    coarse: jax.Array


def _nodes(standard: Standard, sample: Sample) -> list[jax.Array]:
    nodes = jnp.atleast_2d(sample.rule.nodes)[: standard.count]
    return list(jnp.unstack(nodes[:, :, None], axis=1))


def _product(factors: list[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.multiply, factors)


def intercepts(nodes: list[jax.Array], values: jax.Array, reference: jax.Array) -> jax.Array:
    """The value at 0 of the polynomial through each line's values, less `reference`."""
    dtype = nodes[0].dtype
    total = limbs.minus(values[:, 0], reference, dtype)
    for n, node in enumerate(nodes[1:], 1):
        weight = _product([other / (other - node) for m, other in enumerate(nodes) if m != n])
        total += weight * limbs.minus(values[:, n], values[:, 0], dtype)
    return total


def _middle(array: jax.Array) -> jax.Array:
    """The median of three rows, which one bad row cannot move. With two rows, the first."""
    a, b, c = array[0], array[len(array) // 2 if len(array) > 2 else 0], array[-1]
    return jnp.fmax(jnp.fmin(a, b), jnp.fmin(jnp.fmax(a, b), c))


def _signal(
    standard: Standard, slopes: jax.Array, size: jax.Array, shrunk: jax.Array, luck: float
) -> jax.Array:
    """What each slope is judged against: its own size, unless that may be small by chance.

    By chance it can be `luck` times below the typical one. An exact zero comes from symmetry or
    an unused input, and an entry of a Jacobian may also be small beside its row and its column.
    """
    typical = jnp.mean(slopes, axis=0, keepdims=True)
    if not standard.on_axes:
        return jnp.broadcast_to(typical, slopes.shape)
    typical *= shrunk
    own = jnp.where(slopes == 0, typical, jnp.clip(typical, slopes, luck * slopes))
    row = jnp.maximum(typical, size[None] * standard.step * shrunk)
    # Among very many outputs, some are small in every respect.
    crowd = min(slopes.shape[1] / 1000, 1) * jnp.mean(slopes, axis=1, keepdims=True)
    floor = jnp.minimum(row, jnp.max(slopes, axis=1, keepdims=True))
    return jnp.maximum(own, jnp.maximum(floor, crowd) if slopes.shape[1] > 30 else floor)


def _has_few_digits(standard: Standard, change: jax.Array, rounding: jax.Array) -> jax.Array:
    """Whether a change in f is a short binary or decimal number: f's values are then coarse."""
    slack = 8 * rounding + 2 * jnp.finfo(standard.dtype).eps * change

    def is_short(base: float) -> jax.Array:
        grain = base ** jnp.floor(jnp.log(change * standard.bend / 4) / float(np.log(base)))
        return (500 * slack < grain) & (
            jnp.abs(change - grain * jnp.round(change / grain)) <= slack
        )

    return jnp.all(is_short(2.0) | is_short(10.0) | (change == 0)) & jnp.any(change > 0)


def _share_a_grain(changes: jax.Array, rounding: jax.Array) -> jax.Array:
    """Whether two changes are small multiples of one amount, as after scaling a rounded value."""
    most, least = jnp.max(changes), jnp.min(changes, where=changes > 0, initial=jnp.inf)
    slack = 8 * rounding + 2 * jnp.finfo(changes.dtype).eps * most
    # Euclid's algorithm, which ends early only if the two have a large common divisor.
    a, b, found = most, least, jnp.asarray(False)
    for _ in range(5):
        rest, blur = jnp.abs(a - b * jnp.round(a / b)), 2 * slack * most / b
        found |= (rest <= blur) & (most < 300 * b) & (blur < 1e-5 * b)
        a, b = b, rest
    return found & (jnp.sum(changes > 0) > 1)


def weigh(
    standard: Standard, stride: float, sample: Sample, x: Vector, centre: jax.Array | None
) -> Evidence:
    dtype, count, nodes = standard.dtype, standard.count, _nodes(standard, sample)
    values, finite = sample.values[:count], jnp.isfinite(sample.slopes[:count])
    slopes = jnp.where(finite, jnp.abs(sample.slopes[:count]), 0)
    reference = _middle(values[:, 0, :, :1]) if centre is None else centre
    reference = jnp.pad(reference, ((0, 0), (0, values.shape[-1] - reference.shape[-1])))
    size = jnp.nan_to_num(limbs.magnitude(reference, dtype), posinf=0)
    rounding = standard.eps / 4 * size

    stray = jnp.zeros_like(slopes)
    if len(nodes) > 1:
        stray = intercepts(nodes, values, reference)
        stray = jnp.abs(stray if centre is not None else stray - _middle(stray)[None])
        stray = jnp.broadcast_to(stray[1:], stray.shape) if count == 2 and centre is None else stray

    shrunk, suspect = jnp.ones((1, 1), dtype), jnp.zeros((1, 1), bool)
    if standard.on_axes:
        move, sizes = (flattened(v)[:, None] for v in (sample.step, fixed.sizes(x, dtype)))
        shrunk = jnp.minimum(2 * move * stride / (standard.step * jnp.maximum(sizes, 1)), 1)
        # A feature that is odd about x leaves no trace but a steep slope.
        steep = slopes > min(1000 * standard.step, 0.15) * jnp.maximum(size, 1)[None]
        suspect = steep | ((sizes > 0) & (sizes < move * stride))
    signal = _signal(standard, slopes, size, shrunk, 10 * count)
    suspect |= ~(stray <= standard.bend * _signal(standard, slopes, size, shrunk, min(count, 10)))
    # Averaging over dense directions is the remedy for rounding, so little is left to gain.
    suspect |= rounding[None] > (1 if standard.on_axes else 4) * standard.tolerance * signal

    change = limbs.minus(values[:, -1], values[:, 0], dtype) if len(nodes) > 1 else slopes
    change = jnp.where(finite, jnp.abs(change), 0)
    coarse = jnp.all(finite & (slopes == 0) & (stray == 0))
    coarse |= _has_few_digits(standard, jnp.max(change, axis=0), rounding)
    if standard.on_axes and dtype == np.float64:
        coarse |= _share_a_grain(change[:, 0], rounding[0])
    # One line has no other intercept to differ from.
    doubted = jnp.any(suspect, axis=1) | (count == 1 and len(nodes) > 1 and centre is None)
    return Evidence(doubted | coarse, ~jnp.all(finite, axis=1), signal, coarse)


def confirm(
    standard: Standard, sample: Sample, signal: jax.Array, centre: jax.Array, spare: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether each line, with f(x) and its `spare` value, is the polynomial that it should be; and
    whether it is far from straight, which it could hide while others were equally so."""
    dtype, values, nodes = standard.dtype, sample.values[: standard.count], _nodes(standard, sample)
    stray = jnp.abs(intercepts(nodes, values, centre)) if len(nodes) > 1 else 0.0
    changes = [limbs.minus(v, centre, dtype) for v in (*jnp.unstack(values, axis=1), spare)]
    nodes = [*nodes, SPARE_NODE * nodes[-1], 0 * nodes[-1]]
    # The highest divided difference: the stencil's error if f is smooth, and six times it if noisy.
    weights = [1 / _product([a - b for b in nodes if b is not a]) for a in nodes[:-1]]
    residual = jnp.abs(functools.reduce(jnp.add, map(jnp.multiply, weights, changes)))
    size = limbs.magnitude(centre, dtype)
    error = jnp.maximum(residual, standard.eps / 4 * size[None])
    # Where the slope vanishes, it is enough to be right for a point next to x.
    nearby = jnp.where(50 * stray > jnp.abs(sample.slopes[: standard.count]), 1e-3 * stray, 0)
    allowed = jnp.maximum(standard.tolerance * signal, nearby)
    fits = jnp.all((error <= allowed) | ~jnp.isfinite(size)[None], axis=1)
    return fits, jnp.any(stray > standard.bend * signal, axis=1)
