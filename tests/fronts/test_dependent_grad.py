import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from dependence_cases import COV, autoregressive, error, others

import lpjax
from lpjax import dependence as dep

MODEL = dep.gaussian(COV)
X = np.array([1.3, 0.4, 1.6], np.float32)
# G⁺∇f for ∇f = (1, 2, 3).
ANSWER = np.array([-2.58450255102, 5.01953125, -0.192223373724])

exact_grad = functools.partial(lpjax.dependent_grad, estimator=jax.grad)


def linear(x):
    """A docstring to keep."""
    return x[0] + 2 * x[1] + 3 * x[2]


def rosenbrock(x):
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


ROSENBROCK = np.array([-12, 2, -2, -2, -2, -2, -2, 6, -34, 28]) / 9


def test_correlated_rosenbrock_exactly(dtype):
    grad = exact_grad(rosenbrock, dep.gaussian(autoregressive(0.5, 10)))
    assert error(jax.jit(grad)(np.zeros(10)), ROSENBROCK) < 1e-6


def test_correlated_rosenbrock_from_function_values(x64):
    grad = lpjax.dependent_grad(rosenbrock, dep.gaussian(autoregressive(0.5, 10)))
    estimate = jax.jit(grad)(np.zeros(10))
    np.testing.assert_allclose(estimate, ROSENBROCK, rtol=0, atol=1e-6)


def test_options_and_key_reach_the_estimator():
    key, options = jax.random.key(1), {"N": 2}
    plain = jax.jit(lpjax.lp_grad(linear, **options))(X, key=key)
    dependent = jax.jit(lpjax.dependent_grad(linear, MODEL, **options))(X, key=key)
    jacobian = COV / np.diag(COV)
    assert error(plain, [1, 2, 3]) > 0.1
    assert error(dependent, np.linalg.solve(jacobian.T @ jacobian, plain)) < 1e-5


def test_pytrees_argnums_and_aux():
    def f(first, label, tree, *, factor):
        return factor * (tree["a"][0, 0] + 2 * tree["b"] + 3 * first), first

    tree = {"b": 0.4, "a": np.ones((1, 1), np.float32), "empty": jnp.zeros(0), "none": None}
    grad = lpjax.dependent_grad(f, MODEL, (-1, 0), True)
    (g, g_first), aux = jax.jit(lambda a, b: grad(a, "text", b, factor=2.0))(1.5, tree)
    assert aux == 1.5 and g["none"] is None and g["empty"].shape == (0,)
    assert error([g["a"][0, 0], g["b"], g_first], 2 * ANSWER) < 1e-3


def test_each_leaf_keeps_its_dtype(x64):
    x = [jnp.asarray(1, dtype) for dtype in (jnp.bfloat16, jnp.float32, jnp.float64)]
    g = exact_grad(lambda x: linear([leaf.astype(float) for leaf in x]), MODEL)(x)
    for leaf, source, expected in zip(g, x, ANSWER, strict=True):
        assert leaf.dtype == source.dtype
        assert abs(float(leaf) / expected - 1) < max(float(jnp.finfo(leaf.dtype).eps), 1e-10)


def test_host_gradient_and_call_arguments():
    def estimator(f, argnums, has_aux, *, unit):
        return lambda x, *, key, guess: unit * np.array([key, 2.0, guess])

    grad = lpjax.dependent_grad(linear, MODEL, estimator=estimator, unit=2)
    g = grad(X.astype(np.float64), key=1.0, guess=3.0)
    assert g.dtype == np.float64 and error(g, 2 * ANSWER) < 1e-10
    assert error(jax.jit(lambda: grad(X, key=1.0, guess=3.0))(), 2 * ANSWER) < 1e-5


def test_black_box_keeps_float64_with_x64_off():
    g = lpjax.dependent_grad(lpjax.blackbox(linear), MODEL)(X.astype(np.float64))
    assert g.dtype == np.float64 and error(g, ANSWER) < 1e-8


