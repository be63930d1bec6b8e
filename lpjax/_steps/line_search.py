"""For each of many lines, the step at which truncation error meets the noise of f.

As in Shi, Xie, Xuan and Nocedal, "Adaptive Finite-Difference Interval Estimation for Noisy
Derivative-Free Optimization", the first Taylor term that the stencil leaves is compared with the
noise. Here each line also fits the term after it, and so measures its own noise:

- terms that fall off are truncation, whose known power gives the step in one jump;
- terms that do not are noise if they keep their size on a line of another length;
- otherwise they are a kink, or a feature finer than the line.

Lengths are relative to the line's unit. Lines share only a noise level that each has seen itself,
so none can spoil another.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._steps.protocol import Formula
from lpjax._steps.ruler import Fit, Ruler, weighted

_Tree = TypeVar("_Tree")

# A term must be this many times the noise to be believed.
_VISIBLE = 4
# A fit is trusted if it leaves less than this share of the signal unexplained.
_RESOLVED = 0.03
# Bisection towards this length ends near one unit.
_CEILING = 4.0


@dataclasses.dataclass(frozen=True)
class Model:
    """What is known before f is seen: the stencil, the precision, and how far lines may reach."""

    formula: Formula
    eps: float
    dtype: np.dtype
    one_sided: bool

    @property
    def degree(self) -> int:
        """The power of the first term that the stencil leaves."""
        return self.formula.order + self.formula.derivative

    @functools.cached_property
    def ruler(self) -> Ruler:
        return Ruler.of_degree(self.degree + 1, one_sided=self.one_sided)

    @property
    def noise_gain(self) -> float:
        return float(np.linalg.norm(self.formula.weights))

    @property
    def bias_gain(self) -> float:
        """The stencil's error over a whole line, per unit of that line's top term."""
        nodes, weights = np.array(self.formula.nodes), np.array(self.formula.weights)
        return float(abs(weights @ nodes**self.degree)) / self.ruler.response(self.degree)

    @property
    def goal(self) -> float:
        """A relative error that is not worth improving: most of the digits that f could give."""
        usual = self.eps ** (0.83 * self.formula.order / self.degree)
        return max(usual, 10 * float(jnp.finfo(self.dtype).eps))

    @property
    def faint(self) -> float:
        """Roughness below this share of f's scale is first taken for noise, and above it for a
        feature of f. In float64 it covers float32 inside f, and six printed digits."""
        return 3e-5 if self.eps < 1e-10 else 10 * self.eps

    @property
    def first_length(self) -> float:
        """Starting above the usual step lets most lines see their top term, and finish, at once."""
        return min(10 * self.eps ** (1 / self.degree), 0.2)


class Best(NamedTuple):
    """The most promising line so far. Its error is worked out anew as the noise becomes known."""

    step: jax.Array
    length: jax.Array
    flat: jax.Array
    value: jax.Array
    bias: jax.Array
    scatter: jax.Array
    harmless: jax.Array


class Search(NamedTuple):
    """Arrays are (line,) or (line, output).

    Attributes:
        position: |x| along the line, which limits how short a line can be.
        short: The longest length known to be too short, or zero; `signal` is its signal.
        long: The shortest length known to be too long; `rough` is what it left unexplained.
        confirmed: Whether two lines have shown `noise`.
        lowest: The shortest length tried, or zero once the search has started again below it.
        varied: Whether f has been seen to change.
    """

    pending: jax.Array
    length: jax.Array
    position: jax.Array
    short: jax.Array
    signal: jax.Array
    long: jax.Array
    rough: jax.Array
    noise: jax.Array
    confirmed: jax.Array
    lowest: jax.Array
    varied: jax.Array
    best: Best


def start(model: Model, pending: jax.Array, position: jax.Array, outputs: int) -> Search:
    """A small x hints at a small scale, and 0 is often a singularity, so lines begin within |x|."""
    first, no = model.first_length, jnp.zeros_like(pending)
    length = jnp.where(position > 0, jnp.minimum(first, first**0.5 * position), first)
    length = jnp.maximum(length, float(jnp.finfo(model.dtype).tiny) ** 0.5)
    zero, zeros = jnp.zeros_like(length), jnp.zeros((len(pending), outputs), model.dtype)
    best = Best(length / 1000, length, no, zeros, zeros + jnp.inf, zeros, zeros)
    long, rough = zero + _CEILING, zeros + jnp.inf
    return Search(pending, length, position, zero, zeros, long, rough, zeros, no, length, no, best)


def errors(model: Model, best: Best, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The likely error of the stencil at `best.step`, and that of `best.value`."""
    k = model.formula.derivative
    scatter = jnp.where(best.flat[:, None], best.scatter, jnp.maximum(best.scatter, noise))
    fit_gain = math.factorial(k) * float(np.linalg.norm(model.ruler.coefficient(k, model.degree)))
    stencil_error = best.bias + model.noise_gain * scatter / best.step[:, None] ** k
    return stencil_error, fit_gain * scatter / best.length[:, None] ** k


