import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dependence_cases import (
    COV,
    MEAN,
    autoregressive,
    clayton_r,
    elliptical_r,
    equicorrelated,
    error,
    jacobian_of,
    others,
    solve_with,
    stick_breaking,
    tolerance,
    whole_stick,
)

from lpjax import dependence as dep


def clayton_draws(theta, d, n):
    rng = np.random.default_rng(0)
    return (1 + rng.exponential(size=(n, d)) / rng.gamma(1 / theta, size=(n, 1))) ** (-1 / theta)


def dirichlet_jacobian(x):
    return (np.eye(len(x)) - x[:, None]) / (1 - x)


def test_solver_on_clayton_draws(dtype):
    draws = clayton_draws(2.0, 4, 200).astype(dtype)
    jacobians = jax.jit(jax.vmap(dep.from_function(clayton_r(2.0), domain=(0, 1)).jacobian))(draws)
    for jacobian, u in zip(np.asarray(jacobians), draws.astype(float), strict=True):
        assert error(jacobian, np.outer(u * (1 - u**2), 1 / u) + np.diag(u**2)) < tolerance(dtype)


@pytest.mark.parametrize(
    "r, options, rank, dtype",
    [
        (stick_breaking, {"domain": (0, 1)}, 4, "float32"),
        (whole_stick, {"domain": (np.zeros(2), 1)}, 3, "float64"),
        (lambda j, x_j, z: (1 - x_j) * z / z.sum(), {"domain": (0, None)}, 3, "float32"),
    ],
    ids=["free", "simplex", "simplex with a redundant latent"],
    indirect=["dtype"],
)
@pytest.mark.filterwarnings("ignore:J is singular")
def test_solver_on_dirichlet_draws(r, options, rank, dtype):
    draws = np.random.default_rng(0).dirichlet([2, 3, 1.5, 1, 2][: rank + 1], 200)[:, :4]
    g = np.array([1.0, -2.0, 3.0, 0.5])
    solutions = jax.jit(jax.vmap(dep.from_function(r, **options).solve, (0, None)))(draws, g)
    for solution, x in zip(np.asarray(solutions), draws, strict=True):
        inverse = np.linalg.pinv(dirichlet_jacobian(x), rtol=1e-10)
        assert error(solution, inverse @ inverse.T @ g) < 10 * tolerance(dtype)


def test_list_of_functions_across_units():
    std = np.array([1e-3, 1.0, 1e3])
    cov, delta = COV * np.outer(std, std), std * [40.0, -25.0, 3.0]
    whole = elliptical_r(cov, std * MEAN, df=5.0)
    r = [lambda x_j, z, j=j: whole(j, x_j, z) for j in range(3)]
    matrix = 5 * cov + np.outer(delta, delta)
    jacobian = jacobian_of(dep.from_function(r), std * MEAN + delta)
    np.testing.assert_allclose(jacobian, matrix / np.diag(matrix), rtol=1e-4)


def test_upper_bounded_domain():
    model = dep.from_function(lambda j, x_j, z: x_j * jnp.log(2 - z), domain=(None, 2.0))
    assert error(jacobian_of(model, [0.5, 3.0]), [[1, 1 / 6], [6, 1]]) < 1e-5


def linear_r(cov):
    return lambda j, x_j, z: others(jnp.asarray(cov)[:, j], j) / jnp.asarray(cov)[j, j] * x_j + z


@jax.jit
def linear_solve(cov, x, g):
    r = linear_r(cov)
    inverse = lambda j, x: others(x, j) - r(j, x[j], 0.0)
    return dep.from_function(r, inverse=inverse).solve(x, g)


@pytest.mark.parametrize(
    "corr, std",
    [
        (equicorrelated(0.99, 100), np.ones(100)),
        (autoregressive(0.99, 100), np.ones(100)),
        (autoregressive(0.5, 100), np.logspace(-3, 3, 100)),
        (np.eye(100) + 0.49 * (np.eye(100, k=1) + np.eye(100, k=-1)), np.logspace(-3, 3, 100)),
    ],
)
def test_ill_conditioned_r_in_float32(corr, std):
    x, g = np.random.default_rng(0).normal(size=(2, 100))
    expected = std * np.linalg.solve(corr, np.linalg.solve(corr, std * g) / std**2)
    assert error(linear_solve(corr * np.outer(std, std), std * x, g), expected) < 1e-3


def test_one_way_link_across_units_is_not_mistaken_for_singular():
    model = dep.from_function([lambda x, z: 1e6 * x + z, lambda x, z: z])
    inverse = np.array([[1, 0], [-1e6, 1]])
    assert error(solve_with(model, [1.0, 3e6], [1.0, 2.0]), inverse @ inverse.T @ [1, 2]) < 1e-5


@pytest.mark.filterwarnings("ignore:J is singular")
def test_deterministic_relation_with_an_unused_z():
    model = dep.from_function(lambda j, x_j, z: x_j**3 if j == 0 else jnp.cbrt(x_j))
    assert (
        error(solve_with(model, [0.8, 0.512], [1.0, 2.0]), [0.269570081612, 0.140401084173]) < 1e-5
    )
    assert np.isnan(solve_with(model, [0.8, 0.513], [1.0, 2.0])).all()


