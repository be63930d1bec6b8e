"""distilgpt2 learns whether a word is positive or negative, by three kinds of gradient.

The labels are the human ratings in the lexicon of Hutto and Gilbert, "VADER: A Parsimonious
Rule-based Model for Sentiment Analysis of Social Media Text".
"""

import functools
import importlib.resources
import resource
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import lpjax
from benchmarks import gpt2
from benchmarks.common import in_new_process, table

PROMPT, ANSWERS = "It was {}. It was", (" terrible", " great")
BATCH, LENGTH, HELD_OUT, SEEDS, H = 16, 8, 512, 3, 1e-3


class Words(NamedTuple):
    tokens: np.ndarray
    ends: np.ndarray
    signs: np.ndarray

    def at(self, rows: Any) -> "Words":
        return Words(*(field[rows] for field in self))


class Calibration(NamedTuple):
    scale: float
    shift: float

    def __call__(self, odds: Any) -> Any:
        return self.scale * odds + self.shift


Loss = Callable[[gpt2.Params, Words], jax.Array]
Step = Callable[[gpt2.Params, Words], gpt2.Params]


def labelled_words() -> tuple[Words, Words]:
    """Training and held-out words. Those that begin alike, as inflections do, stay together."""
    lexicon = importlib.resources.files("vaderSentiment") / "vader_lexicon.txt"
    lines = (line.split("\t") for line in lexicon.read_text("utf-8").splitlines())
    ratings = {word: float(mean) for word, mean, *_ in lines if word.isalpha() and len(word) > 3}
    encode, rows = gpt2.tokenizer().encode, ([], [])
    for word, rating in ratings.items():
        ids = encode(PROMPT.format(word)).ids
        if abs(rating) >= 1.5 and len(ids) <= LENGTH:
            padded = np.pad(ids, (0, LENGTH - len(ids)))
            rows[zlib.crc32(word[:4].encode()) % 4 == 0].append((padded, len(ids) - 1, rating))
    training, held_out = (
        Words(np.array(tokens), np.array(ends), np.sign(means, dtype=np.float32))
        for tokens, ends, means in (zip(*part, strict=True) for part in rows)
    )
    return training, held_out.at(np.random.default_rng(0).permutation(len(rows[1]))[:HELD_OUT])


@jax.jit
def log_odds(params: gpt2.Params, words: Words, answers: jax.Array) -> jax.Array:
    last = gpt2.hidden_states(params, words.tokens)[jnp.arange(len(words.ends)), words.ends]
    logits = last @ params["tokens"][answers].T
    return logits[:, 1] - logits[:, 0]


def all_log_odds(params: gpt2.Params, words: Words) -> np.ndarray:
    """In batches of the training size, so that this does not set the peak memory."""
    starts = range(0, len(words.ends) - BATCH + 1, BATCH)
    batches = (words.at(slice(start, start + BATCH)) for start in starts)
    return np.concatenate([np.asarray(log_odds(params, a, answer_tokens())) for a in batches])


@functools.cache
def answer_tokens() -> np.ndarray:
    return np.array([gpt2.tokenizer().encode(answer).ids[0] for answer in ANSWERS])


def scores(odds: np.ndarray, words: Words) -> tuple[float, float]:
    """Cross entropy and accuracy."""
    margins = odds * words.signs[: len(odds)]
    return float(np.logaddexp(0, -margins).mean()), float(np.mean(margins > 0))


def in_blocks(params: gpt2.Params) -> Any:
    """The 24 matrices of the transformer's blocks."""
    matrices = jax.tree.map(lambda leaf: leaf.ndim == 2, params["blocks"])
    return jax.tree.map(lambda _: False, params) | {"blocks": matrices}


def everything(params: gpt2.Params) -> Any:
    return jax.tree.map(lambda _: True, params)


def with_lpjax(loss: Loss, params: gpt2.Params, mask: Any, rate: float, seed: int) -> Step:
    directions = lpjax.directions.low_rank()
    estimator = lpjax.lp_transform(loss, key=seed, N=1, h=H, directions=directions, mask=mask)
    tx = optax.chain(estimator, optax.sgd(rate))
    state = tx.init(params)

    @jax.jit(donate_argnums=(0, 1))
    def update(params: gpt2.Params, state: Any, words: Words) -> Any:
        updates, state = tx.update(None, state, params, words=words)
        return optax.apply_updates(params, updates), state

    def step(params: gpt2.Params, words: Words) -> gpt2.Params:
        nonlocal state
        params, state = update(params, state, words)
        return params

    return step


