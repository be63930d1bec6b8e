"""A `Batched` array gives each member what NumPy gives it alone."""

import numpy as np
import pytest

from lpjax._base import batch
from lpjax._base.namespace import complex_of, first_where, scattered

PLAIN = np.arange(12.0).reshape(3, 4) - 5


def in_place(a, b):
    total = PLAIN.copy()
    total += a
    a *= b
    return total + a


OPERATIONS = {
    "broadcasting": lambda a, b: PLAIN[:, :1] * b + a / 2 - np.float64(1),
    "in place": in_place,
    "where": lambda a, b: np.where(b > 0, PLAIN, a[:, :1]),
    "clip": lambda a, b: np.clip(a, -abs(b), 0.5),
    "whole reduction": lambda a, b: a.max() + np.sum(b) + (a > 0).any(),
    "last axis": lambda a, b: a.min(axis=-1, keepdims=True) + np.mean(a, 0),
    "masked reduction": lambda a, b: np.max(a, axis=0, where=PLAIN > 0, initial=-9),
    "ufunc methods": lambda a, b: np.maximum.accumulate(a, axis=0) + np.hypot.reduce(a, axis=None),
    "indexing": lambda a, b: a[..., 1:3][[2, 0], None] + b[-1],
    "shapes": lambda a, b: a.T.reshape(2, -1).swapaxes(0, -1).ravel(),
    "joining": lambda a, b: np.stack([np.concatenate([a, PLAIN], axis=-1)[0, 2:6], b], axis=-1),
    "broadcast_to": lambda a, b: np.broadcast_to(b, (2, 4)),
    "own index": lambda a, b: batch.take(a, np.argmax(b[:3])) + batch.take(PLAIN, 1 * (b > 0))[0],
    "no rule": lambda a, b: np.linalg.eigh(a @ a.T)[0] + np.diag(a),
    "scatter": lambda a, b: scattered("min", 9, (3,), np.array([0, 0, 2, 2]), b),
    "complex": lambda a, b: complex_of(b, a[0]),
    "first_where": lambda a, b: first_where([b > 0.5, a > 0], [PLAIN, a]),
}


@pytest.mark.parametrize("count", [0, 1, 3, 4])
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_member_gets_its_own_result(name, count):
    rng, operation = np.random.default_rng(0), OPERATIONS[name]
    a, b = rng.normal(size=(4, 3, 4)), rng.normal(size=(4, 4))
    alone = np.array([operation(a[n].copy(), b[n]) for n in range(4)])
    before = a.copy()
    together = operation(batch.from_rows(a[:count]), batch.from_rows(b[:count]))
    np.testing.assert_allclose(batch.as_rows(together, count), alone[:count], 1e-12, strict=True)
    np.testing.assert_array_equal(a, before)


def test_python_cannot_branch_on_a_batch():
    with pytest.raises(TypeError, match="no single value"):
        bool(batch.from_rows(np.ones(3)))


def test_members_that_need_nothing_are_spared():
    seen, state = [], batch.from_rows(np.arange(4.0))
    new = batch.only_where(state > 1, lambda a: seen.append(a.stacked) or 10 * a, state)
    assert seen[0].tolist() == [2, 3] and new.stacked.tolist() == [0, 1, 20, 30]
