"""What a release is asked to store. Run this file at a release to record a new folder.

Cache identities cover bytecode, so the functions here must not be edited.
"""

import functools
import inspect
import json
import pickle
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import stats

import lpjax
from lpjax import dependence, directions

X = np.array([0.5, -0.25, 1.0])
COV = np.array([[1.0, 0.5, 0.0], [0.5, 2.0, 0.3], [0.0, 0.3, 1.0]])
CORR = np.array([[1.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, 0.3, 1.0]])


def wave(x):
    return jnp.sum(jnp.sin(x))


def simulate(x, scale=1.0):
    return scale * np.sum(np.sin(x))


def scaled(scale):
    return lambda x: scale * np.sum(np.cos(x))


def blackboxes(cache):
    """Each with the gradient at X."""
    wrap = functools.partial(lpjax.blackbox, cache=cache)
    return [
        (wrap(simulate, name="model-v1"), np.cos(X)),
        (wrap(simulate), np.cos(X)),
        (wrap(functools.partial(simulate, scale=2.0)), 2 * np.cos(X)),
        (wrap(scaled(3.0)), -3 * np.sin(X)),
    ]


def optimiser():
    return optax.chain(lpjax.lp_transform(wave, key=0, N=2, h=0.1, reuse=True), optax.adam(0.1))


def train(params, state, steps):
    for _ in range(steps):
        updates, state = optimiser().update(None, state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def models():
    laws = [stats.norm, dependence.marginal(stats.t, 4.0), dependence.marginal(stats.gamma, 2.0)]
    return {
        "gaussian": dependence.gaussian(COV),
        "student_t": dependence.student_t(5.0, 0.0, COV),
        "gaussian_copula": dependence.gaussian_copula(CORR, laws),
        "clayton": dependence.clayton(2.0, stats.norm),
        "blocks": dependence.blocks(([0, 2], dependence.gaussian(COV[:2, :2]))),
    }


def options():
    return {
        "stencil": {"stencil": lpjax.stencil(3, constraints="shifted")},
        "structured": {"directions": directions.structured()},
        "coordinates": {"directions": directions.coordinates()},
        "ball": {"directions": directions.ball(3, radius="uniform")},
        "independent": {"directions": directions.independent(2)},
        "signs": {"directions": directions.signs()},
    }


def gradient(chosen):
    return lpjax.lp_grad(wave, N=2, h=0.1, **chosen)(X, key=jax.random.key(0))


def parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, dict)):
        return None
    listed = inspect.signature(value).parameters.values()
    plain = lambda p: getattr(p.default, "__name__", repr(p.default))
    return [f"{p.name} {p.kind.name} {plain(p)}" for p in listed]


def interface():
    """Each public name, with "name kind default" for each parameter if it is callable."""
    found = {}
    for module in lpjax, directions, dependence, lpjax.random, lpjax.theory:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value)
            if inspect.isclass(value):
                for member in [*vars(value), *getattr(value, "__annotations__", ())]:
                    if member[0] != "_":
                        found[f"{path}.{member}"] = parameters(vars(value).get(member))
    return found


def record(folder):
    folder.mkdir(exist_ok=True)
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    start = jnp.asarray(X)
    run = train(start, optimiser().init(start), 3)
    np.savez(folder / "state.npz", *jax.tree.leaves(run))
    cache = {}
    for f, _ in blackboxes(cache):
        lpjax.lp_grad(f)(X)
    stored = {
        "state": (run, np.asarray(train(*run, 3)[0])),
        "estimate": lpjax.lp_estimate(wave)(start),
        "models": {k: (m, np.asarray(m.solve(X, X))) for k, m in models().items()},
        "options": {k: (o, np.asarray(gradient(o))) for k, o in options().items()},
        "blackbox": lpjax.blackbox(simulate, name="model-v1"),
        "cache": cache,
    }
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    import released_cases  # Pickles and cache keys must name this module, not __main__.

    released_cases.record(Path(__file__).with_name(metadata.version("lpjax")))
