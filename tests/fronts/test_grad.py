"""lp_grad against jax.grad: arguments, transformations and cost."""

import collections
import functools
import inspect
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    Recorded,
    assert_mean,
    autodiff,
    keys,
    over_keys,
    point,
    relative_error,
    tolerance,
    underivable,
    wavy,
)

from lpjax import directions, lp_grad, lp_jacobian, lp_value_and_grad

KEY = jax.random.key(0)
Pair = collections.namedtuple("Pair", "first second")


def assert_like(estimate, exact, rtol):
    describe = lambda tree: jax.tree.map(lambda a: (a.shape, a.dtype), tree)
    assert describe(estimate) == describe(exact)
    assert relative_error(estimate, exact) < rtol


def test_unusual_trees(dtype):
    tree = {"a/b": Pair(point(3), None), "empty": jnp.zeros((0, 2)), "list": [0.5, np.ones((2, 2))]}
    f = lambda t: (
        wavy(t["a/b"].first) * t["list"][0] + jnp.sum(t["list"][1] ** 3) + t["empty"].sum()
    )
    assert_like(jax.jit(lp_grad(f))(tree), jax.grad(f)(tree), tolerance(dtype))


@pytest.mark.parametrize("tree", [None, {}, np.zeros(0)])
def test_nothing_to_differentiate(tree):
    value, grad = lp_value_and_grad(lambda _: 2.0, h="adaptive", bounds=(0, 1))(tree)
    assert value == 2 and jax.tree.structure(grad) == jax.tree.structure(tree)


@pytest.mark.parametrize("argnums", [0, -1, (2, 0), (0,), [0, 2]])
def test_argnums_and_untouched_arguments(argnums):
    f = lambda x, mode, y: {"sin": jnp.sin}[mode](x * y**2)
    args = 0.3, "sin", 1.5
    assert_like(lp_grad(f, argnums)(*args), jax.grad(f, argnums)(*args), 1e-3)


@pytest.mark.parametrize("has_aux", [False, True])
def test_keywords_aux_and_value(has_aux):
    def f(x, *, scale):
        return (scale * x**2, {"note": "text", "x": x}) if has_aux else scale * x**2

    value, grad = lp_value_and_grad(f, has_aux=has_aux)(2.0, scale=3.0)
    alone = lp_grad(f, has_aux=has_aux)(2.0, scale=3.0)
    aux = {"note": "text", "x": 2.0}
    assert value == ((12, aux) if has_aux else 12)
    assert alone == ((grad, aux) if has_aux else grad)
    assert grad == pytest.approx(12, rel=1e-4)


def test_complex_input_follows_the_conjugate_convention(dtype):
    f = lambda t: jnp.sum(jnp.abs(t["z"]) ** 2) * t["r"]
    tree = {"z": jnp.array([3 + 4j, 1j]), "r": 0.5}
    assert_like(jax.jit(lp_grad(f))(tree), jax.grad(f)(tree), tolerance(dtype))


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision(half):
    grad = lp_grad(jnp.sin)(half(1.0))
    assert grad.dtype == half and float(grad) == pytest.approx(0.54, abs=0.03)
    tree = {"a": jnp.ones(3, half), "b": point(2)}
    f = lambda t: jnp.sum(jnp.sin(t["a"]).astype(jnp.float32)) + jnp.sum(t["b"] ** 2)
    assert_like(jax.jit(lp_grad(f))(tree), jax.grad(f)(tree), 0.03)


def test_default_step_respects_a_coarser_output(x64):
    grad = lp_grad(lambda x: jnp.sin(x).astype(jnp.float32))(1.0)
    assert grad.dtype == np.float64 and grad == pytest.approx(np.cos(1), rel=1e-4)
    with pytest.warns(RuntimeWarning, match="too coarse"):
        lp_grad(lambda x: np.float32(np.sin(x)), h="fixed")(1.0)


