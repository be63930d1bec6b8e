"""The counterpart of `jax.jvp`."""

from collections.abc import Sequence
from typing import Unpack

import jax
import numpy as np

from lpjax._base.arguments import Call, is_inexact, subtrees_at
from lpjax._base.checks import is_known_fault, nan_unless
from lpjax._base.layout import Vector, largest, unflattened
from lpjax._base.members import per_member
from lpjax._base.types import Array, Function, Key, PyTree
from lpjax._estimator import pipeline, problems, restrict
from lpjax._estimator.options import (
    Options,
    Settings,
    lists_options,
    refuse,
    refuse_directions,
    validate,
)
from lpjax._evaluation.restricted import along_one_line
from lpjax._fronts.wrapper import along_given_lines, front


@lists_options
def lp_jvp(
    f: Function,
    primals: Sequence[PyTree],
    tangents: Sequence[PyTree],
    has_aux: bool = False,
    *,
    key: Key | None = None,
    **options: Unpack[Options],
) -> tuple[PyTree, ...]:
    """Like `jax.jvp`: f(x) and its derivative along a tangent, in L + 5 evaluations at any d.

    The step is scaled to the tangent, then checked and repaired as that of `lp_grad` is. With
    `jax.grad(f)` for f, this gives Hessian-vector products.

    Args:
        f: A function with a pytree of real arrays as output, or a `blackbox`.
        primals: A tuple or list of f's arguments.
        tangents: The same for the tangent. Where its dtype is `float0`, the argument stays put.
        has_aux: Whether f returns `(output, aux)`. aux is then a third result.
        key: For f, if it has a `key` parameter.
        **options: Those of `lpjax.Options` that do not choose directions. A numeric `h` is the
            longest move of a coordinate.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> value, slope = lpjax.lp_jvp(jnp.exp, (0.0,), (2.0,))
        >>> print(f"{value:.3f} {slope:.3f}")
        1.000 2.000
    """
    refuse_directions(options, "the tangent is the direction")
    refuse(options, "lp_jvp", "remember", "previous")
    settings = validate(options)
    are_sequences = all(isinstance(side, tuple | list) for side in (primals, tangents))
    if not are_sequences or len(primals) != len(tangents):
        raise TypeError(
            "`primals` and `tangents` must be tuples of one length. For one argument, write "
            "`lp_jvp(f, (x,), (v,))`."
        )
    moves = [getattr(a, "dtype", None) != jax.dtypes.float0 for a in jax.tree.leaves(tangents)]
    selected = None if all(moves) else moves
    estimate = along_given_lines(_along_tangent, settings, tuple(tangents))
    jvp = front(f, range(len(primals)), has_aux, estimate, scalar=False, selected=selected)
    return jvp(*primals, key=key)


def _along_tangent(call: Call, settings: Settings, tangents: PyTree) -> tuple[PyTree, ...]:
    objective, units = restrict.objective_and_units(call, settings)
    offset, size = restrict.normalised(_as_vector(call, tangents), units, call.layout)
    line = along_one_line(objective, offset, "the tangent")
    run = restrict.along_axes(line, settings).run()
    is_stuck = line.domain.where_fixed(0, [np.ones(1, call.dtype)])[0][..., 0] == 0  # type: ignore[list-item]
    if is_known_fault(is_stuck):
        raise ValueError(
            "`tangents` leads out of f's domain both ways. Split it into parts that do not."
        )
    factors = (per_member(a, 2) for a in (size, largest(offset, call.layout)))
    rows = problems.checked_rows(run, rescale=lambda found: found.rescaled(*factors))
    output = pipeline.output_at_x(line)
    change = jax.tree.map(
        call.for_caller, _change(rows[0][..., 0], size, is_stuck, output, line.output)
    )
    return (output, change, line.centre.aux) if call.has_aux else (output, change)


def _change(slopes: Array, size: Array, is_stuck: Array, output: PyTree, shapes: PyTree) -> PyTree:
    change = unflattened(nan_unless(~is_stuck, per_member(size) * slopes), shapes)
    return jax.tree.map(
        lambda a, like: a.astype(like.dtype) if is_inexact(like) else a, change, output
    )


def _as_vector(call: Call, tangents: PyTree) -> Vector:
    try:
        leaves = subtrees_at(call.treedef, call.aligned("tangents", tangents))
    except ValueError as error:
        raise TypeError(f"`tangents` must have the structure of `primals`. {error}") from None
    given, shapes = (tuple(np.shape(a[n]) for n in call.moving) for a in (leaves, call.leaves))
    if given != shapes:
        raise ValueError(f"`tangents` has shapes {given}, but `primals` has {shapes}.")
    arrays = call.for_all_members((call.array(leaves[number]) for number in call.moving), shapes)
    return [part.astype(call.dtype) for part in call.real_parts(arrays)]
