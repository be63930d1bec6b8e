"""Outside `jit`, an estimator takes any f that `jax.grad` takes, and leaves it as it was."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import point, relative_error, tolerance, wavy

import lpjax
from lpjax import blackbox, lp_estimate, lp_grad

MASK = np.array([True, True, False, True])
FRONTS = {
    "default": lp_grad,
    "given step": lambda f: lp_grad(f, h=3e-3),
    "estimate": lambda f: lambda x: lp_estimate(f)(x).grad,
    "differentiable": lambda f: jax.grad(lpjax.differentiable(f)),
}
each_front = pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
NEEDS_VALUES = {
    "slice by a constant": lambda x: (x[: jnp.asarray(MASK).sum()] ** 2).sum(),
    "shape from a constant": lambda x: x @ x * jnp.ones(jnp.asarray(MASK).sum()).sum(),
    "mask": lambda x: jnp.sin(x[jnp.arange(4) > 0]).sum(),
    "slice by x": lambda x: (x[: (x > -2).sum()] ** 2).sum(),
    "branch on x": lambda x: x @ x if x[0] > -2 else x[0],
}


@pytest.mark.each_value_once
@each_front
@pytest.mark.parametrize("name", NEEDS_VALUES)
def test_f_may_need_the_values_of_arrays(name, front):
    f, x = NEEDS_VALUES[name], point(4)
    assert relative_error(front(f)(x), jax.grad(f)(x)) < 1e-3


@each_front
def test_f_keeps_no_tracer(front):
    table, state = functools.cache(lambda: jnp.arange(4.0) + 1), {"calls": jnp.zeros(())}

    def f(x):
        state["calls"] += 1
        return table() @ x

    assert relative_error(front(f)(point(4)), [1, 2, 3, 4]) < 1e-3
    assert f(jnp.ones(4)) == 10 and state["calls"] > 1


def without_rule(kind, dtype):
    like = jax.ShapeDtypeStruct((4,), dtype)
    if kind == "exported":
        return jax.export.export(jax.jit(wavy))(like).call
    return lambda x: jax.pure_callback(np.sin, like, x).sum() + jnp.cos(x[0] * x[-1])


@pytest.mark.each_value_once
@pytest.mark.parametrize("options", [{}, {"h": "fixed", "p": 2}], ids=["default", "dense"])
@pytest.mark.parametrize("transform", [jax.jit, lambda g: g], ids=["jit", "eager"])
@pytest.mark.parametrize("kind", ["callback", "exported"])
def test_f_needs_no_rule_for_vmap(kind, transform, options):
    x = point(4)
    grad = transform(lp_grad(without_rule(kind, x.dtype), **options))(x)
    assert relative_error(grad, jax.grad(wavy)(x)) < tolerance(x.dtype)


def test_an_estimator_within_an_eager_one_can_search():
    inner = lp_grad(lambda x: jnp.sum(jnp.sin(x)) + 30, h="adaptive")
    assert abs(lp_grad(lambda x: inner(x)[0], h=0.1)(jnp.ones(1))[0] + np.sin(1)) < 0.01


@pytest.mark.parametrize("wrap", [blackbox, lambda f: f], ids=["blackbox", "JAX"])
def test_a_later_call_sees_the_closure_and_the_options_as_they_are(wrap):
    weights, high, h = np.array([1.0, 2.0]), np.array([9.0, 9.0]), np.array([1.0, 1.0])
    f, x = wrap(lambda x: (weights * x**3).sum()), np.ones(2, np.float32)
    axes = lpjax.directions.coordinates()
    grads = (
        lp_grad(f),
        lp_grad(f, bounds=(0, high)),
        lp_grad(f, h=h, sigma=0.5**0.5, directions=axes),
    )
    np.testing.assert_allclose([grad(x) for grad in grads], [[3, 6], [3, 6], [4, 8]], rtol=1e-3)
    weights *= 2
    h *= 2
    np.testing.assert_allclose([grad(x) for grad in grads], [[6, 12], [6, 12], [14, 28]], rtol=1e-3)
    high[0] = 0.5
    with pytest.raises(ValueError, match="outside"):
        grads[1](x)


@pytest.mark.parametrize("options", [{}, {"h": 0.1}])
@pytest.mark.parametrize("wrap", [blackbox, lambda f: f], ids=["blackbox", "JAX"])
def test_nothing_keeps_f_alive(wrap, options):
    class Model:
        def __call__(self, x):
            return x @ x

    alive = weakref.ref(model := Model())
    np.testing.assert_allclose(lp_grad(wrap(model), **options)(jnp.ones(2)), 2, rtol=1e-3)
    del model
    gc.collect()
    assert alive() is None
