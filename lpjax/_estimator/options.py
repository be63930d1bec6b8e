"""The options that every estimator takes, and their validation."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from lpjax._base import checks, containers, keys
from lpjax._base.arguments import Call
from lpjax._base.flat_call import FlatCall
from lpjax._base.types import AnyArray, Function, PyTree, pytree, static
from lpjax._evaluation import bounds, domain
from lpjax._evaluation.jax_objective import JaxObjective
from lpjax._evaluation.objective import Objective, Replicas
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE, Stencil, stencil
from lpjax._host.host_objective import HostObjective
from lpjax._steps.checked import Checked
from lpjax._steps.memory import Memory
from lpjax._steps.replicated import Replicated
from lpjax._steps.searched import Guarded, Searched
from lpjax._steps.step import Fixed, Given, Step
from lpjax.directions import Design, Directions, sphere
from lpjax.directions._coordinates import is_separate
from lpjax.directions._structured import Structured

Front = TypeVar("Front", bound=Function)


class Options(TypedDict, total=False):
    """The keyword options of `lp_grad` and of every other estimator.

    Attributes:
        p: A number from 1 to infinity, for directions from the ℓp sphere; short for
            `directions=lpjax.directions.sphere(p)`.
        L: Evaluations per direction; 2 unless `stencil` says otherwise.
        N: The number of directions. By default the fewest that determine the gradient: d, or
            d + 1 for L = 1.
        h: The step. Each coordinate moves by h·σ, as a root mean square over the directions. It
            is a positive scalar, or a pytree prefix of the argument whose arrays give a step for
            each coordinate, and it may be traced. By default it follows from the dtype and x. If
            the directions determine the gradient, each entry is then checked, and a better step
            is searched for where the check fails. `"fixed"` never checks, and `"adaptive"` always
            searches.
        sigma: The σ in h·σ; 1 by default.
        directions: A kind of directions from `lpjax.directions`. The default is `structured()`,
            except that one coordinate moves at a time if all of these hold: N determines the
            gradient, `h` is not a number, and f is a blackbox or x is float64 or d is at most 32.
        stencil: The result of `lpjax.stencil`; `stencil(L)` by default.
        batch_size: Directions evaluated at once. It changes memory and speed, never the
            directions. By default it is chosen from d. Under `jit`, a last batch is padded.
        bounds: `(low, high)`, each None, a scalar or a pytree prefix of the argument; or SciPy's
            `Bounds` or list of (min, max) pairs. f is never evaluated outside.
            A coordinate with equal bounds has gradient 0.
        on_failure: With `"raise"`, the default, an exception in a `blackbox` reaches the caller
            and a non-finite value gives NaN. `"drop"` leaves such directions out, and says so.
        mesh: A `jax.sharding.Mesh` over whose devices the directions are divided.
        sparsity: The approximate number of significant entries of the gradient, which is then
            recovered by compressed sensing from N ≪ d directions.
        remember: Whether to keep the steps that a search has found for the next call, which then
            searches only if its check fails. It serves eager calls, and a blackbox under `jit`.
        previous: An `Estimate` from a nearby point, whose steps are used in the same way. The
            call stays a pure function, so this serves under `jit` and `scan`.
        replications: For a random f with a `key` parameter: the derivative is then that of its
            mean, from this many keys for each direction, at about twice as many evaluations.
            Without `h`, some of those choose each input's step. With N < d, other directions,
            `h="fixed"` or under 16 replications, an input moves by a tenth of its size.
        rtol: With `replications`, an input takes no more keys once it has this relative error.
    """

    p: float | None
    L: int | None
    N: int | None
    h: PyTree
    sigma: ArrayLike
    directions: Directions | None
    stencil: Stencil | None
    batch_size: int | None
    bounds: PyTree
    on_failure: Literal["raise", "drop"]
    mesh: Mesh | None
    sparsity: int | None
    remember: bool
    previous: Any
    replications: int | None
    rtol: float | None


_checked = functools.cache(Checked)
_DEFAULTS = dict.fromkeys(Options.__annotations__) | {"sigma": 1.0, "on_failure": "raise"}
_DEFAULTS["remember"] = False


@pytree
class Settings:
    """Validated options, with shorthands expanded. Those that may be traced are its leaves."""

    step: Step | None
    sigma: ArrayLike
    bounds: PyTree
    previous: Memory | None
    remember: bool = static()
    directions: Directions | None = static()
    stencil: Stencil = static()
    N: int | None = static()
    batch_size: int | None = static()
    drop: bool = static()
    mesh: Mesh | None = static()
    sparsity: int | None = static()
    replications: int | None = static()
    rtol: float | None = static()
    # Whether `lp_transform` has taken `h` from the sizes of the parameters.
    is_training: bool = static(default=False)

    @property
    def h(self) -> PyTree:
        """The step, if the user gave one; else None."""
        return None if self.step is None else self.step.h

    @property
    def has_memory(self) -> bool:
        return self.remember or self.previous is not None

    @property
    def ignores_leaves(self) -> bool:
        """Whether the estimate depends on x's coordinates alone, not on where its leaves end."""
        one_step = self.h is None or (jax.tree_util.all_leaves([self.h]) and not np.ndim(self.h))
        directions_do = getattr(self.directions, "ignores_leaves", self.directions is None)
        return one_step and self.bounds is None and self.replications is None and directions_do

    def step_for(self, design: Design) -> Step:
        if design.request.layout.d == 0:
            return Fixed()
        if self.replications:
            checks.check_directions(design.request.N * self.replications, "N × replications")
            has_pilot = self.step is None or self.step.searches
            options = self.replications, self.rtol, self.drop, has_pilot, self.is_training
            return Replicated(*options, self.h)
        if not design.relative_mse and (self.step is None or self.step.searches):
            return _checked(self.drop, searches_all=self.step is not None)
        if self.step is not None:
            return self.step
        return Fixed() if self.bounds is None else Guarded()

    def objective(self, call: Call, step: Step | None = None) -> Objective:
        """f, ready to be evaluated at `step`; without one, at x alone."""
        trusts_eps, readings = step is not None and step.trusts_eps, bounds.read(call, self.bounds)
        replicas = None
        if self.replications:
            replicas = Replicas(keys.slot_of(call.f, call.arguments), self.replications, self.drop)
        if not call.on_host:
            return JaxObjective(
                call,
                domain.around(call, readings),
                self.batch_size,
                self.mesh,
                replicas,
                trusts_eps=trusts_eps,
                is_step_automatic=step is not None and step.h is None,
            )
        if self.mesh is not None:
            raise ValueError(
                "`mesh` divides work among JAX devices, but a blackbox runs on the host. Leave "
                "out `mesh`, and pass `executor` to `blackbox` instead."
            )
        stack_size = self.batch_size and self.batch_size * len(self.stencil)
        return HostObjective(
            cast(FlatCall, call),
            readings,
            stack_size,
            replicas,
            drops=self.drop,
            trusts_eps=trusts_eps,
        )

    @property
    def one_point(self) -> bool:
        """Whether an estimate has a single value of f, and so needs one from an earlier call."""
        return len(self.stencil) == 1 and self.N == 1


