"""Programs written against a release keep working, and what it stored still opens."""

import contextlib
import json
import pickle
import shutil
import sqlite3
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_cases as cases
import released_cases_0_2 as later
import released_cases_0_3 as latest
import released_points
from released_cases import X
from support import Logged

import lpjax

FIRST, SECOND, THIRD = RELEASES = [Path(__file__).with_name(f"0.{n}.0") for n in (1, 2, 3)]
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
since_0_2 = pytest.mark.parametrize("folder", RELEASES[1:], ids=lambda folder: folder.name)
same_bytecode = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="an unnamed entry is tied to its Python's bytecode"
)


def stored(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def breaks(old, new):
    """The parameters, each as "name kind default", that would fail a call written for `old`."""
    positional = lambda listed: [p for p in listed if "POSITIONAL" in p]
    moved = [a for a, b in zip(positional(old), positional(new), strict=False) if a != b]
    required = [p for p in new if p not in old and p.endswith("_empty") and " VAR_" not in p]
    return [p for p in old if p not in new] + moved + required


@each_release
def test_every_name_and_parameter_remains(folder):
    now = cases.interface()
    for name, old in json.loads((folder / "interface.json").read_text()).items():
        assert name in now
        assert old is None or not breaks(old, now[name]), name


def test_the_guard_sees_breaks():
    old = cases.parameters(lambda a, b=1, *, c=2: None)
    assert not breaks(old, cases.parameters(lambda a, b=1, d=0, *, c=2, e=3: None))
    for broken in (
        lambda a, b=1: None,
        lambda a, b=2, *, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=1, *, c=2, e: None,
    ):
        assert breaks(old, cases.parameters(broken))


@pytest.mark.lenient
@each_release
def test_optimiser_states_continue(folder):
    pickled, expected = stored(folder, "state")
    assert type(pickled[1][0]) is lpjax.LpState
    fresh = jnp.asarray(X), cases.optimiser().init(jnp.asarray(X))
    from_numpy = jax.tree.structure(fresh).unflatten(np.load(folder / "state.npz").values())
    for run in pickled, from_numpy:
        np.testing.assert_allclose(cases.train(*run, 3)[0], expected, rtol=1e-4)


@each_release
def test_an_estimate_opens_whole(folder):
    estimate = jax.jit(lambda same: same)(stored(folder, "estimate"))
    assert type(estimate) is lpjax.Estimate and estimate.status == "ok" and repr(estimate)
    assert (estimate.evaluations, estimate.dropped) == (25 if folder == THIRD else 21, 0)
    assert np.all(np.abs(estimate.grad - np.cos(X)) < 4 * estimate.error)
    np.testing.assert_allclose(lpjax.lp_grad(cases.wave, h=estimate.h)(X), np.cos(X), rtol=1e-3)


@each_release
def test_models_solve_as_they_did(folder):
    for model, expected in stored(folder, "models").values():
        np.testing.assert_allclose(model.solve(X, X), expected, rtol=1e-4)


@each_release
def test_stencils_and_directions_draw_as_they_did(folder):
    for name, (options, expected) in stored(folder, "options").items():
        for chosen in options, cases.options()[name]:
            np.testing.assert_allclose(cases.gradient(chosen), expected, atol=1e-4)


@each_release
def test_a_blackbox_runs(folder):
    np.testing.assert_allclose(lpjax.lp_grad(stored(folder, "blackbox"))(X), np.cos(X), rtol=1e-8)


@pytest.mark.optimised
def test_a_cached_run_finds_all_its_points():
    class ReadOnly(dict):
        def __setitem__(self, key, value):
            raise AssertionError("A point was not found.")

    cache = ReadOnly(stored(FIRST, "cache"))
    # An unnamed entry is tied to its Python's bytecode.
    count = None if sys.version_info[:2] == (3, 11) else 1
    for f, exact in cases.blackboxes(cache)[:count]:
        grad = lpjax.lp_grad(f, h="fixed", directions=lpjax.directions.structured())
        np.testing.assert_allclose(grad(X), exact, rtol=1e-8)


@pytest.mark.parametrize("case", released_points.CASES)
def test_fixed_and_given_steps_reach_the_points_of_0_2_to_the_bit(case):
    assert released_points.digest(case) == json.loads(released_points.RECORD.read_text())[case]


@pytest.mark.parametrize("case", latest.FIRST_PASSES)
def test_a_first_pass_reaches_the_points_of_0_3_to_the_bit(case):
    recorded = json.loads((THIRD / "first_passes.json").read_text())
    assert latest.first_pass_digest(case) == recorded[case]


@since_0_2
def test_results_open_whole(folder):
    estimate, hessian, found = stored(folder, "results").values()
    assert str(estimate.statuses) == "['ok' 'not smooth' 'ok']" and repr(estimate)
    assert jax.jit(lambda same: same)(estimate).status == "not smooth"
    assert estimate.directions == lpjax.lp_estimate(lpjax.blackbox(np.sum))(X).directions
    reused = lpjax.lp_grad(
        lpjax.blackbox(cases.simulate), h=estimate.h, directions=estimate.directions
    )
    # 0.3.0 stored a step of 1e-10 for the input beside a kink, where rounding leaves 2e-6.
    np.testing.assert_allclose(reused(X), np.cos(X), rtol=1e-5 if folder == THIRD else 1e-8)
    assert type(hessian) is lpjax.HessianEstimate and hessian.status == "ok"
    np.testing.assert_allclose(hessian.covariance, np.linalg.inv(cases.COV), rtol=1e-6)
    assert type(found) is lpjax.Sensitivity and found.ranking == (2, 0, 1) and repr(found)
    np.testing.assert_allclose(found.partial, X**2, rtol=1e-4)


def test_results_that_0_3_added_open_whole():
    estimate, check, hessian, found = stored(THIRD, "new_results").values()
    assert jax.jit(lambda same: same)(estimate).status == "depends on step"
    np.testing.assert_allclose([estimate.grad[0], estimate.other_grad[0]], [4, 1], rtol=1e-3)
    assert estimate.other_h[0] < estimate.h[0] and repr(estimate)
    assert type(check) is lpjax.GradCheck and str(check).startswith("check_grads: passed.")
    assert hessian.status == "not stationary" and repr(hessian)
    assert type(found.overall) is lpjax.Sensitivity and found.overall.ranking == ("ends", 1)
    np.testing.assert_allclose(found.partial.sum(axis=1), X**2, rtol=1e-4)
    assert list(found.status) == ["ok"] * 3 and repr(found)


def test_a_mixture_and_a_sampler_of_0_3_work_as_they_did():
    model, expected = stored(THIRD, "mixture")
    np.testing.assert_allclose(model.solve(X, X), expected, rtol=1e-4)
    kind, expected = stored(THIRD, "sampler")
    np.testing.assert_allclose(latest.sampled_gradient(kind), expected, atol=1e-4)


@since_0_2
def test_models_and_directions_work_as_they_did(folder):
    for model, expected in stored(folder, "new_models").values():
        np.testing.assert_allclose(model.solve(X, X), expected, rtol=1e-4)
    kind, expected = stored(folder, "low_rank")
    np.testing.assert_allclose(later.low_rank_gradient(kind), expected, atol=1e-4)


@pytest.mark.optimised
@since_0_2
def test_a_default_run_resumes_at_every_size_of_x(folder, tmp_path):
    database = shutil.copy(folder / "evaluations.db", tmp_path)
    fn = Logged(later.slopes_of_one)
    grad = lpjax.lp_grad(lpjax.blackbox(fn, cache=database, name="spread"))(later.SPREAD)
    np.testing.assert_allclose(grad, 1 / np.where(later.SPREAD == 0, 1, later.SPREAD), rtol=1e-6)
    # The stored points each move one input by less than this. No such point is evaluated again.
    short = 2e-6 * np.minimum(np.maximum(np.abs(later.SPREAD), 1), 1e2 * np.abs(later.SPREAD))
    moves = np.abs(np.reshape(fn.points, (-1, 7)) - later.SPREAD)
    alone = np.count_nonzero(moves, axis=1) == 1
    assert not np.any(alone & np.any((moves > 0.4 * short) & (moves <= short), axis=1))


@same_bytecode
def test_format_2_is_found(tmp_path):
    database = shutil.copy(SECOND / "evaluations.db", tmp_path)
    # The last bit shows that a result came from the file, and not from the function.
    with contextlib.closing(sqlite3.connect(database)) as db, db:
        rows = db.execute("SELECT * FROM evaluations WHERE key LIKE 'lpjax-2:%Simulator%'")
        marked = [(pickle.dumps(np.nextafter(pickle.loads(value), 9)), key) for key, value in rows]
        db.executemany("UPDATE evaluations SET result = ? WHERE key = ?", marked)
    fn, probe = later.Simulator(2.0), np.array([0.5000011920936994, -0.25, 1.0])
    assert len(marked) == 6 and lpjax.blackbox(fn, cache=database)(probe) > fn(probe)
    # That release gave this function an entry of 42, which is not its value.
    with pytest.warns(RuntimeWarning, match="holds 42"):
        assert lpjax.blackbox(later.inheriting({"scale": 1.0}), cache=database)(X) == X.sum()


@same_bytecode
def test_entries_are_found_whose_identity_has_since_been_mended():
    cache = stored(SECOND, "mended_identities")
    marked = {key: np.nextafter(value, 9) for key, value in cache.items()}
    for fn, args in later.mended_identities():
        assert lpjax.blackbox(fn, cache=marked)(*args) in np.nextafter(list(cache.values()), 9)
    assert len(marked) == len(cache) == 3


@same_bytecode
@pytest.mark.parametrize("scale", [2, 3])
def test_format_3_serves_each_version_of_a_function(scale, monkeypatch):
    # The last bit shows that a result came from the cache, and not from the function.
    cache = stored(THIRD, "versions")
    marked = {k: v if "versions" in k else np.nextafter(v, 9) for k, v in cache.items()}
    assert sum(key.startswith("lpjax-3:") for key in cache) == 7
    monkeypatch.setenv(latest.SCALE, str(scale))
    fn = Logged(lambda x: 0.0)
    lpjax.lp_grad(lpjax.blackbox(fn), h="fixed")(X)
    cached = lpjax.blackbox(latest.scaled_from_outside, cache=marked)
    found = np.array([(cached(x), latest.scaled_from_outside(x)) for x in fn.points])
    np.testing.assert_array_equal(found[1:, 0], np.nextafter(found[1:, 1], 9))
    assert marked.keys() == cache.keys()
