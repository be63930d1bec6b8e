"""Running methods, which never call f, against an objective: in Python, or as one staged loop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base import loops
from lpjax._base.no_gradients import as_constant
from lpjax._base.stacking import stacked, unstacked
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation.objective import LinePoints, Objective, joined, split_like


class Method(Protocol):
    """Wants some points for as long as it is pending, and updates a state from their values."""

    def is_pending(self, state: Any) -> AnyArray: ...

    def wanted(self, state: Any) -> list[LinePoints]: ...

    def update(self, state: Any, values: list[Array]) -> Any: ...


class Opening(NamedTuple):
    """A first round, whose values give the first state."""

    points: list[LinePoints]
    init: Callable[[list[Array]], PyTree]


def run(objective: Objective, state: PyTree | Opening, *methods: Method) -> tuple[PyTree, AnyArray]:
    """Runs each method to its end. Returns the state, as a constant, and the evaluations spent."""
    if objective.call.x_in_numpy or not loops.is_staging():
        return _in_python(objective, state, methods)
    return as_constant(functools.partial(_staged, objective, state, methods))


def _in_python(
    objective: Objective, state: PyTree, methods: Sequence[Method]
) -> tuple[PyTree, Any]:
    state, spent = _opened(objective, state)
    for method in methods:
        while not loops.is_ruled_out(loops.anywhere(method.is_pending(state))):
            values, more = objective.at(method.wanted(state))
            state, spent = method.update(state, values), spent + more
    return state, spent


def _opened(objective: Objective, state: PyTree) -> tuple[PyTree, AnyArray]:
    if not isinstance(state, Opening):
        return state, np.int32(0)
    values, spent = objective.at(state.points)
    return state.init(values), spent


def _staged(objective: Objective, state: PyTree, methods: Sequence[Method]) -> tuple[PyTree, Any]:
    if isinstance(state, Opening) and objective.is_compiled and methods:
        return _in_one_loop(objective, state, methods)

    def one_round(method: Method, state: PyTree, spent: Array) -> tuple[PyTree, Array]:
        values, more = objective.at(method.wanted(state))
        return method.update(state, values), spent + more

    carry = _opened(objective, state)
    for method in methods:
        carry = _while(method.is_pending, functools.partial(one_round, method), carry)
    return carry


def _in_one_loop(
    objective: Objective, opening: Opening, methods: Sequence[Method]
) -> tuple[PyTree, Array]:
    """XLA compiles f once for each place in which it stands, so all rounds share one place."""

    values = [objective.blank_values(*points.nodes.shape) for points in opening.points]
    like = jax.eval_shape(opening.init, values)

    def one_round(stacks: PyTree, spent: Array) -> tuple[PyTree, Array]:
        state, turn = unstacked(stacks, like), jnp.int32(0)
        for number, method in reversed(list(enumerate(methods, 1))):
            is_turn = (spent > 0) & (
                method is methods[-1] or loops.anywhere(method.is_pending(state))
            )
            turn = jnp.where(is_turn, number, turn)
        wanted = [opening.points, *(method.wanted(state) for method in methods)]
        (values,), more = objective.at([joined(wanted, turn)])

        def update(number: int, stacks: PyTree) -> PyTree:
            own = split_like(values, wanted[number])
            if number == 0:
                return stacked(opening.init(own))
            return stacked(methods[number - 1].update(unstacked(stacks, like), own))

        branches = [functools.partial(update, number) for number in range(len(wanted))]
        return lax.switch(turn, branches, stacks), spent + more

    def is_pending(stacks: PyTree) -> Array:
        flags = (method.is_pending(unstacked(stacks, like)).ravel() for method in methods)
        return jnp.concatenate(list(flags))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(stacked, like))
    stacks, spent = _while(is_pending, one_round, (blank, jnp.int32(0)), at_least_once=True)
    return unstacked(stacks, like), spent


def _while(
    is_pending: Callable[[PyTree], Array],
    one_round: Callable[[PyTree, Array], tuple[PyTree, Array]],
    carry: tuple[PyTree, AnyArray],
    *,
    at_least_once: bool = False,
) -> tuple[PyTree, Array]:
    def goes_on(carry: tuple[PyTree, Array]) -> Array:
        return loops.anywhere(is_pending(carry[0])) | (carry[1] == 0) & at_least_once

    body, carry = loops.match_varying_axes(lambda carry: one_round(*carry), carry)
    return lax.while_loop(goes_on, body, carry)
