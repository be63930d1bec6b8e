import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der
from support import Logged, point, relative_error

import lpjax
from lpjax import blackbox, lp_estimate, lp_grad, lp_jacobian
from lpjax._host import console

X = np.random.default_rng(0).uniform(-1, 1, 4)
TRANSFORMS = {
    "eager": lambda g: g,
    "jit": jax.jit,
    "vmap": lambda g: lambda x: jax.tree.map(lambda a: a[0], jax.vmap(g)(jnp.asarray(x)[None])),
}
everywhere = pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)


def through_transform(f):
    tx = lpjax.lp_transform(f, key=0)
    return lambda x: tx.update(None, tx.init(x), x)[0]


# Each front, and what it costs at d = 4.
FRONTS = {
    "lp_grad": (lp_grad, 13),
    "lp_value_and_grad": (lambda f: lambda x: lpjax.lp_value_and_grad(f)(x)[1], 13),
    "lp_jacobian": (lp_jacobian, 13),
    "lp_estimate": (lambda f: lambda x: lp_estimate(f)(x).grad, 21),
    "lp_transform": (through_transform, 13),
    "differentiable": (lambda f: jax.grad(lpjax.differentiable(f)), 13),
    "dependent_grad": (lambda f: lpjax.dependent_grad(f, lpjax.dependence.gaussian(np.eye(4))), 13),
}


@pytest.mark.each_value_once
@everywhere
@pytest.mark.parametrize("name", FRONTS)
def test_every_front_at_its_documented_cost(name, transform):
    (front, cost), fn = FRONTS[name], Logged(lambda x: rosen(x) + 1e5)
    grad = transform(front(blackbox(fn, output=0.0)))(jnp.asarray(X))
    assert relative_error(grad, rosen_der(X)) < 1e-6
    assert len(fn.points) <= cost and fn.points[0].dtype == np.float64


@pytest.mark.parametrize("options", [{}, {"L": 1}, {"h": "adaptive"}])
def test_float64_accuracy_with_x64_off(options):
    x = point(30)
    grad = jax.jit(lp_grad(blackbox(lambda x: rosen(x) + 1e5), **options))(x)
    allowed = 1e-5 if options.get("L") == 1 else 1e-6
    assert grad.dtype == np.float32
    assert relative_error(grad, rosen_der(np.asarray(x, float))) < allowed


def test_float64_survives_a_callback_in_another_thread():
    with jax.enable_x64(True):
        x = point(200)  # Large enough for XLA to leave this thread, to which x64 is local.
        grad = jax.jit(lp_grad(blackbox(rosen)))(x)
        assert relative_error(grad, rosen_der(np.asarray(x))) < 1e-7


def test_autodiff_is_refused(dtype):
    for f in blackbox(np.sin), lp_grad(blackbox(np.sin)):
        with pytest.raises(TypeError, match="differentiable"):
            jax.grad(f)(1.0)


def test_numpy_in_numpy_out_and_x64_stays_off():
    def fn(x):
        assert type(x) is np.ndarray and jnp.zeros(1).dtype == np.float32
        return rosen(x)

    value, grad = lpjax.lp_value_and_grad(blackbox(fn))(X)
    assert (type(grad), grad.dtype, value) == (np.ndarray, np.float64, rosen(X))
    assert relative_error(grad, rosen_der(X)) < 1e-9


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
def test_serves_scipy_minimize(method):
    f = blackbox(rosen)
    result = scipy.optimize.minimize(f, np.zeros(4), jac=lp_grad(f), method=method)
    assert result.success and relative_error(result.x, np.ones(4)) < 1e-4


@everywhere
def test_trees_extra_arguments_aux_and_keys(transform):
    def fn(tree, mode, key, *, weights):
        assert mode == "text" and weights.dtype == np.float64
        noise = np.random.default_rng(key).normal()
        return weights @ tree["a"] * abs(tree["z"]) ** 2 + noise, {"twice": 2 * tree["a"]}

    grad = lp_grad(blackbox(fn), has_aux=True)
    call = lambda a: grad({"a": a, "z": 3 + 4j}, "text", weights=X, key=jax.random.key(0))
    estimate, aux = transform(call)(jnp.ones(4))
    assert relative_error(estimate, [25 * X, X.sum() * (6 - 8j)]) < 1e-6
    np.testing.assert_array_equal(aux["twice"], 2)


def test_output_shapes_are_declared_remembered_or_found():
    def calls(warm_up=False, **options):
        fn = Logged(np.sin)
        f = blackbox(fn, **options)
        if warm_up:
            lp_jacobian(f)(X)
            fn.points.clear()
        assert relative_error(jax.jit(lp_jacobian(f))(X), np.diag(np.cos(X))) < 1e-6
        return len(fn.points)

    assert calls(output=np.zeros(4)) == calls(warm_up=True) == calls() - 1
    with pytest.raises(jax.errors.JaxRuntimeError, match="`output`"):
        jax.jit(lp_jacobian(blackbox(np.sin, output=np.zeros(3))))(X).block_until_ready()


def test_fn_may_reuse_its_buffer_and_mutate_its_arguments():
    buffer, x, weights = np.zeros(()), X.copy(), np.ones(4)

    def fn(x, weights):
        weights *= x
        x[:] = 0
        buffer[()] = rosen(weights)
        return buffer

    assert relative_error(lp_grad(blackbox(fn))(x, weights), rosen_der(X)) < 1e-8
    assert np.array_equal(x, X) and np.all(weights == 1)


