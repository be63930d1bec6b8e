"""A table of steps along each of some lines through x, and what neighbouring rows say.

A row holds two values of f, at t and at −t, or at t/2 beside a bound. With f(x) they give a
parabola. The parabolas of two rows agree if f is quadratic, so their misfit is noise plus
truncation. Truncation falls steeply on shorter rows and noise does not. Hence each pair of rows
bounds the noise of all longer pairs, and the Taylor terms of degree three and four up to its own
length.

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

# The shorter node of a row, as a share of its step.
CENTRAL, ONE_SIDED = -1.0, 0.5
# One measure is clearly above another at this factor, which noise alone reaches very rarely.
SIGNIFICANT = 10
# A value shows above the noise at this factor.
DETECTABLE = 4
# A pair resolves f if its misfit is below this share of f's change. At a kink it is a quarter.
RESOLVED = 0.1


def per(change: Array, step: Array, power: int) -> Array:
    """change / step^power for a power of 1 or 2, where the power alone could underflow."""
    return change / step if power == 1 else change / step / step


class Precision(NamedTuple):
    """The relative precision of f's points and values, and that of the arithmetic on them."""

    values: float
    arithmetic: float

    @property
    def rtol(self) -> float:
        """The relative error to allow in a slope: 3e-7 in float64, and 8e-4 in float32."""
        return max(self.values**0.4 / 2, SIGNIFICANT * self.arithmetic)


class Rows(NamedTuple):
    """Parabolas, from the shortest step up. Rows that are not yet filled are NaN.

    Attributes:
        step: t, the same for all outputs.
        node: `CENTRAL` or `ONE_SIDED`, likewise.
        odd: The parabola's linear term at t.
        even: Its quadratic term at t.
    """

    step: Array
    node: Array
    odd: Array
    even: Array

    @property
    def change(self) -> Array:
        return abs(self.odd) + abs(self.even)

    def term(self, derivative: int) -> Array:
        return self.odd if derivative == 1 else self.even


def parabolas(step: Array, node: Array, at_node: Array, at_step: Array) -> Rows:
    """From f(x + node · step) − f(x) and f(x + step) − f(x)."""
    xp, central = namespace(node), node < 0
    odd = xp.where(central, (at_step - at_node) * 0.5, 4 * at_node - at_step)
    return Rows(
        step, node, odd, xp.where(central, (at_step + at_node) * 0.5, 2 * at_step - 4 * at_node)
    )


def inserted(table: Rows, row: Rows, wanted: Array) -> Rows:
    """`table` with `row` in its place, on the `wanted` lines."""
    xp = namespace(table.step)
    stays = (table.step < row.step) | ~wanted[None, :, None]
    is_new = xp.concatenate([xp.ones_like(stays[:1]), stays[:-1]])
    return Rows(
        *(
            xp.where(stays, old, xp.where(is_new, new, xp.concatenate([old[:1], old[:-1]])))
            for old, new in zip(table, row, strict=True)
        )
    )


@pytree
class Pairs:
    """Each row with the next longer one.

    Attributes:
        terms: The terms of degree 1 to 4, at the longer step, of the quartic through both rows.
        odd: By how much the longer parabola misses the linear term of the shorter one.
        even: The same for the quadratic term.
        gains: The noise in those two, per unit of noise in f.
        rounding: The noise that rounding alone would cause on the shorter row.
        misfit: The noise that would explain both misses; at least `rounding`, and infinite where
            f failed.
        noise: The largest misfit of the shorter pairs. The shortest pair has only its own.
    """

    short: Rows
    long: Rows
    terms: tuple[Array, Array, Array, Array]
    odd: Array
    even: Array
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
    def is_gap(self) -> Array:
        """Whether there is room for another row between the two."""
        return self.ratio < RATIO**-1.5

    @cached_property
    def change(self) -> Array:
        """How much f changes on the shorter row."""
        return self.short.change

    @cached_property
    def level(self) -> Array:
        """The noise to expect on the shorter row."""
        return namespace(self.noise).maximum(self.noise, self.rounding)

    @cached_property
    def unexplained(self) -> Array:
        return namespace(self.noise).maximum(self.noise, self.misfit)

    @cached_property
    def rises(self) -> Array:
        """Whether the misfit is more than noise."""
        return self.exists & ~(self.misfit <= SIGNIFICANT * self.level)

    @cached_property
    def resolves(self) -> Array:
        return self.unexplained < RESOLVED * (1 - self.ratio) * self.change

    def derivative(self, k: int) -> Array:
        """That of the quartic; k is 1 or 2."""
        return k * per(self.terms[k - 1], self.long.step, k)

    def miss(self, derivative: int) -> Array:
        """By how much the rows disagree on the term of that derivative."""
        return abs(self.odd if derivative == 1 else self.even) + self.rounding

    def has_slope(self, predicted: Array, allowed: Array, share: Array, rtol: float) -> Array:
        """Whether these rows bear out a linear term that was found at `share` of the longer step.

        It must be within `allowed` of theirs, apart from their own error, and so must the
        truncation that their cubic term implies for it.
        """
        xp, linear, bend = namespace(self.noise), self.terms[0], abs(self.long.even)
        # The quartic removes the shorter row's truncation, and is trusted to remove half at least.
        # But if that is far above the tolerance, the rows are too long to vouch for anything.
        truncation = abs(self.short.odd / self.ratio - linear) / 2
        own = xp.minimum(truncation, SIGNIFICANT**2 * rtol * (abs(linear) + bend))
        own = own + DETECTABLE * self.gains[0] * self.rounding / self.ratio
        is_short = abs(self.terms[2]) * share**2 <= allowed + rtol * bend / 4
        return (abs(linear - predicted) <= allowed + own) & is_short


