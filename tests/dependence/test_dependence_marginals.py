import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from dependence_cases import equicorrelated, error, jacobian_of
from jax.scipy import stats

from lpjax import dependence as dep

CORR = equicorrelated(0.5, 2)


def scale(law, x):
    """φ(y) / pdf(x), from SciPy in float64."""
    x = np.asarray(x, float)
    score = scipy.special.ndtri(np.minimum(law.cdf(x), law.sf(x)))
    return np.exp(scipy.stats.norm.logpdf(score) - law.logpdf(x))


LAWS = {
    "beta": (2.0, 3.0),
    "cauchy": (1.0, 2.0),
    "chi2": (3.0,),
    "expon": (0.0, 2.0),
    "gamma": (2.5, 0.0, 3.0),
    "gennorm": (1.5,),
    "gumbel_l": (1.0, 2.0),
    "gumbel_r": (1.0, 2.0),
    "laplace": (1.0, 2.0),
    "logistic": (1.0, 2.0),
    "norm": (1.0, 2.0),
    "pareto": (3.0,),
    "t": (4.0, 1.0, 2.0),
    "truncnorm": (-1.0, 2.0),
    "uniform": (1.0, 4.0),
}


@pytest.mark.parametrize("name", LAWS)
def test_both_tails_of_every_jax_law_in_float32(name):
    law = getattr(scipy.stats, name)(*LAWS[name])
    # float32 has no numbers very close to a non-zero end of the support.
    low, high = (1e-6 if np.isfinite(end) and end != 0 else 1e-12 for end in law.support())
    x = np.float32([law.ppf(low), *law.ppf([1e-3, 0.3, 0.5, 0.7, 0.999]), law.isf(high)])
    laws = dep.marginal(getattr(stats, name), *LAWS[name])
    jacobian = jacobian_of(dep.gaussian_copula(equicorrelated(0.5, 7), laws), x)
    s = scale(law, x)
    np.testing.assert_allclose(jacobian, equicorrelated(0.5, 7) * np.outer(s, 1 / s), rtol=1e-4)


def host_cdf(x):
    fn = lambda x: scipy.special.expit(np.asarray(x))
    return jax.pure_callback(fn, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


LOGISTIC = stats.logistic


@pytest.mark.parametrize(
    "marginals",
    [
        (LOGISTIC, LOGISTIC),
        (LOGISTIC.cdf, LOGISTIC.pdf),
        [(LOGISTIC.cdf, LOGISTIC.pdf, LOGISTIC.sf), dep.marginal(LOGISTIC, 0, scale=1)],
        dep.marginal((LOGISTIC.cdf, LOGISTIC.pdf), loc=np.zeros(2), scale=1),
        types.SimpleNamespace(cdf=LOGISTIC.cdf, logpdf=LOGISTIC.logpdf),
        (host_cdf, LOGISTIC.pdf),
    ],
)
def test_spellings(marginals):
    x = [-1.0, 2.5]
    s = scale(scipy.stats.logistic, x)
    assert (
        error(jacobian_of(dep.gaussian_copula(CORR, marginals), x), CORR * np.outer(s, 1 / s))
        < 1e-5
    )


def test_interleaved_laws_keep_their_positions_and_parameters():
    specs = [("expon", 2.0), ("laplace", 0.5), ("expon", 3.0), ("laplace", 4.0), ("expon", 0.1)]
    x, corr = [1.0, -2.0, 0.5, 3.0, 0.2], equicorrelated(0.3, 5)
    laws = [dep.marginal(getattr(stats, name), scale=width) for name, width in specs]
    s = [scale(getattr(scipy.stats, n)(scale=w), v) for (n, w), v in zip(specs, x, strict=True)]
    assert (
        error(jacobian_of(dep.gaussian_copula(corr, laws), x), corr * np.divide.outer(s, s)) < 1e-5
    )


def test_upper_tail_needs_a_survival_function():
    x = [0.0, 5.0]
    with pytest.raises(ValueError, match=r"survival function.*x\[1\]"):
        dep.gaussian_copula(CORR, (stats.norm.cdf, stats.norm.pdf)).jacobian(x)
    model = dep.gaussian_copula(CORR, (stats.norm.cdf, stats.norm.pdf, stats.norm.sf))
    assert error(jacobian_of(model, x), CORR) < 1e-5


@pytest.mark.parametrize(
    "marginals, kind, message",
    [
        ([stats.norm] * 3, ValueError, "3 entries for 2"),
        ([stats.norm, stats.poisson], TypeError, r"`marginals\[1\]`.*continuous"),
        (stats.norm.cdf, TypeError, "cdf and a pdf"),
        (stats.gamma, TypeError, "all its parameters"),
        ((scipy.stats.norm.cdf, scipy.stats.norm.pdf), TypeError, "written in JAX"),
        (dep.marginal(stats.norm, np.zeros(3)), ValueError, r"shape \(3,\)"),
        ([stats.norm, dep.marginal(stats.norm, np.zeros(2))], ValueError, r"marginals\[1\]"),
        ((lambda x: stats.norm.cdf(x) * jnp.ones(2), stats.norm.pdf), ValueError, "scalar"),
        ((LOGISTIC.pdf, LOGISTIC.cdf), ValueError, "disagree"),
        ((LOGISTIC.cdf, LOGISTIC.pdf, LOGISTIC.cdf), ValueError, "disagree"),
        (dep.marginal(stats.laplace, scale=-1.0), ValueError, "support"),
    ],
)
def test_bad_marginals(marginals, kind, message):
    with pytest.raises(kind, match=message):
        dep.clayton(1.0, marginals, dim=2).jacobian([0.3, 1.2])