def test_counts_and_hits():
    assert lp_grad(lambda x: x > 0, h=0.5)(0.1) == pytest.approx(1)
    big_count = lambda x: 2_000_000_001 + jnp.floor(x).astype(jnp.int32)
    assert lp_grad(big_count, h=1.0)(0.5) == pytest.approx(1)
    assert lp_grad(lambda x: (9 - x).astype(jnp.uint8), h=1.0)(0.5) == pytest.approx(-1)


def test_name_docstring_and_signature():
    def loss(x, power):
        """The loss."""
        return x**power

    grad = lp_grad(loss)
    assert (grad.__name__, grad.__doc__) == ("loss", "The loss.")
    assert jax.jit(grad, static_argnames="power")(2.0, 3, key=KEY) == pytest.approx(12, rel=1e-3)
    assert {"p", "L", "N", "h", "batch_size"} < set(inspect.signature(lp_grad).parameters)


def test_f_is_never_differentiated():
    x = point(3)
    assert relative_error(lp_grad(underivable(wavy))(x), jax.grad(wavy)(x)) < 1e-3


@pytest.mark.each_value_once
@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.parametrize(
    ("front", "options", "cost"),
    [
        (lp_grad, {}, 6 + 5),
        (lp_grad, {"L": 1}, 4 + 5),
        (lp_grad, {"L": 3, "N": 6, "batch_size": 3}, 18 + 6),
        (lp_value_and_grad, {"N": 2}, 5),
        (lp_jacobian, {}, 6 + 5),
        (lp_grad, {"h": "fixed"}, 6),
    ],
)
def test_the_cost_is_within_its_budget(front, options, cost, transform):
    f = Recorded(wavy)
    transform(front(f, **options))(point(3), key=KEY)
    assert cost - 2 < len(f.points) <= cost


@pytest.mark.parametrize(("transform", "padding"), [(jax.jit, 2), (lambda f: f, 0)])
def test_a_last_batch_is_padded_only_under_jit(transform, padding):
    f = Recorded(wavy)
    transform(lp_grad(f, L=3, N=7, batch_size=3))(point(3), key=KEY)
    assert 3 * 7 < len(f.points) <= 3 * 7 + 5 + padding


def test_vmap_over_everything():
    f = lambda x, data: wavy(x * data)
    one = lambda x, data, key, h: lp_grad(f, N=2, h=h)(x, data, key=key)
    args = point(12).reshape(4, 3), 1 + point(4), keys(4), jnp.linspace(0.01, 0.04, 4)
    looped = [jax.jit(one)(*row) for row in zip(*args, strict=True)]
    assert relative_error(jax.jit(jax.vmap(one))(*args), looped) < 1e-3
    assert relative_error(jax.vmap(one)(*args), looped) < 1e-3


def test_scan():
    grad = lp_grad(lambda x: x @ x, N=2)
    step = lambda x, key: (x - 0.1 * grad(x, key=key), None)
    assert jnp.abs(jax.lax.scan(step, point(4), keys(200))[0]).max() < 1e-4


def test_composes_with_itself_and_with_autodiff(x64):
    x = point(3)
    hessian = autodiff(wavy, jax.hessian)(x)
    assert relative_error(jax.jit(lp_jacobian(lp_grad(wavy)))(x), hessian) < 1e-4
    assert relative_error(jax.jit(jax.jacrev(lp_grad(wavy)))(x), hessian) < 1e-7
    assert lp_grad(lp_grad(jnp.sin))(1.0) == pytest.approx(-np.sin(1), rel=1e-4)


def test_nested_estimators_that_share_a_key_stay_unbiased():
    inner = lp_grad(lambda x: x @ x, N=1, h=1.0)
    outer = lp_grad(lambda x, key: inner(x, key=key)[0], N=1, h=1.0)
    assert_mean(over_keys(outer, jnp.zeros(3), 4000), [2, 0, 0])


