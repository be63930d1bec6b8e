"""Checks derivatives against the estimator, whose error bars take the place of a tolerance.

1. `autodiff` or `handwritten` turns f into a map between real vectors, a `CheckedFunction`.
2. `grid` chooses the cells to compare: the entries of the Jacobian, or weighted sums of them.
3. `cells` compares the `Claim` with the `Estimates` there.
4. `bisection` finds the wrong entries in a sum.
5. `failure` words the error, or `report` the result.
"""

import itertools
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from lpjax._base import checks, containers, loops
from lpjax._base.reporting import warn
from lpjax._base.types import Function, PyTree
from lpjax._check_grads import bisection, failure, report
from lpjax._check_grads.autodiff import JaxFunction
from lpjax._check_grads.cells import Cells, compare
from lpjax._check_grads.claim import Claim
from lpjax._check_grads.function import CheckedFunction, FlatTree, box_of, is_reverse
from lpjax._check_grads.grid import grids_for
from lpjax._check_grads.handwritten import HandWritten
from lpjax._check_grads.report import Finding, GradCheck
from lpjax._evaluation import traced
from lpjax._fronts.wrapper import check_signature
from lpjax._host.blackbox import Blackbox
from lpjax._steps.scales import SIGNIFICANT

__all__ = ["GradCheck", "check_grads"]

ByDtype = float | Mapping[DTypeLike, float] | None


def check_grads(
    f: Function,
    args: Iterable[PyTree],
    order: int = 1,
    modes: str | Sequence[str] = ("fwd", "rev"),
    atol: ByDtype = None,
    rtol: ByDtype = None,
    eps: float | None = None,
    *,
    grad: Function | None = None,
    bounds: PyTree = None,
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
    args = _arguments(args)
    order = checks.positive_int("order", order)
    step = _number("eps", eps) or None
    if grad is None and isinstance(f, Blackbox):
        raise TypeError("JAX cannot differentiate a blackbox. Pass its derivative as `grad`.")
    if not (grad is None or callable(grad)):
        raise TypeError(f"`grad` must be callable, got {grad!r}. Pass the function itself.")
    if grad is not None and order > 1:
        raise ValueError(
            "`grad` is a first derivative, so `order` must be 1. To check a Hessian, pass the "
            "gradient as f and the Hessian as `grad`."
        )
    modes = _modes(modes) if grad is None else ["grad"]
    findings, evaluations = [], 0
    with traced.highest_unless_chosen():
        if grad is None:
            x = FlatTree.of_arguments(f, args, len(args))
            functions = _up_to(order, JaxFunction(x, box_of(x, bounds), step, "output"), modes)
        else:
            functions = iter([HandWritten(f, args, grad, bounds, step)])
        for each in functions:
            tolerances = _for_dtype("atol", atol, each) or 0, _for_dtype("rtol", rtol, each)
            findings += report.non_finite(each.outputs)
            findings += _check([Claim(each, mode, *tolerances) for mode in modes])
            evaluations += each.evaluations
    result = report.merged(findings, evaluations)
    if result.cause:
        warn(str(result))
    return result


def _up_to(order: int, f: JaxFunction, modes: Sequence[str]) -> Iterator[CheckedFunction]:
    """f, and the JVPs and VJPs whose first derivatives are f's of higher order."""
    yield f
    for mode in modes if order > 1 else ():
        yield from _up_to(order - 1, f.next_order(mode), modes)


def _check(claims: Sequence[Claim]) -> list[Finding]:
    """Checks the first derivative of one function in all modes, and raises if one is wrong."""
    vjp = next((claim.product for claim in claims if is_reverse(claim.mode)), None)
    by_grid: list[list[Cells]] = []
    for grid in grids_for(claims[0].f, vjp):
        by_grid.append(compare(grid, claims))
        for cells in by_grid[-1]:
            _check_primal(cells)
            found = () if grid.is_entrywise else bisection.wrong_entries(cells)
            if (entries := list(itertools.islice(found, failure.MAX_LISTED))) or cells.wrong.any():
                raise failure.wrong_derivative(cells, entries)
    return [report.summary(of_one_mode) for of_one_mode in zip(*by_grid, strict=True)]


def _check_primal(cells: Cells) -> None:
    """Raises if a custom rule returns another value than f(x)."""
    claim, (f, _, outputs) = cells.claim, cells.grid
    # The rule may use a formula that rounds in another way, so half of the digits are enough.
    rtol = max(claim.rtol, f.eps**0.5)
    each = (claim.atol + rtol * f.outputs.typical_sizes + f.smallest)[outputs.coordinates]
    noise = np.nan_to_num(cells.estimates.noise[0, 0])
    allowed = outputs.reduced(np.add, abs(outputs.weights) * each) + SIGNIFICANT * noise
    found, true = outputs.products(f.primal(claim.mode)), outputs.products(f.outputs.values)
    agrees = abs(found - true) <= allowed
    if not agrees.all():
        column = int(np.argmin(agrees))
        raise AssertionError(
            f"The primal value from {claim.title} is not that of f: "
            f"{failure.group_name(f.outputs, outputs.only(column))} is {found[column]:.8g} there, "
            f"but f gives {true[column]:.8g}."
        )


def _arguments(args: Any) -> tuple[PyTree, ...]:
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


def _for_dtype(name: str, tolerance: ByDtype, f: CheckedFunction) -> float | None:
    """The tolerance as a number. From a dict, it takes the loosest for the dtypes of x and f(x)."""
    if not isinstance(tolerance, Mapping):
        return _number(name, tolerance)
    dtypes = {leaf.dtype for tree in (f.inputs, f.outputs) for leaf in tree.leaves(tree.values)}
    given = (_number(name, value) for key, value in tolerance.items() if np.dtype(key) in dtypes)
    return max((value for value in given if value is not None), default=None)
