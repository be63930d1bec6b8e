"""The counterpart of `jax.hessian`, and a Hessian with its error and its inverse."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import numpy as np

from lpjax._base.arguments import Call
from lpjax._base.layout import layout_of_shapes, unflattened
from lpjax._base.namespace import namespace
from lpjax._base.status import Status
from lpjax._base.types import Array, Function, PyTree
from lpjax._estimator import covariance, curvature, pipeline, problems
from lpjax._estimator.options import (
    Options,
    Settings,
    lists_options,
    refuse,
    refuse_directions,
    validate,
)
from lpjax._fronts.wrapper import along_given_lines, front, with_aux


@lists_options
def lp_hessian(
    f: Function,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Function:
    """Like `jax.hessian`, from values of f alone. The result is exactly symmetric.

    With D(v) = f(x + v) − 2 f(x) + f(x − v) and a step hᵢ along each axis,

        Hᵢᵢ = D(hᵢ)/hᵢ²,    Hᵢⱼ = (D(hᵢ + hⱼ) − D(hᵢ) − D(hⱼ)) / (2 hᵢ hⱼ).

    Those are d² + d + 1 evaluations. A search for the steps comes first, and usually takes about
    8d more. An unreliable input is named in a warning, as by `lp_grad`.

    Args:
        f: A function of real arguments with a pytree of real arrays as output, or a `blackbox`.
        argnums: As for `lp_grad`.
        has_aux: Whether f returns `(output, aux)`. The result is then `(hessian, aux)`.
        **options: `h`, `sigma`, `bounds`, `batch_size` and `mesh` of `lpjax.Options`. A numeric
            `h` is each input's move.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> print(lpjax.lp_hessian(lambda x: x[0] ** 2 * x[1] + x[1] ** 2)(jnp.ones(2)).round(2))
        [[2. 2.]
         [2. 2.]]
    """
    settings = _validate(options)

    def estimate(call: Call, settings: Settings) -> PyTree:
        found = _measure(call, settings)
        call.history = None  # Each Hessian is a run of its own.
        problems.warn_of(found.diagnosis, call)
        return with_aux(_as_hessian(call, found.hessian, found.objective.output), found.objective)

    return front(f, argnums, has_aux, along_given_lines(estimate, settings), scalar=None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HessianEstimate:
    """The result of `lp_hessian_estimate`. A pytree.

    Attributes:
        hessian: As `lp_hessian` gives it.
        error: The likely size of each entry's error.
        covariance: The inverse, in the same structure; for a negative log-likelihood, the
            covariance of the fit. NaN unless the Hessian is positive definite within its error.
            A parameter that equal `bounds` fix is left out of the inverse, and has zeros.
        grad: The gradient, from the same evaluations.
        value: f(x).
        evaluations: How many evaluations of f this took, counting those found in a cache.
        status: A `Status`.
    """

    hessian: PyTree
    error: PyTree
    covariance: PyTree
    grad: PyTree
    value: Array
    evaluations: Array
    status: Status


@lists_options
def lp_hessian_estimate(
    f: Function,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Function:
    """Like `lp_hessian` for a scalar f, but returns a `HessianEstimate`.

    It takes d² + d more evaluations, along the Hessian's eigenvectors. They give the error, and an
    inverse that is safe for parameters of very different sizes or nearly the same effect. Another
    2d + 1, along the Newton step, test that the curvature at x can stand for that at the minimum.
    With `has_aux`, the result is `(estimate, aux)`.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> found = lpjax.lp_hessian_estimate(lambda mean: (mean - 3) ** 2 / 8)(3.0)
        >>> print(f"{jnp.sqrt(found.covariance):.2f}, {found.status}")
        2.00, ok
    """
    settings = _validate(options)

    def estimate(call: Call, settings: Settings) -> PyTree:
        found = _measure(call, settings)
        inverse, objective = covariance.invert(found), found.objective
        result = HessianEstimate(
            hessian=_as_hessian(call, found.hessian, objective.output),
            error=_as_hessian(call, inverse.error[..., None], objective.output),
            covariance=_as_hessian(call, inverse.covariance[..., None], objective.output),
            grad=call.as_jacobian(call.layout.split(found.gradient.mT), objective.output),
            value=pipeline.output_at_x(objective),
            evaluations=call.for_caller(inverse.spent),
            status=Status(call.for_caller(inverse.status.code)),
        )
        return with_aux(result, objective)

    return front(f, argnums, has_aux, along_given_lines(estimate, settings))


def _validate(options: Options) -> Settings:
    refuse_directions(options, "a Hessian has its own lines and stencil", "L", "stencil")
    refuse(options, "lp_hessian", "remember", "previous", "replications")
    settings = validate(options)
    if settings.drop:
        raise TypeError(
            "`on_failure` does not apply, because a Hessian has no spare lines. Leave it out."
        )
    return settings


def _measure(call: Call, settings: Settings) -> curvature.Curvature:
    if any(call.is_complex) or not call.layout.d:
        raise TypeError(
            "A Hessian needs real inputs, and at least one. Pass real and imaginary parts apart."
        )
    return curvature.measure(call, settings)


def _as_hessian(call: Call, matrices: Array, output: PyTree) -> PyTree:
    """(d, d, outputs) → x's structure within x's within the output's, as `jax.hessian` gives it."""
    leaves = [call.leaves[number] for number in call.moving]
    layout, lead = layout_of_shapes(map(np.shape, leaves)), len(call.members)
    spans = itertools.starmap(slice, itertools.pairwise(layout.starts))
    parts = list(zip(spans, layout.shapes, call.dtypes, strict=True))

    def block(
        matrix: Array, rows: slice, a: Any, _: Any, columns: slice, b: Any, dtype: Any
    ) -> Array:
        array = matrix[..., rows, columns].reshape(matrix.shape[:-2] + a + b).astype(dtype)
        return call.for_caller(array, of_x=True)

    def of_output(matrix: Array) -> PyTree:
        matrix = namespace(matrix).moveaxis(matrix, (lead, lead + 1), (-2, -1))
        return call.unflatten(call.unflatten(block(matrix, *a, *b) for b in parts) for a in parts)

    return jax.tree.map(of_output, unflattened(matrices, output))
