"""What the compiled program looks like: memory, index range and portability."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import rosenbrock

from lpjax import lp_grad, lp_transform
from lpjax._base import bits
from lpjax.directions import _structured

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
