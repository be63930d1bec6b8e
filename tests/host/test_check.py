"""A cache is trusted once fn has repeated one of its entries."""

import concurrent.futures
import importlib
import os
import pickle
import sys
import threading
import warnings
from fractions import Fraction

import equinox
import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Logged

from lpjax import blackbox, lp_grad, lp_jacobian

X = np.array([0.5, -0.25, 1.0])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
fails_check = lambda: pytest.warns(RuntimeWarning, match="has changed.* kept but not served")


@pytest.fixture(autouse=True)
def set_k(monkeypatch):
    monkeypatch.setenv("K", "1")
    return lambda k: monkeypatch.setenv("K", str(k))


def scaled(x):
    return float(os.getenv("K")) * np.sin(x).sum(axis=-1)


def slope(fn, cache, x=X, **options):
    return lp_grad(blackbox(fn, cache=cache, **options))(x) / np.cos(x)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("workers", [0, 3])
def test_each_version_is_kept_and_resumes(set_k, workers, vectorized, tmp_path):
    fn, cache = Logged(scaled), tmp_path / "cache"
    with concurrent.futures.ThreadPoolExecutor(3) as pool:

        def evaluations(k):
            set_k(k)
            fn.points.clear()
            options = {"executor": pool if workers else None, "vectorized": vectorized}
            np.testing.assert_allclose(slope(fn, cache, **options), k)
            return sum(map(np.size, fn.points)) // len(X)

        assert 2 * len(X) <= (cost := evaluations(1)) <= 2 * len(X) + 5
        with fails_check():
            assert evaluations(5) == cost + 1
        assert [evaluations(k) for k in (5, 1, 5)] == [1, 1, 1]


T = np.linspace(0.5, 2, 7)
# A start at which K has no effect; the loss; and its minimum for K = 1 and K = 4.
BLIND_STARTS = {
    "zero": ([0], lambda p, k: np.sum((k * p[0] * T - 2 * T) ** 2), [[2], [0.5]]),
    "one zero": ([0, 3], lambda p, k: (k * p[0] - 2) ** 2 + (p[1] - 1) ** 2, [[2, 1], [0.5, 1]]),
    "tiny": ([1e-14], lambda p, k: (k * p[0] - 2) ** 2, [[2], [0.5]]),
    "one": ([1], lambda p, k: (p[0] ** k - 2) ** 2, [[2], [2**0.25]]),
}


@pytest.mark.parametrize("h", [None, "fixed"])
@pytest.mark.parametrize("name", BLIND_STARTS)
def test_a_check_where_a_change_cannot_show_vouches_for_no_other_point(name, h, set_k):
    start, loss, minima = BLIND_STARTS[name]
    fn, cache = Logged(lambda p: loss(p, float(os.getenv("K")))), {}

    def fit(k):
        set_k(k)
        fn.points.clear()
        f = blackbox(fn, cache=cache)
        return scipy.optimize.minimize(f, np.array(start, float), jac=lp_grad(f, h=h)).x

    np.testing.assert_allclose(fit(1), minima[0], rtol=1e-4)
    with fails_check():
        np.testing.assert_allclose(fit(4), minima[1], rtol=1e-4)
    for k, minimum in zip((1, 4), minima, strict=True):
        np.testing.assert_allclose(fit(k), minimum, rtol=1e-4)
        assert len(fn.points) <= 6


def test_each_input_at_zero_is_checked_if_no_point_moves_them_all(set_k):
    fn, cache = lambda p: float(os.getenv("K")) * p[0] + p[1], {}
    lp_grad(blackbox(fn, cache=cache), h="fixed")(np.zeros(2))
    set_k(4)
    with fails_check():
        found = lp_grad(blackbox(fn, cache=cache), h="fixed")(np.zeros(2))
    np.testing.assert_allclose(found, [4, 1])


class Advances:
    k = 1

    def __call__(self, x, advance=False):
        self.k = 5 if advance else self.k
        return self.k * np.sin(x).sum()


@pytest.mark.parametrize("is_same_blackbox", [True, False])
def test_a_call_that_changes_fn_on_purpose_ends_the_trust(is_same_blackbox):
    f = blackbox(model := Advances(), cache=(cache := {}))
    np.testing.assert_allclose(lp_grad(f)(X), np.cos(X))
    (f if is_same_blackbox else blackbox(model, cache=cache))(X, advance=True)
    with fails_check():
        np.testing.assert_allclose(lp_grad(f)(X), 5 * np.cos(X))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_fn_may_log_into_containers_while_other_threads_read_it():
    log, seen = {n: [n] for n in range(300)}, set()

    def fn(x):
        log[len(log)] = [x[0]]
        seen.add((len(log), x[0]))
        return np.sin(x).sum()

    grad, before = lp_grad(blackbox(fn, cache={})), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            found = list(pool.map(grad, points := [X + n / 10 for n in range(16)]))
    finally:
        sys.setswitchinterval(before)
    np.testing.assert_allclose(found, np.cos(points), rtol=1e-7)


