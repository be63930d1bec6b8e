"""Functions that JAX cannot trace."""

import collections
import contextlib
import contextvars
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
from concurrent.futures import Executor
from typing import Any, cast

import jax
import numpy as np

from lpjax._base import checks, containers
from lpjax._base.arguments import HostFunction
from lpjax._host import callback, console, records, runner, stores
from lpjax._host.cache import Lookup, Versions
from lpjax._host.cache_keys import Keys
from lpjax._host.copies import to_numpy
from lpjax._host.journal import Journal
from lpjax._host.points import member_of
from lpjax._host.runner import Arguments, Task

# Whether the estimator, and not its caller, has turned x64 on.
_borrowed_x64 = contextvars.ContextVar("borrowed_x64", default=False)


def blackbox(
    fn: Callable[..., Any],
    *,
    executor: Executor | None = None,
    vectorized: bool = False,
    cache: str | os.PathLike | MutableMapping[str, Any] | None = None,
    progress: bool | None = None,
    name: str | None = None,
    output: Any = None,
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
            and the data and helpers that it uses; if those cannot be read, a name is required.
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
    if executor is not None and not hasattr(executor, "submit"):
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
    """The result of `blackbox`. Calling it evaluates fn at one point."""

    # The relative precision of fn. It is more than this if fn is known to round x.
    eps = float(np.finfo(np.float64).eps)
    _bar: Any = None
    journal: Journal | None = None

    def __init__(
        self,
        fn: Callable[..., Any],
        executor: Executor | None,
        vectorized: bool,
        cache: Any,
        progress: bool | None,
        name: str | None,
        output: Any,
    ) -> None:
        functools.update_wrapper(self, fn, updated=())
        self.fn, self.executor, self.vectorized = fn, executor, vectorized
        self.cache, self.progress, self.name = cache, progress, name
        self.output = None if output is None else callback.shapes_of(output)
        self._store = None if cache is None else stores.as_store(cache)
        self._versions: dict[str, Versions] = {}
        # Outputs met so far, by the shapes of the arguments.
        self.outputs_seen: dict[Any, Any] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _versions={})
        self._store = None if self.cache is None else stores.as_store(self.cache)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_store": None, "_versions": {}}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        def evaluate(calls: list[Any]) -> list[Any]:
            def arguments(numbers: Any) -> tuple[list, dict[str, Any]]:
                if not isinstance(numbers, list):
                    return list(calls[numbers][0]), calls[numbers][1]
                (x, *rest), keywords = calls[numbers[0]]
                stacked = jax.tree.map(lambda a: np.array(a)[None], containers.as_pytree(x))
                return [containers.restored(x, stacked, self.completion(x)), *rest], keywords

            shared = [value for args, kwargs in calls for value in (*args, *kwargs.values())]
            return self.evaluate(arguments, len(calls), shared=shared, group=lambda n: n)

        def hosted(call: Any, members: int | None) -> Any:
            if members is None:
                return evaluate([call])[0]
            calls = [member_of(call, number) for number in range(members)]
            return callback.stacked(evaluate(calls), shapes())

        @functools.cache
        def shapes() -> Any:
            seen = self.outputs_seen.get(callback.signature((args, kwargs)), 0.0)
            return callback.shapes_of(seen if self.output is None else self.output)

        return callback.on_host(hosted, (args, kwargs), shapes)

    def completion(self, x: Any) -> containers.Complete:
        with _callers_precision():
            return records.completion(x)

    @contextlib.contextmanager
    def for_many_rounds(self) -> Iterator["Blackbox"]:
        """This blackbox with one progress bar, and with errors that keep their type and results."""
        journal = Journal()
        with console.growing_bar() as bar:
            twin = object.__new__(Blackbox)
            vars(twin).update(vars(self), _bar=bar, journal=journal)
            try:
                yield twin
            except BaseException as caught:
                error = journal.error or caught
                journal.attach(error, self._label)
                if error is caught:
                    raise
                raise error from error.__cause__

    @property
    def _label(self) -> str:
        return self.name or getattr(self, "__name__", "blackbox")

    def in_double_precision(self, run: Callable[[], Any]) -> Any:
        """Calls `run` with x64 on, except inside fn, and hands 64-bit results back in NumPy."""

        def exported(leaf: Any) -> Any:
            wide = isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype in (
                np.float64,
                np.complex128,
            )
            if not wide or checks.is_traced(leaf):
                return leaf
            leaf = np.array(leaf) if isinstance(leaf, jax.Array) else leaf
            return leaf if leaf.ndim else leaf[()]

        token = _borrowed_x64.set(True)
        try:
            with jax.enable_x64(True):
                return containers.mapped(exported, run())
        finally:
            _borrowed_x64.reset(token)

    def evaluate(
        self,
        arguments: Arguments,
        count: int,
        *,
        shared: Iterable[Any] = (),
        group: Callable[[int], Any] = lambda number: 0,
        batch: int | None = None,
        tolerant: Callable[[int], Any] = lambda number: False,
        value_of: Callable[[Any], Any] = lambda result: result,
    ) -> list[Any]:
        """fn at `count` points. One that is `tolerant` yields any exception raised there.

        `shared` lists the arguments that are not made anew for each point. Only points of one
        `group` can be stacked. A result is kept only if `value_of` it is finite.
        """
        ids, label = frozenset(map(id, shared)), self._label
        lookup = self._lookup(arguments, count, ids, value_of)
        results: dict[int, Any] = lookup.results if lookup else {}
        tasks: collections.deque[Task] = collections.deque()

        def schedule(numbers: Sequence[int], *, with_witness: bool = False) -> None:
            tasks.extend(self._stacks(numbers, group, batch) if self.vectorized else numbers)
            if with_witness and lookup and lookup.witness is not None:
                tasks.appendleft([lookup.witness] if self.vectorized else lookup.witness)

        def finish(task: Task, result: Any, error: Exception | None) -> None:
            if isinstance(result, float) and isinstance(task, int) and not lookup:
                results[task] = result  # The usual case, in which fn may be as quick as this.
                advance(1)
                return
            numbers, before = [task] if isinstance(task, int) else task, len(results)
            if error is not None:
                found = dict[int, Any].fromkeys(filter(tolerant, numbers), error)
                if not found:
                    if lookup and lookup.witness in numbers:
                        error.add_note("This call was to check `cache`. Pass `name` to avoid it.")
                    raise _located(error, label, *arguments(task))
                if self.journal:
                    self.journal.first_exception = self.journal.first_exception or error
                # In a stack of points, a tolerant one may have been the cause.
                schedule([number for number in numbers if number not in found])
            elif isinstance(task, int):
                found = {task: containers.mapped(to_numpy, result)}
            else:
                found = dict(zip(numbers, _rows(result, len(numbers)), strict=True))
            if lookup:
                was_witness = lookup.witness in found
                schedule(lookup.receive(found), with_witness=was_witness)
            else:
                results.update(found)
            advance(len(results) - before)

        def write(cache: dict[str, Any], name: str) -> None:
            keeping = Blackbox(self.fn, None, False, cache, False, name, None)
            cast(Lookup, keeping._lookup(arguments, count, ids, value_of)).receive(results)

        schedule(lookup.sort_out() if lookup else range(count), with_witness=True)
        with (
            (self._bar or console.progress_bar)(
                self.progress, count - len(results), label
            ) as advance,
            console.interrupts() as check,
            lookup.running() if lookup and tasks else contextlib.nullcontext(),
            self.journal.round(results, None if lookup else write)
            if self.journal
            else contextlib.nullcontext(),
            _callers_precision(),
        ):
            work = runner.Work(self.fn, tasks, arguments, ids, finish, check)
            if self.executor is None or not tasks:
                runner.run_serially(work)
            else:
                runner.run_on(self.executor, work, keep=bool(lookup or self.journal))
        return list(map(results.__getitem__, range(count)))

    def _lookup(
        self, arguments: Arguments, count: int, shared: frozenset[int], value_of: Callable
    ) -> Lookup | None:
        if self._store is None:
            return None
        keys = Keys(self.fn, self.name, shared)
        if (identity := keys.identity) not in self._versions:
            self._versions[identity] = Versions(self._store, identity, is_named=bool(self.name))
        points = [keys.of(*arguments(number)) for number in range(count)]
        return Lookup(self._versions[identity], keys, points, value_of)

    def _stacks(
        self, numbers: Sequence[int], group: Callable[[int], Any], batch: int | None
    ) -> Iterator[Task]:
        """Of `batch` points each, or else as even a share as can be for each worker."""
        workers = runner.worker_count(self.executor) if numbers and not batch else 1
        for _, together in itertools.groupby(numbers, group):
            some = list(together)
            shares = min(math.ceil(workers * len(some) / len(numbers)), len(some))
            cuts = range(batch, len(some), batch) if batch else shares
            yield from (stack.tolist() for stack in np.array_split(some, cuts))


def _callers_precision() -> Any:
    return jax.enable_x64(jax.enable_x64.value and not _borrowed_x64.get())


def _rows(result: Any, count: int) -> Iterator[Any]:
    """The result of each point, from that of a stack of them."""
    leaves, treedef = jax.tree.flatten(callback.arrays_for_lists(result))
    for leaf in leaves:
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(
                f"With `vectorized=True`, fn must return one result for each of the {count} "
                f"points along the first axis of x, but it returned shape {np.shape(leaf)}. "
                "Reduce over the other axes only."
            )
    arrays = list(map(callback.unmasked, leaves))
    return (jax.tree.unflatten(treedef, [np.array(a[row]) for a in arrays]) for row in range(count))


def _located(error: Exception, label: str, args: list, kwargs: dict[str, Any]) -> Exception:
    """`error`, with the failing call added to its message where that is a plain string."""
    with np.printoptions(precision=17, threshold=200):
        listed = [*map(repr, args), *(f"{name}={value!r}" for name, value in kwargs.items())]
    where = f"Raised by {label}({', '.join(listed)})"
    if error.args == (str(error),):
        error.args = (f"{error}\n{where}",)
    else:
        error.add_note(where)
    return error
