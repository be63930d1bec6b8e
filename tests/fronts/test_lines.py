"""Derivatives along given lines: a tangent, or the colours of a pattern."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.sparse
from support import Logged, Recorded, autodiff, point, relative_error, rosenbrock, tolerance

from lpjax import blackbox, lp_estimate, lp_jacobian, lp_jvp

pytestmark = pytest.mark.filterwarnings("error:The derivative")


def test_jvp_mirrors_jax(dtype):
    def f(tree, n):
        return {"v": jnp.sin(tree["a"]) * n.astype(dtype), "s": jnp.abs(tree["z"]) ** 2}, n

    primals = {"a": point(3), "z": 1 + 2j}, jnp.int32(3)
    tangents = {"a": point(3, 1), "z": 0.5 - 1j}, np.zeros((), jax.dtypes.float0)
    found = jax.jit(lambda primals: lp_jvp(f, primals, tangents, has_aux=True))(primals)
    exact = jax.jvp(f, primals, tangents, has_aux=True)
    assert jax.tree.structure(found) == jax.tree.structure(exact)
    assert relative_error(found[1], exact[1]) < tolerance(dtype)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_jvp_costs_seven_evaluations_for_any_tangent(size):
    fn, (x, v) = Logged(lambda x: x**2), np.random.default_rng(0).normal(size=(2, 10_000))
    value, change = lp_jvp(blackbox(fn), (x,), (size * v,))
    np.testing.assert_allclose(change, 2 * x * v * size, rtol=1e-4)
    assert np.array_equal(value, x**2) and len(fn.points) <= 2 + 5


def test_jvp_is_repaired_and_stays_in_bounds():
    f, x = blackbox(lambda x: np.log(x[0]) + x[1]), np.array([1e-9, 1.0])
    assert lp_jvp(f, (x,), (np.ones(2),), bounds=(0, 2))[1] == pytest.approx(1e9, rel=1e-6)
    assert lp_jvp(f, (x,), (np.zeros(2),))[1] == 0
    with pytest.raises(ValueError, match="both ways"):
        lp_jvp(f, (x,), (np.ones(2),), bounds=(1e-9, 1))
    with pytest.raises(ValueError, match="`tangents` has shapes"):
        lp_jvp(f, (x,), (np.ones(3),))


def test_hessian_vector_products():
    x, vs, grad = point(50), point(100, 1).reshape(2, 50), jax.grad(rosenbrock)
    found = jax.jit(jax.vmap(lambda v: lp_jvp(grad, (x,), (v,))[1]))(vs)
    assert relative_error(found, vs @ autodiff(rosenbrock, jax.hessian)(x)) < 1e-4


def chain(x, xp=np):
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * xp.sin(padded[2:]) + 1


def chain_jacobian(x):
    return scipy.sparse.diags_array(
        [-1 + 0 * x[1:], 3 - 4 * x, -2 * np.cos(x[1:])], offsets=[-1, 0, 1]
    )


def band(d):
    return chain_jacobian(np.zeros(d))


def test_a_hundred_thousand_columns_in_eleven_evaluations():
    fn, x = Logged(chain), np.random.default_rng(0).uniform(-1, 1, 100_000)
    found = lp_jacobian(blackbox(fn), pattern=band(len(x)))(x)
    assert len(fn.points) <= 6 + 5 and abs(found - chain_jacobian(x)).max() < 1e-6


def test_scipy_takes_the_result():
    jacobian, start = lp_jacobian(blackbox(chain), pattern=band(20)), -np.ones(20)
    assert scipy.optimize.least_squares(chain, start, jacobian).cost < 1e-12
    rate = blackbox(lambda t, y: -chain(y))
    jac = lp_jacobian(rate, 1, pattern=band(20))
    assert scipy.integrate.solve_ivp(rate, (0, 1), start, "BDF", jac=jac).success


def test_a_dense_pattern_under_jit():
    f, x = Recorded(lambda x: chain(x, jnp)), point(20)
    found = jax.jit(lp_jacobian(f, pattern=band(20).toarray()))(x)
    assert len(f.points) <= 6 + 5
    np.testing.assert_allclose(found, autodiff(f.f, jax.jacobian)(x), atol=1e-3)


def test_bad_scales_and_bounds_within_a_colour():
    unit, x = np.logspace(-6, 6, 20), np.linspace(0.1, 1, 20)
    f, exact = blackbox(lambda x: chain(x / unit)), chain_jacobian(x).toarray()
    for bounds in None, (x * unit, None):
        found = lp_jacobian(f, pattern=exact, bounds=bounds)(x * unit)
        np.testing.assert_allclose(found * unit, exact, rtol=1e-5)


def test_estimates_of_jacobians_and_of_patterns():
    x, fn = np.linspace(0.1, 1, 20), Logged(chain)
    exact = chain_jacobian(x).toarray()
    for pattern in None, exact:
        fn.points.clear()
        found = lp_estimate(blackbox(fn), pattern=pattern)(x)
        assert found.status == "ok" and found.evaluations == len(fn.points)
        assert np.all(np.abs(found.grad - exact) <= 4 * found.error) and found.error.max() < 1e-7
        again = lp_jacobian(
            blackbox(chain), pattern=pattern, h=found.h, directions=found.directions
        )
        np.testing.assert_allclose(again(x), exact, rtol=1e-7)
    for omitted in 0, 1, 2:
        coupled = blackbox(lambda x, k=omitted: chain(x) + 1e-2 * x[k] * (np.arange(20) == 9))
        assert lp_estimate(coupled, pattern=band(20))(x).status == "pattern incomplete"


@pytest.mark.parametrize("kind", ["dia", "csr", "csc", "coo", "bsr"])
def test_a_zero_that_a_pattern_stores_counts(kind):
    banded = scipy.sparse.diags_array([np.ones(4), np.ones(3)], offsets=[0, 1], format=kind)
    banded.data[-1] = 0
    matrix = 2 * np.eye(4) + 3 * np.eye(4, k=1)
    found = lp_jacobian(blackbox(lambda x: matrix @ x), pattern=banded)(np.ones(4))
    np.testing.assert_allclose(found.toarray(), matrix, atol=1e-8)


def test_bad_patterns():
    with pytest.raises(ValueError, match="must be a matrix"):
        lp_jacobian(jnp.sum, pattern=scipy.sparse.coo_array(np.ones(3)))
    for front in lp_jacobian, lp_estimate:
        with pytest.warns(RuntimeWarning, match="`guess` is ignored"):
            front(jnp.sin, pattern=np.eye(3))(point(3), guess=jnp.eye(3))
    x = np.ones(20)
    for pattern in band(21), np.ones((19, 20)), np.ones(3):
        with pytest.raises(ValueError, match="`pattern` has"):
            lp_jacobian(blackbox(chain), pattern=pattern)(x)
    with pytest.raises(TypeError, match="toarray"):
        jax.jit(lp_jacobian(jnp.sin, pattern=band(20)))(x)


def test_a_row_that_sparse_recovery_misses_earns_a_warning():
    x = point(200)
    grad, exact = (
        lp_jacobian(lambda x: chain(x, jnp), sparsity=3, N=33),
        chain_jacobian(np.asarray(x)),
    )
    outcomes = set()
    for seed in range(20):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            wrong = np.abs(np.asarray(grad(x, key=seed)) - exact).max() > 0.05
        outcomes.add((bool(wrong), any("`sparsity`" in str(w.message) for w in caught)))
    assert outcomes == {(False, False), (True, True)}
