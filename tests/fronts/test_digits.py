import jax
import jax.numpy as jnp
import optax
import pytest

import lpjax
from benchmarks import digits_task


@pytest.mark.lenient
@pytest.mark.optimised
def test_a_classifier_learns_from_its_error_rate():
    train, _, test = digits_task.splits(validation=False)
    params = digits_task.initial_params()
    assert not jnp.any(jax.grad(digits_task.error_rate)(params, train))

    estimator = lpjax.lp_transform(digits_task.error_rate, key=0, N=64, h=0.1)
    tx = optax.chain(estimator, optax.adam(0.03))

    def step(carry, _):
        params, state = carry
        updates, state = tx.update(None, state, params, batch=train)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, tx.init(params)), length=400)
    assert 1 - digits_task.error_rate(params, test) >= 0.96
