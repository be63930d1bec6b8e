import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from support import Logged, Recorded, assert_mean, over_keys, relative_error, tolerance, wavy

import lpjax
from lpjax import blackbox, directions, lp_estimate, lp_grad

POINTS = np.array([[0, 1, 0.5], [1, 1, 1], [1e-9, 0.3, 1 - 1e-7], [0.4, 0.5, 0.6], [0.01, 0, 0.99]])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"L": 3, "h": 0.01},
        {"h": "adaptive"},
        {"p": 1},
        {"directions": directions.coordinates()},
    ],
)
def test_inside_and_accurate_at_corners_edges_and_within(options, dtype):
    f = Recorded(wavy)
    grad = jax.jit(lp_grad(f, bounds=(0, 1), **options))
    allowed = max(4 * tolerance(dtype), 1e-5 if "L" in options else 0)
    for x in POINTS.astype(dtype):
        assert relative_error(grad(x), jax.grad(wavy)(x)) < allowed
    assert f.points.min() >= 0 and f.points.max() <= 1


def test_the_order_holds_on_the_boundary(x64):
    x = jnp.array([0.0, 1.0, 0.5])
    grad = jax.jit(lambda h: lp_grad(wavy, bounds=(0, 1), h=h)(x))
    coarse, fine = (relative_error(grad(h), jax.grad(wavy)(x)) for h in (2e-3, 1e-3))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("L", [1, 2])
def test_few_directions_stay_unbiased(L):
    a = jnp.array([1.0, -2.0, 3.0, 0.5])
    f = lambda x: jnp.where(jnp.all((x >= 0) & (x <= 1)), a @ x, jnp.nan)
    grad = lp_grad(f, bounds=(0, 1), N=3, L=L, h=5.0)
    assert_mean(over_keys(grad, jnp.array([0, 1, 0.5, 0]), 4000), a)


def test_a_singularity_at_the_bound(dtype):
    f = lambda x: jnp.log(x[0]) + x[1] ** 2
    grad = jax.jit(lp_grad(f, bounds=([0, -np.inf], None)))(jnp.array([2.6e-6, 5]))
    np.testing.assert_allclose(grad, [1 / 2.6e-6, 10], rtol=20 * tolerance(dtype))


def test_equal_bounds_and_a_narrow_box(x64):
    tree = {"fixed": 0.5, "narrow": 1.0, "free": 2.0}
    low = {"fixed": 0.5, "narrow": 1.0, "free": None}
    high = {"fixed": 0.5, "narrow": 1 + 1e-7, "free": None}
    f = lambda t: t["fixed"] * t["narrow"] * t["free"] ** 2
    estimate = jax.jit(lp_estimate(f, bounds=(low, high)))(tree)
    assert estimate.grad == pytest.approx({"fixed": 0, "narrow": 2, "free": 2}, rel=1e-6)
    assert estimate.status == "ok" and estimate.error["fixed"] == 0


@pytest.mark.parametrize("transform", [jax.jit, lambda g: g], ids=["jit", "eager"])
@pytest.mark.optimised
def test_a_blackbox_stays_inside_bounds_that_float32_cannot_hold(transform):
    x, fn = np.array([0.1, -0.3, 0.0]), Logged(rosen)
    estimate = transform(lp_estimate(blackbox(fn), bounds=(-0.3, 0.1)))(x)
    assert relative_error(estimate.grad, rosen_der(x)) < 1e-6
    assert np.min(fn.points) >= -0.3 and np.max(fn.points) <= 0.1
    assert estimate.evaluations == len(fn.points)


@pytest.mark.parametrize(("x", "extra"), [(0.5, 1), (0.01, 1 + 3), (0.0, 1 + 2)])
def test_documented_cost(x, extra):
    fn = Logged(np.sum)
    lp_grad(blackbox(fn), bounds=(0, 1), N=2)(np.full(3, x), key=jax.random.key(0))
    assert len(fn.points) == 4 + extra
    fn.points.clear()
    lp_grad(blackbox(fn), bounds=(0, 1))(np.full(3, x))
    assert len(fn.points) == 6 + 2 + 1


def test_bad_bounds():
    with pytest.raises(ValueError, match="outside `bounds`"):
        lp_grad(jnp.sin, bounds=(0, 1))(2.0)
    with pytest.raises(ValueError, match="low above high"):
        lp_grad(jnp.sin, bounds=(1, 0))(0.5)
    with pytest.raises(ValueError, match="`bounds` has shape"):
        lp_grad(jnp.sum, bounds=(np.zeros(2), 1))(jnp.zeros(3))
    with pytest.raises(TypeError, match="complex"):
        lp_grad(jnp.abs, bounds=(0, 1))(0.5j)
    f = Recorded(jnp.sin)
    assert np.all(np.isnan(jax.jit(lpjax.lp_value_and_grad(f, bounds=(0, 1), h=0.1))(2.0)))
    assert f.points.max() <= 1
