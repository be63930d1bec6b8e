"""Running methods, which never call f, against an objective: in Python, or as one staged loop."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base import loops
from lpjax._base.namespace import first_where
from lpjax._base.no_gradients import as_constant
from lpjax._base.stacking import stacked, unstacked
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation.batches import as_one_list, split_like
from lpjax._evaluation.objective import LinePoints, Objective


class Method(Protocol):
    """Wants some points for as long as it is pending, and updates a state from their values."""

    def is_pending(self, state: Any) -> AnyArray: ...

    def wanted(self, state: Any) -> list[LinePoints]: ...

    def update(self, state: Any, values: list[Array]) -> Any: ...


class Opening(Protocol):
    """A first round. From its values, `check` says if methods are needed, and how they start.

    Attributes:
        evaluated: What `Objective.at` gives for `points`, if that is known already.
    """

    points: list[LinePoints]
    evaluated: Any

    def check(self, values: list[Array]) -> tuple[AnyArray, Callable[[], Any]]: ...


def run(objective: Objective, state: PyTree, *methods: Method) -> tuple[PyTree, AnyArray]:
    """Runs each method to its end. Returns the state, as a constant, and the evaluations spent."""
    if _is_staged(objective):
        return as_constant(lambda: _staged(objective, state, methods))
    spent: AnyArray = np.int32(0)
    for method in methods:
        while not loops.is_ruled_out(loops.anywhere(method.is_pending(state))):
            values, more = objective.at(method.wanted(state))
            state, spent = method.update(state, values), spent + more
    return state, spent


def run_after(
    objective: Objective, opening: Opening, *methods: Method
) -> tuple[list[Array], PyTree, AnyArray]:
    """The opening's values, and the results of `run`. An unneeded state is None or all zeros."""
    if objective.is_compiled:
        return as_constant(lambda: _in_one_loop(objective, opening, methods))
    evaluate = functools.partial(objective.at, opening.points)
    values, spent = opening.evaluated or (
        as_constant(evaluate) if _is_staged(objective) else evaluate()
    )
    is_needed, start = opening.check(values)
    if loops.is_ruled_out(loops.anywhere(is_needed)):
        return values, None, spent
    state, more = run(objective, start(), *methods)
    return values, state, spent + more


def _is_staged(objective: Objective) -> bool:
    return not objective.call.x_in_numpy and loops.is_staging()


def _staged(objective: Objective, state: PyTree, methods: Sequence[Method]) -> tuple[PyTree, Array]:
    def one_round(method: Method, carry: PyTree) -> PyTree:
        old = unstacked(carry[0], state)
        values, more = objective.at(method.wanted(old))
        return stacked(method.update(old, values)), carry[1] + more

    def goes_on(method: Method, carry: PyTree) -> Array:
        return loops.anywhere(method.is_pending(unstacked(carry[0], state)))

    carry = stacked(state), jnp.int32(0)
    for method in methods:
        body, carry = loops.match_varying_axes(functools.partial(one_round, method), carry)
        carry = lax.while_loop(functools.partial(goes_on, method), body, carry)
    return unstacked(carry[0], state), carry[1]


def _in_one_loop(objective: Objective, opening: Opening, methods: Sequence[Method]) -> PyTree:
    """XLA compiles f once for each place in which it stands, so all rounds share one place."""
    blank = objective.blank_values(sum(points.size for points in opening.points), 1)
    like = jax.eval_shape(lambda: opening.check(split_like(blank, opening.points))[1]())

    def one_round(carry: PyTree) -> PyTree:
        is_first, opened, stacks, spent = carry
        state = unstacked(stacks, like)
        # The last method is pending if no other is.
        flags = [is_first, *(loops.anywhere(m.is_pending(state)) for m in methods[:-1]), True]
        turn = first_where(flags, list(np.arange(len(flags), dtype=np.int32)))
        wanted = [opening.points, *(method.wanted(state) for method in methods)]
        (values,), more = objective.at([as_one_list(wanted, turn)])

        def first() -> PyTree:
            is_needed, start = opening.check(split_like(values, opening.points))
            new = values.reshape(math.prod(values.shape[:2]), *blank.shape[1:])[: len(blank)]
            return new, loops.when(is_needed, lambda _: stacked(start()), stacks)

        def later(method: Method, points: list[LinePoints]) -> PyTree:
            new = method.update(unstacked(stacks, like), split_like(values, points))
            return opened, stacked(new)

        others = (functools.partial(later, *pair) for pair in zip(methods, wanted[1:], strict=True))
        return np.False_, *lax.switch(turn, [first, *others]), spent + more

    def goes_on(carry: PyTree) -> Array:
        state = unstacked(carry[2], like)
        flags = (loops.anywhere(method.is_pending(state)) for method in methods)
        return functools.reduce(jnp.logical_or, flags, carry[0])

    stacks = jax.tree.map(jnp.zeros_like, jax.eval_shape(stacked, like))
    carry = np.True_, blank, stacks, np.int32(0)
    _, opened, stacks, spent = lax.while_loop(goes_on, one_round, carry)
    return split_like(opened, opening.points), unstacked(stacks, like), spent
