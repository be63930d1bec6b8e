"""Whatever fn does at a point that only checks the answer, that point has failed and no other."""

import concurrent.futures
import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lpjax import blackbox, lp_estimate, lp_grad, lp_jacobian

X = np.array([0.9995, 2.0])
FAILURES = {
    "None": lambda: None,
    "scalar NaN": lambda: np.nan,
    "complex": lambda: np.array([1j, 2j]),
    "another shape": lambda: np.zeros(5),
    "text": lambda: "diverged",
    "exit": lambda: sys.exit(3),
    "exception": lambda: 1 / 0,
}


def fails_beyond_one(failure):
    return lambda x: FAILURES[failure]() if np.any(x[..., 0] > 1) else np.sin(x)


@pytest.mark.parametrize("route", ["plain", "jit", "cache", "threads", "stacks", "dropped stacks"])
@pytest.mark.parametrize("failure", FAILURES)
def test_a_check_point_fails_alone(failure, route):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        f = blackbox(
            fails_beyond_one(failure),
            output=np.zeros(2),
            cache={} if route == "cache" else None,
            name="f",
            executor=pool if route == "threads" else None,
            vectorized="stacks" in route,
        )
        options = {"on_failure": "drop"} if "dropped" in route else {}
        estimate = lp_estimate(f, **options)
        found = (jax.jit(estimate) if route == "jit" else estimate)(X)
        assert found.status == "ok"
        for jacobian in found.grad, lp_jacobian(f, **options)(X):
            np.testing.assert_allclose(jacobian, np.diag(np.cos(X)), atol=1e-6)


@pytest.mark.parametrize("failure", ["None", "complex", "exit"])
@pytest.mark.parametrize("on_failure", ["raise", "drop"])
def test_the_same_at_a_needed_point_is_raised(failure, on_failure):
    with pytest.raises(SystemExit if failure == "exit" else TypeError):
        lp_jacobian(blackbox(fails_beyond_one(failure)), on_failure=on_failure)(np.array([1.0, 2]))


def test_an_eager_jax_function_fails_at_that_point_alone():
    def f(x):
        if x[0] > 1:
            raise ArithmeticError
        return jnp.sin(x).sum()

    x = jnp.array([0.98, 2.0])
    np.testing.assert_allclose(lp_grad(f)(x), np.cos(x), rtol=1e-3)


def test_a_signal_handler_that_exits_is_obeyed():
    def fn(x):
        if x[0] > 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        return np.sin(x).sum()

    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(7))
    try:
        with pytest.raises(SystemExit, match="7"):
            lp_grad(blackbox(fn))(X)
    finally:
        signal.signal(signal.SIGUSR1, before)