def validate(options: Options, *, allows_one_point: bool = False) -> Settings:
    """Checks `options`. Only a front that remembers earlier values can work from one point."""
    for name in options.keys() - _DEFAULTS.keys():
        if name in ("key", "guess"):
            raise TypeError(f"`{name}` belongs to the call: write `lp_grad(f)(x, {name}={name})`.")
        raise TypeError(f"There is no option `{name}`. The options are {', '.join(_DEFAULTS)}.")
    given: dict[str, Any] = _DEFAULTS | dict(options)
    for name in ("L", "N", "batch_size", "sparsity", "replications"):
        if given[name] is not None:
            given[name] = checks.positive_int(name, given[name])
    checks.check_directions(given["N"] or 0, "N")
    checks.check_directions(given["replications"] or 0, "replications")
    checks.one_of("on_failure", given["on_failure"], "raise", "drop")
    checks.one_of("remember", given["remember"], False, True)
    if np.ndim(given["sigma"]):
        raise ValueError("`sigma` must be a scalar. Give per-coordinate steps through `h`.")
    _check_positive("sigma", given["sigma"])
    mesh = given["mesh"]
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a jax.sharding.Mesh, got {mesh!r}. "
            "Pass e.g. `mesh=jax.make_mesh((jax.device_count(),), ('directions',))`."
        )

    settings = Settings(
        directions=_directions(given["p"], given["directions"], given["sparsity"]),
        stencil=_chosen_stencil(given["L"], given["stencil"]),
        drop=given["on_failure"] == "drop",
        N=given["N"],
        step=_step(given["h"]),
        sigma=given["sigma"],
        batch_size=given["batch_size"],
        bounds=bounds.checked(given["bounds"]),
        mesh=mesh,
        sparsity=given["sparsity"],
        remember=given["remember"],
        previous=_memory_of(given["previous"], given["remember"]),
        replications=given["replications"],
        rtol=_tolerance(given["rtol"], given["replications"]),
    )
    if settings.replications and settings.stencil != CENTRAL_DIFFERENCE:
        raise ValueError(
            "`replications` takes central differences, whose two ends share a key. Leave out `L` "
            "and `stencil`."
        )
    if settings.one_point and not allows_one_point:
        raise ValueError(
            "`L=1` with `N=1` leaves no second value to compare with, so the estimate would be "
            "zero. Pass `L=2` or `N=2`; lp_transform can compare with earlier steps instead."
        )
    return settings


