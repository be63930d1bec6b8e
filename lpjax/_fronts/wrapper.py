"""What the `jax.grad`-like fronts share: turning `g(*args, key=, guess=)` into a `Call`."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._base import containers, keys, loops
from lpjax._base.arguments import Call, positions
from lpjax._base.checks import is_traced
from lpjax._host.blackbox import Blackbox


def check_signature(f: Any, argnums: Any) -> None:
    if not callable(f):
        raise TypeError(f"`f` must be callable, got {f!r}. Pass the function, not its value.")
    if np.ndim(argnums) > 1 or (np.size(argnums) and np.asarray(argnums).dtype.kind not in "iu"):
        raise TypeError(f"`argnums` must be an int or a tuple of ints, got {argnums!r}.")


def front(
    f: Callable[..., Any],
    argnums: int | Sequence[int],
    has_aux: bool,
    estimate: Callable[[Call, Any, Any], Any],
    *,
    scalar: bool = True,
) -> Callable[..., Any]:
    """A function that is called like f and returns `estimate(call, key, guess)`."""
    check_signature(f, argnums)

    def estimator(*args: Any, key: Any = None, **kwargs: Any) -> Any:
        is_ours = "guess" in kwargs and not keys.is_open("guess", f, args)
        guess = kwargs.pop("guess") if is_ours else None
        kwargs |= keys.for_objective(f, args, key)
        slots = positions(argnums, len(args))

        def run(in_numpy: bool = False) -> Any:
            call = Call(f, args, kwargs, slots, has_aux=has_aux, scalar=scalar, in_numpy=in_numpy)
            return estimate(call, key, guess)

        if isinstance(f, Blackbox):
            x = jax.tree.map(args.__getitem__, slots)
            if needs_x64(x, (args, kwargs, key, guess)):
                return f.in_double_precision(functools.partial(run, in_numpy=True))
        return run()

    return like(f, estimator)


def needs_x64(x: Any, inputs: Any) -> bool:
    """Whether x is float64 that JAX would round, in a call that no transformation is tracing."""
    if jax.enable_x64.value or is_traced(containers.leaves(inputs)) or loops.is_staging():
        return False
    doubles, leaves = (
        (np.float64, np.complex128, float, complex),
        jax.tree.leaves(containers.as_pytree(x)),
    )
    return any(getattr(leaf, "dtype", type(leaf)) in doubles for leaf in leaves)


def like(f: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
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
