import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from support import assert_mean, over_keys, point

from lpjax import directions, lp_grad, random, theory

KEY = jax.random.key(0)


@pytest.mark.parametrize("p", [1, 1.5, 7, 5000, 1e12, math.inf])
@pytest.mark.parametrize("d", [1, 2, 10, 9999, 10**9])
def test_the_papers_formulas_in_high_precision(d, p):
    with mpmath.workdps(80):
        G = lambda a: mpmath.gamma(a / mpmath.mpf(min(p, 1e30)))
        bracket = G(4) * G(1) + (d - 1) * G(3) * G(2)
        K1 = G(d) * bracket / (G(1) ** 2 * G(d + 3))
        K2 = (
            27**0.5
            / 4
            * bracket
            * G(d + 2) ** 1.5
            / ((G(d) * G(1)) ** 0.5 * G(d + 3) * G(3) ** 1.5)
        )
        radius = 9 * 0.5**4 / 5 * (G(1) * G(d + 2) / (G(3) * G(d))) ** 2
        fourth = G(5) * G(d) / (G(1) * G(d + 4))
        mixed = G(3) ** 2 * G(d) / (G(1) ** 2 * G(d + 4))
        mse = (fourth + (d - 1) * mixed) * radius / 0.5**4 - 1
    close = lambda value: pytest.approx(float(value), rel=1e-9, abs=0)
    assert theory.K1(d, p) == close(K1) and theory.K2(d, p) == close(K2)
    assert theory.radius_moment(d, p, 4, 0.5) == close(radius)
    assert theory.sphere_moment(d, p, 4) == close(fourth)
    assert theory.exact_mse(d, 1, "sphere", p=p, radius="uniform") == close(mse)


def test_the_papers_approximations():
    d, p, G = 50, 3, lambda a: math.gamma(a / 3)
    small_p = 27**0.5 / 4 * (G(4) * G(1) + (d - 1) * G(3) * G(2)) / (G(1) ** 0.5 * G(3) ** 1.5)
    large_p = 9 * (d + 3) * (2 * d + 1) * d**0.5 / (16 * (d + 2) ** 1.5)
    assert theory.K2(d, p, approximation="p<<d") == pytest.approx(small_p)
    assert theory.K2(d, p, approximation="d<<p") == pytest.approx(large_p)
    assert theory.K1(d, p, approximation="d<<p") == pytest.approx((d + 3) * (2 * d + 1) / (12 * d))
    assert theory.K1(1e9, p, approximation="p<<d") == pytest.approx(theory.K1(1e9, p), rel=1e-7)


@pytest.mark.parametrize("p", [1, 4, math.inf])
def test_moments_against_simulation(p):
    u, b = (np.abs(draw(KEY, 5, p, (50_000,))) for draw in (random.sphere, random.ball))
    assert_mean(u[:, 0] ** 2 * u.sum(axis=1), theory.K1(5, p))
    assert_mean(u[:, 0] ** 1.5 * u[:, 1] * u[:, 2], theory.sphere_moment(5, p, 1.5, 1, 1))
    assert_mean(b[:, 0] ** 2 * b[:, 1], theory.ball_moment(5, p, 2, 1))


@pytest.mark.parametrize(
    ("law", "options"),
    [("sphere", {"p": 7, "radius": "uniform"}), ("ball", {"p": 1}), ("independent", {"p": 3})],
)
def test_exact_mse_against_simulation(law, options):
    a, kind = point(6), getattr(directions, law)(**options, orthogonal=False)
    estimates = over_keys(lp_grad(lambda x: a @ x, directions=kind, N=2), 0 * a, 50_000)
    errors = np.sum((estimates - np.asarray(a)) ** 2, axis=1) / float(a @ a)
    assert_mean(errors, theory.exact_mse(6, 2, law, **options))


@pytest.mark.parametrize("radius", ["fixed", "uniform"])
def test_the_bias_bound_holds_and_is_attained_in_one_dimension(radius):
    kind = directions.sphere(3, radius=radius, orthogonal=False)
    grad = lp_grad(lambda x: jnp.sum(x * jnp.abs(x)), directions=kind, N=1, h=0.2, sigma=0.5)
    bound = lambda d: theory.bias_bound(d, 3, 0.2, 0.5, radius=radius)
    assert_mean(over_keys(grad, jnp.zeros(1), 20_000), bound(1))
    assert 0.1 < np.linalg.norm(over_keys(grad, jnp.zeros(4), 20_000).mean(axis=0)) < bound(4)


def test_rules():
    metric = np.linalg.inv([[2.0, -1.0], [-1.0, 3.0]])  # |G⁺| 1 = (3, 4)
    assert theory.sigma_rule(2, 3, metric=metric) == pytest.approx(1 / (5 * theory.K2(2, 3)))
    sigma = theory.sigma_rule(2, 3, metric=metric, norm=1)
    assert sigma == pytest.approx(1 / (7 * theory.K2(2, 3)))
    assert theory.bias_bound(2, 3, 0.1, sigma, M2=4, metric=metric, norm=1) == pytest.approx(0.4)
    assert theory.sigma_rule(1e9, 7) / theory.sigma_rule(1e7, 7) == pytest.approx(1e-3, rel=1e-4)
    assert theory.h_rule(16) == 1 / 8
    assert [theory.recommended_p(d) for d in (1, 10, 100, 200, 1000)] == [3, 3, 5, 6, 7]


def test_the_stated_rate_falls_ever_further_below_the_exact_error():
    rates = [theory.stated_mse_rate(98, 2, p) for p in (1, 4, math.inf)]
    assert rates == pytest.approx([49, 98**0.5 / 2, 0.98**2 / 2])
    for d in 10**3, 10**6, 10**9:
        p = theory.recommended_p(d)
        assert theory.stated_mse_rate(d, 1, p) < math.e**2
        assert theory.exact_mse(d, 1, "sphere", p=p) == pytest.approx(d, rel=2e-3)


@pytest.mark.parametrize("law", ["orthogonal", "sphere", "signs"])
def test_directions_needed_is_the_least(law):
    for d, error in (10, 0.9), (1000, 0.07), (10**9, 3.3):
        N = theory.directions_needed(d, error, law)
        assert theory.exact_mse(d, N, law) <= error**2 < theory.exact_mse(d, N - 1, law)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("d", lambda: theory.K1(2.5, 2)),
        ("p", lambda: theory.K2(3, 0.5)),
        ("powers", lambda: theory.sphere_moment(1, 2, 2, 2)),
        ("gamma", lambda: theory.h_rule(4, 2)),
        ("metric", lambda: theory.sigma_rule(3, 2, metric=np.eye(2))),
        ("law", lambda: theory.exact_mse(3, 2, "gaussian")),
        ("radius", lambda: theory.exact_mse(3, 2, "signs", radius="uniform")),
        ("error", lambda: theory.directions_needed(3, 0)),
    ],
)
def test_bad_input(name, call):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()
