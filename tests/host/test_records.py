"""A dataclass reaches fn as it was given, at every point, or is refused with the reason."""

import dataclasses
import functools
import uuid
from dataclasses import InitVar, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate

from lpjax import blackbox, lp_grad, lp_value_and_grad


def changed(record, **attributes):
    for name, value in attributes.items():
        object.__setattr__(record, name, value)
    return record


def with_default(**options):
    @dataclass(**options)
    class Scaled:
        a: float
        k: float = field(init=False, default=1.0)

    return Scaled


Scaled = with_default()
Registered = jax.tree_util.register_dataclass(with_default(), ["a"], [])


@dataclass
class Derived:
    a: float
    k: float = field(init=False)
    unit: float = field(init=False, default=1.0)
    stamp: str = field(init=False, default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self):
        self.k = self.a**2
        self.spline = scipy.interpolate.CubicSpline([0, 1], [0, self.a])


@dataclass
class Lazy:
    a: float

    @functools.cached_property
    def k(self):
        return self.a**2


@dataclass
class Remembers:
    a: float
    stored: float | None = field(init=False, default=None)

    @property
    def k(self):
        self.stored = self.stored or self.a**2
        return self.stored


@dataclass
class Doubles:
    a: float
    k: float = field(init=False, default=1.0)

    def __post_init__(self):
        self.a = 2 * self.a


@dataclass
class Seeded:
    a: float
    seed: InitVar[float]

    def __post_init__(self, seed):
        self.k = seed


def product(p):
    return p.k * p.a


# x, f, and the slope of f in a, at a = 2.
SERVED = {
    "set": (changed(Scaled(2.0), k=10.0), product, 10),
    "slots": (changed(with_default(slots=True, frozen=True)(2.0), k=10.0), product, 10),
    "registered": (changed(Registered(2.0), k=10.0), product, 10),
    "derived": (changed(Derived(2.0), unit=5.0), lambda p: p.unit * product(p), 60),
    "object": (Derived(2.0), lambda p: p.spline(0.5) * len(p.stamp), 16),
    "label": (changed(Scaled(2.0), label="abc"), lambda p: len(p.label) * p.a, 3),
    "cached": (Lazy(2.0), product, 12),
}


@pytest.mark.parametrize("name", SERVED)
def test_values_and_slopes_are_those_of_fn(name):
    x, fn, slope = SERVED[name]
    expected = fn(x)
    value, grad = lp_value_and_grad(blackbox(fn))(x)
    assert blackbox(fn)(x) == value == expected and grad.a == pytest.approx(slope)
    nested = lp_grad(blackbox(lambda tree: fn(tree["in"][0])))({"in": [x]})
    assert nested["in"][0].a == pytest.approx(slope)


@dataclass
class Centred:
    data: jax.Array
    a: float

    def __post_init__(self):
        self.rest = self.data.mean() - jnp.mean(self.data * self.a) / self.a


def test_rounding_in_the_constructor_is_no_later_change():
    for data in np.random.default_rng(0).normal(size=(5, 20)):
        x = Centred(jnp.asarray(data), 0.3)
        assert lp_grad(blackbox(lambda p: p.a**2))(x).a == pytest.approx(0.6)


def test_under_jit_and_stacked():
    @jax.jit
    def slope(a):
        x = changed(Scaled(a), k=10.0)
        return lp_grad(blackbox(product))(x).a

    stacked, x = blackbox(product, vectorized=True), SERVED["set"][0]
    assert stacked(x) == 20
    np.testing.assert_allclose([slope(2.0), lp_grad(stacked)(x).a], 10, rtol=1e-6)
    with pytest.raises(TypeError, match=r"`Scaled\.k`.* traced"):
        jax.jit(lambda k: lp_grad(blackbox(product))(changed(Scaled(2.0), k=k)).a)(10.0)


@pytest.mark.parametrize(
    ("x", "reason"),
    [
        (changed(Derived(2.0), k=10.0), r"`Derived\.k`.* changes from point to point"),
        (changed(Derived(1.0), a=2.0), r"`Derived\.k`.* changes from point to point"),
        (changed(Doubles(1.0), k=3.0), r"`Doubles\.a`.* changes from point to point"),
        (Remembers(2.0), r"`Remembers\.stored`.* stored result"),
        (Seeded(2.0, 3.0), "Seeded .* cannot be built"),
    ],
)
def test_what_cannot_be_known_at_other_points_is_refused(x, reason):
    assert blackbox(product)(x) == product(x)
    with pytest.raises(TypeError, match=reason):
        lp_grad(blackbox(product))(x)


def test_the_remedy_works():
    (x := Remembers(2.0)).stored = 4.0
    assert lp_grad(blackbox(product))(dataclasses.replace(x)).a == pytest.approx(12)
