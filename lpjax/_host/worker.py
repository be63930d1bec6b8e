"""One evaluation, wherever it runs.

Other processes receive this file's text, because importing it would import JAX. So it uses the
standard library alone.
"""

import contextlib
import copy
import importlib
import os
import pickle
import pkgutil
import signal
import sys
import traceback
import uuid
from collections.abc import Callable
from typing import Any

_MODULE_ID = uuid.uuid4().hex


def process_identity() -> tuple[str, int]:
    """Differs between a process and its fork, and between machines that use the same pid."""
    return _MODULE_ID, os.getpid()


def attempt(fn: Callable[..., Any], args: list, kwargs: dict) -> tuple[Any, BaseException | None]:
    """Returns fn's result or its exception. The result is copied, as fn may reuse a buffer."""
    try:
        result = fn(*args, **kwargs)
    except Exception as error:
        return None, error
    except SystemExit as error:
        if _is_from_signal(error):
            raise
        return None, error
    return (result if isinstance(result, float) else _deep_copy(result)), None


def _is_from_signal(error: SystemExit) -> bool:
    """Whether a signal's handler has raised it, to end the process and not only fn."""
    handlers = (getattr(signal.getsignal(n), "__code__", None) for n in signal.valid_signals())
    running = {frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)}
    return not running.isdisjoint(handlers)


def _deep_copy(result: Any) -> Any:
    """A part that cannot be copied, such as a solver's handle, is passed as it is."""
    if type(result).__name__ == "ndarray" and not result.dtype.hasobject:
        return result.copy("K")  # The same, but quicker.
    with contextlib.suppress(Exception):
        return copy.deepcopy(result)
    if isinstance(result, dict):
        new = copy.copy(result)
        new.update({key: _deep_copy(part) for key, part in result.items()})
        return new
    if isinstance(result, tuple | list):
        return getattr(result, "_make", type(result))(map(_deep_copy, result))
    return result


def run(message: Any, *uploaded: Any) -> tuple[Any, BaseException | None]:
    """`attempt` on an executor. What this raises is a fault of the executor, not of the point.

    `uploaded` holds what the worker keeps for many tasks: fn, and then the shared arguments.
    """
    fn = uploaded[0].value if uploaded else message.fn
    if isinstance(fn, str):  # Its name is now that of the blackbox, at least in the sender.
        fn = pkgutil.resolve_name(fn)
        fn = fn.fn if type(fn).__name__ == "Blackbox" else fn
    arguments = dict(message.arguments)
    for slot, holder in zip(message.uploaded_slots, uploaded[1:], strict=True):
        arguments[slot] = copy.deepcopy(holder.value)
    args = [value for slot, value in arguments.items() if isinstance(slot, int)]
    kwargs = {slot: value for slot, value in arguments.items() if isinstance(slot, str)}

    # This code may run from its text, so it asks the imported module, if there is one.
    identity = getattr(sys.modules.get("lpjax._host.worker"), "process_identity", None)
    is_sender = identity is not None and identity() == message.sender
    # JAX's precision is set per thread. Another process may have turned x64 on for itself.
    if is_sender or message.x64:
        result, error = _in_precision(message.x64, fn, args, kwargs)
    else:
        result, error = attempt(fn, args, kwargs)
    return result, (error if error is None or is_sender else _picklable(error))


def _in_precision(x64: bool, fn: Callable[..., Any], args: list, kwargs: dict) -> tuple[Any, Any]:
    if "jax" not in sys.modules:
        outcome = attempt(fn, *_deep_copy((args, kwargs)))
        if "jax" not in sys.modules:
            return outcome
        # fn has just imported JAX, and so has computed in single precision.
    with importlib.import_module("jax").enable_x64(x64):
        return attempt(fn, args, kwargs)


def _picklable(error: BaseException) -> BaseException:
    """`error` in a form that survives pickling, with the traceback that pickling would drop."""
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{trace}")
    return error
