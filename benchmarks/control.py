"""Reward against evaluations and seconds on a control task, with equal tuning for each method."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import Open_ES

import lpjax
from benchmarks import control_task as task
from benchmarks.common import table

POPULATION, CHUNK, CHUNKS, TARGET = 64, 10, 10, -0.45
GRID = list(itertools.product((0.03, 0.1), (0.005, 0.015)))

# (step, rate) → a first state for the parameters, an update with a key, and the state's parameters.
Method = Callable[[Any, Any], tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any]]]


def with_lpjax(directions: Any, step: Any, rate: Any) -> Any:
    grad = lpjax.lp_grad(task.loss, N=POPULATION // 2, h=step, directions=directions)
    adam = optax.adam(rate)

    def update(state: Any, key: jax.Array) -> Any:
        updates, moments = adam.update(grad(state[0], key=key), state[1])
        return optax.apply_updates(state[0], updates), moments

    return lambda params, key: (params, adam.init(params)), update, lambda state: state[0]


def with_evosax(step: Any, rate: Any) -> Any:
    like = task.initial_params(jax.random.key(0))
    strategy = Open_ES(POPULATION, like, optimizer=optax.adam(rate), std_schedule=lambda _: step)
    options = strategy.default_params

    def update(state: Any, key: jax.Array) -> Any:
        ask, episode = jax.random.split(key)
        population, state = strategy.ask(ask, state, options)
        losses = jax.vmap(task.loss, (0, None))(population, episode)
        return strategy.tell(ask, population, losses, state, options)[0]

    return lambda params, key: strategy.init(key, params, options), update, strategy.get_mean


METHODS: dict[str, Method] = {
    "low rank": functools.partial(with_lpjax, lpjax.directions.low_rank()),
    "dense": functools.partial(with_lpjax, None),
    "evosax": with_evosax,
}


def trainer(method: Method) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """(step, rate, seed) → the score and the seconds so far after each chunk, without compiling."""

    @jax.jit
    def advance(step: Any, rate: Any, state: Any, key: jax.Array) -> Any:
        update, keys = method(step, rate)[1], jax.random.split(key, CHUNK)
        return jax.lax.scan(lambda state, key: (update(state, key), None), state, keys)[0]

    score = jax.jit(lambda state: task.score(method(1.0, 1.0)[2](state)))

    def train(
        step: float, rate: float, seed: int, chunks: int = CHUNKS
    ) -> tuple[np.ndarray, np.ndarray]:
        first, *keys = jax.random.split(jax.random.key(seed), 1 + chunks)
        state, scores, seconds = method(step, rate)[0](task.initial_params(first), first), [], []
        state = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)
        for key in keys:
            start = time.perf_counter()
            state = jax.block_until_ready(advance(step, rate, state, key))
            seconds.append(time.perf_counter() - start)
            scores.append(float(score(state)))
        return np.array(scores), np.cumsum(seconds)

    train(*GRID[0], 0, chunks=2)
    return train


def row(name: str) -> list[Any]:
    train = trainer(METHODS[name])
    best = max(GRID, key=lambda pair: train(*pair, 100)[0].mean())
    scores, seconds = np.moveaxis([train(*best, seed) for seed in range(4)], 1, 0)
    to_target = float(np.median(np.where(scores >= TARGET, seconds, np.inf).min(axis=1)))
    shown = [f"{scores[:, n].mean():.2f} ± {scores[:, n].std():.2f}" for n in (1, 4, 9)]
    return [
        name,
        f"{best[0]}, {best[1]}",
        *shown,
        float(seconds[:, -1].mean()),
        to_target if np.isfinite(to_target) else "not reached",
    ]


if __name__ == "__main__":
    counts = [f"{chunks * CHUNK * POPULATION:,}" for chunks in (2, 5, 10)]
    header = ["method", "step, rate", *counts, "s for all", f"s to {TARGET}, median"]
    table("Reward by number of episodes", header, map(row, METHODS))
