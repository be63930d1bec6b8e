"""The adaptive step and the error bar, on functions that defeat a fixed step."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from support import (
    Logged,
    Recorded,
    autodiff,
    keys,
    point,
    relative_error,
    rosenbrock,
    tolerance,
    wavy,
)

from lpjax import blackbox, directions, lp_estimate, lp_grad, lp_jacobian

KEY = jax.random.key(0)


def decay(x):
    ode = scipy.integrate.solve_ivp(lambda t, y: -x[0] * y, (0, 2), [x[1]], rtol=1e-5, atol=1e-8)
    return ode.y[0, -1]


def wiggly(x):
    return np.sin(x[0]) * x[1] + 1e-6 * np.sin(1e12 * (x[0] + 0.37 * x[1]))


# f, x, the gradient, and the relative error allowed in each entry.
HARD = {
    "float32 inside": (
        lambda x: float(np.float32(x[0]) ** 2 + np.float32(x[1])),
        [1, 0],
        [2, 1],
        1e-4,
    ),
    "singular": (lambda x: np.log(x[0]) + x[1] ** 2, [2.6e-6, 5], [1 / 2.6e-6, 10], 1e-6),
    "raises outside": (lambda x: math.sqrt(x[0]) + x[1], [1e-10, 1], [5e4, 1], 1e-4),
    "rounded": (lambda x: round(np.sin(x[0]) + x[1] ** 2, 9), [1, 2], [np.cos(1), 4], 1e-5),
    "count": (lambda x: int(200 * x[0]) + int(90 * x[1]), [0.3, 0.7], [200, 90], 0.1),
    "offset": (lambda x: 1e10 + np.sin(x[0]) + x[1], [1, 0], [np.cos(1), 1], 1e-3),
    "scales": (lambda x: np.sin(1e7 * x[0]) + np.sin(1e-7 * x[1]), [0, 0], [1e7, 1e-7], 1e-6),
    "far out": (lambda x: np.sin(x[0]) + x[1], [1e6, 1e-12], [np.cos(1e6), 1], 1e-5),
    "mixed only": (lambda x: np.sin(1e3 * x[0] * x[1]) + x.sum(), [0, 0], [1, 1], 1e-8),
    "solver": (decay, [1, 3], [-6 * np.exp(-2), np.exp(-2)], 1e-3),
    "wiggly": (wiggly, [1, 2], [2 * np.cos(1), np.sin(1)], 2e-3),
}


@functools.cache
def compiled():
    """One program for all host cases, which differ only in the function behind the box."""
    current = []
    return current, jax.jit(lp_estimate(blackbox(lambda x: current[-1](x)), h="adaptive"))


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", HARD)
def test_hard_functions(name, x64):
    fn, x, exact, allowed = HARD[name]
    (current, jitted), logged = compiled(), Logged(fn)
    current.append(logged)
    estimate = jitted(np.array(x, float))
    np.testing.assert_allclose(estimate.grad, exact, rtol=allowed)
    assert estimate.status == "ok" and estimate.evaluations == len(logged.points)
    if name != "solver":  # Its derivative is not that of the equation it solves.
        assert np.all(np.abs(estimate.grad - np.array(exact, float)) < 4 * estimate.error)
    eager = lp_grad(blackbox(fn), h="adaptive")(np.array(x, float))
    np.testing.assert_allclose(eager, exact, rtol=allowed)


def test_shot_noise():
    rng = np.random.default_rng(0)
    f = blackbox(lambda x: np.cos(x) + 0.03 * rng.normal())
    estimates = jax.jit(jax.vmap(lp_estimate(f, h="adaptive")))(jnp.full(200, 0.5))
    misses = np.abs(estimates.grad + np.sin(0.5))
    assert np.median(misses) < 0.06 and np.mean(misses < 0.25) > 0.97
    assert np.mean(misses < 3 * estimates.error) > 0.95 and np.median(estimates.error) < 0.2
    assert np.median(estimates.noise) == pytest.approx(0.03, rel=0.2)


def test_a_noisy_periodic_function_is_not_aliased():
    rng, angles = np.random.default_rng(0), jnp.linspace(0, 8, 200)
    f = blackbox(lambda x: np.cos(x) + 0.1 * rng.normal())
    found = jax.jit(jax.vmap(lp_estimate(f, h="adaptive")))(angles)
    assert np.mean(np.abs(found.grad + jnp.sin(angles)) < 3 * found.error) > 0.94


def test_outside_jit_with_branches_and_under_autodiff():
    fn = Logged(lambda x: np.log(x[0]) + x[1] ** 2 if x[0] > 0 else np.float32(np.nan))
    estimate = lp_estimate(lambda x: fn(np.asarray(x)), h="adaptive")(jnp.array([2.6e-6, 5]))
    np.testing.assert_allclose(estimate.grad, [1 / 2.6e-6, 10], rtol=1e-2)
    assert estimate.evaluations == len(fn.points)
    assert jax.grad(lp_grad(jnp.sin, h="adaptive"))(1.0) == pytest.approx(-np.sin(1), rel=1e-3)


def test_jax_functions_under_jit_and_vmap(dtype):
    f = lambda x: jnp.log(x[0]) + x[1] ** 2
    xs = jnp.array([[2.6e-6, 5], [1.0, -3], [1e5, 0.1]])
    grads = jax.jit(jax.vmap(lp_grad(f, h="adaptive")))(xs)
    np.testing.assert_allclose(
        grads, jax.jit(jax.vmap(jax.grad(f)))(xs), rtol=20 * tolerance(dtype)
    )


@pytest.mark.parametrize(
    "options", [{"L": 1}, {"L": 4}, {"p": 3}, {"directions": directions.coordinates()}]
)
def test_with_other_stencils_and_directions(options, x64):
    f = lambda x: jnp.stack([wavy(1e4 * x), 1e6 * x.sum()])
    x = 1e-4 * point(4)
    jacobian = jax.jit(lp_jacobian(f, h="adaptive", **options))(x)
    assert relative_error(jacobian[0], autodiff(f, jax.jacobian)(x)[0]) < 1e-6


def test_the_cost_is_capped_by_n_not_d():
    N, rng = 3, np.random.default_rng(0)
    chaos = Logged(lambda x: rng.standard_cauchy() ** 9)
    lp_grad(blackbox(chaos), h="adaptive", N=N)(np.zeros(500), key=KEY)
    assert 2 * N < len(chaos.points) <= 2 * N + 1 + 56 * (N + 1)


def test_evaluations_are_counted_for_jax_functions():
    f = Recorded(wavy)
    assert jax.jit(lp_estimate(f, h="adaptive"))(point(3)).evaluations == len(f.points)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"h": 0.1},
        {"h": 1e-5},
        {"N": 5},
        {"N": 5, "p": 3, "L": 1},
        {"bounds": (-1, 1), "h": 0.05},
    ],
    ids=["default", "truncation", "noise", "sampling", "one node", "bounds"],
)
def test_the_error_bar_is_honest_and_tight(options):
    xs = point(100 * 12).reshape(100, 12)
    estimates = jax.jit(jax.vmap(lambda x, key: lp_estimate(rosenbrock, **options)(x, key=key)))
    found = estimates(xs, keys(100))
    true = np.linalg.norm(found.grad - jax.vmap(autodiff(rosenbrock))(xs), axis=1)
    ratio = np.linalg.norm(found.error, axis=1) / true
    assert np.mean(ratio > 1 / 3) >= 0.95 and np.median(ratio) < 6


def test_statuses():
    status = lambda f, x, **options: jax.jit(lp_estimate(f, **options))(x).status
    assert str(status(jnp.sin, 1.0, h=1e-10)) == "step rounded away"
    assert str(status(jnp.log, 0.0)) == "non-finite"
    assert str(status(lambda x: x > 100, 1.0, h="adaptive")) == "all differences zero"
    rounded = lp_estimate(blackbox(lambda x: round(float(x), 3)), h="fixed")(0.5)
    assert rounded.status == "all differences zero" and rounded.error > 1
    assert jax.jit(lambda x: lp_estimate(jnp.sin)(x).status != "ok")(1.0) == np.False_
    with pytest.raises(ValueError, match="no status"):
        _ = rounded.status == "fine"


def test_fields_follow_the_argument_and_the_step_can_be_reused():
    f = lambda t: (jnp.sin(300 * t["a"]) * jnp.abs(t["z"]) ** 2, "aux")
    tree, options = {"a": 0.0, "z": 1 + 1j}, {"has_aux": True, "sigma": 0.5}
    estimate, aux = lp_estimate(f, h=1e-4, **options)(tree)
    assert aux == "aux" and estimate.value == 0
    assert jax.tree.map(jax.typeof, estimate.error) == jax.tree.map(jax.typeof, estimate.grad)
    assert estimate.h["a"] == pytest.approx(1e-4)
    assert relative_error(lp_grad(f, h=estimate.h, **options)(tree)[0], estimate.grad) < 1e-6
