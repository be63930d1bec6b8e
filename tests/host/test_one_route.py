"""A blackbox's estimate runs in NumPy, in one callback if it is traced, whatever the options."""

import concurrent.futures
import dataclasses
import multiprocessing
import threading

import host_cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import Logged, flat, keys, point, relative_error

import lpjax
from lpjax import blackbox, directions, lp_estimate, lp_grad, lp_jacobian
from lpjax.directions import _on_host

X = np.array([0.31, -0.6, -1.77, 2.4])
DENSE = {
    "given step": {"h": 1e-3},
    "random": {"N": 2},
    "random, searched": {"N": 2, "h": "adaptive"},
    "random, beside a bound": {"N": 2, "bounds": (-1.7701, 9)},
    "checked": {"p": 3},
    "tilted": {"p": 3, "bounds": (-1.77, 9)},
    "one-sided": {"L": 1, "N": 7, "h": 1e-6, "on_failure": "drop"},
    "axes": {"directions": directions.coordinates(), "L": 1, "N": 8},
    "low rank": {"directions": directions.low_rank(), "N": 2, "h": 1e-3},
}


def sometimes_rounded(x):
    value = np.sum(np.sin(x)) * x[0] + x @ x
    return round(value, 7) if x[3] > 3 else value


@pytest.mark.parametrize("options", DENSE.values(), ids=DENSE)
def test_dense_directions_take_one_callback_and_give_each_member_its_own_answer(options, x64):
    estimate = lp_estimate(blackbox(sometimes_rounded), **options)
    xs, own_keys = X + np.outer([0, 1, 0.2], [0, 0, 0.5, 1]), keys(3)
    traced = jax.jit(jax.vmap(lambda x, key: estimate(x, key=key))).trace(xs, own_keys)
    assert str(traced.jaxpr).count("pure_callback") == 1 and "fft" not in str(traced.jaxpr)
    together = traced.lower().compile()(xs, own_keys)
    for number, x in enumerate(xs):
        own, alone = jax.tree.map(lambda a: a[number], together), estimate(x, key=own_keys[number])  # noqa: B023
        assert own.status == alone.status
        assert np.all(abs(own.grad - alone.grad) <= 1e-6 + alone.error * float(number == 1))


def test_each_member_may_have_options_of_its_own(x64):
    f = blackbox(lambda t, c: c * np.sum(t["a"] ** 3) * t["b"])

    def estimate(h, high, sigma, guess, c):
        options = {
            "h": {"a": h, "b": None},
            "bounds": (None, {"a": high, "b": 9.0}),
            "sigma": sigma,
        }
        x = {"a": jnp.ones((2, 2)), "b": 2.0}
        return lp_estimate(f, N=3, **options)(x, c, key=0, guess={"a": guess, "b": 1.0})

    inputs = [0.1, 0.2], [[1, 2], [3, 3]], [1, 0.5], np.arange(8.0).reshape(2, 2, 2), [1, 2]
    inputs = [jnp.array(a, float) for a in inputs]
    together = jax.vmap(estimate)(*inputs)
    for number in 0, 1:
        alone = estimate(*(a[number] for a in inputs))
        own = jax.tree.map(lambda a: a[number], together)  # noqa: B023
        np.testing.assert_allclose(flat(own), flat(alone), rtol=1e-6, atol=1e-9)


def test_sparse_recovery_runs_on_the_host_for_each_member():
    slopes = np.zeros((2, 200))
    slopes[0, [3, 50]], slopes[1, [7, 199]] = [1, -2], [3, 4]
    grad = lp_grad(blackbox(np.dot), N=40, sparsity=2)
    found = jax.vmap(lambda a: grad(point(200), a, key=0))(slopes)
    np.testing.assert_allclose(found, slopes, atol=1e-4)


def test_the_members_of_a_batch_share_an_executor():
    everyone = threading.Barrier(6, timeout=20)
    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        f = blackbox(lambda x: everyone.wait() * 0 + x.sum(), executor=pool)
        grads = jax.vmap(lambda x: lp_grad(f, N=1, h=0.1)(x, key=0))(jnp.ones((3, 4)))
    assert np.all(np.isfinite(grads))


@pytest.mark.each_value_once
@pytest.mark.parametrize("kind", [directions.structured(), directions.sphere(3)], ids=repr)
def test_dense_points_are_x_plus_the_offsets_that_jax_computes(kind, dtype):
    fn, x = Logged(np.sum), X.astype(dtype)
    lp_grad(blackbox(fn), directions=kind, h=1e-3)(x, key=5)
    offsets = []
    record = lambda x: jax.debug.callback(offsets.append, x) or x.sum()
    lp_grad(record, directions=kind, h=2.0**-10)(jnp.zeros(4), key=5)
    expected = x + np.float64(np.array(offsets) * dtype.type(2**10) * dtype.type(1e-3))
    assert {row.tobytes() for row in expected} == {row.tobytes() for row in fn.points}


