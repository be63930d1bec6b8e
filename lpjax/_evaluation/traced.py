"""f, traced once. Every evaluation replays that trace, so f's Python code does not run again.

The trace also shows where f is less precise than its dtype, and whether it can fail.
"""

import contextlib
import functools
import numbers
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, Literal, jaxpr_as_fun

from lpjax._base.layout import Vector
from lpjax._base.namespace import in_jax
from lpjax._base.types import Array, PyTree

_PLAIN = str | bytes | numbers.Number | np.ndarray | np.generic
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


class Traced:
    """`evaluate` returns an output and aux. `jaxpr` gives the arrays in those, in that order.

    It must be in no cycle of references. For as long as a trace lives, JAX gives later ones its
    copy of each NumPy constant, even if the array has since been changed.

    Attributes:
        has_plain_aux: If not, some object in aux could hold arrays of the trace, out of reach.
    """

    def __init__(self, evaluate: Callable[[Vector], tuple[PyTree, PyTree]], x: Vector) -> None:
        def arrays(x: Vector) -> list[Array]:
            leaves, self._structure = jax.tree.flatten(evaluate(x))
            self._others = {n: a for n, a in enumerate(leaves) if not isinstance(a, jax.Array)}
            return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]

        self._mesh = jax.sharding.get_abstract_mesh()
        self.jaxpr = jax.make_jaxpr(arrays)(x)
        self.has_plain_aux = all(isinstance(leaf, _PLAIN) for leaf in self._others.values())

    def applies_to(self, point: Vector) -> bool:
        """Within a `shard_map`, points can have other types than x."""
        has_types = list(map(jax.typeof, point)) == list(self.jaxpr.in_avals)
        return has_types and jax.sharding.get_abstract_mesh() == self._mesh

    def replayed(self, point: Vector) -> tuple[PyTree, PyTree]:
        leaves: list[Any] = list(map(in_jax, jaxpr_as_fun(self.jaxpr)(*point)))
        for number, leaf in self._others.items():
            leaves.insert(number, leaf)
        return jax.tree_util.tree_unflatten(self._structure, leaves)


def highest_unless_chosen() -> contextlib.AbstractContextManager[None]:
    """The precision for products in f.

    By default, accelerators round the operands of a float32 product to 8 or 11 bits.
    """
    chosen = jax.default_matmul_precision.value is not None
    return contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest")


class Facts(NamedTuple):
    """Of a program. Each ε is zero if there is nothing to which it applies.

    Attributes:
        eps_of_products: The coarsest precision, on any platform, of a product of the inputs.
        eps_of_values: That of the coarsest dtype among the values that depend on the inputs.
        has_loop: Whether a loop of unknown length depends on the inputs.
        may_raise: Whether it holds a callback or an error check.
        has_estimate: Whether it holds one of lpjax's.
    """

    eps_of_products: float = 0.0
    eps_of_values: float = 0.0
    has_loop: bool = False
    may_raise: bool = False
    has_estimate: bool = False


# The programs of jitted functions last from one call to the next, and can be long.
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, Facts] = weakref.WeakKeyDictionary()


def facts_of(jaxpr: Jaxpr) -> Facts:
    if (known := _KNOWN.get(jaxpr)) is not None:
        return known
    dependent, each = set(jaxpr.invars), [Facts()]
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        is_estimate = name == "name" and eqn.params["name"] == _ESTIMATE
        may_raise = name == "check" or name.endswith("callback")
        inner = list(map(facts_of, _inner_jaxprs(eqn.params.values())))
        if any(not isinstance(atom, Literal) and atom in dependent for atom in eqn.invars):
            dependent.update(eqn.outvars)
            each += [Facts(*_precisions(eqn), name == "while", may_raise, is_estimate), *inner]
        else:
            each.append(Facts(may_raise=may_raise, has_estimate=is_estimate))
            each += [Facts(may_raise=a.may_raise, has_estimate=a.has_estimate) for a in inner]
    _KNOWN[jaxpr] = known = Facts._make(map(max, zip(*each, strict=True)))
    return known


def _precisions(eqn: Any) -> tuple[float, float]:
    """Those of an equation as a product, and of its results."""
    results = [atom.aval for atom in eqn.outvars if hasattr(atom.aval, "dtype")]
    of_values = max((_eps_of(aval.dtype, None) for aval in results), default=0.0)
    if eqn.primitive.name not in ("dot_general", "conv_general_dilated"):
        return 0.0, of_values
    atoms = *eqn.invars, *eqn.outvars
    return max(_eps_of(atom.aval.dtype, eqn.params["precision"]) for atom in atoms), of_values


def marked_as_estimate(slopes: Array) -> Array:
    """`slopes`, with a mark in the traced program that outlasts `jit` and any wrapper."""
    return checkpoint_name(slopes, _ESTIMATE) if isinstance(slopes, jax.Array) else slopes


def _inner_jaxprs(params: Iterable[Any]) -> Iterator[Jaxpr]:
    for value in params:
        if hasattr(value, "eqns"):
            yield getattr(value, "jaxpr", value)
        elif isinstance(value, tuple):
            yield from _inner_jaxprs(value)


@functools.cache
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
