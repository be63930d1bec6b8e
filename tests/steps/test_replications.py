"""`replications=`: the gradient of a mean, against closed forms."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import Logged, assert_mean, autodiff, further, keys, over_keys

import lpjax
from benchmarks.simulators import DEVELOPED, HELD_OUT
from lpjax import blackbox, lp_estimate, lp_grad

X = np.array([3.0, 2.0])
Z = (4 - X[0]) / X[1]
EXACT = scipy.stats.norm.pdf(Z) / X[1] * np.array([1, Z])


def share(x, key):
    """It is constant between its jumps, so each sample has the slope zero."""
    return jnp.mean(x[0] + x[1] * jax.random.normal(key, (50,)) > 4, dtype=x.dtype)


def share_on_host(x, key):
    return np.mean(x[..., :1] + x[..., 1:] * np.random.default_rng(key).normal(size=50) > 4, -1)


KINDS = {"JAX": share, "blackbox": blackbox(share_on_host, output=0.0)}
each_kind = pytest.mark.parametrize("f", KINDS.values(), ids=KINDS)
SIMULATORS = DEVELOPED | HELD_OUT


@pytest.mark.lenient
@pytest.mark.parametrize(
    ("name", "rtol"),
    [
        ("an offset at zero, in metres", 0.06),
        ("a dose at its bound", 0.12),
        *further(
            ("call option", 0.08),
            ("a narrow peak, in kelvin", 0.04),
            ("a stock at zero, in grams", 0.1),
        ),
    ],
)
def test_steps_suit_any_units_and_bars_cover_the_error(name, rtol):
    f, mean, x, low = SIMULATORS[name]
    x = jnp.array(x, float)
    estimator = lp_estimate(f, replications=256, bounds=None if low is None else (low, None))
    found = jax.jit(lambda each: jax.lax.map(lambda key: estimator(x, key=key), each))(keys(60))
    exact, found = np.asarray(autodiff(mean)(x)), jax.device_get(found)
    error = found.grad - exact
    assert np.sqrt(np.mean((error / exact) ** 2)) < rtol
    assert np.mean(abs(error) < 2 * found.error) > 0.85 and np.mean(found.status == "ok") > 0.9
    assert found.evaluations.mean() < 3 * 256 * len(x)


@pytest.mark.each_value_once
@each_kind
def test_transformations_do_not_change_the_answer(f, dtype):
    x, key = jnp.asarray(X, dtype), jax.random.key(0)
    estimate = lambda x: lp_estimate(f, replications=128)(x, key=key)
    eager = estimate(x)
    assert np.all(abs(eager.grad - EXACT) < 4 * eager.error) and eager.status == "ok"
    assert np.all(eager.error < 0.2 * EXACT) and "one sample" not in repr(eager)
    assert eager.value == pytest.approx(scipy.stats.norm.sf(Z), abs=0.04)
    batched = jax.jit(jax.vmap(estimate))(jnp.stack([x, 1.2 * x]))
    np.testing.assert_allclose(batched.grad[0], eager.grad, rtol=0.02)


IDENTITY = lpjax.dependence.gaussian(np.eye(2))
N = {"replications": 400}
FRONTS = {
    "grad": lambda f, x: lp_grad(f, **N)(x, key=0),
    "a key by position": lambda f, x: lp_grad(f, **N)(x, jax.random.key(0)),
    "value_and_grad": lambda f, x: lpjax.lp_value_and_grad(f, **N)(x, key=0)[1],
    "jacobian": lambda f, x: lpjax.lp_jacobian(f, **N)(x, key=0),
    "pattern": lambda f, x: lp_estimate(f, pattern=np.ones((1, 2)), **N)(x, key=0).grad,
    "dependent": lambda f, x: lpjax.dependent_grad(f, IDENTITY, **N)(x, key=0),
    "differentiable": lambda f, x: jax.grad(lambda x: lpjax.differentiable(f, **N)(x, key=0))(x),
    "jvp": lambda f, x: [lpjax.lp_jvp(f, (x,), (v,), key=0, **N)[1] for v in jnp.eye(2)],
    "given h": lambda f, x: lp_grad(f, h=0.3, **N)(x, key=0),
    "no pilot": lambda f, x: lp_grad(f, h="fixed", **N)(x, key=0),
    "dense at a bound": lambda f, x: lp_grad(f, h=0.08, bounds=(2, None), **N)(x, key=0),
}


@pytest.mark.each_value_once
@each_kind
@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
def test_every_front(front, f):
    np.testing.assert_allclose(np.ravel(front(f, jnp.asarray(X))), EXACT, rtol=0.2)


@each_kind
def test_values_are_means_too(f):
    x, exact = jnp.asarray(X), scipy.stats.norm.sf(Z)
    value = lpjax.lp_value_and_grad(f, **N)(x, key=0)[0]
    assert value == lpjax.differentiable(f, **N)(x, key=0) == pytest.approx(exact, abs=0.015)


def test_few_directions_are_unbiased_and_each_has_its_own_keys():
    f = lambda x, key: jnp.sum(x * (1 + jax.random.normal(key, x.shape)))
    grad = lp_grad(f, N=2, replications=1)
    assert_mean(over_keys(grad, jnp.ones(5), 4000), np.ones(5))
    many = jax.jit(lp_grad(f, N=1000, h=0.1, replications=1))(jnp.ones(1), key=0)
    assert abs(many[0] - 1) < 0.2


def test_ends_share_a_key_and_stay_inside_the_bounds():
    seen = {}

    def fn(x, key):
        assert np.all((x >= [3, 1.9]) & (x <= [3.2, 9]))
        seen.setdefault(key.tobytes(), []).append(x)
        return share_on_host(x, key)

    bounds = np.array([3, 1.9]), np.array([3.2, 9])
    for options in {"h": "fixed"}, {"h": 0.5}:
        seen.clear()
        lp_grad(blackbox(fn), bounds=bounds, replications=40, **options)(X, key=0)
        assert len(seen) == 2 * 40 and {len(points) for points in seen.values()} == {2}
    found = lp_estimate(blackbox(fn), bounds=bounds, replications=400)(X, key=0)
    assert np.all(abs(found.grad - EXACT) < 4 * found.error)


def test_a_killed_run_resumes_and_executors_and_stacks_change_nothing(tmp_path):
    calls = []

    def fn(x, key):
        calls.append(0)
        if len(calls) == 100:
            raise KeyboardInterrupt
        return share_on_host(x, key)

    grad = lambda f: lp_grad(f, replications=64)(X, key=0)
    cached = blackbox(fn, cache=tmp_path / "cache", name="share")
    with pytest.raises(KeyboardInterrupt):
        grad(cached)
    found, resumed = grad(cached), len(calls)
    np.testing.assert_array_equal(found, grad(blackbox(fn)))
    assert resumed <= len(calls) - resumed + 1
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(found, grad(blackbox(share_on_host, executor=pool)))
    np.testing.assert_array_equal(found, grad(blackbox(share_on_host, vectorized=True)))


@each_kind
def test_rtol_stops_early_or_says_that_it_could_not(f):
    estimate = lambda rtol, n: lp_estimate(f, replications=n, rtol=rtol)(jnp.asarray(X), key=0)
    loose, tight = estimate(0.1, 4096), estimate(1e-3, 64)
    assert loose.status == "ok" and loose.evaluations < 4096
    assert np.all(loose.error <= 0.1 * abs(loose.grad))
    assert np.all(abs(loose.grad - EXACT) < 4 * loose.error) and tight.status == "rtol not reached"
    with pytest.warns(RuntimeWarning, match="Raise `replications`"):
        lp_grad(f, replications=64, rtol=1e-3)(jnp.asarray(X), key=0)


def test_rtol_under_jit():
    estimator = jax.jit(lp_estimate(share, replications=4096, rtol=0.05))
    found = estimator(jnp.asarray(X), key=jax.random.key(0))
    assert found.status == "ok" and found.evaluations < 2 * 4096
    assert np.all(abs(found.grad - EXACT) < 4 * found.error)


def test_a_rare_event_is_no_confident_zero():
    def fn(x, key):
        z = np.random.default_rng(key).normal()
        return x[0] * z + (z > x[1])

    for seed in range(10):
        found = lp_estimate(blackbox(fn), replications=64)(np.array([1, 4.5]), key=seed)
        assert found.statuses[1] == "too rare" and found.status != "ok"
        assert abs(found.grad[1] + scipy.stats.norm.pdf(4.5)) < 2 * found.error[1]
    with pytest.warns(RuntimeWarning, match=r"x\[1\].*too rare"):
        lp_grad(blackbox(fn), replications=64)(np.array([1, 4.5]), key=0)


def test_the_bar_of_a_given_step_covers_its_bias():
    f = lambda x, key: jnp.sin(x) + 1e-3 * jax.random.normal(key)
    found = jax.jit(lp_estimate(f, replications=32, h=0.5))(0.0, key=0)
    assert 0.5 * found.error < abs(found.grad - 1) < 2 * found.error


def test_failures_are_raised_or_dropped_and_counted():
    def fn(x, key):
        if np.random.default_rng([*key, 1]).random() < 0.1:
            raise OSError("crashed")
        return share_on_host(x, key)

    with pytest.raises(OSError, match="crashed"):
        lp_grad(blackbox(fn), replications=200)(X, key=0)
    found = lp_estimate(blackbox(fn), replications=200, on_failure="drop")(X, key=0)
    assert found.status == "incomplete" and 10 < found.dropped < 60 and np.isfinite(found.value)
    assert np.all(abs(found.grad - EXACT) < 4 * found.error)


@each_kind
def test_without_replications_the_printed_form_says_whose_slope_it_is(f):
    found = lp_estimate(f)(jnp.asarray(X), key=0)
    assert "one sample" in repr(found) and "replications" in str(found)
    assert "one sample" not in repr(lp_estimate(jnp.sum, N=1)(jnp.asarray(X), key=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lp_grad(jnp.sum, replications=8)(X, key=0), "f takes no `key`"),
        (lambda: lp_grad(blackbox(np.sum), replications=8)(X, key=0), "f takes no `key`"),
        (lambda: lp_grad(lambda x, key=None: x, replications=8)(1.0), "needs a `key`"),
        (lambda: lp_grad(share, rtol=0.1), "Add e.g. `replications"),
        (lambda: lp_grad(share, replications=0), "`replications` must be at least 1"),
        (lambda: lp_grad(share, replications=8, L=4), "Leave out `L`"),
        (lambda: lpjax.lp_hessian(share, replications=8), "does not apply"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_few_directions_beside_a_bound_have_their_sampling_error_in_the_bar():
    a, fn = np.arange(1.0, 9), Logged(lambda x, key: a @ x + np.random.default_rng(key).normal())
    f = blackbox(lambda x, key: fn(x, key))
    estimate = lp_estimate(f, N=4, h=0.1, replications=2, bounds=(0, None))
    found = [estimate(np.linspace(0, 1, 8), key=seed) for seed in range(20)]
    ratios = [np.linalg.norm(each.grad - a) / np.linalg.norm(each.error) for each in found]
    assert 0.5 < np.median(ratios) < 2 and np.min(fn.points) >= 0
