import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.optimize import Bounds, least_squares, rosen, rosen_hess
from support import Logged, point, relative_error, wavy

from lpjax import blackbox, lp_grad, lp_hessian, lp_hessian_estimate, lp_jacobian

pytestmark = pytest.mark.filterwarnings("error:The derivative")

X = np.array([0.5, 1.0, 2.0])


def scaled_error(found, exact):
    scale = np.sqrt(np.abs(np.diag(exact)))
    return np.max(np.abs(found - exact) / np.outer(scale, scale))


def test_mirrors_jax_for_trees_and_several_outputs(dtype):
    def f(tree, s):
        return {"v": jnp.sin(tree["a"]) * s**2, "w": wavy(tree["a"]) * jnp.exp(tree["b"])}, s

    args = {"a": point(2), "b": 0.5}, 2.0
    found, aux = jax.jit(lp_hessian(f, (0, 1), has_aux=True))(*args)
    exact, _ = jax.jit(jax.hessian(f, (0, 1), has_aux=True))(*args)
    describe = lambda tree: jax.tree.map(lambda a: (a.shape, a.dtype), tree)
    assert describe(found) == describe(exact) and aux == 2
    assert relative_error(found, exact) < (3e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("unit", [[1, 1, 1], [1e-6, 1, 1e6]])
@pytest.mark.parametrize("x", [X, np.array([0.0, 1, -1])])
def test_each_entry_in_any_units(x, unit):
    fn = Logged(lambda x: rosen(x / unit) + np.exp(np.sum(x / unit)))
    found = lp_hessian(blackbox(fn))(x * unit)
    assert scaled_error(found * np.outer(unit, unit), rosen_hess(x) + np.exp(x.sum())) < 1e-6
    assert np.array_equal(found, found.T) and len(fn.points) <= 13 + 20 * 3


def test_an_offset_noise_and_straight_axes():
    found = jax.jit(jax.vmap(lp_hessian(lambda x: 1e4 + x @ x)))(jnp.array([[0.3, 0.7]]))
    np.testing.assert_allclose(found[0], 2 * np.eye(2), atol=0.01)
    rng = np.random.default_rng(0)
    noisy = blackbox(lambda x: rosen(x) + 1e-6 * rng.normal())
    assert scaled_error(lp_hessian(noisy)(X), rosen_hess(X)) < 1e-3
    bilinear = lp_hessian(blackbox(lambda x: np.sin(x[0]) * x[1] + x[2]))(X * [1, 0, 1])
    np.testing.assert_allclose(
        bilinear, np.cos(0.5) * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]), atol=1e-6
    )


def test_bounds_and_a_given_step():
    fn, low, high = Logged(rosen), np.array([0.5, 0, 2]), np.array([1, 1, 2])
    exact = rosen_hess(X) * np.outer(low < high, low < high)
    np.testing.assert_allclose(lp_hessian(blackbox(fn), bounds=(low, high))(X), exact, rtol=1e-5)
    assert np.all((low <= fn.points) & (fn.points <= high))
    fn.points.clear()
    assert scaled_error(lp_hessian(blackbox(fn), h=1e-4)(X), rosen_hess(X)) < 1e-6
    assert len(fn.points) == 13


def test_a_kink_is_reported():
    with pytest.warns(RuntimeWarning, match=r"x\[1\] is unreliable"):
        lp_hessian(blackbox(lambda x: x @ x + abs(x[1] - 1)))(X)


MODELS = {
    "logit": (special.expit, lambda z, y: np.logaddexp(0, z) - y * z),
    "probit": (special.ndtr, lambda z, y: -special.log_ndtr((2 * y - 1) * z)),
    "poisson": (np.exp, lambda z, y: np.exp(z) - y * z),
}


