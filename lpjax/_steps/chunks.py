"""The check and the search of a large Jacobian in a compiled program, a part at a time.

A walk takes over twenty arrays of the Jacobian's size, which a program reserves whether or not it
searches.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.passes import Sample
from lpjax._steps import check, drivers
from lpjax._steps.check import Rules, Verdict
from lpjax._steps.ladder import Ladder
from lpjax._steps.reading import Reading, read

# The entries from which a Jacobian counts as large, and those of one chunk.
_LARGE, _CHUNK = 2**17, 2**14


def are_needed(objective: Objective) -> bool:
    return objective.is_compiled and objective.call.layout.d * objective.output_size > _LARGE


def verdict_by_outputs(verdict: Callable[..., Verdict], sample: Sample, of_line: Array) -> Verdict:
    """`verdict` for a few outputs at a time, without its slopes. Each few are spread over all."""
    N, count = sample.slopes.shape
    chunks = -(-count // max(_CHUNK // N, 1))

    def some(first: Array) -> Verdict:
        outputs = jnp.minimum(first + np.arange(0, count, chunks, dtype=np.int32), count - 1)
        arrays = sample.values[:, :, outputs], sample.slopes[:, outputs], sample.centre[outputs]
        part = sample._replace(values=arrays[0], slopes=arrays[1], centre=arrays[2])
        return verdict(part, of_line[:, :, outputs])._replace(slope=None)

    _, size, codes, _ = loops.map_each(some, jnp.arange(chunks, dtype=np.int32))
    return Verdict(None, size.T.reshape(1, -1)[:, :count], codes.max(axis=0))


def search_by_inputs(
    objective: Objective,
    rules: Rules,
    ladder: Ladder,
    move: Array,
    sample: Sample,
    found: Verdict,
) -> tuple[Reading, Array]:
    d, size = ladder.layout.d, max(_CHUNK // objective.output_size, 1)

    def search(axes: Array) -> tuple[Reading, AnyArray]:
        some = ladder.only(axes)
        own = Verdict(0 * found.size * move[axes], found.size, found.code[axes])
        walk = check.first_walk(rules._replace(is_rung=False), some, move[axes], sample, own)
        walk, spent = drivers.run(objective, walk, some)
        return read(some, walk, rules.tolerance.gain < 1), spent

    chunks = jnp.minimum(jnp.arange(-(-d // size) * size, dtype=np.int32), d - 1).reshape(-1, size)
    readings, spent = loops.map_each(search, chunks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:d], readings), spent.sum(
        dtype=np.int32
    )
