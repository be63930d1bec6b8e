import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax import directions, lp_grad, stencil

FRONTS = [
    lp_grad,
    lpjax.lp_value_and_grad,
    lpjax.lp_jacobian,
    lpjax.lp_estimate,
    lpjax.differentiable,
    lambda f, **options: lpjax.lp_transform(f, key=0, **options),
]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("p", {"p": 0.5}),
        ("p", {"p": "2"}),
        ("p", {"p": 2, "directions": directions.signs()}),
        ("N", {"N": 0}),
        ("N", {"N": 2.0}),
        ("N", {"N": True}),
        ("L", {"L": -1}),
        ("L=2", {"L": 2, "stencil": stencil(4)}),
        ("h", {"h": 0}),
        ("h", {"h": {"a": np.array([1, -1.0])}}),
        ("h", {"h": np.nan}),
        ("h", {"h": 1j}),
        ("h", {"h": "auto"}),
        ("sigma", {"sigma": -1}),
        ("sigma", {"sigma": np.ones(2)}),
        ("batch_size", {"batch_size": 0}),
        ("directions", {"directions": directions.signs}),
        ("stencil", {"stencil": (-1, 1)}),
        ("bounds", {"bounds": 1}),
        ("on_failure", {"on_failure": "ignore"}),
        ("mesh", {"mesh": 4}),
        ("sparsity", {"sparsity": 0}),
        ("sparsity", {"sparsity": 2, "p": 2}),
        ("steps", {"steps": 3}),
    ],
)
def test_every_front_refuses_bad_options_at_once(name, options):
    for front in FRONTS:
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            front(jnp.sum, **options)


x = np.ones(3, np.float32)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "`L=1` with `N=1`", lambda: lp_grad(jnp.sum, L=1, N=1)),
        (TypeError, "`key` belongs to the call", lambda: lp_grad(jnp.sum, key=0)),
        (TypeError, "`f` must be callable", lambda: lp_grad(1.0)),
        (TypeError, "`argnums`", lambda: lp_grad(jnp.sum, 0.5)),
        (TypeError, "`argnums=1`", lambda: lp_grad(jnp.sum, 1)(x)),
        (ValueError, "twice", lambda: lp_grad(jnp.dot, (0, -2))(x, x)),
        (ValueError, "needs a `key`", lambda: lp_grad(jnp.sum, N=2)(x)),
        (ValueError, "needs a `key`", lambda: lp_grad(jnp.sum, N=3, L=1)(x)),
        (ValueError, "needs a `key`", lambda: lp_grad(jnp.sum, directions=directions.signs())(x)),
        (TypeError, "needs a `key`", lambda: lp_grad(lambda x, key: x)(1.0)),
        (TypeError, "`key` must be a PRNG key", lambda: lp_grad(jnp.sum)(x, key=3.0)),
        (TypeError, r"x\['n'\] is int", lambda: lp_grad(jnp.sum)({"n": 1})),
        (TypeError, "must return a scalar", lambda: lp_grad(jnp.sin)(x)),
        (TypeError, "has_aux=True", lambda: lp_grad(lambda x: (x, "aux"))(1.0)),
        (TypeError, "must return a scalar", lambda: lp_grad(lambda x: None)(1.0)),
        (TypeError, "must return real", lambda: lp_grad(lambda z: z * z)(1j)),
        (TypeError, "must return a pair", lambda: lp_grad(jnp.sum, has_aux=True)(x)),
        (ValueError, "`h` has shape", lambda: lp_grad(jnp.sum, h=np.ones(2))(x)),
        (ValueError, "`h` has structure", lambda: lp_grad(jnp.sum, h={"a": 1.0})(x)),
        (ValueError, "`guess` must", lambda: lp_grad(jnp.sum)(x, guess=np.ones(2))),
        (TypeError, "`N` sets array", lambda: jax.jit(lambda N: lp_grad(jnp.sum, N=N)(x))(3)),
    ],
)
def test_bad_calls(error, message, call):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("h", [0.0, -1.0])
def test_a_bad_traced_step_gives_nan(h):
    assert np.all(np.isnan(jax.jit(lambda h: lp_grad(jnp.sum, h=h)(x))(h)))


@pytest.mark.parametrize(
    ("error", "match", "call"),
    [
        (TypeError, "`rtol` must be one", lambda: lp_grad(sum, replications=8, rtol=np.ones(2))),
        (ValueError, "`previous` conflicts", lambda: lp_grad(sum, previous=1, remember=True)),
        (TypeError, "`pattern` must be one array", lambda: lpjax.lp_jacobian(abs, pattern=["a"])),
        (
            TypeError,
            "cannot be traced",
            lambda: jax.jit(lambda a: lpjax.lp_jacobian(abs, pattern=a))(1),
        ),
        (TypeError, "tuples of one length", lambda: lpjax.lp_jvp(abs, 1.0, 1.0)),
        (TypeError, "structure of `primals`", lambda: lpjax.lp_jvp(sum, ({"a": 1.0},), (1.0,))),
        (TypeError, "needs real inputs", lambda: lpjax.lp_hessian(abs)(1j)),
        (ValueError, "needs `params`", lambda: lpjax.keep_inside((0, 1)).update(1.0, None)),
        (ValueError, "needs `params`", lambda: lpjax.scale_by_size().update(1.0, None)),
    ],
)
def test_calls_that_cannot_be_served(error, match, call):
    with pytest.raises(error, match=match):
        call()
