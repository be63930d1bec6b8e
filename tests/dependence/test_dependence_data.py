"""Laws, labels and tables as people have them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pandas as pd
import pytest
import scipy.stats
from jax.scipy import stats
from scipy import special
from support import assert_mean, point

import lpjax
from lpjax import dependence as dep

pytestmark = [pytest.mark.lenient, pytest.mark.filterwarnings("error:The inputs")]

R = np.array([[1, 0.5], [0.5, 1]])


class OnlyCdf(scipy.stats.rv_continuous):
    def _pdf(self, x):
        return scipy.stats.logistic.pdf(x)

    def _cdf(self, x):
        return special.expit(x)


class ExactCauchy:
    """The quantiles of SciPy 1.13's Cauchy law lose the digits of a small probability."""

    pdf = staticmethod(scipy.stats.cauchy.pdf)
    isf = staticmethod(lambda p: 1 / np.tan(np.pi * p))
    ppf = staticmethod(lambda p: -1 / np.tan(np.pi * p))


# Each law, and the same law in float64 as the truth.
LAWS = {
    "frozen": (lambda: scipy.stats.lognorm(0.5), scipy.stats.lognorm(0.5)),
    "family": (
        lambda: dep.marginal(scipy.stats.gamma, 3.0, scale=2.0),
        scipy.stats.gamma(3, scale=2),
    ),
    "newer": (lambda: scipy.stats.Normal(mu=1, sigma=2), scipy.stats.norm(1, 2)),
    "no sf": (lambda: OnlyCdf()(), scipy.stats.logistic()),
    "numpyro": (lambda: numpyro.distributions.LogNormal(0, 0.5), scipy.stats.lognorm(0.5)),
    "heavy": (lambda: numpyro.distributions.Cauchy(0, 1), ExactCauchy),
}


@pytest.mark.each_value_once
@pytest.mark.parametrize("name", LAWS)
def test_foreign_marginals_in_both_tails(name, dtype):
    if name == "newer" and not hasattr(scipy.stats, "Normal"):
        pytest.skip("needs SciPy 1.15")
    (build, truth), scores = LAWS[name], np.array([-7, -1, 0.3, 4, 7.5])
    x = np.where(scores < 0, truth.ppf(special.ndtr(scores)), truth.isf(special.ndtr(-scores)))
    model = dep.gaussian_copula(R, [build(), stats.norm])
    found = jax.jit(jax.vmap(model.jacobian))(jnp.stack([x, 0 * x], axis=1))[:, 0, 1]
    exact = 0.5 * scipy.stats.norm.pdf(scores) / truth.pdf(x)
    np.testing.assert_allclose(found, exact, rtol=3e-4 if dtype == np.float32 else 1e-5)


def test_a_scipy_marginal_has_a_derivative_and_must_be_continuous():
    model = dep.gaussian_copula(R, [scipy.stats.lognorm(0.5), stats.norm])
    slope = jax.grad(lambda x: model.jacobian(jnp.stack([x, 0]))[0, 1])(2.0)
    assert slope == pytest.approx(0.25, rel=1e-3)
    with pytest.raises(TypeError, match="continuous"):
        dep.gaussian_copula(R, scipy.stats.poisson(2))


def test_labels_are_matched():
    cov = pd.DataFrame([[1, 5], [5, 100]], index=["z", "a"], columns=["z", "a"])
    f, x, exact = lambda p: p["z"] + 2 * p["a"], {"z": 0.0, "a": 0.0}, {"z": -16.2, "a": 83.5}
    for model in dep.gaussian(cov), dep.gaussian(cov[::-1]), dep.blocks(dep.gaussian(cov)):
        assert lpjax.dependent_grad(f, model, estimator=jax.grad)(x) == pytest.approx(
            exact, abs=0.05
        )
    for series in pd.Series(x), pd.Series(x)[::-1]:
        found = lpjax.dependent_grad(lpjax.blackbox(f), model)(series)
        assert found.index.equals(series.index) and dict(found) == pytest.approx(exact, abs=0.05)
    np.testing.assert_allclose(model.solve(x, {"z": 1.0, "a": 2.0}), [83.5, -16.2], atol=0.05)
    renamed = lpjax.dependent_grad(lambda p: p["z"] + 2 * p["b"], model, estimator=jax.grad)
    with pytest.warns(RuntimeWarning, match="names its variables.* matched by position"):
        assert renamed({"z": 0.0, "b": 0.0})["b"] == pytest.approx(exact["a"], abs=0.05)
    with pytest.raises(ValueError, match="`marginals` has the labels"):
        dep.gaussian_copula(cov / np.outer([1, 10], [1, 10]), {"z": stats.norm, "b": stats.norm})


