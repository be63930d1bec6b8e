"""The habits of people who run on accelerators, and of JAX's own tools."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from support import assert_mean, flat, point, relative_error, rosenbrock, wavy

import lpjax
from benchmarks import network_cases
from lpjax import dependence, directions, lp_estimate, lp_grad

KINDS = {
    "structured": directions.structured(),
    "signs": directions.signs(),
    "sphere": directions.sphere(3, orthogonal=False),
    "low rank": directions.low_rank(),
    "user": directions.from_sampler(lambda key, d, dtype: jax.random.normal(key, (d,), dtype)),
}


@pytest.mark.each_value_once
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
@pytest.mark.parametrize("name", KINDS)
def test_unbiased_under_each_generator(name, impl):
    a = point(6).reshape(2, 3)
    grad = lp_grad(lambda x: jnp.sum(a * x), N=4, directions=KINDS[name])
    keys = jax.random.split(jax.random.key(0, impl=impl), 2000)
    assert_mean(jax.jit(jax.vmap(lambda key: grad(0 * a, key=key).ravel()))(keys), a.ravel())


def layer(x, precision=None):
    return jnp.sum(jnp.tanh(jnp.matmul(point(7 * 40).reshape(7, 40), x, precision=precision)))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_products_run_at_the_highest_precision_unless_the_user_chose(platform):
    def precisions(f, **options):
        grad = jax.jit(lp_grad(f, N=2, **options))
        text = jax.export.export(grad, platforms=[platform])(point(40), key=0).mlir_module()
        products = re.findall(r"stablehlo\.dot_general(?:.*?precision = \[(\w+))?", text)
        return {precision or "DEFAULT" for precision in products}

    assert precisions(layer) == {"HIGHEST"} and precisions(layer, h=0.1) == {"DEFAULT"}
    assert precisions(lambda x: layer(x, "high")) == {"HIGH"}


def step_for(f):
    """Only the step is returned, so the evaluations are not compiled."""
    return float(jax.jit(lambda x: lp_estimate(f, N=2)(x, key=0).h.mean())(point(40)))


def test_the_step_suits_a_chosen_precision():
    usual, tensorfloat = step_for(layer), step_for(lambda x: layer(x, "tensorfloat32"))
    with jax.default_matmul_precision("bfloat16"):
        assert step_for(layer) == pytest.approx(2 * tensorfloat) and tensorfloat > 10 * usual
        assert step_for(wavy) == usual


@pytest.mark.lenient
def test_bfloat16_weights_give_an_unbiased_gradient():
    half, full = (network_cases.transformer(16, 1, 16, t) for t in (jnp.bfloat16, jnp.float32))
    tokens, widened = half.examples(2), jax.tree.map(lambda a: a.astype(jnp.float32), half.params)
    exact = flat(jax.jit(jax.grad(full.mean))(widened, tokens)).real
    grad = jax.jit(lp_grad(half.mean, N=1024))
    shares = [flat(grad(half.params, tokens, key=seed)).real @ exact for seed in range(8)]
    assert np.mean(shares) / (exact @ exact) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "grad",
    [
        lambda f: lp_grad(f, N=2),
        lambda f: lp_grad(f, N=2, h="adaptive", bounds=(-1, 1)),
        lambda f: lp_grad(f, N=30, sparsity=1, h=0.1),
        lambda f: lambda *args, key: lp_estimate(f)(*args, key=key).grad,
    ],
    ids=["few", "adaptive", "sparse", "estimate"],
)
def test_inside_a_shard_map(grad):
    mesh, data = jax.make_mesh((4,), ("data",), (AxisType.Auto,)), jnp.arange(1.0, 5)
    grad, w = grad(lambda w, shard: jnp.sum(shard) * jnp.sin(w[3])), point(100)
    local = lambda w, shard: jax.lax.pmean(grad(w, shard, key=0), "data")
    found = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=(P(), P("data")), out_specs=P()))
    each = jax.jit(jax.vmap(lambda shard: grad(w, shard, key=0)))(data[:, None])
    assert relative_error(found(w, data), each.mean(axis=0)) < 1e-3


@pytest.mark.parametrize("options", [{}, {"h": 1e-2}], ids=["axes", "dense"])
def test_a_blackbox_has_its_own_result_on_each_device(options):
    mesh = jax.make_mesh((2,), ("data",), (AxisType.Auto,), devices=jax.devices()[:2])
    w, rows, dot = jnp.ones(3), jnp.arange(1.0, 7).reshape(2, 3), lpjax.blackbox(np.dot)

    def mean_of(fn):
        local = lambda w, row: jax.lax.pmean(fn(w, row[0]), "data")
        return jax.shard_map(local, mesh=mesh, in_specs=(P(), P("data")), out_specs=P())

    def through_transform(w, row):
        tx = lpjax.lp_transform(lpjax.blackbox(lambda w, row: w @ row), key=0, **options)
        return tx.update(None, tx.init(w), w, row=row)[1].value

    for grad in (
        jax.grad(mean_of(lpjax.differentiable(dot, **options))),
        mean_of(lpjax.lp_grad(dot, **options)),
    ):
        np.testing.assert_allclose(jax.jit(grad)(w, rows), [2.5, 3.5, 4.5], rtol=1e-3)
    for value in dot, through_transform:
        assert jax.jit(mean_of(value))(w, rows) == pytest.approx(10.5, rel=1e-3)


@pytest.mark.parametrize("reuse", [False, True])
def test_optax_tree_tools(reuse):
    params, mask = {"a": jnp.ones(2), "b": jnp.ones(3)}, {"a": True, "b": False}
    tx = optax.chain(lpjax.lp_transform(key=0, mask=mask, reuse=reuse), optax.trace(0.5))
    estimator, trace = optax.tree_utils.tree_map_params(tx, lambda a: a + 1, tx.init(params))
    assert trace.trace["b"].sum() == 3 and estimator.count == 0
    assert estimator.guess["a"].sum() == 2 if reuse else estimator.guess is None


@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"bounds": (0, 1), "N": 2}])
def test_checkify_raises_no_false_alarm(options):
    f = lambda x: jnp.sqrt(x[0]) + x[1] ** 2
    checked = checkify.checkify(
        lp_grad(f, **options), checkify.float_checks | checkify.index_checks
    )
    points = [[0.5, 0.5, 0.5], [0.5, 0, 0]] + [[1e-4, 0, 1]] * bool(options)
    for x in points:
        assert jax.jit(checked)(jnp.array(x), key=0)[0].get() is None


def test_a_shared_key_is_no_reuse():
    f = lambda x, key: wavy(x) + jax.random.normal(key)
    with jax.debug_key_reuse(True):
        found = jax.jit(lp_grad(f))(point(3), key=jax.random.key(0))
    assert relative_error(found, jax.grad(wavy)(point(3))) < 1e-3


def test_dropping_can_be_exported():
    exported = jax.export.export(jax.jit(lp_grad(wavy, on_failure="drop")))(point(3))
    assert relative_error(exported.call(point(3)), jax.grad(wavy)(point(3))) < 1e-3
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    "model",
    [
        dependence.gaussian,
        lambda cov: dependence.gaussian(0.01 * np.eye(3) + 0.99),
        lambda cov: dependence.student_t(5.0, 0.0, cov),
        lambda cov: dependence.blocks(([0, 1], dependence.gaussian(cov[:2, :2]))),
    ],
    ids=["traced", "ill-conditioned", "student", "blocks"],
)
def test_dependent_gradients_can_be_exported(model):
    def both(x, cov):
        update = lpjax.scale_by_metric(model(cov)).update(jax.grad(wavy)(x), None, x)[0]
        return lpjax.dependent_grad(wavy, model(cov), h="fixed")(x), update

    x, cov = jnp.array([-2.0, 0.3, 1.5]), jnp.eye(3) + 0.5
    exact = np.linalg.solve(np.float64(model(cov).metric(x)), jax.grad(wavy)(x))
    for found in jax.export.export(jax.jit(both))(x, cov).call(x, cov):
        assert relative_error(found, exact) < 5e-3


@pytest.mark.parametrize("options", [{"N": 5, "h": 0.1}, {"N": 5, "p": 3}, {}])
def test_many_leaves_give_what_one_leaf_gives(options):
    x = point(80)
    tree = [part.reshape(2, 2) for part in jnp.split(x, 20)]
    f = lambda tree: rosenbrock(jnp.concatenate([leaf.ravel() for leaf in tree]))
    joined, apart = jax.jit(lp_grad(rosenbrock, **options)), jax.jit(lp_grad(f, **options))
    found = apart(tree, key=0, guess=tree)
    assert found[7].shape == (2, 2) and relative_error(found, joined(x, key=0, guess=x)) < 1e-3


@pytest.mark.each_value_once
@pytest.mark.lenient
@pytest.mark.parametrize("other", [np.int32, np.complex64, jnp.bfloat16])
@pytest.mark.parametrize("side", [1, -1])
def test_a_product_is_as_coarse_as_its_coarsest_operand(other, side):
    def step(dtype, precision):
        operands = lambda x: (jnp.ones(40, dtype), x)[::side]
        f = lambda x: abs(jnp.dot(*operands(x), precision=precision))
        return step_for(f)

    assert step(other, "bfloat16") == step(np.float32, "bfloat16") > 10 * step(np.float32, None)
    assert step(other, None) == step(np.float32, "bfloat16" if other == jnp.bfloat16 else None)


def test_a_chosen_algorithm_sets_the_step_as_its_operands_would():
    presets = jax.lax.DotAlgorithmPreset
    with_algorithm = lambda algorithm: step_for(lambda x: layer(x, algorithm))
    assert with_algorithm(presets.BF16_BF16_F32) == with_algorithm("bfloat16")
    assert with_algorithm(presets.BF16_BF16_F32_X3) < with_algorithm("tensorfloat32")
