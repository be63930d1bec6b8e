"""Laws of three libraries, at generated locations and scales, against 60 digits of mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as nd
import pytest
import scipy.stats as st
from jax.scipy import stats

from lpjax import dependence as dep

pytestmark = pytest.mark.lenient


def rice(z, b):
    terms = (
        (b * b / 2) ** k / mp.factorial(k) * mp.gammainc(k + 1, 0, z * z / 2, regularized=True)
        for k in map(mp.mpf, range(30))
    )
    return mp.exp(-b * b / 2) * mp.fsum(terms)


def student(z, df):
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + z * z), regularized=True) / 2
    return tail if z < 0 else 1 - tail


def cut_normal(z, a, b):
    return (mp.ncdf(z) - mp.ncdf(a)) / (mp.ncdf(b) - mp.ncdf(a))


# By SciPy's name: the shapes, and the cdf of the standard law.
LAWS = {
    "alpha": ([3.5], lambda z, a: mp.ncdf(a - 1 / z) / mp.ncdf(a)),
    "beta": ([2.0, 3.0], lambda z, a, b: mp.betainc(a, b, 0, z, regularized=True)),
    "burr": ([10.5, 4.25], lambda z, c, d: (1 + z**-c) ** -d),
    "cauchy": ([], lambda z: 0.5 + mp.atan(z) / mp.pi),
    "expon": ([], lambda z: -mp.expm1(-z)),
    "fisk": ([3.0], lambda z, c: 1 / (1 + z**-c)),
    "foldnorm": ([2.0], lambda z, c: mp.ncdf(z - c) - mp.ncdf(-z - c)),
    "gamma": ([2.5], lambda z, a: mp.gammainc(a, 0, z, regularized=True)),
    "gumbel_l": ([], lambda z: -mp.expm1(-mp.exp(z))),
    "gumbel_r": ([], lambda z: mp.exp(-mp.exp(-z))),
    "halfcauchy": ([], lambda z: 2 * mp.atan(z) / mp.pi),
    "halfnorm": ([], lambda z: mp.erf(z / mp.sqrt(2))),
    "invgamma": ([3.0], lambda z, a: mp.gammainc(a, 1 / z, regularized=True)),
    "laplace": ([], lambda z: mp.exp(z) / 2 if z < 0 else 1 - mp.exp(-z) / 2),
    "levy_l": ([], lambda z: mp.erf(mp.sqrt(-0.5 / z))),
    "logistic": ([], lambda z: 1 / (1 + mp.exp(-z))),
    "lognorm": ([0.5], lambda z, s: mp.ncdf(mp.log(z) / s)),
    "norm": ([], mp.ncdf),
    "pareto": ([3.0], lambda z, b: 1 - z**-b),
    "rice": ([0.75], rice),
    "semicircular": ([], lambda z: 0.5 + (z * mp.sqrt(1 - z * z) + mp.asin(z)) / mp.pi),
    "t": ([4.0], student),
    "triang": ([0.25], lambda z, c: z * z / c if z < c else 1 - (1 - z) ** 2 / (1 - c)),
    "truncnorm": ([-1.0, 2.0], cut_normal),
    "uniform": ([], lambda z: z),
    "weibull_min": ([1.5], lambda z, c: -mp.expm1(-(z**c))),
}
NUMPYRO = {
    "beta": nd.Beta,
    "cauchy": nd.Cauchy,
    "expon": nd.Exponential,
    "gamma": nd.Gamma,
    "gumbel_r": nd.Gumbel,
    "halfcauchy": nd.HalfCauchy,
    "halfnorm": nd.HalfNormal,
    "invgamma": nd.InverseGamma,
    "laplace": nd.Laplace,
    "logistic": nd.Logistic,
    "lognorm": lambda s: nd.LogNormal(0.0, s),
    "norm": nd.Normal,
    "pareto": lambda b: nd.Pareto(1.0, b),
    "uniform": nd.Uniform,
    "weibull_min": lambda c: nd.Weibull(1.0, c),
}
SPELLINGS = {
    "frozen": (LAWS, lambda name, *shapes, **place: getattr(st, name)(*shapes, **place)),
    "family": (
        LAWS,
        lambda name, *shapes, **place: dep.marginal(getattr(st, name), *shapes, **place),
    ),
    "jax": (
        [name for name in LAWS if hasattr(stats, name)],
        lambda name, *shapes, **place: dep.marginal(getattr(stats, name), *shapes, **place),
    ),
    "numpyro": (
        NUMPYRO,
        lambda name, *shapes, loc, scale: nd.TransformedDistribution(
            NUMPYRO[name](*shapes), nd.transforms.AffineTransform(loc, scale)
        ),
    ),
}


def scales(laws, x):
    """∂x/∂score for each law, at a row of x for each point."""
    corr = np.eye(len(laws) + 1)
    corr[0, 1:] = corr[1:, 0] = 0.125
    model = dep.gaussian_copula(corr, [stats.norm, *laws])
    return np.asarray(jax.jit(jax.vmap(model.jacobian))(np.c_[0 * x[:, 0], x]))[:, 1:, 0] * 8


def exact_scale(cdf, z):
    with mp.workdps(60):
        z, h = mp.mpf(z), mp.mpf(10) ** -22 * abs(z)
        below, above = cdf(z - h), cdf(z + h)
        return float(mp.npdf(mp.sqrt(2) * mp.erfinv(below + above - 1)) * 2 * h / (above - below))


def case(name, rng, dtype):
    """A location and scale; points in both tails; their scales, and the effect of rounding x."""
    shapes, cdf = LAWS[name]
    standard, eps = getattr(st, name)(*shapes), float(np.finfo(dtype).eps)
    scale = float(np.float32(10 ** rng.uniform(-5, 5)))
    loc = float(np.float32(scale * rng.choice([0, 10 * rng.normal()])))
    p = 10 ** -np.array([rng.uniform(8, 14), rng.uniform(4, 8), rng.uniform(0.4, 4)])
    low, high = standard.support()
    # Numbers lie only so close to an end of the support.
    near = [
        1e3 * eps * (abs(end) + abs(loc / scale)) if np.isfinite(end) else 0 for end in (low, high)
    ]
    z = np.r_[standard.ppf(p), standard.isf(p)].clip(low + near[0], high - near[1])
    x = (loc + scale * z).astype(dtype)
    z = (x.astype(float) - loc) / scale
    law = lambda z: cdf(z, *map(mp.mpf, shapes))
    exact, moved = (
        [exact_scale(law, a) for a in each]
        for each in (z, z + 4 * eps * (abs(z) + abs(loc / scale)))
    )
    return (
        {"loc": loc, "scale": scale},
        x,
        scale * np.array(exact),
        abs(np.divide(moved, exact) - 1),
    )


@pytest.mark.each_value_once
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_both_tails_at_any_location_and_scale(spelling, dtype):
    (names, build), rng = (
        SPELLINGS[spelling],
        np.random.default_rng(list(SPELLINGS).index(spelling)),
    )
    places, x, exact, rounding = zip(*(case(name, rng, dtype) for name in names), strict=True)
    laws = [build(name, *LAWS[name][0], **at) for name, at in zip(names, places, strict=True)]
    errors = abs(scales(laws, np.transpose(x)).T / exact - 1) - rounding
    allowed = 3e-4 if dtype == np.float32 else 1e-7
    assert {name: e for name, e in zip(names, errors, strict=True) if not e.max() < allowed} == {}


def test_a_family_with_parameters_for_each_variable_far_beyond_its_own_tail(x64):
    shapes, widths, z = np.array([0.75, 0.25, 1.0]), np.array([1e-4, 1, 1e6]), [9, 1, 12]
    model = dep.gaussian_copula(0.5 + np.eye(3) / 2, dep.marginal(st.rice, shapes, scale=widths))
    exact = widths * [
        exact_scale(lambda z, b=b: rice(z, mp.mpf(b)), a) for b, a in zip(shapes, z, strict=True)
    ]
    np.testing.assert_allclose(model.jacobian(z * widths)[1:, 0], exact[1:] / exact[0] / 2, 1e-7)


class TwoModes(st.rv_continuous):
    def _pdf(self, x, weight):
        return (1 - weight) * st.norm.pdf(x) + weight * st.norm.pdf(x, 30)

    def _cdf(self, x, weight):
        return (1 - weight) * st.norm.cdf(x) + weight * st.norm.cdf(x, 30)


def test_a_distant_mode_counts(dtype):
    weights, x = [1e-3, 1e-4, 1e-8], np.array([[3.5, 4.0, 6.0], [5.0, 33.0, 7.0]], dtype)
    mixtures = [
        nd.MixtureSameFamily(nd.Categorical(jnp.array([1 - w, w])), nd.Normal(jnp.array([0.0, 30])))
        for w in weights[:2]
    ]
    cdfs = [lambda z, w=w: (1 - mp.mpf(w)) * mp.ncdf(z) + w * mp.ncdf(z - 30) for w in weights]
    exact = [list(map(exact_scale, cdfs, row)) for row in x.tolist()]
    found = scales([*mixtures, TwoModes()(weights[2])], x)
    np.testing.assert_allclose(found, exact, rtol=2e-3 if dtype == np.float32 else 1e-7)


class Biased(st.rv_continuous):
    """Its cdf never reaches 1, as with a series that is cut short."""

    def _pdf(self, x):
        return st.norm.pdf(x)

    def _cdf(self, x):
        return (1 - 1e-11) * st.norm.cdf(x)


def test_a_bias_is_no_distant_mode(x64):
    np.testing.assert_allclose(scales([Biased()()], np.array([[6.0], [9.0]])), 1, rtol=1e-9)


def test_a_tail_that_neither_way_gives_is_refused():
    law = nd.MixtureSameFamily(
        nd.Categorical(jnp.array([1.0, 1e-9])), nd.Normal(jnp.array([0.0, 12]))
    )
    with pytest.raises(ValueError, match="lost to rounding"):
        dep.gaussian_copula(np.eye(2), law).jacobian([0.0, 6.0])


def test_a_point_outside_the_support_of_a_scipy_law_is_refused():
    with pytest.raises(ValueError, match=r"outside the support.*x\[1\]"):
        dep.gaussian_copula(np.eye(2), st.lognorm(0.5)).jacobian([1.0, -1.0])


def test_an_integrated_tail_has_a_derivative():
    """For a lognormal law of shape ½, ∂x/∂score is x/2."""
    model = dep.gaussian_copula([[1, 0.5], [0.5, 1]], [nd.LogNormal(0.0, 0.5), stats.norm])
    slope = jax.jit(jax.vmap(jax.grad(lambda x: model.jacobian(jnp.stack([x, 0]))[0, 1])))
    np.testing.assert_allclose(slope(jnp.array([0.05, 1.3, 20])), 0.25, rtol=2e-3)


@pytest.mark.skipif(not hasattr(st, "Normal"), reason="needs SciPy 1.15")
def test_a_newer_class_is_a_family_and_its_instance_is_not():
    assert scales([dep.marginal(st.Normal, sigma=3.0)], np.ones((1, 1))) == pytest.approx(3)
    with pytest.warns(RuntimeWarning, match="parameters already"):
        dep.marginal(st.Normal(), sigma=3.0)


@pytest.mark.parametrize(
    ("build", "kind", "message"),
    [
        (lambda: dep.marginal(nd.Normal(), 1.0), TypeError, "parameters already"),
        (lambda: st.gamma, TypeError, "all its parameters"),
        (lambda: dep.marginal(st.norm, sigma=1.0), TypeError, "no others"),
        (lambda: st.norm(0, -1), ValueError, "not valid"),
        (lambda: dep.marginal(st.gamma, [1.0, -1.0]), ValueError, "not valid"),
    ],
)
def test_bad_parameters_are_refused_when_the_model_is_built(build, kind, message):
    with pytest.raises(kind, match=message):
        dep.gaussian_copula(np.eye(2), build())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dep.marginal(st.norm(0, 2), scale=3.0), "parameters already.*ignored"),
        (lambda: dep.marginal(stats.norm, 0, -2), "`scale` .* Pass a positive value"),
    ],
)
def test_doubtful_parameters_earn_a_warning(build, message):
    R = np.array([[1, 0.5], [0.5, 1]])
    with pytest.warns(RuntimeWarning, match=message):
        model = dep.gaussian_copula(R, build())
    np.testing.assert_allclose(model.jacobian([1.0, 2.0]), R, rtol=1e-5)
