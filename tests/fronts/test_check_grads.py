"""Each test plants a known error in a derivative from `jax.grad` or a closed form, or none."""

import math
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from support import Logged, noisy

import lpjax
from benchmarks import checkers, library_functions
from lpjax import check_grads

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = np.array([0.3, -1.2, 2.0])
MATRIX = np.arange(1.0, 10).reshape(3, 3) / 5


def energy(x):
    return jnp.sum(jnp.sin(x) * x)


def host_energy(x):
    return np.sum(np.sin(x) * x)


def host_gradient(x):
    return np.cos(x) * x + np.sin(x)


def with_vjp(f, spoil):
    """f, whose cotangent passes through `spoil`."""
    spoiled = jax.custom_vjp(f)
    spoiled.defvjp(lambda x: (f(x), x), lambda x, g: (spoil(jax.vjp(f, x)[1](g)[0]),))
    return spoiled


def with_jvp(f, rule):
    spoiled = jax.custom_jvp(f)
    spoiled.defjvp(lambda x, t: rule(x[0], t[0]))
    return spoiled


def failure(*args, **options):
    with pytest.raises(AssertionError) as caught:
        check_grads(*args, **options)
    return str(caught.value)


def named_inputs(message):
    return set(re.findall(r"/ d (.+?): it is", message))


def undecided(cause, *args, **options):
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        result = check_grads(*args, **options)
    assert result.verdict == "undecided" and len(caught) == 1 and caught[0].filename == __file__
    return result


@pytest.mark.lenient
def test_library_functions_pass_and_an_error_of_one_percent_fails(dtype):
    """Every 31st of the benchmark's functions, at a seed that it does not use."""
    for given in list(library_functions.cases(seed=7))[dtype.itemsize :: 31]:
        case = checkers.in_dtype(given, dtype.name)
        assert check_grads(jax.jit(case.f), case.args, modes="rev").verdict == "passed", case.name
        factors = tuple(np.full(a.shape, 1.01) for a in case.args)
        failure(jax.jit(checkers.with_factors(case.f, factors)), case.args, modes="rev")


@pytest.mark.lenient
def test_pytrees_complex_numbers_and_leaves_that_stay_fixed():
    def f(z, options, name, key):
        assert name == "text" and options["count"] == 2
        z = z + jax.random.normal(key)
        return {"wave": jnp.exp(z) * options["gain"], "size": abs(z).sum(), "sign": z.real > 0}

    z = jnp.asarray(X[:2] + 1j * X[1:])
    result = check_grads(
        f, [z, {"gain": 2.0, "count": 2, "unset": None}, "text", jax.random.key(0)], 1
    )
    assert result.verdict == "passed" and 0 < result.resolution < 0.01

    message = failure(with_vjp(jnp.exp, jnp.conj), (z,), modes=["rev"])
    assert named_inputs(message) == {"args[0][0].imag", "args[0][1].imag"}


def test_a_failure_names_the_mode_the_entry_and_both_values(dtype):
    def f(scale, tree):
        spoiled = with_vjp(energy, lambda g: g.at[1, 2].mul(1.02))
        return scale * spoiled(tree["layer"]["w"]) + tree["b"] ** 2

    w = jnp.asarray(MATRIX, dtype)
    message = failure(f, (1.0, {"layer": {"w": w}, "b": 0.5}), 1, ["rev"])
    assert "reverse mode" in message and named_inputs(message) == {"args[1]['layer']['w'][1, 2]"}
    claimed, value, error = map(float, re.search(r"is (\S+), .* (\S+) ± (\S+)", message).groups())
    true = host_gradient(MATRIX[1, 2])
    assert claimed == pytest.approx(1.02 * true, rel=1e-4) and abs(value - true) < 4 * error + 1e-9


@pytest.mark.parametrize(("mode", "title"), [("fwd", "forward mode"), ("lin", "linearize")])
def test_forward_modes(mode, title):
    message = failure(with_jvp(jnp.sin, lambda x, t: (jnp.sin(x), t)), (1.0,), 1, [mode])
    assert title in message and "it is 1, but values of f give 0.540" in message


