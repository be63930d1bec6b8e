"""Time and memory of one float32 gradient, beside peers at equal evaluations."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import finitediffx
import jax
import jax.numpy as jnp
import optax
from evosax.algorithms import Open_ES

import lpjax
from benchmarks.common import race, random_point, relative_error, rosenbrock, table

Function = Callable[..., Any]

PEER_STEP = 2e-3


def floor(f: Function, evaluations: int, batch_size: int) -> Function:
    """The evaluations alone, at distinct points that cost one addition each."""
    shifts = jnp.linspace(-1e-3, 1e-3, evaluations)
    return lambda x, key: jax.lax.map(lambda shift: f(x + shift), shifts, batch_size=batch_size)


def optax_gradient(f: Function, evaluations: int) -> Function:
    noise = optax.perturbations.Normal()
    smoothed = optax.perturbations.make_perturbed_fun(f, evaluations - 1, PEER_STEP, noise)
    return lambda x, key: jax.grad(smoothed, argnums=1)(key, x)


def evosax_gradient(f: Function, evaluations: int, d: int) -> Function:
    strategy = Open_ES(
        evaluations,
        jnp.zeros(d),
        optimizer=optax.sgd(1.0),
        std_schedule=optax.constant_schedule(PEER_STEP),
        fitness_shaping_fn=lambda population, fitness, state, params: fitness,
    )
    params = strategy.default_params

    def gradient(x: jax.Array, key: jax.Array) -> jax.Array:
        population, state = strategy.ask(key, strategy.init(key, x, params), params)
        state, _ = strategy.tell(key, population, jax.vmap(f)(population), state, params)
        return x - state.mean

    return gradient


def compare(name: str, f: Function, d: int, N: int) -> None:
    x, key = random_point(d), jax.random.key(1)
    sizes = [size for size in (1, 2, 4, 8, 16, 32, 64, 128, 256, 512) if size <= 2 * N]
    floors: dict[Any, Function] = {size: floor(f, 2 * N, size) for size in sizes}
    # The peers' large arrays slow whatever runs next, so the close contest is held apart.
    ours = {
        name: functools.partial(lambda grad, x, key: grad(x, key=key), lpjax.lp_grad(f, N=N, h=h))
        for name, h in [("lpjax", None), ("lpjax, fixed", "fixed")][: 1 + (d == N)]
    }
    close = race(floors | ours, x, key, laps=31)
    best = min(sizes, key=lambda size: close[size].ms)
    entries = {
        "lpjax, p=7": lambda x, key: lpjax.lp_grad(f, N=N, p=7)(x, key=key),
        "optax": optax_gradient(f, 2 * N),
        "evosax": evosax_gradient(f, 2 * N, d),
    }
    if d == N:
        central = finitediffx.fgrad(f, offsets=jnp.array([-1.0, 1.0]))
        entries["finitediffx"] = lambda x, key: central(x)
    costs = {f"floor (batches of {best})": close[best]} | {name: close[name] for name in ours}
    costs |= race(entries, x, key)
    fastest = min(close[size].fastest_ms for size in sizes)
    exact, base = jax.grad(f)(x), next(iter(costs.values()))

    def rows() -> Iterator[list[Any]]:
        for method, cost in costs.items():
            error = "" if cost is base else relative_error(cost.result, exact)
            ratios = cost.ms / base.ms, cost.fastest_ms / fastest, cost.ms / costs["lpjax"].ms
            yield [method, cost.ms, *ratios, cost.temp_mb, cost.compile_s, error]

    header = [
        "method",
        "ms",
        "÷ floor",
        "÷ floor, fastest laps",
        "÷ lpjax",
        "temporary MB",
        "compile s",
        "relative error",
    ]
    table(f"{name}, d = {d:,}, N = {N:,}", header, rows())


def mlp_loss(x: jax.Array) -> jax.Array:
    """A 64-128-128-10 network on a fixed batch of 256."""
    activations = jnp.sin(jnp.arange(256 * 64.0)).reshape(256, 64)
    for weights, width in zip(jnp.split(x, [64 * 128, 192 * 128]), (128, 128, 10), strict=True):
        activations = jnp.tanh(activations @ weights.reshape(-1, width) / 8)
    return jnp.mean((activations - 0.5) ** 2)


def sampler() -> None:
    options = {"d": 10_000, "p": 7, "shape": (256,)}
    entries = {"lpjax.random.ball": lpjax.random.ball, "jax.random.ball": jax.random.ball}
    entries = {name: functools.partial(ball, **options) for name, ball in entries.items()}
    costs = race(entries, jax.random.key(0), laps=3)
    rows = ([name, c.ms, c.ms / costs["lpjax.random.ball"].ms] for name, c in costs.items())
    table("256 points in the ℓ7 ball, d = 10,000", ["sampler", "ms", "÷ lpjax"], rows)


if __name__ == "__main__":
    for d, N in (100_000, 128), (4000, 4000), (10, 10):
        compare("Rosenbrock", rosenbrock, d, N)
    compare("MLP", mlp_loss, 202 * 128, 64)
    sampler()