@pytest.mark.parametrize("own", [[0, 1, 2], [2, 0, 1]])
@pytest.mark.parametrize("other", [[0, 1, 2], [1, 0, 2]])
def test_integers_are_labels_too(own, other):
    cov, mean = np.array([[1, 5, 1], [5, 100, 2], [1, 2, 9]]), pd.Series([1.0, 2, 3])[other]
    x, exact = pd.Series([0.5, 4, -1]), dep.student_t(4, [1, 2, 3], cov).jacobian([0.5, 4, -1])
    model = dep.student_t(4, mean, pd.DataFrame(cov).loc[other, own])
    np.testing.assert_allclose(model.jacobian(x[other]), exact[np.ix_(other, other)], rtol=1e-5)
    assert model.names == (None if own == [0, 1, 2] else tuple(own))


def test_default_labels_stand_for_positions_beside_names():
    cov, exact = np.array([[1, 5], [5, 100]]), [[1, 0.05], [5, 1]]
    named, numbered = pd.DataFrame(cov, columns=["z", "a"]), pd.DataFrame(cov)
    np.testing.assert_allclose(dep.gaussian(named).jacobian(pd.Series([0.0, 0])), exact)
    np.testing.assert_allclose(dep.gaussian(numbered).jacobian({"a": 0.0, "z": 0.0}), exact)


def test_a_fit_recovers_a_known_model():
    laws = {"skewed": scipy.stats.lognorm(0.7, scale=1e-6), "flat": scipy.stats.uniform(1e3, 50)}
    truth = dep.gaussian_copula(R, laws)
    table = pd.DataFrame(np.asarray(truth.sample(0, 20_000)), columns=list(laws))
    model = dep.fit(table[["flat", "skewed"]])
    for q in 0.05, 0.5, 0.9:
        x = pd.Series({name: law.ppf(q) for name, law in laws.items()})
        np.testing.assert_allclose(model.jacobian(x), truth.jacobian(x), rtol=0.1)
    assert scipy.stats.kstest(model.sample(1, 2000)[:, 1], laws["skewed"].cdf).pvalue > 1e-3
    assert np.all(np.isfinite(jax.vmap(model.jacobian)(table.to_numpy()[:, ::-1])))
    with pytest.raises(ValueError, match="outside the support"):
        model.jacobian(x * 100)


def clusters(rng):
    """Two to four laws of any kind, size and spread, with gaps between them; and their weights."""
    kinds = [scipy.stats.norm(0.5, 0.12), scipy.stats.uniform(), scipy.stats.gamma(3, scale=0.07)]
    widths = 10 ** rng.uniform(-1, 1, rng.integers(2, 5))
    starts = np.cumsum(widths + widths.max() * rng.uniform(0.5, 5, len(widths))) - widths
    return rng.choice(kinds, len(widths)), starts, widths, rng.dirichlet(np.full(len(widths), 8))


