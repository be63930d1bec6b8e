import concurrent.futures
import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy import special
from support import Recorded

from lpjax import blackbox, dependence, sensitivity
from lpjax._sensitivity import model_values

pytestmark = pytest.mark.lenient

CORR = np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
MODEL = dependence.gaussian(CORR * np.outer([1, 1, 2], [1, 1, 2]), mean=0.0)
SHARES = dependence.from_function(
    lambda j, x_j, z: (1 - x_j) * z, inverse=lambda j, x: x[1 - j] / (1 - x[j])
)


def within(found, name, expected):
    """Within four standard errors, which must be small enough for that to mean something."""
    miss = np.abs(getattr(found, name) - np.asarray(expected))
    error = getattr(found, f"{name}_error")
    return np.all(miss <= 4 * error + 1e-3) and error.max() < 0.1 * np.max(expected)


@pytest.mark.parametrize("options", [{}, {"estimator": jax.grad}, {"N": 1, "key": 0}])
def test_the_published_indices(options):
    """Kucherenko, Tarantola and Annoni (2012). A linear f of Gaussian inputs attains the bounds."""
    found = sensitivity(jnp.sum, MODEL.sample(0, 20_000), MODEL, **options)
    assert within(found, "own_bound", [0.125, 0.09375, 0.375])
    assert within(found, "full_bound", [0.125, 0.5, 0.78125])
    assert found.full_bound_error.max() < 0.02
    assert within(found, "partial", 1) and within(found, "total", [1, 4, 1.5625])
    assert within(found, "eigenvalues", [3, 0, 0]) and found.ranking == (2, 0, 1)
    np.testing.assert_allclose(found.eigenvectors[:, 0], 3**-0.5, atol=0.03)


def test_standard_errors_match_the_scatter():
    f = lambda x: x[0] * x[1] + jnp.sin(x[2]) + 2 * x[0]
    runs = [
        sensitivity(f, MODEL.sample(seed, 400), MODEL, estimator=jax.grad) for seed in range(30)
    ]
    for name in "partial", "importance", "own_bound", "full_bound", "eigenvalues":
        scatter = np.std([getattr(run, name) for run in runs], axis=0)
        stated = np.mean([getattr(run, f"{name}_error") for run in runs], axis=0)
        np.testing.assert_allclose(stated, scatter, rtol=4 / 60**0.5)


def test_the_bounds_hold_for_a_nonlinear_function_of_skewed_inputs():
    laws = [scipy.stats.lognorm(0.5), scipy.stats.gamma(2), scipy.stats.weibull_min(1.5)]
    f = lambda x, xp=jnp: x[0] * xp.sqrt(x[1]) + xp.sin(x[2]) * x[1]
    model = dependence.gaussian_copula(CORR, laws)
    found = sensitivity(f, model.sample(0, 5000), model)

    at = lambda y: f([law.ppf(special.ndtr(row)) for law, row in zip(laws, y.T, strict=True)], np)
    rng, precision = np.random.default_rng(0), np.linalg.inv(CORR)
    y = rng.multivariate_normal(np.zeros(3), CORR, 40_000)
    index = lambda other: np.mean((at(y) - at(other)) ** 2) / (2 * at(y).var())
    for j, fresh in enumerate(rng.normal(size=(3, len(y)))):
        redrawn = y.copy()
        redrawn[:, j] += fresh / precision[j, j] ** 0.5 - y @ precision[j] / precision[j, j]
        own, full = index(redrawn), index(y + np.outer(fresh - y[:, j], CORR[j]))
        assert own < found.own_bound[j] + 3 * found.own_bound_error[j] < 2.5 * own
        assert full < found.full_bound[j] + 3 * found.full_bound_error[j] < 2.5 * full


def test_a_table_in_any_units_and_any_order(monkeypatch):
    table = pd.DataFrame(
        np.exp(np.asarray(MODEL.sample(0, 60), float) / 4), columns=["z", "m", "a"]
    )
    f, model = lambda p: p["z"] + 3 * p["m"] * p["a"], dependence.fit(table)
    plain = sensitivity(f, table, model, h="fixed")
    scaled = (table * [1e6, 1, 1e-6])[["a", "z", "m"]]
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    fn = blackbox(lambda p: f(p / [1e-6, 1e6, 1]), progress=True)
    found = sensitivity(fn, scaled, dependence.fit(scaled[["z", "m", "a"]]))
    assert found.ranking == plain.ranking == ("a", "m", "z")
    np.testing.assert_allclose(found.own_bound[[1, 2, 0]], plain.own_bound, rtol=1e-2)
    np.testing.assert_allclose(found.scaled_eigenvalues[0], plain.scaled_eigenvalues[0], rtol=1e-2)
    assert [line.split()[0] for line in str(found).splitlines()] == ["input", "a", "m", "z"]
    assert stream.getvalue().count(" 0/") == 1


def test_an_executor_gets_the_probes_of_many_points_together():
    class Immediate(concurrent.futures.Executor):
        def submit(self, fn, *args):
            (future := concurrent.futures.Future()).set_result(fn(*args))
            return future

    rounds, f = [], blackbox(np.sum, executor=Immediate(), cache=Counting(), name="f")
    f.cache.rounds = rounds
    found = sensitivity(f, MODEL.sample(0, 50))
    assert found.own_bound is None and max(rounds) >= 50 * 6


class Counting(dict):
    """Notes how many look-ups come before each result: the size of a round."""

    asked = 0

    def get(self, key):
        self.asked += 1

    def __setitem__(self, key, value):
        self.rounds.append(self.asked)
        self.asked = 0


@pytest.mark.parametrize(("room", "passes"), [(80, 1), (79, 2)])
def test_the_jacobians_of_a_dependency_function_are_kept_if_they_fit(room, passes, monkeypatch):
    calls, jacobian = [], dependence.Model.jacobian
    monkeypatch.setattr(dependence.Model, "jacobian", lambda *a: calls.append(1) or jacobian(*a))
    monkeypatch.setattr(model_values, "_MOST_KEPT", room)
    points = np.random.default_rng(0).uniform(0.1, 0.4, (20, 2))
    found = sensitivity(blackbox(lambda x: x[0]), points, SHARES, h="fixed")
    slopes = points[:, 0] / (1 - points[:, 1])
    np.testing.assert_allclose(found.total, [1, np.mean(slopes**2)], rtol=1e-5)
    assert len(calls) == passes


def test_a_jax_function_is_evaluated_once_at_each_point():
    f, points = Recorded(jnp.sum), np.random.default_rng(0).normal(size=(5, 2)).astype(np.float32)
    sensitivity(f, points, h="fixed")
    assert (f.points[:, None] == points).all(axis=-1).sum(axis=0).tolist() == [1] * 5


def test_bad_points():
    with pytest.raises(ValueError, match="Row 1 of `points`"):
        sensitivity(jnp.sum, [[0.5, 0.5], [2, 0.5]], dependence.clayton(1.0))
    with pytest.raises(ValueError, match="needs a `key`"):
        sensitivity(jnp.sum, np.eye(3), N=1)
    with pytest.raises(ValueError, match="not finite at 1"):
        sensitivity(lambda x: jnp.log(x[0]), [[1.0], [-1.0]], estimator=jax.grad)
