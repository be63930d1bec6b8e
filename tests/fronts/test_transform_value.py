"""What `lp_transform` tells a training loop: the loss, and that f is too noisy for its step."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec as P
from support import point

import lpjax
from lpjax import blackbox, lp_transform


def bowl(w):
    return 3 + ((w - 1) ** 2).sum()


def after_a_step(tx, w, run=lambda update: update):
    return run(lambda state, w: tx.update(None, state, w)[1])(tx.init(w), w)


@pytest.mark.each_value_once
@pytest.mark.parametrize("run", [jax.jit, lambda update: update], ids=["jit", "eager"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"N": 2},
        {"L": 1},
        {"N": 2, "L": 3, "h": 0.1},
        {"N": 1, "L": 4, "h": 0.5, "directions": lpjax.directions.low_rank()},
        {"N": 2, "h": 0.5, "bounds": (-1.0, 1.0)},
    ],
    ids=str,
)
def test_the_value_is_f_at_the_parameters(options, run):
    w = point(6).reshape(2, 3).clip(-1, 1)
    tx = lp_transform(bowl, key=0, **options)
    state = after_a_step(tx, w, run)
    assert np.isnan(tx.init(w).value)
    np.testing.assert_allclose(state.value, bowl(w), rtol=2e-4 if options == {"L": 1} else 2e-5)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, tx.init(w))


@pytest.mark.each_value_once
@pytest.mark.parametrize("run", [jax.jit, lambda update: update], ids=["jit", "eager"])
@pytest.mark.parametrize("N", [2, 6])
def test_the_value_costs_no_evaluation(N, run, dtype):
    calls = []
    f = blackbox(lambda w: calls.append(w) or bowl(w), output=0.0)
    w = point(6).astype(dtype)
    state = after_a_step(lp_transform(f, key=0, N=N, h=0.25), w, run)
    # Each line has |V|² = d on average.
    np.testing.assert_allclose(state.value, bowl(w) + 6 * 0.25**2, rtol=1e-5)
    assert len(calls) == 2 * N


@pytest.mark.parametrize("options", [{}, {"h": "adaptive"}, {"bounds": (-9, 9)}, {"N": 2}], ids=str)
def test_each_member_of_a_batch_has_its_value(options):
    tx, ws = lp_transform(blackbox(bowl, output=0.0), key=0, **options), point(12).reshape(3, 4)
    values = jax.vmap(lambda w: after_a_step(tx, w).value)(ws)
    np.testing.assert_allclose(values, jax.vmap(bowl)(ws), rtol=1e-4)


def test_a_state_that_a_batch_of_data_shares_holds_its_mean():
    tx = lp_transform(lambda w, data: data * w.sum(), key=0, N=1, h=0.5)
    w, data = jnp.ones(3), jnp.arange(4.0)
    step = lambda w, data: tx.update(None, tx.init(w), w, data=data)
    per_example = jax.vmap(step, (None, 0), (0, None))
    assert per_example(w, data)[1].value == 4.5
    states = jax.jit(jax.vmap(per_example, (0, None)))(jnp.stack([w, 2 * w]), data)[1]
    assert states.value.tolist() == [4.5, 9]
    assert np.isfinite(jax.grad(lambda data: step(w, data)[0].sum())(1.0))


def test_there_is_no_value_outside_the_bounds():
    tx = lp_transform(bowl, key=0, N=2, h=0.1, bounds=(-1, 1))
    assert np.isnan(after_a_step(tx, jnp.full(3, 2.0), jax.jit).value)


def test_the_value_of_a_step_that_failed():
    f, w = lambda w: jnp.where(w[0] * w[1] > 0, jnp.nan, 5.0), jnp.zeros(50)
    assert np.isnan(after_a_step(lp_transform(f, key=0, N=16, h=0.1), w, jax.jit).value)
    dropping = lp_transform(f, key=0, N=16, h=0.1, on_failure="drop")
    assert after_a_step(dropping, w, jax.jit).value == 5


@pytest.mark.lenient
def test_the_value_drives_reduce_on_plateau():
    estimator = lp_transform(lambda w, level: level + 0 * w.sum(), key=0, N=1, h=0.1)
    plateau, w = optax.contrib.reduce_on_plateau(factor=0.5, patience=2), jnp.zeros(3)

    def step(states, level):
        updates, state = estimator.update(None, states[0], w, level=level)
        _, schedule = plateau.update(updates, states[1], value=state.value)
        return (state, schedule), schedule.scale

    levels = jnp.array([5.0, 4, 3, 3, 3, 2])
    _, scales = jax.lax.scan(step, (estimator.init(w), plateau.init(w)), levels)
    assert scales.tolist() == [1, 1, 1, 1, 0.5, 0.5]


def test_a_replicated_state_holds_the_mean_over_devices():
    tx, w = lp_transform(lambda w, data: data.sum() + w.sum(), key=0, N=1, h=0.5), jnp.zeros(3)
    mesh = jax.make_mesh((4,), ("devices",), (jax.sharding.AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=(P(), P(), P("devices")), out_specs=P())
    def step(state, w, data):
        return tx.update(None, state, w, data=data)[1]

    assert jax.jit(step)(tx.init(w), w, jnp.arange(4.0)).value == pytest.approx(1.5)


@pytest.mark.parametrize("key", [0, jax.random.key(0), jax.random.PRNGKey(0)])
def test_a_donated_state_leaves_the_seed_alone(key):
    tx, w = lp_transform(bowl, key=key, N=1), jnp.zeros(3)
    step = jax.jit(lambda state: tx.update(None, state, w), donate_argnums=0)
    np.testing.assert_array_equal(step(tx.init(w))[0], step(tx.init(w))[0])


def noise_warnings(f, w, seeds, run=lambda update: update, **options):
    tx = lp_transform(blackbox(f, output=0.0), key=0, **options)
    update = run(lambda state: tx.update(None, state, w))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(seeds):
            key = jax.random.key_data(jax.random.key(seed))
            jax.block_until_ready(update(tx.init(w)._replace(key=key)))
        jax.effects_barrier()
    return sum("too noisy for the default step" in str(each.message) for each in caught)


@pytest.mark.each_value_once
@pytest.mark.parametrize("run", [jax.jit, lambda update: update], ids=["jit", "eager"])
def test_noise_that_drowns_the_default_step_is_reported(run, dtype):
    rng, w = np.random.default_rng(0), jnp.full(10, 0.9, dtype)
    f = lambda w: bowl(w) + 0.01 * rng.normal()
    # Noise can mimic a smooth f by chance, in about one first step of ten with two directions.
    assert noise_warnings(f, w, 20, run, N=2) >= 14
    assert noise_warnings(f, w, 3, run, N=2, h=0.1) == 0


def test_one_direction_shows_noise_by_its_steepness(x64):
    rng = np.random.default_rng(0)
    assert noise_warnings(lambda w: bowl(w) + 0.01 * rng.normal(), jnp.zeros(10), 20, N=1) >= 17


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_smooth_f_is_not_called_noisy(scale, dtype):
    mixing = np.random.default_rng(0).normal(size=(10, 10))
    for f in (
        lambda w: ((mixing @ w) ** 2).sum(),
        lambda w: np.cos(mixing @ w).sum(),
        lambda w: abs(mixing @ w).sum(),
        lambda w: (mixing @ w).sum(),
    ):
        for x in 0, 1:
            w = jnp.full(10, x, dtype)
            assert noise_warnings(lambda w, f=f: scale * f(w.astype(float)), w, 2, N=2) == 0