@pytest.mark.parametrize("shape", [(3, 3), (40, 40)], ids=["entries", "directions"])
@pytest.mark.parametrize(
    ("spoil", "pattern"),
    [
        (np.negative, "the sign is wrong"),
        (lambda g: 2.5 * g, "a constant factor. The derivative is 2.5 times"),
        (np.transpose, "a transpose"),
        (np.zeros_like, "a missing term. The derivative is zero"),
        (lambda g: g - 0.25, "a missing term. The derivative lacks a constant of 0.25"),
        (lambda g: g + g**3, "none that is simple"),
    ],
)
def test_patterns(spoil, pattern, shape):
    x = np.random.default_rng(0).normal(size=shape)
    message = failure(host_energy, (x,), grad=lambda x: spoil(host_gradient(x)))
    assert f"Pattern in args[0]: {pattern}" in message


def test_a_transposed_jacobian():
    assert "rows and columns swapped" in failure(
        lambda x: MATRIX @ x, (X,), grad=lambda x: MATRIX.T
    )
    message = failure(lambda x: MATRIX[:2] @ x, (X,), grad=lambda x: MATRIX[:2].T)
    assert "its shape is (3, 2), and should be (2, 3)" in message and "a transpose" in message


def test_a_rule_that_is_right_only_for_a_cotangent_of_one():
    forgetful = jax.custom_vjp(energy)
    forgetful.defvjp(lambda x: (energy(x), x), lambda x, g: (jax.grad(energy)(x),))
    assert "right for a cotangent of 1" in failure(forgetful, (X,), modes=["rev"])


def test_a_rule_that_is_wrong_at_one_point_or_not_finite():
    assert "it is 0, but" in failure(lambda x: jnp.where(x == 0, 0.0, x), (0.0,))
    root = lambda x: jnp.where(x > 0, jnp.sqrt(x), 0.0)
    assert "not finite" in failure(root, (-1.0,), modes=["rev"])


def test_a_rule_with_the_wrong_primal_value():
    shifted = with_jvp(jnp.sin, lambda x, t: (jnp.sin(x) + 0.01, jnp.cos(x) * t))
    message = failure(shifted, (1.0,))
    assert re.search(r"primal value .* is 0\.8514\d* there, but f gives 0\.8414", message)


def test_an_error_in_the_tangent_of_a_jvp_names_the_tangent():
    double = with_jvp(lambda t: 2 * t, lambda t, dt: (2 * t, 3 * dt))
    f = with_jvp(lambda x: 2 * x, lambda x, t: (2 * x, double(t)))
    assert named_inputs(failure(f, (jnp.ones(1),), 2, ["fwd"])) == {"tangent[0]"}


def test_order():
    cosine = with_jvp(jnp.cos, lambda x, t: (jnp.cos(x), -1.02 * jnp.sin(x) * t))
    sine = with_jvp(jnp.sin, lambda x, t: (jnp.sin(x), cosine(x) * t))
    assert check_grads(sine, (1.0,), 1).verdict == "passed"
    assert "(fwd) of the JVP is wrong" in (message := failure(sine, (1.0,), 2))
    assert "d JVP / d args[0]: " in message
    assert "(rev) of the VJP is wrong" in failure(sine, (1.0,), order=2, modes=["rev"])
    assert check_grads(jnp.log, (1e-5,), 3, ["rev"]).verdict == "passed"


@pytest.mark.parametrize("seed", range(6))
def test_the_resolution_is_an_error_that_would_have_been_seen(seed):
    rng = np.random.default_rng(seed)
    d, level = (5, 1000)[seed % 2], 10 ** rng.uniform(-12, -7)
    x, f = rng.normal(size=d), lambda: noisy(host_energy, level, seed)
    result = check_grads(f(), (x,), grad=host_gradient)
    assert result.verdict == "passed" and f"{result.resolution:.2g}" in str(result)
    error = 2 * result.absolute_resolution * np.eye(d)[rng.integers(d)]
    failure(f(), (x,), grad=lambda x: host_gradient(x) + error)
    failure(f(), (x,), grad=lambda x: host_gradient(x) * (1 + 2 * result.resolution))


