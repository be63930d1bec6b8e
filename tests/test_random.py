import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_mean

from lpjax import random
from lpjax._base import lp_normal

KEY = jax.random.key(0)


@pytest.mark.each_value_once
@pytest.mark.parametrize("p", [1, 1.3, 2, 7, 5000, np.inf])
def test_generalized_normal_has_its_law(p, dtype):
    draws = random.generalized_normal(KEY, p, (100_000,))
    assert draws.dtype == dtype
    law = stats.uniform(-1, 2) if p > 1000 else stats.gennorm(p)
    assert stats.kstest(np.asarray(draws, float), law.cdf).pvalue > 1e-3
    assert_mean(np.asarray(draws) ** 4, law.moment(4))


@pytest.mark.parametrize("p", [1, 1.1, 1.5, 3, 40])
def test_quantiles_are_accurate_far_into_the_tail(p, dtype):
    tail = np.unique(np.geomspace(1, 2**31 - 1, 300).astype(np.uint32))
    word = ~(tail << 1) & ~np.uint32(1)
    words = [word, np.full_like(word, 2**31)][: lp_normal.words_per_draw(dtype)]
    got = jax.jit(lambda words: lp_normal.from_bits(words, p, dtype))(words)
    exact = special.gammainccinv(1 / p, (tail + 0.5) / 2**31) ** (1 / p)
    np.testing.assert_allclose(got[:-1], exact[:-1], rtol=1e-5 if dtype == np.float32 else 1e-8)


def test_every_exponent_can_be_fitted():
    for p in np.geomspace(1, 1e12, 14):
        for words in 1, 2:
            assert lp_normal._fit(float(p), words)[1].degree() < 250


def test_generalized_normal_agrees_with_jax():
    with jax.numpy_dtype_promotion("standard"):
        theirs = jax.random.generalized_normal(jax.random.key(1), 3.0, (20_000,))
    assert stats.ks_2samp(random.generalized_normal(KEY, 3, (20_000,)), theirs).pvalue > 1e-3


@pytest.mark.each_value_once
@pytest.mark.parametrize("p", [1, 2.5, 7])
def test_sphere_and_ball_have_their_laws(p, dtype):
    d, shape = 6, (20_000,)
    powers = np.abs(np.asarray(random.sphere(KEY, d, p, shape), float)) ** p
    np.testing.assert_allclose(powers.sum(axis=1), 1, rtol=50 * np.finfo(dtype).eps)
    assert stats.kstest(powers[:, 0], stats.beta(1 / p, (d - 1) / p).cdf).pvalue > 1e-3
    ball = np.asarray(random.ball(KEY, d, p, shape), float)
    assert stats.kstest(np.linalg.norm(ball, p, axis=1) ** d, "uniform").pvalue > 1e-3
    assert_mean(ball, 0)


@pytest.mark.parametrize("p", [5000, 1e7, 1e300, np.inf])
def test_huge_exponents_give_the_cube(p):
    u = np.asarray(random.sphere(KEY, 50, p, (500,)))
    np.testing.assert_allclose(np.abs(u).max(axis=1), 1, atol=2e-3)
    cube = np.asarray(random.ball(KEY, 3, p, (5000,)))
    assert stats.kstest(cube[:, 0], stats.uniform(-1, 2).cdf).pvalue > 1e-3


def test_shapes_dtypes_and_keys():
    assert random.ball(KEY, 3, 2, (2, 0, 4), jnp.bfloat16).shape == (2, 0, 4, 3)
    assert random.generalized_normal(KEY, 2, dtype=jnp.float16).dtype == jnp.float16
    legacy = jax.jit(lambda key: random.sphere(key, 3, 2))(jax.random.PRNGKey(0))
    np.testing.assert_allclose(legacy, random.sphere(KEY, 3, 2), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("p", (KEY, 3, 0.5)),
        ("p", (KEY, 3, np.nan)),
        ("d", (KEY, 0, 2)),
        ("key", (0.5, 3, 2)),
        ("shape", (KEY, 3, 2, (1.5,))),
        ("dtype", (KEY, 3, 2, (), int)),
    ],
)
def test_bad_input(name, arguments):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        random.ball(*arguments)
