"""A table of finite differences at several steps, and what neighbouring rows say about f.

A row holds two values of f on a line through x: at t and at −t, or at t and t/2 beside a bound.
With f(x) they give a parabola. The parabolas of two rows agree if f is quadratic, so their misfit
is noise plus truncation. Truncation falls steeply with the step and noise does not. Hence each
pair of rows bounds the noise of all longer pairs, and the Taylor terms of degree three and four up
to its own step.

Arrays are (row or pair, line, output), and may be NumPy's or JAX's.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpjax._base.namespace import namespace, running_max
from lpjax._base.pytrees import pytree
from lpjax._base.types import Array
from lpjax._steps.scales import RATIO

# The other node of a row, as a fraction of its step.
CENTRAL, ONE_SIDED = -1.0, 0.5
# One estimated size is significantly above another at this factor, which noise very rarely reaches.
SIGNIFICANT = 10
# A value can be told from noise of a known size at this many standard deviations.
DETECTABLE = 4
# A pair resolves f if its misfit is below this fraction of f's change. At a kink it is a quarter.
MAX_RELATIVE_MISFIT = 0.1
# Errors within this factor count as equal, since each rests on a few values.
_TIE = 1.2


def over_power(change: Array, step: Array, power: int) -> Array:
    """change / step^power for a power of 1 or 2, where the power alone could underflow."""
    return change / step if power == 1 else change / step / step


class Precision(NamedTuple):
    """The relative precision of f's points and values, and that of the arithmetic on them."""

    values: float
    arithmetic: float

    @property
    def rtol(self) -> float:
        """The relative error to allow in a slope: 3e-7 in float64, 8e-4 in float32. Empirical."""
        return max(self.values**0.4 / 2, SIGNIFICANT * self.arithmetic)


class Rows(NamedTuple):
    """Parabolas, from the shortest step up. Rows that are not yet filled are NaN.

    Attributes:
        step: t, the same for all outputs.
        node: `CENTRAL` or `ONE_SIDED`, likewise.
        linear: The parabola's linear term at t, which is about t f′(x).
        quadratic: Its quadratic term at t, which is about t² f″(x)/2.
    """

    step: Array
    node: Array
    linear: Array
    quadratic: Array

    @property
    def change(self) -> Array:
        """How much f changes over the step."""
        return abs(self.linear) + abs(self.quadratic)

    def term(self, derivative: int) -> Array:
        return self.linear if derivative == 1 else self.quadratic


def parabolas(step: Array, node: Array, at_node: Array, at_step: Array) -> Rows:
    """Rows, from f(x + node · step) − f(x) and f(x + step) − f(x)."""
    xp, central = namespace(node), node < 0
    linear = xp.where(central, (at_step - at_node) * 0.5, 4 * at_node - at_step)
    quadratic = xp.where(central, (at_step + at_node) * 0.5, 2 * at_step - 4 * at_node)
    return Rows(step, node, linear, quadratic)


def inserted(table: Rows, row: Rows, wanted: Array) -> Rows:
    """`table` with `row` sorted into it, on the `wanted` lines."""
    xp = namespace(table.step)
    stays = (table.step < row.step) | ~wanted[None, :, None]
    is_new = xp.concatenate([xp.ones_like(stays[:1]), stays[:-1]])

    def insert(old: Array, new: Array) -> Array:
        return xp.where(stays, old, xp.where(is_new, new, xp.concatenate([old[:1], old[:-1]])))

    return Rows(*map(insert, table, row))


