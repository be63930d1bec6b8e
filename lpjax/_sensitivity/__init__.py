"""`sensitivity`: which inputs of f matter, measured from its gradients at many points."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from lpjax._base import keys
from lpjax._base.namespace import on_cpu
from lpjax._base.reporting import warn
from lpjax._base.types import Function, Key
from lpjax._estimator.options import Settings, refuse, validate
from lpjax._fronts.estimate import lp_estimate
from lpjax._fronts.grad import lp_grad, lp_jacobian
from lpjax._fronts.wrapper import check_signature
from lpjax._host.blackbox import Blackbox
from lpjax._sensitivity import inputs
from lpjax._sensitivity.goodness_of_fit import first_departure
from lpjax._sensitivity.gradients import Sweep, Values
from lpjax._sensitivity.measures import Sample
from lpjax._sensitivity.model_values import ModelValues
from lpjax._sensitivity.result import Sensitivity
from lpjax._sensitivity.summary import summarise
from lpjax.dependence import Model, independent
from lpjax.dependence._function import Functions, as_model
from lpjax.dependence._parameters import ArrayLike


def sensitivity(
    f: Function,
    points: ArrayLike,
    r: Model | Functions | None = None,
    *,
    key: Key | None = None,
    groups: Mapping[Any, Any] | None = None,
    estimator: Function = lp_grad,
    **options: Any,
) -> Sensitivity:
    """Measures which inputs of f matter, from its gradient at each of `points`.

    Under a Gaussian copula with correlation R, and with sⱼ = ∂xⱼ/∂(its normal score), the Poincaré
    inequality bounds two total Sobol indices of input j:

        own ≤ E[(sⱼ ∂ⱼf)²] / ((R⁻¹)ⱼⱼ Var f),    full ≤ E[(sⱼ (Jᵀ∇f)ⱼ)²] / Var f.

    That needs an f without jumps, and points that are drawn from the model. Both are tested. If one
    fails beyond sampling error, there is a warning, and the bounds are NaN.

    It costs as much as `lp_value_and_grad` at each point, however many outputs f has, and twice
    that with N < d, to stay unbiased. A blackbox's executor receives the evaluations for many
    points together. If a blackbox without a cache raises, the exception's `cache` has its results.

    Args:
        f: A function of one point that returns a number or an array, or a `blackbox`.
        points: Draws of the inputs: an (n, d) array, a DataFrame, or a dict of arrays with a row
            for each point. An array under one name counts as one input. A blackbox receives a row
            of a DataFrame as a Series; a JAX function, as an array or else a dict.
        r: A model or a dependency function, as for `dependent_grad`. None is independence; for
            bounds on independent inputs, pass `gaussian_copula(np.eye(d), marginals)`.
        key: For random directions, and for f if it has a `key` parameter. Each point gets its own.
        groups: The names or numbers of inputs that are to count as one, by the name of each group.
        estimator: `lp_grad`, `jax.grad`, or another function like them.
        **options: The estimator's options. With `on_failure="drop"`, points at which f or its
            gradient fails are left out.

    Example:
        >>> import numpy as np, lpjax
        >>> model = lpjax.dependence.gaussian(np.eye(2), mean=0.0)
        >>> lpjax.sensitivity(lambda x: x[0] + 3 * x[1], model.sample(0, 100), model).ranking
        (1, 0)

    Reference:
        Kucherenko, Tarantola and Annoni, "Estimation of global sensitivity indices for models with
        dependent variables", for the indices.
    """
    check_signature(f, 0)
    given = inputs.read(f, points)
    model = (independent() if r is None else as_model(r))._matched_to_labels(given.labels)
    model._check_size(given.table.shape[1])
    given = given.named_by(model.names)
    grouped = inputs.grouped(given.columns, groups)
    settings, other_estimator = _estimator(estimator, options)
    if other_estimator and not isinstance(given.like, dict):
        given = given._replace(like=None)  # That estimator traces x, so it cannot be a Series.

    precision: Any = contextlib.nullcontext
    if isinstance(f, Blackbox):
        precision = functools.partial(on_cpu, x64=model._takes_float64)
    with precision():  # Bad points are reported before f runs.
        at_points = ModelValues(model, given)
        copula = at_points.copula
        departure = None if r is None else first_departure(model, given, copula)
    if departure:
        warn(
            f"`points` are not draws of the model: {departure}. So no bound holds, and `total` "
            "follows the model, not the points. Draw them with `r.sample`, or fit a model to them "
            "with `dependence.fit`."
        )

    with f.for_many_rounds() if isinstance(f, Blackbox) else contextlib.nullcontext(f) as watched:
        sweep = Sweep(watched, given, settings, key, other_estimator)
        values, rows, grads = _values_and_gradients(sweep)
        with precision():
            totals = at_points.totals(grads)
        sample = Sample(
            given.table[rows],
            values.table[rows] - values.table[rows].mean(axis=0),
            grads[rows],
            totals[rows],
            copula and copula.at(rows),
        )
        noise = functools.partial(sweep.noise, values, rows)
        return summarise(sample, given, grouped, values, noise, is_from_model=not departure)


def _estimator(estimator: Function, options: Any) -> tuple[Settings, Function | None]:
    """The settings; and the estimator as a function of f alone, unless it is lpjax's own."""
    if estimator in (lp_grad, lp_jacobian, lp_estimate):
        refuse(options, "sensitivity", "remember", "previous", "replications")
        return validate(options), None
    settings = validate({"on_failure": options.get("on_failure", "raise")})
    if "on_failure" not in keys.parameters(estimator):
        options = {name: value for name, value in options.items() if name != "on_failure"}
    return settings, lambda f: estimator(f, 0, False, **options)


