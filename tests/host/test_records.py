"""A dataclass reaches fn as it was given, at every point, or else as built, with a warning."""

import dataclasses
import functools
import time
import uuid
from dataclasses import InitVar, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate

from lpjax import blackbox, lp_grad, lp_value_and_grad

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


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


@dataclass
class Stamped:
    a: float

    def __post_init__(self):
        self.k, self.created = self.a**2, time.time()


@dataclass
class Flagged:
    a: float

    def __post_init__(self):
        self.is_known, self.stored = False, None

    @property
    def k(self):
        if not self.is_known:
            self.is_known, self.stored = True, self.a**2
        return self.stored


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
    "old timestamp": (changed(Stamped(2.0), created=time.time() - 9), product, 12),
    "loss": (changed(Derived(2.0), loss=0.3), product, 12),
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
    with pytest.warns(RuntimeWarning, match=r"`Scaled\.k`.* constructor's values"):
        jax.jit(lambda k: lp_grad(blackbox(product))(changed(Scaled(2.0), k=k)).a)(10.0)


@pytest.mark.parametrize(
    ("x", "name"),
    [
        (changed(Derived(2.0), k=10.0), "Derived.k"),
        (changed(Derived(1.0), a=2.0), "Derived.k"),
        (changed(Doubles(0.5), a=2.0, k=3.0), "Doubles.a"),
        (Remembers(2.0), "Remembers.stored"),
        (Flagged(2.0), "Flagged.is_known"),
    ],
)
def test_what_cannot_be_known_at_other_points_is_the_constructors(x, name):
    assert blackbox(product)(x) == product(x)
    with pytest.warns(RuntimeWarning, match=f"`{name}`.* constructor's values") as caught:
        slope = lp_grad(blackbox(product))(x).a
    assert len(caught) == 1 and slope == pytest.approx(2 if type(x) is Doubles else 12)


def test_a_record_that_cannot_be_built_is_refused():
    with pytest.raises(TypeError, match=r"Seeded .* cannot be built"):
        lp_grad(blackbox(product))(Seeded(2.0, 3.0))


@dataclass
class Share:
    a: float

    def __post_init__(self):
        if np.any(self.a > 1):
            raise ValueError("a share is at most 1")
        self.k = self.a**2


@pytest.mark.parametrize("options", [{}, {"cache": {}}, {"vectorized": True}], ids=str)
def test_a_constructor_may_refuse_a_point_that_only_checks(options):
    grad = lp_grad(blackbox(product, **options))
    assert grad(Share(0.9995)).a == pytest.approx(3 * 0.9995**2)
    with pytest.raises(ValueError, match="at most 1"):
        grad(Share(1.0))


def test_the_remedy_works():
    (x := Remembers(2.0)).stored = 4.0
    assert lp_grad(blackbox(product))(dataclasses.replace(x)).a == pytest.approx(12)
