"""Running f's jaxpr with some weights `Perturbed`, so that evaluations share products with them."""

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from lpjax._base.factored import Factored
from lpjax._evaluation.sharing_rules import RULES, Declined, Perturbed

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
    """Keeps note of what it could not share.

    Attributes:
        fallbacks: For each leaf that had to be formed, by number, the first reason.
        largest: The most entries in any array that one evaluation makes.
    """

    def __init__(self, fallbacks: dict[int, str]) -> None:
        self.fallbacks, self.largest = fallbacks, 1

    def run(self, closed: Any, *operands: Any) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        held = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        values = dict([*held, *zip(jaxpr.invars, operands, strict=True)])

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, read(eqn.invars))
            results = results if eqn.primitive.multiple_results else [results]
            values.update(zip(eqn.outvars, results, strict=True))
            self.largest = max([self.largest, *(getattr(result, "size", 1) for result in results)])
        return read(jaxpr.outvars)

    def formed(self, values: Sequence[Any], reason: str) -> list[Any]:
        for value in values:
            if isinstance(value, Perturbed) and sum(size > 1 for size in value.base.shape) > 1:
                self.fallbacks.setdefault(value.leaf, f"formed for {reason}")
                self.largest = max(self.largest, value.base.size)
        return list(map(_formed, values))

    def _equation(self, eqn: Any, operands: list[Any]) -> Any:
        name, apply = eqn.primitive.name, functools.partial(_apply, eqn)
        if not any(isinstance(operand, Perturbed) for operand in operands):
            return apply(*operands)
        if name in _CALLS:
            return self.run(eqn.params[_CALLS[name]], *operands)
        loops: dict[str, Any] = {"scan": self._scan, "while": self._while, "cond": self._cond}
        try:
            if (rule := loops.get(name) or RULES.get(name)) is None:
                raise Declined("lack of a rule for")
            try:
                inspect.signature(rule).bind(apply, *operands, **eqn.params)
            except TypeError:
                raise Declined("this version of JAX's") from None
            results = rule(apply, *operands, **eqn.params)
        except Declined as declined:
            return apply(*self.formed(operands, f"{declined} `{name}`"))
        return results if name in loops else _with_replay(eqn, operands, results)

    def _scan(
        self,
        apply: Any,
        *operands: Any,
        jaxpr: Any,
        length: int,
        reverse: bool,
        unroll: Any,
        **_: Any,
    ) -> list[Any]:
        # Shapes tell the kinds of operand apart, where the parameters that do so have changed.
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        stacked = jax.eval_shape(apply, *map(_base, operands))
        carries = sum(
            a.ndim == var.aval.ndim for a, var in zip(stacked, inner.outvars, strict=True)
        )
        fixed = sum(
            jnp.ndim(_base(a)) == var.aval.ndim
            for a, var in zip(operands, inner.invars, strict=True)
        )
        consts, carry, xs = (
            operands[: fixed - carries],
            operands[fixed - carries : fixed],
            operands[fixed:],
        )
        step = _Carry(self, carry, inner.invars[fixed - carries : fixed], inner.outvars)

        def body(state: list[Any], numbered: Any) -> tuple[list[Any], list[Any]]:
            number, layer = numbered
            x = map(functools.partial(_as_layer_of, number), xs, layer)
            results = self.run(jaxpr, *consts, *step.unpacked(state), *x)
            return step.packed(results[:carries]), self.formed(
                results[carries:], "an output of `scan`"
            )

        layers = [_in_layers(x) if isinstance(x, Perturbed) else x for x in xs]
        numbered = jnp.arange(length), layers
        state, ys = lax.scan(body, step.packed(carry), numbered, length, reverse, unroll)
        return [*step.unpacked(state), *ys]

    def _while(
        self,
        apply: Any,
        *operands: Any,
        cond_jaxpr: Any,
        cond_nconsts: int,
        body_jaxpr: Any,
        body_nconsts: int,
    ) -> list[Any]:
        fixed, inner = cond_nconsts + body_nconsts, getattr(body_jaxpr, "jaxpr", body_jaxpr)
        step = _Carry(self, operands[fixed:], inner.invars[body_nconsts:], inner.outvars)

        def goes_on(state: list[Any]) -> Any:
            return self.run(cond_jaxpr, *operands[:cond_nconsts], *step.unpacked(state))[0]

        def body(state: list[Any]) -> list[Any]:
            results = self.run(body_jaxpr, *operands[cond_nconsts:fixed], *step.unpacked(state))
            if not cond_jaxpr.out_avals[0].ndim:
                return step.packed(results)
            # After `vmap`, each member of the leading axes has its own condition.
            choose = functools.partial(_where_leading, goes_on(state))
            return jax.tree.map(choose, step.packed(results), state)

        start = step.packed(operands[fixed:])
        return step.unpacked(lax.while_loop(lambda state: jnp.any(goes_on(state)), body, start))

    def _cond(self, apply: Any, index: Any, *operands: Any, branches: Any) -> list[Any]:
        def branch(jaxpr: Any) -> list[Any]:
            return self.formed(self.run(jaxpr, *operands), "an output of `cond`")

        return lax.switch(index, [functools.partial(branch, jaxpr) for jaxpr in branches])


