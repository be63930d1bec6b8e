"""The one pipeline: arguments → directions → step → evaluate → stencil → recombine.

The arithmetic for a blackbox always runs in NumPy: at once, or in one callback if the call is
traced. So does that for a JAX function outside `jit`, wherever this spares a compilation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import containers, keys, loops
from lpjax._base.arguments import Call, is_inexact
from lpjax._base.checks import is_seed, is_traced, known_true, nan_unless, typed_key
from lpjax._base.flat_call import FlatCall, with_small_leaves_joined
from lpjax._base.layout import Vector
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, is_on_one_device, namespace, no_float_warnings, on_cpu
from lpjax._base.reporting import warn
from lpjax._base.types import AnyArray, Array, Key, PyTree
from lpjax._estimator import remembering
from lpjax._estimator.options import Settings
from lpjax._estimator.plan import plan_for
from lpjax._estimator.recombine import Measurement, recombine
from lpjax._evaluation import passes
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.passes import Sample
from lpjax._evaluation.values import as_real
from lpjax._host import callback
from lpjax._steps.checked import Checked
from lpjax._steps.reading import Reading
from lpjax._steps.step import Given, Step
from lpjax.directions import Design
from lpjax.directions._on_host import HostDesign
from lpjax.directions._sampled import Orthogonal
from lpjax.directions._thinned import Thinned

_FOR_A_LARGE_JACOBIAN = (
    "Pass a SciPy sparse `pattern` to `lp_jacobian`, take products with `lp_jvp`, or have f return "
    "fewer outputs"
)
Result = TypeVar("Result")

# With more inputs, a JAX function's points are better formed by compiled code, beside f.
_LARGEST_D = 2**14
# From here, merely forming the points of a full gradient takes about a minute.
_SLOW_D = 2**18


class Job(NamedTuple):
    """An estimate whose directions are drawn, but not yet evaluated."""

    settings: Settings
    objective: Objective
    design: Design
    step: Step

    @classmethod
    def of(cls, call: Call, settings: Settings, design: Design) -> "Job":
        step = settings.step_for(design)
        objective = settings.objective(call, step)
        columns = max(call.layout.d, design.request.N * (settings.replications or 1))
        objective.limit_result("The Jacobian, or its slopes,", columns, _FOR_A_LARGE_JACOBIAN)
        return cls(settings, objective, design, step)

    def thinned(self, key: Key | None) -> "Job":
        """For leaves in half precision, if random dense directions have a given step."""
        settings, objective, design, step = self
        is_dense = design.stride == 1 and not design.is_low_rank and settings.sparsity is None
        if not (isinstance(step, Given) and design.relative_mse and is_dense):
            return self
        given = step.wanted(objective, design, settings.stencil)
        given = passes.times(objective, settings.sigma, given)
        least = objective.representable(given, 1.0)
        key = jax.random.fold_in(keys.for_directions(key), 1)
        return self._replace(design=Thinned.of(design, key, objective.call.x, given, least))

    def run(self, *, with_value: bool = False) -> "Run":
        """Chooses the step, and evaluates all directions.

        `with_value` evaluates f(x) first, so that the choice of step can use it.
        """
        settings, objective, design, step = self
        if with_value:
            _ = objective.centre
        if settings.has_memory and isinstance(step, Checked):
            step = remembering.with_memory(step, settings, objective)
        elif settings.has_memory:
            remembering.warn_of_no_search()
        sample, reading = step.apply(objective, design, settings.stencil, settings.sigma)
        if reading is not None:
            remembering.record(settings, objective, design, sample, reading)
        return Run(settings, objective, design, sample, reading)


class Run(NamedTuple):
    """f, evaluated along all directions. `reading` is None if no axis was searched."""

    settings: Settings
    objective: Objective
    design: Design
    sample: Sample
    reading: Reading | None

    def measurement(self, guess: PyTree = None) -> Measurement:
        """The gradient of each output. `guess` has the structure of the caller's result."""
        settings, objective, design, sample, reading = self
        if guess is not None:
            guess = objective.call.as_rows("guess", guess, objective.output)
            _warn_unless_finite(guess)
        centre = objective.known_centre and objective.centre.values
        summed = sample.summed if guess is None else None
        # A search has slopes of its own, but the reading of replications only describes these.
        reading = None if settings.replications else reading
        arrays = sample.slopes, summed, sample.step, reading, guess, objective.call.x
        options = {"drop": settings.drop, "sparsity": settings.sparsity}
        found = recombine(design, *arrays, objective.domain, centre, **options)
        if sample.dropped is None:
            return found
        return found._replace(dropped=found.dropped + sample.dropped)


def _warn_unless_finite(guess: Vector) -> None:
    if any(known_true(~namespace(a).isfinite(a).all()) for a in guess):
        warn("`guess` is not finite, so nor is the result. Pass `jnp.nan_to_num` of it, or None.")


def draw(call: Call, settings: Settings, key: Key | None) -> Design:
    """Evaluates nothing, so that a missing key or a refused size is reported before f runs."""
    request, usual, axes = plan_for(call, settings)
    if axes is not None:
        return axes
    if (d := call.layout.d) == 0:
        return Orthogonal(request, jnp.zeros((request.N, 0), call.dtype))
    kind = usual if settings.directions is None else settings.directions
    design = kind.draw(keys.for_directions(key), request)
    if key is None and design.relative_mse:
        raise ValueError(
            f"These N={request.N} directions do not determine a gradient in d={d} dimensions, so "
            "the estimate is random and needs a `key`. Add `key=jax.random.key(0)` to the call, "
            "and use a new key each time."
        )
    return design


