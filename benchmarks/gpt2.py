"""GPT-2 in plain JAX, with the weights and the tokenizer of a published checkpoint."""

from typing import Any

import jax
import jax.numpy as jnp
from huggingface_hub import hf_hub_download
from safetensors import safe_open
from tokenizers import CompiledTokenizer, Tokenizer

CHECKPOINT = "distilbert/distilgpt2"
_HEADS, _BLOCKS = 12, 6

Params = dict[str, Any]


def tokenizer() -> CompiledTokenizer:
    return Tokenizer.from_file(hf_hub_download(CHECKPOINT, "tokenizer.json")).compile()


def weights() -> Params:
    path = hf_hub_download(CHECKPOINT, "model.safetensors")

    def array(name: str) -> jax.Array:
        # While the file is open, the pages that were read count as the process's memory.
        with safe_open(path, "numpy") as file:
            return jnp.array(file.get_tensor(f"transformer.{name}")).block_until_ready()

    def layer(name: str) -> Params:
        return {part: array(f"{name}.{part}") for part in ("weight", "bias")}

    layers = "ln_1", "attn.c_attn", "attn.c_proj", "ln_2", "mlp.c_fc", "mlp.c_proj"
    return {
        "tokens": array("wte.weight"),
        "positions": array("wpe.weight"),
        "blocks": [{name: layer(f"h.{n}.{name}") for name in layers} for n in range(_BLOCKS)],
        "ln_f": layer("ln_f"),
    }


def hidden_states(params: Params, tokens: jax.Array) -> jax.Array:
    """(example, position) → (example, position, feature)."""
    x = params["tokens"][tokens] + params["positions"][None, : tokens.shape[1]]
    for block in params["blocks"]:
        mixed = _attention(_dense(block["attn.c_attn"], _normalised(block["ln_1"], x)))
        x += _dense(block["attn.c_proj"], mixed)
        wide = jax.nn.gelu(_dense(block["mlp.c_fc"], _normalised(block["ln_2"], x)))
        x += _dense(block["mlp.c_proj"], wide)
    return _normalised(params["ln_f"], x)


def _dense(layer: Params, x: jax.Array) -> jax.Array:
    return x @ layer["weight"] + layer["bias"]


def _normalised(layer: Params, x: jax.Array) -> jax.Array:
    return jax.nn.standardize(x, epsilon=1e-5) * layer["weight"] + layer["bias"]


def _attention(projections: jax.Array) -> jax.Array:
    *leading, _ = projections.shape
    heads = (part.reshape(*leading, _HEADS, -1) for part in jnp.split(projections, 3, axis=-1))
    return jax.nn.dot_product_attention(*heads, is_causal=True).reshape(*leading, -1)