class _Carry:
    """A loop's state. A weight that is only handed on stays outside it."""

    def __init__(
        self, interpreter: Interpreter, values: Sequence[Any], invars: Any, outvars: Any
    ) -> None:
        self._interpreter = interpreter
        triples = zip(values, invars, outvars, strict=False)
        self._kept = [
            a if isinstance(a, Perturbed) and old is new else None for a, old, new in triples
        ]

    def packed(self, values: Sequence[Any]) -> list[Any]:
        moving = [a if kept is None else None for a, kept in zip(values, self._kept, strict=True)]
        return self._interpreter.formed(moving, "the state of a loop")

    def unpacked(self, state: Sequence[Any]) -> list[Any]:
        return [a if kept is None else kept for a, kept in zip(state, self._kept, strict=True)]


def _base(value: Any) -> Any:
    return value.base if isinstance(value, Perturbed) else value


def _in_layers(w: Perturbed) -> Perturbed:
    factors = (jnp.broadcast_to(a, (len(w.base), *a.shape[1:])) for a in w.offset.factors)
    return dataclasses.replace(w, offset=Factored(tuple(factors)), replay=None)


def _as_layer_of(number: jax.Array, stack: Any, layer: Any) -> Any:
    if not isinstance(stack, Perturbed) or stack.replay is None:
        return layer
    return dataclasses.replace(layer, replay=lambda: stack.formed()[number])


def _formed(value: Any) -> Any:
    return value.formed() if isinstance(value, Perturbed) else value


def _with_replay(eqn: Any, operands: list[Any], results: Any) -> Any:
    """Rounding does not distribute over a sum, nor does a product with infinity."""
    many = eqn.primitive.multiple_results
    follows_one = any(isinstance(a, Perturbed) and a.replay for a in operands)
    is_scaled = eqn.primitive.name in ("mul", "div")

    def replay(number: int) -> jax.Array:
        again = _apply(eqn, *map(_formed, operands))
        return again[number] if many else again

    results = [
        dataclasses.replace(result, replay=functools.partial(replay, number))
        if isinstance(result, Perturbed) and (follows_one or is_scaled or result.narrowed)
        else result
        for number, result in enumerate(results if many else [results])
    ]
    return results if many else results[0]


def _where_leading(flags: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
    return lax.select(lax.broadcast_in_dim(flags, old.shape, range(flags.ndim)), new, old)


def _apply(eqn: Any, *operands: Any) -> Any:
    params = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # Before JAX 0.10.
    with eqn.ctx.manager:
        return eqn.primitive.bind(*functions, *operands, **params)
