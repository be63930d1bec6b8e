"""A Gaussian copula with smooth marginals, from a table of samples."""

from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy import special as jax_special
from jax.scipy.stats import norm

from lpjax._base import containers
from lpjax._base.checks import is_traced
from lpjax._base.reporting import warn
from lpjax._base.types import Array
from lpjax.dependence._copulas import GaussianCopula
from lpjax.dependence._correlation import correlation
from lpjax.dependence._empirical import FEWEST_VALUES, MOST_PIECES, fit_column
from lpjax.dependence._marginals import Marginal, Marginals
from lpjax.dependence._model import Model, Names
from lpjax.dependence._named import named
from lpjax.dependence._parameters import ArrayLike, ByIdentity
from lpjax.dependence._stack import Stack

# Both limits are conventions. Fewer rows say too little about a density.
_FEWEST_ROWS = 30
# A column counts as discrete if one value fills more than this share of it.
_LARGEST_TIE = 0.2


def fit(samples: ArrayLike) -> Model:
    """A Gaussian copula with smooth marginals, fitted to rows of samples.

    The correlation is that of the normal scores of the ranks. For each variable, the logarithm of
    ∂x/∂score is a smoothing spline in the score, which is straight for normal and lognormal laws.
    Each law is tested against its column. Where it fails, as at a gap, the column is cut there and
    gets a mixture of up to 16 such laws. One that needs more gets a single law, and a warning.
    A point in a wide gap gets a warning too, outside `jit`. A law ends 1.5 scores beyond its data,
    and a point further out is outside the support.

    Args:
        samples: An (n, d) array, or a DataFrame, whose columns then name the variables. It needs
            30 rows and more than d, no missing values, and columns with at least 15 distinct
            values, none of which fills a fifth of the rows.

    Example:
        >>> import numpy as np
        >>> from lpjax import dependence
        >>> rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 1], [1, 4]], 20_000)
        >>> print(f"{dependence.fit(rows).jacobian([0.0, 0.0])[1, 0]:.1f}")
        1.0
    """
    names = containers.labels(samples) if containers.is_pandas(samples) else None
    table = _checked(samples, names)
    n, d = table.shape
    scores = scipy.special.ndtri((scipy.stats.rankdata(table, axis=0) - 0.5) / n)
    curves = list(map(_law, names or range(d), table.T))
    longest = max(curve.shape[1] for curve in curves)
    padded = [np.pad(curve, ((0, 0), (0, longest - curve.shape[1])), "edge") for curve in curves]
    functions = ByIdentity(_Tabulated.cdf, _Tabulated.sf, None, _Tabulated.logpdf)
    laws = Marginal(functions, from_jax=True, args=tuple(np.stack(padded, axis=1)), kwargs={})
    marginals = Marginals((Stack(laws, np.arange(d, dtype=np.int32), shared=False),))
    matrix = np.atleast_2d(np.corrcoef(scores, rowvar=False))
    return named(GaussianCopula(correlation(matrix, "samples"), marginals), names)


def _checked(samples: ArrayLike, names: Names) -> np.ndarray:
    if is_traced(samples):
        raise TypeError("`samples` cannot be traced. Fit the model outside `jit`, and pass it in.")
    try:
        if containers.is_pandas(samples):
            table = samples.to_numpy(float, na_value=np.nan)
        else:
            table = np.ma.filled(np.ma.asarray(samples, float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`samples` must hold numbers only. Leave other columns out. {error}"
        ) from None
    if table.ndim != 2 or len(table) < max(_FEWEST_ROWS, table.shape[1] + 1):
        raise ValueError(
            f"`samples` has shape {table.shape}. It needs a column for each variable, and at least "
            f"{_FEWEST_ROWS} rows, and more rows than columns."
        )
    for name, column in zip(names or range(table.shape[1]), table.T, strict=True):
        where = f"Column {name!r} of `samples`"
        counts = np.unique_counts(column).counts
        if not np.all(np.isfinite(column)):
            raise ValueError(
                f"{where} has missing or infinite values. Drop those rows, e.g. with `dropna()`."
            )
        if len(counts) < FEWEST_VALUES or counts.max() > _LARGEST_TIE * len(column):
            kind = "constant" if len(counts) == 1 else "discrete"
            raise ValueError(
                f"{where} is {kind}, so it has no derivative. Leave it out, or hold it fixed."
            )
    return table


def _law(name: Hashable, column: np.ndarray) -> np.ndarray:
    """The parameters of a `_Tabulated`, as rows."""
    curve, has_data, is_poor = fit_column(column)
    if is_poor:
        warn(
            f"Column {name!r} of `samples` falls into more than {MOST_PIECES} clusters. It gets "
            "one smooth law across them, which is poor within each. Leave it out, fit each "
            "cluster's rows apart, or give its law to `gaussian_copula`."
        )
    return np.stack([*curve, has_data])


class _Tabulated:
    """The functions of a law whose parameters are the arrays of a `Curve`, and `Fit.has_data`."""

    @staticmethod
    def _at(x: Array, values: Array, table: Array, **ends: float) -> Array:
        # `interp` treats spacings below a fixed size as zero, so the unit is divided out.
        span = values[-1] - values[0]
        return jnp.interp(x / span, values / span, table, **ends)

    @classmethod
    def cdf(cls, x: Array, values: Array, scores: Array, log_slopes: Array, *_: Array) -> Array:
        return jax_special.ndtr(cls._at(x, values, scores))

    @classmethod
    def sf(cls, x: Array, values: Array, scores: Array, log_slopes: Array, *_: Array) -> Array:
        return jax_special.ndtr(-cls._at(x, values, scores))

    @classmethod
    def logpdf(cls, x: Array, values: Array, scores: Array, log_slopes: Array, *_: Array) -> Array:
        log_slope = cls._at(x, values, log_slopes, left=jnp.inf, right=jnp.inf)
        return norm.logpdf(cls._at(x, values, scores)) - log_slope

    @classmethod
    def has_data(cls, x: Array, values: Array, *tables: Array) -> Array:
        # A stored model may lack that table.
        return jnp.floor(cls._at(x, values, tables[2])) if tables[2:] else jnp.ones_like(x)

    @classmethod
    def quantile(
        cls, score: Array, values: Array, scores: Array, log_slopes: Array, *_: Array
    ) -> Array:
        return jnp.interp(score, scores, values)