def refuse_directions(options: Mapping[str, Any], because: str, *also: str) -> None:
    """Raises for options that choose directions. Those of an earlier `Estimate` are let pass."""
    for name in ("p", "N", "directions", "sparsity", *also):
        if options.get(name) is not None and not is_separate(options[name]):
            raise TypeError(f"`{name}` does not apply, because {because}. Leave it out.")


def refuse(options: Mapping[str, Any], front: str, *names: str) -> None:
    for name in names:
        if options.get(name) is not None and options[name] is not False:
            raise TypeError(f"`{name}` does not apply to `{front}`. Leave it out.")


def _tolerance(rtol: Any, replications: int | None) -> float | None:
    if rtol is None:
        return None
    if replications is None:
        raise ValueError("`rtol` says when to stop a mean over keys. Add e.g. `replications=4096`.")
    if checks.is_traced(rtol) or np.ndim(rtol):
        raise TypeError(f"`rtol` must be one static number, got {rtol!r}. Pass e.g. `rtol=0.01`.")
    _check_positive("rtol", rtol)
    return float(rtol)


def _memory_of(previous: Any, remember: bool) -> Memory | None:
    if previous is None:
        return None
    if remember:
        raise ValueError("`previous` conflicts with `remember=True`. Pass only one of them.")
    if not hasattr(previous, "memory"):
        raise TypeError(
            f"`previous` must be an Estimate, got {type(previous).__name__}. Pass the whole result "
            "of `lp_estimate`, or None for the first call."
        )
    return previous.memory


def _directions(
    p: float | None, directions: Directions | None, sparsity: int | None
) -> Directions | None:
    if p is not None:
        if directions is not None:
            raise ValueError(
                "`p` conflicts with `directions`: it is short for "
                "`directions=lpjax.directions.sphere(p)`. Pass only one of them."
            )
        directions = sphere(p)
    if not isinstance(directions, Directions | None):
        raise TypeError(
            f"`directions` must have a `draw` method, got {directions!r}. Pass e.g. "
            "`lpjax.directions.signs()`, or `lpjax.directions.from_sampler(sampler)`."
        )
    if sparsity is None:
        return directions
    if not isinstance(directions, Structured | None):
        raise ValueError(
            "`sparsity` needs the fast transform of the default directions. "
            "Leave out `p` and `directions`."
        )
    return Structured(always_hartley=True)


def _chosen_stencil(L: int | None, given: Stencil | None) -> Stencil:
    if given is None:
        return stencil(L)
    if not isinstance(given, Stencil):
        raise TypeError(
            f"`stencil` must come from lpjax.stencil, got {given!r}. "
            "Pass e.g. `stencil=lpjax.stencil(nodes=(-1, 1))`."
        )
    if L not in (None, len(given)):
        raise ValueError(f"`L={L}` conflicts with a `stencil` of {len(given)} nodes. Drop `L`.")
    return given


def _step(h: PyTree) -> Step | None:
    if h is None:
        return None
    if isinstance(h, str):
        checks.one_of("h", h, "adaptive", "fixed")
        return Searched() if h == "adaptive" else Fixed()
    for leaf in jax.tree.leaves(containers.as_pytree(h)):
        _check_positive("h", leaf)
    return Given(h)


def _check_positive(name: str, value: ArrayLike) -> None:
    array: AnyArray = value if checks.is_traced(value) else np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise TypeError(f"`{name}` must hold real numbers, got {value!r}. Pass e.g. `{name}=1e-3`.")
    if checks.known_true(~((array > 0) & (array < np.inf))):
        raise ValueError(
            f"`{name}` must be positive and finite, got {value}. Pass e.g. `{name}=1e-3`, or "
            "leave it out."
        )


def lists_options(front: Front) -> Front:
    """Spells out `**options` in a signature, for `help` and for `optax.inject_hyperparams`."""
    signature = inspect.signature(front)
    *own, _ = signature.parameters.values()
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in _DEFAULTS.items()
    ]
    front.__dict__["__signature__"] = signature.replace(parameters=own + options)
    return front
