"""The counterpart of `jax.hessian`, and a Hessian with its error and its inverse."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import numpy as np

from lpjax._base import loops
from lpjax._base.arguments import Call
from lpjax._base.namespace import no_float_warnings
from lpjax._estimator import covariance, curvature, pipeline, placement, restrict
from lpjax._estimator.options import Options, Settings, lists_options, validate
from lpjax._estimator.status import Status
from lpjax._fronts.wrapper import front
from lpjax._steps import verdict


@lists_options
def lp_hessian(
    f: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Like `jax.hessian`, from values of f alone. The result is exactly symmetric.

    With D(v) = f(x + v) − 2 f(x) + f(x − v) and a step hᵢ along each axis,

        Hᵢᵢ = D(hᵢ)/hᵢ²,    Hᵢⱼ = (D(hᵢ + hⱼ) − D(hᵢ) − D(hⱼ)) / (2 hᵢ hⱼ).

    Those are d² + d + 1 evaluations. The steps are found from f first, in rounds of 2d; four is
    usual. An unreliable input is named in a warning, as by `lp_grad`.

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

    def estimate(call: Call, settings: Settings) -> Any:
        found = _measure(call, settings)
        if call.on_host or not loops.is_staging():
            verdict.report(call.names(), found.trouble)
        leaves, treedef = jax.tree.flatten(found.objective.output)
        stops = itertools.accumulate(math.prod(leaf.shape) for leaf in leaves)
        blocks = (
            _as_hessian(call, found.hessian[:, :, stop - math.prod(leaf.shape) : stop], leaf.shape)
            for leaf, stop in zip(leaves, stops, strict=True)
        )
        hessian = jax.tree.unflatten(treedef, blocks)
        return (hessian, found.objective.centre.aux) if has_aux else hessian

    return front(f, argnums, has_aux, _placed(estimate, settings), scalar=None)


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

    hessian: Any
    error: Any
    covariance: Any
    grad: Any
    value: jax.Array
    evaluations: jax.Array
    status: Status


@lists_options
def lp_hessian_estimate(
    f: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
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

    def estimate(call: Call, settings: Settings) -> Any:
        found = _measure(call, settings)
        inverse = covariance.invert(found)
        matrices = found.hessian[:, :, 0], inverse.error, inverse.covariance
        hessian, error, inverted = (
            _as_hessian(call, matrix[:, :, None], ()) for matrix in matrices
        )
        grad = call.as_jacobian(call.layout.split(found.gradient.T), found.objective.output)
        value, aux = pipeline.result_of(found.objective)
        result = HessianEstimate(
            hessian, error, inverted, grad, value, *call.for_caller((inverse.spent, inverse.status))
        )
        return (result, aux) if has_aux else result

    return front(f, argnums, has_aux, _placed(estimate, settings))


def _placed(estimate: Callable[..., Any], settings: Settings) -> Callable[[Call, Any, Any], Any]:
    return lambda call, key, guess: placement.along_given_lines(estimate, call, settings)


def _validate(options: Options) -> Settings:
    restrict.refuse_directions(options, "a Hessian has its own lines and stencil", "L", "stencil")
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


@no_float_warnings
def _as_hessian(call: Call, matrices: Any, output: tuple[int, ...]) -> Any:
    """(d, d, outputs) → x's structure within x's structure, as `jax.hessian` gives it."""
    matrices = (np.array(matrices) if call.in_numpy else matrices).transpose(2, 0, 1)
    spans = list(
        zip(itertools.starmap(slice, itertools.pairwise(call.layout.starts)), call.x, strict=True)
    )

    def block(rows: slice, a: Any, columns: slice, b: Any) -> Any:
        array = matrices[:, rows, columns].reshape(output + a.shape + b.shape).astype(b.dtype)
        return array if call.in_numpy else call.for_caller(array)

    return call.unflatten(call.unflatten(block(*row, *column) for column in spans) for row in spans)
