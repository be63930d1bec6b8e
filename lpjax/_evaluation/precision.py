"""What f's program shows: where it is less precise than its dtype, and whether it can fail."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, Literal

from lpjax._base.types import Array

_BFLOAT16, _TENSORFLOAT32 = 2.0**-7, 2.0**-10
# By the first word in the name of a `DotAlgorithmPreset`. "ANY" stands for eight-bit floats.
_OPERAND_EPS = {
    "ANY": 0.125,
    "BF16": _BFLOAT16,
    "F16": 2**-10,
    "TF32": _TENSORFLOAT32,
    "F32": 2**-23,
}
_ESTIMATE = "lpjax estimate"


def highest_unless_chosen() -> contextlib.AbstractContextManager[None]:
    """The precision for products in f.

    By default, accelerators round the operands of a float32 product to 8 or 11 bits.
    """
    chosen = jax.config.values["jax_default_matmul_precision"] is not None
    return contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest")


def eps_of_products(jaxpr: Jaxpr) -> float:
    """The coarsest precision of a product that depends on the inputs, on any platform; or zero."""
    return max(
        (
            _eps_of(atom.aval.dtype, eqn.params["precision"])
            for eqn in _dependent_equations(jaxpr)
            if eqn.primitive.name in ("dot_general", "conv_general_dilated")
            for atom in (*eqn.invars, *eqn.outvars)
        ),
        default=0.0,
    )


def eps_of_values(jaxpr: Jaxpr) -> float:
    """The precision of the coarsest dtype among the values that depend on the inputs; or zero."""
    results = (atom.aval for eqn in _dependent_equations(jaxpr) for atom in eqn.outvars)
    return max((_eps_of(a.dtype, None) for a in results if hasattr(a, "dtype")), default=0.0)


def may_raise_or_hang(jaxpr: Jaxpr) -> bool:
    """Whether f holds a callback, an error check, or a loop of unknown length on its inputs."""
    names = (eqn.primitive.name for eqn in _equations(jaxpr))
    if any(name == "check" or name.endswith("callback") for name in names):
        return True
    return any(eqn.primitive.name == "while" for eqn in _dependent_equations(jaxpr))


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in _inner_jaxprs(eqn.params.values()):
            yield from _equations(inner)


def _dependent_equations(jaxpr: Jaxpr) -> Iterator[Any]:
    dependent = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if any(not isinstance(atom, Literal) and atom in dependent for atom in eqn.invars):
            dependent.update(eqn.outvars)
            yield eqn
            for inner in _inner_jaxprs(eqn.params.values()):
                yield from _dependent_equations(inner)


def marked_as_estimate(slopes: Array) -> Array:
    """`slopes`, with a mark in the traced program that outlasts `jit` and any wrapper."""
    return checkpoint_name(slopes, _ESTIMATE) if isinstance(slopes, jax.Array) else slopes


def holds_estimate(jaxpr: Jaxpr) -> bool:
    marks = (eqn for eqn in _equations(jaxpr) if eqn.primitive.name == "name")
    return any(eqn.params["name"] == _ESTIMATE for eqn in marks)


def _inner_jaxprs(params: Iterable[Any]) -> Iterator[Jaxpr]:
    for value in params:
        if hasattr(value, "eqns"):
            yield getattr(value, "jaxpr", value)
        elif isinstance(value, tuple):
            yield from _inner_jaxprs(value)


def _eps_of(dtype: Any, precision: Any) -> float:
    """The ε of a product. An algorithm with three passes doubles the digits of its operands."""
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
        return max(own, _OPERAND_EPS.get(operand, 0) ** (1 + int(times or 1) // 3))
    if jnp.finfo(dtype).bits != 32 or precision in (None, lax.Precision.HIGHEST):
        return own
    return _TENSORFLOAT32 if precision == lax.Precision.HIGH else _BFLOAT16
