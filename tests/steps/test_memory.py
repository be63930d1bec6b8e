"""`remember=True` and `previous=`: fewer evaluations, the same accuracy, and a search when due."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import Logged, noisy, relative_error

import lpjax
from lpjax import blackbox, lp_estimate, lp_grad, lp_jacobian, lp_transform

pytestmark = pytest.mark.filterwarnings("ignore:The derivative")

D = 6
X, BUDGET = np.linspace(0.4, 1.1, D), 3 * D + 5
PATH = [X + 0.01 * n for n in range(12)]
T = np.linspace(0, 5, 40)
TRUTH = np.array([2, 0.5, 1.3, 0.7, 0.2, 1])


def sines(x):
    return np.sin(x).sum()


def curve(p):
    return p[0] * np.exp(-p[1] * T) + p[2] * np.sin(p[3] * T + p[4]) + p[5] * T / 5


def misfit(p):
    return np.sum((curve(p) - curve(TRUTH)) ** 2)


def in_float32(f):
    return lambda x: float(np.float32(f(np.float64(np.float32(x)))))


def costs_and_errors(fn, grad, points=PATH, exact=np.cos):
    costs, errors = [], []
    for x in points:
        fn.points.clear()
        errors.append(relative_error(np.asarray(grad(x)), exact(x)))
        costs.append(len(fn.points))
    return np.array(costs), np.array(errors)


IDENTITY = lpjax.dependence.gaussian(np.eye(D))
FRONTS = {
    "grad": lambda f: lp_grad(f, remember=True),
    "value_and_grad": lambda f: (
        (g := lpjax.lp_value_and_grad(f, remember=True)) and (lambda x: g(x)[1])
    ),
    "estimate": lambda f: (g := lp_estimate(f, remember=True)) and (lambda x: g(x).grad),
    "dependent": lambda f: lpjax.dependent_grad(f, IDENTITY, remember=True),
    "differentiable": lambda f: jax.grad(lpjax.differentiable(f, remember=True)),
    "adaptive": lambda f: lp_grad(f, h="adaptive", remember=True),
    "bounds": lambda f: lp_grad(f, bounds=(X, None), remember=True),
    "jit": lambda f: jax.jit(lp_grad(f, remember=True)),
}


@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
def test_later_gradients_are_cheap_and_as_good(front):
    costs, errors = [], []
    for seed in range(4):
        fn = Logged(noisy(sines, 1e-6, seed))
        found = costs_and_errors(fn, front(blackbox(fn, output=0.0)))
        assert found[0][0] > 2 * BUDGET
        costs, errors = [*costs, *found[0][1:]], [*errors, *found[1]]
    assert np.mean(costs) <= BUDGET and max(errors) < 5e-3 and np.median(errors) < 5e-4


@pytest.mark.parametrize("pattern", [None, np.eye(D)], ids=["dense", "pattern"])
def test_jacobians(pattern):
    rng = np.random.default_rng(0)
    fn = Logged(lambda x: np.sin(x) + 1e-6 * rng.normal(size=D))
    jacobian = lp_jacobian(blackbox(fn), pattern=pattern, remember=True)
    costs, errors = costs_and_errors(fn, jacobian, exact=lambda x: np.diag(np.cos(x)))
    assert costs[1:].mean() <= (BUDGET if pattern is None else 12) and errors.max() < 2e-3


def test_a_batch_has_a_memory_for_each_member():
    fn = Logged(noisy(sines, 1e-6))
    grad = jax.vmap(lp_grad(blackbox(fn), remember=True))
    costs, errors = costs_and_errors(fn, grad, [np.stack([x, -x]) for x in PATH])
    assert costs[1:].mean() <= 2 * BUDGET and errors.max() < 2e-3


@pytest.mark.parametrize("spoil", [in_float32, lambda f: noisy(f, 1e-6)], ids=["float32", "noise"])
def test_a_minimisation_ends_as_near_for_far_less(spoil):
    def minimised(**options):
        fn = Logged(spoil(misfit))
        f = blackbox(fn)
        found = scipy.optimize.minimize(
            f, 1.3 * TRUTH, jac=lp_grad(f, **options), method="L-BFGS-B"
        )
        return misfit(found.x), (len(fn.points) - found.nfev) / found.njev

    with pytest.warns(UserWarning, match="remember=True") as caught:
        plain, plain_cost = minimised()
    assert sum("remember=True" in str(each.message) for each in caught) == 1
    loss, cost = minimised(remember=True)
    assert loss < max(10 * plain, 1e-5) and cost < min(plain_cost / 4, 1.3 * BUDGET)


def test_it_costs_nothing_on_an_exact_function_and_changes_nothing_unless_asked():
    fn = Logged(sines)
    plain, remembering = (
        costs_and_errors(fn, lp_grad(blackbox(fn), remember=flag)) for flag in (False, True)
    )
    np.testing.assert_array_equal(plain, remembering)
    rounded = blackbox(lambda x: round(sines(x), 6))
    (grad := lp_grad(rounded))(X)
    np.testing.assert_array_equal(grad(PATH[1]), lp_grad(rounded)(PATH[1]))


class Changing:
    level, frequency = 1e-8, 1.0

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, x):
        return sines(self.frequency * x) / self.frequency + self.level * self.rng.normal()


@pytest.mark.parametrize(
    ("change", "first_level", "calls", "tolerance"),
    [
        ({"level": 1e-4}, 1e-10, 1, 0.02),
        ({"frequency": 300.0}, 1e-6, 1, 0.02),
        ({"level": 0.0}, 1e-4, 10, 1e-7),
    ],
    ids=["noisier", "sharper", "quieter"],
)
def test_it_searches_again_when_f_changes(change, first_level, calls, tolerance):
    errors = []
    for seed in range(20):
        (fn := Changing(seed)).level = first_level
        grad = lp_grad(blackbox(fn), remember=True)
        grad(X), grad(PATH[1])
        vars(fn).update(change)
        for n in range(calls):
            found = grad(x := PATH[2] + 1e-4 * n)
        errors.append(relative_error(found, np.cos(fn.frequency * x)))
    assert np.mean(np.array(errors) < tolerance) >= 0.9


def test_the_steps_follow_float32_down_to_a_minimum():
    f = blackbox(in_float32(lambda x: np.sum(x**2 + x**3)))
    grad = lp_grad(f, remember=True)
    for x in (X * 0.3**n for n in range(14)):
        found = grad(x)
    assert relative_error(found, 2 * x + 3 * x**2) < 0.02


def test_f_may_fail_at_a_remembered_step():
    rng = np.random.default_rng(0)

    def fn(x):
        if x[0] <= 0:
            raise ValueError("not positive")
        return x[0] * np.log(x[0]) + x[1] + 1e-7 * rng.normal()

    grad = lp_grad(blackbox(fn), remember=True)
    grad(np.ones(2))
    np.testing.assert_allclose(grad(np.array([1e-3, 1])), [np.log(1e-3) + 1, 1], rtol=0.01)


def test_a_memory_from_other_shapes_is_dropped():
    rounded = blackbox(lambda x: round(sines(x), 6))
    grad, before = lp_grad(rounded, remember=True), lp_estimate(rounded)(X)
    grad(X)
    for found in grad(X[:3]), lp_grad(rounded, previous=before)(X[:3]):
        np.testing.assert_array_equal(found, lp_grad(rounded)(X[:3]))
    found = lp_jacobian(blackbox(lambda x: np.round(np.sin(x), 6)), previous=before)(X)
    np.testing.assert_allclose(found, np.diag(np.cos(X)), atol=1e-3)


def offset(x):
    """In float32, the default step is too short for it."""
    return 300 + jnp.sum(jnp.sin(x))


@pytest.mark.parametrize("wrap", [blackbox, lambda f: f], ids=["blackbox", "JAX"])
def test_an_estimate_is_the_carry_of_a_scan(wrap):
    f = wrap(offset if wrap is not blackbox else noisy(sines, 1e-6))

    def step(previous, x):
        estimate = lp_estimate(f, previous=previous)(x)
        return estimate, (estimate.grad, estimate.error, estimate.evaluations)

    path = jnp.array(PATH, jnp.float32)
    _, (grads, errors, costs) = jax.lax.scan(step, lp_estimate(f)(path[0]), path)
    assert costs.mean() <= BUDGET and relative_error(grads, np.cos(path)) < 5e-3
    assert np.mean(abs(grads - np.cos(path)) < 3 * errors) > 0.9


def test_dense_directions_remember_too():
    x = jnp.linspace(0.4, 1.1, 40)
    f = lambda x: 1e4 + jnp.sum(jnp.sin(x))
    estimate = jax.jit(lambda x, previous: lp_estimate(f, previous=previous)(x))
    later = estimate(x + 0.01, first := estimate(x, None))
    assert 2 * later.evaluations < first.evaluations
    assert relative_error(later.grad, np.cos(x + 0.01)) < 0.03


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_traced_function_is_pointed_to_previous(transform):
    with pytest.raises(TypeError, match="previous=estimate"):
        transform(lp_grad(offset, remember=True))(jnp.ones((2, 2)))


@pytest.mark.parametrize("wrap", [blackbox, lambda f: f], ids=["blackbox", "JAX"])
def test_a_transform_keeps_the_memory_in_its_state(wrap):
    fn = Logged(noisy(sines, 1e-6))
    tx = lp_transform(blackbox(fn) if wrap is blackbox else offset, key=0, remember=True)

    def step(state, x):
        updates, state = tx.update(None, state, x)
        return state, (updates, state.value, state.status)

    path = jnp.array(PATH, jnp.float32)
    state, (grads, values, statuses) = jax.lax.scan(step, tx.init(path[0]), path)
    assert relative_error(grads, np.cos(path)) < 5e-3 and (state.memory.step > 0).all()
    assert not (statuses == "non-finite").any() and np.isfinite(values).all()
    assert len(fn.points) < (30 * D + len(path) * BUDGET)
    assert optax.tree.get(state, "count") == len(path)


@pytest.mark.parametrize("remember", [False, True])
def test_a_run_warns_once_for_each_input_and_cause(remember):
    grad = lp_grad(blackbox(lambda x: abs(x[0] - 1) + x[1] ** 2), remember=remember)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n in range(5):
            grad(np.array([1, 2 + n / 10]))
    assert [str(each.message)[:22] for each in caught] == ["The derivative in x[0]"]


def test_a_call_that_is_no_part_of_the_run_warns_again():
    grad = lp_grad(blackbox(lambda x: abs(x[0] - 1) + x[1] ** 2))
    for second in 2, 2, -50:
        with pytest.warns(RuntimeWarning, match="not smooth"):
            grad(np.array([1.0, second]))


def test_estimates_with_and_without_a_search_can_be_stacked():
    both = (lp_estimate(offset, h=h)(jnp.ones(3)) for h in (None, "fixed"))
    assert jax.tree.map(lambda *leaves: jnp.stack(leaves), *both).grad.shape == (2, 3)


def test_mistakes():
    with pytest.raises(TypeError, match="`previous` must be an Estimate"):
        lp_grad(sines, previous=X)
    with pytest.raises(TypeError, match="`remember` does not apply"):
        lpjax.lp_hessian(sines, remember=True)
    with pytest.warns(RuntimeWarning, match="no effect"):
        lp_grad(blackbox(sines), h="fixed", remember=True)(X)
