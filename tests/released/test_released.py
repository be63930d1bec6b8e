"""Programs written against a release keep working, and what it stored still opens."""

import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_cases as cases
from released_cases import X

import lpjax

FOLDER = Path(__file__).with_name("0.1.0")


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def breaks(old, new):
    """The parameters, each as "name kind default", that would fail a call written for `old`."""
    positional = lambda listed: [p for p in listed if "POSITIONAL" in p]
    moved = [a for a, b in zip(positional(old), positional(new), strict=False) if a != b]
    required = [p for p in new if p not in old and p.endswith("_empty") and " VAR_" not in p]
    return [p for p in old if p not in new] + moved + required


def test_every_name_and_parameter_remains():
    now = cases.interface()
    for name, old in json.loads((FOLDER / "interface.json").read_text()).items():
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
def test_optimiser_states_continue():
    pickled, expected = stored("state")
    assert type(pickled[1][0]) is lpjax.LpState
    fresh = jnp.asarray(X), cases.optimiser().init(jnp.asarray(X))
    from_numpy = jax.tree.structure(fresh).unflatten(np.load(FOLDER / "state.npz").values())
    for run in pickled, from_numpy:
        np.testing.assert_allclose(cases.train(*run, 3)[0], expected, rtol=1e-4)


def test_an_estimate_opens_whole():
    estimate = jax.jit(lambda same: same)(stored("estimate"))
    assert type(estimate) is lpjax.Estimate and estimate.status == "ok" and repr(estimate)
    assert (estimate.evaluations, estimate.dropped) == (21, 0)
    assert np.all(np.abs(estimate.grad - np.cos(X)) < 4 * estimate.error)
    np.testing.assert_allclose(lpjax.lp_grad(cases.wave, h=estimate.h)(X), np.cos(X), rtol=1e-3)


def test_models_solve_as_they_did():
    for model, expected in stored("models").values():
        np.testing.assert_allclose(model.solve(X, X), expected, rtol=1e-4)


def test_stencils_and_directions_draw_as_they_did():
    for name, (options, expected) in stored("options").items():
        for chosen in options, cases.options()[name]:
            np.testing.assert_allclose(cases.gradient(chosen), expected, atol=1e-4)


def test_a_blackbox_runs():
    np.testing.assert_allclose(lpjax.lp_grad(stored("blackbox"))(X), np.cos(X), rtol=1e-8)


def test_a_cached_run_finds_all_its_points():
    # Doubled values show that each result came from the cache, and not from the function.
    cache = {key: 2 * value for key, value in stored("cache").items()}
    # An unnamed entry is tied to its Python's bytecode.
    count = None if sys.version_info[:2] == (3, 11) else 1
    for f, exact in cases.blackboxes(cache)[:count]:
        grad = lpjax.lp_grad(f, h="fixed", directions=lpjax.directions.structured())
        np.testing.assert_allclose(grad(X), 2 * exact, rtol=1e-8)
