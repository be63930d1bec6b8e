"""Generated programs, as users of any release could have written them, and how each one ends.

`python programs.py START STOP` prints the outcome of each as a line of JSON. It uses whichever
lpjax is first on the path, so it may use public names only.
"""

import contextlib
import dataclasses
import json
import random
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats

import lpjax

OPTIONS = [
    *[{}] * 8,
    {"h": 3e-3},
    {"h": "fixed"},
    {"h": "adaptive"},
    {"p": 3},
    {"L": 4},
    {"N": 2},
    {"N": 7},
    {"bounds": (-3.0, 3.0)},
    {"on_failure": "drop"},
    {"batch_size": 2},
]
# What f does beyond a wall close to x.
FAILURES = {
    "jax": ["nan", "error_if", "never returns"],
    "host": ["nan", "raise", "none", "complex", "exit"],
}
HOSTS = ["blackbox", "blackbox", "vectorized", "cached", "threads", "cached with a handle"]
RECORDS = ["derived", "timestamp", "loss", "memo", "stale", "setting", "validated"]


def describe(seed):
    """The choices that make up one program."""
    rng = random.Random(seed)
    choose = lambda *choices: rng.choice(choices)
    kind = choose("jax", "jax", "wrapped blackbox", *HOSTS)
    front = choose(*["grad"] * 4, *FRONTS)
    transform = choose("eager", "eager", "eager", "jit", "vmap")
    containers = ["array"]
    if front in ("grad", "value_and_grad", "estimate") and kind != "vectorized":
        containers += ["dict", "list"]
        if kind in HOSTS and transform == "eager":
            containers += ["series", *RECORDS]
    return {
        "seed": seed,
        "kind": kind,
        "front": front,
        "transform": transform,
        "container": choose(*containers),
        "options": choose(*OPTIONS),
        "x64": choose(False, False, True),
        "failure": choose(None, None, None, *FAILURES["jax" if kind == "jax" else "host"]),
        "wall": choose(5e-4, 5e-3, 5e-2),
    }


@dataclasses.dataclass
class Record:
    first: float
    rest: np.ndarray
    kind: str
    wall: str
    scale: float = dataclasses.field(init=False, default=1.0)
    memo: object = dataclasses.field(init=False, default=None)

    def __post_init__(self):
        if self.kind == "validated" and self.first > float(self.wall):
            raise ValueError("first is too large")
        self.joined = np.r_[self.first, self.rest]
        if self.kind == "timestamp":
            self.created = time.perf_counter_ns()

    def vector(self):
        if self.memo is None:
            self.memo = self.joined / self.scale
        return self.memo


def record(kind, x, wall):
    # The wall is text, so that it is not differentiated.
    made = Record(x[0] - (kind == "stale"), x[1:], kind, repr(float(wall)))
    made.first = x[0]
    if kind == "loss":
        made.loss = 0.5
    if kind == "memo":
        made.vector()
    if kind == "setting":
        made.label = "first run"
    return made


def flat(tree, xp=jnp):
    if isinstance(tree, Record):
        return np.r_[tree.first, tree.rest]
    if isinstance(tree, pd.Series):
        return tree.to_numpy()
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Program:
    """f(x) = Σ aᵢ sin xᵢ + x₀·x₂, in three dimensions."""

    def __init__(self, choices, stack):
        vars(self).update(choices)
        rng = np.random.default_rng(self.seed)
        self.a, self.x = rng.uniform(1, 2, 3), rng.uniform(0.2, 0.9, 3)
        self.x = self.x if self.x64 or self.kind in HOSTS else self.x.astype(np.float32)
        self.edge, self.stack = self.x[0] + self.wall, stack
        self.grad = self.a * np.cos(self.x) + self.x[::-1] * [1, 0, 1]
        self.hessian = np.diag(-self.a * np.sin(self.x)) + np.diag([1, 0, 1])[::-1]

    def packed(self, x):
        if self.container in RECORDS:
            return record(self.container, x, self.edge)
        if self.container == "series":
            return pd.Series(x, index=list("abc"))
        return {"array": x, "dict": {"u": x[0], "v": x[1:]}, "list": list(x)}[self.container]

    def function(self, outputs=None):
        """f; or with `outputs`, these multiples of it."""
        a, edge, failure = self.a, self.edge, self.failure
        factor = 1.0 if outputs is None else np.array(outputs)

        def in_jax(tree):
            x = flat(tree)
            value = jnp.sum(a * jnp.sin(x)) + x[0] * x[2]
            if failure == "error_if":
                value = equinox.error_if(value, x[0] > edge, "beyond the wall")
            if failure == "never returns":
                value += jax.lax.while_loop(
                    lambda t: t > 0, lambda t: t, jnp.maximum(x[0] - edge, 0)
                )
            return factor * jnp.where((failure == "nan") & (x[0] > edge), jnp.nan, value)

        def on_host(tree):
            x = tree.vector() if isinstance(tree, Record) else flat(tree, np)
            if failure and x[0] > edge:
                if failure in ("raise", "exit"):
                    raise ValueError("beyond the wall") if failure == "raise" else SystemExit(1)
                return {"nan": factor * np.nan, "none": None, "complex": factor * 1j}[failure]
            return factor * (a @ np.sin(x) + x[0] * x[2])

        if self.kind == "jax":
            return in_jax
        if self.kind == "wrapped blackbox":
            shape = jax.ShapeDtypeStruct(np.shape(factor), float)
            inner = lpjax.blackbox(on_host, output=shape)
            return lambda tree: inner(tree)
        if self.kind == "vectorized":
            return lpjax.blackbox(lambda xs: np.array(list(map(on_host, xs))), vectorized=True)
        if self.kind == "threads":
            return lpjax.blackbox(on_host, executor=self.stack.enter_context(ThreadPoolExecutor(2)))
        if self.kind == "cached with a handle":
            handle = (number for number in range(3))  # A generator does not pickle.
            return lpjax.blackbox(lambda tree: on_host(handle and tree), cache={})
        return lpjax.blackbox(on_host, cache={} if self.kind == "cached" else None)

    def run(self, estimate):
        """`estimate` at x, under the program's transformation."""
        if self.transform == "vmap":
            return jax.vmap(estimate)(jnp.stack([self.x, self.x]))[1]
        return (jax.jit(estimate) if self.transform == "jit" else estimate)(self.x)

    def gradient(self, make, pick=lambda result: result):
        estimator = make(self.function(), **self.options)
        xp = np if self.transform == "eager" else jnp
        return self.run(lambda x: flat(pick(estimator(self.packed(x), key=key())), xp)), self.grad


