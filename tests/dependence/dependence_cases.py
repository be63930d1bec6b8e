"""Explicit dependency functions and high-precision answers, independent of the code under test."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

COV = np.array([[1.0, 1.0, -0.15], [1.0, 4.0, 0.2], [-0.15, 0.2, 0.25]])
MEAN = np.array([0.5, -1.0, 2.0])
CORR = np.array([[1.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.0]])


_jacobian = jax.jit(lambda model, x: model.jacobian(x))
_solve = jax.jit(lambda model, x, g: model.solve(x, g))


def jacobian_of(model, x):
    return np.asarray(_jacobian(model, np.asarray(x, float)))


def solve_with(model, x, g):
    return np.asarray(_solve(model, np.asarray(x, float), np.asarray(g, float)))


def error(actual, expected):
    expected = np.asarray(expected, float)
    assert np.shape(actual) == expected.shape
    return np.linalg.norm(np.asarray(actual, float) - expected) / np.linalg.norm(expected)


def tolerance(dtype):
    return 3e-5 if dtype == np.float32 else 1e-10


def exact_solve(jacobian, g, rank=None):
    """pinv(JᵀJ) g to 80 digits, given a function that builds J from mpmath numbers."""
    with mpmath.workdps(80):
        _, values, vt = mpmath.svd_r(mpmath.matrix(jacobian()))
        g = mpmath.matrix([float(v) for v in g])
        terms = [vt[k, :].T * (vt[k, :] * g)[0] / values[k] ** 2 for k in range(rank or len(g))]
        return np.array([float(v) for v in sum(terms[1:], terms[0])])


def exact(array):
    return np.vectorize(lambda v: mpmath.mpf(float(v)), otypes=[object])(array)


def autoregressive(rho, d):
    return rho ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))


def equicorrelated(rho, d):
    return rho + (1 - rho) * np.eye(d)


def others(x, j):
    return jnp.delete(x, j, assume_unique_indices=True)


def insert(rest, j, x_j):
    return jnp.insert(rest, j, x_j)


def elliptical_r(cov, mean, df=None):
    """Gaussian, or Student t with `df`. It needs a Python j."""

    def r(j, x_j, z):
        rest = np.delete(np.arange(len(cov)), j)
        slope = cov[rest, j] / cov[j, j]
        root = np.linalg.cholesky(cov[np.ix_(rest, rest)] - np.outer(slope, cov[j, rest]))
        delta = x_j - float(mean[j])
        width = 1.0 if df is None else jnp.sqrt((df + delta**2 / float(cov[j, j])) / (df + 1))
        return mean[rest] + slope * delta + width * (root @ z)

    return r


def clayton_r(theta):
    """The conditional quantile construction, with z uniform on the unit cube."""

    def r(j, u_j, z):
        k = jnp.arange(1, z.size + 1, dtype=z.dtype)
        growth = -theta / (1 + k * theta) * jnp.log(z)
        totals = u_j**-theta * jnp.exp(jnp.cumsum(growth) - growth)
        return (1 + totals * jnp.expm1(growth)) ** (-1 / theta)

    return r


def stick_breaking(j, x_j, z):
    """Free Dirichlet variables, with z in the unit cube."""
    left = jnp.concatenate([jnp.ones(1, z.dtype), jnp.cumprod(1 - z)[:-1]])
    return (1 - x_j) * z * left


def whole_stick(j, x_j, z):
    """Dirichlet variables on the simplex, from d − 2 latent variables."""
    return stick_breaking(j, x_j, jnp.concatenate([z, jnp.ones(1, z.dtype)]))


def jacobian_from(r, j, x_j, z):
    """The point that r generates, and column j of J there by forward differentiation."""
    x, column = jax.jvp(lambda t: insert(r(j, t, z), j, t), (x_j,), (jnp.ones_like(x_j),))
    return x, column
