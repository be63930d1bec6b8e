"""Doing better than d/N − 1 with a sparse gradient or a good guess."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_mean, autodiff, keys, over_keys, point, relative_error, wavy

from lpjax import directions, lp_estimate, lp_grad, lp_jacobian

KEY = jax.random.key(0)


def sparse(d, s, seed=0):
    rng, a = np.random.default_rng(seed), np.zeros(d)
    a[rng.choice(d, s, replace=False)] = rng.choice([-1, 1], s) * (1 + seed % 2 * rng.random(s))
    return jnp.asarray(a)


def weighted(x, a):
    return a @ jnp.sin(x)


@pytest.mark.optimised
def test_twenty_entries_of_a_hundred_thousand(x64):
    grad, x = jax.jit(lp_grad(weighted, N=400, sparsity=20)), point(100_000)
    for seed, key in enumerate(keys(4)):
        a = sparse(100_000, 20, seed)
        estimate = grad(x, a, key=key)
        assert relative_error(estimate, a * jnp.cos(x)) < 1e-6
        assert np.count_nonzero(estimate) == 20


@pytest.mark.parametrize(("s", "options"), [(5, {}), (2, {}), (7, {}), (5, {"L": 1})])
def test_about_s_entries_under_vmap_in_float32(s, options):
    a = sparse(1000, s)
    grad = lp_grad(lambda x: weighted(x, a), N=100, sparsity=5, **options)
    assert np.abs(over_keys(grad, 0 * a, 30) - np.asarray(a)).max() < 2e-3


def test_nearly_sparse_degrades_gracefully_and_dense_says_so():
    estimate = jax.jit(lp_estimate(weighted, N=150, sparsity=5))
    peaks, tail = sparse(2000, 5), point(2000) / jnp.linalg.norm(point(2000))
    for size in 1e-3, 1e-2, 0.3, 100:
        a = peaks + size * tail
        found = estimate(0 * a, a, key=KEY)
        miss = jnp.linalg.norm(found.grad - a)
        assert miss < 1.6 * size and 0.5 < jnp.linalg.norm(found.error) / miss < 2
        assert found.status == ("not sparse" if size > 1 else "ok")


def test_sparse_trees_jacobians_and_zero():
    f = lambda t: jnp.stack([3 * t["a"][4, 5] - t["b"][7], 0 * t["b"][0]])
    tree = {"a": jnp.ones((20, 20)), "b": jnp.ones(100)}
    jacobian = jax.jit(lp_jacobian(f, N=40, sparsity=2))(tree, key=KEY)
    assert relative_error(jacobian, autodiff(f, jax.jacobian)(tree)) < 1e-3


def test_an_unsupported_sparsity_is_refused():
    with pytest.raises(ValueError, match=r"`sparsity=20` cannot .* at least `N=276`"):
        lp_grad(jnp.sum, N=100, sparsity=20)(jnp.zeros(100_000), key=KEY)


@pytest.mark.parametrize("options", [{}, {"L": 1}, {"directions": directions.signs()}])
def test_a_guess_keeps_the_mean_and_scales_the_error(options):
    a, wrong = point(10), point(10, seed=1)
    grad = lp_grad(lambda x: a @ x, N=3, h=np.linspace(0.5, 2, 10), **options)
    guided = over_keys(grad, 0 * a, 3000, guess=a + 0.01 * wrong)
    assert_mean(guided, a)
    # The same directions meet a gradient of -0.01 * wrong.
    bare = lp_grad(lambda x: wrong @ x, N=3, h=np.linspace(0.5, 2, 10), **options)
    expected = -0.01 * (over_keys(bare, 0 * a, 3000) - np.asarray(wrong))
    assert relative_error(guided - np.asarray(a), expected) < 1e-3


def test_a_perfect_guess_for_complex_trees_and_jacobians():
    f = lambda t: jnp.abs(t["z"]) ** 2 * wavy(t["x"])
    tree = {"x": point(8), "z": 1 - 2j}
    exact = autodiff(f)(tree)
    found = jax.jit(lp_estimate(f, N=2))(tree, key=KEY, guess=exact)
    assert relative_error(found.grad, exact) < 2e-3 and jnp.abs(found.error["z"]) < 0.05
    exact = autodiff(jnp.cumprod, jax.jacobian)(point(4))
    found = lp_jacobian(jnp.cumprod, N=1)(point(4), key=KEY, guess=exact)
    assert relative_error(found, exact) < 1e-3


def test_a_guess_leaves_a_sparse_correction():
    dense = point(1000)
    a = dense + sparse(1000, 3)
    grad = jax.jit(lp_grad(lambda x: a @ x, N=60, sparsity=3))
    assert relative_error(grad(0 * a, key=KEY, guess=dense), a) < 1e-4


def test_a_guess_parameter_of_f_is_its_own():
    assert lp_grad(lambda x, guess: guess * x)(1.0, guess=3.0) == pytest.approx(3, rel=1e-3)


def test_a_guess_changes_nothing_along_the_axes():
    found = lp_grad(wavy)(point(3), guess=jnp.array([5.0, -1, 0]))
    assert relative_error(found, jax.grad(wavy)(point(3))) < 1e-3