def test_a_name_is_trusted(set_k):
    fn, cache = Logged(scaled), {}
    for k in 1, 5:
        set_k(k)
        np.testing.assert_allclose(slope(fn, cache, name="v1"), 1)
    assert len(fn.points) == len(cache)


def test_one_check_serves_all_later_calls_and_a_pickle_checks_anew(set_k):
    fn, cache = Logged(scaled), {}
    for _ in range(2):
        grad = lp_grad(f := blackbox(fn, cache=cache))
        for x in X, X + 0.1, X, X + 0.2:
            grad(x)
    assert len(fn.points) == len({x.tobytes() for x in fn.points}) + 1
    set_k(5)
    with fails_check():
        assert pickle.loads(pickle.dumps(f))(fn.points[0]) == scaled(fn.points[0])


def test_under_jit(set_k):
    cache = {}
    run = lambda: np.asarray(jax.jit(lp_grad(blackbox(scaled, cache=cache)))(X))
    run()
    set_k(5)
    with fails_check():
        np.testing.assert_allclose(run(), 5 * np.cos(X), rtol=1e-6)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(1, 3), st.lists(st.integers(1, 5), max_size=4)), max_size=6))
def test_no_history_of_runs_that_share_a_point_is_served_a_stale_value(runs):
    # Each run visits 0 at some time. What it wrote before it knew of a change must not stay behind.
    cache = {}
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        for k, points in runs:
            patch.setenv("K", str(k))
            f = blackbox(scaled, cache=cache)
            for x in [*points[:2], 0, *points[2:]]:
                assert f(X + x) == scaled(X + x)


