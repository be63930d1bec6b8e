"""A blackbox is the user's function, unchanged."""

import collections
import concurrent.futures
import contextlib
import copy
import dataclasses
import json
import multiprocessing
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from host_cases import Config, Pair, describe, inspect_and_vandalise, local_client
from hypothesis import given, settings
from hypothesis import strategies as st

import lpjax
from lpjax import blackbox, lp_estimate, lp_grad, lp_jacobian

X = np.array([0.5, 1.0])

atoms = st.sampled_from(
    [
        *(None, True, 3, 0.5, "text", b"bytes", np.float32(2), {1, 2}, bytearray(b"ab")),
        np.arange(3),
        np.asfortranarray(np.ones((2, 3), np.float32)),
        np.ma.array([1.0, -999.0], mask=[False, True]),
        np.rec.fromarrays([np.ones(2)], names="a"),
        pd.Series([1.0, 2.0], index=["z", "a"], name="s"),
        pd.DataFrame({"z": [1.0], "a": ["text"]}),
        scipy.sparse.eye_array(2, format="csr"),
    ]
)
arguments = st.recursive(
    atoms,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.lists(inner, max_size=3).map(tuple),
        st.lists(inner, max_size=2).map(collections.deque),
        st.dictionaries(st.sampled_from(["z", "m", 1, "a"]), inner),
        st.dictionaries(st.sampled_from("zma"), inner).map(collections.OrderedDict),
        st.dictionaries(st.sampled_from("zma"), inner).map(
            lambda d: collections.defaultdict(list, d)
        ),
        st.builds(Pair, inner, inner),
        st.builds(Config, inner),
    ),
    max_leaves=6,
)


@pytest.fixture(scope="module", params=["serial", "threads", "processes", "dask"])
def executor(request, tmp_path_factory):
    spawn = multiprocessing.get_context("spawn")
    start = {
        "threads": lambda: concurrent.futures.ThreadPoolExecutor(2),
        "processes": lambda: concurrent.futures.ProcessPoolExecutor(1, mp_context=spawn),
        "dask": lambda: local_client(tmp_path_factory.mktemp("dask"), 1),
    }
    with start.get(request.param, contextlib.nullcontext)() as started:
        yield started


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(argument=arguments)
def test_other_arguments_arrive_as_they_are_and_stay_so(executor, argument):
    argument, f = copy.deepcopy(argument), blackbox(inspect_and_vandalise, executor=executor)
    before = describe(argument)
    assert f(X, argument, expected=before) == X @ X
    np.testing.assert_allclose(lp_grad(f)(X, argument, expected=before), 2 * X)
    assert describe(argument) == before


def test_constants_and_traced_values_keep_their_order_under_jit():
    def fn(x, options, mask):
        assert list(options) == ["z", "a"] and mask.mask[1]
        return x @ x * options["z"]

    mask = np.ma.array([1.0, 2.0], mask=[False, True])
    grad = jax.jit(lambda x, z: lp_grad(blackbox(fn))(x, {"z": z, "a": "text"}, mask))
    np.testing.assert_allclose(grad(X, 3.0), 6 * X, rtol=1e-6)


def test_a_handle_is_shared():
    class Solver:
        calls = 0

    def fn(x, options):
        options["solver"].calls += 1
        return x @ x

    lp_grad(blackbox(fn))(X, {"solver": (solver := Solver())})
    assert 0 < solver.calls <= 2 * len(X) + 5


def test_a_masked_result_is_a_failure():
    f = blackbox(lambda x: np.ma.log(x[:1] - 0.45) + x[1])
    assert np.all(np.isnan(lp_grad(f, h=0.1)(X)))
    np.testing.assert_allclose(lp_grad(f)(X), [20, 1])


