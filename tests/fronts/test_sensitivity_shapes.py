"""Array outputs, groups, failed points and the figure."""

import concurrent.futures
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import Logged

from lpjax import blackbox, dependence, sensitivity

pytestmark = [pytest.mark.lenient, pytest.mark.filterwarnings("error::RuntimeWarning")]

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(4, 4)) * np.array([[1e-3], [1], [1], [1e3]])
COV = ROOT @ ROOT.T
MODEL, POINTS = dependence.gaussian(COV, mean=0.0), RNG.normal(size=(300, 4)) @ ROOT.T
WEIGHTS = RNG.normal(size=(2, 3, 4)) / np.diag(COV) ** 0.5


def total_effects(w, group):
    """The own and the full one of w·x, by conditioning on the other inputs and on the group."""
    given = lambda known: (
        (COV[known] @ w) @ np.linalg.solve(COV[np.ix_(known, known)], COV[known] @ w)
    )
    return w @ COV @ w - given([j for j in range(4) if j not in group]), given(group)


@pytest.mark.parametrize("way", ["blackbox", "JAX", "autodiff"])
def test_an_array_of_linear_outputs_and_a_group(way):
    fn = Logged(lambda x: WEIGHTS @ x)
    f = blackbox(fn) if way == "blackbox" else lambda x: jnp.asarray(WEIGHTS) @ x
    options = {"estimator": jax.grad} if way == "autodiff" else {"h": np.diag(COV) ** 0.5}
    found = sensitivity(f, POINTS, MODEL, groups={"pair": [3, 1]}, **options)
    assert found.names == (0, "pair", 2) and found.coordinates == (0, 1, 2, 3)
    assert found.eigenvectors.shape == (2, 3, 4, 4) and np.all(found.status == "ok")
    assert len(fn.points) == (way == "blackbox") * 300 * (2 * 4 + 1)

    rows = WEIGHTS.reshape(6, 4)
    exact = np.array([[total_effects(w, g) for g in ([0], [1, 3], [2])] for w in rows])
    variances = np.var(POINTS @ rows.T, axis=0, ddof=1)
    for k, name in enumerate(["own_bound", "full_bound"]):
        each, overall = getattr(found, name).reshape(6, 3), getattr(found.overall, name)
        np.testing.assert_allclose(each, exact[..., k] / variances[:, None], rtol=1e-3)
        np.testing.assert_allclose(overall, exact[..., k].sum(0) / variances.sum(), rtol=1e-3)
    assert found.ranking == tuple(found.names[j] for j in np.argsort(-exact[..., 0].sum(0)))
    scaled = rows * POINTS.std(axis=0)
    spectrum = np.linalg.eigvalsh(scaled.T @ scaled)[::-1]
    np.testing.assert_allclose(found.overall.scaled_eigenvalues, spectrum, rtol=1e-3)


def test_each_output_gets_what_it_would_alone():
    series = lambda x: np.sin(WEIGHTS[0] @ x / 3)
    found = sensitivity(blackbox(lambda x: list(series(x))), POINTS[:50], MODEL)
    alone = sensitivity(blackbox(lambda x: series(x)[1]), POINTS[:50], MODEL)
    twice = sensitivity(blackbox(lambda x: series(x)[[1, 1]]), POINTS[:50], MODEL).overall
    for name in "own_bound", "importance_error", "main_effect", "scaled_eigenvalues":
        np.testing.assert_allclose(getattr(found, name)[1], getattr(alone, name), 1e-5, 1e-9)
    for name in "full_bound", "full_bound_error", "main_effect_error":
        np.testing.assert_allclose(getattr(twice, name), getattr(alone, name), 1e-5, 1e-9)
    with pytest.raises(TypeError, match="a number or one array"):
        sensitivity(blackbox(lambda x: {"a": x[0]}), POINTS[:2])


def test_the_overall_errors_match_the_scatter():
    f = blackbox(
        lambda x: np.stack([x[:, 0] * x[:, 1], 3 * np.sin(x[:, 1] + x[:, 0] / 3)], 1),
        vectorized=True,
    )
    draws = np.random.default_rng(0).normal(size=(50, 300, 2))
    runs = [sensitivity(f, points, h="fixed").overall for points in draws]
    for name in "importance", "eigenvalues", "eigenvectors":
        scatter = np.std([getattr(run, name) for run in runs], axis=0)
        stated = np.mean([getattr(run, f"{name}_error") for run in runs], axis=0)
        np.testing.assert_allclose(stated, scatter, rtol=4 / 100**0.5)


@pytest.mark.parametrize("way", [blackbox, jax.jit])
def test_an_array_under_one_name_is_one_input(way):
    points = {"wind": POINTS[:, 1:].reshape(-1, 3, 1), "price": POINTS[:, :1]}
    w = WEIGHTS[0, 0]
    f = way(lambda p: w[0] * p["price"] + w[1:] @ p["wind"][:, 0])
    options = {} if way is blackbox else {"estimator": jax.grad}
    found = sensitivity(f, points, MODEL, **options)
    assert found.names == ("price", "wind") and found.coordinates[-1] == "wind[2, 0]"
    exact = np.array([total_effects(w, [0]), total_effects(w, [1, 2, 3])]).T / found.variance
    np.testing.assert_allclose([found.own_bound, found.full_bound], exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"g": ["a", "z"]}, "must list some of the inputs"),
        ({"g": []}, "must list some of the inputs"),
        ({"g": ["a", "b"], "h": "b"}, "in both 'g' and 'h'"),
        ({"c": ["a", "b"]}, "Rename"),
        (["a", "b"], "must map"),
    ],
)
def test_bad_groups_are_refused_before_f_runs(groups, message):
    with pytest.raises(ValueError if isinstance(groups, dict) else TypeError, match=message):
        sensitivity(
            blackbox(lambda p: 1 / 0), pd.DataFrame(POINTS, columns=list("abcd")), groups=groups
        )


