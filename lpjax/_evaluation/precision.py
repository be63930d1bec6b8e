"""What makes f less precise than its dtype: matrix products, and estimators inside it."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Literal

_BFLOAT16, _TENSORFLOAT32 = 2.0**-7, 2.0**-10
_ESTIMATE = "lpjax estimate"


def highest_unless_chosen() -> Any:
    """By default, accelerators round the operands of a float32 product to 8 or 11 bits."""
    chosen = jax.config.values["jax_default_matmul_precision"] is not None
    return contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest")


def eps_of_products(jaxpr: Any) -> float:
    """The coarsest precision of a product that depends on the inputs, on any platform; or zero."""
    return max(
        (
            _eps_of(atom.aval.dtype, eqn.params["precision"])
            for eqn in _moving_equations(jaxpr)
            if eqn.primitive.name in ("dot_general", "conv_general_dilated")
            for atom in (*eqn.invars, *eqn.outvars)
        ),
        default=0.0,
    )


def eps_of_values(jaxpr: Any) -> float:
    """The precision of the coarsest dtype among the values that depend on the inputs; or zero."""
    results = (atom.aval for eqn in _moving_equations(jaxpr) for atom in eqn.outvars)
    return max((_eps_of(a.dtype, None) for a in results if hasattr(a, "dtype")), default=0.0)


def _moving_equations(jaxpr: Any) -> Iterator[Any]:
    moving = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if any(not isinstance(atom, Literal) and atom in moving for atom in eqn.invars):
            moving.update(eqn.outvars)
            yield eqn
            for inner in _inner_jaxprs(eqn.params.values()):
                yield from _moving_equations(inner)


def marked_as_estimate(slopes: jax.Array) -> jax.Array:
    """`slopes`, with a mark in the traced program that outlasts `jit` and any wrapper."""
    return checkpoint_name(slopes, _ESTIMATE) if isinstance(slopes, jax.Array) else slopes


def holds_estimate(jaxpr: Any) -> bool:
    return any(
        (eqn.primitive.name == "name" and eqn.params["name"] == _ESTIMATE)
        or any(map(holds_estimate, _inner_jaxprs(eqn.params.values())))
        for eqn in jaxpr.eqns
    )


def _inner_jaxprs(params: Iterable[Any]) -> Iterator[Any]:
    for value in params:
        if hasattr(value, "eqns"):
            yield getattr(value, "jaxpr", value)
        elif isinstance(value, tuple):
            yield from _inner_jaxprs(value)


def _eps_of(dtype: Any, precision: Any) -> float:
    if not jnp.issubdtype(dtype, jnp.inexact):
        return 0.0
    if isinstance(precision, tuple):
        return max(_eps_of(dtype, side) for side in precision)
    own = float(jnp.finfo(dtype).eps)
    if isinstance(precision, lax.DotAlgorithm):
        passes = precision.num_primitive_operations
        return max(own, float(jnp.finfo(precision.lhs_precision_type).eps) ** (1 + passes // 3))
    if isinstance(precision, lax.DotAlgorithmPreset) and precision.name != "DEFAULT":
        operand, times = precision.name.partition("_")[0], precision.name.partition("_X")[2]
        eps = {
            "ANY": 0.125,
            "BF16": _BFLOAT16,
            "F16": 2**-10,
            "TF32": _TENSORFLOAT32,
            "F32": 2**-23,
        }
        return max(own, eps.get(operand, 0) ** (1 + int(times or 1) // 3))
    if jnp.finfo(dtype).bits != 32 or precision in (None, lax.Precision.HIGHEST):
        return own
    return _TENSORFLOAT32 if precision == lax.Precision.HIGH else _BFLOAT16