def test_a_dict_keeps_its_order_and_its_floats():
    f = blackbox(lambda p: np.polyval(list(json.loads(json.dumps(p)).values()), 10))
    value, grad = lpjax.lp_value_and_grad(f)(p := {"slope": 2, "intercept": 1})
    assert f(p) == value == 21 and list(grad) == list(p)
    assert json.loads(json.dumps(grad)) == pytest.approx({"slope": 10, "intercept": 1})


@dataclasses.dataclass(frozen=True)
class Disc:
    radius: float
    count: int
    unit: str = "m"
    area: float = dataclasses.field(init=False)

    def __post_init__(self):
        assert self.radius > 0
        object.__setattr__(self, "area", 3 * self.radius**2)


def test_a_dataclass_is_built_as_it_intends():
    f, x = blackbox(lambda disc: -disc.area * disc.count * len(disc.unit)), Disc(1.0, 2)
    for options in {}, {"h": Disc(1e-6, 1e-6)}, {"bounds": ({"radius": 1, "count": None}, None)}:
        grad = lp_grad(f, **options)(x)
        assert (type(grad), grad.unit) == (Disc, "m")
        assert (grad.radius, grad.count) == pytest.approx((-12, -3))


def test_a_series_is_matched_by_label():
    x, seen = pd.Series({"z": 1, "a": 2}, name="fit"), []

    def fn(p):
        seen.append(p)
        return p.z**2 + 3 * p.a

    exact, other_order = pd.Series({"z": 2.0, "a": 3.0}, name="fit"), pd.Series({"a": 2, "z": 0})
    estimate = lp_estimate(blackbox(fn), bounds=(other_order, {"z": 1, "a": None}))(x)
    pd.testing.assert_series_equal(estimate.grad, exact)
    assert max(p.z for p in seen) <= 1 and min(p.a for p in seen) >= 2
    reused = lp_grad(blackbox(fn), h=estimate.h[::-1], directions=estimate.directions)
    pd.testing.assert_series_equal(reused(x), exact)
    pd.testing.assert_series_equal(lp_grad(blackbox(fn), N=1)(x, key=0, guess=exact[::-1]), exact)
    jacobian = lp_jacobian(blackbox(lambda p: p.to_numpy() ** 2))(x)
    pd.testing.assert_frame_equal(jacobian, pd.DataFrame({"z": [2.0, 0], "a": [0, 4.0]}))
    with pytest.raises(ValueError, match="`h` has the labels"):
        lp_grad(blackbox(fn), h=pd.Series({"z": 0.1, "b": 0.1}))(x)
    with pytest.raises(TypeError, match="x is Series"):
        lp_grad(jnp.sum)(x)


def test_a_series_keeps_its_attrs_and_complex_values():
    x = pd.Series({"a": 1 + 2j})
    x.attrs["scale"] = 3
    grad = lp_grad(blackbox(lambda p: p.attrs["scale"] * abs(p.a) ** 2))(x)
    assert grad.a == pytest.approx(6 - 12j) and grad.attrs == x.attrs


@pytest.mark.parametrize(
    "x", [pd.Series([1, pd.NA], dtype="Float64"), np.array([1, np.nan]), np.array([np.inf, 1])]
)
def test_a_missing_value_in_x_is_called_that(x):
    with pytest.raises(ValueError, match="x holds NaN, infinity or a missing value"):
        lp_grad(blackbox(np.sum))(x)
    assert lp_estimate(blackbox(np.sum))(x).status == "non-finite"


def test_an_aux_that_cannot_be_copied_is_passed_and_the_rest_is_still_copied():
    lock, buffer = threading.Lock(), np.zeros(())

    def fn(x):
        buffer[...] = x @ x
        return buffer, {"lock": lock}

    grad, aux = lp_grad(blackbox(fn), has_aux=True)(X)
    assert grad == pytest.approx(2 * X) and aux["lock"] is lock


