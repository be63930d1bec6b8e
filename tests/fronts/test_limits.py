"""Sizes beyond the limits, and mistakes that users make, are named before any work is done."""

import concurrent.futures
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import lpjax
from lpjax import blackbox, dependence, lp_grad, lp_transform

TOO_LARGE = """
import resource
import jax, jax.numpy as jnp, numpy as np, pytest
from lpjax import *

jnp.ones(1).block_until_ready()
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**31,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (90, 90))

calls, x = [], np.ones(100_000)
counted = lambda fn, **options: blackbox(lambda x: calls.append(0) or fn(x), **options)
for run, message in [
    (lambda: lp_hessian(counted(np.sum))(x), "Hessian.* 80 GB.*lp_jvp"),
    (lambda: lp_hessian_estimate(jnp.sum)(x), "Hessian.* 80 GB"),
    (lambda: jax.jit(lp_hessian(jnp.sum))(x), "Hessian.* 80 GB"),
    (lambda: jax.jit(lp_hessian(counted(np.sum)))(x), "Hessian.* 80 GB"),
    (lambda: lp_jacobian(jnp.sin)(x), "Jacobian.* 80 GB.*pattern"),
    (lambda: jax.jit(lp_jacobian(jnp.sin))(x), "Jacobian.* 80 GB"),
    (lambda: lp_jacobian(counted(np.sin))(x), "Jacobian.* 80 GB"),
    (lambda: lp_estimate(counted(np.sin, vectorized=True))(x), "Jacobian.* 80 GB"),
    (lambda: lp_jacobian(counted(np.sin, cache={}), N=4)(x, key=0), "Jacobian.* 80 GB"),
    (lambda: jax.jit(lp_jacobian(counted(np.sin)))(x), "Jacobian.* 80 GB"),
    (lambda: jax.vjp(differentiable(jnp.sin), x), "Jacobian.* 80 GB"),
    (lambda: lp_jacobian(lambda v: v[0] * x, N=10**6)(x[:3]), "slopes.* 800 GB"),
    (lambda: lp_grad(jnp.sum, N=10**9)(x[:3]), "N=1,000,000,000.*average"),
    (lambda: lp_grad(jnp.sum, L=1000)(x[:3]), "L=1,000.*raise `N`"),
    (lambda: stencil(nodes=np.arange(1000)), "L=1,000"),
]:
    calls.clear()
    with pytest.raises(ValueError, match=message):
        run()
    assert len(calls) <= 8, message
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_too_large_a_call_is_refused_within_two_gigabytes():
    subprocess.run([sys.executable, "-c", TOO_LARGE], check=True)


def test_the_remedies_serve_that_size():
    f, x = blackbox(np.sin), np.full(100_000, 0.5)
    found = lpjax.lp_jacobian(f, pattern=scipy.sparse.eye_array(len(x)))(x)
    np.testing.assert_allclose(found.diagonal(), np.cos(x), rtol=1e-7)
    np.testing.assert_allclose(lpjax.lp_jvp(f, (x,), (x,))[1], x * np.cos(x), rtol=1e-7)


def test_a_long_round_of_a_jacobian_evaluates_each_point_once():
    points, x = [], np.linspace(0.1, 1, 600)
    f = blackbox(lambda x: points.append(x.tobytes()) or np.array([x @ x, x.sum()]))
    np.testing.assert_allclose(lpjax.lp_jacobian(f, h="fixed")(x), [2 * x, x**0], rtol=1e-5)
    assert len(set(points)) == len(points) <= 2 * len(x)


def test_a_class_that_needs_no_instance_is_an_executor():
    class Inline:
        @staticmethod
        def submit(fn, *args):
            (future := concurrent.futures.Future()).set_result(fn(*args))
            return future

    np.testing.assert_allclose(lp_grad(blackbox(np.sum, executor=Inline))(np.ones(2)), 1)


def squares(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (
            lambda x: blackbox(sum, executor=concurrent.futures.ThreadPoolExecutor),
            "`executor`.*Pass",
        ),
        (lambda x: lpjax.dependent_grad(squares, dependence.gaussian), "`r`.*Call it"),
        (lambda x: lp_grad(squares, bounds=("a", "b")), "`bounds`.*Pass numbers"),
        (lambda x: lp_transform(squares, key=0).update(None, None, x), r"`state`.*tx\.init"),
    ],
)
def test_an_error_names_the_argument_and_the_remedy(mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake(jnp.ones(2))


@pytest.mark.parametrize("wrap", [blackbox, lambda f: f], ids=["blackbox", "JAX"])
def test_an_option_that_makes_the_result_nan_is_named(wrap):
    f, x = wrap(lambda x: (x**2).sum()), jnp.ones(2)
    with pytest.warns(RuntimeWarning, match="`guess` is not finite"):
        assert np.isnan(lp_grad(f, N=1)(x, key=0, guess=jnp.nan * x)).all()
    tx = lp_transform(squares, key=0, h=lambda count: -0.1)
    with pytest.warns(RuntimeWarning, match="schedule `h`.*positive"):
        tx.update(None, tx.init(x), x)