def pairs_of(table: Rows, size: Array, position: Array, precision: Precision) -> Pairs:
    """`size` is |f(x)| for each output, and `position` is |x| on each line."""
    xp = namespace(table.step)
    short, long = Rows(*(a[:-1] for a in table)), Rows(*(a[1:] for a in table))
    r, u, w = short.step / long.step, short.node, long.node
    r2 = r * r
    odd, even = short.odd - r * long.odd, short.even - r2 * long.even

    # On nodes (u, 1), t³ looks like the parabola −u·t + (1 + u)·t², and t⁴ like
    # −u(1 + u)·t + (1 + u + u²)·t². The two misses are thus two equations for those terms.
    cubic_even = 1 + table.node
    quartic_odd = table.node * cubic_even
    quartic_even = 1 + quartic_odd
    a, b = w - u * r2, quartic_odd[1:] - quartic_odd[:-1] * r2 * r
    c, d = cubic_even[:-1] * r - cubic_even[1:], quartic_even[:-1] * r2 - quartic_even[1:]
    per_r, inverse = 1 / r, 1 / (a * d - b * c)
    first, second = odd * per_r, even * per_r * per_r
    cubic, quartic = (d * first - b * second) * inverse, (a * second - c * first) * inverse
    linear = long.odd + w * cubic + quartic_odd[1:] * quartic
    quadratic = long.even - cubic_even[1:] * cubic - quartic_even[1:] * quartic

    # The norms of the weights that `parabolas` gives to the three values.
    central, root = u == CENTRAL, np.sqrt([0.5, 26, 1.5, 24]).astype(r.dtype)
    gains = xp.where(central, root[0], root[1]), xp.where(central, root[2], root[3])
    # A rounding error is about ε/4. There is that of f, of the point, and of the difference.
    moved = position[None, :, None] / short.step * abs(short.odd)
    rounding = precision.values / 4 * (size[None, None] + moved)
    rounding = rounding + max(precision) / 2 * short.change
    terms = linear, quadratic, cubic, quartic
    return Pairs(
        short, long, terms, odd, even, gains, rounding, *_misfits(odd, even, gains, rounding)
    )


def _misfits(
    odd: Array, even: Array, gains: tuple[Array, Array], rounding: Array
) -> tuple[Array, Array]:
    xp = namespace(odd)
    misfit = xp.maximum(xp.hypot(odd / gains[0], even / gains[1]) / 2**0.5, rounding)
    misfit = xp.where(xp.isnan(misfit), xp.inf, misfit)
    return misfit, running_max(xp.concatenate([misfit[:1], misfit[:-1]]))


def without_cubic(pairs: Pairs) -> Pairs:
    """With the misfits less the cubic term that the next longer pair predicts, if that lowers them.

    A second difference is blind to that term, so its best step lies where the term would pass for
    noise.
    """
    xp, cubic, step = namespace(pairs.odd), pairs.terms[2], pairs.long.step
    next_cubic, next_step = (xp.concatenate([a[1:], xp.nan * a[:1]]) for a in (cubic, step))
    predicted = next_cubic * (step / next_step) ** 3
    odd = pairs.odd * xp.fmin(abs(1 - predicted / cubic), 1)
    misfit, noise = _misfits(odd, pairs.even, pairs.gains, pairs.rounding)
    return dataclasses.replace(pairs, misfit=misfit, noise=noise)
