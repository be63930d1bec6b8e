"""Accuracy targets, and faults that similar libraries have had."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    assert_mean,
    autodiff,
    further,
    over_keys,
    point,
    relative_error,
    rosenbrock,
    wavy,
)

from lpjax import directions, lp_grad, lp_value_and_grad, stencil

KEY = jax.random.key(0)
seeded = settings(max_examples=8, deadline=None, derandomize=True, database=None)

# d, p, L, N and the error in the paper's tables 2 to 4.
PUBLISHED = [
    (10, 3, 1, 11, 0.091),
    (100, 5, 2, 100, 0.0099),
    (1000, 7, 1, 2000, 0.0005),
    *further(
        (10, 3, 1, 15, 0.067),
        (10, 3, 1, 20, 0.05),
        (10, 3, 2, 10, 0.091),
        (100, 5, 1, 101, 0.0099),
        (100, 5, 1, 150, 0.0066),
        (100, 5, 1, 200, 0.005),
        (1000, 7, 1, 1001, 0.0015),
        (1000, 7, 2, 1000, 0.0015),
    ),
]


@pytest.mark.parametrize(("d", "p", "L", "N", "published"), PUBLISHED)
def test_a_tenth_of_the_published_error(d, p, L, N, published, x64):
    grad = jax.jit(lp_grad(rosenbrock, p=p, L=L, N=N, h=1e-4, sigma=d**-2))
    assert relative_error(grad(jnp.zeros(d), key=KEY), [-2] * (d - 1) + [0]) < published / 10


@pytest.mark.parametrize("d", [997, *further(1000, 1024)])
def test_defaults_in_float32(d):
    x = point(d)
    assert relative_error(jax.jit(lp_grad(rosenbrock))(x), autodiff(rosenbrock)(x)) < 3e-4


@seeded
@given(st.integers(1, 40), st.integers(1, 5), st.integers(0, 9), st.floats(1e-2, 10))
def test_exact_on_linear_functions(d, L, spare, h):
    a = point(d, seed=spare)
    grad = lp_grad(lambda x: a @ x, L=L, N=d + (L == 1) + spare, h=h)
    assert relative_error(jax.jit(grad)(0 * a), a) < 2e-5


@seeded
@given(st.integers(2, 70), st.floats(0, 1), st.sampled_from([None, 2, np.inf]))
def test_unbiased_with_few_directions(d, share, p):
    a, N = point(d), 1 + int(share**3 * (d - 2))
    assert_mean(over_keys(lp_grad(lambda x: a @ x, N=N, p=p), 0 * a, 2000), a)


@seeded
@given(st.integers(1, 12), st.sampled_from([5, 300]), st.sampled_from([None, 3]), st.integers(1, 2))
def test_batch_size_changes_nothing(batch_size, d, p, L):
    def estimate(size):
        grad = lp_grad(wavy, N=10, L=L, p=p, h=0.1, batch_size=size)
        return jax.jit(grad)(point(d), key=KEY)

    assert relative_error(estimate(batch_size), estimate(None)) < 1e-4


def test_batches_do_not_repeat_directions():
    a = point(20)

    def mse(N):
        grad = lp_grad(lambda x: a @ x, N=N, batch_size=4, directions=directions.signs())
        return np.sum((over_keys(grad, a, 500) - np.asarray(a)) ** 2, axis=1) / float(a @ a)

    for N in 10, 160:
        assert_mean(mse(N), 19 / N)


@pytest.mark.each_value_once
@pytest.mark.parametrize("constraints", ["full", "shifted", "odd"])
@pytest.mark.parametrize("L", [1, 2, 3])
def test_an_offset_changes_nothing(L, constraints, x64):
    options = {"stencil": stencil(L, constraints=constraints), "N": 3, "h": 1e-3}
    grad = jax.jit(lp_grad(lambda x, offset: wavy(x) + offset, **options))
    assert relative_error(grad(point(6), 1e3, key=KEY), grad(point(6), 0.0, key=KEY)) < 1e-8


def test_python_float_in_float32():
    assert lp_grad(jnp.cos)(0.5) == pytest.approx(-np.sin(0.5), rel=1e-4)


def test_f_sees_the_dtype_and_shape_of_x(x64):
    def f(x):
        assert (x.dtype, x.shape) == (jnp.float32, (3,))
        return x @ x

    grad = lp_grad(f, h=np.float64(1e-2), N=3)(jnp.ones(3, jnp.float32))
    assert grad.dtype == jnp.float32 and relative_error(grad, [2, 2, 2]) < 1e-4


@pytest.mark.optimised
def test_step_survives_tiny_and_huge_coordinates():
    np.testing.assert_allclose(lp_grad(lambda x: 1 + x.sum())(jnp.array([1e-12, 0, 1])), 1, 1e-3)
    grad = lp_grad(lambda t: (t["a"] / 1e5) ** 2 + t["b"] ** 2)({"a": 3.1e5, "b": 1.0})
    assert (grad["a"], grad["b"]) == pytest.approx((6.2e-5, 2), rel=1e-3)


@pytest.mark.optimised
def test_a_step_of_few_ulps_is_accounted_for():
    # 1e-3 is 4.1 ulps of 3000, so x moves by 4 of them.
    assert jax.jit(lp_grad(lambda x: x - 3000, h=1e-3))(3000.0) == pytest.approx(1, rel=1e-5)


@pytest.mark.filterwarnings("ignore:All differences")
@pytest.mark.optimised
def test_a_step_that_rounds_away_is_never_a_zero():
    grad, x = lp_grad(jnp.sum, h=1e-10), jnp.array([0.0, 1.0])
    with pytest.raises(ValueError, match="rounds away"):
        grad(x)
    assert np.isnan(jax.jit(grad)(x)[1]) and np.isnan(jax.jit(lambda: grad(x))()[1])
    assert float(lp_grad(jnp.sin, h=1e-3)(jnp.bfloat16(1))) == pytest.approx(0.54, abs=0.1)


def test_the_papers_step_in_float32_is_not_a_silent_zero():
    with pytest.warns(RuntimeWarning, match="too small"):
        jax.jit(lp_grad(rosenbrock, h=1e-4, sigma=1e-6))(jnp.zeros(3))
        jax.effects_barrier()


def test_shared_noise_cancels():
    x = point(3)
    grad = lp_grad(lambda x, key: x @ x + jax.random.normal(key))(x, key=KEY)
    assert relative_error(grad, 2 * x) < 1e-3


@pytest.mark.each_value_once
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "options", [{"h": 0.1}, {"L": 1, "h": 0.1}, {"directions": directions.coordinates()}]
)
def test_a_non_finite_value_gives_nan(options, bad):
    grad = jax.jit(lp_grad(lambda x: jnp.where(jnp.abs(x[0]) > 0, bad, x.sum()), **options))
    found = grad(jnp.zeros(3))
    assert np.isnan(found[0]) and np.all(np.isnan(found[1:]) | np.isclose(found[1:], 1, rtol=1e-3))


def test_a_pole_at_x_gives_nan_when_it_is_seen():
    assert np.isnan(lp_value_and_grad(lambda x: 1 / x**2)(0.0)[1])


def test_leaving_the_domain_gives_nan(dtype):
    f = lambda x: jnp.log(x[0]) + x[1] ** 2
    grad = lp_grad(f, h="fixed", directions=directions.structured())
    assert np.all(np.isnan(jax.jit(grad)(jnp.array([2.6e-6, 5]))))
