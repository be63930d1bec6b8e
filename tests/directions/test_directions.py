"""One contract for every kind of directions, then what is special to each."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import Recorded, assert_mean, further, keys, over_keys, point, relative_error, wavy

from lpjax import directions, lp_grad
from lpjax.directions._structured import Structured

KEY = jax.random.key(0)


def laplace(key, d, dtype):
    return jax.random.laplace(key, (d,), dtype) / 2**0.5


COMPLETE = {
    "structured": directions.structured(),
    "coordinates": directions.coordinates(),
    "orthogonal sphere": directions.sphere(1, orthogonal=True),
}
KINDS = COMPLETE | {
    "sphere": directions.sphere(5, orthogonal=False),
    "ball": directions.ball(1.5, radius="uniform", orthogonal=False),
    "cube": directions.independent(np.inf, orthogonal=False),
    "signs": directions.signs(),
    "user": directions.from_sampler(laplace),
}


def request(N, d, dtype=np.float32, centred=False):
    return directions.Request(N, directions.Layout(((d,),), (None,)), np.dtype(dtype), centred)


def matrix(kind, *args, **kwargs):
    wanted = request(*args, **kwargs)
    rows = jax.jit(lambda: jax.vmap(kind.draw(KEY, wanted).row)(jnp.arange(wanted.N)))
    return np.asarray(rows()[0], float)


@pytest.mark.each_value_once
@pytest.mark.parametrize("L", [1, 2])
@pytest.mark.parametrize("name", KINDS)
def test_unbiased_at_any_step_with_the_stated_error(name, L):
    a, N = point(7), 3

    def estimate(key, h):
        return lp_grad(lambda x: a @ x, directions=KINDS[name], N=N, L=L, h=h)(0 * a, key=key)

    steps = jnp.tile(jnp.array([1e-3, 0.1, 2]), 6000)
    estimates = np.asarray(jax.jit(jax.vmap(estimate))(keys(len(steps)), steps))
    for start in range(3):
        assert_mean(estimates[start::3], a)
    errors = np.sum((estimates - np.asarray(a)) ** 2, axis=1) / float(a @ a)
    stated = KINDS[name].draw(KEY, request(N, 7, centred=L == 1)).relative_mse
    if name == "user" or (L == 1 and name not in COMPLETE):  # Stated only roughly.
        assert 0.6 < errors.mean() / stated < 1.6
    else:
        assert_mean(errors, stated)


@pytest.mark.each_value_once
@pytest.mark.parametrize(("L", "N"), [(2, 6), (2, 17), (1, 7), (1, 17)])
@pytest.mark.parametrize("name", COMPLETE)
def test_enough_orthogonal_directions_are_exact_without_a_key(name, L, N, x64):
    a = point(6)
    grad = lp_grad(lambda x: a @ x + 5, directions=COMPLETE[name], L=L, N=N, h=0.5)
    assert relative_error(jax.jit(grad)(a), a) < 1e-13


@pytest.mark.parametrize("name", ["structured", "coordinates", "sphere", "signs"])
def test_a_coordinate_moves_by_h_sigma(name):
    f = Recorded(jnp.sum)
    jax.jit(lp_grad(f, directions=KINDS[name], N=8, h=0.5, sigma=0.1))(jnp.zeros(400), key=KEY)
    assert np.sqrt(np.mean(f.points**2)) == pytest.approx(0.05, rel=0.02)


@pytest.mark.parametrize(
    ("d", "N", "p"),
    [
        (5, 4, None),
        (1025, 51, None),
        (5, 4, 1),
        (65, 3, 7),
        *further((65, 3, None), (100, 50, None), (260, 13, None), (100, 50, 7), (260, 13, 1)),
    ],
)
def test_few_directions_are_near_the_floor(d, N, p):
    a = point(d)
    estimates = over_keys(lp_grad(lambda x: a @ x, p=p, N=N, h=1.0), 0 * a, 20_000 // N)
    assert_mean(estimates, a, sigmas=5)
    errors = np.sum((estimates - np.asarray(a)) ** 2, axis=1) / float(a @ a)
    assert errors.mean() == pytest.approx(d / N - 1, rel=0.1)


@pytest.mark.each_value_once
@pytest.mark.parametrize(
    ("N", "d"), [(1, 1), (97, 97), (30, 97), (150, 97), (8, 1024), (9, 100_003)]
)
def test_structured_rows_are_orthogonal(N, d, dtype):
    V = matrix(Structured(always_hartley=d > 50_000), N, d, dtype)
    gram = V @ V.T / d if d >= N else V.T @ V / N
    np.testing.assert_allclose(gram, np.eye(min(N, d)), atol=20 * np.finfo(dtype).eps)


def test_explicit_p_lies_on_that_sphere(dtype):
    f = Recorded(jnp.sum)
    jax.jit(lp_grad(f, p=3, N=4, h=1.0))(jnp.zeros(200), key=KEY)
    norms = np.linalg.norm(f.points.astype(float), 3, axis=1)
    np.testing.assert_allclose(norms, norms[0], rtol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("p", [1, 4])
def test_sampled_directions_have_their_laws(p, dtype):
    d, N = 5, 20_000
    V = matrix(directions.sphere(p, radius="uniform", orthogonal=False), N, d, dtype)
    radii = np.linalg.norm(V, p, axis=1)
    assert stats.kstest(radii / radii.max(), "uniform").pvalue > 1e-3
    assert stats.kstest(np.abs(V[:, 2] / radii) ** p, stats.beta(1 / p, 4 / p).cdf).pvalue > 1e-3
    assert_mean((V[:, :, None] * V[:, None]).reshape(N, -1), np.eye(d).ravel())


def test_neighbouring_coordinates_are_independent():
    (v,) = matrix(directions.independent(2), 1, 400_000)
    assert stats.kstest(v, "norm").pvalue > 1e-3
    for lag in 1, 2, 256, 65_536:
        assert_mean(v[lag:] * v[:-lag], 0)
        assert_mean(v[lag:] ** 2 * v[:-lag] ** 2, 1)


def test_uniform_radius_costs_nine_fifths():
    def mse(radius):
        return directions.sphere(2, radius=radius).draw(KEY, request(1, 100)).relative_mse

    assert (mse("fixed"), mse("uniform")) == pytest.approx((99, 179))


@pytest.mark.parametrize("options", [{"N": 2}, {"N": 30}, {"N": 2, "p": 3}])
def test_directions_do_not_depend_on_the_division_into_leaves(options, x64):
    x = point(60)
    whole = jax.jit(lp_grad(wavy, **options))(x, key=KEY)
    joined = lambda tree: wavy(jnp.concatenate([leaf.ravel() for leaf in tree]))
    parts = jax.jit(lp_grad(joined, **options))([x[:24].reshape(2, 3, 4), x[24:]], key=KEY)
    assert relative_error(parts, whole) < 1e-8


def test_a_design_of_ones_own():
    @dataclasses.dataclass(frozen=True)
    class Rotated(directions.Design):
        relative_mse = 0.0

        def row(self, i):
            return self.request.layout.split(jnp.array([[1.0, 1.0], [1.0, -1.0]])[i])

    class Diagonals:
        def draw(self, key, request):
            return Rotated(request)

    x = point(2)
    assert relative_error(lp_grad(wavy, directions=Diagonals())(x), jax.grad(wavy)(x)) < 1e-3


def test_more_directions_than_dimensions_keep_helping_a_step_function():
    f = lambda x: x[0] + 2 * x[1] > 0.3
    few, many = (over_keys(lp_grad(f, N=N, h=1.0), jnp.zeros(2), 200) for N in (8, 512))
    assert np.all(many.std(axis=0) < few.std(axis=0) / 3)


def test_bad_input():
    with pytest.raises(ValueError, match="`radius`"):
        directions.sphere(2, radius="random")
    with pytest.raises(ValueError, match="`orthogonal`"):
        directions.ball(2, orthogonal="yes")
    with pytest.raises(ValueError, match="`sampler` returned shape"):
        wrong = directions.from_sampler(lambda key, d, dtype: jnp.ones((d, d)))
        lp_grad(jnp.sum, directions=wrong)(jnp.ones(2), key=KEY)
    with pytest.raises(ValueError, match="limit of 67,108,864"):
        lp_grad(jnp.sum, p=2)(jnp.ones(100_000))


@pytest.mark.parametrize("orthogonal", [False, True])
def test_a_sampler_is_compiled_once_and_then_freed(orthogonal, caplog):
    def sampler(key, d, dtype):
        return laplace(key, d, dtype)

    def estimate(sampler, run=lambda grad: grad):
        kind = directions.from_sampler(sampler, orthogonal=orthogonal)
        return run(lp_grad(wavy, N=3, directions=kind))(point(7), key=KEY)

    with jax.log_compiles():
        first = estimate(sampler)
        assert "Compiling" in caplog.text
        caplog.clear()
        np.testing.assert_array_equal(estimate(sampler), first)
        assert "Compiling" not in caplog.text
    assert relative_error(estimate(sampler, jax.jit), first) < 1e-3
    alive = weakref.ref(sampler)
    del sampler
    caplog.clear()
    gc.collect()
    assert alive() is None


def test_a_sampler_need_not_be_hashable():
    @dataclasses.dataclass
    class Sampler:
        law: list

        def __call__(self, *args):
            return self.law[0](*args)

    kinds = map(directions.from_sampler, (Sampler([laplace]), laplace))
    np.testing.assert_array_equal(
        *(lp_grad(wavy, N=3, directions=kind)(point(7), key=KEY) for kind in kinds)
    )