@pytree
class Pairs:
    """Each row with the next longer one.

    Attributes:
        terms: The terms of degree 1 to 4, at the longer step, of the quartic through both rows.
        linear_residual: The shorter row's linear term, less what the longer row predicts for it.
        quadratic_residual: The same for the quadratic term.
        gains: The noise in those two, per unit of noise in f.
        rounding: The noise that rounding alone would cause on the shorter row.
        misfit: The noise that would explain both residuals; at least `rounding`, and infinite
            where f failed.
        noise: The largest misfit of the shorter pairs. The shortest pair has only its own.
    """

    short: Rows
    long: Rows
    terms: tuple[Array, Array, Array, Array]
    linear_residual: Array
    quadratic_residual: Array
    gains: tuple[Array, Array]
    rounding: Array
    misfit: Array
    noise: Array

    @cached_property
    def ratio(self) -> Array:
        return self.short.step / self.long.step

    @cached_property
    def exists(self) -> Array:
        return self.long.step > 0

    @cached_property
    def has_gap(self) -> Array:
        """Whether there is room for another row between the two."""
        return self.ratio < RATIO**-1.5

    @cached_property
    def change(self) -> Array:
        """How much f changes on the shorter row."""
        return self.short.change

    @cached_property
    def expected_noise(self) -> Array:
        return namespace(self.noise).maximum(self.noise, self.rounding)

    @cached_property
    def largest_misfit(self) -> Array:
        """Of this pair and all shorter ones."""
        return namespace(self.noise).maximum(self.noise, self.misfit)

    @cached_property
    def exceeds_noise(self) -> Array:
        """Whether the misfit is too large to be noise, and so shows truncation or a failure."""
        return self.exists & ~(self.misfit <= SIGNIFICANT * self.expected_noise)

    @cached_property
    def resolves(self) -> Array:
        """Whether a parabola describes f at these steps."""
        return self.largest_misfit < MAX_RELATIVE_MISFIT * (1 - self.ratio) * self.change

    def derivative(self, k: int) -> Array:
        """The first or the second derivative of the quartic at x."""
        return k * over_power(self.terms[k - 1], self.long.step, k)

    def disagreement(self, k: int) -> Array:
        """By how much the rows differ, or could through rounding, in the term of derivative k."""
        return abs(self.linear_residual if k == 1 else self.quadratic_residual) + self.rounding

    def confirms(self, predicted: Array, atol: Array, fraction: Array, rtol: float) -> Array:
        """Whether these rows confirm a linear term that was found at `fraction` of the longer step.

        It must be within `atol` of theirs, apart from their own error. So must the truncation
        error that their cubic term implies for it.
        """
        xp, linear, quadratic = namespace(self.noise), self.terms[0], abs(self.long.quadratic)
        # The quartic removes the shorter row's truncation, and is trusted to remove half at least.
        # But if that is far above the tolerance, the rows are too long to confirm anything.
        truncation = abs(self.short.linear / self.ratio - linear) / 2
        own_error = xp.minimum(truncation, SIGNIFICANT**2 * rtol * (abs(linear) + quadratic))
        own_error = own_error + DETECTABLE * self.gains[0] * self.rounding / self.ratio
        was_short_enough = abs(self.terms[2]) * fraction**2 <= atol + rtol * quadratic / 4
        return (abs(linear - predicted) <= atol + own_error) & was_short_enough


def pairs_of(table: Rows, size: Array, position: Array, precision: Precision) -> Pairs:
    """`size` is |f(x)| for each output, and `position` is |x| on each line."""
    xp = namespace(table.step)
    short, long = Rows(*(a[:-1] for a in table)), Rows(*(a[1:] for a in table))
    r = short.step / long.step
    residuals = short.linear - r * long.linear, short.quadratic - r * r * long.quadratic

    # The norms of the weights that `parabolas` gives to the three values.
    central, norm = short.node == CENTRAL, np.sqrt([0.5, 26, 1.5, 24]).astype(r.dtype)
    gains = xp.where(central, norm[0], norm[1]), xp.where(central, norm[2], norm[3])
    # A rounding error is about ε/4. There is that of f, of the point, and of the difference.
    of_point = position[None, :, None] / short.step * abs(short.linear)
    rounding = precision.values / 4 * (size[None, None] + of_point)
    rounding = rounding + max(precision) / 2 * short.change

    terms = _quartic(table.node, long, r, *residuals)
    misfit, noise = _misfits(*residuals, gains, rounding)
    return Pairs(short, long, terms, *residuals, gains, rounding, misfit, noise)