def test_program_size_is_flat_in_d_when_j_may_be_traced():
    model = dep.from_function(share, domain=(0, 1))
    small, large = (str(jax.make_jaxpr(model.jacobian)(np.zeros(d))) for d in (5, 200))
    assert large.count(" = ") == small.count(" = ")


def test_first_and_second_derivatives_pass_through_the_solve(x64):
    def entry(t):
        r = lambda j, x_j, z: (1 - t * x_j) * z**2
        return dep.from_function(r, domain=(0, 1)).jacobian(jnp.stack([0.2, t]))[1, 0]

    truth = lambda t: -(t**2) / (1 - 0.2 * t)
    derivatives = lambda fn: jax.jit(lambda t: jax.jvp(jax.grad(fn), (t,), (1.0,)))(0.5)
    assert error(derivatives(entry), derivatives(truth)) < 1e-9


def test_a_new_model_sees_new_values_of_closed_over_variables():
    def r(j, x_j, z):
        return rho * x_j

    for rho in (0.25, 0.5):
        assert dep.from_function(r, latent_dim=0).jacobian([0.0, 0.0])[0, 1] == rho


def test_r_may_close_over_a_tracer_without_leaking_it():
    def jacobian(t):
        return dep.from_function(lambda j, x_j, z: t * x_j, latent_dim=0).jacobian([0.0, 0.0])

    with jax.checking_leaks():
        assert jax.jit(jacobian)(0.5)[0, 1] == 0.5


def share(j, x_j, z):
    return (1 - x_j) * z


def share_inverse(j, x):
    return others(x, j) / (1 - x[j])


def test_a_rank_lost_in_float32_is_reported():
    model = dep.from_function(share, inverse=share_inverse)
    with pytest.warns(RuntimeWarning, match="singular to float32"):
        assert error(model.solve([0.5, 0.5], [8.0, 0.0]), [1, -1]) < 1e-5
    with pytest.warns(RuntimeWarning, match="singular to float32"):
        jax.jit(jax.vmap(model.solve))(np.array([[0.5, 0.4], [0.5, 0.5]]), np.ones((2, 2)))
        jax.effects_barrier()
    with warnings.catch_warnings(action="error"):
        model.solve([0.5, 0.4], [8.0, 0.0])


def test_list_of_inverses_and_a_stated_rank():
    inverse = [lambda x: x[1] / (1 - x[0]), lambda x: x[0] / (1 - x[1])]
    x, g = np.array([0.2, 0.5]), np.array([1.0, 2.0])
    metric = dirichlet_jacobian(x).T @ dirichlet_jacobian(x)
    model = dep.from_function(share, inverse=inverse, rank=2)
    assert error(solve_with(model, x, g), np.linalg.solve(metric, g)) < 1e-5
    assert np.isnan(solve_with(model, [0.5, 0.5], g)).all()
    assert np.isnan(solve_with(dep.from_function(share, inverse=inverse, rank=1), x, g)).all()


@pytest.mark.parametrize(
    "r, options, x, message",
    [
        (share, {"domain": (0, 1)}, [0.7, 0.5], "No z in `domain`"),
        (share, {"inverse": share_inverse, "domain": (0, 1)}, [0.7, 0.5], "outside the support"),
        (share, {"inverse": lambda j, x: others(x, j)}, [0.2, 0.5], "does not invert"),
        (lambda j, x_j, z: jnp.sqrt(x_j), {"latent_dim": 0}, [0.0, 0.0], "no finite derivative"),
    ],
)
def test_failure_raises(r, options, x, message):
    model = dep.from_function(r, **options)
    with pytest.raises(ValueError, match=message):
        model.jacobian(x)


@pytest.mark.parametrize("r", [clayton_r(2.0), lambda j, x_j, z: x_j + (z - 1) ** 2 + 1])
def test_a_solve_that_cannot_converge_is_nan_under_jit(r):
    assert np.isnan(jacobian_of(dep.from_function(r), [0.3, 0.6])).all()


@pytest.mark.parametrize(
    "r, options, kind, message",
    [
        (lambda j, x_j, z: jnp.append(z, x_j), {}, ValueError, r"shape \(2,\).*shape \(3,\)"),
        (lambda j, x_j, z: x_j, {}, ValueError, r"returned shape \(\)"),
        ([lambda x_j, z: z] * 2, {}, ValueError, "2 variables"),
        (COV, {}, TypeError, "dependence.gaussian"),
        (share, {"inverse": 1.0}, TypeError, "`inverse`"),
        (share, {"domain": (1, 0)}, ValueError, "low < high"),
        (share, {"domain": 1.0}, TypeError, "pair"),
        (share, {"domain": (np.zeros(2), np.ones(3))}, ValueError, "one length"),
        (share, {"domain": (np.zeros(2), 1), "latent_dim": 1}, ValueError, "`latent_dim`"),
        (share, {"inverse": share_inverse, "latent_dim": 1}, ValueError, "returned 2 latent"),
        (share, {"rank": 4}, ValueError, "`rank`"),
    ],
)
def test_bad_arguments(r, options, kind, message):
    with pytest.raises(kind, match=message):
        dep.from_function(r, **options).jacobian([0.1, 0.2, 0.3])
