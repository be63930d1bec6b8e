"""The counterparts of `jax.grad`, `jax.value_and_grad` and `jax.jacobian`."""

import functools
from collections.abc import Sequence
from typing import Any, Unpack

from lpjax._base.arguments import Call
from lpjax._base.types import Function, PyTree
from lpjax._estimator import pipeline, problems
from lpjax._estimator.options import Options, Settings, lists_options, refuse_directions, validate
from lpjax._estimator.pattern import Compressed, Pattern
from lpjax._fronts.wrapper import Estimator, along_pattern, front, with_aux


@lists_options
def lp_grad(
    f: Function,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Function:
    """Like `jax.grad`, but from values of f alone: f is never differentiated.

    With directions Vᵢ, nodes βₗ and weights Cₗ, the estimate is

        Σᵢ Σₗ Cₗ f(x + βₗ h Vᵢ) Vᵢ / (N h σ²),    E[V Vᵀ] = σ² I.

    That takes L·N evaluations, and one more for the value. By default, 5 more check the
    answer at a longer step. An entry that fails is measured again at a better step, and named in a
    warning if it is still unreliable. Under `jit` only a `blackbox` warns; for a JAX function, read
    the status of `lp_estimate`.

    Args:
        f: A function with a real scalar output, which may be an integer or a boolean. Wrap it in
            `blackbox` if JAX cannot trace it.
        argnums: The positional argument to differentiate, or a tuple of them. Each is a pytree of
            floating or complex arrays; together they have d real coordinates.
        has_aux: Whether f returns `(value, aux)`. The result is then `(grad, aux)`.
        **options: `p`, `L`, `N`, `h` and the rest of `lpjax.Options`.

    Returns:
        A function of f's arguments and two more keywords. `key` draws the directions, and may be
        left out only if they determine the gradient, as the defaults do; if f has an unfilled
        `key` parameter, it receives the same key at every evaluation. `guess` is an approximate
        gradient: the sampling error then scales with |∇f − guess| instead of |∇f|. If f has a
        `guess` parameter, that keyword is f's.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> print(lpjax.lp_grad(lambda x: jnp.sum(x**2))(jnp.array([1.0, 2.0])).round(2))
        [2. 4.]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out)
        non-independent variables", 2025.
    """
    return front(f, argnums, has_aux, _derivative(options))


@lists_options
def lp_value_and_grad(
    f: Function,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Function:
    """Like `jax.value_and_grad`, at one evaluation more than `lp_grad`. Its arguments apply.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> value, grad = lpjax.lp_value_and_grad(jnp.sin)(1.0)
        >>> print(f"{value:.3f} {grad:.3f}")
        0.841 0.540
    """
    return front(f, argnums, has_aux, _derivative(options, with_value=True))


@lists_options
def lp_jacobian(
    f: Function,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    pattern: Any = None,
    **options: Unpack[Options],
) -> Function:
    """Like `jax.jacobian`, for f with a pytree of real arrays as output.

    All outputs share the same L·N evaluations. See `lp_grad` for the other arguments.

    Args:
        pattern: Where entries can be non-zero, with a row for each output and a column for each
            input. Columns that share no row then move together, so c such groups cost L·c + 1
            evaluations, besides the check. A numeric `h` is then the move of each input. A SciPy
            sparse pattern gives a SciPy sparse result. An entry that the pattern omits corrupts
            others, and `lp_estimate` tests for that.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> print(lpjax.lp_jacobian(lambda x: x * x.sum())(jnp.array([1.0, 2.0])).round(2))
        [[4. 1.]
         [2. 5.]]
    """
    if pattern is None:
        return front(f, argnums, has_aux, _derivative(options), scalar=False)
    refuse_directions(options, "`pattern` sets the directions")
    settings, known = validate(options), Pattern(pattern)

    def estimate(call: Call, settings: Settings) -> PyTree:
        compressed = Compressed(known, call, settings)
        run = compressed.job.run()
        rows = problems.checked_rows(run, rescale=compressed.in_units_of_x)
        return with_aux(compressed.jacobian(compressed.entries(rows)), run.objective)

    return front(f, argnums, has_aux, along_pattern(estimate, settings), scalar=False)


def _derivative(options: Options, *, with_value: bool = False) -> Estimator:
    def estimate(job: pipeline.Job, guess: PyTree) -> PyTree:
        run = job.run(with_value=with_value or job.objective.call.has_aux)
        derivative = problems.derivative(run, guess)
        if with_value:
            return with_aux(pipeline.output_at_x(run.objective), run.objective), derivative
        return with_aux(derivative, run.objective)

    return functools.partial(pipeline.run, estimate, validate(options))