def test_equal_calls_of_a_noisy_function_are_not_merged():
    rng = np.random.default_rng(0)
    f = blackbox(lambda x: rng.normal())
    grad = lp_grad(f, h="fixed")
    values, grads = jax.jit(lambda x: ((f(x), f(x)), (grad(x), grad(x))))(0.0)
    assert values[0] != values[1] and grads[0] != grads[1]


def test_inside_a_jax_function():
    f = blackbox(rosen)
    assert relative_error(lp_grad(lambda x: 2 * f(x))(jnp.asarray(X)), 2 * rosen_der(X)) < 1e-3


@pytest.mark.parametrize(("batch_size", "sizes"), [(None, [1, 12]), (3, [1, 6, 6])])
def test_vectorized(batch_size, sizes):
    fn = Logged(lambda xs, shift: rosen(xs.T) + shift)
    both = lpjax.lp_value_and_grad(blackbox(fn, vectorized=True), batch_size=batch_size)
    value, grad = both(X, 1.0)
    assert value == rosen(X) + 1 and relative_error(grad, rosen_der(X)) < 1e-8
    assert [len(batch) for batch in fn.points] == sizes
    assert blackbox(fn, vectorized=True)(X, 0) == rosen(X)
    with pytest.raises(ValueError, match="one result for each"):
        lp_grad(blackbox(np.sum, vectorized=True))(X)


class Diverged(Exception):
    pass


def test_an_exception_keeps_its_type_and_names_the_point():
    def fn(x):
        raise Diverged("the mesh tangled")

    with pytest.raises(Diverged, match=r"the mesh tangled\nRaised by fn\(array\(\[0.[12]"):
        lp_grad(blackbox(fn))(np.array([0.2]))
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"the mesh tangled\nRaised by fn"):
        jax.jit(lp_grad(blackbox(fn)))(X).block_until_ready()


def flaky(failures):
    calls = []

    def fn(x):
        calls.append(None)
        if failures.get(len(calls)) == "raise":
            raise Diverged
        return failures.get(len(calls), rosen(x))

    return blackbox(fn)


@pytest.mark.parametrize("L", [1, 2])
@pytest.mark.parametrize("transform", [jax.jit, lambda g: g], ids=["jit", "eager"])
def test_spare_directions_make_up_for_dropped_ones(transform, L):
    grad = lp_grad(flaky({1: "raise", 4: np.inf}), N=9, L=L, on_failure="drop")
    with pytest.warns(RuntimeWarning, match="2 of 9 directions failed .* incomplete"):
        estimate = transform(grad)(X)
        jax.effects_barrier()
    assert relative_error(estimate, rosen_der(X)) < 1e-4


def test_dropping_is_reported_with_an_honest_error():
    estimate = lp_estimate(flaky({3: "raise"}), on_failure="drop")(X)
    assert estimate.status == "incomplete" and estimate.dropped == 1
    assert 0 < np.linalg.norm(estimate.grad - rosen_der(X)) < 3 * np.linalg.norm(estimate.error)
    with pytest.warns(RuntimeWarning, match="4 of 4"):
        nothing = lp_grad(flaky(dict.fromkeys(range(9), "raise")), on_failure="drop")(X)
    assert np.all(np.isnan(nothing)) and np.all(np.isnan(lp_grad(flaky({3: np.nan}), h=1e-6)(X)))


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(True, False, True), (None, False, False), (None, True, True), (False, True, False)],
)
def test_progress(progress, terminal, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(console, "_QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    lp_grad(blackbox(rosen, progress=progress))(X)
    assert ("rosen" in stream.getvalue() and "/13" in stream.getvalue()) == shown


@pytest.mark.parametrize(
    "options", [{"executor": 4}, {"cache": 4}, {"name": 1}, {"vectorized": 1}, {"progress": 1}]
)
def test_bad_options(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        blackbox(rosen, **options)


def test_bad_outputs():
    with pytest.raises(TypeError, match="must return a scalar"):
        lp_grad(blackbox(np.sin))(X)
    with pytest.raises(TypeError, match="must return real"):
        lp_grad(blackbox(lambda x: "done"))(X)
    with pytest.warns(RuntimeWarning, match="adaptive"):
        lp_grad(blackbox(lambda x: np.float32(x) ** 2), h="fixed")(1.0)


@pytest.mark.each_value_once
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize(
    "front",
    [
        lp_grad,
        lambda f: lp_grad(f, bounds=(0.5, 2)),
        lambda f: lp_estimate(f, h="adaptive"),
        lambda f: lpjax.lp_hessian(f, h=1e-3, bounds=(0, 2)),
        lambda f: lpjax.lp_hessian_estimate(f, bounds=(0, 2)),
    ],
    ids=["default", "bounds", "adaptive", "hessian", "covariance"],
)
def test_a_lasting_exception_arrives_whenever_it_begins(front, d):
    def run(limit):
        def fn(x):
            if len(logged.points) > limit:
                raise OSError("disk")
            return np.sum(np.sin(300 * x))

        front(blackbox(logged := Logged(fn)))(np.linspace(0.5, 1, d))
        return len(logged.points)

    for limit in range(run(np.inf)):
        with pytest.raises(OSError, match="disk"):
            run(limit)