def _quartic(
    node: Array, long: Rows, r: Array, linear_residual: Array, quadratic_residual: Array
) -> tuple[Array, Array, Array, Array]:
    """`Pairs.terms`, for pairs whose steps have the ratio r.

    On the nodes (u, 1), t³ looks like the parabola −u·t + (1 + u)·t², and t⁴ looks like
    −u(1 + u)·t + (1 + u + u²)·t². So the two residuals are two equations for those terms.
    """
    cubic_2 = 1 + node
    quartic_1 = node * cubic_2
    quartic_2 = 1 + quartic_1
    r2 = r * r
    a, b = node[1:] - node[:-1] * r2, quartic_1[1:] - quartic_1[:-1] * r2 * r
    c, d = cubic_2[:-1] * r - cubic_2[1:], quartic_2[:-1] * r2 - quartic_2[1:]
    per_r, inverse = 1 / r, 1 / (a * d - b * c)
    first, second = linear_residual * per_r, quadratic_residual * per_r * per_r
    cubic, quartic = (d * first - b * second) * inverse, (a * second - c * first) * inverse
    linear = long.linear + long.node * cubic + quartic_1[1:] * quartic
    quadratic = long.quadratic - cubic_2[1:] * cubic - quartic_2[1:] * quartic
    return linear, quadratic, cubic, quartic


def _misfits(
    linear: Array, quadratic: Array, gains: tuple[Array, Array], rounding: Array
) -> tuple[Array, Array]:
    """`Pairs.misfit` and `Pairs.noise`, from the two residuals."""
    xp = namespace(linear)
    misfit = xp.maximum(xp.hypot(linear / gains[0], quadratic / gains[1]) / 2**0.5, rounding)
    misfit = xp.where(xp.isnan(misfit), xp.inf, misfit)
    return misfit, running_max(xp.concatenate([misfit[:1], misfit[:-1]]))


def without_cubic(pairs: Pairs) -> Pairs:
    """With the misfits less the cubic term that the next longer pair predicts, if that lowers them.

    That term cancels in a second difference, whose best step therefore lies where the term would
    pass for noise.
    """
    xp, cubic, step = namespace(pairs.noise), pairs.terms[2], pairs.long.step
    next_cubic, next_step = (xp.concatenate([a[1:], xp.nan * a[:1]]) for a in (cubic, step))
    predicted = next_cubic * (step / next_step) ** 3
    linear = pairs.linear_residual * xp.fmin(abs(1 - predicted / cubic), 1)
    misfit, noise = _misfits(linear, pairs.quadratic_residual, pairs.gains, pairs.rounding)
    return dataclasses.replace(pairs, misfit=misfit, noise=noise)


def best_pair(errors: Array, eligible: Array) -> Array:
    """The index of the longest eligible pair among those whose error is about the least."""
    xp = namespace(errors)
    errors = xp.where(eligible & (errors < xp.inf), errors, xp.inf)
    good = (errors < xp.inf) & (errors <= _TIE * errors.min(axis=0, keepdims=True))
    return xp.where(good, pair_numbers(errors), 0).max(axis=0)


def at_pair(index: Array, *arrays: Array) -> Array:
    """Each array at the pair that `index` gives for each entry. A sum compiles as one kernel."""
    xp = namespace(index)
    is_chosen = pair_numbers(arrays[0]) == index[None]
    return xp.stack([xp.where(is_chosen, array, 0) for array in arrays]).sum(axis=1)


def first_pair(flags: Array) -> Array:
    """The index of the first flagged pair, with an axis for pairs; or one beyond the last."""
    numbers = namespace(flags).where(flags, pair_numbers(flags), len(flags))
    return numbers.min(axis=0, keepdims=True)


def pair_numbers(array: Array) -> Array:
    return np.arange(len(array), dtype=np.int32)[:, None, None]  # type: ignore[return-value]


def of_previous(array: Array) -> Array:
    """For each pair, the entry of the next shorter pair, or zero."""
    xp = namespace(array)
    return xp.concatenate([xp.zeros_like(array[:1]), array[:-1]])
