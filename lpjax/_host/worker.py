"""One evaluation, wherever it runs.

Other processes receive this file's text, because importing it would import JAX. So it uses the
standard library alone.
"""

import contextlib
import copy
import importlib
import os
import pickle
import sys
import traceback
import uuid
from collections.abc import Callable
from typing import Any

_COPY_OF_MODULE = uuid.uuid4().hex


def here() -> tuple[str, int]:
    """Tells the caller's process from a fork of it, and from others with the same number."""
    return _COPY_OF_MODULE, os.getpid()


def attempt(fn: Callable[..., Any], args: list, kwargs: dict) -> tuple[Any, Exception | None]:
    """The result or else the exception. The result is copied at once, as fn may reuse a buffer."""
    try:
        result = fn(*args, **kwargs)
    except Exception as error:
        return None, error
    return result if isinstance(result, float) else _copied(result), None


def _copied(result: Any) -> Any:
    """A part that cannot be copied, such as a solver's handle, is passed as it is."""
    with contextlib.suppress(Exception):
        return copy.deepcopy(result)
    if isinstance(result, dict):
        (new := copy.copy(result)).update({key: _copied(part) for key, part in result.items()})
        return new
    if isinstance(result, tuple | list):
        return getattr(result, "_make", type(result))(map(_copied, result))
    return result


def run(task: Any, *held: Any) -> tuple[Any, Exception | None]:
    """`attempt` on an executor. What this raises is a fault of the executor, not of the point.

    `held` is what the worker keeps for many tasks: fn, and the arguments at `task.places`.
    """
    fn, arguments = held[0].value if held else task.fn, dict(task.arguments)
    for place, holder in zip(task.places, held[1:], strict=True):
        arguments[place] = copy.deepcopy(holder.value)
    args = [value for place, value in arguments.items() if isinstance(place, int)]
    kwargs = {place: value for place, value in arguments.items() if isinstance(place, str)}

    at_home = task.home == getattr(sys.modules.get("lpjax._host.worker"), "here", tuple)()
    # JAX's precision is set per thread. Another process may have turned x64 on for itself.
    if not (at_home or task.x64):
        result, error = attempt(fn, args, kwargs)
    else:
        result, error = _in_precision(task.x64, fn, args, kwargs)
    return result, error if error is None or at_home else _portable(error)


def _in_precision(x64: bool, fn: Callable[..., Any], args: list, kwargs: dict) -> tuple[Any, Any]:
    if "jax" not in sys.modules:
        outcome = attempt(fn, *_copied((args, kwargs)))
        if "jax" not in sys.modules:
            return outcome
        # fn has just imported JAX, and so has computed in single precision.
    with importlib.import_module("jax").enable_x64(x64):
        return attempt(fn, args, kwargs)


def _portable(error: Exception) -> Exception:
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{trace}")
    return error
