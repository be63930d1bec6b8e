"""`check_grads` beside JAX's and SciPy's checkers, on right derivatives and on planted errors.

Arguments select dtypes, and a number selects the seed, as in `python -m benchmarks.checkers float32
1`. `--misses` lists the cases that went wrong, and `--library` leaves CUTEst out.
"""

import functools
import multiprocessing
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import lpjax
from benchmarks import library_functions
from benchmarks.common import table
from benchmarks.library_functions import Case

ERROR = 0.01
PLANTED = ("all entries", "the largest input's", "a random input's")


def cutest(seed: int) -> Iterator[Case]:
    """The unconstrained problems with d ≤ 100 at their starting points, half in other units."""
    import sif2jax  # Slow, and turns x64 on.

    for problem in sif2jax.unconstrained_minimisation_problems:
        if np.size(problem.y0) <= 100:
            f = functools.partial(lambda p, x: p.objective(x, p.args).astype(x.dtype), problem)
            case = Case(problem.name, f, (np.asarray(problem.y0, float),))
            rng = np.random.default_rng([seed, zlib.crc32(case.name.encode())])
            yield library_functions.in_other_units(case, rng) if rng.random() < 0.5 else case


def with_factors(f: Callable[..., Any], factors: tuple[np.ndarray, ...]) -> Callable[..., Any]:
    """f, with its derivative in each input multiplied by a factor."""

    def scaled(x: jax.Array, factor: np.ndarray) -> jax.Array:
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, t: (x[0], t[0] * factor.astype(t[0].dtype)))
        return identity(x)

    return lambda *args: f(*map(scaled, args, factors))


def real_outputs(f: Callable[..., Any]) -> Callable[..., jax.Array]:
    def flat(*args: Any) -> jax.Array:
        y = ravel_pytree(f(*args))[0]
        return jnp.concatenate([y.real, y.imag]) if jnp.iscomplexobj(y) else y

    return flat


def planted(case: Case, seed: int) -> list[Callable[..., Any]] | None:
    """f with each kind of error; or None if f is not finite, or has no derivative to spoil."""
    f, argnums = real_outputs(case.f), tuple(range(len(case.args)))
    value, blocks = jax.jit(lambda *a: (f(*a), jax.jacrev(f, argnums)(*a)))(*case.args)
    sizes = np.concatenate([np.max(np.abs(np.asarray(a, complex)), 0).ravel() for a in blocks])
    if not (
        np.isfinite(np.asarray(value, float)).all() and np.isfinite(sizes).all() and sizes.any()
    ):
        return None
    rng = np.random.default_rng([seed, zlib.crc32(case.name.encode()), 1])
    ends, wrong = np.cumsum([a.size for a in case.args])[:-1], []
    for where in (slice(None), np.argmax(sizes), rng.choice(np.flatnonzero(sizes))):
        factors = np.ones(len(sizes))
        factors[where] += ERROR
        parts = zip(np.split(factors, ends), case.args, strict=True)
        wrong.append(with_factors(case.f, tuple(part.reshape(a.shape) for part, a in parts)))
    return wrong


def ours(f: Callable[..., Any], args: tuple[jax.Array, ...]) -> str:
    return lpjax.check_grads(f, args).verdict


def jax_checker(f: Callable[..., Any], args: tuple[jax.Array, ...]) -> str:
    jax.test_util.check_grads(f, args, 1)
    return "passed"


def scipy_checker(f: Callable[..., Any], args: tuple[jax.Array, ...]) -> str:
    """It returns a norm and no verdict. Here that must be below half of the planted error."""
    x, unravel = ravel_pytree(args)
    parts = (lambda z: np.r_[z.real, z.imag]) if jnp.iscomplexobj(x) else np.asarray
    whole = (lambda v: jax.lax.complex(*jnp.split(v, 2))) if jnp.iscomplexobj(x) else jnp.asarray
    flat = jax.jit(lambda v: real_outputs(f)(*unravel(whole(v.astype(x.real.dtype)))))
    start = np.asarray(parts(x), float)
    jacobian = np.asarray(jax.jit(jax.jacrev(flat))(start), float)
    step = float(jnp.finfo(x.dtype).eps) ** 0.5  # Its default is this for float64.
    distance = scipy.optimize.check_grad(
        lambda v: np.asarray(flat(v), float), lambda _: jacobian, start, epsilon=step
    )
    assert distance <= ERROR / 2 * np.linalg.norm(jacobian)
    return "passed"


