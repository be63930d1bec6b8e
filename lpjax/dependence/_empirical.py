"""A smooth law for one column of data, which is tested against that column.

One smooth curve cannot follow a gap or a cluster. Where it fails the test, the data are cut at
their sparsest place, each side is fitted in the same way, and the law is the mixture.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy

# How far a law reaches beyond its data, in normal scores.
_MARGIN = 1.5
_NODES = 1025
# The spline needs five slopes, and a few values for each.
FEWEST_VALUES = 15
# A column with more clusters than this is as good as discrete.
MOST_PIECES = 16
# A right law may fail the test this often, since that costs only a cut that was not needed.
_FALSE_ALARMS = 0.05
# The factor by which smoothing may bias a probability.
_BIAS = 1.1


class Curve(NamedTuple):
    """A law, as x and log ∂x/∂score at increasing normal scores."""

    values: np.ndarray
    scores: np.ndarray
    log_slopes: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Data:
    """Distinct values in order, and how often each occurs."""

    values: np.ndarray
    counts: np.ndarray

    @functools.cached_property
    def n(self) -> int:
        return int(self.counts.sum())

    @functools.cached_property
    def ranks(self) -> np.ndarray:
        """Rounded data give one point for each value, at the middle of its ranks."""
        return np.cumsum(self.counts) - self.counts / 2

    @functools.cached_property
    def scores(self) -> np.ndarray:
        return scipy.special.ndtri(self.ranks / self.n)


def fitted(column: np.ndarray) -> Curve | None:
    """None if it takes too many pieces to follow the data."""
    whole = _Data(*np.unique_counts(column))
    spans = [(0, len(whole.values))]
    pieces: list[tuple[Curve, float]] = []
    while spans:
        if len(spans) + len(pieces) > MOST_PIECES:
            return None
        start, stop = spans.pop()
        data = _Data(whole.values[start:stop], whole.counts[start:stop])
        if stop - start < FEWEST_VALUES:
            curve = _normal(data, np.min(np.diff(whole.values[max(start - 1, 0) : stop + 1])))
        else:
            curve = _smooth(data)
        if stop - start == 1 or _follows(curve, data):
            pieces.append((curve, data.n / whole.n))
        else:
            cut = start + _sparsest(curve, data)
            spans += [(cut, stop), (start, cut)]
    return pieces[0][0] if len(pieces) == 1 else _mixture(pieces)


def _grid(n: int) -> np.ndarray:
    return np.linspace(-1, 1, _NODES) * (_MARGIN - scipy.special.ndtri(0.5 / n))


def _normal(data: _Data, spacing: float) -> Curve:
    """For a few values. A single one is spread over about the distance to its neighbour."""
    mean = np.average(data.values, weights=data.counts)
    deviation = np.average((data.values - mean) ** 2, weights=data.counts) ** 0.5
    scores = _grid(max(data.n, FEWEST_VALUES))
    deviation = max(deviation, spacing / np.ptp(scores))
    reach = np.max(abs(data.values - mean)) / deviation + _MARGIN
    scores = scores * max(reach / scores[-1], 1)
    return Curve(mean + deviation * scores, scores, np.full(_NODES, np.log(deviation)))


def _smooth(data: _Data) -> Curve:
    """log ∂x/∂score is a smoothing spline in the score."""
    n, values, ranks, scores = data.n, data.values, data.ranks, _grid(data.n)
    wanted = n * scipy.special.ndtr(np.linspace(-1, 1, min(n // 3, 41)) * (scores[-1] - _MARGIN))
    knots = np.unique(np.searchsorted(ranks, wanted).clip(0, len(ranks) - 1))
    knots = knots if len(knots) > 5 else np.linspace(0, len(ranks) - 1, 6).astype(int)
    at, sizes = data.scores[knots], np.diff(ranks[knots])
    # The logarithm of a sum of m spacings is biased, and has this variance.
    logs = (
        np.log(np.diff(values[knots]) / np.diff(at)) + np.log(sizes) - scipy.special.digamma(sizes)
    )
    middles, weights = (at[1:] + at[:-1]) / 2, 1 / scipy.special.polygamma(1, sizes)
    spline = scipy.interpolate.make_smoothing_spline(middles, logs, weights, lam=n**0.5 / 8)
    inside = scores.clip(middles[0], middles[-1])
    log_slopes = spline(inside) + spline(inside, 1) * (scores - inside)
    curve = scipy.integrate.cumulative_trapezoid(np.exp(log_slopes), scores, initial=0)
    # The constant of integration, by least squares. A quantile's variance is p(1 − p)/pdf².
    p, log_density = ranks / n, -(data.scores**2) / 2 - np.interp(data.scores, scores, log_slopes)
    precision = data.counts * np.exp(2 * (log_density - log_density.max())) / (p * (1 - p))
    curve += np.average(values - np.interp(data.scores, scores, curve), weights=precision)
    # Every sample must lie inside its own law, also one far from the rest.
    low, high = (values[0] - values[1]) / 2 + values[0], (values[-1] - values[-2]) / 2 + values[-1]
    curve[0], curve[-1] = min(curve[0], low), max(curve[-1], high)
    return Curve(curve, scores, log_slopes)


def _windows(count: int) -> np.ndarray:
    return 2 ** np.arange(count.bit_length())


def _follows(curve: Curve, data: _Data) -> bool:
    """Whether each run of 1, 2, 4, … values has as many rows as the law expects there.

    By Chernoff's bound, a count k where λ is expected has a chance below exp(−n KL(k/n ‖ λ/n)).
    """
    edges = np.interp((data.values[1:] + data.values[:-1]) / 2, curve.values, curve.scores)
    expected = data.n * np.r_[0, scipy.special.ndtr(edges), 1]
    found, heap = np.r_[0, np.cumsum(data.counts)], data.counts.max() - 1
    for width in _windows(len(data.values)):
        mean, count = (total[width:] - total[:-width] for total in (expected, found))
        # Values that were rounded more coarsely than the rest form heaps, which are no clusters.
        mean = np.clip(count, mean - heap, mean + heap)
        # Nothing is known of a law beyond its data, so one or two outliers are no cluster.
        mean = np.clip(count, mean / _BIAS, mean * _BIAS).clip(0.1, data.n - 0.1)
        inside, outside = map(scipy.special.kl_div, (count, data.n - count), (mean, data.n - mean))
        if np.max(inside + outside) > np.log(data.n / _FALSE_ALARMS):
            return False
    return True


def _sparsest(curve: Curve, data: _Data) -> int:
    """The number of values before the run of spacings that exceed the law's most surely."""
    log_slopes = np.interp((data.scores[1:] + data.scores[:-1]) / 2, curve.scores, curve.log_slopes)
    ratios = np.diff(data.values) / np.diff(data.scores) / np.exp(log_slopes)
    # Under the law each ratio is exponential, with median log 2.
    sums, runs = np.r_[0, np.cumsum(ratios / np.median(ratios) * np.log(2))], []
    for width in _windows(len(ratios)):
        means = (sums[width:] - sums[:-width]) / width
        first, mean = means.argmax(), means.max()
        runs.append((width * (mean - 1 - np.log(mean)) * (mean > 1), first, width))
    _, first, width = max(runs)
    return int(first + ratios[first : first + width].argmax() + 1)