def test_a_fit_follows_clusters_and_gaps(dtype):
    rng, n = np.random.default_rng(0), 2000
    laws, units = [clusters(rng) for _ in range(12)], 10 ** rng.uniform(-6, 6, 12)

    def draws(kinds, starts, widths, weights):
        each = [
            a + w * kind.rvs(n, random_state=rng)
            for kind, a, w in zip(kinds, starts, widths, strict=True)
        ]
        return np.choose(rng.choice(len(kinds), n, p=weights), each)

    def scales(x, kinds, starts, widths, weights):
        parts = list(zip(kinds, (x - starts[:, None]) / widths[:, None], strict=True))
        score = special.ndtri(weights @ [kind.cdf(z) for kind, z in parts])
        return scipy.stats.norm.pdf(score) / (weights / widths @ [kind.pdf(z) for kind, z in parts])

    table = np.column_stack([draws(*law) for law in laws])
    model = dep.fit(table * units)
    fresh = np.asarray(model.sample(0, n)) / units
    assert scipy.stats.ks_2samp(fresh, table).pvalue.min() > 1e-3
    np.testing.assert_allclose(fresh.std(axis=0), table.std(axis=0), rtol=0.1)

    # Jᵢⱼ/Jⱼᵢ is the square of sᵢ/sⱼ.
    found = np.asarray(jax.vmap(model.jacobian)(table * units), float)
    s = np.column_stack([scales(x, *law) for x, law in zip(table.T, laws, strict=True)]) * units
    errors = abs(np.log(found[:, :, 0] / found[:, 0]) / 2 - np.log(s / s[:, :1]))
    assert np.isfinite(errors).all() and np.median(errors, axis=0).max() < 0.15
    ordered, x = np.sort(table[:, 3]), table[0].copy()
    x[3] = (ordered[:-1] + np.diff(ordered) / 2)[np.diff(ordered).argmax()]
    with pytest.warns(RuntimeWarning, match="samples have a gap"):
        assert np.isfinite(model.jacobian(x * units)).all()
    assert jax.export.export(jax.jit(model.jacobian))(jnp.asarray(x * units))


def test_a_column_of_many_clusters_gets_one_law_and_a_warning():
    rng = np.random.default_rng(0)
    hours = rng.integers(0, 24, 2000) + rng.normal(0, 0.05, 2000)
    with pytest.warns(RuntimeWarning, match="'hours' .* more than 16 clusters"):
        model = dep.fit(pd.DataFrame({"hours": hours, "load": hours + rng.normal(0, 7, 2000)}))
    fresh = np.asarray(model.sample(0, 2000))
    assert fresh[:, 0].std() == pytest.approx(hours.std(), rel=0.1)
    assert 0.5 < model.jacobian([11.5, 11.5])[1, 0] < 1.5


@pytest.mark.each_value_once
@pytest.mark.lenient
@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.parametrize("name", ["StudentT", "Laplace"])
def test_a_law_whose_cdf_uses_sign_has_a_jacobian_at_its_centre(name, transform, dtype):
    law = getattr(numpyro.distributions, name)(*[4.0] * (name == "StudentT"))
    model = dep.gaussian_copula([[1, 0.5], [0.5, 1]], law)
    np.testing.assert_allclose(transform(model.jacobian)(jnp.zeros(2)), [[1, 0.5], [0.5, 1]], 1e-5)


def test_a_fit_has_no_gaps_in_ordinary_or_heaped_data():
    rng, st = np.random.default_rng(0), scipy.stats
    laws = st.gamma(0.5), st.cauchy(), st.lognorm(2.5), st.beta(0.5, 0.5), st.norm(40, 12)
    table = np.column_stack([law.rvs(5000, random_state=rng) for law in laws])
    table[:, -1] = np.where(
        rng.random(5000) < 0.3, (table[:, -1] / 5).round() * 5, table[:, -1].round()
    )
    quantiles = np.column_stack([law.ppf(np.linspace(0.01, 0.99, 500)) for law in laws])
    model = dep.fit(table)
    assert np.isfinite(jax.vmap(model.jacobian)(quantiles)).all()
    fresh = np.asarray(model.sample(0, 4000), float)
    assert min(st.kstest(x, law.cdf).pvalue for x, law in zip(fresh.T, laws, strict=True)) > 1e-4


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([np.nan, *range(99)], "missing"),
        ([1] * 100, "constant"),
        ([0, 1] * 50, "discrete"),
        ([1, 2], "rows"),
    ],
)
def test_tables_that_cannot_be_fitted(column, message):
    with pytest.raises(ValueError, match=message):
        dep.fit(pd.DataFrame({"fine": np.arange(len(column)), "bad": column}))


