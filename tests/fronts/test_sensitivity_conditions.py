"""The bounds need an f without jumps, and points from the model."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

from lpjax import blackbox, dependence, lp_grad, sensitivity

pytestmark = [pytest.mark.lenient, pytest.mark.filterwarnings("error::RuntimeWarning")]

R = np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
MODEL = dependence.gaussian(R, mean=0.0)


def draws(seed, n=400):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), R, n)


def of_columns(fn):
    return blackbox(lambda x: fn(*x.T), vectorized=True)


@pytest.mark.parametrize("model", [MODEL, None])
@pytest.mark.parametrize("on_host", [True, False], ids=["blackbox", "autodiff"])
def test_a_switch_gets_no_bound_and_ranks_first(model, on_host):
    f = lambda p: 10 * (p["switch"] > 0) + p["x"]
    options = {} if on_host else {"estimator": jax.grad}
    points = dict(zip(["switch", "x", "y"], draws(0).T, strict=True))
    with pytest.warns(RuntimeWarning, match=r"9\d% of the variance.*x\['switch'\].*jump"):
        found = sensitivity(blackbox(f) if on_host else f, points, model, **options)
    assert found.status == "unexplained variance" and found.ranking[0] == "switch"
    bounds = [found.own_bound, found.full_bound]
    assert np.isnan(bounds).all() if model else bounds == [None, None]
    assert 0.9 < found.main_effect[0] < 25 / 26 + 3 * found.main_effect_error[0]
    assert "main_effect" in str(found) and "bound" not in str(found)


JUMPS = {
    "small beside a slope": lambda a, b, c: 1.0 * (a > 0) + b + c,
    "on top of a slope": lambda a, b, c: 2 * a + 2.0 * (a > 0.3) + b,
    "behind a loose bound": lambda a, b, c: 3.0 * (a > 0) + np.sin(10 * b),
    "in an interaction": lambda a, b, c: np.sign(a * b) + 0.1 * c,
    "a staircase": lambda a, b, c: np.round(a) + 0.1 * b,
}


@pytest.mark.filterwarnings("ignore:The derivative")
@pytest.mark.parametrize("name", JUMPS)
def test_jumps_are_found(name):
    with pytest.warns(RuntimeWarning, match="more than its gradients can explain"):
        found = sensitivity(of_columns(JUMPS[name]), draws(1), MODEL)
    assert np.isnan(found.own_bound).all()


@pytest.mark.parametrize("model", [MODEL, None])
def test_no_false_alarm_on_generated_smooth_functions(model):
    """Linear ones attain the bounds, and exponential ones have heavy tails."""
    rng = np.random.default_rng(0)
    for seed in range(60):
        outer = rng.choice([np.positive, np.sin, np.exp, np.tanh, np.square], 2)
        w, unit = rng.normal(size=(2, 3)) * 0.7, 10 ** rng.uniform(-6, 6)
        fn = lambda x: unit * (outer[0](x @ w[0]) + outer[1](x @ w[1]))  # noqa: B023
        points = draws(seed, [5, 30, 400][seed % 3])
        assert sensitivity(blackbox(fn, vectorized=True), points, model, h="fixed").status == "ok"


def test_a_gap_in_a_law_acts_like_a_jump_if_f_depends_on_that_input():
    for rng in map(np.random.default_rng, range(10)):
        points = rng.normal(0, 0.3, (600, 2)) + np.outer(rng.random(600) < 0.5, [10, 0])
        model = dependence.fit(points)
        with pytest.warns(RuntimeWarning, match="a gap in an input's law"):
            found = sensitivity(of_columns(np.add), points, model, h="fixed")
        assert found.ranking == (0, 1) and np.isnan(found.own_bound).all()
    assert sensitivity(of_columns(lambda a, b: b), points, model, h="fixed").status == "ok"


def test_noise_is_not_taken_for_a_jump():
    f = lambda x, key: x[0] + 3 * jax.random.normal(key)
    found = sensitivity(f, draws(0), MODEL, key=0, estimator=jax.grad)
    assert found.status == "ok" and abs(found.own_bound[0] - 0.1) < 4 * found.own_bound_error[0]


def ring(x):
    """On an ellipsoid, with the right covariance and nearly the right marginals."""
    return x * np.sqrt(3 / np.sum(x @ np.linalg.inv(R) * x, axis=1, keepdims=True))


MISFITS = {
    "scaled": (lambda x: x * [1, 1, 1.4], "x\\['c'\\] does not follow"),
    "shifted": (lambda x: x + np.array([0.5, 0, 0]), "x\\['a'\\] does not follow"),
    "two values": (lambda x: np.c_[np.sign(x[:, 0]), x[:, 1:]], "x\\['a'\\] does not follow"),
    "uncorrelated": (lambda x: np.c_[x[:, :2], x[::-1, 2]], "x\\['b'\\] and x\\['c'\\].*0.500"),
    "not Gaussian": (ring, "not that of a Gaussian copula"),
}


@pytest.mark.parametrize("name", MISFITS)
def test_points_that_are_not_from_the_model(name):
    change, message = MISFITS[name]
    model = dependence.gaussian(pd.DataFrame(R, columns=list("abc")), mean=0.0)
    with pytest.warns(RuntimeWarning, match=f"not draws of the model: .*{message}.*dependence.fit"):
        found = sensitivity(of_columns(lambda a, b, c: 3 * a + 2 * b + c), change(draws(0)), model)
    assert found.status == "not from the model" and np.isnan(found.full_bound).all()
    assert found.ranking == ("a", "b", "c")


def test_models_without_bounds_are_compared_with_their_own_draws():
    f, rng = blackbox(np.sum), np.random.default_rng(0)
    radii = np.sqrt(rng.chisquare(4, (400, 1)) / 4)
    model = dependence.student_t(4.0, 0.0, R)
    assert sensitivity(f, draws(0) / radii, model, h="fixed").status == "ok"
    for points, against, message in [
        (2 * draws(0) / radii, model, "quartiles"),
        (draws(0)[:, ::-1] / radii, model, "ranks of"),
        (draws(0), dependence.independent(), r"ranks of x\[1\] and x\[2\]"),
    ]:
        with pytest.warns(RuntimeWarning, match=message):
            sensitivity(f, points, against, h="fixed")


def test_rounded_and_stratified_points_and_a_model_without_a_mean_pass():
    f, cube = blackbox(np.sum), scipy.stats.qmc.LatinHypercube(3, seed=0).random(400)
    stratified = scipy.stats.norm.ppf(cube) @ np.linalg.cholesky(R).T
    for points in draws(0).round(1), stratified:
        assert sensitivity(f, points, MODEL, h="fixed").status == "ok"
    assert sensitivity(f, draws(0) + 7, dependence.gaussian(R), h="fixed").status == "ok"


def test_each_output_has_its_own_status():
    fn = lambda a, b, c: np.stack([a + b, 0 * a + 0.1, 5.0 * (c > 0) + a], axis=-1)
    with pytest.warns(RuntimeWarning, match=r"variance of f\[2\].*x\[2\]"):
        found = sensitivity(of_columns(fn), draws(0), MODEL, h="fixed")
    assert list(found.status) == ["ok", "constant", "unexplained variance"]
    assert list(np.isfinite(found.own_bound).all(axis=1)) == [True, False, False]
    assert found.overall.status == "unexplained variance" and found.ranking[0] == 2


def test_it_warns_as_lp_grad_does():
    table = pd.DataFrame(draws(0, 20), columns=list("abc"))
    with pytest.warns(RuntimeWarning, match="same value at all"):
        assert sensitivity(blackbox(lambda p: 0.1), table, MODEL).status == "constant"
    table.loc[3, "b"] = 0
    with pytest.warns(RuntimeWarning, match=r"x\['b'\] is unreliable") as both:
        sensitivity(kinked := blackbox(lambda p: p["a"] + max(p["b"], 0)), table)
        lp_grad(kinked)(table.loc[3])
    assert str(both[0].message) == str(both[1].message)
    with pytest.raises(ValueError, match="rounds away"):
        sensitivity(blackbox(np.sum), table + 5, h=1e-20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        points = np.random.default_rng(0).normal(size=(4, 40))
        sensitivity(lambda x: x @ x, points, N=12, sparsity=1, key=0)
    assert any("not explained by `sparsity`" in str(each.message) for each in caught)
