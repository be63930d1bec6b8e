import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Recorded, point, relative_error

from lpjax import lp_grad, stencil

POWERS = {"full": lambda L: range(L), "shifted": lambda L: range(1, L + 1)}
POWERS["odd"] = lambda L: range(1, 2 * L, 2)


@pytest.mark.parametrize("constraints", POWERS)
@pytest.mark.parametrize("L", [2, 3, 4, 5, 7, 9, 12, 15])
def test_default_stencils_meet_their_constraints_and_waste_nothing(L, constraints):
    found = stencil(L, constraints=constraints)
    assert len(found.nodes) == L and np.all(found.weights != 0)
    for r in POWERS[constraints](L):
        terms = found.weights * found.nodes**r
        assert abs(terms.sum() - (r == 1)) <= 1e-14 * np.abs(terms).sum()
    assert found.needs_baseline == (constraints != "full")
    assert found.order == (1 if constraints == "odd" else L)
    assert found.bias_order == (2 * L if constraints == "odd" else L + L % 2)


def test_textbook_weights():
    np.testing.assert_allclose(stencil(nodes=(-2, -1, 1, 2)).weights, np.array([1, -8, 8, -1]) / 12)
    np.testing.assert_allclose(stencil(nodes=(0, 1, 2)).weights, [-1.5, 2, -0.5])
    np.testing.assert_allclose(stencil(nodes=(1, 2), constraints="odd").weights, [4 / 3, -1 / 6])
    np.testing.assert_allclose(stencil(nodes=[0.5]).weights, [2])
    assert stencil(nodes=(-1, 1, 2)).weights[2] == 0


def f(x):
    return jnp.exp(x[0] + 0.5 * x[1] - 0.8 * x[2]) + jnp.sin(x[1])


@pytest.mark.parametrize(
    "chosen",
    [
        *map(stencil, (1, 2, 3, 4, 5)),
        stencil(3, constraints="shifted"),
        stencil(2, constraints="odd"),
    ],
    ids=lambda chosen: str(chosen.nodes.round(2)),
)
def test_measured_order(chosen, x64):
    x, steps = point(3), jnp.array([0.02, 0.01])
    coarse, fine = jax.jit(jax.vmap(lambda h: lp_grad(f, stencil=chosen, h=h)(x)))(steps)
    exact = jax.grad(f)(x)
    measured = np.log2(relative_error(coarse, exact) / relative_error(fine, exact))
    assert measured == pytest.approx(chosen.order, abs=0.15)


def test_measured_order_of_the_bias(x64):
    # In one dimension V = ±1, so the mean over directions is the mean of two estimates.
    odd = stencil(2, constraints="odd")
    mirrored = stencil(nodes=-odd.nodes, constraints="odd")

    def bias(h):
        return sum(lp_grad(jnp.exp, stencil=s, h=h)(0.0) for s in (odd, mirrored)) / 2 - 1

    assert np.log2(bias(0.1) / bias(0.05)) == pytest.approx(odd.bias_order, abs=0.1)


def test_baseline_costs_one_evaluation():
    recorded = Recorded(f)
    jax.jit(lp_grad(recorded, stencil=stencil(2, constraints="shifted")))(point(3))
    assert len(recorded.points) == 2 * 3 + 4 + 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nodes", {"nodes": (1, 1)}),
        ("nodes", {"nodes": (0,)}),
        ("nodes", {"nodes": (0, 1), "constraints": "shifted"}),
        ("nodes", {"nodes": (-1, 1), "constraints": "odd"}),
        ("nodes", {"nodes": (1, np.nan)}),
        ("nodes", {"nodes": ()}),
        ("nodes", {"nodes": "ab"}),
        ("L=3", {"L": 3, "nodes": (1, 2)}),
        ("L", {"L": 0}),
        ("constraints", {"constraints": "even"}),
    ],
)
def test_bad_input(name, options):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        stencil(**options)


def test_stencils_are_equal_if_their_nodes_and_weights_are():
    assert len({stencil(2), stencil(nodes=(-1, 1)), stencil(2, constraints="shifted")}) == 2
    assert (
        stencil(2).one_sided == stencil(2, constraints="shifted") != stencil(2, constraints="odd")
    )


@pytest.mark.parametrize("constraints", POWERS)
@pytest.mark.parametrize("L", [1, 2, 3, 4])
def test_the_error_constant_and_the_noise_gain_are_the_real_ones(L, constraints):
    chosen = stencil(L, constraints=constraints)
    difference = lambda values: (values[..., 1:] - values[..., :1]) @ chosen.weights
    t = 1e-2 * np.array([0, *chosen.nodes])
    error = difference(t ** (chosen.order + 1)) / 1e-2 ** (chosen.order + 1)
    assert abs(error) == pytest.approx(chosen.error_constant)
    noise = difference(np.random.default_rng(0).normal(size=(20_000, L + 1)))
    assert noise.std() == pytest.approx(chosen.noise_gain, rel=4 / 40_000**0.5)
