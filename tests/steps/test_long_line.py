"""What short steps cannot see, and what a search must not do."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from support import Logged, Recorded, autodiff, point, wavy

from lpjax import (
    blackbox,
    directions,
    lp_estimate,
    lp_grad,
    lp_hessian,
    lp_hessian_estimate,
    lp_jacobian,
    lp_jvp,
)

pytestmark = pytest.mark.filterwarnings("error:The derivative", "ignore:.* encountered in")

TWO_SLOPES = r"it is (\S+) at h=(\S+), as returned, but (\S+) at h=(\S+?)[;.] "


def two_slopes(call, *args):
    """The result, and for each input named: the slope returned, its step, the other, its step."""
    with pytest.warns(RuntimeWarning, match="depends on step.*warm.*rounded.*saturates") as caught:
        result = call(*args)
        jax.effects_barrier()
    return result, np.array(re.findall(TWO_SLOPES, str(caught[0].message)), float)


@pytest.mark.parametrize("options", [{}, {"L": 1}, {"L": 4}, {"bounds": (0, 2)}, {"h": "adaptive"}])
def test_a_tiny_input_at_a_root(options):
    grad = lp_grad(blackbox(lambda p: p[0] + p[1] - 1), **options)
    for tiny in 1e-300, *np.logspace(-20, -4, 17):
        np.testing.assert_allclose(grad(np.array([tiny, 1])), 1, rtol=1e-6)


def test_a_tiny_input_that_only_some_terms_lose():
    f = blackbox(lambda p: np.array([p[0] + p[1] - 1 + 3 * p[0], p[0]]))
    for tiny in np.logspace(-20, -6, 15):
        np.testing.assert_allclose(lp_jacobian(f)(np.array([tiny, 1])), [[4, 1], [1, 0]], rtol=1e-6)


@pytest.mark.parametrize("intercept", [-3e-17, 0, 1e-15, 1e-13, 1e-11, 1e-8])
def test_the_hessian_of_a_perfect_fit(intercept):
    t = np.arange(10)
    f = blackbox(lambda p: np.sum((p[0] + p[1] * t - 2 * t) ** 2) / 2)
    found = lp_hessian(f)(np.array([intercept, 2]))
    np.testing.assert_allclose(found, [[10, 45], [45, 285]], rtol=1e-5)


def warm_started():
    matrix, last = (
        scipy.sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(40, 40)),
        [None],
    )

    def f(x):
        shifted = matrix + x[1] * scipy.sparse.eye_array(40)
        last[0] = scipy.sparse.linalg.cg(shifted, np.full(40, x[0]), last[0])[0]
        return last[0].mean() + x @ x

    f(x := np.array([1, 0.5]))
    u = np.linalg.solve(matrix.toarray() + x[1] * np.eye(40), np.ones(40))
    return blackbox(f), x, 2 * x + [u.mean(), -(u @ u) / 40]


def test_a_warm_start_does_not_hide_the_solver():
    f, x, exact = warm_started()
    found = lp_estimate(f)(x)
    np.testing.assert_allclose(found.grad, exact, rtol=2e-3)
    assert lp_grad(warm_started()[0], h="fixed")(x)[0] != pytest.approx(exact[0], rel=0.1)
    again = lp_grad(warm_started()[0], h=found.h, directions=found.directions)(x)
    np.testing.assert_allclose(again, exact, rtol=1e-2)


def test_an_estimate_holds_both_slopes():
    f = blackbox(lambda x: x @ x + round(3 * x[0], 3))
    found, x = lp_estimate(f)(np.array([0.7001, 1, 2, 3])), np.array([0.7001, 1, 2, 3])
    assert found.status == "depends on step"
    assert [str(each) for each in found.statuses] == ["depends on step", "ok", "ok", "ok"]
    np.testing.assert_allclose([found.grad, found.other_grad], [2 * x + [3, 0, 0, 0], 2 * x], 3e-3)
    for h, expected in (found.h, found.grad), (found.other_h, found.other_grad):
        np.testing.assert_allclose(lp_grad(f, h=h, directions=found.directions)(x), expected, 1e-3)


def test_both_slopes_are_in_the_units_of_x():
    f, x = blackbox(lambda x: x**2 + np.round(3 * x, 3) * [1, 0]), np.array([7.0001, 2])
    batched = lambda x: jax.vmap(lp_jacobian(f))(jnp.stack([x, x]))
    calls = lp_jacobian(f, pattern=np.eye(2)), lambda x: lp_jvp(f, (x,), (np.array([5.0, 0]),))
    for call, factor in zip((*calls, batched), (1, 5, 1), strict=True):
        (long, long_step, short, short_step), *_ = two_slopes(call, x)[1]
        assert (long, short) == pytest.approx((17 * factor, 14 * factor), rel=2e-3)
        assert short_step < 1e-3 / 6 < long_step / 10


@pytest.mark.parametrize("digits", range(4, 10))
def test_a_rounded_term_beside_a_smooth_one(digits):
    rng = np.random.default_rng(digits)
    for d in 2, 3, 8:
        for x in rng.uniform(0.5, 1.4, (5, d)):
            f = blackbox(lambda x: round(np.sin(x).sum(), digits) + x @ x)
            found = lp_estimate(f)(x)
            assert str(found.status) in ("ok", "depends on step")
            # Fine rounding is now and then taken for saturation, so the short slope comes first.
            right = np.isclose([found.grad, found.other_grad], np.cos(x) + 2 * x, rtol=5e-3)
            assert right[0].all() or (digits > 6 and right.any(axis=0).all())


@pytest.mark.parametrize("other", [1e-3, 1.0])
@pytest.mark.parametrize("half", [1e-10, 1e-9, 1e-8])
def test_a_term_that_saturates(half, other):
    f = blackbox(lambda c: c[1] - 2 * c[0] - 1e-6 * c[0] / (half + c[0]))
    found = lp_estimate(f)(np.array([0, other]))
    assert found.grad[0] == pytest.approx(-2 - 1e-6 / half, rel=2e-3)
    # A term that is small beside f could be an artefact, and then the other slope matters.
    assert found.status == "depends on step" or other < 1
    assert found.status == "ok" or found.other_grad[0] == pytest.approx(-2, rel=2e-3)


def test_one_input_at_fault_is_found_cheaply():
    x, d = np.linspace(0.5, 1.5, 400), 400
    fn = Logged(lambda x: np.sin(x).sum() + round(x[123], 4))
    np.testing.assert_allclose(
        two_slopes(lp_grad(blackbox(fn)), x)[0], np.cos(x) + np.eye(d)[123], rtol=2e-3
    )
    assert len(fn.points) <= 2 * d + 15 * d**0.5


def test_a_stack_of_points_survives_a_failure_on_the_long_line():
    def fn(xs):
        if np.any(np.abs(xs - 1) > 1e-4):
            raise OSError("diverged")
        return np.sin(xs).sum(axis=1)

    grad = lp_grad(blackbox(fn, vectorized=True))
    np.testing.assert_allclose(grad(np.ones(4)), np.cos(1), rtol=1e-7)
    with pytest.raises(OSError, match="diverged"):
        grad(np.full(4, 1 + 9.99e-5))


def test_an_untraceable_function_may_fail_on_the_long_line():
    def f(x):
        assert float(x.sum()) < 1, "not a probability"
        return jnp.sum(x**2)

    np.testing.assert_allclose(lp_grad(f)(jnp.array([0.6, 0.39])), [1.2, 0.78], rtol=1e-3)


@pytest.mark.parametrize("front", [lp_estimate, lp_hessian])
def test_a_compiled_function_keeps_its_signs_under_noise(front):
    noise = lambda x: jnp.sin(1e6 * jnp.sum(x * jnp.arange(1.0, 5)) ** 2)
    f, x = Recorded(lambda x: jnp.sum(x**2) + 1e-3 * noise(x)), jnp.array([1.4, -1.1, 2.8, 0.4])
    jax.jit(front(f))(x)
    shares = f.points / np.asarray(x)
    assert shares.min() > 0.4 and 1.1 < shares.max() < 1.6


def test_an_ode_solver_that_raises_for_negative_populations():

    def loss(p):
        rates = lambda t, y, _: y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])
        path = diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), 0, 10, 0.1, p[4:]),
            saveat=diffrax.SaveAt(ts=jnp.linspace(0, 10, 20)),
            stepsize_controller=diffrax.PIDController(1e-3, 1e-6),
        )
        return jnp.mean((path.ys - 1) ** 2)

    p = jnp.array([1.4, 1.1, 2.8, 0.9, 1.1, 0.9])
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found, exact = jax.jit(lp_estimate(loss))(p), jax.jit(jax.grad(loss))(p)
    error = np.linalg.norm(found.grad - exact) / np.linalg.norm(exact)
    assert error < 0.2 and (error < 0.01 or found.status != "ok")


@pytest.mark.parametrize(("centre", "width"), [(59000.5, 0.02), (2e3, 1e-4), (1e8, 3.0)])
def test_a_narrow_peak_far_out(centre, width):
    peak = blackbox(lambda p: -np.exp(-(((p - centre) / width) ** 2) / 2))
    assert lp_hessian(peak)(centre) == pytest.approx(width**-2, rel=1e-5)


@pytest.mark.parametrize("distance", [1e-3, 3e-4])
@pytest.mark.parametrize("penalty", [np.inf, 1e3, 1e10])
def test_a_penalty_near_x(penalty, distance):
    exact, x = np.array([[4.0, 1], [1, 6]]), np.array([1.0, 2])
    f = blackbox(lambda p: penalty if p[0] > 1 + distance else 500 + (p - x) @ exact @ (p - x) / 2)
    found = lp_hessian_estimate(f)(x)
    np.testing.assert_allclose(found.hessian, exact, rtol=1e-3)
    assert found.status == "ok"


@pytest.mark.parametrize("digits", [6, 8, 10])
def test_true_zeros_of_rounded_values_earn_no_warning(digits):
    x, exact = np.array([0.7, 1.3, 2.1, 0.4]), np.zeros((4, 4))
    exact[0, 0], exact[1, 2], exact[2, 1] = 2, 1, 1
    f = blackbox(lambda x: round(x[0] ** 2 + x[1] * x[2], digits))
    np.testing.assert_allclose(lp_hessian(f)(x), exact, atol=10 ** (1 - digits / 2))


def test_a_large_jacobian_is_searched_too():
    f, x = lambda x: jnp.sin(300 * x) * x[0], 1 + point(200) / 2
    np.testing.assert_allclose(jax.jit(lp_jacobian(f))(x), jax.jacobian(f)(x), atol=1)


@pytest.mark.optimised
def test_one_input_with_sampled_directions_under_jit():
    grad = jax.jit(lp_grad(jnp.sin, directions=directions.signs()))
    assert grad(1.0, key=0) == pytest.approx(np.cos(1), rel=1e-3)


def test_nesting_is_seen_behind_any_wrapper(x64):
    inner, x = lp_grad(wavy, h="fixed"), point(3)
    compiled = jax.jit(inner)
    compiled(x)
    direct = lp_jacobian(inner, h="fixed")(x)
    np.testing.assert_allclose(direct, autodiff(wavy, jax.hessian)(x), atol=3e-7)
    for wrapped in (lambda x: inner(x)), (lambda x: compiled(x)):
        np.testing.assert_allclose(lp_jacobian(wrapped, h="fixed")(x), direct, atol=2e-7)
        assert lp_estimate(wrapped, h="fixed")(x).h.min() > 1e-4


def test_statuses_are_a_sequence():
    found = lp_estimate(blackbox(lambda x: x[0] + abs(x[1])))(np.zeros(2))
    assert list(map(str, found.statuses)) == ["ok", "not smooth"] and len(found.statuses) == 2
    assert found.statuses[1] == "not smooth" and "ok" in list(found.statuses) and found.status