def with_mezo(loss: Loss, params: gpt2.Params, mask: Any, rate: float, seed: int) -> Step:
    """Algorithm 1 of Malladi et al., "Fine-Tuning Language Models with Just Forward Passes".

    The weights move in place along a Gaussian direction, which is drawn again for each move.
    The move back and the update are one pass.
    """
    rng, forward = np.random.default_rng(seed), jax.jit(loss)

    @jax.jit(donate_argnums=0)
    def moved_leaf(leaf: jax.Array, seed: int, length: jax.Array) -> jax.Array:
        return leaf + length * jax.random.normal(jax.random.key(seed), leaf.shape)

    def step(params: gpt2.Params, words: Words) -> gpt2.Params:
        seeds = jax.tree.map(lambda flag: rng.integers(2**31) if flag else -1, mask)

        def moved(params: gpt2.Params, length: float) -> gpt2.Params:
            return jax.tree.map(
                lambda leaf, seed: leaf if seed < 0 else moved_leaf(leaf, seed, length),
                params,
                seeds,
            )

        above = float(forward(params := moved(params, H), words))
        below = float(forward(params := moved(params, -2 * H), words))
        return moved(params, H - rate * (above - below) / (2 * H))

    return step


def with_backprop(loss: Loss, params: gpt2.Params, mask: Any, rate: float, seed: int) -> Step:
    @jax.jit(donate_argnums=0)
    def step(params: gpt2.Params, words: Words) -> gpt2.Params:
        grad = jax.grad(loss)(params, words)
        return jax.tree.map(lambda flag, a, g: a - rate * g if flag else a, mask, params, grad)

    return step


class Method(NamedTuple):
    build: Callable[..., Step]
    mask: Callable[[gpt2.Params], Any]
    rate: float
    passes_per_step: int
    forward_passes: tuple[int, ...]


METHODS = {
    "lpjax, 24 matrices": Method(with_lpjax, in_blocks, 3e-5, 2, (100, 400, 2000)),
    "lpjax, all weights": Method(with_lpjax, everything, 1e-5, 2, (400,)),
    "MeZO, 24 matrices": Method(with_mezo, in_blocks, 3e-5, 2, (100, 400)),
    "backpropagation, 24 matrices": Method(with_backprop, in_blocks, 3e-3, 1, (50, 200)),
}


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def controls() -> tuple[Calibration, list[list[Any]]]:
    """The best scale and shift of the log odds, and what calibration alone achieves."""
    params, (training, held_out) = gpt2.weights(), labelled_words()
    known, unseen = all_log_odds(params, training), all_log_odds(params, held_out)
    known = known.astype(float)
    shift = scipy.optimize.minimize_scalar(lambda b: scores(known + b, training)[0]).x
    a, b = scipy.optimize.minimize(lambda t: scores(t[0] * known + t[1], training)[0], [1, 0]).x
    odds = {"as published": unseen, "shifted": unseen + shift, "shifted and scaled": a * unseen + b}
    print(f"{len(training.ends)} training words, {len(held_out.ends)} held out")
    return Calibration(a, b), [
        [name, *scores(each, held_out), peak_mb()] for name, each in odds.items()
    ]


def train(method: Method, fit: Calibration, seed: int) -> list[list[float]]:
    """After each number of forward passes: seconds, held-out loss and accuracy, and peak MB."""
    params, (training, held_out), answers = gpt2.weights(), labelled_words(), answer_tokens()

    def loss(params: gpt2.Params, words: Words) -> jax.Array:
        return jax.nn.softplus(-words.signs * fit(log_odds(params, words, answers))).mean()

    step = method.build(loss, params, method.mask(params), method.rate, seed)
    rng, seconds, history = np.random.default_rng(seed), 0.0, []
    for steps in np.diff((0, *method.forward_passes)) // method.passes_per_step:
        start = time.perf_counter()
        for _ in range(steps):
            batch = training.at(rng.choice(len(training.ends), BATCH, replace=False))
            params = jax.block_until_ready(step(params, batch))
        seconds += time.perf_counter() - start
        odds = fit(all_log_odds(params, held_out))
        history.append([seconds, *scores(odds, held_out), peak_mb()])
    return history


def rows(fit: Calibration) -> Iterator[list[Any]]:
    for name, method in METHODS.items():
        runs = np.array([in_new_process(train, method, fit, seed) for seed in range(SEEDS)])
        errors = runs[..., 1].std(axis=0, ddof=1) / SEEDS**0.5
        results = zip(method.forward_passes, runs.mean(axis=0), errors, strict=True)
        for passes, (seconds, loss, accuracy, peak), error in results:
            yield [name, passes, seconds, f"{loss:.3f} ± {error:.3f}", accuracy, peak]


if __name__ == "__main__":
    fit, calibrated = in_new_process(controls)
    table("Without training", ["log odds", "held-out loss", "accuracy", "peak MB"], calibrated)
    header = ["", "forward passes", "seconds", "held-out loss", "accuracy", "peak MB"]
    table("Fine-tuning the shifted and scaled model", header, rows(fit))
