"""Objectives and measures that several test modules share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest


def flax_nnx():
    """It uses private parts of JAX, so the newest JAX can be ahead of it."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def further(*cases):
    """Cases that repeat another with other numbers. A tuple holds several parameters."""
    tuples = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*case, marks=pytest.mark.exhaustive) for case in tuples]


def rosenbrock(x):
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def wavy(x):
    return jnp.sum(jnp.sin(x)) + jnp.cos(x[0] * x[-1])


@functools.cache
def autodiff(f, derivative=jax.grad):
    """Autodiff as one program. Outside `jit`, JAX would compile each operation by itself."""
    return jax.jit(derivative(f))


def noisy(f, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: f(x) + level * rng.normal()


def point(d, seed=0):
    return jnp.asarray(np.random.default_rng(seed).uniform(-1, 1, d))


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def flat(tree):
    return np.concatenate([np.ravel(np.asarray(leaf, complex)) for leaf in jax.tree.leaves(tree)])


def relative_error(estimate, exact):
    return np.linalg.norm(flat(estimate) - flat(exact)) / np.linalg.norm(flat(exact))


def tolerance(dtype):
    """What central differences at a good step achieve on a well-scaled f."""
    return 5e-4 if dtype == np.float32 else 1e-8


def over_keys(grad, x, count, **kwargs):
    run = jax.jit(jax.vmap(lambda key: grad(x, key=key, **kwargs)))
    return np.asarray(run(keys(count)), float)


def assert_mean(samples, expected, sigmas=4.5):
    """Each column's mean is within `sigmas` standard errors of `expected`."""
    samples, expected = np.asarray(samples, float), np.asarray(expected, float)
    allowed = sigmas * samples.std(axis=0) / len(samples) ** 0.5 + 1e-5 * np.abs(expected).max()
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), allowed + 1e-300)


class Recorded:
    """f, keeping every point at which it is evaluated, whether under `jit`, `vmap` or neither."""

    def __init__(self, f):
        self.f, self._points = f, []

    def __call__(self, x):
        jax.debug.callback(lambda x: self._points.append(np.asarray(x)), x)
        return self.f(x)

    @property
    def points(self):
        jax.effects_barrier()
        return np.array(self._points)


class Logged:
    """A host function that keeps the points it receives."""

    def __init__(self, fn):
        self.fn, self.points = fn, []

    def __call__(self, x, *args, **kwargs):
        self.points.append(np.array(x))
        return self.fn(x, *args, **kwargs)


def underivable(f):
    @jax.custom_jvp
    def wrapped(*args):
        return f(*args)

    @wrapped.defjvp
    def rule(primals, tangents):
        raise AssertionError("f was differentiated")

    return wrapped