@pytest.mark.parametrize("seed", range(6))
def test_every_entry_counts_whatever_its_units(seed, dtype):
    rng = np.random.default_rng(seed)
    units, gains = (10 ** rng.uniform(-6, 6, 4) for _ in range(2))
    x = (units * rng.uniform(0.5, 1.5, 4)).astype(dtype)
    f = lambda x: (gains * np.exp(x / units)).astype(dtype)
    jacobian = lambda x: np.diag(gains * np.exp(x / units) / units)
    assert check_grads(f, (x,), grad=jacobian).verdict == "passed"
    wrong = 1 + 0.01 * np.eye(4)[k := rng.integers(4)]
    assert named_inputs(failure(f, (x,), grad=lambda x: jacobian(x) * wrong)) == {f"args[0][{k}]"}


@pytest.mark.parametrize(
    ("f", "x", "cause"),
    [
        (jax.nn.relu, [0.0, 1.0], "kink"),
        (jnp.linalg.norm, [0.0, 0.0], "kink"),
        (jnp.sqrt, [0.0, 1.0], "not finite beside x"),
        (jnp.log, [-1.0, 1.0], r"output\[0\] is not finite at x"),
        (lambda x: 1e8 + jnp.sin(x), [0.5, 1.0], "Rounding"),
        (lambda x: jnp.log(1 + jnp.exp(x)), [-20.0, -25.0], "Rounding"),
        (lambda x: jnp.sin(x.astype(jnp.bfloat16)).astype(x.dtype), [0.5, 1.0], "Rounding"),
    ],
)
def test_what_cannot_be_told_is_a_warning(f, x, cause):
    assert undecided(cause, f, (jnp.array(x),), modes=["fwd"]).resolution > 0.01


def test_a_large_input_with_no_finite_output_is_undecided():
    undecided("not finite at x", lambda x: np.nan, (np.ones(1000),), grad=np.zeros_like)


def test_noise_is_a_warning_unless_the_error_stands_out():
    f = noisy(host_energy, 1e-2)
    undecided("Noise", f, (X,), grad=host_gradient)
    undecided("Noise", f, (X,), grad=lambda x: 1.01 * host_gradient(x))
    assert "sign" in failure(noisy(host_energy, 1e-4), (X,), grad=lambda x: -host_gradient(x))


def test_noise_that_is_drawn_in_python_is_not_compiled_away():
    undecided("Noise", noisy(jnp.sin, 1e-2), (1.0,), modes=["fwd"])


def test_a_kink_does_not_hide_an_error_elsewhere():
    spoiled = with_vjp(jax.nn.relu, lambda g: g.at[1].mul(1.01))
    assert named_inputs(failure(spoiled, (jnp.array([0.0, 1.0]),), 1, ["rev"])) == {"args[0][1]"}


@pytest.mark.parametrize("f", [jax.nn.gelu, jnp.tanh, lambda x: x * jnp.log(1 + jnp.exp(x))])
def test_tails_in_which_f_is_a_staircase_raise_no_false_alarm(f):
    x = jnp.array([-20.0, -8.0, -7.9, -5.4, -5.2, 0.5, 7.9])
    assert check_grads(f, (x,), modes=["fwd"]).verdict == "passed"


def test_a_slope_where_f_is_flat_is_wrong():
    unmasked = lambda x: np.eye(3)
    message = failure(lambda x: np.maximum(x, 0), (X,), grad=unmasked)
    assert named_inputs(message) == {"args[0][1]"} and "should be zero" in message


def test_a_wave_that_is_finer_than_the_step_raises_no_false_alarm():
    f = lambda x: jnp.sin(20 * x) ** 2 + 0.05 * x**2
    undecided("its slope|not smooth|depends", f, (-506.2,), modes=["fwd"])


def test_derivatives_that_are_zero_pass():
    assert (
        check_grads(scipy.optimize.rosen, (np.ones(3),), grad=scipy.optimize.rosen_der).cause == ""
    )
    assert check_grads(lambda x: jax.nn.softmax(x).sum(), (X,), modes="rev").verdict == "passed"
    assert check_grads(jnp.sin, (np.zeros(0),)).verdict == "passed"


def test_bfloat16_shows_gross_errors_only():
    x = jnp.asarray(X, jnp.bfloat16)
    undecided("[Rr]ounding", energy, (x,), modes=["rev"])
    assert "sign" in failure(with_vjp(energy, jnp.negative), (x,), modes=["rev"])


