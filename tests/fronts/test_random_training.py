"""Training with no step or learning rate to choose, and the faults that training must report."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_mean, flax_nnx, keys

import lpjax
from lpjax import blackbox, lp_transform, scale_by_size

pytestmark = pytest.mark.lenient


def trained(f, params, steps, bounds=None, **options):
    tx = optax.chain(
        lp_transform(f, key=0, N=1, replications=1, bounds=bounds, **options),
        optax.adam(optax.cosine_decay_schedule(0.04, steps)),
        scale_by_size(),
        lpjax.keep_inside(bounds),
    )

    def step(carry, _):
        updates, state = tx.update(None, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), state[0].status

    (params, _), statuses = jax.lax.scan(step, (params, tx.init(params)), length=steps)
    return params, statuses


@pytest.mark.parametrize(
    ("start", "goal"),
    [
        ([2e-6, 5e4], [3e-6, 2e4]),
        ([0.0, 0.0], [0.5, -3.0]),
        ([1.0, 1.0], [50.0, 0.3]),
        ([1.0, -2.0], [-1.0, 3.0]),
    ],
    ids=["odd units", "from zero", "far beyond", "across zero"],
)
def test_one_recipe_finds_the_minimum(start, goal):
    goal = jnp.array(goal)
    unit = jnp.minimum(abs(goal), 1)

    def f(x, key):
        distance = jnp.arcsinh(x / unit) - jnp.arcsinh(goal / unit)
        return jnp.sum(jnp.round(30 * distance + jax.random.normal(key, (2,))) ** 2)

    np.testing.assert_allclose(trained(f, jnp.array(start), 3000)[0], goal, rtol=0.1)


def test_a_blackbox_stays_inside_its_bounds():
    def fn(p, key):
        assert 0 <= p["rate"] <= 1 and 0 <= p["cost"] <= 1
        noise = np.random.default_rng(key).normal()
        return (p["rate"] - 2 + noise) ** 2 + (p["cost"] - 0.3 + noise / 10) ** 2

    start = {"rate": jnp.float32(0.5), "cost": jnp.float32(0)}
    found, statuses = trained(blackbox(fn), start, 300, bounds=(0.0, 1.0))
    assert found["rate"] > 0.95 and abs(found["cost"] - 0.3) < 0.25 and (statuses == "ok").all()


@pytest.mark.each_value_once
@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_rounding_takes_no_parameter_outside(transform, dtype):
    rng, tx = np.random.default_rng(0), lpjax.keep_inside((0.1, 7.3))
    x, update = (
        jnp.asarray(a, dtype) for a in (rng.uniform(0.1, 7.3, 2000), rng.normal(0, 9, 2000))
    )
    moved = transform(lambda x, update: x + tx.update(update, tx.init(x), x)[0])(x, update)
    np.testing.assert_allclose(moved, np.clip(x + update, 0.1, 7.3), atol=2e-6)
    assert np.isfinite(lpjax.lp_grad(jnp.sum, N=1, h=0.01, bounds=(0.1, 7.3))(moved, key=0)).all()


def test_the_status_shows_flat_and_failed_steps():
    for f, status in (
        (lambda x: 0 * x[0], "all differences zero"),
        (lambda x: jnp.log(-x[0]), "non-finite"),
    ):
        _, statuses = trained(lambda x, key, f=f: f(x), jnp.ones(3), 2)
        assert statuses[0] == status


def test_weights_share_a_size_and_keep_low_rank_directions():
    params = {"w": 0.02 * jax.random.normal(jax.random.key(0), (20, 20)), "n": jnp.int32(3)}
    f = lambda p, key: jnp.sum((jax.random.normal(key, (4, 20)) @ p["w"]) ** 2)
    options = {"directions": lpjax.directions.low_rank(), "mask": {"w": True, "n": False}}
    tx = lp_transform(f, key=0, N=8, replications=2, **options)
    state = tx.init(params)
    assert state.sizes["w"] == pytest.approx(0.02, rel=0.1)
    update = lambda key: tx.update(None, state._replace(key=jax.random.key_data(key)), params)[0]
    grads = jax.jit(jax.vmap(update))(keys(600))["w"]
    assert_mean(grads[:, 0], 8 * params["w"][0])
    scaled, _ = scale_by_size().update(params, scale_by_size().init(params), params)
    np.testing.assert_allclose(scaled["w"], state.sizes["w"] * params["w"], rtol=1e-6)
    assert scaled["n"] == 3


@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_a_flat_start_says_to_pass_a_longer_step(transform):
    tx, w = lp_transform(blackbox(lambda w: np.mean(w < 0)), key=0, N=2), jnp.ones(5)
    with pytest.warns(RuntimeWarning, match="longer `h`"):
        jax.block_until_ready(transform(tx.update)(None, tx.init(w), w))


def test_a_coarse_leaf_does_not_swamp_a_fine_one():
    x = {"large": jnp.ones(64, jnp.bfloat16), "small": jnp.full(64, 0.02, jnp.bfloat16)}
    f = lambda p: sum(jnp.sum(leaf, dtype=jnp.float32) for leaf in p.values())
    grad = lpjax.lp_grad(f, N=8, h=1e-3)
    found = jax.tree.map(np.float64, jax.jit(jax.vmap(lambda key: grad(x, key=key)))(keys(2000)))
    assert np.sqrt(np.mean((found["small"] - 1) ** 2)) < 1.2 * (128 / 8) ** 0.5
    assert_mean(np.stack([a.mean(axis=1) for a in found.values()], axis=1), [1, 1])


@pytest.mark.parametrize("options", [{"h": 0.01}, {"remember": True}], ids=str)
def test_the_value_can_be_read_from_an_nnx_optimizer(options):
    nnx = flax_nnx()
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    loss = lambda params: 3 + sum(jnp.sum(0 * leaf + leaf) for leaf in jax.tree.leaves(params))
    tx = optax.chain(lp_transform(loss, key=0, **options), optax.sgd(0.1))
    optimizer, params = nnx.Optimizer(model, tx, wrt=nnx.Param), nnx.state(model, nnx.Param)
    expected = loss(params)
    optimizer.update(model, params)
    assert float(optimizer.opt_state[0].value) == pytest.approx(float(expected), rel=1e-4)
