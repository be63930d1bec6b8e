"""The one pipeline: arguments → directions → step → evaluate → stencil → recombine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import keys, loops
from lpjax._base.arguments import Call, is_inexact
from lpjax._base.checks import nan_unless
from lpjax._base.namespace import compiled, namespace
from lpjax._base.packing import with_small_leaves_joined
from lpjax._base.reporting import warn
from lpjax._base.types import Array, Key, PyTree
from lpjax._estimator import sparse
from lpjax._estimator.options import Settings
from lpjax._estimator.recombine import Measurement, recombine
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.slopes import Sample
from lpjax._steps.protocol import Step
from lpjax._steps.reading import Reading
from lpjax.directions import Design, Request
from lpjax.directions._coordinates import Axes, is_separate
from lpjax.directions._sampled import Orthogonal

# From here, merely forming the points of a full gradient takes about a minute.
_SLOW_D = 2**18


class Plan(NamedTuple):
    """An estimate whose directions are drawn, but not yet evaluated."""

    settings: Settings
    objective: Objective
    design: Design

    def run(self, step: Step | None = None) -> "Run":
        """Chooses the step, by default as the settings say, and evaluates all directions."""
        settings, objective, design = self
        step = step or settings.step_for(design)
        return Run(*self, *step.apply(objective, design, settings.stencil, settings.sigma))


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
        centre = objective.known_centre and objective.centre.values
        summed = sample.summed if guess is None else None
        arrays = sample.slopes, summed, sample.step, reading, guess, objective.call.x
        options = {"drop": settings.drop, "sparsity": settings.sparsity}
        return recombine(design, *arrays, objective.domain, centre, **options)


def plan(call: Call, settings: Settings, key: Key | None) -> Plan:
    """Evaluates nothing, so that a missing key or a refused size is reported before f runs."""
    if settings.N is None and call.layout.d > _SLOW_D:
        N = request_for(call, settings).N
        warn(
            f"Without `N`, each gradient in {call.layout.d:,} dimensions takes "
            f"{N * len(settings.stencil):,} evaluations of f. Pass a small `N`, e.g. `N=8`, for a "
            f"random estimate; or `N={N}` if this is meant."
        )
    # In half precision the default step follows the scale of each leaf.
    if settings.ignores_leaves and not call.on_host and all(a.dtype.itemsize > 2 for a in call.x):
        call = with_small_leaves_joined(call)
    design = draw(call, settings, key)
    if call.on_host and not design.is_separable:
        call = call.with_x_in_jax()
    return Plan(settings, settings.objective(call, settings.step_for(design)), design)


def run(call: Call, settings: Settings, key: Key | None, *, with_value: bool = False) -> Run:
    """Plans and runs. `with_value` evaluates f(x) first, so that the choice of step can use it."""
    planned = plan(call, settings, key)
    if with_value:
        _ = planned.objective.centre
    return planned.run()


def request_for(call: Call, settings: Settings) -> Request:
    centred = len(settings.stencil) == 1 and not settings.one_point
    return Request(settings.N or max(call.layout.d, 1) + centred, call.layout, call.dtype, centred)


def has_separate_axes(call: Call, settings: Settings) -> bool:
    """Whether the directions are the axes, each estimated on its own. They need no key."""
    request = request_for(call, settings)
    return request.rank >= call.layout.d > 0 and is_separate(settings.directions_for(call, request))


def draw(call: Call, settings: Settings, key: Key | None) -> Design:
    d, request = call.layout.d, request_for(call, settings)
    if d == 0:
        return Orthogonal(request, jnp.zeros((request.N, 0), call.dtype))
    if settings.sparsity is not None:
        sparse.check_supported(settings.sparsity, request)
    if has_separate_axes(call, settings):  # Deriving a key can take longer than f.
        return Axes(request)
    design = settings.directions_for(call, request).draw(keys.for_directions(key), request)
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
    outside = objective.domain.violated  # Then f was evaluated at the nearest point.
    if not loops.is_ruled_out(outside):
        xp = namespace(outside, output)
        output = jax.tree.map(
            lambda a: xp.where(outside, xp.nan, a) if is_inexact(a) else a, output
        )
    return objective.call.for_caller(output)


def value_at_x(run: Run) -> Array:
    """A scalar f at x, from the evaluations that were made."""
    objective, nodes = run.objective, run.settings.stencil.nodes
    centre = objective.centre.values if objective.known_centre else run.sample.centre
    if objective.known_centre or (centre is not None and objective.domain.has_edges):
        value = centre.sum()
        return nan_unless(namespace(value).logical_not(objective.domain.violated), value)
    # Lagrange's weights at zero. Other nodes than these, as beside a bound, come with f(x).
    weights = [np.prod([b / (b - a) for b in nodes if b != a]) for a in nodes]
    return _mean_intercept(run.sample.values, np.array(weights), drop=run.settings.drop)


@compiled("drop")
def _mean_intercept(values: Array, weights: Array, *, drop: bool) -> Array:
    xp = namespace(values)
    each = (values.sum(axis=(2, 3)) * weights.astype(values.dtype)[None]).sum(axis=1)
    kept = xp.isfinite(each) | (not drop)
    return xp.where(kept, each, 0).sum() / kept.astype(each.dtype).sum()