def test_keys():
    grad, x = jax.jit(lp_grad(wavy, N=2)), point(5)
    np.testing.assert_array_equal(grad(x, key=KEY), grad(x, key=jax.random.PRNGKey(0)))
    assert relative_error(grad(x, key=jax.random.key(1)), grad(x, key=KEY)) > 0.1
    assert relative_error(lp_grad(wavy, N=2)(x, key=KEY), grad(x, key=KEY)) < 1e-3
    assert np.all(np.isfinite(grad(x, key=jax.random.key(0, impl="rbg"))))


def test_f_gets_the_key_only_if_it_is_unfilled():
    f = lambda x, key: x * jax.random.normal(key)
    other = jax.random.key(5)
    assert lp_grad(f)(1.0, key=KEY) == pytest.approx(float(jax.random.normal(KEY)), rel=1e-3)
    expected = pytest.approx(float(jax.random.normal(other)), rel=1e-3)
    assert lp_grad(f)(1.0, other, key=KEY) == expected
    assert lp_grad(functools.partial(f, key=other))(1.0, key=KEY) == expected


def test_python_branches_and_current_closures():
    scale = [1.0]
    grad = lp_grad(lambda x: scale[0] * x**2 if x > 0 else -x)
    assert (grad(2.0), grad(-2.0)) == pytest.approx((4, -1), rel=1e-3)
    smooth = lp_grad(lambda x: scale[0] * x)
    assert smooth(1.0) == pytest.approx(1, rel=1e-3)
    scale[0] = 3.0
    assert (grad(2.0), smooth(1.0)) == pytest.approx((12, 3), rel=1e-3)
    with pytest.raises(jax.errors.TracerBoolConversionError, match="blackbox"):
        jax.jit(grad)(2.0)


@pytest.mark.parametrize(
    "options",
    [{}, {"N": 2, "p": 3}, {"L": 1, "batch_size": 2}, {"directions": directions.signs()}],
)
def test_repeated_eager_calls_do_not_compile(options, caplog):
    x, next_key = point(3), jax.random.key(1)
    with jax.log_compiles():
        lp_grad(wavy, **options)(x, key=KEY)
        caplog.clear()
        lp_grad(wavy, **options)(point(3, seed=1), key=next_key)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(x)
        assert "Compiling" in caplog.text


def test_per_coordinate_steps(x64):
    tree = {"a": jnp.zeros(2), "b": 0.0}
    cubic = lambda t: jnp.sum(t["a"] ** 3) + t["b"] ** 3
    h = {"a": np.array([0.1, 0.2]), "b": 0.3}
    grad = lp_grad(cubic, h=h, sigma=3**-0.5, directions=directions.coordinates())(tree)
    assert relative_error(grad, [0.01, 0.04, 0.09]) < 1e-12


def test_jacobian_of_a_tree(dtype):
    f = lambda t, s: ({"m": jnp.outer(t["a"], t["a"]) * s, "s": jnp.sin(t["b"])}, s)
    args = {"a": point(3), "b": 0.5}, 2.0
    estimate, aux = jax.jit(lp_jacobian(f, (0, 1), has_aux=True))(*args)
    exact, _ = jax.jit(jax.jacobian(f, (0, 1), has_aux=True))(*args)
    assert_like(estimate, exact, tolerance(dtype))
    assert aux == 2


def test_import_changes_no_setting():
    script = """
import os, jax, optax
before = dict(jax.config.values), dict(os.environ)
import lpjax
assert before == (dict(jax.config.values), dict(os.environ))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("model", [eqx.nn.MLP(2, 2, 2, 1, key=KEY), eqx.nn.Dropout()])
def test_a_whole_equinox_model_is_to_be_partitioned(model):
    with pytest.raises(TypeError, match=r"eqx\.partition\(model, eqx\.is_inexact_array\)") as info:
        lp_grad(lambda model: 0.0)(model)
    assert ("jnp.asarray" in str(info.value)) == isinstance(model, eqx.nn.Dropout)
