"""Unchanged flax and equinox models, as losses of their parameters and a batch of examples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp


class Case(NamedTuple):
    """`loss(params, examples)` has one value for each example, and `examples(n)` makes n."""

    loss: Callable[[Any, jax.Array], jax.Array]
    params: Any
    examples: Callable[[int], jax.Array]

    def mean(self, params: Any, examples: jax.Array) -> jax.Array:
        return jnp.mean(self.loss(params, examples))


def normal(*shape: int) -> Callable[[int], jax.Array]:
    return lambda n: jax.random.normal(jax.random.key(1), (n, *shape))


def mlp(width: int = 512) -> Case:
    params, rest = eqx.partition(eqx.nn.MLP(64, 10, width, 3, key=jax.random.key(0)), eqx.is_array)
    return Case(
        lambda p, xs: (jax.vmap(eqx.combine(p, rest))(xs) ** 2).mean(-1), params, normal(64)
    )


def policy(width: int = 256, steps: int = 32) -> Case:
    from flax import nnx  # The other cases work where the newest JAX is ahead of it.

    rngs = nnx.Rngs(0)
    layers = [nnx.Linear(24, width, rngs=rngs), nnx.tanh, nnx.Linear(width, width, rngs=rngs)]
    graph, params = nnx.split(nnx.Sequential(*layers, nnx.tanh, nnx.Linear(width, 6, rngs=rngs)))

    def rollout(params: Any, states: jax.Array) -> jax.Array:
        def step(states: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            actions = nnx.merge(graph, params)(states)
            return 0.9 * states + 0.1 * jnp.tile(actions, (1, 4)), (states**2).mean(-1)

        return jax.lax.scan(step, states, length=steps)[1].mean(0)

    return Case(rollout, params, normal(24))


class Transformer(nn.Module):
    width: int
    depth: int
    vocabulary: int
    dtype: Any

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        types = {"dtype": self.dtype, "param_dtype": self.dtype}
        embed = nn.Embed(self.vocabulary, self.width, **types)
        x = embed(tokens) + nn.Embed(tokens.shape[1], self.width, **types)(
            jnp.arange(tokens.shape[1])
        )
        for _ in range(self.depth):
            attention = nn.MultiHeadDotProductAttention(4, **types)
            x += attention(nn.LayerNorm(**types)(x), mask=nn.make_causal_mask(tokens))
            hidden = nn.gelu(nn.Dense(4 * self.width, **types)(nn.LayerNorm(**types)(x)))
            x += nn.Dense(self.width, **types)(hidden)
        return embed.attend(nn.LayerNorm(**types)(x)).astype(jnp.float32)


def transformer(
    width: int = 256, depth: int = 4, vocabulary: int = 2048, dtype: Any = jnp.float32
) -> Case:
    """It is to predict the next of 16 tokens that count upward."""
    model = Transformer(width, depth, vocabulary, dtype)

    def examples(n: int) -> jax.Array:
        return (
            jax.random.randint(jax.random.key(1), (n, 1), 0, vocabulary) + jnp.arange(17)[None]
        ) % vocabulary

    def loss(params: Any, tokens: jax.Array) -> jax.Array:
        logs = jax.nn.log_softmax(model.apply(params, tokens[:, :-1]))
        return -jnp.take_along_axis(logs, tokens[:, 1:, None], -1).mean((1, 2))

    return Case(loss, jax.jit(model.init)(jax.random.key(0), examples(1)[:, :-1]), examples)


def convolutional(width: int = 64) -> Case:
    layers = [nn.Conv(width // 2, (3, 3)), nn.relu, nn.Conv(width, (3, 3), 2), nn.relu]
    layers += [
        nn.Conv(2 * width, (3, 3), 2),
        nn.relu,
        lambda x: x.reshape(len(x), -1),
        nn.Dense(10),
    ]
    model, examples = nn.Sequential(layers), normal(16, 16, 3)
    params = jax.jit(model.init)(jax.random.key(0), examples(1))
    return Case(lambda p, xs: (model.apply(p, xs) ** 2).mean(-1), params, examples)
