"""Ordinary inputs on which a search for a step is easily misled."""

import math
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from support import Logged, Recorded, autodiff, point, relative_error, rosenbrock, wavy

from lpjax import blackbox, lp_estimate, lp_grad, lp_jacobian

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("wrap", [lambda g: g, jax.jit], ids=["eager", "jit"])
def test_a_kink_on_each_side_leaves_an_exact_slope_alone(wrap, x64):
    grad = wrap(lp_grad(jnp.median))
    for gap in np.logspace(-5, -1.5, 12):
        x = jnp.array([0.2, 0.501 - gap, 0.501, 0.501 + gap, 0.9])
        np.testing.assert_allclose(grad(x), [0, 0, 1, 0, 0], atol=1e-6)


def test_many_noisy_outputs_are_neither_resolved_by_chance_nor_called_kinks():
    t, x = np.linspace(0, 5, 64), np.array([2, 0.5, 1])
    exact = np.stack([np.exp(-t / 2), -2 * t * np.exp(-t / 2), t * np.cos(t)], axis=1)
    statuses = []
    rng = np.random.default_rng(0)
    curve = lambda p: p[0] * np.exp(-p[1] * t) + np.sin(p[2] * t) + 1e-4 * rng.normal(size=64)
    for _ in range(150):
        found = lp_estimate(blackbox(curve))(x)
        np.testing.assert_allclose(found.grad, exact, atol=0.1)
        statuses.append(str(found.status))
    assert set(statuses) <= {"ok", "noisy"}


def test_an_input_at_zero_with_a_huge_unit():
    grad = lp_grad(blackbox(lambda n: np.log(n[0] + n[1])))
    for size in np.logspace(6, 12, 7):
        np.testing.assert_allclose(grad(np.array([size, 0])), 1 / size, rtol=5e-3)


def series(x):
    def add_term(state):
        return state[0] + state[1], state[1] * x[0]

    return jax.lax.while_loop(lambda s: s[1] > 1e-6, add_term, (0.0, 1.0))[0] + x[1]


def root(x):
    solver = optimistix.Bisection(1e-7, 1e-7)
    found = optimistix.root_find(
        lambda y, c: jnp.cos(y) - c, solver, 0.5, x[0], options={"lower": 0.0, "upper": 3.0}
    )
    return found.value + x[1]


ARCCOS = -1 / math.sqrt(1 - 0.96**2)
FAIL_NEARBY = {
    "callback": (blackbox(lambda v: math.acos(v[0]) + v[1]), ARCCOS),
    "error check": (lambda x: jnp.arccos(eqx.error_if(x[0], x[0] > 1, "over 1")) + x[1], ARCCOS),
    "solver": (root, ARCCOS),
    "endless loop": (series, 1 / 0.04**2),
}


@pytest.mark.lenient
@pytest.mark.filterwarnings("ignore:The derivative", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", FAIL_NEARBY)
def test_a_traced_function_that_fails_within_a_tenth_of_x(name):
    f, slope = FAIL_NEARBY[name]
    for grad in lp_grad(lambda x: 2 * f(x)), jax.jit(lp_grad(lambda x: 2 * f(x))):
        np.testing.assert_allclose(grad(jnp.array([0.96, 1])), [2 * slope, 2], rtol=1e-2)


def test_the_check_of_such_a_function_stays_within_the_first_step(dtype):
    f, x = Recorded(wavy), 1 + point(4).astype(dtype) / 2
    jax.jit(lp_grad(f))(x)
    assert np.abs(f.points - np.asarray(x)).max() < 2 * np.finfo(dtype).eps ** (1 / 3)


@pytest.mark.parametrize("power", [3, 4, 5])
@pytest.mark.parametrize(("at", "offset"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_gradient_that_vanishes_is_no_cause_for_a_warning(power, at, offset):
    grad = lp_grad(blackbox(lambda x: offset + np.sum((x - at) ** power)))(np.full(3, float(at)))
    np.testing.assert_allclose(grad, 0, atol=1e-9)


@pytest.mark.parametrize("module", [np, math], ids=["gives NaN", "raises"])
def test_a_function_that_is_undefined_at_x_alone(module):
    @np.errstate(all="ignore")
    def f(x):
        angle = x[0] + x[1] - 1
        return module.sin(angle) / (float(angle) if module is math else angle) + x[0] + x[1] ** 2

    np.testing.assert_allclose(lp_grad(blackbox(f))(np.array([0.0, 1])), [1, 2], rtol=1e-6)


def test_debugging_modes():
    xs = 1 + point(6).reshape(2, 3) / 2
    with jax.debug_nans(True):
        for f in wavy, lambda x: jnp.sum(jnp.sin(300 * x)):
            exact = jax.vmap(autodiff(f))(xs)
            np.testing.assert_allclose(jax.vmap(lp_grad(f))(xs), exact, rtol=1e-2, atol=1e-3)
    with jax.disable_jit():
        found = jax.vmap(lp_jacobian(jnp.sin, pattern=np.eye(3), bounds=(0, 2)))(xs)
    np.testing.assert_allclose(found, jax.vmap(jax.jacobian(jnp.sin))(xs), atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"h": "fixed"}, {"L": 4}])
def test_no_warning_comes_from_inside(options):
    found = lp_estimate(lambda p: p["a"] * p["b"], **options)({"a": 1.0, "b": 2.0})
    assert (found.grad["a"], found.grad["b"]) == pytest.approx((2, 1), rel=1e-3)


@pytest.mark.filterwarnings("ignore:The derivative")
def test_the_cost_of_many_rounded_outputs_is_bounded():
    t, x = np.linspace(1, 2, 10_000), np.linspace(0.5, 1, 5)
    fn = Logged(lambda x: np.round(np.sin(t * x.sum()), 7))
    found = lp_jacobian(blackbox(fn))(x)
    np.testing.assert_allclose(found[:, 0], t * np.cos(t * x.sum()), atol=1e-3)
    assert len(fn.points) <= 50 * len(x)


def test_a_callback_does_not_raise_the_cost_of_a_smooth_function():
    f, x = Recorded(rosenbrock), point(200)
    assert relative_error(lp_grad(f)(x), autodiff(rosenbrock)(x)) < 1e-3
    assert len(f.points) <= 2 * len(x) + 5


def test_a_search_does_not_blame_small_entries_for_the_rounding_of_a_large_sum():
    found = jax.jit(lp_estimate(rosenbrock, h="adaptive"))(point(1000))
    assert np.mean((found.statuses == "noisy") | (found.statuses == "not smooth")) < 0.01


def test_a_tiny_input_of_a_hidden_float32_sum_is_not_a_silent_zero():
    rng = np.random.default_rng(0)
    sizes, slopes = 10 ** rng.uniform(-12, -8, 60), rng.uniform(0.2, 5, 60)
    f = blackbox(lambda x, slope: float(np.float32(3 + np.sin(slope * x))))
    with warnings.catch_warnings(action="ignore"):
        found = np.array(list(map(lp_grad(f), sizes, slopes)))
    assert np.mean(np.abs(found / slopes - 1) < 0.01) >= 0.95