def output_at_x(objective: Objective) -> PyTree:
    """f(x), as the caller gets it."""
    output = objective.centre.output
    outside: AnyArray = objective.domain.violated  # Then f was evaluated at the nearest point.
    if not loops.is_ruled_out(outside):
        xp = namespace(outside, output)
        output = jax.tree.map(
            lambda a: (
                xp.where(per_member(outside, a.ndim - outside.ndim), xp.nan, a)
                if is_inexact(a)
                else a
            ),
            output,
        )
    return jax.tree.map(objective.call.for_caller, output)


def value_at_x(run: Run) -> Array:
    """A scalar f at x, from the evaluations that were made."""
    objective, nodes = run.objective, run.settings.stencil.nodes
    centre = objective.centre.values if objective.known_centre else run.sample.centre
    if objective.known_centre or (centre is not None and objective.domain.has_edges):
        value = as_real(centre[..., 0])
        return nan_unless(namespace(value).logical_not(objective.domain.violated), value)
    # Lagrange's weights at zero. Other nodes than these, as beside a bound, come with f(x).
    weights = [np.prod([b / (b - a) for b in nodes if b != a]) for a in nodes]
    return _mean_intercept(run.sample.values, np.array(weights), drop=run.settings.drop)


@compiled("drop")
def _mean_intercept(values: Array, weights: Array, *, drop: bool) -> Array:
    xp = namespace(values)
    values = as_real(values[..., 0])
    each = (values * weights.astype(values.dtype)[None]).sum(axis=-1)
    kept = xp.isfinite(each) | (not drop)
    return xp.where(kept, each, 0).sum(axis=-1) / kept.sum(axis=-1, dtype=each.dtype)


@no_float_warnings
def run(
    estimate: Callable[..., Result],
    settings: Settings,
    call: Call,
    key: Key | None,
    *operands: PyTree,
) -> Result:
    """`estimate(job, *operands)`, under the terms of `along_given_lines`."""
    request, _, axes = plan_for(call, settings)
    if settings.N is None and call.layout.d > _SLOW_D:
        warn(
            f"Without `N`, each gradient in {call.layout.d:,} dimensions takes "
            f"{request.N * len(settings.stencil):,} evaluations of f. Pass a small `N`, e.g. "
            f"`N=8`, for a random estimate; or `N={request.N}` if this is meant."
        )
    if axes is None and not call.on_host:  # Its directions stay in JAX, beside f.
        return _with_directions(estimate, call, settings, key, *operands)
    is_known, design = _is_known(call, settings, key, *operands), None
    if axes is None:
        design = drawn_for_host(call, settings, key, is_known=is_known)
    elif key is not None and not is_seed(key):
        typed_key(key)  # It goes unused, but a mistake in it should not wait for other options.
    estimate = functools.partial(_with_directions, estimate)
    return _placed(estimate, is_known, call, settings, design, *operands)


@no_float_warnings
def along_given_lines(
    estimate: Callable[..., Result], call: Call, settings: Settings, *operands: PyTree
) -> Result:
    """`estimate(call, settings, *operands)`, for one that draws no directions.

    It may run in a callback. So it must close over no traced value, read its operands through
    `call.array`, and return its arrays through `call.for_caller`.
    """
    return _placed(estimate, _is_known(call, settings, *operands), call, settings, *operands)


def drawn_for_host(
    call: Call, settings: Settings, key: Key | None, *, is_known: bool
) -> HostDesign:
    with on_cpu(x64=jax.enable_x64.value or call.returns_numpy):
        if isinstance(key, jax.Array) and not is_traced(key) and key.committed:
            key = jax.device_put(key, jax.default_device.value)
        return HostDesign.of(draw(call, settings, key), may_redraw=is_known)


def _with_directions(
    estimate: Callable[..., Result],
    call: Call,
    settings: Settings,
    source: HostDesign | Key | None,
    *operands: PyTree,
) -> Result:
    if isinstance(source, HostDesign):
        return estimate(Job.of(call, settings, source.for_call(call)), *operands)
    # In half precision the default step follows the scale of each leaf.
    if not call.x_in_numpy and settings.ignores_leaves and all(a.itemsize > 2 for a in call.dtypes):
        call = with_small_leaves_joined(call)
    job = Job.of(call, settings, draw(call, settings, source))
    is_half = any(dtype.itemsize == 2 for dtype in call.dtypes)
    return estimate(job.thinned(source) if is_half else job, *operands)


def _is_known(call: Call, *operands: PyTree) -> bool:
    return not callback.is_needed(call.leaves, call.others, *operands)


def _placed(
    estimate: Callable[..., Result], is_known: bool, call: Call, settings: Settings, *rest: PyTree
) -> Result:
    if is_known and (call.on_host or _suits_numpy(call, settings)):
        return estimate(FlatCall(call), settings, *rest)
    if not call.on_host:
        return estimate(call, settings, *rest)
    inputs = (call.leaves, list(call.others.values())), settings, *rest
    twin, tracers = call.with_ones_for_tracers()
    result = callback.in_one_callback(functools.partial(_on_batch, estimate, twin), inputs)
    # A dataclass in the result keeps those attributes of x that are not differentiated.
    return containers.mapped(lambda leaf: tracers.get(id(leaf), leaf), result)


@no_float_warnings
def _on_batch(estimate: Callable[..., Result], call: Call, inputs: PyTree, members: int) -> Result:
    return estimate(FlatCall(call, members, inputs[0]), *inputs[1:])


def _suits_numpy(call: Call, settings: Settings) -> bool:
    return 0 < call.layout.d <= _LARGEST_D and settings.mesh is None and is_on_one_device(call.x)
