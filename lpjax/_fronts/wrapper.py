"""What the `jax.grad`-like fronts share: turning `g(*args, key=, guess=)` into a `Call`."""

import functools
import inspect
import types
import weakref
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np

from lpjax._base import containers, keys
from lpjax._base.arguments import Call, in_slots, positions
from lpjax._base.reporting import warn
from lpjax._base.types import Function, Key, PyTree
from lpjax._estimator import pipeline
from lpjax._estimator.options import Settings
from lpjax._estimator.remembering import History
from lpjax._evaluation.objective import Objective
from lpjax._host import callback
from lpjax._host.blackbox import Blackbox, blackbox

# (call, key, guess) → what the user's function returns.
Estimator = Callable[[Call, Key | None, PyTree], PyTree]

# The functions that `front` has made, and whether each ends in a blackbox.
_ESTIMATORS: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def check_signature(f: Any, argnums: Any) -> None:
    if not callable(f):
        raise TypeError(f"`f` must be callable, got {f!r}. Pass the function, not its value.")
    if np.ndim(argnums) > 1 or (np.size(argnums) and np.asarray(argnums).dtype.kind not in "iu"):
        raise TypeError(f"`argnums` must be an int or a tuple of ints, got {argnums!r}.")


def front(
    f: Function,
    argnums: int | Sequence[int],
    has_aux: bool,
    estimate: Estimator,
    *,
    scalar: bool | None = True,
    selected: Sequence[bool] | None = None,
) -> Function:
    """A function that is called like f and returns `estimate(call, key, guess)`."""
    check_signature(f, argnums)
    nested, host = isinstance(f, types.FunctionType) and f in _ESTIMATORS, on_host(f)
    has_key, history = "key" in keys.parameters(f), History()

    def estimator(*args: Any, key: Key | None = None, **kwargs: Any) -> Any:
        is_ours = "guess" in kwargs and not keys.is_open("guess", f, args)
        guess = kwargs.pop("guess") if is_ours else None
        if has_key:  # Reading a signature takes longer than a cheap f.
            kwargs |= keys.for_objective(f, args, key)
        slots = positions(argnums, len(args))
        returns_numpy = (
            host is not None
            and would_be_rounded(in_slots(slots, args))
            and not callback.is_needed(*args, *kwargs.values(), key, guess)
        )
        call = Call(
            cast(Blackbox, host) if returns_numpy else f,
            args,
            kwargs,
            slots,
            has_aux=has_aux,
            scalar=scalar,
            selected=selected,
            returns_numpy=returns_numpy,
            nested=nested,
            history=history,
        )
        return estimate(call, key, guess)

    _ESTIMATORS[estimator] = host is not None
    return like(f, estimator)


def along_given_lines(estimate: Function, settings: Settings, *operands: PyTree) -> Estimator:
    """Runs `estimate(call, settings, *operands)`, which draws no directions."""
    return lambda call, key, guess: pipeline.along_given_lines(estimate, call, settings, *operands)


def along_pattern(estimate: Function, settings: Settings) -> Estimator:
    """`along_given_lines`, for the fronts that take a `guess` when they have no `pattern`."""

    def estimator(call: Call, key: Key | None, guess: PyTree) -> PyTree:
        if guess is not None:
            warn("`guess` is ignored, as `pattern` leaves no sampling error. Leave it out.")
        return pipeline.along_given_lines(estimate, call, settings)

    return estimator


def with_aux(result: PyTree, objective: Objective) -> PyTree:
    return (result, objective.centre.aux) if objective.call.has_aux else result


def on_host(f: Function) -> Blackbox | None:
    """f as a blackbox, if it is one or an estimator of one, whose float64 JAX would round."""
    if isinstance(f, Blackbox):
        return f
    if not (isinstance(f, types.FunctionType) and _ESTIMATORS.get(f)):
        return None
    return blackbox(keys.nested()(f), progress=False)


def would_be_rounded(x: PyTree) -> bool:
    """Whether x holds float64 while x64 is off."""
    if jax.enable_x64.value:
        return False
    doubles = np.float64, np.complex128, float, complex
    leaves = jax.tree_util.tree_leaves(containers.as_pytree(x))
    return any(getattr(leaf, "dtype", type(leaf)) in doubles for leaf in leaves)


def like(f: Function, wrapper: Function) -> Function:
    """Gives `wrapper` the name, docstring and parameters of f, and a `key` parameter."""
    functools.update_wrapper(wrapper, f, updated=())
    parameter = inspect.Parameter
    known = list(keys.parameters(f).values()) or [parameter("args", parameter.VAR_POSITIONAL)]
    known = [entry for entry in known if entry.kind is not parameter.VAR_KEYWORD]
    if "key" not in (entry.name for entry in known):
        known.append(parameter("key", parameter.KEYWORD_ONLY, default=None))
    known.append(parameter("keywords_", parameter.VAR_KEYWORD))
    wrapper.__dict__["__signature__"] = inspect.Signature(known)
    return wrapper
