"""One evaluation, wherever it runs.

Other processes receive this file's text, because importing it would import JAX. So it uses the
standard library alone.
"""

import contextlib
import copy
import os
import pickle
import sys
import traceback
from collections.abc import Callable
from typing import Any


def attempt(fn: Callable[..., Any], args: list, kwargs: dict) -> tuple[Any, Exception | None]:
    """The result or else the exception. The result is copied at once, as fn may reuse a buffer."""
    try:
        result = fn(*args, **kwargs)
    except Exception as error:
        return None, error
    return result if isinstance(result, float) else copy.deepcopy(result), None


def run(task: Any, *held: Any) -> tuple[Any, Exception | None]:
    """`attempt` on an executor. What this raises is a fault of the executor, not of the point.

    `held` is what the worker keeps for many tasks: fn, and the arguments at `task.places`.
    """
    fn, arguments = held[0].value if held else task.fn, dict(task.arguments)
    for place, holder in zip(task.places, held[1:], strict=True):
        arguments[place] = copy.deepcopy(holder.value)
    args = [value for place, value in arguments.items() if isinstance(place, int)]
    kwargs = {place: value for place, value in arguments.items() if isinstance(place, str)}

    # JAX's precision is set per thread. Another process may have turned x64 on for itself.
    at_home, jax = task.process == os.getpid(), sys.modules.get("jax")
    with jax.enable_x64(task.x64) if jax and (at_home or task.x64) else contextlib.nullcontext():
        result, error = attempt(fn, args, kwargs)
    return result, error if error is None or at_home else _portable(error)


def _portable(error: Exception) -> Exception:
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{trace}")
    return error
