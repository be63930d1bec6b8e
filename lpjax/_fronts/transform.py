"""The estimator as the first link of an optax chain."""

import dataclasses
import functools
import inspect
from typing import Any, Literal, NamedTuple, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lpjax._base import checks, keys, loops
from lpjax._base.arguments import Call, leaves_of_prefix, subtrees_at
from lpjax._base.layout import sharded_like
from lpjax._base.namespace import namespace
from lpjax._base.reporting import can_warn, warn, warn_if_any
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import Array, Function, Key, PyTree
from lpjax._estimator import pipeline, problems
from lpjax._estimator.options import Options, Settings, lists_options, validate
from lpjax._estimator.remembering import History
from lpjax._steps import sizes
from lpjax._steps.memory import Memory
from lpjax._steps.step import Given

# What optax's own links are given; an objective with `**kwargs` does not mean these.
_FOR_OTHER_LINKS = ("value", "grad", "grad_fn")

# One value is compared with another from a different step, so a rounding-sized h is useless.
_ONE_POINT_STEP = 0.1
_FLAT = (
    "All differences of the first update are zero, so it moves nothing. If f is a count or is "
    "otherwise flat nearby, pass a longer `h`, over which it changes."
)


class LpState(NamedTuple):
    """The state of `lp_transform`. It holds plain arrays only, so any checkpointer can save it.

    Attributes:
        count: The number of steps taken.
        key: The data of the PRNG key from which each step's key is derived.
        baseline: What a one-point estimate subtracts from its value; otherwise, the last `value`.
        baseline_count: The number of values that have entered the baseline.
        guess: With `reuse=True`, the running estimate of the gradient; otherwise None.
    """

    count: Array  # type: ignore[assignment]  # Named as in optax, over `tuple.count`.
    key: Array
    baseline: Array
    baseline_count: Array
    guess: PyTree

    @property
    def value(self) -> Array:
        """f at the parameters that the last `update` was given, or NaN before the first.

        It costs no evaluation. Unless the step evaluated f there, it is interpolated between the
        perturbed points, with an error of order h² for L = 2. A one-point estimate has only its
        baseline: the last finite value at a perturbed point, or the running mean of those.
        """
        return _value(self)


class LpStatusState(NamedTuple):
    """The state of `lp_transform` with `remember` or `replications`. It holds plain arrays only.

    Attributes:
        count: The number of steps taken.
        key: The data of the PRNG key from which each step's key is derived.
        baseline: The last `value`.
        baseline_count: 1 once there is such a value.
        guess: With `reuse=True`, the running estimate of the gradient; otherwise None.
        code: That of `status`.
        memory: With `remember=True`, the steps that the last search found; otherwise None.
        sizes: Those of the parameters at the start, if the step follows them; otherwise None.
    """

    count: Array  # type: ignore[assignment]
    key: Array
    baseline: Array
    baseline_count: Array
    guess: PyTree
    code: Array
    memory: PyTree
    sizes: PyTree

    @property
    def value(self) -> Array:
        """As `LpState.value`. With `replications`, it is a mean over the step's keys too."""
        return _value(self)

    @property
    def status(self) -> Status:
        """How the last `update` went. `"all differences zero"` says that it moved nothing."""
        return Status(_array(self.code))


State = TypeVar("State", LpState, LpStatusState)


def _value(state: LpState | LpStatusState) -> Array:
    return jnp.where(_array(state.baseline_count) > 0, _array(state.baseline), jnp.nan)


def _array(field: Array) -> Array:
    """flax's `nnx.Optimizer` wraps each field in a variable, which is a pytree of one array."""
    (leaf,) = jax.tree.leaves(field)
    return leaf