def test_samples_have_their_law():
    pair = dep.gaussian(4 * R, mean=[1, 2])
    x = np.asarray(dep.blocks(([2, 0], pair), ([1, 3], dep.student_t(8, 0, R))).sample(0, 20_000))
    products = [(x[:, 2] - 1) * (x[:, 0] - 2), x[:, 1] * x[:, 3], x[:, 1] * x[:, 2], x[:, 0]]
    assert_mean(np.transpose(products), [2, 0.5 * 8 / 6, 0, 2])
    for theta in 2, -0.3:
        u = np.asarray(dep.clayton(theta, stats.expon, dim=3).sample(0, 20_000))
        assert_mean(np.all(u < np.log(2), axis=1), (3 * 2.0**theta - 2) ** (-1 / theta))
        assert scipy.stats.kstest(u[:, 2], "expon").pvalue > 1e-3
    shares = dep.dirichlet(concentration=[1, 2, 5], simplex=False).sample(0, 20_000)
    assert_mean(shares, [1 / 8, 2 / 8])


@pytest.mark.parametrize(
    ("model", "missing"),
    [
        (dep.gaussian(R), "the mean"),
        (dep.dirichlet(), "the concentrations"),
        (dep.clayton(1.0), "the number"),
        (dep.blocks(dep.gaussian(R, 0), None), "the laws"),
        (dep.from_function(lambda j, x, z: z), "the law of z"),
    ],
)
def test_other_models_say_what_they_lack(model, missing):
    with pytest.raises(ValueError, match=f"does not know {missing}"):
        model.sample(0, 3)


def equal(rho, d):
    return rho + (1 - rho) * np.eye(d)


def test_magnified_errors_are_loud():
    model, x = dep.gaussian(equal(0.5, 100)), point(100)
    with pytest.warns(RuntimeWarning, match="Use float64"):
        lpjax.dependent_grad(jnp.sum, model)(x)
    with pytest.warns(RuntimeWarning, match="Use float64"):
        dep.gaussian(equal(0.99, 100)).solve(x, jnp.ones(100))
    with pytest.warns(RuntimeWarning, match="Use float64"):  # A blackbox is a callback in any case.
        jax.jit(lpjax.dependent_grad(lpjax.blackbox(np.sum), dep.gaussian(equal(0.99, 100))))(x)
        jax.effects_barrier()
    precise = lpjax.dependent_grad(lpjax.blackbox(np.sum), model)(np.asarray(x, float))
    np.testing.assert_allclose(precise, 50.5**-2, rtol=1e-3)


def test_under_jit_the_status_carries_that_warning():
    @jax.jit
    def estimate(cov):
        grad = lpjax.dependent_grad(jnp.sum, dep.gaussian(cov), estimator=lpjax.lp_estimate)
        return grad(point(10))

    found = [estimate(equal(rho, 10)) for rho in 1 - np.geomspace(0.9, 1e-3, 12)]
    shares = [np.linalg.norm(each.error) / np.linalg.norm(each.grad) for each in found]
    expected = np.array(["ok", "noisy", "uncertain"])[np.searchsorted([0.03, 1 / 3], shares)]
    assert [str(each.status) for each in found] == list(expected) and len(set(expected)) == 3


def test_error_bars_pass_through_the_metric():
    grad = lpjax.dependent_grad(jnp.sum, dep.gaussian(equal(0.9, 10)), estimator=lpjax.lp_estimate)
    found = jax.jit(grad)(point(10))
    assert np.all(np.abs(found.grad - 9.1**-2) < 4 * found.error) and found.error.max() < 9.1**-2