class _Line(NamedTuple):
    """One round's fit. `weight` puts the outputs of a line on one scale."""

    value: jax.Array
    higher: jax.Array
    signal: jax.Array
    top: jax.Array
    last: jax.Array
    rough: jax.Array
    rounding: jax.Array
    weight: jax.Array

    def size(self, array: jax.Array) -> jax.Array:
        return jnp.max(array * self.weight, axis=1)

    @property
    def falling(self) -> jax.Array:
        """Whether the terms fall off as those of a Taylor series do."""
        top = self.size(self.top)
        return (top > 8 * self.size(self.last)) & (self.size(self.signal) > 4 * top)

    def is_resolved(self, noise: jax.Array) -> jax.Array:
        unexplained = jnp.maximum(self.rough, jnp.maximum(noise, self.rounding))
        return self.size(unexplained) < _RESOLVED * self.size(self.signal)

    @property
    def flat(self) -> jax.Array:
        return self.size(self.signal + self.rough) == 0


def _read(model: Model, search: Search, fit: Fit) -> _Line:
    k, length = model.formula.derivative, search.length[:, None]
    terms = jnp.where(fit.finite[None, :, None], fit.terms, 0)
    *lower, top, last = jnp.unstack(jnp.abs(terms))
    signal = functools.reduce(jnp.maximum, lower)
    value = math.factorial(k) * weighted(model.ruler.coefficient(k, model.degree), terms)
    rounding = fit.rounding + model.eps / 4 * search.position[:, None] * lower[0] / length
    # An output that hardly changes is judged by its own size, or else by the other outputs.
    largest = jnp.max(signal + top + last, axis=1, keepdims=True)
    scale = jnp.maximum(
        signal, jnp.clip(fit.size[None] * length, model.eps**0.2 * largest, largest)
    )
    weight = 1 / jnp.where(scale > jnp.finfo(model.dtype).tiny, scale, 1)
    higher = jnp.abs(terms[k]) if k + 1 < model.degree else jnp.zeros_like(top)
    rough = 0.6 * (top + last)
    return _Line(value, higher, signal, top, last, rough, rounding, weight)


