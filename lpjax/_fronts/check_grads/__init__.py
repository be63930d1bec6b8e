"""Checks derivatives against `lp_estimate`, whose error bars take the place of a tolerance."""

import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lpjax._base import checks, containers, loops
from lpjax._base.reporting import warn
from lpjax._fronts.check_grads import failure, halving, report, sampling
from lpjax._fronts.check_grads.autodiff import JaxFunction
from lpjax._fronts.check_grads.cells import Tolerance
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.comparison import Comparison
from lpjax._fronts.check_grads.function import Function
from lpjax._fronts.check_grads.grid import Grid
from lpjax._fronts.check_grads.handwritten import HandWritten
from lpjax._fronts.check_grads.report import GradCheck
from lpjax._fronts.wrapper import check_signature
from lpjax._host.blackbox import Blackbox
from lpjax._steps.table import SIGNIFICANT

__all__ = ["GradCheck", "check_grads"]

ByDtype = float | Mapping[Any, float] | None


def check_grads(
    f: Callable[..., Any],
    args: Iterable[Any],
    order: int = 1,
    modes: str | Sequence[str] = ("fwd", "rev"),
    atol: ByDtype = None,
    rtol: ByDtype = None,
    eps: float | None = None,
    *,
    grad: Callable[..., Any] | None = None,
    bounds: Any = None,
) -> GradCheck:
    """Like `jax.test_util.check_grads`, with no tolerance or step to choose.

    The derivatives of f are compared with estimates from its values, within their error bars. If
    they agree and an error of 1% would have shown, the check passes. If a kink, noise or rounding
    could hide such an error, a `RuntimeWarning` gives the cause. Up to 256 inputs and outputs are
    compared entry by entry; more, along a few directions.

    Args:
        f: A function of pytrees, with a pytree as output. Real and complex leaves are
            differentiated, and others are held fixed.
        args: A tuple of its arguments.
        order: Derivatives up to this order are checked.
        modes: Any of `"fwd"` for `jax.jvp`, `"rev"` for `jax.vjp` and `"lin"` for `jax.linearize`.
        atol: An entry may be off by `atol + rtol * abs(entry)`, beyond its error bar. Each is a
            number, or a dict with one for each dtype.
        rtol: By default 5e-6 in float64 and 8e-4 in float32.
        eps: The step of the differences. By default one is found for each input.
        grad: A hand-written derivative to check instead of JAX's, in which case f may be any
            Python function or a `blackbox`. `grad(*args)` returns the gradient or Jacobian in
            the first argument, or a tuple with one for each argument.
        bounds: The box in which f may be evaluated, as in `lpjax.Options`.

    Raises:
        AssertionError: If a derivative is wrong. It names the entries, and the likely mistake.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> lpjax.check_grads(jnp.log, (jnp.array([1e-5, 1e5]),), order=2).verdict
        'passed'
    """
    check_signature(f, 0)
    args, order = _arguments(args), checks.positive_int("order", order)
    step = _number("eps", eps) or None
    if grad is not None:
        if not callable(grad):
            raise TypeError(f"`grad` must be callable, got {grad!r}. Pass the function itself.")
        if order > 1:
            raise ValueError(
                "`grad` is a first derivative, so `order` must be 1. To check a Hessian, pass the "
                "gradient as f and the Hessian as `grad`."
            )
        functions: Iterable[Function] = [HandWritten(f, args, grad, bounds, step)]
        modes = ["grad"]
    elif isinstance(f, Blackbox):
        raise TypeError("JAX cannot differentiate a blackbox. Pass its derivative as `grad`.")
    else:
        modes = _modes(modes)
        functions = _up_to(order, JaxFunction.of(f, args, bounds, step), modes)

    found, evaluations = [], 0
    for function in functions:
        tolerance = Tolerance(
            _for_dtype("atol", atol, function) or 0, _for_dtype("rtol", rtol, function)
        )
        found += _check([Claim(function, mode) for mode in modes], tolerance)
        evaluations += function.evaluations
    result = report.merged(found, evaluations)
    if result.cause:
        warn(str(result))
    return result