def _values_and_gradients(sweep: Sweep) -> tuple[Values, np.ndarray, np.ndarray]:
    """The values; the rows that did not fail; and the gradients, which are zero in the others."""
    values = sweep.values()
    is_fine = np.isfinite(values.table).all(axis=1)
    _refuse_failures(sweep, is_fine)
    rows = np.flatnonzero(is_fine)
    found, problems = sweep.gradients(values, rows)
    is_fine[rows] = np.isfinite(found).all(axis=(1, 2, 3))
    if problems is not None:
        if not sweep.is_random:  # Without one of its directions, a complete design is biased.
            is_fine[rows] &= problems.dropped == 0
        if (shown := is_fine[rows] | problems.rounded_away).any():
            sweep.report(jax.tree.map(lambda each: each[shown], problems))
    _refuse_failures(sweep, is_fine)
    if not is_fine.all():
        warn(
            f"{_failures(sweep, is_fine)} Those points were dropped, so the measures describe the "
            f"other {is_fine.sum()}, and not the region in which f fails."
        )
    grads = np.zeros((len(is_fine), *found.shape[1:]))
    grads[is_fine] = found[is_fine[rows]]
    return values, np.flatnonzero(is_fine), grads


def _refuse_failures(sweep: Sweep, is_fine: np.ndarray) -> None:
    if is_fine.sum() < 2:
        raise ValueError(f"{_failures(sweep, is_fine)} A variance needs two points that are left.")
    if not (sweep.settings.drop or is_fine.all()):
        raise ValueError(
            f"{_failures(sweep, is_fine)} Pass `on_failure='drop'` to leave them out, or `bounds` "
            "if they are at a domain's edge."
        )


def _failures(sweep: Sweep, is_fine: np.ndarray) -> str:
    journal = sweep.f.journal if isinstance(sweep.f, Blackbox) else None
    error = journal.first_exception if journal and sweep.settings.drop else None
    return (
        f"f or its gradient is not finite at {np.sum(~is_fine)} of {len(is_fine)} `points`, first "
        f"at row {np.argmin(is_fine)}." + (f" The first exception was {error!r}." if error else "")
    )
