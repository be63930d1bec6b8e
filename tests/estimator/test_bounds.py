import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der
from support import Logged, Recorded, assert_mean, over_keys, relative_error, tolerance, wavy

import lpjax
from lpjax import blackbox, directions, lp_estimate, lp_grad

POINTS = np.array([[0, 1, 0.5], [1, 1, 1], [1e-9, 0.3, 1 - 1e-7], [0.4, 0.5, 0.6], [0.01, 0, 0.99]])


@pytest.mark.each_value_once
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
    allowed = max(4 * tolerance(dtype), 1e-5 if "L" in options else 3e-7)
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


@pytest.mark.parametrize(("x", "extra"), [(0.5, 1), (0.01, 1 + 4), (0.0, 1 + 2)])
def test_documented_cost(x, extra):
    fn = Logged(np.sum)
    lp_grad(blackbox(fn), bounds=(0, 1), N=2)(np.full(3, x), key=jax.random.key(0))
    assert len(fn.points) <= 4 + extra
    fn.points.clear()
    lp_grad(blackbox(fn), bounds=(0, 1))(np.full(3, x))
    assert len(fn.points) <= 6 + 5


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


def bowl(x):
    return (x[0] - 0.25) ** 2 + (x[1] + 1) ** 2


def bowl_slopes(x):
    return 2 * (x - np.array([0.25, -1]))


def readings_that_hold(bounds, x):
    tables = np.array(bounds, float), np.array(bounds, float).T
    return [table for table in tables if np.all((table[0] <= x) & (x <= table[1]))]


def test_two_pairs_keep_to_each_reading_that_holds_x():
    counts = set()
    for a, b, c, d in itertools.permutations(range(4)):
        for x in map(np.array, itertools.product([0, 1, 1.5, 2, 3.0], repeat=2)):
            bounds, fn = [(a, b), (c, d)], Logged(bowl)
            counts.add(len(boxes := readings_that_hold(bounds, x)))
            if not boxes:
                with pytest.raises(ValueError, match="`bounds`"):
                    lp_grad(blackbox(fn), bounds=bounds)(x)
                continue
            with warnings.catch_warnings(action="error"):
                np.testing.assert_allclose(lp_grad(blackbox(fn), bounds=bounds)(x), bowl_slopes(x))
            assert all(np.all((low <= fn.points) & (fn.points <= high)) for low, high in boxes)
    assert counts == {0, 1, 2}


@pytest.mark.each_value_once
@pytest.mark.parametrize(
    ("wrap", "options"), [(Recorded, {}), (Logged, {}), (Logged, {"p": 2, "h": 0.01})]
)
def test_two_pairs_are_read_for_each_traced_x(wrap, options, dtype):
    # In both readings, in (low, high) alone, in the pairs alone, and in neither.
    bounds, fn = ((0, 5), (1, 10)), wrap(bowl)
    xs = np.array([[1, 5], [0.5, 7], [2, 6], [0, 1], [6, 6]], dtype)
    grad = lp_grad(blackbox(fn) if wrap is Logged else fn, bounds=bounds, **options)
    batched = jax.jit(jax.vmap(lambda x: grad(x, key=0)))
    np.testing.assert_allclose(batched(xs)[:-1], bowl_slopes(xs[:-1]), rtol=2e-3)
    assert np.all(np.isnan(batched(xs)[-1]))
    for x in xs[:-1]:
        before = len(fn.points)
        batched(np.broadcast_to(x, xs.shape)).block_until_ready()
        points = np.array(fn.points[before:])
        for low, high in readings_that_hold(bounds, x):
            assert np.all((low <= points) & (points <= high))


def test_two_lists_of_0_1_and_an_optimiser_that_crosses_between_readings():
    grad = lp_grad(lambda x: x @ x, bounds=[[0, 1], [2, 3]])
    np.testing.assert_allclose(grad(jnp.array([0.5, 2])), [1, 4], rtol=1e-3)
    f, bounds = blackbox(bowl), [(0, 5), (1, 10)]
    jac = lp_grad(f, bounds=bounds)
    for start in [0.5, 9.0], [4.0, 9.0]:
        found = scipy.optimize.minimize(f, start, jac=jac, bounds=bounds)
        np.testing.assert_allclose(found.x, [0.25, 1], atol=1e-6)


def test_an_input_that_only_one_reading_fixes():
    x = np.array([0.0, 2])
    for f in bowl, blackbox(bowl):
        grad = lp_grad(f, bounds=((0, 0), (1, 5)), h="fixed")
        for run in grad, jax.jit(grad):
            with pytest.warns(RuntimeWarning, match="one reading fixes an input"):
                np.testing.assert_allclose(run(x), bowl_slopes(x), rtol=1e-2)
    with warnings.catch_warnings(action="error"):
        for bounds in [(0, None), (0, None)], [(0, 2), (0, 2)], ([0, 0], [None, 5]):
            np.testing.assert_allclose(lp_grad(blackbox(bowl), bounds=bounds)(x), bowl_slopes(x))
