"""Functions that JAX cannot trace."""

import contextvars
import functools
import math
import os
from collections.abc import Callable, MutableMapping
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from lpjax._base import checks
from lpjax._host import cache, callback, runner
from lpjax._host.runner import Task

# Point numbers → the args and kwargs of fn there: stacked for a list, plain for one int.
Arguments = Callable[[Any], tuple[list, dict[str, Any]]]

# Whether the estimator, and not its caller, has turned x64 on.
_borrowed_x64 = contextvars.ContextVar("borrowed_x64", default=False)


def blackbox(
    fn: Callable[..., Any],
    *,
    executor: Executor | None = None,
    vectorized: bool = False,
    cache: MutableMapping[str, Any] | None = None,
    progress: bool | None = None,
    name: str | None = None,
    output: Any = None,
) -> "Blackbox":
    """Wraps a function that JAX cannot trace, for every estimator, inside `jit` and `vmap` or not.

    fn receives NumPy copies of its arguments, with the differentiated ones in float64 whether or
    not x64 is on. Give the result to the estimator directly: a JAX function that calls it works
    too, but then the points are formed in JAX's precision and evaluated one at a time.

    Args:
        fn: Any Python function.
        executor: A `concurrent.futures.Executor` or a Dask client to run the evaluations.
        vectorized: Whether fn takes many points at once, along a new leading axis of the
            differentiated arguments, and returns results with that leading axis.
        cache: A mutable mapping with string keys, such as a `shelve` or a `diskcache.Cache`. Each
            evaluation is stored as it finishes, and is never repeated.
        progress: Whether to show a tqdm bar. By default one appears after two seconds in a
            terminal or a notebook, if tqdm is installed.
        name: What identifies fn in the cache. By default its name, its code and the constants
            bound to it.
        output: What fn returns, as a pytree of arrays or `jax.ShapeDtypeStruct`. Under `jit` or
            `vmap`, an output that need not be a scalar is otherwise taken from an earlier call,
            or found by evaluating fn once with every traced number set to one.

    Example:
        >>> import numpy as np, scipy.optimize, lpjax
        >>> grad = lpjax.lp_grad(lpjax.blackbox(scipy.optimize.rosen))
        >>> print(grad(np.array([0.5, 1.0])).round(6))
        [-151.  150.]
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be callable, got {fn!r}. Pass the function, not its value.")
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor, got {executor!r}. Pass e.g. "
            "`executor=concurrent.futures.ThreadPoolExecutor(8)`."
        )
    if cache is not None and not (hasattr(cache, "get") and hasattr(cache, "__setitem__")):
        raise TypeError(
            f"`cache` must be a mutable mapping, got {cache!r}. Pass e.g. `shelve.open(path)`."
        )
    if not isinstance(name, str | None):
        raise TypeError(f"`name` must be a string, got {name!r}. Pass e.g. `name='solver-v2'`.")
    checks.one_of("vectorized", vectorized, False, True)
    checks.one_of("progress", progress, None, True, False)
    if progress and runner.load_tqdm() is None:
        raise ImportError("`progress=True` needs tqdm. Install it with `pip install tqdm`.")
    return Blackbox(fn, executor, vectorized, cache, progress, name, output)


class Blackbox:
    """The result of `blackbox`. Calling it evaluates fn at one point."""

    def __init__(
        self,
        fn: Callable[..., Any],
        executor: Executor | None,
        vectorized: bool,
        cache: MutableMapping[str, Any] | None,
        progress: bool | None,
        name: str | None,
        output: Any,
    ) -> None:
        functools.update_wrapper(self, fn, updated=())
        self.fn, self.executor, self.vectorized = fn, executor, vectorized
        self.cache, self.progress, self.name = cache, progress, name
        self.output = None if output is None else callback.shapes_of(output)
        # Output shapes met so far, by the structure and shapes of the arguments.
        self.outputs_seen: dict[Any, Any] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        def evaluate(operands: Any) -> Any:
            def arguments(numbers: Any) -> tuple[list, dict[str, Any]]:
                (x, *rest), keywords = callback.copied(operands)
                stack = isinstance(numbers, list)
                return [
                    jax.tree.map(lambda a: np.asarray(a)[None], x) if stack else x,
                    *rest,
                ], keywords

            return self.evaluate(arguments, 1)[0]

        def shapes() -> Any:
            seen = self.outputs_seen.get(callback.signature((args, kwargs)), 0.0)
            return callback.shapes_of(seen if self.output is None else self.output)

        return callback.on_host(evaluate, (args, kwargs), shapes)

    def in_double_precision(self, run: Callable[[], Any]) -> Any:
        """Calls `run` with x64 on, except inside fn, and hands 64-bit results back in NumPy."""

        def exported(leaf: Any) -> Any:
            wide = isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.complex128)
            return np.array(leaf) if wide and not checks.is_traced(leaf) else leaf

        token = _borrowed_x64.set(True)
        try:
            with jax.enable_x64(True):
                return jax.tree.map(exported, run())
        finally:
            _borrowed_x64.reset(token)

    def evaluate(
        self, arguments: Arguments, count: int, *, batch: int | None = None, tolerant: bool = False
    ) -> list[Any]:
        """fn at `count` points. With `tolerant`, a point where it raised yields the exception."""
        results: dict[int, Any] = {}
        keys = []
        if self.cache is not None:
            identity = self.name or cache.identity(self.fn)
            keys = [cache.key(identity, *arguments(number)) for number in range(count)]
            stored = (self.cache.get(key) for key in keys)
            results = {n: result for n, result in enumerate(stored) if result is not None}
        missing = [number for number in range(count) if number not in results]
        tasks = self._tasks(arguments, missing, batch)
        label = self.name or getattr(self, "__name__", "blackbox")

        with (
            runner.progress_bar(self.progress, len(missing), label) as advance,
            runner.interrupts() as check,
            jax.enable_x64(jax.enable_x64.value and not _borrowed_x64.get()),
        ):

            def finish(task: Task, result: Any, error: Exception | None) -> None:
                if error is not None and not tolerant:
                    raise _located(error, label, task)
                for row, number in enumerate(task.numbers):
                    results[number] = self._row(result, row, task) if error is None else error
                    if self.cache is not None and error is None:
                        self.cache[keys[number]] = results[number]
                advance(len(task.numbers))

            if self.executor is None:
                runner.run_serially(self.fn, tasks, finish, check)
            else:
                runner.run_on(
                    self.executor, self.fn, tasks, finish, check, keep=self.cache is not None
                )
        return [callback.copied(results[number]) for number in range(count)]

    def _tasks(self, arguments: Arguments, numbers: list[int], batch: int | None) -> list[Task]:
        if not self.vectorized:
            return [Task([number], functools.partial(arguments, number)) for number in numbers]
        workers = 1 if self.executor is None else os.cpu_count() or 1
        batch = batch or max(math.ceil(len(numbers) / workers), 1)
        batches = (numbers[start : start + batch] for start in range(0, len(numbers), batch))
        return [Task(some, functools.partial(arguments, some)) for some in batches]

    def _row(self, result: Any, row: int, task: Task) -> Any:
        if not self.vectorized:
            return callback.copied(result)

        def entry(leaf: Any) -> Any:
            if np.shape(leaf)[:1] != (len(task.numbers),):
                raise ValueError(
                    f"With `vectorized=True`, fn must return one result for each of the "
                    f"{len(task.numbers)} points along the first axis of x, but it returned "
                    f"shape {np.shape(leaf)}. Reduce over the other axes only."
                )
            return np.array(np.asarray(leaf)[row])

        return jax.tree.map(entry, callback.arrays_for_lists(result))


def _located(error: Exception, label: str, task: Task) -> Exception:
    """`error`, with the failing call added to its message where that is a plain string."""
    args, kwargs = task.arguments()
    with np.printoptions(precision=17, threshold=200):
        listed = [*map(repr, args), *(f"{name}={value!r}" for name, value in kwargs.items())]
    where = f"Raised by {label}({', '.join(listed)})"
    if error.args == (str(error),):
        error.args = (f"{error}\n{where}",)
    else:
        error.add_note(where)
    return error