@lists_options
def lp_transform(
    f: Function | None = None,
    *,
    key: Key,
    has_aux: bool = False,
    mask: PyTree = None,
    baseline: Literal["residual", "mean"] | None = None,
    reuse: bool = False,
    **options: Unpack[Options],
) -> optax.GradientTransformationExtraArgs:
    """Produces the estimated gradient of an objective, as the first link of an optax chain.

    Call `update(None, state, params, **keywords)`. The objective is called as
    `f(params, **keywords)` with the keywords that it names. If it has a `key` parameter and none
    is passed, it receives a fresh key each step. Wrappers such as `optax.MultiSteps`,
    `optax.masked` and `optax.apply_if_finite` go after this link, not around it.

    Args:
        f: The objective. If None, pass it to `update` as `value_fn`.
        key: A PRNG key, typed or legacy, or an int seed.
        has_aux: Whether f returns `(value, aux)`; aux is discarded.
        mask: A pytree prefix of the parameters with True at the leaves to estimate, or a function
            from the parameters to one. The other leaves keep the incoming updates, or get zeros.
        baseline: For L = 1, N = 1, what is subtracted from the one value: the previous value
            (`"residual"`, the default) or the running `"mean"`. The first step only records a
            value. `h` then defaults to 0.1.
        reuse: Whether to carry a running estimate from step to step as the `guess`. It helps
            when the gradient changes little over d/N steps.
        **options: Those of `lpjax.Options`. `h` may also be a schedule of the step count. With
            `remember=True` the state is an `LpStatusState`, and holds the steps that were found.
            So it is with `replications`; without `h`, each parameter then moves by a tenth of its
            size, as `scale_by_size` defines that.

    Example:
        >>> import jax.numpy as jnp, optax, lpjax
        >>> loss = lambda w, target: jnp.sum((w - target) ** 2)
        >>> tx = optax.chain(lpjax.lp_transform(loss, key=0), optax.sgd(0.5))
        >>> w = jnp.zeros(2)
        >>> updates, state = tx.update(None, tx.init(w), w, target=jnp.array([1.0, 2.0]))
        >>> print(optax.apply_updates(w, updates).round(2))
        [1. 2.]

    Reference:
        Residual feedback: Zhang, Zhou, Ji and Zavlanos, "A New One-Point Residual-Feedback Oracle
        for Black-Box Learning and Control". Reuse: Hanzely, Mishchenko and Richtárik, "SEGA:
        Variance Reduction via Gradient Sketching".
    """
    schedule = options.pop("h") if _is_function(options.get("h")) else None
    settings = _validate(options, baseline, reuse)
    if f is not None and not callable(f):
        raise TypeError(f"`f` must be callable, got {f!r}. Write `lp_transform(loss, key=key)`.")
    seed, history = checks.typed_key(key), History(is_one_run=True)

    has_status = settings.remember or settings.replications is not None
    follows_sizes = settings.replications is not None and settings.step is None and not schedule

    def as_call(objective: Any, params: PyTree, keywords: dict[str, Any]) -> Call:
        params = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, params)
        selected = _selected_leaves(mask, params)
        return Call(
            objective, (params,), keywords, 0, has_aux=has_aux, selected=selected, history=history
        )

    def init(params: optax.Params) -> LpState | LpStatusState:
        call, zero = as_call(f, params, {}), jnp.zeros((), jnp.int32)
        moving = (call.leaves[number] for number in call.moving)
        guess = [sharded_like(jnp.zeros_like(leaf), leaf) for leaf in moving]
        state = LpState(  # No buffer is shared, so that the state can be donated.
            count=zero,
            key=jnp.copy(jax.random.key_data(seed)),
            baseline=jnp.zeros((), call.dtype),
            baseline_count=jnp.copy(zero),
            guess=call.unflatten(guess) if reuse else None,
        )
        if not has_status:
            return state
        memory = start = None
        if settings.remember:
            memory = Memory.blank(np.zeros((call.layout.d, 1), call.dtype))
        if follows_sizes:
            start = sizes.at_start(call.unflatten(call.leaves[number] for number in call.moving))
        return LpStatusState(*state, jnp.copy(zero), jax.tree.map(jnp.array, memory), start)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value_fn: Function | None = None,
        **extra: Any,
    ) -> tuple[PyTree, LpState | LpStatusState]:
        objective = value_fn if f is None else f
        if params is None:
            raise ValueError("lp_transform needs `params`: call `tx.update(None, state, params)`.")
        if not hasattr(state, "code" if has_status else "baseline"):
            raise TypeError(
                f"`state` must be this lp_transform's own, got {type(state).__name__}. Begin "
                "with `state = tx.init(params)`, and call `tx.update(None, state, params)`."
            )
        if not callable(objective):
            raise ValueError(
                "lp_transform has no objective. Write `lp_transform(loss, key=key)`, or call "
                "`tx.update(None, state, params, value_fn=loss)`."
            )
        # The key is advanced, not derived from the count, which stops at 2**31.
        key = jax.random.wrap_key_data(state.key, impl=jax.random.key_impl(seed))
        next_key, step_key = jax.random.split(key)
        guess = None if keys.is_open("guess", objective, [params]) else extra.pop("guess", None)
        shared_key = keys.for_objective(objective, [params], extra.pop("key", step_key))
        call = as_call(objective, params, _keywords_for(objective, extra) | shared_key)
        now = settings
        if schedule is not None:
            now = dataclasses.replace(settings, step=Given(_scheduled(schedule, state.count)))
        if follows_sizes:
            h = jax.tree.map(lambda a: sizes.RELATIVE_STEP * a, sizes.now(state.sizes, call.tree))
            now = dataclasses.replace(now, step=Given(h), is_training=True)
        if settings.remember:
            now = dataclasses.replace(now, remember=False, previous=Memory(*state.memory))

        guess = state.guess if guess is None else guess
        if settings.one_point:
            previous = state.baseline, state.baseline_count > 0
            grad, value = pipeline.run(_against_baseline, now, call, step_key, guess, *previous)
            state = _with_baseline(state, value, baseline)
        else:
            is_first = state.count == 0
            estimate = functools.partial(_gradient, has_status=has_status)
            grad, value, mse, fields = pipeline.run(estimate, now, call, step_key, guess, is_first)
            state = _with_value(state, value, call.x)._replace(**fields)
        if reuse:
            state = state._replace(guess=_blend(state.guess, grad, mse))
        count = optax.safe_increment(jnp.asarray(state.count))
        state = state._replace(count=count, key=jax.random.key_data(next_key))
        return _with_unmasked(call, grad, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _validate(options: Options, baseline: str | None, reuse: bool) -> Settings:
    settings = validate(options, allows_one_point=True)
    checks.one_of("baseline", baseline, None, "residual", "mean")
    checks.one_of("reuse", reuse, False, True)
    if options.get("previous") is not None:
        raise TypeError("lp_transform has a state for that. Pass `remember=True` for `previous`.")
    if baseline is not None and not settings.one_point:
        raise ValueError("`baseline` is for one-point estimates. Pass `L=1, N=1`, or leave it out.")
    if reuse and (settings.one_point or settings.sparsity is not None):
        raise ValueError(
            "`reuse=True` is only stable with plain averaging over measured slopes. Leave it out, "
            "or leave out `sparsity` and pass `L=2`."
        )
    if settings.one_point and options.get("h") is None:
        return dataclasses.replace(settings, step=Given(_ONE_POINT_STEP))
    return settings


def _scheduled(schedule: Function, count: Array) -> PyTree:
    h = schedule(count)
    if not checks.is_traced(h) and not all(np.all(np.asarray(a) >= 0) for a in jax.tree.leaves(h)):
        warn(f"The schedule `h` gave {h}, which is no step. Give it a positive floor.")
    return h


def _gradient(
    job: pipeline.Job, guess: PyTree, is_first: Array, *, has_status: bool
) -> tuple[PyTree, Array, float, dict[str, PyTree]]:
    """The gradient, f(x), the relative MSE of the directions, and new fields for the state."""
    run, call = job.run(), job.objective.call
    grad = problems.derivative(run, guess)
    problems.warn_if_noisy(run, call.array(is_first))
    if call.layout.d and can_warn(may_call_back=call.on_host):
        is_flat = (run.sample.slopes == 0).all(axis=(-2, -1))
        warn_if_any(is_flat & call.array(is_first), _FLAT, may_call_back=call.on_host)
    fields = {"code": _status(run).code} if has_status else {}
    if run.sample.memory is not None:
        fields["memory"] = run.sample.memory
    value, fields = jax.tree.map(call.for_caller, (pipeline.value_at_x(run), fields))
    return grad, value, run.design.relative_mse, fields


def _status(run: pipeline.Run) -> Status:
    slopes, xp = run.sample.slopes, namespace(run.sample.slopes)
    fails, each = ~xp.isfinite(slopes), {}
    if run.reading is not None:
        names = "depends on step", "not smooth", "noisy", "too rare", "rtol not reached"
        each = {name: (run.reading.status == name).any(axis=-1) for name in names}
    is_lost = fails.all(axis=(-2, -1)) if run.settings.drop else fails.any(axis=(-2, -1))
    conditions = {
        "non-finite": is_lost | run.objective.domain.violated,
        "incomplete": fails.any(axis=(-2, -1)),
        "all differences zero": (slopes == 0).all(axis=(-2, -1)),
    }
    return first_that_holds(conditions | each)


def _with_value(state: State, value: Array, x: PyTree) -> State:
    baseline = jnp.asarray(state.baseline)
    return state._replace(
        baseline=loops.averaged_like(baseline, value.astype(baseline.dtype), (state, x)),
        baseline_count=jnp.ones_like(state.baseline_count),
    )


def _is_function(value: Any) -> bool:
    """As opposed to a tree of flags or steps, which is callable too if it has a model's class."""
    return callable(value) and all(map(callable, jax.tree.leaves(value)))


def _selected_leaves(mask: PyTree, params: PyTree) -> list[bool] | None:
    # optax's tree tools call `init` with an empty stand-in for the parameters.
    if mask is None or not jax.tree.leaves(params):
        return None
    flags = leaves_of_prefix("mask", mask(params) if _is_function(mask) else mask, params)
    if checks.is_traced(flags) or any(np.ndim(a) or np.asarray(a).dtype != bool for a in flags):
        raise TypeError(
            "`mask` must hold one static bool for each leaf or subtree. Pass e.g. "
            "`mask=jax.tree.map(lambda leaf: leaf.ndim > 1, params)`."
        )
    return list(map(bool, flags))


def _keywords_for(objective: Function, extra: dict[str, Any]) -> dict[str, Any]:
    """Those of the keywords of `update` that are meant for the objective."""
    known = keys.parameters(objective)
    takes_any = any(entry.kind is inspect.Parameter.VAR_KEYWORD for entry in known.values())
    named = list(known)[1:]  # The first parameter receives params.
    return {
        name: value
        for name, value in extra.items()
        if name in named or (takes_any and name not in (*_FOR_OTHER_LINKS, *known))
    }


def _against_baseline(
    job: pipeline.Job, guess: PyTree, baseline: Array, has_baseline: Array
) -> tuple[PyTree, Array]:
    """The gradient, and the one value. A baseline of earlier values only keeps it unbiased."""
    run, call = job.run(), job.objective.call
    xp, weight = namespace(run.sample.slopes), run.sample.stencil.weights
    value = (run.sample.slopes / xp.atleast_2d(weight))[..., 0, 0].astype(call.dtype)
    change = xp.where(call.array(has_baseline), value - call.array(baseline), 0 * value)
    sample = run.sample._replace(slopes=xp.atleast_2d(weight) * change[..., None, None])
    return problems.derivative(run._replace(sample=sample), guess), call.for_caller(value)


def _with_baseline(state: LpState, value: Array, kind: str | None) -> LpState:
    count, baseline = optax.safe_increment(jnp.asarray(state.baseline_count)), value
    if kind == "mean":
        previous = jnp.where(state.baseline_count > 0, state.baseline, value)
        baseline = previous + (value - previous) / count.astype(value.dtype)
    finite = jnp.isfinite(value)
    return state._replace(
        baseline=jnp.where(finite, baseline, state.baseline),
        baseline_count=jnp.where(finite, count, state.baseline_count),
    )


def _blend(guess: PyTree, grad: PyTree, relative_mse: float) -> PyTree:
    """Moves the guess toward the estimate by the weight that minimises its expected error.

    For orthogonal directions that is a projection, which cannot increase the error. Taking the
    estimate itself would multiply the squared error by d/N − 1 at every step.
    """

    def blend(old: Array, new: Array) -> Array:
        return jnp.where(jnp.isfinite(new), old + (new - old) / (1 + relative_mse), old)

    return jax.tree.map(blend, guess, grad)


def _with_unmasked(call: Call, grad: PyTree, updates: PyTree) -> PyTree:
    """`grad`, with the incoming updates, or zeros, at the leaves that were not estimated."""
    if len(call.moving) == len(call.leaves):
        return grad
    try:
        incoming = (
            [None] * len(call.leaves) if updates is None else subtrees_at(call.treedef, updates)
        )
    except ValueError as error:
        raise ValueError(
            "`updates` must be None or have the structure of the parameters: call "
            f"`tx.update(jax.grad(loss)(params), state, params)`. {error}"
        ) from None
    others = [
        jnp.zeros_like(leaf) if update is None else update
        for update, leaf in zip(incoming, call.leaves, strict=True)
    ]
    return call.unflatten(jax.tree.leaves(grad), others)
