import json
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dependence_cases import (
    CORR,
    COV,
    MEAN,
    autoregressive,
    clayton_r,
    elliptical_r,
    equicorrelated,
    error,
    exact,
    exact_solve,
    jacobian_from,
    jacobian_of,
    solve_with,
    stick_breaking,
    tolerance,
    whole_stick,
)
from jax.scipy import special, stats

from lpjax import dependence as dep

EXPECTED = json.loads(pathlib.Path(__file__).with_name("expected.json").read_text())
LOGNORMAL = (
    lambda x: stats.norm.cdf(jnp.log(x), 0.2, 0.6),
    lambda x: stats.norm.pdf(jnp.log(x), 0.2, 0.6) / x,
)
MARGINALS = [LOGNORMAL, dep.marginal(stats.uniform, 1, 4), dep.marginal(stats.expon, scale=0.5)]
MODELS = {
    "gaussian": dep.gaussian(COV),
    "student_t": dep.student_t(5, MEAN, COV),
    "gaussian_copula": dep.gaussian_copula(CORR, MARGINALS),
    "dirichlet_free": dep.dirichlet(),
    "simplex_singular": dep.dirichlet(),
    "clayton_2d": dep.clayton(2.0),
    "independent_blocks": dep.blocks(dep.gaussian(COV[:2, :2]), dep.clayton(2, dim=2), None),
    "cubic": dep.from_function([lambda x, z: x**3, lambda x, z: jnp.cbrt(x)], latent_dim=0),
}


@pytest.mark.each_value_once
@pytest.mark.parametrize("name", EXPECTED)
def test_tabulated_values(name, dtype):
    case, model = EXPECTED[name], MODELS[name]
    jacobian = np.array(case["J"])
    everything = jax.jit(lambda x, g: (model.jacobian(x), model.metric(x), model.solve(x, g)))
    matrix, metric, solution = everything(case["x"], case["nabla_f"])
    assert error(matrix, jacobian) < tolerance(dtype)
    assert error(metric, jacobian.T @ jacobian) < tolerance(dtype)
    assert solution.dtype == dtype
    assert error(solution, case["dependent_grad"]) < tolerance(dtype)


def copula_r(j, x_j, z):
    to_score = [
        lambda x: (jnp.log(x) - 0.2) / 0.6,
        lambda x: special.ndtri((x - 1) / 4),
        lambda x: special.ndtri(-jnp.expm1(-2 * x)),
    ]
    from_score = [
        lambda y: jnp.exp(0.2 + 0.6 * y),
        lambda y: 1 + 4 * special.ndtr(y),
        lambda y: -jnp.log(special.ndtr(-y)) / 2,
    ]
    del from_score[j]
    scores = elliptical_r(CORR, np.zeros(3))(j, to_score[j](x_j), z)
    return jnp.stack([quantile(y) for quantile, y in zip(from_score, scores, strict=True)])


def exponential_clayton_r(j, x_j, z):
    return -jnp.log1p(-clayton_r(1.5)(j, -jnp.expm1(-x_j), z))


@pytest.mark.parametrize(
    "model, r, x_j, z",
    [
        (MODELS["gaussian"], elliptical_r(COV, MEAN), 0.7, [0.3, -1.2]),
        (MODELS["student_t"], elliptical_r(COV, MEAN, 5.0), 0.7, [0.3, -1.2]),
        (MODELS["gaussian_copula"], copula_r, 1.4, [0.3, -1.2]),
        (dep.dirichlet(), stick_breaking, 0.3, [0.4, 0.7]),
        (dep.dirichlet(), whole_stick, 0.3, [0.4]),
        (dep.clayton(2.0), clayton_r(2.0), 0.3, [0.4, 0.7]),
        (dep.clayton(-0.3), clayton_r(-0.3), 0.3, [0.4, 0.7]),
        (dep.clayton(1.5, stats.expon), exponential_clayton_r, 1.3, [0.4, 0.7]),
    ],
)
def test_closed_form_is_the_derivative_of_an_explicit_r(model, r, x_j, z, x64):
    generate = jax.jit(lambda x_j, z: [jacobian_from(r, j, x_j, z) for j in range(3)])
    for j, (x, column) in enumerate(generate(x_j, np.array(z))):
        assert error(jacobian_of(model, x)[:, j], column) < 1e-12