class Diverged(Exception):
    pass


def simulate(x):
    """It raises in one region, and is NaN in another."""
    if x[1] > 2:
        raise Diverged("too stiff")
    return np.nan if x[2] > 2 else WEIGHTS[0, 0] @ x


FAILS = (POINTS[:, 1] > 2) | (POINTS[:, 2] > 2)


@pytest.mark.parametrize("options", [{}, {"N": 4, "p": 2, "key": 0}], ids=["axes", "callback"])
def test_failed_points_are_dropped_and_counted(options):
    with pytest.warns(RuntimeWarning, match=f"{FAILS.sum()} of 300 `points`.*Diverged.*dropped"):
        found = sensitivity(blackbox(simulate), POINTS, MODEL, on_failure="drop", **options)
    assert found.dropped == FAILS.sum() > 0 and f"dropped: {FAILS.sum()}" in str(found)
    assert found.variance == pytest.approx(np.var(POINTS[~FAILS] @ WEIGHTS[0, 0], ddof=1))
    assert np.all(
        abs(found.partial / WEIGHTS[0, 0] ** 2 - 1)
        <= 1e-6 + 4 * found.partial_error / WEIGHTS[0, 0] ** 2
    )


def test_a_point_whose_gradient_fails_is_dropped_too():
    points = [[4.0], [-1.0], [0.0], [1.0]]
    for options in {"estimator": jax.grad}, {"h": 1e-3}:
        with pytest.warns(RuntimeWarning, match="2 of 4 `points`, first at row 1"):
            found = sensitivity(lambda x: jnp.sqrt(x[0]), points, on_failure="drop", **options)
        assert found.partial[0] == pytest.approx((1 / 16 + 1 / 4) / 2, rel=1e-3)
    with pytest.raises(ValueError, match=r"Diverged.*needs two points"):
        sensitivity(blackbox(simulate), POINTS[POINTS[:, 1] > 2], on_failure="drop")


@pytest.mark.parametrize("kind", [Diverged, KeyboardInterrupt])
@pytest.mark.parametrize("options", [{"h": "fixed"}, {"N": 2, "key": 0}], ids=["axes", "callback"])
def test_an_error_keeps_its_type_and_the_finished_evaluations(kind, options):
    def fn(x):
        if len(logged.points) == 51:
            raise kind("stop")
        return np.sin(x).sum()

    logged, whole = Logged(fn), Logged(lambda x: np.sin(x).sum())
    with pytest.raises(kind, match="stop") as caught:
        sensitivity(blackbox(logged, name="sines"), POINTS[:10], **options)
    cache = pickle.loads(pickle.dumps(caught.value)).cache
    finished = set(map(bytes, logged.points[:50]))
    assert len(cache) == len(finished) and "name='sines'" in caught.value.__notes__[-1]
    resumed = sensitivity(blackbox(logged, cache=cache, name="sines"), POINTS[:10], **options)
    np.testing.assert_array_equal(
        resumed.partial, sensitivity(blackbox(whole), POINTS[:10], **options).partial
    )
    assert not finished & set(map(bytes, logged.points[50:]))


def test_nan_stops_the_run_before_the_gradients_and_loses_nothing():
    fn, points = Logged(simulate), POINTS[POINTS[:, 1] <= 2]
    with concurrent.futures.ThreadPoolExecutor(2) as pool, pytest.raises(ValueError) as caught:
        sensitivity(blackbox(fn, executor=pool), points)
    assert "on_failure='drop'" in str(caught.value) and len(fn.points) == len(points)
    assert len(caught.value.cache) == np.sum(~FAILS)


def test_errors_use_the_names():
    table = pd.DataFrame({"u": [0.5, 0.5], "v": [0.5, 2.0]})
    with pytest.raises(ValueError, match=r"Row 1 .*x\['v'\] = 2"):
        sensitivity(blackbox(np.sum), table, dependence.clayton(1.0))
    with pytest.raises(ValueError, match=r"first axis.*'wind': \(3, 2\)"):
        sensitivity(blackbox(np.sum), {"wind": np.ones((3, 2)), "price": np.ones(4)})


@pytest.mark.parametrize("model", [MODEL, None])
def test_the_figure(model, monkeypatch):
    found = sensitivity(blackbox(lambda x: np.sin(WEIGHTS[0] @ x / 3)), POINTS[:50], model)
    left, right = axes = Figure().subplots(1, 2)
    assert found.plot(axes) is left.figure
    order, bars = list(found.ranking), [c for c in left.containers if hasattr(c, "datavalues")]
    assert [label.get_text() for label in left.get_yticklabels()] == list(map(str, order))
    names = ["own_bound", "full_bound"] if model else ["importance"]
    for bar, name in zip(bars, names, strict=True):
        np.testing.assert_allclose(bar.datavalues, getattr(found.overall, name)[order])
        lengths = np.ptp(bar.errorbar.lines[2][0].get_segments(), axis=1)[:, 0]
        np.testing.assert_allclose(lengths / 2, getattr(found.overall, f"{name}_error")[order])
    np.testing.assert_array_equal(right.lines[0].get_ydata(), found.overall.eigenvalues)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        found.plot()