def test_one_error_among_a_million_entries_is_named_in_200_evaluations():
    x, calls = np.random.default_rng(0).normal(size=10**6), []
    error = np.arange(10**6) == 654_321
    f, grad = (lambda x: calls.append(1) or x @ x), (lambda x: calls.append(1) or 2 * x + error)
    assert named_inputs(failure(f, (x,), grad=grad)) == {"args[0][654321]"}
    assert len(calls) <= 200


@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_bisection_finds_several_entries_of_a_large_jacobian(mode, x64):
    x, factors = np.random.default_rng(0).normal(size=(50, 100)), np.ones((50, 100))
    factors[[0, 0, 49], [3, 4, 99]] = 1.01
    assert check_grads(jnp.sin, (x,), modes=[mode]).evaluations < 100
    message = failure(checkers.with_factors(jnp.sin, (factors,)), (x,), modes=[mode])
    assert named_inputs(message) == {"args[0][0, 3]", "args[0][0, 4]", "args[0][49, 99]"}
    assert "d output[49, 99] / d args[0][49, 99]" in message


def test_a_factor_shows_in_a_sum_where_no_single_entry_does():
    x = np.random.default_rng(0).normal(size=10**5)
    f = lambda x: np.float32(host_energy(x))
    assert check_grads(f, (x,), grad=host_gradient).verdict == "passed"
    message = failure(f, (x,), grad=lambda x: 1.01 * host_gradient(x))
    assert "weighted sums" in message and "1.01" in message


def test_a_large_array_does_not_hide_a_small_one():
    x = {"b": np.array([0.5]), "w": np.random.default_rng(0).normal(size=10**4)}
    f = lambda x: host_energy(x["w"]) + 1e-3 * x["b"][0] ** 2
    grad = lambda x: {"w": host_gradient(x["w"]), "b": 2.02e-3 * x["b"]}
    assert named_inputs(failure(f, (x,), grad=grad)) == {"args[0]['b'][0]"}


@pytest.mark.parametrize("d", [3, 1000])
def test_tolerances_are_honoured(d):
    x = np.random.default_rng(0).normal(size=d)
    check = lambda factor, **options: check_grads(
        host_energy, (x,), grad=lambda x: factor * host_gradient(x), **options
    )
    for options in ({"rtol": 0.03}, {"atol": 0.1}, {"rtol": {np.float32: 0, np.float64: 0.03}}):
        assert check(1.02, **options).verdict == "passed"
    assert check(1 + 1e-6).verdict == "passed"
    for factor, options in ((1.02, {"rtol": 0.01, "atol": 1e-3}), (1 + 1e-6, {"rtol": 1e-8})):
        with pytest.raises(AssertionError, match="a constant factor"):
            check(factor, **options)
    undecided("`rtol`", host_energy, (x,), grad=host_gradient, rtol=1e-16)


def test_eps_is_the_step():
    f = Logged(host_energy)
    assert check_grads(f, (X,), 1, ("fwd", "rev"), None, None, 1e-3, grad=host_gradient).cause == ""
    moves = np.array(f.points) - X
    assert (
        np.isclose(moves, [0, 1e-3, 0], atol=1e-12).all(axis=1).any() and abs(moves).max() < 2.1e-3
    )
    undecided("`eps`", host_energy, (X,), grad=host_gradient, eps=1e-15)


@pytest.mark.parametrize("d", [2, 1000])
def test_bounds(d):
    x = np.linspace(0, 1, d)
    f, grad = Logged(lambda x: np.sum(np.exp(x))), Logged(np.exp)
    assert check_grads(f, (x,), grad=grad, bounds=(0, 1)).verdict == "passed"
    message = failure(f, (x,), grad=lambda x: grad(x) + (np.arange(d) == 0), bounds=(0, 1))
    assert named_inputs(message) == {"args[0][0]"}
    assert np.min(f.points + grad.points) == 0 and np.max(f.points + grad.points) == 1


def test_an_exception_beside_x_is_reported_and_one_at_x_is_raised():
    undecided("math domain error", lambda x: math.sqrt(x) ** 3, (0.0,), grad=math.sqrt)
    with pytest.raises(ValueError, match="math domain error"):
        check_grads(math.sqrt, (-1.0,), grad=math.sqrt)