@pytest.mark.parametrize("name", MODELS)
def test_standard_errors_with_unscaled_covariates(name):
    rng, (mean, loss) = np.random.default_rng(0), MODELS[name]
    data = np.column_stack([np.ones(500), rng.uniform(2000, 2020, 500), rng.normal(5e4, 1e4, 500)])
    b = pd.Series({"one": -101.0, "year": 0.05, "income": 1e-5})
    z = data @ b
    y = rng.poisson(mean(z)) if name == "poisson" else rng.random(500) < mean(z)
    mills = stats.norm.pdf(z) / special.ndtr(signed := (2 * y - 1) * z)
    weights = {"logit": mean(z) * mean(-z), "probit": mills * (mills + signed), "poisson": mean(z)}
    exact, fn = data.T * weights[name] @ data, Logged(lambda b: loss(data @ b, y).sum())

    found = lp_hessian_estimate(blackbox(fn))(b)
    assert found.status == "ok" and found.evaluations == len(fn.points)
    assert list(found.covariance.index) == list(found.covariance.columns) == list(b.index)
    variances = np.diag(np.linalg.inv(exact))
    np.testing.assert_allclose(np.diag(found.covariance) ** 0.5, variances**0.5, rtol=1e-4)
    assert np.all(np.abs(found.hessian - exact) < 4 * found.error)
    assert scaled_error(exact + found.error.to_numpy(), exact) < 1e-4
    np.testing.assert_allclose(found.grad, lp_grad(blackbox(fn))(b), rtol=1e-4)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x[0] ** 2 - x[1] ** 2 + x[2] ** 2,
        lambda x: np.exp(x[0] + x[1]) + x[2] ** 2,
        lambda x: x[0] ** 2 + x[1] ** 2,
        lambda x: (x[0] + x[1]) ** 2 + (x[0] - x[1] + 0.5) ** 4 + x[2] ** 2,
    ],
    ids=["saddle", "collinear", "unused", "quartic"],
)
def test_no_plausible_variances_without_a_minimum(fn):
    found = lp_hessian_estimate(blackbox(fn))(X)
    assert found.status == "not positive definite" and np.all(np.isnan(found.covariance))


# The data fix a·b, a/b, a·eᵇ, a² + b² or aᵇ, and so neither a nor b.
UNDETERMINED = [
    lambda p, t: p[0] * p[1] * t,
    lambda p, t: p[2] * np.exp(-p[0] / p[1] * t),
    lambda p, t: p[0] * np.exp(p[1] + p[2] * t),
    lambda p, t: np.hypot(p[0], p[1]) * t + p[2],
    lambda p, t: abs(p[0]) ** p[1] * np.sin(t),
]


DETERMINED = [
    (lambda p, t: p[0] * np.exp(-p[1] * t) + p[2], 3),
    (lambda p, t: p[0] * t / (p[1] + t), 2),
]


def fitted(model, d, seed, noise=0.0):
    """The estimate where `least_squares` stops, from a random start and at a random tolerance."""
    rng, t = np.random.default_rng(seed), np.linspace(0.1, 2, 30)
    y = model(np.array([2.0, 1.5, 1.2]), t) + 0.05 * rng.normal(size=30)
    residuals = lambda p: (model(p, t) - y) / 0.05
    best = least_squares(residuals, rng.uniform(1.2, 2.5, d), ftol=10 ** rng.uniform(-10, -5)).x
    loss = lambda p: np.sum(residuals(p) ** 2) / 2 + noise * rng.normal()
    return lp_hessian_estimate(blackbox(loss))(best)


def test_parameters_that_the_data_cannot_determine_are_never_ok():
    cases = zip(UNDETERMINED, [2, 3, 3, 3, 2], strict=True)
    found = {str(fitted(model, d, seed).status) for model, d in cases for seed in range(60)}
    assert found == {"not stationary", "not positive definite"}
    assert all(fitted(*case, seed).status == "ok" for case in DETERMINED for seed in range(10))


@pytest.mark.parametrize("noise", [1e-5, 1e-3])
def test_a_noisy_loss_has_standard_errors_at_its_minimum(noise):
    """There the cubic term outweighs the linear one, and must not pass for noise."""
    cases = [(*case, seed) for case in DETERMINED for seed in range(20)]
    found = [(fitted(*case, noise), fitted(*case)) for case in cases]
    ratios = [np.diag(a.covariance) / np.diag(b.covariance) for a, b in found if a.status == "ok"]
    assert len(ratios) >= 0.75 * len(cases)
    np.testing.assert_allclose(np.concatenate(ratios) ** 0.5, 1, atol=0.1)