def test_an_edited_module_a_file_and_a_wrapper(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imports(x):
        from edited_model import simulate

        return simulate(x)

    def edited(k):
        (tmp_path / "edited_model.py").write_text(f"simulate = lambda x: {k} * x[0]\nother = 0")
        sys.modules.pop("edited_model", None)
        importlib.invalidate_caches()
        return imports

    def reads(k):
        (tmp_path / "k").write_text(str(k))
        return lambda x: int((tmp_path / "k").read_text()) * x[0]

    def wrapped(k):
        first = equinox.filter_vmap(lambda row: row[0], in_axes=k // 5)
        return lambda x: float(first(np.array([[0.0, 5], [1, 0]]))[1]) * x[0]

    for version in edited, reads, wrapped:
        cache = {}
        with warnings.catch_warnings(action="ignore"):
            assert [blackbox(version(k), cache=cache)(X) for k in (1, 5)] == [0.5, 2.5]


def test_a_wrapper_as_an_argument_is_read_whole():
    f = blackbox(lambda x, g: g(np.array([[0.0, 5], [1, 0]]))[0], cache={}, name="wrapper")
    assert [f(X, equinox.filter_vmap(jax.numpy.sum, in_axes=axis)) for axis in (0, 1)] == [5, 1]


@pytest.mark.parametrize("level", [1e-14, 1e-12, 1e-8, 1.0])
def test_a_noisy_function_resumes_at_any_level(level):
    def run(cache, seed):
        np.random.seed(seed)
        fn = Logged(lambda x: scaled(x) + level * np.random.normal())
        return lp_grad(blackbox(fn, cache=cache), h="fixed")(X), len(fn.points)

    first, _ = run(cache := {}, 0)
    for seed in range(1, 40):
        again, count = run(cache, seed)
        assert count <= 2 and np.array_equal(again, first)


def test_a_generator_of_its_own_resumes_over_many_blackboxes():
    def run(cache):
        rng, calls = np.random.default_rng(0), []
        make = lambda: lambda x: calls.append(x) or scaled(x) + rng.normal()
        grads = [lp_grad(blackbox(make(), cache=cache), h="fixed")(X + n) for n in range(3)]
        return np.array(grads), len(calls)

    (first, spent), (again, checks) = run(cache := {}), run(cache)
    assert (spent, checks) == (18, 6) and np.array_equal(first, again)


def test_a_change_far_above_the_noise_is_seen(set_k):
    np.random.seed(0)
    fn, cache = lambda x: scaled(x) + 1e-9 * np.random.normal(), {}
    blackbox(fn, cache=cache)(X)
    set_k(1.01)
    with fails_check():
        assert blackbox(fn, cache=cache)(X) == pytest.approx(scaled(X))


@pytest.mark.parametrize(
    ("cast", "dtype"),
    [
        (np.float64, np.float64),
        (np.float32, np.float32),
        (lambda a: float(np.float32(a)), np.float32),
    ],
)
def test_last_bits_are_no_change_but_the_next_digits_are(set_k, cast, dtype):
    fn, cache, eps = lambda x: cast(scaled(x)), {}, float(np.finfo(dtype).eps)
    first = blackbox(fn, cache=cache)(X)
    set_k(1 + 8 * eps)
    assert blackbox(fn, cache=cache)(X) == first != fn(X)
    set_k(1 + eps**0.5)
    with fails_check():
        assert blackbox(fn, cache=cache)(X) == fn(X)


def test_each_output_is_judged_at_its_own_scale_and_aux_is_not(set_k):
    fn, cache = lambda x: (np.array([1e9 * x[0], 1e-9 * scaled(x)]), os.getenv("AUX")), {}
    run = lambda: lp_jacobian(blackbox(fn, cache=cache), has_aux=True, h="fixed")(X)[0]
    run()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AUX", "another machine")
        run()
    set_k(5)
    with fails_check():
        np.testing.assert_allclose(run()[1], 5e-9 * np.cos(X))


def test_a_result_of_any_kind_is_compared(set_k):
    fn, cache = lambda x: Fraction(os.getenv("K")), {}
    assert [blackbox(fn, cache=cache)(X) for _ in range(2)] == [1, 1]
    set_k(5)
    with fails_check():
        assert blackbox(fn, cache=cache)(X) == 5


def test_a_failure_of_the_check(set_k):
    def fn(x):
        if failure := os.getenv("FAILURE"):
            del os.environ["FAILURE"]
            return float(failure)
        return np.nextafter(scaled(x), float(os.getenv("K")))

    first = blackbox(fn, cache=(cache := {}))(X)
    os.environ["FAILURE"] = "nan"
    assert blackbox(fn, cache=cache)(X) == first and len(cache) == 1
    os.environ["FAILURE"] = "no licence"
    with pytest.raises(ValueError, match=r"(?s)no licence.*to check `cache`"):
        blackbox(fn, cache=cache)(X)
    set_k("nan")
    with fails_check():
        assert np.isnan(blackbox(fn, cache=cache)(X)) and len(cache) == 1


def test_the_check_runs_beside_the_missing_points():
    together = threading.Barrier(3, timeout=60)

    def fn(x):
        if os.getenv("WAIT"):
            together.wait()
        return scaled(x)

    grad = lambda **options: lp_grad(blackbox(fn, cache=cache, **options), h="fixed")(X)
    cache = {}
    first = grad()
    cache.popitem(), cache.popitem()
    with concurrent.futures.ThreadPoolExecutor(3) as pool, pytest.MonkeyPatch.context() as patch:
        patch.setenv("WAIT", "yes")
        assert np.array_equal(grad(executor=pool), first) and len(cache) == 6


def test_a_run_that_ends_before_its_check_loses_nothing_and_mixes_nothing(set_k):
    def fn(x):
        if os.getenv("FAIL") == x.tobytes().hex():
            raise OSError("disk")
        return scaled(x)

    grad = lambda **options: lp_grad(blackbox(logged, cache=cache, **options), h="fixed")(X)
    logged, cache = Logged(fn), {}
    grad()
    cache.popitem(), cache.popitem()
    before = dict(cache)
    set_k(5)
    with concurrent.futures.ThreadPoolExecutor(3) as pool, pytest.MonkeyPatch.context() as patch:
        patch.setenv("FAIL", logged.points[3].tobytes().hex())
        with pytest.raises(OSError, match="disk"):
            grad(executor=Eager(pool))
    assert {key: cache[key] for key in cache if key.startswith("lpjax-2")} == before
    logged.points.clear()
    np.testing.assert_allclose(grad(), 5 * np.cos(X))
    assert len(logged.points) == 1 + 4 + 1


class Eager:
    """An executor whose first task ends last."""

    def __init__(self, pool):
        self.pool, self.first, self.count = pool, None, 0

    def submit(self, *call):
        self.count += 1
        if self.count == 1:
            self.first = concurrent.futures.Future(), call
            return self.first[0]
        (future := self.pool.submit(*call)).result()
        if self.count == 3:
            self.first[0].set_result(self.first[1][0](*self.first[1][1:]))
        return future
