"""Memory, time and compilation of one donated SGD step on distilgpt2, with 8 × 16 tokens."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

import lpjax
from benchmarks import gpt2
from benchmarks.common import in_new_process, table

LOW_RANK = lpjax.directions.low_rank()
SETTINGS: dict[str, Any] = {
    "backpropagation": None,
    "`low_rank()`, N = 1, h = 1e-3": {"directions": LOW_RANK, "N": 1, "h": 1e-3},
    "`low_rank()`, N = 1": {"directions": LOW_RANK, "N": 1},
    "`low_rank()`, N = 8": {"directions": LOW_RANK, "N": 8},
    "default directions, N = 1": {"N": 1},
    "default directions, N = 8": {"N": 8},
}


def loss(params: gpt2.Params, tokens: jax.Array) -> jax.Array:
    logits = gpt2.hidden_states(params, tokens[:, :-1])[:, -1] @ params["tokens"].T
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, -1]).mean()


def cost(name: str) -> tuple[float, float, float]:
    """Temporary memory in copies of the weights, time in forward passes, and seconds to compile."""
    options, params = SETTINGS[name], gpt2.weights()
    tokens = jax.random.randint(jax.random.key(0), (8, 17), 0, len(params["tokens"]))
    estimator = optax.identity() if options is None else lpjax.lp_transform(loss, key=0, **options)
    tx = optax.chain(estimator, optax.sgd(1e-9))

    def step(params: gpt2.Params, state: Any, tokens: jax.Array) -> Any:
        exact = jax.grad(loss)(params, tokens) if options is None else None
        updates, state = tx.update(exact, state, params, tokens=tokens)
        return optax.apply_updates(params, updates), state

    state, start = tx.init(params), time.perf_counter()
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(params, state, tokens).compile()
    compile_s = time.perf_counter() - start
    forward, ratios = jax.jit(loss).lower(params, tokens).compile(), []
    for _ in range(9):
        start = time.perf_counter()
        params, state = jax.block_until_ready(compiled(params, state, tokens))
        middle = time.perf_counter()
        forward(params, tokens).block_until_ready()
        ratios.append((middle - start) / (time.perf_counter() - middle))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(params))
    return compiled.memory_analysis().temp_size_in_bytes / size, np.median(ratios), compile_s


def rows() -> Iterator[list[Any]]:
    rounds = [[in_new_process(cost, name) for name in SETTINGS] for _ in range(3)]
    costs = np.median(rounds, axis=0)
    for (name, options), (copies, passes, compile_s) in zip(SETTINGS.items(), costs, strict=True):
        evaluations = 1 if options is None else 2 * options["N"]
        yield [name, copies, passes / evaluations, compile_s, compile_s / costs[0, 2]]


if __name__ == "__main__":
    header = ["", "copies", "time ÷ its forward passes", "compile s", "÷ backpropagation"]
    table("One step on distilgpt2", header, rows())
