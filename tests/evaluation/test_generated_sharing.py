"""Shared products against formed weights, over generated programs and awkward numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import autodiff, further

import lpjax
from lpjax import directions, lp_estimate, lp_grad

pytestmark = pytest.mark.lenient

H = 2.0**-4
LOW_RANK = directions.low_rank()
OPERAND_DTYPES = ["float32", "complex64", "int32", "int8", "bool", "float16", "bfloat16"]
NARROW_DTYPES = ["float16", "bfloat16", "float8_e4m3fn", "float8_e5m2", "int8"]


def both_ways(f, w, rank=1):
    """An `h` for each entry is the same step, but makes the leaf be formed."""
    kind = directions.low_rank(rank)
    grads = (lp_grad(f, N=2, h=h, directions=kind) for h in (H, np.full(w.shape, H, np.float32)))
    return jax.jit(lambda w: [grad(w, key=0) for grad in grads])(w)


def operand(rng, *shape, dtype="float32"):
    real, imag = rng.uniform(-2, 2, (2, *shape)) * (rng.random(shape) > 0.2)
    return jnp.asarray(real + 1j * imag if dtype == "complex64" else real).astype(dtype)


def awkward(rng, size):
    return np.where(rng.random(size) < 0.4, rng.choice([0, np.inf, -np.inf], size), 0.7)


def changed(rng, w):
    """One operation from a square matrix to another."""
    scale, dtype = operand(rng, 4), rng.choice(NARROW_DTYPES)
    return rng.choice(
        [
            lambda: w.T,
            lambda: w[::-1],
            lambda: w * scale,
            lambda: w / (3 + scale[:, None]),
            lambda: (4 * w).astype(dtype).astype(w.dtype) / 4,
            lambda: (4 * w).astype(dtype).T.astype(w.dtype) / 4,
            lambda: w * operand(rng, 4, dtype=rng.choice(OPERAND_DTYPES)),
            lambda: jnp.stack([w, w])[1],
            lambda: jnp.broadcast_to(w, (2, 4, 4))[1],
            lambda: w.reshape(2, 2, 4).swapaxes(0, 1).reshape(4, 4),
            lambda: w[rng.permutation(4)],
            lambda: jax.checkpoint(jnp.copy)(w),
        ]
    )()


def used(rng, w):
    x = operand(rng, 3, 4, dtype=rng.choice(OPERAND_DTYPES))
    layer, state = lambda x, w: jnp.tanh(abs(x @ w)), operand(rng, 3, 4)

    def repeated(times, x):
        step = lambda s: (s[0] + 1, layer(s[1], s[2]), s[2])
        return lax.while_loop(lambda s: s[0] < times, step, (0, x, w))[1]

    def convolved():
        dtype = jnp.result_type(x, w)
        return lax.conv(x.T[None].astype(dtype), w[:, :, None].astype(dtype), (1,), "SAME")

    stacked = jnp.broadcast_to(w, (2, 4, 4))
    return rng.choice(
        [
            lambda: x @ w,
            lambda: w @ x.T,
            lambda: jnp.einsum("ij,ij->i", x[rng.integers(3, size=4)], w),
            convolved,
            lambda: jnp.tanh(w / awkward(rng, 4)),
            lambda: jnp.tanh(w * awkward(rng, 4)),
            lambda: jax.vmap(repeated)(jnp.arange(3), state),
            lambda: lax.scan(lambda s, w: (layer(s, w), None), state, stacked)[0],
            lambda: lax.scan(lambda s, w: (layer(s, jnp.sin(w)), None), state, stacked)[0],
            lambda: lax.cond(x[0, 0] == 0, layer, lambda x, w: layer(x, w.T), x, w),
        ]
    )()


def program(seed):
    def f(w):
        rng = np.random.default_rng(seed)
        for _ in range(rng.integers(4)):
            w = changed(rng, w)
        y = used(rng, w)
        return jnp.sum(jnp.sin(y.real / 4) + jnp.sin(y.imag / 4) + abs(y) / 9)

    return f


@pytest.mark.parametrize("seed", [*range(12), *further(*range(12, 24))])
def test_generated_programs(seed):
    # On this grid x ± h is exact, so that both ways take the same step.
    w = jnp.round(operand(np.random.default_rng(seed), 4, 4) * 2**12) / 2**12
    shared, formed = both_ways(program(seed), w, rank=(1, 4)[seed % 2])
    np.testing.assert_allclose(shared, formed, atol=2e-4, rtol=1e-4)
    assert "could not be rewritten" not in str(lpjax.fallbacks(program(seed))(w))


@pytest.mark.parametrize("part", [jnp.imag, *further(jnp.abs)])
def test_a_complex_operand(part):
    x, w = np.exp(1j * np.arange(4)), jnp.arange(1.0, 9).reshape(4, 2)
    f = lambda w: part(x @ w).sum()
    found = jax.jit(lp_estimate(f, N=4000, h=0.01, directions=LOW_RANK))(w, key=0)
    assert (abs(found.grad - autodiff(f)(w)) < 4 * found.error).all() and found.error.max() < 0.05


@pytest.mark.parametrize(
    "f",
    [
        lambda w: jnp.tanh(w / jnp.array([1.0, 0, 1])),
        lambda w: jnp.tanh(np.ones(3) @ (w / jnp.array([1.0, 0, 1]))),
        lambda w: jnp.tanh(np.array([[1, np.inf, 0], [0.1, 0.2, 0]]) @ w),
        lambda w: jnp.tanh(w[np.array([0, 2])] * np.array([1, np.inf, 1])),
    ],
)
def test_infinities_that_f_absorbs(f):
    shared, formed = both_ways(lambda w: f(w).sum(), jnp.arange(1.0, 10).reshape(3, 3) / 8)
    assert np.isfinite(formed).all()
    np.testing.assert_allclose(shared, formed, atol=1e-4)


@pytest.mark.each_value_once
@pytest.mark.parametrize("stored", ["float32", "bfloat16"])
@pytest.mark.parametrize("computed", ["float32", "bfloat16", "float16"])
def test_mixed_precision_stays_shared(stored, computed):
    x = operand(np.random.default_rng(0), 3, 4).astype(computed)
    f = lambda w: jnp.sum((x @ w.astype(computed).T).astype(jnp.float32))
    w = (jnp.arange(16).reshape(4, 4) / 64).astype(stored)
    shared, formed = (np.asarray(a, float) for a in both_ways(f, w))
    assert not lpjax.fallbacks(f)(w)
    np.testing.assert_allclose(shared, formed, atol=0.05 * abs(formed).max())


def test_a_batch_of_loops_of_different_lengths_stays_shared():
    def f(w):
        step = lambda state: (state[0] - 1, jnp.tanh(state[1] @ w))
        run = lambda n: lax.while_loop(lambda state: state[0] > 0, step, (n, jnp.ones(4)))[1]
        return jax.vmap(jax.vmap(run))(jnp.arange(6).reshape(2, 3)).sum()

    w = operand(np.random.default_rng(0), 4, 4) / 2
    assert not lpjax.fallbacks(f)(w)
    np.testing.assert_allclose(*both_ways(f, w), atol=2e-4, rtol=1e-4)
