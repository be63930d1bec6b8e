"""The rule for the step, on its own: no pipeline, and NumPy as well as JAX."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import noisy

from lpjax._estimator.curvature import SECOND_DIFFERENCE
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE
from lpjax._steps import choice, next_row, regimes, table
from lpjax._steps.scales import RATIO, scales_of
from lpjax._steps.table import CENTRAL, ONE_SIDED, Precision, Rows

pytestmark = pytest.mark.filterwarnings("ignore:.* encountered in")

EPS = float(np.finfo(float).eps)
DOUBLE = Precision(EPS, EPS)
SLOPE = choice.SearchOptions(CENTRAL_DIFFERENCE, DOUBLE)
CURVATURE = choice.SearchOptions(SECOND_DIFFERENCE, DOUBLE)

COMPILED = jax.jit(choice.choose, static_argnums=0)


def rows_of(change, steps, nodes=CENTRAL):
    """`change` takes t, as (row, 1, 1), to f(x + t) − f(x), as (row, line, output)."""
    steps, nodes = (a[:, None, None] for a in np.broadcast_arrays(np.array(steps, float), nodes))
    return table.parabolas(steps, nodes, change(nodes * steps), change(steps))


def pairs_of(change, steps, nodes=CENTRAL, size=0.0):
    rows = rows_of(change, steps, nodes)
    return table.pairs_of(rows, np.full(1, size), np.zeros(rows.linear.shape[1]), DOUBLE)


def searched(f, x, options=SLOPE, xp=np):
    """The choice that ends a search, as numbers, and the steps that it tried."""
    centre, size, free = f(x), xp.full(1, abs(x), float), xp.full(1, np.inf, float)
    scales = scales_of(EPS, options.stencil.derivative, size, size, free, free, np.ones(1))
    rows = Rows(*[xp.full((next_row.MAX_ROWS, 1, 1), np.nan, float)] * 4)
    steps, level = [float(scales.start[0]) / RATIO], xp.full(1, abs(centre), float)
    while steps[-1] and len(steps) <= next_row.MAX_ROWS:
        row = rows_of(lambda t: np.full_like(t, f(x + t.item()) - centre), steps[-1:])
        rows = table.inserted(rows, Rows(*map(xp.asarray, row)), xp.ones(1, bool))
        pairs = table.pairs_of(rows, level, scales.position, DOUBLE)
        chosen = (choice.choose if xp is np else COMPILED)(options, pairs, scales, level)
        following = next_row.next_step(options, pairs, chosen, scales, level)
        steps.append(float((following if steps[1:] else scales.start)[0]))
    return choice.Choice(*(field.item() for field in chosen)), steps[:-1]


@pytest.mark.parametrize("nodes", [CENTRAL, ONE_SIDED, [CENTRAL, ONE_SIDED]])
@pytest.mark.parametrize("ratio", [3, RATIO, 300])
def test_two_rows_give_the_quartic(nodes, ratio):
    for terms in np.random.default_rng(0).normal(size=(5, 4)):
        pairs = pairs_of(np.polynomial.Polynomial([0, *terms]), [1 / ratio, 1], nodes)
        np.testing.assert_allclose(np.ravel(pairs.terms), terms, atol=1e-9)


@pytest.mark.parametrize("node", [CENTRAL, ONE_SIDED])
def test_the_misfit_of_noise_is_its_deviation(node):
    rng, count = np.random.default_rng(0), 20_000
    centre = rng.normal(size=(1, count, 1))
    pairs = pairs_of(lambda t: 3 * t + rng.normal(size=(2, count, 1)) - centre, [1e-3, 1], node)
    squares = pairs.misfit.ravel() ** 2
    assert abs(squares.mean() - 1) < 4 * squares.std() / count**0.5


def test_rows_stay_in_order():
    rows = Rows(*[np.full((5, 2, 1), np.nan)] * 4)
    for step in 3.0, 1.0, 4.0, 2.0:
        row = Rows(*(np.full((1, 2, 1), factor * step) for factor in (1, 2, 3, 4)))
        rows = table.inserted(rows, row, np.array([True, step != 1]))
    nan = np.nan
    np.testing.assert_array_equal(
        rows.quadratic[:, :, 0].T / 4, [[1, 2, 3, 4, nan], [2, 3, 4, nan, nan]]
    )


def test_the_step_is_the_textbook_optimum():
    pairs = pairs_of(lambda t: t + 5 * t**3, [0.01, 0.1])
    pairs = dataclasses.replace(pairs, noise=np.full((1, 1, 1), 1e-6))
    step, error = (a.item() for a in choice.balanced(CENTRAL_DIFFERENCE, pairs))
    grid = np.logspace(-4, -1, 10_000)
    assert step == pytest.approx(grid[np.argmin(1e-6 / 2**0.5 / grid + 5 * grid**2)], rel=1e-3)
    assert error == pytest.approx(np.hypot(1e-6 / 2**0.5 / step, 5 * step**2))


@pytest.mark.parametrize("level", [1e-12, 1e-8, 1e-4])
def test_the_noise_and_the_error_are_the_real_ones(level):
    found = [searched(noisy(np.exp, level, seed), 1.0)[0] for seed in range(60)]
    noise, steps, errors = np.transpose([(c.noise, c.step, c.error) for c in found])
    real = np.hypot(level / 2**0.5 / steps, np.e * (np.sinh(steps) / steps - 1))
    least = np.hypot(level / 2**0.5 / (grid := np.logspace(-6, 0, 999)), np.e * grid**2 / 6).min()
    assert 0.7 < np.median(noise / level) < 1.3 and 0.6 < np.median(errors / real) < 1.4
    assert np.median(real) < 1.5 * least


@pytest.mark.parametrize("options", [SLOPE, CURVATURE], ids=["slope", "curvature"])
@pytest.mark.parametrize("x", [0.0, 1e-30, 1e-13, 1e-3, 1.0, 1e4])
@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1.0])
def test_the_scale_is_found_wherever_x_is(scale, x, options):
    chosen, _ = searched(lambda y: np.exp(np.sin((y - x) / scale)), x, options)
    k = options.stencil.derivative
    assert chosen.slope * scale**k == pytest.approx(1, rel=2e-3)
    assert 1e-9 < chosen.step / scale < 0.1 and np.isnan(chosen.other_slope)


def test_shapes_are_told_apart():
    pairs = functools.partial(pairs_of, steps=RATIO ** np.arange(-6.0, -1), size=1.0)
    smooth, kinked = pairs(np.expm1), pairs(lambda t: np.expm1(t) + 0.3 * abs(t))
    levelled = pairs(lambda t: np.expm1(t) + 1e-5 * np.tanh(1e9 * t))
    assert regimes.kink(kinked) == pytest.approx(0.3, rel=0.05) and not regimes.saturates(kinked)
    assert regimes.saturates(levelled) and not regimes.kink(levelled)
    assert not regimes.saturates(smooth) and not regimes.kink(smooth)


def test_which_of_two_slopes_is_believed():
    rounded, _ = searched(lambda x: x + round(2 * x, 4), 0.70001)
    assert (rounded.slope, rounded.other_slope) == pytest.approx((3, 1), rel=2e-3)
    saturating, _ = searched(lambda x: x + 1e-7 * np.tanh(x / 1e-8), 0.0)
    assert (saturating.slope, saturating.other_slope) == pytest.approx((11, 1), rel=2e-3)
    for f, slope in [
        (lambda x: x + np.sin(1e3 * (x - 1)) / 100, 11),
        (lambda x: x + 2 * max(x - 1 - 1e-5, 0), 1),
        (lambda x: x + 1e10 * (x > 1 + 1e-5), 1),
    ]:
        chosen, _ = searched(f, 1.0)
        assert chosen.slope == pytest.approx(slope, rel=1e-3) and np.isnan(chosen.other_slope)


@pytest.mark.parametrize("x", [1e-3, 0.3, 50.0])
def test_the_search_leaves_x_only_if_nothing_nearer_shows_a_slope(x):
    for seed in range(10):
        assert max(searched(noisy(lambda y: y / x, 1e-2, seed), x)[1]) <= x / 2
        chosen, steps = searched(noisy(lambda y: y / x / 100, 1e-2, seed), x)
        assert max(steps) > 10 * x and chosen.slope * x == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(
    "f", [lambda x: np.sin(x - 0.7), lambda x: round(np.sin(x), 5) + x, lambda x: abs(x - 0.7)]
)
def test_numpy_and_jax_agree(f, x64):
    (ours, steps), (theirs, same) = (searched(f, 0.7, xp=xp) for xp in (np, jnp))
    np.testing.assert_allclose(steps, same, rtol=1e-12)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-13)
