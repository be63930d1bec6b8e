"""The default step is right, or says that it is not."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der
from support import Logged, Recorded, autodiff, noisy, point, relative_error, rosenbrock, wavy

from lpjax import blackbox, directions, lp_estimate, lp_grad, lp_jacobian

pytestmark = pytest.mark.filterwarnings("error:The derivative", "ignore:.* encountered in")

X = np.array([0.5, 1.0, 2.0])
KEY = jax.random.key(0)


def cosines(x):
    return np.cos(x).sum()


# f, x, the gradient, and the relative error allowed in each entry.
REPAIRED = {
    "near a singularity": (lambda b: b[0] + b[1] + math.log(b[2]), [1, 1, 1e-5], [1, 1, 1e5], 1e-7),
    "beside a shifted one": (
        lambda b: np.log(b[0] - 1) + b[1],
        [1 + 2**-27, 1, 1],
        [2**27, 1, 0],
        1e-4,
    ),
    "small parameter": (
        lambda p: p[1] / (1 + (p[0] / 1e-9) ** 2),
        [1e-9, 2, 0],
        [-1e9, 0.5, 0],
        1e-7,
    ),
    "small by accident": (lambda x: 1 + x.sum(), [1e-17, 0, 1], [1, 1, 1], 1e-7),
    "scales at zero": (
        lambda x: np.sin(1e7 * x[0]) + np.sin(1e-7 * x[1]) + np.expm1(1e8 * x[2]),
        [0, 0, 0],
        [1e7, 1e-7, 1e8],
        1e-6,
    ),
    "far out": (lambda x: np.sin(x).sum(), [1e8, 1e4, 1], np.cos([1e8, 1e4, 1]), 1e-4),
    "offset": (lambda x: 1e10 + cosines(x), X, -np.sin(X), 1e-3),
    "near a kink": (lambda x: np.abs(x - 1).sum(), [1 + 1e-7, 1 - 1e-8, 2], [1, -1, 1], 1e-5),
    "dead zone": (lambda x: np.maximum(x, 0).sum(), [-0.5, -1e-3, 1], [0, 0, 1], 1e-8),
    "float32 inside": (lambda x: float(np.sum(np.float32(x) ** 2)), [1, 2, 3], [2, 4, 6], 1e-4),
    "float32 returned": (lambda x: cosines(np.float32(x)), X, -np.sin(X), 1e-4),
    "float32 inputs": (lambda x: cosines(np.float32(x).astype(float)), X, -np.sin(X), 1e-4),
    "six digits": (lambda x: round(cosines(x), 6), X, -np.sin(X), 1e-3),
    "six digits, scaled": (lambda x: np.pi * round(x.sum(), 6), X, [np.pi] * 3, 1e-3),
    "noise": (noisy(cosines, 1e-6), X, -np.sin(X), 1e-3),
    "noise and units": (
        noisy(lambda x: cosines(x / [1e-6, 1, 1e6]), 1e-6),
        X * [1e-6, 1, 1e6],
        -np.sin(X) / [1e-6, 1, 1e6],
        1e-3,
    ),
}


@pytest.mark.parametrize("name", REPAIRED)
def test_each_entry_is_right(name):
    fn, x, exact, allowed = REPAIRED[name]
    x, logged = np.array(x, float), Logged(fn)
    for h in None, "adaptive":
        np.testing.assert_allclose(lp_grad(blackbox(fn), h=h)(x), exact, rtol=allowed)
    estimate = lp_estimate(blackbox(logged))(x)
    assert estimate.status == "ok" and estimate.evaluations == len(logged.points)
    assert np.all(np.abs(estimate.grad - np.array(exact, float)) <= 4 * estimate.error)


def test_one_input_buys_the_evidence_that_it_lacks():
    fn = Logged(np.cos)
    assert lp_grad(blackbox(fn))(0.5) == pytest.approx(-np.sin(0.5)) and len(fn.points) <= 7
    assert lp_grad(blackbox(noisy(np.cos, 1e-6)))(0.5) == pytest.approx(-np.sin(0.5), rel=1e-3)
    assert lp_grad(blackbox(np.sin))(1e8) == pytest.approx(np.cos(1e8), rel=1e-4)


def test_noise_is_repaired_or_reported():
    rng, current = np.random.default_rng(0), []
    f = blackbox(lambda x: current[-1](x))
    for seed, level in enumerate(10 ** rng.uniform(-10, -2, 40)):
        x = rng.uniform(0.4, 2.5, 3)
        current.append(noisy(cosines, level, seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            error = np.max(np.abs(lp_grad(f)(x) / np.sin(x) + 1))
        assert error < 0.01 or "(noisy)" in str(caught[0].message)
        assert level > 1e-6 or not caught
        estimate = lp_estimate(f)(x)
        honest = np.all(np.abs(estimate.grad + np.sin(x)) < 4 * estimate.error)
        assert estimate.status == "ok" or level > 1e-6
        assert honest or estimate.status == "noisy"


@pytest.mark.parametrize("options", [{}, {"h": "adaptive"}, {"bounds": (0, 5)}])
def test_a_kink_is_named_and_harms_only_its_own_entries(options):
    f = blackbox(lambda t: max(t["tied"]) + 0.1 * t["used"])
    x = {"tied": np.ones(3), "used": 3.0, "unused": 1.0}
    names = r"x\['tied'\]\[0\], x\['tied'\]\[1\], x\['tied'\]\[2\] is .*not smooth"
    with pytest.warns(RuntimeWarning, match=names) as caught:
        grad = lp_grad(f, **options)(x)
    assert grad["unused"] == 0 and grad["used"] == pytest.approx(0.1, rel=1e-8)
    assert caught[0].filename == __file__
    estimate = lp_estimate(f, **options)(x)
    assert estimate.status == "not smooth" and np.all(estimate.statuses["tied"] == "not smooth")
    assert estimate.statuses["used"] == "ok" and np.all(estimate.error["tied"] > 0.1)


@pytest.mark.parametrize("options", [{"h": 1e-5}, {"h": "fixed"}, {"h": 1e-5, "N": 2}])
@pytest.mark.parametrize(
    "fn",
    [
        lambda x: max(x) + x[0],
        lambda x: np.sin(1e9 * x[0]) + x[1],
        lambda x: x[1] / (1 + ((x[0] - 1) / 1e-9 + 1) ** 2),
    ],
    ids=["kink", "aliasing", "flat tail"],
)
def test_an_unchecked_step_is_reported_as_not_smooth(fn, options):
    estimate = lp_estimate(blackbox(fn), **options)(np.ones(3), key=KEY)
    assert estimate.status == "not smooth" and estimate.statuses[0] == "not smooth"
    assert estimate.error[0] > 0.1 * abs(estimate.grad[0])


def test_of_a_batch_the_most_serious_status_is_reported():
    f = blackbox(lambda x: abs(x[0]) if x[1] > 0 else np.nan if x[0] else 0.0)
    with pytest.warns(RuntimeWarning, match=r"x\[0\] is unreliable \(not smooth"):
        lp_grad(f)(np.array([0.0, 1]))
    with pytest.warns(RuntimeWarning, match=r"x\[0\] is unreliable \(non-finite"):
        jax.block_until_ready(jax.vmap(lp_grad(f))(jnp.array([[0.0, 1], [0, -1]])))


def test_an_error_that_rivals_the_gradient_is_not_ok():
    assert lp_estimate(blackbox(rosen), N=1)(X, key=KEY).status == "uncertain"


def test_a_staircase_is_not_a_silent_zero():
    with pytest.warns(RuntimeWarning, match="constant there"):
        assert not np.any(lp_grad(blackbox(lambda x: np.sum(x > 0.7)))(X))


@pytest.mark.parametrize("options", [{}, {"h": "adaptive"}, {"bounds": (0, 5)}])
def test_a_nan_output_leaves_the_others_alone(options):
    f = blackbox(lambda x: np.array([np.sin(x[0]) + 100, np.nan]))
    expected = [[np.cos(1), 0], [np.nan, np.nan]]
    np.testing.assert_allclose(lp_jacobian(f, **options)(np.array([1.0, 2])), expected, rtol=1e-6)


def test_an_infinite_value_leads_to_no_call_with_nan():
    fn, x = Logged(lambda x: -np.log(x[0]) + x[1]), np.array([0, 0.01, 0.5])
    for h in None, "adaptive":
        assert lp_estimate(blackbox(fn), bounds=(0, 1), h=h)(x).status == "non-finite"
    with pytest.warns(RuntimeWarning, match="non-finite"):
        lp_grad(blackbox(fn), bounds=(0, 1))(x)
    assert np.all(np.isfinite(fn.points))


@pytest.mark.parametrize("L", [1, 2])
def test_a_failed_probe_harms_its_own_entry(L):
    f = blackbox(lambda p: np.nan if p[1] != 5e4 else p @ [1, 2, 3])
    x = np.array([1e7, 5e4, 350])
    with pytest.warns(RuntimeWarning, match=r"x\[1\] is unreliable \(non-finite"):
        np.testing.assert_allclose(lp_grad(f, L=L)(x), [1, np.nan, 3], rtol=1e-5)
    estimate = lp_estimate(f, L=L, on_failure="drop")(x)
    np.testing.assert_allclose(estimate.grad[::2], [1, 3], rtol=1e-5)
    assert str(estimate.statuses) == "['ok' 'incomplete' 'ok']" and estimate.error[1] == np.inf


def test_a_stiff_curve_fit():
    """The columns differ by 18 orders of magnitude, and the second is exponential in the third."""
    t, heat = np.repeat([1.0, 8, 64], 3), np.tile([180.0, 225, 275], 3)
    b = np.array([2.2315, 2.136e-15, -0.1107])
    curve = lambda b: b[0] - b[1] * t * np.exp(-b[2] * heat)
    growth = t * np.exp(-b[2] * heat)
    exact = np.stack([1 + 0 * t, -growth, b[1] * heat * growth], axis=1)
    for h in None, "adaptive":
        miss = lp_jacobian(blackbox(curve), h=h)(b) - exact
        assert np.all(np.linalg.norm(miss, axis=0) < 1e-6 * np.linalg.norm(exact, axis=0))


@pytest.mark.optimised
def test_float32_under_jit_and_vmap_gives_the_eager_answer():
    f = lambda k: 1 / k[0] + jnp.sin(300 * k[1]) + k[2] ** 2
    ks = jnp.array([[1e-3, 0.5, 1], [1, 1e-3, 2]])
    found = jax.jit(jax.vmap(lp_grad(f)))(ks)
    np.testing.assert_allclose(found[:, :2], jax.vmap(jax.grad(f))(ks)[:, :2], rtol=3e-3)
    np.testing.assert_allclose(lp_grad(f)(ks[1]), found[1], rtol=1e-3)
    assert jax.jit(lp_grad(lambda k: 1 / k))(1e-3) == pytest.approx(-1e6, rel=1e-3)


def test_dense_directions_are_repaired_too():
    f = lambda x: wavy(x[1:]) + 1e-3 * jnp.log(x[0])
    x = point(60).at[0].set(1e-3)
    np.testing.assert_allclose(jax.jit(lp_grad(f))(x), autodiff(f)(x), rtol=5e-3)


@pytest.mark.parametrize("options", [{"h": "adaptive"}, {"bounds": (-2, 2)}])
def test_dense_directions_stay_where_they_win(options):
    x = point(1000)
    found = jax.jit(lp_grad(rosenbrock, **options))(x)
    assert relative_error(found, autodiff(rosenbrock)(x)) < 5e-4


def test_derivatives_pass_through_a_repair(x64):
    second = jax.grad(lp_grad(lambda x: jnp.sin(1e7 * (x - 1))))
    assert jax.jit(second)(1 + 1e-7) == pytest.approx(-1e14 * np.sin(1), rel=1e-4)


def test_a_batch_searches_only_if_a_member_needs_it():
    f = Recorded(lambda x: jnp.sum(1 / x))
    grad, smooth = jax.jit(jax.vmap(lp_grad(f))), 1 + point(6).reshape(2, 3) ** 2
    grad(smooth)
    assert len(f.points) <= 2 * (6 + 5)
    np.testing.assert_allclose(grad(smooth.at[1, 0].set(1e-3))[1, 0], -1e6, rtol=1e-3)


def test_a_blackbox_warns_under_jit():
    with pytest.warns(RuntimeWarning, match=r"x\[1\] is unreliable"):
        jax.jit(lp_grad(blackbox(lambda x: x[0] + abs(x[1] - 1))))(X)
        jax.effects_barrier()


@pytest.mark.parametrize(
    "fn", [rosen, cosines, np.sum, lambda x: x @ x, lambda x: x[0] ** 2 + np.exp(x[1])]
)
@pytest.mark.parametrize("x", [X, np.array([0.0, 1, -2]), np.asarray(point(20), float)])
def test_a_smooth_function_costs_only_the_long_line(fn, x):
    logged = Logged(fn)
    lp_grad(blackbox(logged))(x)
    assert len(logged.points) <= 2 * len(x) + 5


@pytest.mark.parametrize("start", [[-1.2, 1], [1.3, 0.7, 0.8, 1.9, 1.2]])
def test_a_whole_minimisation_costs_little_more(start):
    checked, fixed = Logged(rosen), Logged(rosen)
    assert (
        relative_error(
            minimize(rosen, start, jac=lp_grad(blackbox(checked))).x, np.ones(len(start))
        )
        < 1e-5
    )
    minimize(rosen, start, jac=lp_grad(blackbox(fixed), h="fixed"))
    assert len(checked.points) <= 1.15 * (1 + 2.5 / len(start)) * len(fixed.points)


def test_a_search_is_reused_in_one_line():
    fn, x = Logged(lambda x: round(cosines(x / [1e-6, 1, 1]), 7)), X * [1e-6, 1, 1]
    found = lp_estimate(blackbox(fn))(x)
    fn.points.clear()
    grad = lp_grad(blackbox(fn), h=found.h, directions=found.directions)(1.01 * x)
    np.testing.assert_allclose(grad, -np.sin(1.01 * X) / [1e-6, 1, 1], rtol=2e-4)
    assert len(fn.points) == 6


def test_a_given_step_and_few_directions_are_left_alone():
    def probes(**options):
        fn = Logged(lambda x: round(rosen(x), 3))
        lp_grad(blackbox(fn), **options)(X, key=KEY)
        return fn.points

    dense = {"directions": directions.structured()}
    np.testing.assert_array_equal(probes(h=0.1), probes(h=0.1, **dense))
    np.testing.assert_array_equal(probes(N=2), probes(N=2, h="fixed", **dense))
    assert len(probes(h="fixed")) == 6


@pytest.mark.parametrize("options", [{"N": 7}, {"L": 1, "N": 8}, {"L": 4}, {"p": 3}])
def test_other_complete_designs_are_checked(options):
    grad = lp_grad(blackbox(lambda x: float(np.float32(rosen(x)))), **options)(X)
    np.testing.assert_allclose(grad, rosen_der(X), rtol=3e-3)
