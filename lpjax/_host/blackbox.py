"""Functions that JAX cannot trace."""

import contextlib
import contextvars
import functools
import inspect
import itertools
import math
import os
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from lpjax._base import checks, containers
from lpjax._base.arguments import HostFunction
from lpjax._base.reporting import warn
from lpjax._base.types import Function, PyTree
from lpjax._host import callback, console, records, runner, stores
from lpjax._host.cache import Lookup, Versions
from lpjax._host.cache_keys import CacheKeys
from lpjax._host.calls import Arguments, Calls, Task
from lpjax._host.copies import in_numpy
from lpjax._host.fingerprint import HiddenState
from lpjax._host.journal import Journal
from lpjax._host.rounds import Round

# Whether it is the estimator, and not its caller, that has turned x64 on.
_x64_is_ours = contextvars.ContextVar("x64_is_ours", default=False)
_NOTHING = contextlib.nullcontext()


def blackbox(
    fn: Function,
    *,
    executor: Executor | None = None,
    vectorized: bool = False,
    cache: str | os.PathLike | MutableMapping[str, Any] | None = None,
    progress: bool | None = None,
    name: str | None = None,
    output: PyTree = None,
) -> "Blackbox":
    """Wraps a function that JAX cannot trace, for every estimator, inside `jit` and `vmap` or not.

    fn receives copies of its arguments, in their own types and order, with JAX arrays in NumPy
    and the differentiated ones in float64 whether or not x64 is on. x may also be a pandas Series
    or DataFrame or a plain dataclass, and may hold integers.
    Give the result to the estimator directly: a JAX function that calls it works
    too, but then the points are formed in JAX's precision and evaluated one at a time.

    Args:
        fn: Any Python function.
        executor: A `concurrent.futures.Executor` or a Dask client to run the evaluations.
        vectorized: Whether fn takes many points at once, along a new leading axis of the
            differentiated arguments, and returns results with that leading axis.
        cache: A path for an SQLite file, or a mutable mapping with string keys. Each finite result
            is stored as it arrives. Without a `name`, one stored point is evaluated again before
            the rest are trusted; if its value has changed, they are kept but not served.
        progress: Whether to show a tqdm bar. By default one appears after two seconds in a
            terminal or a notebook, if tqdm is installed.
        name: What identifies fn in the cache, whose entries are then trusted. By default its code,
            and the data and helpers that it uses; if those cannot be read, lpjax warns.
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
    needs_instance = isinstance(executor, type) and inspect.isfunction(
        inspect.getattr_static(executor, "submit", None)
    )
    if needs_instance or not (executor is None or hasattr(executor, "submit")):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor, got {executor!r}. Pass e.g. "
            "`executor=concurrent.futures.ThreadPoolExecutor(8)`."
        )
    if not isinstance(name, str | None):
        raise TypeError(f"`name` must be a string, got {name!r}. Pass e.g. `name='solver-v2'`.")
    checks.one_of("vectorized", vectorized, False, True)
    checks.one_of("progress", progress, None, True, False)
    if progress and console.load_tqdm() is None:
        raise ImportError("`progress=True` needs tqdm. Install it with `pip install tqdm`.")
    return Blackbox(fn, executor, vectorized, cache, progress, name, output)


class Blackbox(HostFunction):
    """The result of `blackbox`. Calling it evaluates fn at one point.

    Users' pickles hold the names of the attributes that `__init__` sets, so those must stay.
    """

    # These two are set only on the copy that `for_many_rounds` yields.
    _progress: console.Progress | None = None
    journal: Journal | None = None

    def __init__(
        self,
        fn: Function,
        executor: Executor | None,
        vectorized: bool,
        cache: Any,
        progress: bool | None,
        name: str | None,
        output: PyTree,
    ) -> None:
        functools.update_wrapper(self, fn, updated=())
        self.fn, self.executor, self.vectorized = fn, executor, vectorized
        self.cache, self.progress, self.name = cache, progress, name
        self.output = None if output is None else callback.shapes_of(output)
        self._store = None if cache is None else stores.as_store(cache)
        self._versions: dict[str, Versions] = {}
        # The last result for each `callback.signature` of the arguments. It tells JAX the shapes.
        self.outputs_seen: dict[tuple, PyTree] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _versions={})
        self._store = None if self.cache is None else stores.as_store(self.cache)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_store": None, "_versions": {}}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not callback.is_needed(*args, *kwargs.values()):
            return self._evaluate_calls([in_numpy((args, kwargs))])[0]
        seen = self.outputs_seen.get(callback.signature(*args, *kwargs.values()), 0.0)
        expected = callback.shapes_of(seen if self.output is None else self.output)

        def for_members(call: PyTree, members: int) -> PyTree:
            calls = [callback.member_of(call, number) for number in range(members)]
            return callback.stacked(self._evaluate_calls(calls), expected)

        return callback.call_back(for_members, (args, kwargs), expected)

    def _evaluate_calls(self, calls: list[tuple[tuple, dict[str, Any]]]) -> list[Any]:
        """fn for each pair of args and kwargs. A vectorized fn gets each as a stack of one."""

        def arguments(task: Task) -> Arguments:
            if isinstance(task, int):
                args, kwargs = calls[task]
                return list(args), kwargs
            (x, *rest), kwargs = calls[task[0]]
            stacked = jax.tree.map(lambda a: np.array(a)[None], containers.as_pytree(x))
            return [containers.restored(x, stacked, self.completion(x)), *rest], kwargs

        shared = [value for args, kwargs in calls for value in (*args, *kwargs.values())]
        return self.evaluate(arguments, len(calls), shared=shared, batch=1)

    def completion(self, x: PyTree, twin: PyTree = None) -> containers.Complete:
        with _callers_precision():
            return records.completion(self.fn, x, twin)

    @contextlib.contextmanager
    def for_many_rounds(self) -> Iterator["Blackbox"]:
        """Yields a copy whose rounds share one progress bar and one `Journal`.

        An error that ends them keeps its own type, even from a callback, and carries the results.
        """
        journal = Journal()
        with console.Progress(self.progress, self.label) as progress:
            twin = object.__new__(Blackbox)  # `copy.copy` would forget the checks of the cache.
            vars(twin).update(vars(self), _progress=progress, journal=journal)
            try:
                yield twin
            except BaseException as caught:
                error = journal.error or caught
                journal.attach_results(error, self.label)
                if error is caught:
                    raise
                raise error from error.__cause__

    @property
    def label(self) -> str:
        return self.name or getattr(self, "__name__", "blackbox")

    def in_double_precision(self, run: Callable[[], PyTree]) -> PyTree:
        """Calls `run` with x64 on, except inside fn."""
        token = _x64_is_ours.set(_x64_is_ours.get() or not jax.enable_x64.value)
        try:
            with jax.enable_x64(True):
                return run()
        finally:
            _x64_is_ours.reset(token)

    def evaluate(
        self, arguments: Callable[[Any], Arguments], count: int, **options: Any
    ) -> list[Any]:
        """`run`, given fn's args and kwargs for each task. The options are those of `Calls`."""
        return self.run(Calls(self.label, count, arguments, **options))

    def run(self, calls: Calls) -> list[Any]:
        """The results of these calls of fn, as one round."""
        results: dict[int, Any] = {}

        def write(store: stores.Store, name: str) -> None:
            if lookup := self._lookup(calls, store, name, {}, {}):
                lookup.receive(results)

        with (
            _callers_precision(),
            console.interrupts() as check_interrupt,
            contextlib.nullcontext(self._progress)
            if self._progress
            else console.Progress(self.progress, self.label) as bar,
            self.journal.recording(results, write if self._store is None else None)
            if self.journal
            else _NOTHING,
        ):
            if self._store is None and self.executor is None and not self.vectorized:
                runner.in_plain_loop(self.fn, calls, results, bar, check_interrupt)
            else:
                self._as_round(calls, results, bar, check_interrupt)
        return list(map(results.__getitem__, range(calls.count)))

    def _as_round(
        self,
        calls: Calls,
        results: dict[int, Any],
        bar: console.Progress,
        check_interrupt: Callable[[], None],
    ) -> None:
        lookup = None
        if self._store is not None:
            lookup = self._lookup(calls, self._store, self.name, self._versions, results)
        stacks = functools.partial(self._stacks, calls) if self.vectorized else None
        work = Round(self.fn, calls, results, stacks, lookup, bar)
        if not work.tasks:
            return
        with contextlib.closing(work):
            if self.executor is None:
                runner.run_serially(work, check_interrupt)
            else:
                runner.run_on(
                    self.executor, work, check_interrupt, keep=bool(lookup or self.journal)
                )

    def _lookup(
        self,
        calls: Calls,
        store: stores.Store,
        name: str | None,
        known: dict[str, Versions],
        results: dict[int, Any],
    ) -> Lookup | None:
        if not calls.count:
            return None
        try:
            keys = CacheKeys(self.fn, name, calls)
        except HiddenState as error:
            warn(
                f"`cache` is not used, as it cannot identify an argument that holds a "
                f"{type(error.value).__name__}, which does not pickle. Bind it inside fn, and tell "
                "its variants apart with `name`."
            )
            return None
        if keys.identity not in known or known[keys.identity].state != keys.state:
            known[keys.identity] = Versions(store, keys, is_named=bool(name))
        return Lookup(known[keys.identity], keys, calls, results)

    def _stacks(self, calls: Calls, numbers: Sequence[int]) -> Iterator[Task]:
        """Divides points into stacks of `calls.batch`, or else evenly among the workers."""
        batch = calls.batch
        workers = runner.worker_count(self.executor) if numbers and not batch else 1
        for _, together in itertools.groupby(sorted(numbers, key=calls.group), calls.group):
            some = list(together)
            shares = min(math.ceil(workers * len(some) / len(numbers)), len(some))
            cuts = range(batch, len(some), batch) if batch else shares
            yield from (stack.tolist() for stack in np.array_split(some, cuts))


def _callers_precision() -> contextlib.AbstractContextManager:
    return jax.enable_x64(False) if _x64_is_ours.get() else _NOTHING