@pytest.mark.parametrize("options", [{"h": 1e-4}, {"L": 1, "p": 2}, {"N": 20, "sparsity": 1}])
def test_directions_too_many_to_store_are_drawn_again(options, monkeypatch):
    grad, x = lp_grad(blackbox(lambda x: np.sin(x[3])), **options), np.linspace(0, 1, 37)
    stored = grad(x, key=0)
    monkeypatch.setattr(_on_host, "_MAX_STORED", 200)
    np.testing.assert_allclose(grad(x, key=0), stored, atol=1e-7)
    assert relative_error(stored, np.cos(x) * (np.arange(37) == 3)) < 1e-5


def test_directions_are_drawn_on_the_host_whatever_the_default_device():
    seen = []

    class Watched:
        def draw(self, key, request):
            seen.append(jnp.zeros(1).devices())
            return directions.structured().draw(key, request)

    f = blackbox(lambda x: seen.append(jnp.zeros(1).devices()) or x @ x)
    with jax.default_device(other := jax.devices()[2]):
        grad = lp_grad(f, directions=Watched(), h=1e-3)(np.float32(X))
    assert seen[0] == {jax.devices()[0]} and seen[1] == grad.devices() == {other}
    assert relative_error(grad, 2 * X) < 1e-6


def test_float32_inputs_cost_a_hessian_beside_a_bound_no_digits():
    f, x = blackbox(lambda x: np.exp(x).sum() + 100 * x.sum()), np.float32([0.5, 1.0])
    found = lpjax.lp_hessian(f, bounds=(x - 1e-5, None))(x)
    np.testing.assert_allclose(found, np.diag(np.exp(x)), atol=1e-4)


@dataclasses.dataclass
class Circle:
    radius: float

    def __post_init__(self):
        self.area = np.pi * self.radius**2


def test_a_callback_keeps_no_tracer():
    f = blackbox(lambda x, c=1.0: c * x @ x)
    of_circle = lp_grad(blackbox(lambda circle: circle.area))
    runs = [lp_grad(f), lambda x: lp_grad(f, h=x[0] / 1e3)(x, x[1]), lambda x: 2 * x + 0 * f(x)]
    with jax.checking_leaks():
        for run in runs:
            np.testing.assert_allclose(jax.jit(run)(jnp.ones(2)), 2, rtol=1e-5)
        assert jax.jit(lambda r: of_circle(Circle(r)).radius)(1.0) == pytest.approx(2 * np.pi)


@pytest.mark.parametrize("transform", [jax.jit, lambda g: g], ids=["jit", "eager"])
def test_a_mask_may_leave_nothing_to_estimate(transform):
    tx, x = lpjax.lp_transform(blackbox(lambda x: x @ x), key=0, mask=False), jnp.ones(2)
    updates, state = transform(tx.update)(3 * x, tx.init(x), x)
    assert np.all(updates == 3) and state.value == 2


def test_a_blackbox_may_take_the_name_of_its_function(monkeypatch):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        monkeypatch.setattr(host_cases, "squares", blackbox(host_cases.squares, executor=pool))
        np.testing.assert_allclose(lp_grad(host_cases.squares)(X), 2 * X)


def outputs(p):
    found = pd.Series({"area": p["w"] * p["h"], "edge": 2 * p["w"] + p["h"]})
    return found.sort_values()  # The order changes within a step of x.


def test_a_series_of_outputs_keeps_its_labels():
    x = pd.Series({"w": 2.0, "h": 4.0})
    exact = pd.DataFrame({"w": {"area": 4.0, "edge": 2.0}, "h": {"area": 2.0, "edge": 1.0}})
    for found in lp_jacobian(blackbox(outputs))(x), lp_estimate(blackbox(outputs))(x).grad:
        pd.testing.assert_frame_equal(found, exact, check_like=True)
    guessed = lp_jacobian(blackbox(outputs), N=1)(x, key=0, guess=exact.iloc[::-1])
    pd.testing.assert_frame_equal(guessed, exact, check_like=True)
    for rows in exact, exact.iloc[::-1]:
        lpjax.check_grads(outputs, (x,), grad=lambda p, rows=rows: rows)
    with pytest.raises(AssertionError):
        lpjax.check_grads(outputs, (x,), grad=lambda p: exact.set_axis(["edge", "area"]))
