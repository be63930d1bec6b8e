"""Running f's jaxpr so that evaluations along low-rank directions share their matrix products.

Since x (W + a bᵀ) = x W + (x·a) bᵀ, the costly x W is common to all directions. So a weight enters
as `Perturbed`, and the sum W + a bᵀ is formed only for an operation that has no rule for it.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from lpjax._base.factored import Factored
from lpjax._base.types import Array, Function
from lpjax._evaluation.sharing_rules import RULES, Declined, Operand, Perturbed, is_matrix

if TYPE_CHECKING:  # A JAX that renames these must not keep lpjax from being imported.
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

# Primitives that only call a jaxpr on their operands, with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


class Interpreter:
    """Evaluates a jaxpr on operands that may be `Perturbed`.

    Attributes:
        fallbacks: For each leaf that had to be formed, by number, the first reason.
        largest: The most entries in any array that one evaluation makes.
    """

    def __init__(self, fallbacks: dict[int, str]) -> None:
        self.fallbacks = fallbacks
        self.largest = 1

    def run(self, closed: ClosedJaxpr | Jaxpr, *operands: Operand) -> list[Operand]:
        jaxpr = _open(closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, operands, strict=True))

        def read(atoms: Sequence[Literal | Var]) -> list[Operand]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, read(eqn.invars))
            results = results if eqn.primitive.multiple_results else [results]
            values.update(zip(eqn.outvars, results, strict=True))
            self.largest = max([self.largest, *(getattr(result, "size", 1) for result in results)])
        return read(jaxpr.outvars)

    def formed(self, values: Sequence[Operand], reason: str) -> list[Array]:
        """`values` as plain arrays. Forming a matrix counts as a fallback, for this reason."""
        for value in values:
            if isinstance(value, Perturbed) and is_matrix(value.base):
                self.fallbacks.setdefault(value.leaf, f"formed for {reason}")
                self.largest = max(self.largest, value.base.size)
        return list(map(_formed, values))

    def _equation(self, eqn: JaxprEqn, operands: list[Operand]) -> Any:
        name, apply = eqn.primitive.name, functools.partial(_apply, eqn)
        if not any(isinstance(operand, Perturbed) for operand in operands):
            return apply(*operands)
        if name in _CALLS:
            return self.run(eqn.params[_CALLS[name]], *operands)
        flow: dict[str, Function] = {"scan": self._scan, "while": self._while, "cond": self._cond}
        try:
            if (rule := flow.get(name) or RULES.get(name)) is None:
                raise Declined("lack of a rule for")
            try:
                inspect.signature(rule).bind(apply, *operands, **eqn.params)
            except TypeError:
                raise Declined("this version of JAX's") from None
            results = rule(apply, *operands, **eqn.params)
        except Declined as declined:
            return apply(*self.formed(operands, f"{declined} `{name}`"))
        return results if name in flow else _with_replay(eqn, operands, results)

    def _scan(
        self,
        apply: Function,
        *operands: Operand,
        jaxpr: ClosedJaxpr,
        length: int,
        reverse: bool,
        unroll: int | bool,
        **_: Any,
    ) -> list[Operand]:
        # The parameters that count constants and carries differ between versions of JAX. But only
        # the scanned inputs and outputs have one more axis outside the loop than inside it.
        inner = _open(jaxpr)
        bases = [a.base if isinstance(a, Perturbed) else a for a in operands]
        carries = _count_unstacked(jax.eval_shape(apply, *bases), inner.outvars)
        end = _count_unstacked(bases, inner.invars)
        start = end - carries
        consts, initial, xs = operands[:start], operands[start:end], operands[end:]
        carry = _Carry(self, initial, inner.invars[start:end], inner.outvars)

        def body(state: list[Array], numbered: tuple[Array, list]) -> tuple[list, list]:
            number, layer = numbered
            x = map(functools.partial(_as_layer_of, number), xs, layer)
            results = self.run(jaxpr, *consts, *carry.from_state(state), *x)
            state = carry.to_state(results[:carries])
            return state, self.formed(results[carries:], "an output of `scan`")

        layers = [_scannable(x) if isinstance(x, Perturbed) else x for x in xs]
        numbered = jnp.arange(length), layers
        state, ys = lax.scan(body, carry.to_state(initial), numbered, length, reverse, unroll)
        return [*carry.from_state(state), *ys]

    def _while(
        self,
        apply: Function,
        *operands: Operand,
        cond_jaxpr: ClosedJaxpr,
        cond_nconsts: int,
        body_jaxpr: ClosedJaxpr,
        body_nconsts: int,
    ) -> list[Operand]:
        cond_consts, rest = operands[:cond_nconsts], operands[cond_nconsts:]
        body_consts, initial = rest[:body_nconsts], rest[body_nconsts:]
        inner = _open(body_jaxpr)
        carry = _Carry(self, initial, inner.invars[body_nconsts:], inner.outvars)

        def goes_on(state: list[Array]) -> Array:
            return self.run(cond_jaxpr, *cond_consts, *carry.from_state(state))[0]

        def body(state: list[Array]) -> list[Array]:
            results = self.run(body_jaxpr, *body_consts, *carry.from_state(state))
            if not cond_jaxpr.out_avals[0].ndim:
                return carry.to_state(results)
            # After `vmap`, each member of the leading axes has its own condition.
            choose = functools.partial(_where_leading, goes_on(state))
            return jax.tree.map(choose, carry.to_state(results), state)

        start = carry.to_state(initial)
        return carry.from_state(lax.while_loop(lambda state: jnp.any(goes_on(state)), body, start))

    def _cond(
        self, apply: Function, index: Array, *operands: Operand, branches: Sequence[ClosedJaxpr]
    ) -> list[Array]:
        def branch(jaxpr: ClosedJaxpr) -> list[Array]:
            return self.formed(self.run(jaxpr, *operands), "an output of `cond`")

        return lax.switch(index, [functools.partial(branch, jaxpr) for jaxpr in branches])


class _Carry:
    """Converts between the values that a loop carries and the state that JAX is given for them.

    A weight that the body returns unchanged stays out of the state, so that it is not formed.
    """

    def __init__(
        self, interpreter: Interpreter, values: Sequence[Operand], invars: list, outvars: list
    ) -> None:
        self._interpreter = interpreter
        triples = zip(values, invars, outvars, strict=False)
        self._kept = [
            a if isinstance(a, Perturbed) and old is new else None for a, old, new in triples
        ]

    def to_state(self, values: Sequence[Operand]) -> list[Array]:
        moving = [a if kept is None else None for a, kept in zip(values, self._kept, strict=True)]
        return self._interpreter.formed(moving, "the state of a loop")

    def from_state(self, state: Sequence[Array]) -> list[Operand]:
        return [a if kept is None else kept for a, kept in zip(state, self._kept, strict=True)]


def _open(jaxpr: ClosedJaxpr | Jaxpr) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _count_unstacked(arrays: Sequence[Array], variables: Sequence[Any]) -> int:
    return sum(np.ndim(a) == var.aval.ndim for a, var in zip(arrays, variables, strict=True))


def _scannable(w: Perturbed) -> Perturbed:
    """`w` with the whole leading axis in every factor, so that `scan` can slice it into layers."""
    factors = (jnp.broadcast_to(a, (len(w.base), *a.shape[1:])) for a in w.offset.factors)
    return dataclasses.replace(w, offset=Factored(tuple(factors)), replay=None)


def _as_layer_of(number: Array, stack: Operand, layer: Operand) -> Operand:
    """`layer`, with the `replay` that `_scannable` took from `stack`."""
    if not isinstance(stack, Perturbed) or stack.replay is None:
        return layer
    return dataclasses.replace(layer, replay=lambda: stack.formed()[number])


def _formed(value: Operand) -> Array:
    return value.formed() if isinstance(value, Perturbed) else value


def _with_replay(eqn: JaxprEqn, operands: list[Operand], results: Any) -> Any:
    """Gives `results` a `replay` where adding their two parts could differ from what f computes.

    Rounding does not distribute over a sum, nor does a product with infinity.
    """
    many = eqn.primitive.multiple_results
    follows_replay = any(isinstance(a, Perturbed) and a.replay for a in operands)
    is_scaled = eqn.primitive.name in ("mul", "div")

    def replay(number: int) -> Array:
        again = _apply(eqn, *map(_formed, operands))
        return again[number] if many else again

    def marked(number: int, result: Operand) -> Operand:
        if isinstance(result, Perturbed) and (follows_replay or is_scaled or result.narrowed):
            return dataclasses.replace(result, replay=functools.partial(replay, number))
        return result

    return [marked(*pair) for pair in enumerate(results)] if many else marked(0, results)


def _where_leading(flags: Array, new: Array, old: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(flags, old.shape, range(flags.ndim)), new, old)


def _apply(eqn: JaxprEqn, *operands: Array) -> Any:
    params = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # Before JAX 0.10.
    with eqn.ctx.manager:
        return eqn.primitive.bind(*functions, *operands, **params)