def test_frames_lists_and_outputs_of_size_one():
    frame = pd.DataFrame({"z": [1, 2], "a": [3.0, 4]}, index=["q", "p"])
    grad = lp_grad(blackbox(lambda t: (t**2).sum().sum()))(frame)
    pd.testing.assert_frame_equal(grad, 2.0 * frame)
    predict = blackbox(lambda x: np.array([x]) ** 2 @ np.ones(2))
    assert lp_grad(predict, h=np.array([1e-6, 1e-5]))([1, 2]) == pytest.approx([2, 4])
    np.testing.assert_allclose(jax.jit(lp_grad(predict))(X), 2 * X, rtol=1e-6)


@pytest.mark.parametrize(
    "bounds",
    [
        scipy.optimize.Bounds([0, 0], [2, 5]),
        scipy.optimize.Bounds(0, 5),
        [(0, 3), (1, 4)],
        [(0, 5), (0, 5)],
        [(0, None), (1, 4)],
        ([0, None], [2, None]),
        ([0, 0], [5, 5]),
        (np.array([0, 2]), np.array([1, 5])),
    ],
    ids=str,
)
def test_bounds_as_scipy_writes_them(bounds):
    f = blackbox(lambda x: (x[0] - 1) ** 2 + 3 * x[1] if x[0] >= 0 else np.nan)
    np.testing.assert_allclose(lp_grad(f, bounds=bounds)(np.array([0, 2.5])), [-2, 3])


def test_pairs_are_never_guessed():
    f = blackbox(np.sum)
    for bounds in [(0, 2), (0, 5)], ([0, 2], [0, 5]):
        with pytest.warns(RuntimeWarning, match=r"read as \(low, high\)"):
            assert lp_grad(f, bounds=bounds)(np.array([0.0, 2])) == pytest.approx([0, 1])
    with pytest.raises(ValueError, match="lists 3"):
        lp_grad(f, bounds=[(0, 1)] * 3)(X)
    assert lp_grad(f, bounds=[(0, 1), (None, 2), (3, 3)])([0, 2, 3]) == pytest.approx([1, 1, 0])


def test_an_integer_is_a_key():
    f, key = lambda x, key: jnp.sum(x) * jax.random.normal(key), jax.random.key(0)
    np.testing.assert_array_equal(lp_grad(f, N=1)(X, key=0), lp_grad(f, N=1)(X, key=key))
    np.testing.assert_array_equal(lpjax.random.sphere(0, 3, 2), lpjax.random.sphere(key, 3, 2))


def test_checkpoint_and_batched_control_flow():
    f, xs = blackbox(lambda x: x @ x), jnp.array([[1.0, 2], [-3, 4]])
    grad, smooth = lp_grad(f, h="fixed"), lpjax.differentiable(blackbox(np.sin, output=0.0))
    assert jax.grad(jax.checkpoint(lambda x: smooth(x) ** 2))(1.0) == pytest.approx(np.sin(2))
    branch = jax.vmap(lambda x: jax.lax.cond(x[0] > 0, grad, jnp.zeros_like, x))
    np.testing.assert_allclose(branch(xs), [[2, 4], [0, 0]], rtol=1e-6)
    descend = lambda x: jax.lax.while_loop(lambda x: f(x) > 2, lambda x: x - grad(x) / 4, x)
    np.testing.assert_allclose(jax.vmap(descend)(xs), [[0.5, 1], [-0.75, 1]], rtol=1e-6)


def test_noise_is_not_hoisted_from_a_loop_or_shared_by_inner_jits():
    rng = np.random.default_rng(0)
    f = jax.jit(blackbox(lambda x: rng.normal()))
    draws = jax.jit(lambda x: (f(x), f(x), *jax.lax.map(lambda _: f(x), jnp.arange(3))))(0.0)
    assert len(set(map(float, draws))) == 5


def test_threads_keep_the_precision_of_the_caller():
    with concurrent.futures.ThreadPoolExecutor(2) as pool, jax.enable_x64(True):
        f = blackbox(lambda x: jnp.sum(jnp.sin(x)), executor=pool)
        np.testing.assert_allclose(lp_grad(f)(X), np.cos(X), rtol=1e-9)