def test_a_gradient_counts_by_how_far_it_would_move_the_curvature():
    """Newton's step from x takes the curvature eˣ of eˣ − x to about 1 − x times that."""
    statuses = jax.jit(jax.vmap(lp_hessian_estimate(lambda x: jnp.exp(x) - x)))
    found = statuses(jnp.array([0.0, 0.15, -0.15, 0.5, -0.5])).status
    assert list(found == "not stationary") == [False, False, False, True, True]
    assert lp_hessian_estimate(blackbox(lambda x: x @ x))(1e3 * X).status == "ok"


@pytest.mark.parametrize("fixed", [[0], [1], [0, 2], [0, 1, 2]])
def test_fixed_parameters_have_no_variance_and_leave_the_others_alone(fixed):
    curvature = np.array([[4, 1, 0.5], [1, 3, 1], [0.5, 1, 2]]) * np.outer(*[[1e-3, 1, 1e3]] * 2)
    # The fixed ones need not be at their best.
    slope, free = np.isin(range(3), fixed) * 1.0, np.ix_(*[np.setdiff1d(range(3), fixed)] * 2)
    fn = Logged(lambda x: (x - X) @ curvature @ (x - X) / 2 + slope @ x)
    box = Bounds(np.where(slope, X, -9), np.where(slope, X, 9))
    found, exact = lp_hessian_estimate(blackbox(fn), bounds=box)(X), np.zeros((3, 3))
    exact[free] = np.linalg.inv(curvature[free])
    np.testing.assert_allclose(found.covariance, exact, rtol=1e-4)
    assert found.status == "ok" and np.all(np.array(fn.points)[:, fixed] == X[fixed])


@pytest.mark.parametrize("bounds", [(-1e6, 1e6), (-np.inf, np.inf), ([-1e4, 0], None)])
def test_bounds_that_no_probe_meets_change_nothing(bounds):
    design = np.column_stack([np.ones(20), np.arange(2000.0, 2020)])
    y = design @ [-990, 0.5] + np.sin(np.arange(20) ** 2)
    best, f = np.linalg.lstsq(design, y)[0], blackbox(lambda b: np.sum((design @ b - y) ** 2) / 2)
    plain, found = lp_hessian_estimate(f)(best), lp_hessian_estimate(f, bounds=bounds)(best)
    np.testing.assert_array_equal(found.covariance, plain.covariance)
    np.testing.assert_allclose(found.covariance, np.linalg.inv(design.T @ design), rtol=1e-5)
    assert found.status == "ok" and found.evaluations == plain.evaluations


def test_a_minimum_on_a_bound_is_stationary_and_no_probe_leaves():
    fn = Logged(lambda x: np.exp(x[0]) + (x[1] - x[0] - 1) ** 2)
    found = lp_hessian_estimate(blackbox(fn), bounds=(0, None))(np.array([0.0, 1.0]))
    np.testing.assert_allclose(found.covariance, np.linalg.inv([[3, -2], [-2, 2]]), rtol=1e-5)
    assert found.status == "ok" and np.min(fn.points) == 0


def test_nested_estimators_keep_float64():
    unit = np.array([1e-4, 1, 1e3])
    found = lp_jacobian(lp_grad(blackbox(lambda x: rosen(x / unit))))(X * unit)
    assert found.dtype == np.float64
    assert scaled_error(found * np.outer(unit, unit), rosen_hess(X)) < 1e-5


@pytest.mark.parametrize("options", [{"N": 2}, {"L": 4}, {"p": 2}, {"on_failure": "drop"}])
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(TypeError, match=f"`{next(iter(options))}` does not apply"):
        lp_hessian(jnp.sum, **options)


@pytest.mark.parametrize("jump", [1e-11, 1e-9, 1e-7])
@pytest.mark.parametrize("beside", [1e-7, 1e-6, 1e-4])
def test_a_tiny_jump_beside_a_minimum_spoils_no_other_input(jump, beside):
    f = blackbox(lambda t: 50 * (t[0] - 1) ** 2 + (t[1] - 2) ** 2 / 2 + jump * (t[0] < 1.00001))
    found = lp_hessian_estimate(f)(np.array([1.00001 + beside, 2]))
    np.testing.assert_allclose(np.diag(found.covariance) ** 0.5, [0.1, 1], rtol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_guess_is_let_pass():
    found = lp_hessian(blackbox(rosen))(X, guess=X)
    np.testing.assert_allclose(found, rosen_hess(X), rtol=1e-4, atol=1e-2)
