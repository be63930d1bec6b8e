"""The same estimator on NumPy and on JAX, and what each compiles."""

import itertools
import json
import subprocess
import sys
import tracemalloc
import warnings
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import autodiff, flat, point, rosenbrock, wavy

from benchmarks import awkward
from lpjax import (
    blackbox,
    lp_estimate,
    lp_grad,
    lp_hessian,
    lp_hessian_estimate,
    lp_jacobian,
    lp_jvp,
    lp_value_and_grad,
    sensitivity,
)
from lpjax._evaluation import traced

X = np.array([0.31, 0.0, -1.77, 23.4])
BOX = X - [0, 1, 1e-6, 5], X + np.array([1e-3, 0, 1e-3, 3])
FRONTS = {
    "grad": lp_grad,
    "value_and_grad": lp_value_and_grad,
    "estimate": lp_estimate,
    "hessian": lp_hessian,
    "hessian_estimate": lp_hessian_estimate,
    "jvp": lambda f, **options: lambda x: lp_jvp(f, (x,), (np.float32([1, 0, 2, 3]),), **options),
    "pattern": lambda f, **options: lp_jacobian(f, pattern=np.ones((1, 4)), **options),
    "pattern estimate": lambda f, **options: lp_estimate(f, pattern=np.ones((1, 4)), **options),
}


def smooth(x):
    return np.sum(np.sin(x)) * x[0] + x @ x


def rounded(x):
    return round(smooth(x), 7)


def compilations():
    """Runs in a process of its own, so that no program has been compiled before."""
    events, counts = [], {}
    jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))

    def count(name, run):
        events.clear()
        run()
        counts[name] = counts.get(name, 0) + sum("backend_compile" in event for event in events)

    warnings.simplefilter("ignore")
    for f in blackbox(smooth), blackbox(rounded):
        for options in {}, {"bounds": BOX}, {"h": "fixed"}, {"h": "adaptive"}:
            for x in X, jax.device_put(np.float32(X)):
                for name, front in FRONTS.items():
                    count(name, lambda: front(f, **options)(x))  # noqa: B023
            count("sensitivity", lambda: sensitivity(f, np.stack([X, X]), **options))  # noqa: B023
    x = jax.device_put(np.linspace(-1, 1, 10, dtype=np.float32))
    count("eager lp_grad", lambda: lp_grad(rosenbrock)(x))
    jax.clear_caches()
    elsewhere = jax.device_put(x, jax.devices()[-1])
    count("repair", lambda: lp_grad(lambda x: rosenbrock(1e3 * x))(elsewhere / 1e3))
    jax.clear_caches()
    count("eager jax.grad", lambda: jax.grad(rosenbrock)(x))
    print(json.dumps(counts))


def test_importing_leaves_out_the_slow_parts_of_scipy():
    code = "import sys, lpjax; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert "lpjax.dependence._fit" in loaded
    assert not loaded & {"scipy.integrate", "scipy.sparse", "scipy.special", "scipy.stats"}


def test_a_first_call_compiles_nothing_but_f():
    tests = Path(__file__).parents[1]
    folders = list(map(str, [tests.parent, tests, tests / "estimator"]))
    code = f"import sys; sys.path[:0] = {folders}; import test_placement as t; t.compilations()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    counts = json.loads(done.stdout)
    assert counts.pop("repair") <= 2 * counts["eager jax.grad"]
    assert 0 < counts.pop("eager lp_grad") <= counts.pop("eager jax.grad") + 1
    assert counts == dict.fromkeys([*FRONTS, "sensitivity"], 0)


@pytest.mark.optimised
@pytest.mark.parametrize("front", [lp_estimate, lp_hessian_estimate])
def test_numpy_and_jax_give_the_same_answers(front, x64, monkeypatch):
    def fn(x):
        with np.errstate(all="ignore"):
            return case(x := np.array(x), np.random.default_rng(zlib.crc32(x)))[()]

    def in_jax(x):
        return jax.pure_callback(fn, jax.ShapeDtypeStruct((), x.dtype), x)

    # A function with a callback would otherwise be kept nearer to x than a blackbox is.
    monkeypatch.setattr(traced, "facts_of", lambda jaxpr: traced.Facts())
    estimate, agree = front(blackbox(fn)), []
    compiled = jax.jit(front(in_jax)).lower(np.zeros(5)).compile()
    for kind, seed in itertools.product(awkward.kinds(single=False), [5003, 5008]):
        case = awkward.drawn(kind, seed)
        ours, theirs = estimate(case.origin), jax.block_until_ready(compiled(case.origin))
        assert jax.tree.map(jax.typeof, ours) == jax.tree.map(jax.typeof, theirs)
        # A last bit can move a point, and with it f's rounding, but not beyond the error bars.
        a, b = (getattr(each, "hessian", each.grad) for each in (ours, theirs))
        allowed = 3 * (ours.error + theirs.error) + 1e-12 * np.abs(b).max()
        assert np.all(np.abs(a - b) <= allowed) or ours.status != "ok" != theirs.status, kind
        agree.append(ours.status == theirs.status)
    assert np.mean(agree) > 0.9


