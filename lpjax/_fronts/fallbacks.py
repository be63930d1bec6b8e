"""Which weights lose the speed of low-rank directions, and why."""

from collections.abc import Callable, Sequence
from typing import Unpack

import jax

from lpjax._base.arguments import Call
from lpjax._base.types import Function, Key, PyTree
from lpjax._estimator import pipeline
from lpjax._estimator.options import Options, lists_options, validate
from lpjax._fronts.wrapper import front
from lpjax.directions import low_rank
from lpjax.directions._low_rank import is_factored

_NOT_LOW_RANK = "formed for a blackbox, `bounds`, or an `h` for each entry"


@lists_options
def fallbacks(
    f: Function,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., dict[str, str]]:
    """Lists the matrices that `directions.low_rank` has to form for each evaluation of f.

    Forming a perturbed matrix costs speed and memory, but never accuracy. The arguments are those
    of `lp_grad`. f is traced, but not run.

    Returns:
        A function of f's arguments. It gives a dict from the name of each such leaf to the reason.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> loss = lambda w: (jnp.ones(4) @ w["in"] @ jnp.tanh(w["out"])).sum()
        >>> lpjax.fallbacks(loss)({"in": jnp.ones((4, 4)), "out": jnp.ones((4, 4))})
        {"x['out']": 'formed for lack of a rule for `tanh`'}
    """
    defaults: Options = {"directions": low_rank(), "N": 2}
    settings = validate(defaults | options)

    def report(call: Call, key: Key | None, guess: PyTree) -> dict[str, str]:
        reasons = dict.fromkeys(range(len(call.x)), _NOT_LOW_RANK) if call.on_host else {}

        def trace() -> None:
            run = pipeline.Job.of(call, settings, pipeline.draw(call, settings, 0)).run()
            reasons.update({n: _NOT_LOW_RANK for n, a in enumerate(run.sample.step) if a.ndim})
            reasons.update(run.objective.fallbacks)

        if not call.on_host:
            jax.eval_shape(trace)
        layout, name = call.layout, call.names(whole_leaves=True)
        matrices = (number for number in sorted(reasons) if is_factored(layout.shapes[number]))
        return {name(layout.starts[number]): reasons[number] for number in matrices}

    return front(f, argnums, has_aux, report, scalar=False)
