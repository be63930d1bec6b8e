"""What the error bar and the status of `lp_estimate` say at kinks and at exact zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lpjax import lp_estimate


@pytest.mark.each_value_once
@pytest.mark.parametrize(("slope", "level"), [(0, 0), (0, 100), (3, 0), (30, 1)])
def test_the_bar_at_a_kink_is_about_half_its_jump(slope, level, dtype):
    found = lp_estimate(lambda x: abs(x) + slope * x + level)(jnp.zeros((), dtype))
    assert found.status == "not smooth" and abs(found.grad - slope) < 0.1
    assert 0.5 <= found.error <= 1.5


@pytest.mark.parametrize("f", [jnp.max, lambda x: jnp.sin(x[0]) + 5, lambda x: x[0] ** 3])
def test_the_bar_on_an_exact_zero_is_near_the_rounding_of_f(f, dtype):
    found = lp_estimate(f)(jnp.array([2.0, 1.0, 0.0], dtype))
    assert found.status == "ok" and not found.grad[1:].any()
    assert (found.error[1:] < 5 * np.finfo(dtype).eps * found.value).all()


def test_estimates_with_and_without_a_key_have_one_structure():
    x = jnp.ones(2)
    plain, keyed = lp_estimate(jnp.sum)(x), lp_estimate(lambda x, key: x.sum())(x, key=0)
    assert jax.tree.structure(plain) == jax.tree.structure(keyed)
    assert "one sample" in repr(keyed) and "one sample" not in repr(plain)
