"""Whether the points can be draws of the model.

Each test has a critical value for sampling error, and a floor, since no model of real data is
exact. A departure counts only if it exceeds both.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import scipy

from lpjax._fronts.sensitivity.inputs import Points
from lpjax._fronts.sensitivity.law import Copula
from lpjax.dependence import Model
from lpjax.dependence._blocks import Independent
from lpjax.dependence._model import UnknownLaw

# How often a check may fail although all is well, shared among its tests.
FALSE_ALARMS = 1e-4
# Of a probability, a correlation or the spread of a score. It moves a bound by about a tenth.
_FLOOR = 0.05
# Draws of a model then add a tenth to the sampling error of the points, or stay below the floor.
_DRAWS_PER_POINT, _MOST_DRAWS = 4, 4000


def misfit(model: Model, points: Points, copula: Copula | None) -> str | None:
    """The first departure that is found, in words."""
    names = list(map(str, points.columns))
    if copula is not None:
        found = _from_copula(copula, [names[j] for j in np.flatnonzero(copula.covers)])
        if (first := next(found, None)) or copula.covers.all():
            return first
    draws = _draws(model, points.table)
    return None if draws is None else next(_from_draws(points.table, draws, names), None)


def _from_copula(copula: Copula, names: list[str]) -> Iterator[str]:
    y, expected = copula.scores[:, copula.covers], copula.correlation[copula.covers]
    (n, d), expected = y.shape, expected[:, copula.covers]
    level, products = FALSE_ALARMS / 4 / d, y.T @ y / n
    squares = np.diag(products)
    fails = _spread_differs(squares, np.ones(d), n, level, _FLOOR)
    fails |= _distance(scipy.special.ndtr(y)) > max(_critical_distance(n, level), _FLOOR)
    for j in np.flatnonzero(fails):
        yield (
            f"{names[j]} does not follow its law: its normal scores have mean {y[:, j].mean():.2g} "
            f"and deviation {y[:, j].std():.2g}, and should be standard normal"
        )

    # A law that was fitted to n points misses their scores by about 1/√n.
    blur = 2**0.5 * max(_FLOOR, (2 / n) ** 0.5)
    # The sum and the difference of two scores are normal, with variances 2 ± 2R.
    for sign in 1, -1:
        found = squares[:, None] + squares + 2 * sign * products
        fails = _spread_differs(found, 2 + 2 * sign * expected, n, level / d, blur)
        for i, j in np.argwhere(np.triu(fails, 1)):
            correlation = products[i, j] / (squares[i] * squares[j]) ** 0.5
            yield _correlated(names[i], names[j], "normal scores", correlation, expected[i, j])

    # Neither test sees a dependence that is not Gaussian, as on a curve or a ring.
    variances, axes = np.linalg.eigh(expected)
    kept = variances > min(blur**2, 0.5)
    radii = np.sum((y @ axes[:, kept]) ** 2 / variances[kept], axis=1, keepdims=True)
    distance = _distance(scipy.special.chdtr(kept.sum(), radii))
    if distance[0] > max(_critical_distance(n, FALSE_ALARMS / 4), _FLOOR):
        yield "each input follows its law, but their dependence is not that of a Gaussian copula"


def _spread_differs(
    found: np.ndarray, variance: np.ndarray, n: int, level: float, floor: float
) -> np.ndarray:
    """Whether the mean square of n normal draws, which is χ², belies their `variance`."""
    least, most = np.sqrt(scipy.special.chdtri(n, [1 - level / 2, level / 2]) / n)
    spread, expected = np.sqrt(abs(found)), np.sqrt(abs(variance))
    is_unlikely = (spread < least * expected) | (spread > most * expected)
    return is_unlikely & (abs(spread - expected) > floor)


def _draws(model: Model, table: np.ndarray) -> np.ndarray | None:
    """None if the model does not know its whole law."""
    n, d = table.shape
    if isinstance(model, Independent):
        return np.random.default_rng(0).permuted(np.tile(table, (_DRAWS_PER_POINT, 1)), axis=0)
    sample = functools.partial(model._draws, n=min(_DRAWS_PER_POINT * n, _MOST_DRAWS), d=d)
    try:
        return np.asarray(jax.jit(sample)(jax.random.key(0)), float)
    except UnknownLaw:
        return None


def _from_draws(table: np.ndarray, draws: np.ndarray, names: list[str]) -> Iterator[str]:
    """Two-sample tests, on the probabilities that the draws give to each sample."""
    d, size = table.shape[1], 1 / (1 / len(table) + 1 / len(draws))
    critical = max(_critical_distance(size, FALSE_ALARMS / 2 / d), _FLOOR)
    probabilities = _probabilities(table, draws)
    distances = abs(probabilities - _probabilities(table, table)).max(axis=0)
    for j in np.flatnonzero(distances > critical):
        yield (
            f"{names[j]} does not follow its law: its quartiles are {_quartiles(table[:, j])}, "
            f"and should be {_quartiles(draws[:, j])}"
        )

    def correlations(probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Spearman's, and the variance of the products that they are the means of."""
        u = 12**0.5 * (probabilities - 0.5)
        means = u.T @ u / len(u)
        return means, (u**2).T @ u**2 / len(u) - means**2

    found, variance = correlations(probabilities)
    expected, other = correlations(_probabilities(draws, draws))
    errors = np.sqrt(abs(np.maximum(variance, other)) / size)
    allowed = np.maximum(-scipy.special.ndtri(FALSE_ALARMS / 2 / d**2) * errors, _FLOOR)
    for i, j in np.argwhere(np.triu(abs(found - expected) > allowed, 1)):
        yield _correlated(names[i], names[j], "ranks", found[i, j], expected[i, j])


def _probabilities(sample: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The share of its column of `reference` that lies below each entry. Ties count half."""
    pairs = zip(np.sort(reference, axis=0).T, sample.T, strict=True)
    ranks = [a.searchsorted(x, "left") + a.searchsorted(x, "right") for a, x in pairs]
    return np.transpose(ranks) / (2 * len(reference))


def _distance(u: np.ndarray) -> np.ndarray:
    """Kolmogorov's, of each column from the uniform law."""
    middles = (np.arange(len(u))[:, None] + 0.5) / len(u)
    return np.max(abs(np.sort(u, axis=0) - middles), axis=0) + 0.5 / len(u)


def _critical_distance(n: float, level: float) -> float:
    """By the inequality of Dvoretzky, Kiefer and Wolfowitz, which holds for every n."""
    return float(np.sqrt(np.log(2 / level) / (2 * n)))


def _quartiles(column: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in np.quantile(column, [0.25, 0.5, 0.75]))


def _correlated(first: str, second: str, what: str, found: float, expected: float) -> str:
    return (
        f"the {what} of {first} and {second} have the correlation {found:.3f}, and should have "
        f"{expected:.3f}"
    )
