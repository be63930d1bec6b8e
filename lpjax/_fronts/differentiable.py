"""An estimated derivative rule, so that autodiff passes through a function it cannot serve."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NoReturn, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from lpjax._base import keys
from lpjax._base.arguments import Call, Slots, by_slot, in_slots, is_inexact, positions
from lpjax._base.checks import is_traced
from lpjax._base.layout import Vector, unflattened
from lpjax._base.types import Array, Function, Key, PyTree
from lpjax._estimator import pipeline, problems
from lpjax._estimator.options import Options, Settings, lists_options, validate
from lpjax._estimator.remembering import History
from lpjax._fronts import wrapper

# Stands for a leaf that has no tangent.
_NO_TANGENT = object()


@lists_options
def differentiable(
    f: Function,
    argnums: int | Sequence[int] | None = None,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Function:
    """f, with its estimated Jacobian as its derivative rule for `jax.grad`, `jvp` and `vjp`.

    A plain call evaluates f once; a differentiated one, L·N + 1 times. The Jacobian is dense, so
    wrap a per-example function and `vmap` the result. Integer outputs are returned as floats, so
    that derivatives can flow. As with `jax.custom_jvp`, traced values must be arguments of f,
    not something that it closes over.

    Args:
        f: A function with a pytree of real arrays as output, or a `blackbox`.
        argnums: The arguments that `h` and `bounds` describe, and the only ones that may be
            differentiated. By default, whichever are being differentiated.
        has_aux: Whether f returns `(output, aux)`, where aux is arrays with zero derivative.
        **options: Those of `lpjax.Options`.

    Returns:
        A function of f's arguments and of `key`, which is as for `lp_grad`.

    Example:
        >>> import jax, jax.numpy as jnp, lpjax
        >>> staircase = lpjax.differentiable(jnp.floor, h=1.0)
        >>> print(f"{staircase(2.5)} {jax.grad(lambda x: 3 * staircase(x))(2.5):.1f}")
        2.0 3.0
    """
    wrapper.check_signature(f, 0 if argnums is None else argnums)
    settings, history = validate(options), History()

    def with_rule(*args: Any, key: Key | None = None, **kwargs: Any) -> PyTree:
        kwargs |= keys.for_objective(f, args, key)
        slots = None if argnums is None else positions(argnums, len(args))
        application = _TracedCall(f, slots, has_aux, history, (args, kwargs, key, settings))
        function = jax.custom_jvp(application.value)
        function.defjvp(application.rule, symbolic_zeros=True)
        output, aux = function(application.operands)
        return (output, aux) if has_aux else output

    return wrapper.like(f, with_rule)


class _TracedCall:
    """One call of f, as a function of its traced leaves. JAX may apply the rule after the trace
    that made them has ended, so none may be reached through a closure."""

    def __init__(
        self, f: Function, slots: Slots | None, has_aux: bool, history: History, inputs: PyTree
    ) -> None:
        self.f, self.slots, self.has_aux, self.history = f, slots, has_aux, history
        leaves, self.treedef = jax.tree.flatten(inputs)
        self.static = [None if is_traced(leaf) else leaf for leaf in leaves]
        self.operands = {number: leaf for number, leaf in enumerate(leaves) if is_traced(leaf)}

    def _inputs(self, operands: dict[int, Array], rest: Sequence[Any]) -> PyTree:
        leaves = [_unwrapped(operands[n]) if n in operands else a for n, a in enumerate(rest)]
        return jax.tree.unflatten(self.treedef, leaves)

    def _call(
        self, args: Sequence[PyTree], kwargs: dict[str, PyTree], slots: Slots, selected: list[bool]
    ) -> Call:
        return Call(
            self.f,
            args,
            kwargs,
            slots,
            has_aux=self.has_aux,
            scalar=False,
            selected=selected,
            history=self.history,
        )

    def value(self, operands: dict[int, Array]) -> tuple[PyTree, PyTree]:
        args, kwargs, _, given = self._inputs(operands, self.static)
        slots = self.slots if self.slots is not None else 0 if args else tuple(kwargs)
        leaves = jax.tree.leaves(_select(slots, args, kwargs))
        call = self._call(args, kwargs, slots, list(map(is_inexact, leaves)))
        run = pipeline.along_given_lines if call.on_host else operator.call
        output, aux = run(_at_x, call, validate({"replications": given.replications}))
        return _as_floats(output), aux

    def rule(self, primals: tuple[dict[int, Array]], tangents: tuple[dict[int, Array]]) -> PyTree:
        moved = {n: t for n, t in tangents[0].items() if not isinstance(t, SymbolicZero)}
        args, kwargs, *_ = self._inputs(moved, [_NO_TANGENT] * len(self.static))
        slots = self._slots_with_tangents(args, kwargs)
        leaves = jax.tree.leaves(_select(slots, args, kwargs))
        selected = [leaf is not _NO_TANGENT for leaf in leaves]

        linearise = jax.custom_jvp(functools.partial(self._linearise, slots, selected))
        linearise.defjvp(_refuse_second_derivative)
        output, aux, rows = linearise(primals[0])

        call = self._call(args, kwargs, slots, selected)
        change = jnp.zeros(sum(leaf.size for leaf in jax.tree.leaves(output)), call.dtype)
        for row, part in zip(rows, call.x, strict=True):
            # Unlike `tensordot`, a sum accepts axes that are explicitly sharded.
            change += jnp.sum(row * part.astype(row.dtype)[None], tuple(range(1, row.ndim)))
        change = jax.tree.map(
            lambda t, leaf: t.astype(leaf.dtype), unflattened(change, output), output
        )
        return (output, aux), (change, zero_from_primal(aux, symbolic_zeros=True))

    def _slots_with_tangents(self, args: Sequence[PyTree], kwargs: dict[str, PyTree]) -> PyTree:
        found = tuple(
            slot
            for slot, tree in by_slot(args, kwargs).items()
            if any(leaf is not _NO_TANGENT for leaf in jax.tree.leaves(tree))
        )
        if self.slots is None:
            return found[0] if len(found) == 1 else found
        if others := set(found) - set(jax.tree.leaves(self.slots)):
            raise ValueError(
                f"The arguments {others} are being differentiated, but are not in `argnums`. "
                "Leave out `argnums`, or apply jax.lax.stop_gradient to them."
            )
        return self.slots

    def _linearise(self, slots: Slots, selected: list[bool], operands: dict[int, Array]) -> PyTree:
        args, kwargs, key, settings = self._inputs(operands, self.static)
        call = self._call(args, kwargs, slots, selected)
        output, aux, rows = pipeline.run(_linearised, settings, call, key)
        return _as_floats(output), aux, rows


def _unwrapped(operand: Any) -> Any:
    """JAX 0.8 hands a rule NumPy's arrays in a class of its own, which is no array."""
    is_wrapped = hasattr(operand, "__array__") and not isinstance(operand, jax.Array | np.generic)
    return np.asarray(operand) if is_wrapped else operand


def _at_x(call: Call, settings: Settings) -> tuple[PyTree, PyTree]:
    objective = settings.objective(call)
    return pipeline.output_at_x(objective), objective.centre.aux


def _linearised(job: pipeline.Job) -> tuple[PyTree, PyTree, Vector]:
    objective, rows = job.objective, problems.checked_rows(job.run(with_value=True))
    rows = list(map(objective.call.for_caller, objective.call.unjoined(rows)))
    return pipeline.output_at_x(objective), objective.centre.aux, rows


def _select(slots: Slots, args: Sequence[Any], kwargs: dict[str, Any]) -> PyTree:
    return in_slots(slots, by_slot(args, kwargs))


def _as_floats(output: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if is_inexact(leaf) else leaf.astype(float), output)


def _refuse_second_derivative(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise TypeError(
        "`differentiable` gives f a first derivative only. For a second, use `lp_hessian(f)`."
    )