def gaussian_answer(corr, std, g):
    return std * np.linalg.solve(corr, np.linalg.solve(corr, std * g) / std**2)


HARD = {
    "equal correlations": (equicorrelated(0.99, 100), np.ones(100)),
    "autoregressive": (autoregressive(0.99, 100), np.ones(100)),
    "units": (autoregressive(0.5, 100), np.logspace(-3, 3, 100)),
}


@jax.jit
def traced_gaussian_solve(cov, g):
    return dep.gaussian(cov).solve(g, g)


@pytest.mark.parametrize("name", HARD)
def test_ill_conditioned_gaussian_in_float32(name):
    corr, std = HARD[name]
    cov = (corr * np.outer(std, std)).astype(np.float32)
    model = dep.gaussian(cov)
    for g in (np.random.default_rng(0).normal(size=100), np.linspace(1, 2, 100)):
        expected = gaussian_answer(corr, std, g)
        assert error(model.solve(g, g), expected) < 1e-3
        assert error(traced_gaussian_solve(cov, g), expected) < 1e-3


@pytest.mark.parametrize("stored", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1.0, 0.3, -2e-12])
def test_gradient_along_the_dominant_direction(size, stored):
    g = np.full(100, size)
    solution = dep.gaussian(equicorrelated(0.99, 100).astype(stored)).solve(g, g)
    assert error(solution, g / (1 + 99 * 0.99) ** 2) < 1e-3


def test_float64_covariance_keeps_its_rank_at_a_float32_point():
    corr, g = equicorrelated(1 - 1e-8, 3), np.array([1.0, 2.0, 4.0])
    assert error(dep.gaussian(corr).solve(g, g), gaussian_answer(corr, np.ones(3), g)) < 1e-5


FACTOR = np.array([[1.0, 0.0], [0.5, 1.0], [1.0, -2.0], [-0.25, 0.5]])


@pytest.mark.each_value_once
@pytest.mark.parametrize("std", [np.ones(4), 2.0 ** np.array([-10, 10, 0, 3])])
@pytest.mark.parametrize("family", ["gaussian", "student_t", "gaussian_copula"])
def test_singular_matrix_gives_the_generalised_inverse(family, std, dtype):
    root = std[:, None] * FACTOR
    cov, x, g = root @ root.T, root @ [0.5, -0.25], np.array([1.0, 2.0, 3.0, -1.0])
    sd = np.sqrt(np.diag(cov))
    if family == "gaussian":
        model, matrix = dep.gaussian(cov), cov
    elif family == "student_t":
        model, matrix = dep.student_t(4, 0, cov), 4 * cov + np.outer(x, x)
    else:
        laws = dep.marginal(stats.norm, scale=sd)
        model, matrix = dep.gaussian_copula(cov / np.outer(sd, sd), laws), cov
    expected = exact_solve(lambda: exact(matrix) / exact(np.diag(matrix)), g, rank=2)
    assert error(solve_with(model, x, g), expected) < 10 * tolerance(dtype)
    if family != "gaussian":
        assert np.isnan(solve_with(model, x + sd * [0.1, 0, 0, 0], g)).all()


@pytest.mark.parametrize("offset", [[3e3, 0.5, -0.2], [2e3, -5e3, 1e3], [0.0, 0.0, 0.0]])
def test_student_t_far_in_the_tails(offset):
    x, g = np.float32(MEAN + offset), [1.0, 2.0, 3.0]

    def jacobian():
        delta = exact(x) - exact(MEAN)
        matrix = 5 * exact(COV) + np.outer(delta, delta)
        return matrix / np.diag(matrix)

    assert error(solve_with(MODELS["student_t"], x, g), exact_solve(jacobian, g)) < 1e-3


def test_student_t_with_infinite_df_is_gaussian():
    case = EXPECTED["gaussian"]
    solution = solve_with(dep.student_t(np.inf, MEAN, COV), case["x"], case["nabla_f"])
    assert error(solution, case["dependent_grad"]) < 1e-5


