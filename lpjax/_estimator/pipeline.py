"""The one pipeline: arguments → directions → step → evaluate → stencil → recombine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import keys, loops
from lpjax._base.arguments import Call, is_inexact
from lpjax._base.checks import is_traced, known_true, nan_unless
from lpjax._base.namespace import compiled, namespace
from lpjax._base.packing import packed
from lpjax._base.reporting import warn, warn_if_any
from lpjax._estimator import sparse
from lpjax._estimator.options import Settings
from lpjax._estimator.probe import Prober
from lpjax._estimator.recombine import Measurement, recombine
from lpjax._evaluation.objective import Objective
from lpjax._steps import verdict
from lpjax._steps.fixed import Given
from lpjax._steps.protocol import Findings, Sample, Step
from lpjax._steps.verdict import Trouble
from lpjax.directions import Design, Request
from lpjax.directions._coordinates import Separate, SeparateAxes
from lpjax.directions._sampled import Orthogonal

# From here, merely forming the points of a full gradient takes about a minute.
_SLOW_D = 2**18


class Run(NamedTuple):
    """f, probed along all directions."""

    settings: Settings
    probe: Prober
    sample: Sample
    findings: Findings | None

    @property
    def objective(self) -> Objective:
        return self.probe.objective

    @property
    def result(self) -> tuple[Any, Any]:
        return result_of(self.objective)


def result_of(objective: Objective) -> tuple[Any, Any]:
    """f(x) and its aux."""
    _, output, aux = objective.centre
    outside = objective.domain.violated  # Then f was evaluated at the nearest point.
    if not loops.is_ruled_out(outside):
        xp = namespace(outside, output)
        output = jax.tree.map(
            lambda a: xp.where(outside, xp.nan, a) if is_inexact(a) else a, output
        )
    return objective.call.for_caller(output), aux


def value_at_x(run: Run) -> jax.Array:
    """A scalar f at x, from the evaluations that were made."""
    objective, nodes = run.objective, run.settings.stencil.nodes
    if objective.known_centre:
        value = objective.centre.values.sum()
        return nan_unless(namespace(value).logical_not(objective.domain.violated), value)
    # Lagrange's weights at zero. Other nodes than these, as beside a bound, come with f(x).
    weights = [np.prod([b / (b - a) for b in nodes if b != a]) for a in nodes]
    return _mean_of_lines(run.sample.values, np.array(weights), drop=run.settings.drop)


@compiled("drop")
def _mean_of_lines(values: jax.Array, weights: jax.Array, *, drop: bool) -> jax.Array:
    xp = namespace(values)
    each = (values.sum(axis=(2, 3)) * weights.astype(values.dtype)[None]).sum(axis=1)
    kept = xp.isfinite(each) | (not drop)
    return xp.where(kept, each, 0).sum() / kept.astype(each.dtype).sum()


def plan(call: Call, settings: Settings, key: Any) -> tuple[Settings, Step, Prober]:
    """Evaluates nothing, so that a missing key or a refused size is reported before f runs."""
    if settings.N is None and call.layout.d > _SLOW_D:
        count = _request(call, settings).N * len(settings.stencil)
        warn(
            f"Without `N`, each gradient in {call.layout.d:,} dimensions takes {count:,} "
            "evaluations of f. Pass a small `N`, e.g. `N=8`, for a random estimate; or "
            f"`N={count // len(settings.stencil)}` if this is meant."
        )
    # In half precision the default step follows the scale of each leaf.
    if settings.ignores_leaves and not call.on_host and all(a.dtype.itemsize > 2 for a in call.x):
        call = packed(call)
    design = _draw(call, settings, key)
    if call.on_host and not isinstance(design, SeparateAxes):
        call = call.with_x_in_jax()
    step = settings.step_for(design)
    objective = settings.objective(call, step)
    return (
        settings,
        step,
        Prober(objective, design, settings.stencil, settings.sigma, settings.drop),
    )


def start(settings: Settings, step: Step, prober: Prober) -> Run:
    return Run(settings, prober, *step.apply(prober))


def probe(call: Call, settings: Settings, key: Any, *, with_value: bool = False) -> Run:
    """`with_value` evaluates f(x) first, so that the choice of step can use it too."""
    settings, step, prober = plan(call, settings, key)
    if with_value:
        _ = prober.objective.centre
    return start(settings, step, prober)


def is_random(call: Call, settings: Settings) -> bool:
    return bool(_draw(call, settings, 0).relative_mse)


def has_separate_axes(call: Call, settings: Settings) -> bool:
    request = _request(call, settings)
    is_complete = request.rank >= call.layout.d > 0
    return is_complete and isinstance(settings.directions_for(call, request), Separate)


def _request(call: Call, settings: Settings) -> Request:
    centred = len(settings.stencil) == 1 and not settings.one_point
    return Request(settings.N or max(call.layout.d, 1) + centred, call.layout, call.dtype, centred)


def _draw(call: Call, settings: Settings, key: Any) -> Design:
    d, request = call.layout.d, _request(call, settings)
    if d == 0:
        return Orthogonal(request, jnp.zeros((request.N, 0), call.dtype))
    if settings.sparsity is not None:
        sparse.check_supported(settings.sparsity, request)
    if has_separate_axes(call, settings):  # Deriving a key costs more than many an f.
        return SeparateAxes(request)
    design = settings.directions_for(call, request).draw(keys.for_directions(key), request)
    if key is None and design.relative_mse:
        raise ValueError(
            f"These N={request.N} directions do not determine a gradient in d={d} dimensions, so "
            "the estimate is random and needs a `key`. Add `key=jax.random.key(0)` to the call, "
            "and use a new key each time."
        )
    return design


def measurement(run: Run, guess: Any = None) -> Measurement:
    objective, settings = run.objective, run.settings
    if run.sample.measured is not None and guess is None:
        return run.sample.measured
    return recombine(
        run.probe.design,
        run.sample.slopes,
        run.sample.summed if guess is None else None,
        run.sample.step,
        run.findings,
        None if guess is None else objective.call.as_rows("guess", guess, objective.output),
        objective.call.x,
        objective.domain,
        objective.known_centre and objective.centre.values,
        drop=settings.drop,
        sparsity=settings.sparsity,
    )


class Flaws(NamedTuple):
    """What a front that returns no status must report. `too_short` is None if it cannot be."""

    rounded_away: Any
    too_short: Any
    dropped: Any
    not_sparse: Any
    trouble: Trouble | None


def flaws(run: Run, measured: Measurement) -> Flaws:
    step, too_short = run.settings.step, None
    if isinstance(step, Given) and step.is_below(run.objective.eps, run.settings.sigma):
        too_short = (run.sample.slopes == 0).all()
    return Flaws(
        measured.rounded_away, too_short, measured.dropped, measured.not_sparse, measured.trouble
    )


def report_trouble(
    run: Run, measured: Measurement, in_units_of_x: Callable[[Trouble], Trouble] = lambda same: same
) -> None:
    """Raises or warns, for fronts that return no status."""
    call = run.objective.call
    known = [a for a in call.x if call.on_host and not is_traced(a)]
    if not all(np.isfinite(np.asarray(part)).all() for part in known):
        raise ValueError("x holds NaN, infinity or a missing value. Pass finite numbers.")
    found = flaws(run, measured)._replace(
        trouble=measured.trouble and in_units_of_x(measured.trouble)
    )
    report(call, run.settings, found)


def report(
    call: Call, settings: Settings, found: Flaws, names: Callable[[int], str] | None = None
) -> None:
    if known_true(found.rounded_away):
        raise ValueError(
            f"The step h·σ rounds away: x + h·σ equals x in {call.dtype} or the "
            "leaf's own dtype. Pass a larger `h`, leave it out, or use float64."
        )
    if found.too_short is not None:
        message = "All differences are zero, and h·σ is too small for f's dtype. Pass a larger `h`."
        warn_if_any(found.too_short, message, may_call_back=True)
    # A compiled JAX function gets no callback for these, so that it can be exported.
    if not call.on_host and loops.is_staging():
        return
    if settings.drop:
        rest = f"of {_request(call, settings).N} directions failed and were dropped"
        warn_if_any(
            found.dropped, lambda n: f"{n} {rest}: the estimate is incomplete.", may_call_back=True
        )
    if settings.sparsity is not None:
        rest = (
            "not explained by `sparsity` entries, so the result is wrong. Raise `N` or `sparsity`."
        )
        warn_if_any(
            found.not_sparse.sum(),
            lambda n: f"The slopes of {n} output(s) are {rest}",
            may_call_back=True,
        )
    if found.trouble is not None:
        verdict.report(names or call.names(), found.trouble)


def derivative(run: Run, guess: Any = None) -> Any:
    """The gradient or Jacobian, in the structure that JAX gives it."""
    measured = measurement(run, guess)
    report_trouble(run, measured)
    return run.objective.call.as_jacobian(measured.rows, run.objective.output)
