"""What the compiled program looks like: memory, index range and portability."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import point, relative_error, rosenbrock

from lpjax import lp_grad, lp_transform
from lpjax._base import bits, layout
from lpjax.directions import _structured, low_rank

KEY = jax.random.key(0)


def shaped(*shape):
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def temporary_bytes(fn, *args, **kwargs):
    return jax.jit(fn).lower(*args, **kwargs).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("p", [None, 7])
def test_memory_is_a_few_copies_of_x_whatever_n(p):
    few, many = (
        temporary_bytes(lp_grad(rosenbrock, N=N, p=p), shaped(10**6), key=KEY) for N in (8, 800)
    )
    assert few < 10 * 4e6 and many < 1.05 * few


def test_a_step_on_a_hundred_million_parameters():
    params = {"a": shaped(5000, 10_000), "b": shaped(3 * 10**7), "c": shaped(200, 100, 1000)}
    loss = lambda params: sum(jnp.sum(leaf**2) for leaf in params.values())
    tx = optax.chain(lp_transform(loss, key=0, N=1, batch_size=1), optax.sgd(0.1))
    step = lambda params, state: optax.apply_updates(params, tx.update(None, state, params)[0])
    used = temporary_bytes(step, params, jax.eval_shape(tx.init, params))
    assert used - temporary_bytes(loss, params) <= 4 * 4e8


def test_two_to_the_31_coordinates_and_no_more():
    grad = lp_grad(jnp.sum, N=2)
    assert jax.eval_shape(grad, shaped(2**16, 2**15), key=KEY).shape == (2**16, 2**15)
    with pytest.raises(ValueError, match=r"at most 2\*\*31"):
        jax.eval_shape(grad, shaped(2**16, 2**15 + 1), key=KEY)


@pytest.mark.each_value_once
@pytest.mark.parametrize("size", [46_349, 2**20 - 1, 10**8 + 7, 2**31 - 1, 2**31])
def test_indices_do_not_overflow(size, dtype):
    rows, columns = (np.asarray(bits.distinct(seed, 100, size)) for seed in bits.seeds(KEY, 2))
    assert len(set(rows)) == 100 and size * 0.98 < rows.max() < size
    entries = _structured._cas(
        *_structured._turns(jnp.asarray(rows), size, dtype), jnp.asarray(columns), size
    )
    angles = 2 * np.pi * (rows.astype(np.int64) * columns % size) / size
    np.testing.assert_allclose(
        entries, np.cos(angles) + np.sin(angles), atol=12 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("options", [{}, {"N": 4}, {"N": 4, "p": 7}, {"N": 60, "sparsity": 3}])
def test_lowers_for_gpu_and_tpu(options):
    grad = jax.jit(lp_grad(rosenbrock, **options))
    exported = jax.export.export(grad, platforms=("cuda", "tpu"))(shaped(100), key=KEY)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module() and "f64" not in exported.mlir_module()


def test_a_forgotten_n_is_reported_before_f_is_traced():
    def f(x):
        raise AssertionError("f was traced")

    with (
        pytest.raises(RuntimeWarning, match=r"164,000,000 evaluations.*`N=8`"),
        warnings.catch_warnings(action="error"),
    ):
        jax.eval_shape(lp_grad(f), shaped(82 * 10**6))
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lp_grad(jnp.sum, N=10**6, h=0.1), shaped(10**6))


def network(params):
    x = jnp.ones((2, 512))
    for weights, bias in params:
        x = jnp.tanh(x @ weights + bias[None])
    return x.sum()


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("options", "copies"),
    [
        ({"N": 1, "directions": low_rank()}, 0.1),
        ({"N": 8, "h": 1e-3, "directions": low_rank()}, 0.2),
        ({"N": 1, "h": 1e-3}, 1.1),
        ({"N": 8}, 1.1),
    ],
)
def test_memory_of_a_donated_step(options, copies):
    if "directions" in options and jax.__version_info__ < (0, 10):
        pytest.skip("JAX 0.8 takes a copy of a matrix for each reduction that sets its step.")
    params = [(shaped(512, 512), shaped(512))] * 17
    tx = optax.chain(lp_transform(network, key=0, **options), optax.sgd(0.1))

    def step(params, state):
        updates, state = tx.update(None, state, params)
        return optax.apply_updates(params, updates), state

    lowered = jax.jit(step, donate_argnums=(0, 1)).lower(params, jax.eval_shape(tx.init, params))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < copies * 17 * 4 * 512**2


@pytest.mark.parametrize("options", [{"N": 1}, {"N": 3, "h": 0.01, "sigma": 2.0}, {"N": 3, "L": 1}])
def test_a_large_x_gets_the_estimate_of_a_small_one(options, monkeypatch):
    x = {"a": 3 * point(70), "b": point(60).reshape(3, 4, 5), "c": point(70)}
    f = lambda x: sum(jnp.sin(leaf).sum() for leaf in x.values())
    estimate = lambda x: jax.jit(lp_grad(f, **options))(x, key=KEY)
    stored = estimate(x)
    monkeypatch.setattr(layout, "LARGE_D", 0)
    # With other shapes, nothing that was traced for the stored way is used again.
    unstored = estimate(jax.tree.map(lambda leaf: leaf[None], x))
    assert relative_error(jax.tree.map(lambda leaf: leaf[0], unstored), stored) < 1e-3
