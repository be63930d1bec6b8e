"""A smooth law for one column of data, which is tested against that column.

One smooth curve cannot follow a gap or a cluster. Where it fails the test, the data are cut at
their sparsest place, each side is fitted in the same way, and the law is the mixture.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy

# These constants are empirical, unless a reason is given.
# How far a law reaches beyond its data, in normal scores.
_MARGIN = 1.5
# The length of the table that holds a law.
_NODES = 1025
# SciPy's smoothing spline needs five slopes, which lie between six knots.
_FEWEST_KNOTS, _MOST_KNOTS = 6, 41
_VALUES_PER_SLOPE = 3
FEWEST_VALUES = (_FEWEST_KNOTS - 1) * _VALUES_PER_SLOPE
# The spline's penalty on curvature, divided by √n.
_SMOOTHING = 1 / 8
# A column with more clusters than this is as good as discrete.
MOST_PIECES = 16
# A correct law may fail the test this often, since that costs only a cut that was not needed.
_SIGNIFICANCE = 0.05
# The factor by which smoothing may bias a probability.
_BIAS = 1.1
# The fewest rows that the test expects in an interval. Nothing is known of a law beyond its data,
# so one or two outliers must not count as a cluster.
_LEAST_EXPECTED = 0.1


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


class Fit(NamedTuple):
    """A column's law. It is poor if no mixture of `MOST_PIECES` follows the data.

    Attributes:
        has_data: For each value of the curve, 1 unless it lies in a gap, where it is 0.
    """

    curve: Curve
    has_data: np.ndarray
    is_poor: bool = False


def fit_column(column: np.ndarray) -> Fit:
    whole = _Data(*np.unique_counts(column))
    spans = [(0, len(whole.values))]
    pieces: list[tuple[Curve, float]] = []
    while spans:
        if len(spans) + len(pieces) > MOST_PIECES:
            return Fit(_spline_law(whole), np.ones(_NODES), is_poor=True)
        start, stop = spans.pop()
        data = _Data(whole.values[start:stop], whole.counts[start:stop])
        if stop - start < FEWEST_VALUES:
            curve = _normal_law(data, np.min(np.diff(whole.values[max(start - 1, 0) : stop + 1])))
        else:
            curve = _spline_law(data)
        if stop - start == 1 or _passes_test(curve, data):
            pieces.append((curve, data.n / whole.n))
        else:
            cut = start + _best_cut(curve, data)
            spans += [(cut, stop), (start, cut)]
    if len(pieces) == 1:
        return Fit(pieces[0][0], np.ones(_NODES))
    return _bridged(_mixture(pieces), _spline_law(whole))


def _bridged(mixture: Curve, smooth: Curve) -> Fit:
    """`mixture`, with the slopes of the smooth law in its gaps, and out to that law's ends."""
    is_beyond = (smooth.values < mixture.values[0]) | (smooth.values > mixture.values[-1])
    values = np.sort(np.r_[mixture.values, smooth.values[is_beyond]])
    scores = np.interp(values, mixture.values, mixture.scores)
    is_finite = np.isfinite(mixture.log_slopes)
    has_data = np.isin(values, mixture.values[is_finite])
    log_slopes = np.interp(values, smooth.values, smooth.log_slopes)
    log_slopes[has_data] = mixture.log_slopes[is_finite]
    return Fit(Curve(values, scores, log_slopes), has_data.astype(float))


def _grid(n: int) -> np.ndarray:
    return np.linspace(-1, 1, _NODES) * (_MARGIN - scipy.special.ndtri(0.5 / n))


def _normal_law(data: _Data, spacing: float) -> Curve:
    """A normal law, for too few values for a spline. It is at least `spacing` wide."""
    mean = np.average(data.values, weights=data.counts)
    deviation = np.average((data.values - mean) ** 2, weights=data.counts) ** 0.5
    scores = _grid(max(data.n, FEWEST_VALUES))
    deviation = max(deviation, spacing / np.ptp(scores))
    reach = np.max(abs(data.values - mean)) / deviation + _MARGIN
    scores = scores * max(reach / scores[-1], 1)
    return Curve(mean + deviation * scores, scores, np.full(_NODES, np.log(deviation)))