def test_grad_takes_what_scipy_takes():
    f, grad = (lambda x, a: a * np.sum(x**2)), (lambda x, a: (2 * a * x[0], 2 * a * x[1]))
    assert check_grads(f, ([1.5, -2], 3.0), grad=grad).verdict == "passed"
    both = lambda x, a: (2 * a * x, 1.01 * np.sum(x**2))
    assert named_inputs(failure(f, (X, 3.0), grad=both)) == {"args[1]"}
    sparse = lambda x: scipy.sparse.diags(np.cos(x) * [1, 1.01, 1])
    assert named_inputs(failure(np.sin, (X,), grad=sparse)) == {"args[0][1]"}
    series = pd.Series({"k": 1.0, "m": 2.0})
    by_label = lambda x: pd.Series({"m": x.k, "k": 2 * x.m})
    assert named_inputs(failure(lambda x: x.k * x.m, (series,), grad=by_label)) == {"args[0]['k']"}


def test_grad_for_a_jax_function():
    f = lambda x: energy(x.at[0].mul(2))
    assert check_grads(f, (jnp.asarray(X),), grad=jax.grad(f)).verdict == "passed"


def test_a_blackbox_keeps_its_executor_and_its_stacks():
    threads = set()
    stacks = Logged(lambda x: threads.add(threading.get_ident()) or np.sum(np.sin(x) * x, axis=1))
    with ThreadPoolExecutor(2) as executor:
        f = lpjax.blackbox(stacks, vectorized=True, executor=executor)
        result = check_grads(f, (X,), grad=host_gradient)
    assert result.verdict == "passed" and result.evaluations == sum(map(len, stacks.points))
    assert max(map(len, stacks.points)) > 2 and threading.get_ident() not in threads


def test_functions_that_branch_donate_or_call_back():
    assert check_grads(lambda x: x**2 if x > 0 else -x, (1.0,)).verdict == "passed"
    assert check_grads(jax.jit(jnp.sin, donate_argnums=0), (X,), modes="rev").verdict == "passed"
    external = lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
    kernel = jax.custom_vjp(external)
    kernel.defvjp(lambda x: (external(x), x), lambda x, g: (jnp.asarray(np.cos(x)) * g,))
    assert check_grads(kernel, (jnp.asarray(X),), modes=["rev"]).verdict == "passed"


def test_sharded_arguments_stay_sharded():
    mesh = jax.make_mesh((2,), ("a",), axis_types=(jax.sharding.AxisType.Explicit,))
    sharding = jax.NamedSharding(mesh, jax.P("a"))

    def f(x):
        assert jax.typeof(x).sharding.spec == sharding.spec
        return jnp.sin(x)

    assert check_grads(f, (jax.device_put(X[:2], sharding),)).verdict == "passed"


@pytest.mark.parametrize(
    ("error", "match", "f", "args", "options"),
    [
        (TypeError, r"write `check_grads\(f, \(x,\)\)`", energy, X, {}),
        (TypeError, "`args` is empty", energy, (), {}),
        (TypeError, "`atol` must be a number", energy, (X,), {"atol": "1"}),
        (TypeError, "f must be real", np.fft.fft, (X,), {"grad": np.diag}),
        (TypeError, "`args` holds no floating", energy, (1,), {}),
        (TypeError, "f returns no floating", jnp.argmax, (X,), {}),
        (TypeError, r"modes=\['rev'\]", with_vjp(energy, abs), (X,), {}),
        (TypeError, "as `grad`", lpjax.blackbox(host_energy), (X,), {}),
        (TypeError, "`grad` must be callable", host_energy, (X,), {"grad": X}),
        (ValueError, "`grad` returned shapes", host_energy, (X,), {"grad": np.diff}),
        (ValueError, "`order` must be 1", host_energy, (X,), {"grad": np.cos, "order": 2}),
        (ValueError, "`order` must be at least 1", energy, (X,), {"order": 0}),
        (ValueError, "`modes` cannot be 'reverse'", energy, (X,), {"modes": ["reverse"]}),
        (ValueError, "`modes` is empty", energy, (X,), {"modes": []}),
        (ValueError, "`rtol` must be finite", energy, (X,), {"rtol": -1}),
        (ValueError, "outside `bounds`", energy, (X,), {"bounds": (0, 1)}),
    ],
)
def test_bad_input(error, match, f, args, options):
    with pytest.raises(error, match=match):
        check_grads(f, args, **options)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: check_grads(energy, (x,)))(X)


