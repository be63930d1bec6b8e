"""Tests of whether the points can be draws of the model.

A departure counts only if it is beyond sampling error, and also large enough to matter, since no
model of real data is exact.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import scipy

from lpjax._sensitivity.inputs import Points
from lpjax._sensitivity.model_values import Copula
from lpjax.dependence import Model
from lpjax.dependence._blocks import Independent
from lpjax.dependence._model import UnknownLaw

# How often a call may fail although all is well. Bonferroni's rule shares it among the tests.
SIGNIFICANCE = 1e-4
# The smallest departure that matters, in a probability, a correlation or the standard deviation of
# a score. It moves a bound by about a tenth.
_SMALLEST_DEPARTURE = 0.05
# With so many draws of a model, their own sampling error adds a tenth to that of the points, or
# stays below the smallest departure.
_DRAWS_PER_POINT, _MOST_DRAWS = 4, 4000
# An axis of the scores with a variance above this is never left out of the test of radii.
_CLEAR_VARIANCE = 0.5


def first_departure(model: Model, points: Points, copula: Copula | None) -> str | None:
    """How the points depart from the model, in words; None if they pass every test."""
    names = list(map(str, points.columns))
    if copula is not None:
        found = _against_copula(copula, [names[j] for j in np.flatnonzero(copula.covers)])
        if (first := next(found, None)) or copula.covers.all():
            return first
    draws = _draws(model, points.table)
    return None if draws is None else next(_against_draws(points.table, draws, names), None)


def _against_copula(copula: Copula, names: list[str]) -> Iterator[str]:
    """Tests of the normal scores: each alone, each pair, and all together."""
    y = copula.scores[:, copula.covers]
    expected = copula.correlation[np.ix_(copula.covers, copula.covers)]
    n, d = y.shape
    level = SIGNIFICANCE / 4 / d
    products = y.T @ y / n
    squares = np.diag(products)
    fails = _variance_differs(squares, np.ones(d), n, level, _SMALLEST_DEPARTURE)
    fails |= _kolmogorov_distance(scipy.special.ndtr(y)) > _critical_distance(n, level)
    for j in np.flatnonzero(fails):
        yield (
            f"{names[j]} does not follow its law: its normal scores have mean {y[:, j].mean():.2g} "
            f"and deviation {y[:, j].std():.2g}, and should be standard normal"
        )

    # A law that was fitted to n points misses their scores by about 1/√n.
    slack = 2**0.5 * max(_SMALLEST_DEPARTURE, (2 / n) ** 0.5)
    # The sum and the difference of two scores are normal, with variances 2 ± 2R.
    for sign in 1, -1:
        found = squares[:, None] + squares + 2 * sign * products
        fails = _variance_differs(found, 2 + 2 * sign * expected, n, level / d, slack)
        for i, j in np.argwhere(np.triu(fails, 1)):
            correlation = products[i, j] / (squares[i] * squares[j]) ** 0.5
            yield _wrong_correlation(
                names[i], names[j], "normal scores", correlation, expected[i, j]
            )

    # Neither test sees a dependence that is not Gaussian, as on a curve or a ring.
    variances, axes = np.linalg.eigh(expected)
    kept = variances > min(slack**2, _CLEAR_VARIANCE)
    radii = np.sum((y @ axes[:, kept]) ** 2 / variances[kept], axis=1, keepdims=True)
    distance = _kolmogorov_distance(scipy.special.chdtr(kept.sum(), radii))
    if distance[0] > _critical_distance(n, SIGNIFICANCE / 4):
        yield "each input follows its law, but their dependence is not that of a Gaussian copula"


def _variance_differs(
    found: np.ndarray, variance: np.ndarray, n: int, level: float, floor: float
) -> np.ndarray:
    """A χ² test of whether `found`, a mean square of n normal draws, contradicts `variance`."""
    least, most = np.sqrt(scipy.special.chdtri(n, [1 - level / 2, level / 2]) / n)
    spread, expected = np.sqrt(abs(found)), np.sqrt(abs(variance))
    is_unlikely = (spread < least * expected) | (spread > most * expected)
    return is_unlikely & (abs(spread - expected) > floor)


def _draws(model: Model, table: np.ndarray) -> np.ndarray | None:
    """Draws of the model, or None if it cannot be sampled. Independence shuffles each column."""
    n, d = table.shape
    if isinstance(model, Independent):
        return np.random.default_rng(0).permuted(np.tile(table, (_DRAWS_PER_POINT, 1)), axis=0)
    sample = functools.partial(model._draws, n=min(_DRAWS_PER_POINT * n, _MOST_DRAWS), d=d)
    try:
        return np.asarray(jax.jit(sample)(jax.random.key(0)), float)
    except UnknownLaw:
        return None


def _against_draws(table: np.ndarray, draws: np.ndarray, names: list[str]) -> Iterator[str]:
    """Two-sample tests: of each column by Kolmogorov–Smirnov, and of each pair by its ranks."""
    d = table.shape[1]
    size = 1 / (1 / len(table) + 1 / len(draws))  # The effective size of the two samples.
    critical = _critical_distance(size, SIGNIFICANCE / 2 / d)
    probabilities = _probabilities(table, draws)
    distances = abs(probabilities - _probabilities(table, table)).max(axis=0)
    for j in np.flatnonzero(distances > critical):
        yield (
            f"{names[j]} does not follow its law: its quartiles are {_quartiles(table[:, j])}, "
            f"and should be {_quartiles(draws[:, j])}"
        )

    def correlations(probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Spearman's correlations, which are means of products; and the products' variances."""
        u = 12**0.5 * (probabilities - 0.5)
        means = u.T @ u / len(u)
        return means, (u**2).T @ u**2 / len(u) - means**2

    found, variance = correlations(probabilities)
    expected, other = correlations(_probabilities(draws, draws))
    errors = np.sqrt(abs(np.maximum(variance, other)) / size)
    allowed = np.maximum(
        -scipy.special.ndtri(SIGNIFICANCE / 2 / d**2) * errors, _SMALLEST_DEPARTURE
    )
    for i, j in np.argwhere(np.triu(abs(found - expected) > allowed, 1)):
        yield _wrong_correlation(names[i], names[j], "ranks", found[i, j], expected[i, j])


def _probabilities(sample: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The share of its column of `reference` that lies below each entry. Ties count half."""
    pairs = zip(np.sort(reference, axis=0).T, sample.T, strict=True)
    ranks = [a.searchsorted(x, "left") + a.searchsorted(x, "right") for a, x in pairs]
    return np.transpose(ranks) / (2 * len(reference))


def _kolmogorov_distance(u: np.ndarray) -> np.ndarray:
    """The largest distance of each column's empirical cdf from the uniform one."""
    middles = (np.arange(len(u))[:, None] + 0.5) / len(u)
    return np.max(abs(np.sort(u, axis=0) - middles), axis=0) + 0.5 / len(u)


def _critical_distance(n: float, level: float) -> float:
    """The largest Kolmogorov distance that passes, by the Dvoretzky–Kiefer–Wolfowitz inequality."""
    return max(float(np.sqrt(np.log(2 / level) / (2 * n))), _SMALLEST_DEPARTURE)


def _quartiles(column: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in np.quantile(column, [0.25, 0.5, 0.75]))


def _wrong_correlation(first: str, second: str, what: str, found: float, expected: float) -> str:
    return (
        f"the {what} of {first} and {second} have the correlation {found:.3f}, and should have "
        f"{expected:.3f}"
    )
