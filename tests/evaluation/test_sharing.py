"""Low-rank directions: shared products give what formed weights give."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import assert_mean, flax_nnx, further, over_keys, point, relative_error

import lpjax
from benchmarks import network_cases
from lpjax import directions, lp_grad
from lpjax._evaluation import sharing_rules

pytestmark = pytest.mark.lenient

H = 2.0**-5
W = point(3 * 4 * 4).reshape(3, 4, 4)
V = np.linspace(-1, 1, 4, dtype=np.float32)
IMAGE = np.sin(np.arange(2 * 4 * 7, dtype=np.float32)).reshape(2, 4, 7)


def both_ways(f, x, *args, rank=1, **options):
    """An `h` for each entry is the same step, but makes every leaf be formed."""
    steps = H, jax.tree.map(lambda leaf: jnp.full(leaf.shape, H), x)
    grads = (lp_grad(f, N=3, h=h, directions=directions.low_rank(rank), **options) for h in steps)
    return jax.jit(lambda: [grad(x, *args, key=0) for grad in grads])()


def layer(x, w):
    return jax.nn.relu(x @ w) + x


def handed_on(w):
    step = lambda state: (state[0] + 1, layer(state[1], state[2][0]), state[2])
    return lax.while_loop(lambda state: state[0] < 2, step, (0, V, w))[1]


SHARED = {
    "einsum": lambda w: jnp.einsum("ijk,jk->i", w, np.outer(V, V)),
    "batched": lambda w: jnp.einsum("bj,bjk->kb", np.ones((3, 4)), w),
    "on the left": lambda w: w @ np.outer(V, V[:2]),
    "transposed and scaled": lambda w: V @ (2 * w[1].T * V / 3),
    "reshaped": lambda w: np.ones(12) @ w.reshape(12, 2, 2).transpose(1, 0, 2),
    "split and flipped": lambda w: V @ jnp.split(w, [1], axis=2)[1][::-1],
    "scanned layers": lambda w: lax.scan(lambda x, a: (layer(x, a), x), V, w, reverse=True)[1],
    "remat": lambda w: jax.checkpoint(layer)(V, w[2]),
    "indexed layers": lambda w: lax.fori_loop(0, 3, lambda i, x: layer(x, w[i]), V),
    "while": handed_on,
    "cond": lambda w: lax.cond(V[0] < 0, layer, lambda x, a: x, V, w[0]),
    "embedding": lambda w: w[0].at[jnp.array([1, 9, 1])].get(mode="fill", fill_value=0) @ w[0].T,
    "convolution": lambda w: lax.conv_general_dilated(IMAGE, w, (2,), [(2, 1)], (2,), (2,)),
}
# By the reason that `fallbacks` gives, after "formed for".
FORMED = {
    "lack of a rule for `tanh`": lambda w: V @ jnp.tanh(w),
    "this operand of `dot_general`": lambda w: w[0] @ w[1],
    "the merging of its axes by `reshape`": lambda w: w.ravel() @ IMAGE.ravel()[:48],
    "the state of a loop": lambda w: lax.scan(lambda a, _: (a / 2, None), w, length=2)[0] @ V,
    "the grouped form of `conv_general_dilated`": lambda w: lax.conv_general_dilated(
        IMAGE[:, :2], w[:2, :1], (1,), "SAME", feature_group_count=2
    ),
}


@pytest.mark.parametrize("name", SHARED | FORMED)
def test_each_rule_and_each_fallback(name):
    f = lambda w: jnp.sum(jnp.sin((SHARED | FORMED)[name](w)))
    assert relative_error(*both_ways(f, W, rank=2)) < 1e-4
    assert lpjax.fallbacks(f)(W) == ({"x": f"formed for {name}"} if name in FORMED else {})


def linen_layers():
    class Block(nn.Module):
        @nn.compact
        def __call__(self, x, _):
            return x + nn.Dense(4, dtype=jnp.float32)(nn.tanh(x)), None

    model = nn.scan(
        nn.remat(Block), variable_axes={"params": 0}, split_rngs={"params": True}, length=3
    )()
    loss = lambda params, xs: model.apply(params, xs, None)[0].sum(-1)
    return network_cases.Case(loss, model.init(jax.random.key(0), V, None), network_cases.normal(4))


@pytest.mark.parametrize(
    "build",
    [
        lambda: network_cases.mlp(8),
        lambda: flax_nnx() and network_cases.policy(8, 3),
        lambda: network_cases.transformer(8, 1, 20),
        lambda: network_cases.convolutional(4),
        linen_layers,
    ],
    ids=["equinox", "nnx", "transformer", "convolutions", "stacked"],
)
def test_unchanged_models(build):
    case = build()
    assert not lpjax.fallbacks(case.mean)(case.params, case.examples(2))
    assert relative_error(*both_ways(case.mean, case.params, case.examples(2))) < 1e-3


def test_no_perturbed_copy_is_made():
    f, w = lambda w: jnp.sum(jnp.ones(2000) @ w.astype(jnp.float16)), jnp.zeros((2000, 2000))
    grad = lp_grad(f, N=64, h=0.1, batch_size=64, directions=directions.low_rank())
    compiled = jax.jit(grad).lower(w, key=0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * w.nbytes


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (lambda apply, a, b: 0, "this version of JAX's `dot_general`"),
        (lambda *args, **params: 1 / 0, "could not be rewritten: ZeroDivisionError"),
    ],
)
def test_an_unknown_jax_costs_only_speed(rule, reason, monkeypatch):
    monkeypatch.setitem(sharing_rules.RULES, "dot_general", rule)
    f = lambda w: jnp.sum(jnp.sin(V @ w))
    assert relative_error(*both_ways(f, W)) < 1e-4 and reason in lpjax.fallbacks(f)(W)["x"]


@pytest.mark.parametrize(("kind", "L"), [({}, 2), ({"rank": 5}, 1), ({"rank": 2, "p": 3}, 2)])
def test_unbiased_with_the_stated_error(kind, L):
    a, low_rank = point(3 * 4 * 4 + 4), directions.low_rank(**kind)
    f = lambda t: jnp.einsum("ijk,ijk", t[0], a[:48].reshape(W.shape)) + t[1] @ a[48:]
    grad = lp_grad(f, N=4, L=L, directions=low_rank)
    flat = lambda x, key: jnp.concatenate([part.ravel() for part in grad(x, key=key)])
    estimates = over_keys(flat, (W, jnp.zeros(4)), 6000)
    assert_mean(estimates, a)
    if L == 2:
        layout = directions.Layout(((3, 4, 4), (4,)), (None, None))
        design = low_rank.draw(jax.random.key(0), directions.Request(4, layout, a.dtype, False))
        assert_mean(np.sum((estimates - np.asarray(a)) ** 2, 1) / float(a @ a), design.relative_mse)
        assert kind or design.relative_mse == 51 / 4


def test_every_front_and_option():
    f, options = (
        lambda w: jnp.sum(jnp.sin(V @ w)),
        {"N": 3, "h": H, "directions": directions.low_rank()},
    )
    expected, key = lp_grad(f, **options)(W, key=0), jax.random.key(0)
    found = [
        lpjax.lp_estimate(f, **options)(W, key=0).grad,
        lpjax.lp_jacobian(lambda w: f(w)[None], **options)(W, key=0)[0],
        jax.grad(lpjax.differentiable(f, **options))(W, key=key),
        lp_grad(lpjax.blackbox(lambda w: np.sin(V @ w).sum()), **options)(W, key=0),
        jax.jit(lp_grad(f, bounds=(-9, 9), **options))(W, key=0),
        jax.jit(lp_grad(f, mesh=jax.make_mesh((4,), ("devices",)), **options))(W, key=0),
    ]
    assert all(relative_error(grad, expected) < 1e-3 for grad in found)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_sharded_weights_stay_sharded(axis_type):
    sharding = NamedSharding(jax.make_mesh((4,), ("devices",), (axis_type,)), P(None, "devices"))
    f, w = lambda w: jnp.sum(jnp.sin(V @ w)), point(4 * 16).reshape(4, 16)
    grad = jax.jit(lp_grad(f, N=3, h=H, directions=directions.low_rank()))
    found = grad(jax.device_put(w, sharding), key=0)
    assert found.sharding.is_equivalent_to(sharding, 2)
    assert relative_error(found, grad(w, key=0)) < 1e-4
    assert not lpjax.fallbacks(f)(jax.device_put(w, sharding))


@pytest.fixture(scope="module")
def bfloat16_transformer():
    case = network_cases.transformer(8, 1, 8, jnp.bfloat16)
    return case, case.examples(4), jax.jit(case.mean)


@pytest.mark.parametrize(
    "options", [{}, *further({"h": 1e-3}), {"h": 1e-3, "directions": directions.low_rank()}]
)
def test_bfloat16_weights_train(options, bfloat16_transformer):
    case, tokens, loss = bfloat16_transformer
    tx = optax.chain(lpjax.lp_transform(case.mean, key=0, N=32, **options), optax.adam(0.02))

    def step(carry, _):
        updates, state = tx.update(None, carry[1], carry[0], examples=tokens)
        return (optax.apply_updates(carry[0], updates), state), None

    (params, _), _ = lax.scan(step, (case.params, tx.init(case.params)), length=100)
    assert loss(params, tokens) < loss(case.params, tokens) / 2