def key():
    return jax.random.key(0)


COV = np.array([[1, 0.5, 0], [0.5, 2, 0.3], [0, 0.3, 1]])


def jacobian(program, **more):
    keywords = {name: more.pop(name) for name in ["guess"] if name in more}
    estimator = lpjax.lp_jacobian(program.function([1.0, 2.0]), **program.options, **more)
    found = program.run(lambda x: estimator(x, key=key(), **keywords))
    return found, np.outer([1, 2], program.grad)


def jvp(program):
    f, v = program.function(), np.array([1, -1, 0.5], program.x.dtype)
    return program.run(
        lambda x: lpjax.lp_jvp(f, (x,), (v,), **program.options)[1]
    ), program.grad @ v


def hessian(program):
    return program.run(lpjax.lp_hessian(program.function(), **program.options)), program.hessian


def differentiable(program):
    f = lpjax.differentiable(program.function(), **program.options)
    return program.run(jax.grad(lambda x: f(x, key=key()))), program.grad


def transform(program):
    tx = lpjax.lp_transform(program.function(), key=key(), **program.options)
    return program.run(lambda x: tx.update(None, tx.init(x), x)[0]), program.grad


def dependent(program, model, J=None):
    """Without J, the answer has no closed form, and need only be finite."""
    make = lambda f, **options: lpjax.dependent_grad(f, model, **options)
    found, grad = program.gradient(make)
    return found, None if J is None else np.linalg.solve(J.T @ J, grad)


def copula(program):
    law = lpjax.dependence.marginal(scipy.stats.norm(0, 2), scale=2.0)
    R = COV / np.outer(*[np.diag(COV) ** 0.5] * 2)
    return dependent(program, lpjax.dependence.gaussian_copula(R, law), R)


def fitted(program):
    rng = np.random.default_rng(program.seed)
    clusters = [np.array([-4, 5]), np.arange(-12, 12)][program.seed % 2]
    table = rng.normal(size=(1000, 3))
    table[:, 0] = rng.choice(clusters, 1000) + 0.05 * table[:, 0]
    return dependent(program, lpjax.dependence.fit(table))


FRONTS = {
    "grad": lambda program: program.gradient(lpjax.lp_grad),
    "value_and_grad": lambda program: program.gradient(lpjax.lp_value_and_grad, lambda r: r[1]),
    "estimate": lambda program: program.gradient(lpjax.lp_estimate, lambda r: r.grad),
    "jacobian": jacobian,
    "pattern": lambda program: jacobian(program, pattern=np.ones((2, 3)), guess=np.ones((2, 3))),
    "jvp": jvp,
    "hessian": hessian,
    "differentiable": differentiable,
    "transform": transform,
    "gaussian": lambda p: dependent(p, lpjax.dependence.gaussian(COV), COV / np.diag(COV)),
    "copula": copula,
    "fitted": fitted,
}


def outcome(seed):
    """The relative error, as a number; or else a word for how the program ended."""
    choices, was_on = describe(seed), jax.enable_x64.value
    jax.config.update("jax_enable_x64", choices["x64"])
    try:
        with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            found, exact = FRONTS[choices["front"]](Program(choices, stack))
            found = np.asarray(found, float)
    except (Exception, SystemExit) as error:
        return f"raised {type(error).__name__}"
    finally:
        jax.config.update("jax_enable_x64", was_on)
    if not np.isfinite(found).all():
        return "not finite"
    if exact is None:
        return "finite"
    return float(f"{np.linalg.norm(found - exact) / np.linalg.norm(exact):.2g}")


def has_answer(outcome):
    return outcome == "finite" or not isinstance(outcome, str)


def has_broken(seed, before, now):
    """Whether a program with these two outcomes has lost its answer, or the accuracy of that."""
    if not (has_answer(before) and has_answer(now)):
        return has_answer(before)
    if before == "finite" or before > 0.01:
        return False
    choices = describe(seed)
    is_double = choices["x64"] or (choices["kind"] in HOSTS and choices["transform"] == "eager")
    # Last digits may change. A Hessian has only half of them.
    floor = (1e-7 if is_double else 2e-4) * (30 if choices["front"] == "hessian" else 1)
    return now > max(10 * before, floor)


if __name__ == "__main__":
    print(json.dumps("ready"), flush=True)
    for seed in range(*map(int, sys.argv[1:])):
        print(json.dumps(outcome(seed)), flush=True)