@pytest.mark.parametrize("u", [[0.01, 0.012, 0.02], [0.003, 0.5, 0.9], [0.99999, 0.5, 0.999]])
def test_clayton_where_its_jacobian_is_nearly_singular(u):
    u, g = np.float32(u), [1.0, 2.0, 3.0]

    def jacobian():
        v = exact(u)
        return np.outer(v * (1 - v**4), 1 / v) + np.diag(v**4)

    assert error(solve_with(dep.clayton(4.0), u, g), exact_solve(jacobian, g)) < 1e-4


def test_simplex_with_one_dominant_share():
    x, g = np.float32([1 - 3e-6, 1e-6, 2e-6]), [1.0, 2.0, 4.0]

    def jacobian():
        v = exact(x) / sum(exact(x))
        return (np.eye(3) - v[:, None]) / (1 - v)

    assert error(solve_with(dep.dirichlet(), x, g), exact_solve(jacobian, g, rank=2)) < 1e-5


def test_free_shares_that_leave_almost_nothing():
    x, g = np.float32([0.1, 0.7, 0.19999]), [1.0, 2.0, 4.0]
    expected = exact_solve(lambda: (np.eye(3) - exact(x)[:, None]) / (1 - exact(x)), g)
    assert error(solve_with(dep.dirichlet(), x, g), expected) < 1e-5


def test_simplex_can_be_stated_for_rounded_data(x64):
    case = EXPECTED["simplex_singular"]
    solution = solve_with(dep.dirichlet(simplex=True), [0.2, 0.3, 0.499999], case["nabla_f"])
    assert error(solution, case["dependent_grad"]) < 1e-4
    with pytest.raises(ValueError, match="may or may not"):
        dep.dirichlet().jacobian([0.2, 0.3, 0.499999])


def pair(rho):
    return [[1, rho], [rho, 1]]


BUILDERS = {
    "singular": lambda t: dep.gaussian([[1.0, t], [t, t * t]]),
    "student_t": lambda t: dep.student_t(10 * t, t, pair(t)),
    "gaussian_copula": lambda t: dep.gaussian_copula(pair(0.5), dep.marginal(stats.expon, 0, t)),
    "clayton": lambda t: dep.blocks(([1, 0], dep.clayton(t))),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_traced_parameters_under_jit_vmap_and_grad(name, x64):
    x, g, ts = np.array([0.3, 0.6]), np.array([1.0, 2.0]), np.array([0.25, 0.5])
    fn = lambda t: BUILDERS[name](t).solve(x + t / 10, g)[0]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fn)))(ts)
    host = lambda t: solve_with(BUILDERS[name](t), x + t / 10, g)[0]
    assert error(values, [host(t) for t in ts]) < 1e-12
    assert error(slopes, [(host(t + 1e-6) - host(t - 1e-6)) / 2e-6 for t in ts]) < 1e-7