def test_a_pass_at_a_zero_derivative_says_that_no_factor_could_show():
    result = check_grads(lambda x: np.sum(x**2), (np.zeros(3),), grad=lambda x: -7 * x)
    assert result.resolution == np.inf and "no wrong factor or sign could show" in str(result)
    failure(lambda x: np.sum(x**2), (np.zeros(3),), grad=lambda x: x + 1e-3)


@pytest.mark.parametrize("weight", [1e2, 1e4, 1e6])
def test_a_gross_error_in_a_small_entry_is_not_called_small(weight):
    f = lambda x: weight * x[0] ** 2 + np.sin(x[1])
    message = failure(f, (np.ones(2),), grad=lambda x: np.array([2 * weight * x[0], -np.cos(x[1])]))
    assert "the sign is wrong" in message and "rtol" not in message


@pytest.mark.parametrize(("lower", "side"), [(True, "lower"), (False, "upper")])
def test_a_function_that_reads_one_triangle(lower, side):
    log_det = lambda a: 2 * np.log(np.diag(scipy.linalg.cholesky(a, lower=lower))).sum()
    a = MATRIX @ MATRIX.T + np.eye(3)
    assert f"reads only the {side} triangle" in failure(log_det, (a,), grad=np.linalg.inv)
    assert check_grads(lambda a: log_det((a + a.T) / 2), (a,), grad=np.linalg.inv).cause == ""
    half = np.tril if lower else np.triu
    folded = lambda a: half(2 * np.linalg.inv(a)) - np.diag(np.diag(np.linalg.inv(a)))
    message = failure(lambda a: np.linalg.slogdet(a)[1], (a,), grad=folded)
    assert f"for the {side} triangle alone" in message


@pytest.mark.parametrize("seed", range(4))
def test_sorting(seed):
    x, permutation = np.random.default_rng(seed).normal(size=30), lambda x: np.eye(30)[x.argsort()]
    assert check_grads(np.sort, (x,), grad=permutation).verdict == "passed"
    assert "transpose" in failure(np.sort, (x,), grad=lambda x: permutation(x).T)


def test_products_are_checked_at_the_highest_precision():
    a = jnp.asarray(np.random.default_rng(0).normal(size=(4, 4)))

    def as_on_a_gpu(x):
        if jax.default_matmul_precision.value == "highest":
            return a @ x
        rounded = with_jvp(lambda x: jax.lax.reduce_precision(x, 8, 10), lambda x, t: (x, t))
        return rounded(a) @ rounded(x)

    assert check_grads(as_on_a_gpu, (a[0],)).verdict == "passed"
    assert check_grads(as_on_a_gpu, (a[0],), grad=lambda x: a).verdict == "passed"


@pytest.mark.parametrize("kink", [abs, lambda x: abs(x) + 3 * x, lambda x: abs(x) + 100])
def test_either_slope_at_a_kink_is_undecided(kink, dtype):
    undecided("kink", kink, (jnp.zeros((), dtype),), modes=["fwd"])


@pytest.mark.parametrize("power", [0, 1])
def test_a_tail_on_its_own_raises_no_false_alarm(power):
    f = lambda x: x**power * np.log(1 + np.exp(x))
    slope = lambda x: x**power / (1 + np.exp(-x)) + power * np.log1p(np.exp(x))
    for x in np.linspace(-34, -45, 12):
        undecided("cannot tell", f, (x,), grad=slope)


@pytest.mark.parametrize("f", [jnp.reciprocal, jax.nn.standardize])
def test_what_no_step_resolves_is_not_taken_for_flat(f):
    x = jnp.array([0.0129, -0.0132, 0.0116, -0.0199, -0.0056], jnp.bfloat16)
    undecided("cannot tell", f, (x,), modes=["rev"])
