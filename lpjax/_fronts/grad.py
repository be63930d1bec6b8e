"""The counterparts of `jax.grad`, `jax.value_and_grad` and `jax.jacobian`."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

from lpjax._base.arguments import Call
from lpjax._estimator import pipeline, placement, restrict
from lpjax._estimator.options import Options, Settings, lists_options, validate
from lpjax._estimator.pattern import Compressed, Pattern, refuse_guess
from lpjax._fronts.wrapper import front


@lists_options
def lp_grad(
    f: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Like `jax.grad`, but from values of f alone: f is never differentiated.

    With directions Vᵢ, nodes βₗ and weights Cₗ, the estimate is

        Σᵢ Σₗ Cₗ f(x + βₗ h Vᵢ) Vᵢ / (N h σ²),    E[V Vᵀ] = σ² I.

    That takes L·N evaluations, and one more for aux or a baseline. By default up to 4 more test the
    answer on a longer line. An entry that fails is repaired with more evaluations, or named in a
    warning; under `jit`, only a `blackbox` warns: see `lp_estimate`.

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
    f: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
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
    f: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    pattern: Any = None,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Like `jax.jacobian`, for f with a pytree of real arrays as output.

    All outputs share the same L·N evaluations. See `lp_grad` for the other arguments.

    Args:
        pattern: Where entries can be non-zero, with a row for each output and a column for each
            input. Columns that share no row then move together, so c such groups cost L·c + 1
            evaluations and the test, and a numeric `h` is each input's move. A SciPy sparse
            pattern gives a SciPy sparse result. A missing entry corrupts others: `lp_estimate`
            tests for that.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> print(lpjax.lp_jacobian(lambda x: x * x.sum())(jnp.array([1.0, 2.0])).round(2))
        [[4. 1.]
         [2. 5.]]
    """
    if pattern is None:
        return front(f, argnums, has_aux, _derivative(options), scalar=False)
    restrict.refuse_directions(options, "`pattern` sets the directions")
    settings, known = validate(options), Pattern(pattern)

    def sparse(call: Call, settings: Settings) -> Any:
        compressed = Compressed(known, call, settings)
        run = pipeline.start(*compressed.plan(settings))
        measured = pipeline.measurement(run)
        pipeline.report_trouble(run, measured, compressed.in_units_of_x)
        jacobian = compressed.jacobian(compressed.entries(measured.rows))
        return (jacobian, run.result[1]) if has_aux else jacobian

    def estimate(call: Call, key: Any, guess: Any) -> Any:
        refuse_guess(guess)
        return placement.along_given_lines(sparse, call, settings)

    return front(f, argnums, has_aux, estimate, scalar=False)


def _derivative(options: Options, *, with_value: bool = False) -> Callable[[Call, Any, Any], Any]:
    settings = validate(options)

    def estimate(call: Call, settings: Settings, key: Any, guess: Any) -> Any:
        run = pipeline.probe(call, settings, key, with_value=with_value or call.has_aux)
        derivative = pipeline.derivative(run, guess)
        if with_value:
            return run.result if call.has_aux else run.result[0], derivative
        return (derivative, run.result[1]) if call.has_aux else derivative

    return lambda call, key, guess: placement.run(estimate, call, settings, key, guess)