def _smoothed_log_slopes(data: _Data, scores: np.ndarray) -> np.ndarray:
    """log ∂x/∂score at `scores`: a smoothing spline through the slopes between quantiles."""
    last = len(data.ranks) - 1
    evenly = np.linspace(-1, 1, min(data.n // _VALUES_PER_SLOPE, _MOST_KNOTS))
    wanted_ranks = data.n * scipy.special.ndtr(evenly * (scores[-1] - _MARGIN))
    knots = np.unique(np.searchsorted(data.ranks, wanted_ranks).clip(0, last))
    if len(knots) < _FEWEST_KNOTS:
        knots = np.linspace(0, last, _FEWEST_KNOTS).astype(int)
    at = data.scores[knots]
    slopes = np.diff(data.values[knots]) / np.diff(at)
    # The logarithm of a sum of m spacings has the bias ψ(m) − log m, and the variance ψ′(m).
    m = np.diff(data.ranks[knots])
    logs = np.log(slopes) + np.log(m) - scipy.special.digamma(m)
    weights = 1 / scipy.special.polygamma(1, m)
    middles = (at[1:] + at[:-1]) / 2
    penalty = _SMOOTHING * data.n**0.5
    spline = scipy.interpolate.make_smoothing_spline(middles, logs, weights, lam=penalty)
    inside = scores.clip(middles[0], middles[-1])  # Beyond these it goes on as a straight line.
    return spline(inside) + spline(inside, 1) * (scores - inside)


def _spline_law(data: _Data) -> Curve:
    """The law whose quantile function is the integral of the smoothed slopes."""
    values = data.values
    scores = _grid(data.n)
    log_slopes = _smoothed_log_slopes(data, scores)
    curve = scipy.integrate.cumulative_trapezoid(np.exp(log_slopes), scores, initial=0)
    # The constant of integration, by least squares. A quantile's variance is p(1 − p)/pdf².
    p = data.ranks / data.n
    log_density = -(data.scores**2) / 2 - np.interp(data.scores, scores, log_slopes)
    precision = data.counts * np.exp(2 * (log_density - log_density.max())) / (p * (1 - p))
    curve += np.average(values - np.interp(data.scores, scores, curve), weights=precision)
    # Every sample must lie inside its own law, also one far from the rest.
    curve[0] = min(curve[0], values[0] - (values[1] - values[0]) / 2)
    curve[-1] = max(curve[-1], values[-1] + (values[-1] - values[-2]) / 2)
    return Curve(curve, scores, log_slopes)


def _powers_of_two(count: int) -> np.ndarray:
    return 2 ** np.arange(count.bit_length())


def _passes_test(curve: Curve, data: _Data) -> bool:
    """Whether each run of 1, 2, 4, … values has as many rows as the law expects there.

    By Chernoff's bound, a count k where λ is expected has a chance below exp(−n KL(k/n ‖ λ/n)).
    """
    edges = np.interp((data.values[1:] + data.values[:-1]) / 2, curve.values, curve.scores)
    expected = data.n * np.r_[0, scipy.special.ndtr(edges), 1]
    found = np.r_[0, np.cumsum(data.counts)]
    ties = data.counts.max() - 1
    for width in _powers_of_two(len(data.values)):
        mean, count = (total[width:] - total[:-width] for total in (expected, found))
        # Ties may come from values that were rounded more coarsely, so that many rows are excused.
        mean = np.clip(count, mean - ties, mean + ties)
        mean = np.clip(count, mean / _BIAS, mean * _BIAS)
        mean = mean.clip(_LEAST_EXPECTED, data.n - _LEAST_EXPECTED)
        inside, outside = map(scipy.special.kl_div, (count, data.n - count), (mean, data.n - mean))
        if np.max(inside + outside) > np.log(data.n / _SIGNIFICANCE):
            return False
    return True


def _best_cut(curve: Curve, data: _Data) -> int:
    """Where to cut: at the widest spacing of the run that is most significantly too sparse."""
    log_slopes = np.interp((data.scores[1:] + data.scores[:-1]) / 2, curve.scores, curve.log_slopes)
    ratios = np.diff(data.values) / np.diff(data.scores) / np.exp(log_slopes)
    # Under the law each ratio is exponential, with median log 2.
    sums = np.r_[0, np.cumsum(ratios / np.median(ratios) * np.log(2))]
    runs = []
    for width in _powers_of_two(len(ratios)):
        means = (sums[width:] - sums[:-width]) / width
        first, mean = means.argmax(), means.max()
        log_likelihood_ratio = width * (mean - 1 - np.log(mean)) * (mean > 1)
        runs.append((log_likelihood_ratio, first, width))
    _, first, width = max(runs)
    return int(first + ratios[first : first + width].argmax() + 1)


def _mixture(pieces: list[tuple[Curve, float]]) -> Curve:
    """The mixture of weighted laws. In a gap the density is zero, and so the slope is infinite."""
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
