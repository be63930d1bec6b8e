import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import Recorded, point, relative_error, rosenbrock, tolerance, underivable, wavy

from lpjax import blackbox, differentiable


def f(x, tree):
    return {"v": jnp.sin(x) * tree["scale"], "s": jnp.sum(jnp.abs(tree["z"]) ** 2) * x[0]}


def test_jvp_and_vjp_match_autodiff(dtype):
    args = point(3), {"scale": 1.5, "z": jnp.array([1 + 2j])}
    tangents = point(3, seed=1), {"scale": -0.5, "z": jnp.array([0.3 - 1j])}

    @jax.jit(static_argnums=0)
    def both(f):
        output, pullback = jax.vjp(f, *args)
        return jax.jvp(f, args, tangents), pullback(output)

    assert relative_error(both(differentiable(underivable(f))), both(f)) < tolerance(dtype)


def test_only_what_is_differentiated_is_probed():
    inner = Recorded(wavy)
    g = differentiable(lambda x, data, mode, *, scale: scale * inner(x) * data.mean())
    loss = lambda x, data: g(x, data, "text", scale=2.0)
    assert loss(point(3), jnp.ones(50)) == 2 * wavy(point(3)) and len(inner.points) == 1
    grad = jax.grad(jax.jit(loss))(point(3), jnp.ones(50))
    assert relative_error(grad, 2 * jax.grad(wavy)(point(3))) < 1e-3
    assert len(inner.points) <= 1 + 6 + 5
    by_keyword = jax.grad(lambda s: g(point(3), jnp.ones(50), "text", scale=s))(2.0)
    assert by_keyword == pytest.approx(float(wavy(point(3))), rel=1e-3)


def test_counts_aux_and_keys():
    count = differentiable(lambda x: (jnp.sum(x > 0), x.argmax()), has_aux=True, h=1.0)
    (value, aux), grad = jax.value_and_grad(count, has_aux=True)(jnp.array([0.2]))
    assert (value, aux, grad[0]) == pytest.approx((1, 0, 0.5))
    few = differentiable(wavy, N=1)
    assert jax.jit(jax.grad(few))(point(3), key=jax.random.key(0)).shape == (3,)
    with pytest.raises(ValueError, match="needs a `key`"):
        jax.grad(few)(point(3))


@pytest.mark.lenient
@pytest.mark.parametrize("objective", [underivable(rosenbrock), blackbox(scipy.optimize.rosen)])
def test_lbfgs(objective, x64):
    g, solver = differentiable(objective), optax.lbfgs()

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(g)(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=g)
        return (optax.apply_updates(x, updates), state), None

    (x, _), _ = jax.lax.scan(step, (jnp.zeros(4), solver.init(jnp.zeros(4))), length=50)
    np.testing.assert_allclose(x, 1, atol=1e-5)


@pytest.mark.lenient
def test_a_network_trains_through_a_quantiser():
    inputs = point(600).reshape(200, 3)
    targets = inputs @ jnp.array([1.0, -2.0, 0.5])

    def final_loss(stage):
        def loss(params):
            return jnp.mean((jax.vmap(stage)(inputs @ params[0]) @ params[1] - targets) ** 2)

        tx, params = optax.adam(0.05), (0.3 * point(12, 1).reshape(3, 4), point(4, 2))

        def step(carry, _):
            updates, state = tx.update(jax.grad(loss)(carry[0]), carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        return loss(jax.lax.scan(step, (params, tx.init(params)), length=300)[0][0])

    assert final_loss(differentiable(jnp.round, h=0.5)) < final_loss(jnp.round) / 20


def test_derivatives_that_cannot_be_given_are_refused():
    with pytest.raises(ValueError, match="not in `argnums`"):
        jax.grad(differentiable(jnp.multiply, argnums=0), argnums=1)(1.0, 2.0)
    with pytest.raises(TypeError, match="first derivative only"):
        jax.hessian(differentiable(jnp.sin))(1.0)
    with pytest.raises(jax.errors.UnexpectedTracerError):
        jax.grad(lambda w: differentiable(lambda x: jnp.floor(w * x))(w))(1.0)
