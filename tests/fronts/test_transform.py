import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import flax_nnx, point, relative_error, underivable, wavy

from lpjax import LpState, lp_transform

TARGET = np.linspace(-1, 1, 6, dtype=np.float32)


@underivable
def bowl(w):
    return jnp.sum((w - TARGET) ** 2)


def train(tx, steps, params=None, state=None, **extra):
    params = jnp.zeros(6) if params is None else params

    def step(carry, _):
        params, state = carry
        updates, state = tx.update(None, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    start = params, tx.init(params) if state is None else state
    return jax.lax.scan(step, start, length=steps)[0]


def first_update(tx, params, updates=None, **extra):
    return jax.jit(lambda: tx.update(updates, tx.init(params), params, **extra)[0])()


@pytest.mark.lenient
@pytest.mark.parametrize(
    "rest",
    [
        optax.sgd(0.05),
        optax.adam(optax.cosine_decay_schedule(0.1, 400)),
        optax.chain(optax.clip_by_global_norm(1), optax.add_decayed_weights(1e-3), optax.sgd(0.05)),
        optax.MultiSteps(optax.sgd(0.1), 4).gradient_transformation(),
        optax.apply_if_finite(optax.sgd(0.05), 3),
        optax.inject_hyperparams(optax.sgd)(learning_rate=0.05),
    ],
    ids=["sgd", "adam", "clip and decay", "MultiSteps", "apply_if_finite", "inject"],
)
def test_chains_converge(rest):
    params, _ = train(optax.chain(lp_transform(bowl, key=0, N=2), rest), 400)
    assert relative_error(params, TARGET) < 0.01


def test_inject_hyperparams_sets_the_step():
    cube = lambda x: x**3  # Central differences at 0 give h².
    injected = optax.inject_hyperparams(lp_transform, static_args=("f", "N"))
    tx = injected(cube, key=0, N=1, h=0.5)
    state = tx.init(jnp.zeros(()))
    state.hyperparams["h"] = jnp.asarray(2.0)
    assert jax.jit(tx.update)(None, state, jnp.zeros(()))[0] == pytest.approx(4)


def test_step_schedule():
    tx = lp_transform(lambda x: x**3, key=0, h=lambda count: 1 + count.astype(float))
    update = lambda state, _: tx.update(None, state, 0.0)[::-1]
    np.testing.assert_allclose(jax.lax.scan(update, tx.init(0.0), length=3)[1], [1, 4, 9], 1e-5)


def test_keywords_reach_the_objective_and_others_are_ignored():
    w, scaled = point(3), lambda w, batch: batch * wavy(w)
    extra = {"batch": 2.0, "value": 1.0, "grad": w, "unrelated": "text"}
    exact = 2 * jax.grad(wavy)(w)
    assert (
        relative_error(first_update(lp_transform(key=0), w, value_fn=scaled, **extra), exact) < 1e-3
    )
    given_both = first_update(lp_transform(scaled, key=0), w, value_fn=jnp.sum, **extra)
    assert relative_error(given_both, exact) < 1e-3
    catch_all = lp_transform(lambda w, **keywords: len(keywords) * wavy(w), key=0)
    assert relative_error(first_update(catch_all, w, **extra), exact) < 1e-3


def test_a_noisy_objective_gets_a_fresh_shared_key():
    tx = lp_transform(lambda x, key: (x * jax.random.normal(key), "aux"), key=0, has_aux=True)
    update = lambda state, _: tx.update(None, state, 0.0)[::-1]
    draws = jax.lax.scan(update, tx.init(0.0), length=2000)[1]
    assert draws.std() == pytest.approx(1, abs=4 / 4000**0.5)


def test_kinds_of_key_and_vmap_over_seeds():
    def run(key):
        return train(optax.chain(lp_transform(bowl, key=key, N=1), optax.sgd(0.05)), 5)[0]

    seeded = jax.jit(jax.vmap(run))(jnp.arange(3))
    assert relative_error(seeded[0], seeded[1]) > 0.1
    for key in 1, jax.random.key(1), jax.random.PRNGKey(1):
        assert relative_error(run(key), seeded[1]) < 1e-3
    assert np.all(np.isfinite(run(jax.random.key(1, impl="rbg"))))


def test_mask_mixes_exact_and_estimated_gradients():
    params = {"estimated": point(2), "exact": point(500), "steps": jnp.int32(3)}
    f = lambda p: wavy(p["estimated"]) + jnp.sum(p["exact"] ** 2)
    incoming = jax.tree.map(jnp.ones_like, params)
    for mask in (
        {"estimated": True, "exact": False, "steps": False},
        lambda params: jax.tree.map(lambda leaf: leaf.size == 2, params),
    ):
        tx = lp_transform(f, key=0, mask=mask, N=2, h=1e-2)  # Exact only if d counts 2.
        updates = first_update(tx, params, incoming)
        assert relative_error(updates["estimated"], jax.grad(wavy)(point(2))) < 0.01
        np.testing.assert_array_equal(updates["exact"], 1)
    np.testing.assert_array_equal(first_update(tx, params)["exact"], 0)


@pytest.mark.lenient
@pytest.mark.parametrize(("baseline", "within"), [("residual", 0.02), ("mean", 0.1)])
def test_one_point_optimisation_converges(baseline, within):
    estimator = lp_transform(lambda w: 50 + bowl(w), key=0, L=1, N=1, h=0.3, baseline=baseline)
    schedule = optax.cosine_decay_schedule(3e-3, 20_000)
    params, _ = train(optax.chain(estimator, optax.sgd(schedule)), 20_000)
    assert relative_error(params, TARGET) < within


@pytest.mark.parametrize(("baseline", "expected"), [("residual", 5), ("mean", 3)])
def test_the_baseline_skips_nan(baseline, expected):
    tx = lp_transform(lambda x, level: level + 0 * x, key=0, L=1, N=1, h=1.0, baseline=baseline)
    update = lambda state, level: tx.update(None, state, 0.0, level=level)[::-1]
    state, updates = jax.lax.scan(update, tx.init(0.0), jnp.array([np.nan, 1, np.inf, 5]))
    np.testing.assert_allclose(np.abs(updates), [np.nan, 0, np.nan, 4], rtol=1e-6)
    assert (state.baseline, state.baseline_count) == (expected, 2)


def test_reuse_learns_a_steady_gradient_and_skips_nan():
    a = point(40)
    tx = lp_transform(lambda x, scale: scale * a @ x, key=0, N=4, h=1.0, reuse=True)

    def update(state, scale):
        updates, state = tx.update(None, state, 0 * a, scale=scale)
        return state, (updates, jnp.linalg.norm(state.guess - a))

    updates, misses = jax.lax.scan(update, tx.init(a), jnp.ones(200).at[5].set(np.nan))[1]
    assert np.all(np.diff(misses) < 1e-5) and np.all(np.isnan(updates[5]))
    assert relative_error(updates[0], a) > 1 and relative_error(updates[-1], a) < 1e-3


@pytest.mark.each_value_once
@pytest.mark.parametrize("options", [{"N": 2}, {"L": 1, "N": 1}, {"N": 2, "reuse": True}])
def test_state_is_stable_and_resumes_from_numpy(options, dtype, tmp_path):
    traces = []
    tx = optax.chain(lp_transform(wavy, key=0, **options), optax.sgd(1e-3, momentum=0.5))

    @jax.jit(donate_argnums=1)
    def step(params, state):
        traces.append(None)
        updates, state = tx.update(None, state, params)
        return optax.apply_updates(params, updates), state

    params, state = point(6), tx.init(point(6))
    described = jax.tree.map(jax.typeof, state)
    for _ in range(3):
        params, state = step(params, state)
    assert jax.tree.map(jax.typeof, state) == described and len(traces) == 1

    np.savez(tmp_path / "state.npz", *map(np.array, jax.tree.leaves(state)))
    restored = jax.tree.structure(state).unflatten(np.load(tmp_path / "state.npz").values())
    np.testing.assert_array_equal(step(*step(params, restored))[0], step(*step(params, state))[0])


def test_a_state_in_format_1_continues():
    key = np.array([7, 11], np.uint32)
    stored = LpState(np.int32(41), key, np.float32(2.5), np.int32(40), None)
    tx = lp_transform(lambda x: 4 + 0 * x, key=0, L=1, N=1, h=0.5)
    assert jax.tree.structure(stored) == jax.tree.structure(tx.init(0.0))
    update, state = tx.update(None, stored, 0.0)
    assert abs(update) == pytest.approx(3) and (state.count, state.baseline_count) == (42, 41)


INPUTS = np.linspace(-1, 1, 32, dtype=np.float32).reshape(16, 2) ** 3
OUTPUTS = INPUTS @ np.float32([[1], [-2]])


@pytest.mark.lenient
def test_flax_nnx():
    nnx = flax_nnx()
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    graph, _ = nnx.split(model)
    loss = lambda params, batch: jnp.mean((nnx.merge(graph, params)(batch) - OUTPUTS) ** 2)
    tx = optax.chain(lp_transform(loss, key=0, N=2), optax.adam(0.05))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        unused = jax.tree.map(jnp.zeros_like, nnx.state(model, nnx.Param))
        optimizer.update(model, unused, batch=INPUTS)

    before = loss(nnx.state(model), INPUTS)
    for _ in range(100):
        step(model, optimizer)
    assert loss(nnx.state(model), INPUTS) < before / 20


@pytest.mark.lenient
def test_equinox():
    model = eqx.nn.MLP(2, 1, 4, 1, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)
    loss = lambda params: jnp.mean((jax.vmap(eqx.combine(params, static))(INPUTS) - OUTPUTS) ** 2)
    mask = jax.tree.map(lambda leaf: leaf.ndim == 2, params)  # Callable, yet not a function.
    tx = optax.chain(lp_transform(loss, key=0, N=8, mask=mask), optax.adam(0.03))
    trained, _ = train(tx, 200, params)
    assert loss(trained) < loss(params) / 10
    np.testing.assert_array_equal(trained.layers[0].bias, params.layers[0].bias)


def test_bad_input():
    w = {"a": jnp.zeros(2), "b": jnp.zeros(2)}
    f, state = lambda w: w["a"].sum(), lp_transform(key=0).init(w)
    with pytest.raises(ValueError, match=r"tx.update\(None, state, params\)"):
        lp_transform(f, key=0).update(None, state)
    with pytest.raises(ValueError, match="value_fn=loss"):
        lp_transform(key=0).update(None, state, w)
    with pytest.raises(ValueError, match=r"mask=jax\.tree\.map"):
        lp_transform(f, key=0, mask={"a": True}).init(w)
    with pytest.raises(TypeError, match="`mask` must hold"):
        lp_transform(f, key=0, mask={"a": np.ones(2, bool), "b": False}).init(w)
    with pytest.raises(ValueError, match="`updates` must be"):
        lp_transform(f, key=0, mask={"a": True, "b": False}).update([1.0], state, w)
    for options in {"baseline": "mean"}, {"reuse": True, "sparsity": 1}, {"key": None}:
        with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}"):
            lp_transform(f, **{"key": 0} | options)