@pytest.mark.each_value_once
@pytest.mark.filterwarnings("ignore:The derivative")
@pytest.mark.parametrize("options", [{}, {"bounds": BOX}, {"L": 1}], ids=["plain", "bounds", "L=1"])
@pytest.mark.parametrize("name", FRONTS)
def test_a_batch_is_one_callback_and_gives_each_point_its_own_answer(name, options, x64):
    if "hessian" in name and "L" in options:
        options = {"h": "fixed"}
    # Only the second point needs a repair.
    f = blackbox(lambda x: rounded(x) if x[3] > 24 else smooth(x), output=0.0)
    front, points = FRONTS[name](f, **options), X + np.outer([0, 2, -2], [0, 0, 0, 1])
    staged = jax.jit(jax.vmap(front)).trace(points)
    assert str(staged.jaxpr).count("pure_callback") == 1
    together = staged.lower().compile()(points)
    for number, x in enumerate(points):
        own, alone = jax.tree.map(lambda a: a[number], together), front(x)  # noqa: B023
        assert jax.tree.map(jax.typeof, own) == jax.tree.map(jax.typeof, alone)
        np.testing.assert_allclose(flat(own), flat(alone), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", FRONTS)
def test_results_are_jax_arrays_unless_jax_would_round_them(name):
    front, device = FRONTS[name](blackbox(smooth)), jax.devices()[1]
    for leaf in jax.tree.leaves(front(jax.device_put(np.float32(X), device))):
        assert leaf.devices() == {device} and leaf.dtype in (np.float32, np.int32)
    for leaf in jax.tree.leaves(front(X)):
        assert leaf.dtype == (np.int32 if isinstance(leaf, jax.Array) else np.float64)


@pytest.mark.filterwarnings("ignore:The derivative")
@pytest.mark.parametrize("value", [0.0, 1e-310, 1e308, np.inf, np.nan])
@pytest.mark.parametrize("name", FRONTS)
def test_numpys_error_settings_reach_fn_alone(name, value):
    settings = []

    def fn(x):
        settings.append(np.geterr()["invalid"])
        return value * float(x[0] > X[0]) + float(x[2] > 9)

    for x, options in (X, {}), (np.float32(X), {}), (X, {"bounds": BOX}):
        with np.errstate(all="raise"):
            FRONTS[name](blackbox(fn), **options)(x)
    assert set(settings) == {"raise"}


def test_no_square_array_is_built():
    x, grad = np.linspace(1, 2, 2000), lp_grad(blackbox(lambda x: x @ x))
    tracemalloc.start()
    found, peak = grad(x), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, 2 * x, rtol=1e-5)
    assert peak < x.nbytes * len(x) / 10


@pytest.mark.parametrize(
    ("front", "options", "places"),
    [
        (lp_grad, {}, 1),
        (lp_grad, {"batch_size": 5, "h": "fixed"}, 1),
        (lp_value_and_grad, {"bounds": (-1, 1)}, 2),
        (lp_grad, {"p": 3}, 1),
        (lp_hessian, {}, 3),
    ],
)
def test_f_is_traced_once_and_stands_in_few_places(front, options, places):
    calls = []

    def f(x):
        calls.append(None)
        return jnp.sum(jnp.arctan(x))

    assert str(jax.make_jaxpr(front(f, **options))(point(7))).count(" atan ") == places
    assert len(calls) == 1
    front(f, **options)(point(7))
    assert len(calls) == 2


def test_aux_may_hold_any_object():
    class Notes:
        def __init__(self, total):
            self.total = total

    def total(x, wrap):
        f = lambda x: (wavy(x), {"notes": wrap(x.sum()), "name": "wavy"})
        aux = lp_grad(f, has_aux=True, h="fixed")(x)[1]
        assert aux["name"] == "wavy"
        return getattr(aux["notes"], "total", aux["notes"])

    for wrap in Notes, jnp.asarray:
        for run in total, jax.jit(total, static_argnums=1):
            assert run(jnp.ones(3), wrap) == 3


@pytest.mark.optimised
def test_a_large_jacobian_needs_at_most_twice_the_memory_of_a_fixed_step():
    f, x = lambda x: jnp.sin(x) * x.sum(), point(1024)
    default, fixed = (jax.jit(lp_jacobian(f, h=h)).lower(x).compile() for h in (None, "fixed"))
    sizes = [each.memory_analysis().temp_size_in_bytes for each in (default, fixed)]
    assert sizes[0] <= 2 * sizes[1]


def test_a_fault_in_one_output_of_a_large_jacobian_is_repaired():
    f, x = lambda x: jnp.append(jnp.tile(jnp.sin(x), 90), jnp.sin(200 * x[0])), point(40)
    exact = float(autodiff(f, jax.jacobian)(x)[-1, 0])
    assert jax.jit(lp_jacobian(f))(x)[-1, 0] == pytest.approx(exact, rel=1e-3)
    assert jax.jit(lp_jacobian(f, h="fixed"))(x)[-1, 0] != pytest.approx(exact, rel=1e-2)