def test_jax_grad_passes_a_key_only_if_f_takes_it():
    assert error(exact_grad(linear, MODEL)(X, key=jax.random.key(0), guess=X), ANSWER) < 1e-5
    keyed = exact_grad(lambda x, key: key * linear(x), MODEL)
    assert error(keyed(X, key=2.0), 2 * ANSWER) < 1e-5
    assert error(keyed(X, 3.0, key=2.0), 3 * ANSWER) < 1e-5


def test_name_and_docstring_are_kept():
    grad = lpjax.dependent_grad(linear, MODEL)
    assert (grad.__name__, grad.__doc__) == ("linear", linear.__doc__)


def share(j, x_j, z):
    return (1 - x_j) * z


@pytest.mark.parametrize("inverse", [None, lambda j, x: others(x, j) / (1 - x[j])])
def test_dependency_function_under_jit_and_vmap(inverse):
    grad = lpjax.dependent_grad(linear, share, inverse=inverse, domain=(0, 1))
    inside, outside = jax.jit(jax.vmap(grad))(np.array([[0.2, 0.3, 0.1], [0.2, 0.9, 0.1]]))
    assert error(inside, [6.85, 8.386875, 6.879375]) < 1e-3
    assert np.isnan(outside).all()


def never_called(x):
    raise AssertionError


@pytest.mark.parametrize(
    "call, kind, message",
    [
        (lambda: exact_grad(linear, MODEL, N=3), TypeError, r"no options.*\['N'\]"),
        (lambda: exact_grad(linear, MODEL, domain=(0, 1)), TypeError, "already a model"),
        (lambda: exact_grad(linear, COV), TypeError, "dependence.gaussian"),
        (lambda: exact_grad(linear, MODEL, estimator="lp"), TypeError, "`estimator`"),
        (lambda: exact_grad(linear, MODEL, estimator=jax.value_and_grad)(X), TypeError, "shaped"),
        (lambda: exact_grad(linear, MODEL, 1)(X), TypeError, "`argnums"),
        (lambda: exact_grad(never_called, MODEL)(X[:2]), ValueError, "3 variables"),
        (lambda: exact_grad(lambda x: x[0].real, MODEL)(1j * X), TypeError, "real"),
        (lambda: exact_grad(linear, dep.dirichlet())(X), ValueError, "outside the support"),
    ],
)
def test_bad_arguments(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_scale_by_metric_uses_the_current_parameters():
    tx = optax.chain(lpjax.scale_by_metric(dep.dirichlet()), optax.sgd(0.5))
    params = {"a": jnp.array([0.2, 0.3]), "b": jnp.array(0.1)}
    g = {"a": jnp.array([1.0, 2.0]), "b": jnp.array(3.0)}
    updates, _ = jax.jit(tx.update)(g, tx.init(params), params, value=1.0)
    assert error([*updates["a"], updates["b"]], np.array([6.85, 8.386875, 6.879375]) / -2) < 1e-5


def test_scale_by_metric_inside_masked_and_inject_hyperparams():
    def make(rho):
        metric = lpjax.scale_by_metric(dep.gaussian([[1.0, rho], [rho, 1.0]]))
        return optax.masked(metric, {"tied": True, "free": False})

    tx = optax.inject_hyperparams(make)(rho=0.5)
    g = {"tied": jnp.array([9.0, 0.0]), "free": jnp.array(7.0)}
    updates, _ = jax.jit(tx.update)(g, tx.init(g), g)
    assert error(updates["tied"], [20, -16]) < 1e-5 and updates["free"] == 7


def test_scale_by_metric_needs_parameters_and_a_gradient():
    tx = lpjax.scale_by_metric(MODEL)
    with pytest.raises(ValueError, match="needs `params`"):
        tx.update(X, tx.init(X))
    with pytest.raises(ValueError, match="after `lp_transform`"):
        tx.update(None, tx.init(X), X)
