"""What releases from 0.2 on store besides. Run this file at a release, after `released_cases`.

Cache identities cover code and state, so the functions and classes here must not be edited.
"""

import pickle
import random
import types
from importlib import metadata
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats
from released_cases import CORR, COV, X, wave

import lpjax
from lpjax import dependence, directions

LABELS = ["a", "b", "c"]
W = np.outer(X, [1.0, 2.0, -1.0])
# Coordinates of every size that the default step treats differently.
SPREAD = np.array([0.0, 1e-20, -3e-7, 0.004, 0.5, -2.0, 7e5])


class Simulator:
    def __init__(self, scale):
        self.settings = {"scale": scale}

    def __call__(self, x):
        return self.settings["scale"] * np.sum(np.sin(x))


def inheriting(settings):
    return lambda x: settings["scale"] * np.sum(x)


def slopes_of_one(x):
    return np.sum(x / np.where(SPREAD == 0, 1, SPREAD))


def mended_identities():
    """Functions and their arguments, which release 0.2 read in another way."""
    k, draw = 3.0, random.uniform

    def hands_on(x, solver):
        solver.k = k
        return solver.k * np.sum(x)

    random.seed(0)
    yield hands_on, (X, types.SimpleNamespace())
    yield (lambda x: np.sum(x) + draw(0, 0)), (X,)
    yield (lambda x, draw: 2 * np.sum(x)), (X, draw)


def models():
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, 200)
    laws = [scipy.stats.norm(0, 2), scipy.stats.t(4), dependence.marginal(scipy.stats.gamma, 2.0)]
    return {
        "scipy laws": dependence.gaussian_copula(CORR, laws),
        "fitted": dependence.fit(rows),
        "labelled": dependence.gaussian(pd.DataFrame(COV, LABELS, LABELS), mean=0.0),
    }


def low_rank_gradient(kind):
    return lpjax.lp_grad(wave, N=2, h=0.1, directions=kind)(jnp.asarray(W), key=0)


def record(folder):
    path = folder / "evaluations.db"
    path.unlink(missing_ok=True)
    lpjax.lp_grad(lpjax.blackbox(Simulator(2.0), cache=path))(X)
    lpjax.lp_grad(lpjax.blackbox(slopes_of_one, cache=path, name="spread"))(SPREAD)
    cache = {}
    for fn, args in mended_identities():
        lpjax.blackbox(fn, cache=cache)(*args)

    model = dependence.gaussian(COV, mean=0.0)
    kinked = lpjax.blackbox(lambda x: x[0] + abs(x[1] - X[1]) + x[2] ** 2)
    stored = {
        "mended_identities": cache,
        "results": {
            "estimate": lpjax.lp_estimate(kinked)(X),
            "hessian": lpjax.lp_hessian_estimate(lpjax.blackbox(lambda x: x @ COV @ x / 2))(X),
            "sensitivity": lpjax.sensitivity(lambda x: x @ X, model.sample(0, 50), model),
        },
        "new_models": {k: (m, np.asarray(m.solve(X, X))) for k, m in models().items()},
        "low_rank": (directions.low_rank(), np.asarray(low_rank_gradient(directions.low_rank()))),
    }
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    import released_cases_0_2  # Pickles and cache keys must name this module, not __main__.

    released_cases_0_2.record(Path(__file__).with_name(metadata.version("lpjax")))