def _up_to(order: int, f: JaxFunction, modes: Sequence[str]) -> Iterator[Function]:
    """f, and the products whose own derivatives are those of higher order."""
    yield f
    for mode in modes if order > 1 else ():
        yield from _up_to(order - 1, f.next_order(mode), modes)


def _check(claims: Sequence[Claim], tolerance: Tolerance) -> list[GradCheck]:
    f = claims[0].f
    found, outputs = report.of_non_finite_outputs(f), sampling.output_groups(f)
    sets = [inputs for inputs in sampling.input_groups(f, outputs, claims) if inputs.number]
    if not (sets and outputs.number):
        return found

    comparisons: list[Comparison] = []
    for inputs in sets:
        comparisons.append(comparison := Comparison(Grid(f, inputs, outputs), claims, tolerance))
        for claim in claims:
            if inputs is sets[0]:
                _check_value(comparison, claim)
            if not comparison.grid.is_entrywise:
                entries = itertools.islice(halving.wrong_entries(comparison, claim), failure.LISTED)
                if listed := list(entries):
                    raise failure.wrong_derivative(comparison, claim, listed)
        # Only the last comparison needs to resolve cells, and only those that no other has.
        resolved = np.any([each.resolved for each in comparisons], axis=0)
        if wrong := comparison.refine(wanted=~resolved & (inputs is sets[-1])):
            raise failure.wrong_derivative(comparison, wrong)
    return found + [report.summary(comparisons, claim) for claim in claims]


def _check_value(comparison: Comparison, claim: Claim) -> None:
    """A custom rule computes f(x) anew, perhaps by a formula that rounds in another way."""
    f, outputs, (atol, _) = claim.f, comparison.grid.outputs, comparison.tolerance
    value, rtol = f.value_in(claim.mode), max(comparison.tolerance.relative(f.eps), f.eps**0.5)
    each = (atol + rtol * f.outputs.typical_sizes + f.smallest)[outputs.coordinates]
    allowed = outputs.reduced(np.add, abs(outputs.weights) * each)
    noise = np.nan_to_num(comparison.estimates.noise[0, 0])
    misses = abs(outputs.products(value) - outputs.products(f.outputs.values))
    if (differs := ~(misses <= allowed + SIGNIFICANT * noise)).any():
        raise failure.wrong_value(claim, outputs.only(int(np.argmax(differs))), value)


def _arguments(args: Any) -> tuple[Any, ...]:
    if hasattr(args, "shape") or isinstance(args, Mapping) or not isinstance(args, Iterable):
        raise TypeError(
            f"`args` must be a tuple of f's arguments, got {type(args).__name__}. For one "
            "argument, write `check_grads(f, (x,))`."
        )
    if not (args := tuple(args)):
        raise TypeError("`args` is empty. Pass f's arguments in it, as `check_grads(f, (x,))`.")
    if checks.is_traced(containers.leaves(args)) or loops.is_staging():
        raise TypeError(
            "check_grads needs the values of `args`. Call it outside `jit`, `vmap` and `grad`; "
            "f itself may use them."
        )
    return args


def _modes(modes: str | Sequence[str]) -> list[str]:
    listed = [modes] if isinstance(modes, str) else list(dict.fromkeys(modes))
    if not listed:
        raise ValueError("`modes` is empty, so nothing would be checked. Pass e.g. `['rev']`.")
    for mode in listed:
        checks.one_of("modes", mode, "fwd", "rev", "lin")
    return listed


def _number(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()):
        raise TypeError(f"`{name}` must be a number, got {value!r}. Pass e.g. `{name}=1e-3`.")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"`{name}` must be finite and not negative, got {value}. Leave it out.")
    return float(value)


def _for_dtype(name: str, tolerance: ByDtype, f: Function) -> float | None:
    """From a dict, the loosest for the dtypes of x and f(x)."""
    if not isinstance(tolerance, Mapping):
        return _number(name, tolerance)
    dtypes = f.inputs.dtypes | f.outputs.dtypes
    given = (_number(name, value) for key, value in tolerance.items() if np.dtype(key) in dtypes)
    return max((value for value in given if value is not None), default=None)