def test_bad_traced_parameters_give_nan():
    @jax.jit
    def solve(cov, df, theta):
        models = dep.gaussian(cov), dep.student_t(df, 0.0, np.eye(2)), dep.clayton(theta)
        return [model.solve([0.3, 0.6], [1.0, 2.0]) for model in models]

    assert np.isfinite(solve(np.eye(2), 3.0, 1.0)).all()
    for cov in ([[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[-1, 0], [0, 1]]):
        assert np.isnan(solve(np.array(cov, float), -30.0, -2.0)).all()


def test_rebuilt_models_do_not_recompile(caplog):
    def call(t):
        copula = dep.clayton(t, dep.marginal(stats.laplace, scale=t), dim=2)
        dep.blocks(dep.gaussian(pair(t)), copula).jacobian([t, 0.6, 0.1, 0.2])

    call(0.3)
    with jax.log_compiles():
        call(0.4)
        assert not caplog.records
        jax.jit(lambda: 0)()
        assert caplog.records


def test_a_constant_matrix_is_not_factored_at_a_call():
    for name in ("gaussian", "student_t", "gaussian_copula"):
        program = jax.jit(MODELS[name].solve).lower(MEAN, MEAN).as_text()
        assert "lapack" not in program
    assert "lapack" in jax.jit(lambda cov: dep.gaussian(cov).solve(MEAN, MEAN)).lower(COV).as_text()


def test_a_used_model_can_be_pickled():
    model = MODELS["student_t"]
    expected = model.jacobian(MEAN)
    assert error(pickle.loads(pickle.dumps(model)).jacobian(MEAN), expected) == 0


@pytest.mark.parametrize(
    "model, x, message",
    [
        (dep.dirichlet(), [0.5, -0.1], r"positive.*x\[1\] = -0.1"),
        (dep.dirichlet(), [0.5, 0.6], "at most 1"),
        (dep.dirichlet(simplex=True), [0.5, 0.4], "simplex=True"),
        (dep.dirichlet(simplex=False), [0.5, 0.5], "simplex=False"),
        (dep.clayton(2.0), [0.5, 1.2], r"outside the support.*x\[1\]"),
        (dep.clayton(2.0), [0.0, 0.5], r"outside the support.*x\[0\]"),
        (dep.clayton(-0.5), [0.1, 0.1], "negative `theta`"),
        (dep.clayton(-0.6), [0.9, 0.9, 0.9], "d = 3"),
        (dep.gaussian_copula(CORR, stats.expon), [1, 2, -3], r"outside the support.*x\[2\]"),
        (dep.student_t(3, 0, np.ones((2, 2))), [1.0, 2.0], "breaks that relation"),
        (MODELS["gaussian"], [0.0, np.nan, 0.0], "finite"),
    ],
)
def test_outside_the_support(model, x, message):
    with pytest.raises(ValueError, match=message):
        model.jacobian(x)


def test_only_the_bad_point_of_a_batch_is_nan():
    jacobians = jax.jit(jax.vmap(dep.dirichlet().jacobian))(np.array([[0.2, 0.5], [0.7, 0.5]]))
    assert np.isfinite(jacobians[0]).all() and np.isnan(jacobians[1]).all()


@pytest.mark.parametrize(
    "call, kind, message",
    [
        (lambda: dep.gaussian([[1, 2], [2, 1]]), ValueError, "`cov`.*semi-definite"),
        (lambda: dep.gaussian([[1e6, 2], [2, 1e-6]]), ValueError, "`cov`.*semi-definite"),
        (lambda: dep.gaussian([[1, 0.5], [0.2, 1]]), ValueError, "`cov`.*symmetric"),
        (lambda: dep.gaussian([[1, 0], [0, 0]]), ValueError, "positive diagonal"),
        (lambda: dep.gaussian([[1, np.nan], [np.nan, 1]]), ValueError, "finite"),
        (lambda: dep.gaussian([1.0, 2.0]), ValueError, "square"),
        (lambda: dep.gaussian(1j * np.eye(2)), TypeError, "real"),
        (lambda: dep.gaussian([[1.0, 0.0], [1.0]]), TypeError, "`cov`"),
        (lambda: dep.student_t(0, MEAN, COV), ValueError, "`df`"),
        (lambda: dep.student_t(3, MEAN[:2], COV), ValueError, "`mean`"),
        (lambda: dep.gaussian_copula(COV, stats.norm), ValueError, "`corr`.*ones"),
        (lambda: dep.clayton(-1.5), ValueError, "`theta`"),
        (lambda: dep.clayton([1.0, 2.0]), ValueError, "scalar"),
        (lambda: dep.dirichlet(dim=2.0), TypeError, "`dim`"),
        (lambda: dep.dirichlet(simplex="yes"), TypeError, "`simplex`"),
        (lambda: dep.gaussian(COV).jacobian([0.0, 0.0]), ValueError, "3 variables.*given 2"),
        (lambda: dep.gaussian(COV).solve(MEAN, [1.0]), ValueError, "`g`"),
        (lambda: dep.dirichlet().jacobian(np.full((2, 2), 0.1)), ValueError, "vmap"),
    ],
)
def test_bad_arguments(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
