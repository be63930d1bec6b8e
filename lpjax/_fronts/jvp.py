"""The counterpart of `jax.jvp`."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import numpy as np

from lpjax._base.arguments import Call, is_inexact, subtrees_at
from lpjax._base.checks import known_true, nan_unless
from lpjax._base.layout import Vector, largest, unflattened
from lpjax._base.namespace import no_float_warnings
from lpjax._estimator import pipeline, placement, restrict
from lpjax._estimator.options import Options, Settings, lists_options, validate
from lpjax._evaluation.restricted import one_group
from lpjax._fronts.wrapper import front


@lists_options
def lp_jvp(
    f: Callable[..., Any],
    primals: Sequence[Any],
    tangents: Sequence[Any],
    has_aux: bool = False,
    *,
    key: Any = None,
    **options: Unpack[Options],
) -> tuple[Any, ...]:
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
    restrict.refuse_directions(options, "the tangent is the direction")
    settings = validate(options)
    if not all(isinstance(side, tuple | list) for side in (primals, tangents)) or len(
        primals
    ) != len(tangents):
        raise TypeError(
            "`primals` and `tangents` must be tuples of one length. For one argument, write "
            "`lp_jvp(f, (x,), (v,))`."
        )

    def along_tangent(call: Call, settings: Settings, tangents: Any) -> tuple[Any, ...]:
        objective, units = restrict.objective_and_units(call, settings)
        line, size = restrict.along_tangent(_as_vector(call, tangents), units)
        run = pipeline.start(
            *restrict.plan(objective, settings, line, one_group(line), 1, lambda _: "the tangent")
        )
        stuck = run.objective.domain.where_fixed(0, [np.ones(1, call.dtype)])[0] == 0  # type: ignore[list-item]
        if known_true(stuck):
            raise ValueError(
                "`tangents` leads out of f's domain both ways. Split it into parts that do not."
            )
        measured = pipeline.measurement(run)
        pipeline.report_trouble(run, measured, lambda found: found.rescaled(size, largest(line)))
        output, aux = run.result
        change = _change(measured.rows[0][:, 0], size, stuck, output)
        return (output, call.for_caller(change), aux)[: 2 + has_aux]

    def estimate(call: Call, key: Any, guess: Any) -> tuple[Any, ...]:
        return placement.along_given_lines(along_tangent, call, settings, tuple(tangents))

    still = [
        getattr(leaf, "dtype", None) == jax.dtypes.float0 for leaf in jax.tree.leaves(tangents)
    ]
    selected = [not flag for flag in still] if any(still) else None
    at = front(f, range(len(primals)), has_aux, estimate, scalar=False, selected=selected)
    return at(*primals, key=key)


@no_float_warnings
def _change(slopes: jax.Array, size: jax.Array, stuck: jax.Array, output: Any) -> Any:
    change = unflattened(nan_unless(~stuck, size * slopes), output)
    return jax.tree.map(
        lambda a, like: a.astype(like.dtype) if is_inexact(like) else a, change, output
    )


def _as_vector(call: Call, tangents: Any) -> Vector:
    try:
        leaves = subtrees_at(call.treedef, call.aligned("tangents", tangents))
    except ValueError as error:
        raise TypeError(f"`tangents` must have the structure of `primals`. {error}") from None
    arrays = [call.array(leaves[number]) for number in call.moving]
    parts = [part.astype(call.dtype) for part in call.real_parts(arrays)]
    if (shapes := tuple(part.shape for part in parts)) != call.layout.shapes:
        raise ValueError(f"`tangents` has shapes {shapes}, but `primals` has {call.layout.shapes}.")
    return parts
