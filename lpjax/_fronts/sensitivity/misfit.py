"""Whether the points can be draws of the model.

Each test has a critical value for sampling error, and a floor, since no model of real data is
exact. A departure counts only if it exceeds both.
"""

from collections.abc import Iterator
from statistics import NormalDist

import jax
import numpy as np
import scipy

from lpjax._fronts.sensitivity.inputs import Points
from lpjax._fronts.sensitivity.law import Copula
from lpjax.dependence import Model
from lpjax.dependence._blocks import Independent
from lpjax.dependence._model import UnknownLaw, in_precision

# How often a check may fail although all is well, shared among its tests.
FALSE_ALARMS = 1e-4
# Of a probability, a correlation or a logarithm of spread. It moves a bound by about a tenth.
_FLOOR = 0.05
# With this many draws of a model, their own sampling error is about the floor.
_DRAWS = 4000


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
    y, expected = (
        copula.scores[:, copula.covers],
        copula.correlation[copula.covers][:, copula.covers],
    )
    n, d = y.shape
    level = FALSE_ALARMS / 4 / d
    # n times a variance of normal scores is χ², about their true mean.
    least, most = np.sqrt(scipy.special.chdtri(n, [1 - level / 2, level / 2]) / n)
    spread = np.sqrt(np.mean(y**2, axis=0))
    fails = (spread < min(least, np.exp(-_FLOOR))) | (spread > max(most, np.exp(_FLOOR)))
    fails |= _distance(scipy.special.ndtr(y)) > max(_critical_distance(n, level), _FLOOR)
    for j in np.flatnonzero(fails):
        yield (
            f"{names[j]} does not follow its law: its normal scores have mean {y[:, j].mean():.2g} "
            f"and deviation {y[:, j].std():.2g}, and should be standard normal"
        )

    # For any pair, the sum and the difference of the scores are normal, with variances 2 ± 2R.
    products, level = y.T @ y / n, level / d
    least, most = np.sqrt(scipy.special.chdtri(n, [1 - level / 2, level / 2]) / n)
    for sign in 1, -1:
        variance = 2 + 2 * sign * expected
        found = spread[:, None] ** 2 + spread**2 + 2 * sign * products
        with np.errstate(all="ignore"):  # An exact relation has no variance, but rounding has.
            ratio = np.sqrt(np.maximum(found, 1e-6) / np.maximum(variance, 1e-6))
        fails = (ratio < min(least, np.exp(-_FLOOR))) | (ratio > max(most, np.exp(_FLOOR)))
        for i, j in np.argwhere(np.triu(fails, 1)):
            correlation = products[i, j] / (spread[i] * spread[j])
            yield _correlated(names[i], names[j], "normal scores", correlation, expected[i, j])

    # Neither test sees a dependence that is not Gaussian, as on a curve or a ring.
    values, vectors = np.linalg.eigh(expected)
    kept = values > 1e-6
    radii = np.sum((y @ vectors[:, kept]) ** 2 / values[kept], axis=1, keepdims=True)
    distance = _distance(scipy.special.chdtr(kept.sum(), radii))
    if distance[0] > max(_critical_distance(n, FALSE_ALARMS / 4), _FLOOR):
        yield "each input follows its law, but their dependence is not that of a Gaussian copula"


def _draws(model: Model, table: np.ndarray) -> np.ndarray | None:
    """None if the model does not know its whole law."""
    if isinstance(model, Independent):
        return np.random.default_rng(0).permuted(
            np.tile(table, (1 + _DRAWS // len(table), 1)), axis=0
        )

    def sample() -> jax.Array:
        cast = in_precision(model, jax.dtypes.canonicalize_dtype(float))
        return cast._sample(jax.random.key(0), _DRAWS, table.shape[1])

    try:
        return np.asarray(jax.jit(sample)(), float)
    except UnknownLaw:
        return None


def _from_draws(table: np.ndarray, draws: np.ndarray, names: list[str]) -> Iterator[str]:
    """Two-sample tests, on the probabilities that the draws give to both samples."""
    (n, d), ordered = table.shape, np.sort(draws, axis=0)
    size = 1 / (1 / n + 1 / len(draws))
    both = np.concatenate([table, draws])
    own = np.sort(table, axis=0)
    for j in range(d):
        first, second = (
            np.searchsorted(a[:, j], both[:, j], "right") / len(a) for a in (own, ordered)
        )
        if np.max(abs(first - second)) > max(
            _critical_distance(size, FALSE_ALARMS / 2 / d), _FLOOR
        ):
            yield (
                f"{names[j]} does not follow its law: its quartiles are {_quartiles(table[:, j])}, "
                f"and should be {_quartiles(draws[:, j])}"
            )
    ranks = [
        np.searchsorted(a, b, side)
        for side in ("left", "right")
        for a, b in zip(ordered.T, both.T, strict=True)
    ]
    u = 12**0.5 * (np.reshape(ranks, (2, d, -1)).mean(axis=0).T / len(draws) - 0.5)
    (found, found_square), (expected, square) = (
        (a.T @ a / len(a), (a**2).T @ a**2 / len(a)) for a in (u[:n], u[n:])
    )
    error = np.sqrt((np.maximum(square - expected**2, found_square - found**2)) / size)
    critical = -NormalDist().inv_cdf(FALSE_ALARMS / 2 / d**2) * error
    for i, j in np.argwhere(np.triu(abs(found - expected) > np.maximum(critical, _FLOOR), 1)):
        yield _correlated(names[i], names[j], "ranks", found[i, j], expected[i, j])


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