CHECKERS = {"lpjax": ours, "jax.test_util": jax_checker, "scipy check_grad": scipy_checker}


def verdict(checker: Callable[..., str], f: Callable[..., Any], args: tuple[Any, ...]) -> str:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return checker(f, args)
        except AssertionError:
            return "failed"


def in_dtype(case: Case, dtype: str) -> Case | None:
    """None if JAX does not implement the function there."""
    complex_dtype = {"float64": "complex128", "float32": "complex64"}.get(dtype)
    dtypes = [complex_dtype if a.dtype.kind == "c" else dtype for a in case.args]
    # JAX's series for the exponential integrals can loop for ever in bfloat16.
    if None in dtypes or (dtype == "bfloat16" and case.name.endswith((".exp1", ".expi"))):
        return None
    case = case._replace(args=tuple(map(jnp.asarray, case.args, dtypes)))
    try:
        jax.jit(jax.jacrev(real_outputs(case.f))).lower(*case.args)
    except (NotImplementedError, TypeError, ValueError):
        return None
    return case


def outcomes(dtype: str, source: str, seed: int, checkers: list[str]) -> dict[str, Any]:
    """For each case and checker: the verdict on the right derivative, and on each wrong one."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    found = {}
    for given in cutest(seed) if source == "cutest" else library_functions.cases(seed):
        if (case := in_dtype(given, dtype)) and (wrong := planted(case, seed)):
            # bfloat16 cannot hold the planted factor.
            each = list(map(jax.jit, [case.f] if dtype == "bfloat16" else [case.f, *wrong]))
            found[case.name] = [
                [verdict(CHECKERS[c], f, case.args) for f in each] for c in checkers
            ]
            if len(found) % 20 == 0:  # Thousands of programs would exhaust the memory maps.
                jax.clear_caches()
    return found


def report(dtype: str, found: dict[str, Any], checkers: list[str]) -> None:
    names, each = np.array(list(found)), np.array(list(found.values())).swapaxes(0, 1)

    def row(checker: str, verdicts: np.ndarray) -> list[str]:
        right, wrong = verdicts[:, :1], verdicts[:, 1:]
        # A checker that rejects the right derivative too has not told them apart.
        caught = (wrong == "failed") & (right != "failed")
        shares = [right == "failed", right == "undecided"]
        shares += [*caught.T, wrong == "passed"] if wrong.size else []
        return [checker, *(f"{np.mean(share):.1%}" for share in shares)]

    header = ["checker", "false alarms", "undecided"]
    if dtype != "bfloat16":
        header += [*(f"caught: {kind}" for kind in PLANTED), "errors passed"]
    table(f"{dtype}, {len(names)} functions", header, map(row, checkers, each))
    if "--misses" in sys.argv:
        for name, verdicts in zip(names, each[0], strict=True):
            if verdicts[0] != "passed" or (verdicts[1:] != "failed").any():
                print(name, *verdicts)


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word[0] != "-"]
    seed = next((int(word) for word in words if word.isdigit()), 5)
    dtypes = [word for word in words if not word.isdigit()] or ["float64", "float32", "bfloat16"]
    sources = ["library"] + ["cutest"] * ("--library" not in sys.argv)
    checkers = list(CHECKERS)[: 1 if "--misses" in sys.argv else None]
    # Nothing is timed, so the cases may share the machine. Each process has its own x64 flag.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, max_tasks_per_child=1) as pool:
        jobs = {d: [pool.submit(outcomes, d, s, seed, checkers) for s in sources] for d in dtypes}
        for dtype, parts in jobs.items():
            report(dtype, {k: v for part in parts for k, v in part.result().items()}, checkers)