def _noise(
    model: Model, search: Search, line: _Line, fit: Fit
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The noise; whether this line confirms it; and whether it clears the line called too long."""
    size, length = line.size, search.length
    level, rough = size(jnp.maximum(search.noise, line.rounding)), size(line.rough)
    falling, flat = line.falling, line.flat
    seen = jnp.where(falling[:, None], line.last, line.rough)

    growth = jnp.where(search.short > 0, length / search.short, 0)
    from_below = (growth > 8) & (size(seen) <= jnp.minimum(growth**0.5, 6) * level)
    # Two terms are a small sample of noise, so a line that shows nothing else may correct them.
    from_below |= (
        (growth > 8)
        & (size(line.signal) < 10 * rough)
        & (rough < jnp.minimum(growth / 4, 30) * level)
    )
    from_below &= size(search.noise) > 0
    ratio, above = length / search.long, size(search.rough)
    persists = ~falling & (rough > above * jnp.maximum(jnp.sqrt(ratio), 1 / 8))
    from_above = (ratio < 0.1) & (above < jnp.inf) & (flat | persists)
    # Two aliased lines look alike too, but not like a quiet line below them.
    from_above &= (size(search.signal) == 0) | (rough < 100 * level)
    slope = jnp.where(_RESOLVED * line.signal > line.rough, line.signal / length[:, None], 0)
    scale = jnp.maximum(fit.size[None], slope)
    plausible = (rough < model.faint * size(scale)) | search.best.flat
    first_sight = plausible & ~falling & (size(search.noise) == 0) & (search.lowest > 0)
    first_sight &= (rough > _VISIBLE * level) & (size(search.signal) <= _VISIBLE * level)

    from_below, from_above = from_below & fit.finite, from_above & fit.finite
    earlier = jnp.where(from_above[:, None], search.rough, search.noise)
    pooled = jnp.maximum((earlier + seen) / 2, 0.8 * jnp.maximum(earlier, seen))
    noise = jnp.where(first_sight[:, None], seen, search.noise)
    confirmed = from_below | from_above
    return jnp.where(confirmed[:, None], pooled, noise), confirmed, from_above


def _candidate(model: Model, search: Search, line: _Line, level: jax.Array) -> Best:
    formula, size, length = model.formula, line.size, search.length
    falling = line.falling
    scatter = jnp.maximum(level, jnp.where(falling[:, None], line.last, line.rough))
    top = jnp.maximum(line.top, scatter)
    balance = formula.derivative * model.noise_gain / (formula.order * model.bias_gain)
    ratio = jnp.where(size(top) > 0, size(scatter) / size(top), 1)
    widest = 0.7 / max(map(abs, formula.nodes))
    fraction = jnp.minimum((balance * ratio) ** (1 / model.degree), widest)
    per_length = length[:, None] ** -formula.derivative
    # Where the derivative vanishes, it is enough to be right for a point next to x.
    nearby = jnp.minimum(2 * model.goal / length, 0.01)[:, None]
    nearby = jnp.where(line.higher > jnp.abs(line.value), nearby, 0)
    # Nor does curvature matter that would not change the slope over a whole unit.
    straight = model.goal / 10 * line.signal / length[:, None] * (formula.derivative - 1)
    return Best(
        step=fraction * length,
        length=length,
        flat=line.flat,
        value=line.value * per_length,
        bias=model.bias_gain * top * fraction[:, None] ** formula.order * per_length,
        scatter=scatter,
        harmless=jnp.where(
            line.flat[:, None], model.goal, nearby * line.higher * per_length + straight
        ),
    )


def _longer(
    model: Model, search: Search, line: _Line, level: jax.Array, middle: jax.Array
) -> jax.Array:
    """A length at which an f with no surprises would show its top term above this noise."""
    size, length = line.size, search.length
    noise, signal, bend = size(level), size(line.signal), size(line.higher)
    usual = 8 * (noise / jnp.maximum(signal, noise) * length) ** (1 / model.degree)
    longer = jnp.where(usual > 8 * length, jnp.minimum(usual, 0.5), middle)
    # Neither |x| nor the radius of curvature is passed in one jump.
    scale = jnp.where(
        (bend > _VISIBLE * noise) & (signal > 2 * bend), length * signal / bend, jnp.inf
    )
    within_x = (signal > _VISIBLE * noise) & (10 * length < search.position)
    scale = jnp.where(within_x, jnp.minimum(scale, 2 * search.position), scale)
    return jnp.minimum(longer, jnp.maximum(scale / 10, 16 * length))


def _where(flags: jax.Array, new: _Tree, old: _Tree) -> _Tree:
    def select(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(flags.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(select, new, old)


def _compare(
    model: Model, search: Search, line: _Line, new: Best, noise: jax.Array, cleared: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether this line beats the best so far; and whether it is so long that it misleads."""
    size, length, old = line.size, search.length, search.best
    (error, doubt), (old_error, old_doubt) = errors(model, new, noise), errors(model, old, noise)
    resolved = line.is_resolved(noise)

    # A longer line can alias: then its signal stops growing, or its slope is another one.
    agrees = size(jnp.abs(new.value - old.value)) <= 6 * size(doubt + old_doubt + old.bias)
    agrees |= size(jnp.abs(old.value)) < 10 * size(old_doubt)
    had_signal = size(search.signal) > 2 * _VISIBLE * size(jnp.maximum(noise, line.rounding))
    expected = size(search.signal) * (length / search.short) ** 0.5
    misleads = had_signal & (size(line.signal) < expected)
    misleads |= ~agrees & ~old.flat & (length > old.length)

    # A flat line is right, unless a longer one shows the trend under a staircase.
    better = jnp.where(old.flat, resolved | new.flat, size(error) < size(old_error) / 1.5)
    better = jnp.where(new.flat, old.flat | (size(old.bias) == jnp.inf) | cleared, better)
    better |= resolved & ~agrees & (length < old.length)
    return better & ~misleads, misleads


def _shorter(model: Model, line: _Line, level: jax.Array, finite: jax.Array) -> jax.Array:
    """The factor that brings truncation down to the noise, or other roughness near to rounding."""
    size = line.size
    jump = jnp.clip((10 * size(level) / size(line.top)) ** (1 / model.degree), 1e-4, 1 / 3)
    dive = jnp.clip(100 * size(line.rounding) / size(line.rough), 1e-5, 1 / 30)
    is_mild = line.falling | (size(line.rough) < 100 * size(level))
    return jnp.where(finite, jnp.where(is_mild, jump, dive), 1e-3)


def advance(model: Model, search: Search, fit: Fit, reach: float) -> Search:
    """Takes in one round of lines, and chooses the next lengths, which stay within `reach`."""
    line, length, old = _read(model, search, fit), search.length, search.best
    size, k, falling = line.size, model.formula.derivative, line.falling
    noise, confirmed, cleared = _noise(model, search, line, fit)
    confirmed |= search.confirmed
    level, resolved = jnp.maximum(noise, line.rounding), line.is_resolved(noise)
    new = _candidate(model, search, line, level)
    better, misleads = _compare(model, search, line, new, noise, cleared)
    best = _where(fit.finite & better, new, old)

    # The bracket closes in from the side on which this line falls.
    quiet = size(line.rough) <= _VISIBLE * size(level)
    is_short = fit.finite & quiet & ~misleads
    short = jnp.where(is_short, jnp.where(cleared, search.long, length), search.short)
    long = jnp.where(is_short, jnp.where(cleared, _CEILING, search.long), length)
    rough = jnp.where((is_short & ~cleared)[:, None], search.rough, jnp.inf)
    rough = jnp.where((fit.finite & ~quiet)[:, None], line.rough, rough)

    # A line is done when it is accurate, when its terms balance, or when the bracket has closed.
    error = errors(model, best, noise)[0]
    relative = size(error) / size(jnp.abs(best.value))
    exact = jnp.minimum(model.goal * jnp.abs(old.value), model.eps)
    harmless = jnp.maximum(best.harmless, exact)
    good = (relative <= model.goal) | (size(error) <= size(harmless))
    good &= ~best.flat & fit.finite
    balanced = ~is_short & resolved & (size(line.last) <= 3 * _VISIBLE * size(level))
    # Only a nearly linear f that is still lost in noise is followed beyond one unit.
    further = is_short & (long == _CEILING) & (6 * short > long) & resolved & (relative > 1e-3)
    long = jnp.where(further, max(reach, _CEILING), long)
    closed = (6 * short > long) | (short >= reach)
    # Roughness that no second line confirmed was no noise: look below it.
    linear = size(line.rough) / size(noise) * short / length
    kinked = ~is_short & ~falling & (linear > 0.3) & (linear < 3) & (length > 30 * short)
    tentative = ~confirmed & (size(noise) > 0) & (search.lowest > 0) & ~old.flat
    again = (closed | kinked) & ~good & tentative

    middle = jnp.sqrt(short) * jnp.sqrt(long)
    longer = _longer(model, search, line, level, middle)
    longer = jnp.minimum(longer, short * jnp.fmax((3 * relative / model.goal) ** (1 / k), 4))
    longer = jnp.where(best.flat | (long != _CEILING), middle, longer)
    shorter = length * _shorter(model, line, level, fit.finite)
    bisects = (short > 0) & (~falling | misleads | (shorter < 2 * short))
    shorter = jnp.where(bisects, middle, shorter)
    lowest = jnp.minimum(search.lowest, length)
    following = jnp.where(again, lowest / 1000, jnp.where(is_short, longer, shorter))
    following = jnp.clip(following, 32 * model.eps * search.position, reach)

    finished = good | (balanced & ~misleads) | (closed & ~again) | (following == length)
    updated = Search(
        pending=~finished,
        length=following,
        position=search.position,
        short=jnp.where(again, 0, short),
        signal=jnp.where(
            again[:, None], 0, jnp.where(is_short[:, None], line.signal, search.signal)
        ),
        long=jnp.where(again, lowest, long),
        rough=jnp.where(again[:, None], noise, rough),
        noise=jnp.where(again[:, None], 0, noise),
        confirmed=confirmed,
        lowest=jnp.where(again, 0, lowest),
        varied=search.varied | ~new.flat,
        best=best._replace(harmless=harmless),
    )
    search = _where(search.pending, updated, search)
    return search._replace(noise=_pooled(search.noise))


def _pooled(noise: jax.Array) -> jax.Array:
    """Raises a level that is probably an unlucky sample of the one that all lines share."""
    seen = noise > 0
    typical = jnp.exp(jnp.mean(jnp.log(jnp.where(seen, noise, 1)), axis=0, where=seen))[None]
    return jnp.where((noise < typical) & (30 * noise > typical), typical, noise)