def _mixture(pieces: list[tuple[Curve, float]]) -> Curve:
    """Between pieces that do not overlap the density is zero, and so the slope is infinite."""
    ends = np.array([curve.values[[0, -1]] for curve, _ in pieces])
    # One node just beyond each end, so that the end itself is not interpolated towards infinity.
    beyond = ends + np.array([-1, 1]) * np.diff(ends) / _NODES
    x = np.unique(np.concatenate([beyond.ravel(), *(curve.values for curve, _ in pieces)]))
    x = np.unique(np.r_[x, (np.sort(beyond[:, 0])[1:] + np.sort(beyond[:, 1])[:-1]) / 2])
    below, above, density = np.zeros((3, len(x)))
    for (curve, weight), (low, high) in zip(pieces, beyond, strict=True):
        score = np.interp(x, curve.values, curve.scores)
        below += weight * scipy.special.ndtr(score)
        above += weight * scipy.special.ndtr(-score)
        own = np.exp(-(score**2) / 2 - np.interp(x, curve.values, curve.log_slopes))
        density += np.where((low <= x) & (x <= high), weight * own, 0)
    scores = np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
    with np.errstate(divide="ignore"):
        return Curve(x, np.maximum.accumulate(scores), -(scores**2) / 2 - np.log(density))
