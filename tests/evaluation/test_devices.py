import contextlib
import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import point, relative_error, wavy

from lpjax import (
    blackbox,
    differentiable,
    directions,
    lp_estimate,
    lp_grad,
    lp_jacobian,
    lp_jvp,
    lp_transform,
)

KEY = jax.random.key(0)
axis_types = pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])


def line_of_devices(axis_type=AxisType.Explicit):
    return jax.make_mesh((4,), ("devices",), (axis_type,))


def collectives(compiled):
    """The number of entries in the result of each operation that crosses devices."""
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    results = re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", compiled.as_text())
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return [math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes]


@pytest.mark.parametrize(
    "options",
    [
        {"N": 1},
        {"N": 7, "batch_size": 1},
        {"N": 10, "L": 1},
        {},
        {"N": 5, "p": 3},
        {"h": "adaptive"},
    ],
)
def test_matches_one_device(options, x64):
    f, options = lambda x, scale: scale * wavy(x), {"h": 1e-3} | options
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    alone, divided = (
        jax.jit(lp_grad(f, mesh=m, **options))(point(30), 2.0, key=KEY) for m in (None, mesh)
    )
    assert relative_error(divided, alone) < 1e-8


def test_only_n_scalars_cross_and_each_device_does_its_share():
    calls = []

    def f(x):
        jax.debug.callback(lambda _: calls.append(None), x[0])
        return wavy(x)

    lowered = jax.jit(lp_grad(wavy, N=24, mesh=line_of_devices())).lower(point(1000), key=KEY)
    assert collectives(lowered.compile()) == [24]
    lp_grad(f, N=24, mesh=line_of_devices())(point(1000), key=KEY).block_until_ready()
    jax.effects_barrier()
    assert len(calls) == 2 * 24


@pytest.mark.each_value_once
@axis_types
@pytest.mark.parametrize("in_context", [False, True])
def test_training_on_a_mesh(axis_type, in_context):
    def train(mesh):
        f = lambda w, batch: jnp.sum((w - batch) ** 2)
        tx = optax.chain(lp_transform(f, key=0, N=6, h=0.1, mesh=mesh), optax.sgd(0.05))

        @jax.jit
        def step(w, state):
            updates, state = tx.update(None, state, w, batch=point(20))
            return optax.apply_updates(w, updates), state

        return step(*step(jnp.zeros(20), tx.init(jnp.zeros(20))))[0]

    alone, mesh = train(None), line_of_devices(axis_type)
    with jax.set_mesh(mesh) if in_context else contextlib.nullcontext():
        assert relative_error(train(mesh), alone) < 1e-4


@pytest.mark.parametrize("options", [{"N": 24}, {"N": 200}, {"N": 8, "p": 3}])
def test_in_explicit_mode_too_only_n_scalars_cross(options):
    mesh = line_of_devices()
    alone = jax.jit(lp_grad(wavy, h=0.1, **options))(point(1000), key=KEY)
    with jax.set_mesh(mesh):
        ones, x, key = jnp.ones(1000), point(1000), jax.random.key(0)
        grad = jax.jit(lp_grad(lambda x: wavy(ones * x), h=0.1, mesh=mesh, **options))
        compiled = grad.lower(x, key=key).compile()
        assert collectives(compiled) == [options["N"]]
        assert relative_error(compiled(x, key=key), alone) < 1e-3


def test_estimate_counts_the_spare_places():
    estimate = jax.jit(lp_estimate(wavy, N=5, mesh=line_of_devices()))(point(3))
    # Two passes over 8 places, the long line on each of 4 devices, and a few rungs for the noise.
    assert 2 * 8 * 2 + 4 * 4 < estimate.evaluations <= 1 + 4 * 8 + 2 * 8 * 2 + 4 * 4


@pytest.mark.each_value_once
@axis_types
@pytest.mark.parametrize("options", [{"N": 8}, {"N": 8, "p": 3}, {"N": 1, "L": 1}, {"N": 1000}])
def test_sharded_parameters_stay_sharded(options, axis_type):
    mesh = line_of_devices(axis_type)
    params = {"w": point(128 * 128).reshape(128, 128), "b": point(512)}
    shardings = {
        "w": NamedSharding(mesh, P(None, "devices")),
        "b": NamedSharding(mesh, P("devices")),
    }
    loss = lambda p: jnp.sum(jnp.sin(p["w"])) + jnp.sum(p["b"] ** 2)
    tx = lp_transform(loss, key=0, h=0.1, batch_size=2, **options)
    update = jax.jit(
        lambda params: tx.update(None, tx.update(None, tx.init(params), params)[1], params)[0]
    )

    sharded = jax.device_put(params, shardings)
    compiled = update.lower(sharded).compile()
    grads = compiled(sharded)
    assert max(collectives(compiled)) < 128
    assert all(grads[k].sharding.is_equivalent_to(shardings[k], grads[k].ndim) for k in params)
    assert relative_error(grads, update(params)) < 1e-3


def sharded_params(mesh, rows):
    params = {"w": point(rows * 4).reshape(rows, 4), "b": point(4)}
    specs = {"w": P(None, "devices"), "b": P("devices")}
    return params, {name: NamedSharding(mesh, spec) for name, spec in specs.items()}


def coupled(params):
    return jnp.sum(jnp.sin(params["w"])) * jnp.mean(params["b"] ** 2)


@pytest.mark.each_value_once
@axis_types
@pytest.mark.parametrize(
    "options", [{"directions": directions.coordinates()}, {"bounds": (-9, 9), "h": "adaptive"}]
)
def test_sharded_parameters_are_not_gathered_for_axes_or_a_search(options, axis_type):
    params, shardings = sharded_params(line_of_devices(axis_type), 128)
    # Whole numbers have the same sum in any order, so the search takes the same steps on a mesh.
    f = lambda params: sum(jnp.sum(jnp.round(1e4 * jnp.sin(leaf))) for leaf in params.values())
    grad = jax.jit(lambda params: lp_grad(f, N=4, **options)(params, key=KEY))
    sharded = jax.device_put(params, shardings)
    compiled = grad.lower(sharded).compile()
    assert max(collectives(compiled)) < 128
    assert relative_error(compiled(sharded), grad(params)) < 1e-3


@pytest.mark.parametrize("in_context", [False, True])
def test_the_default_on_explicitly_sharded_parameters(in_context):
    params, shardings = sharded_params(mesh := line_of_devices(), 2)
    with jax.set_mesh(mesh) if in_context else contextlib.nullcontext():
        found = jax.jit(lp_grad(coupled))(jax.device_put(params, shardings))
    for name, exact in jax.grad(coupled)(params).items():
        np.testing.assert_allclose(found[name], exact, rtol=2e-3)
        assert found[name].sharding.is_equivalent_to(shardings[name], exact.ndim)


def test_dense_directions_are_checked_on_sharded_parameters_outside_jit():
    params, shardings = sharded_params(line_of_devices(), 2)
    found = lp_grad(coupled, directions=directions.structured())(jax.device_put(params, shardings))
    assert relative_error(found, jax.grad(coupled)(params)) < 1e-3


def sharded_output(params):
    return params["b"] * coupled(params)


def first_update(params):
    tx = lp_transform(coupled, key=0, N=4, reuse=True)
    state = tx.init(params)
    return jax.lax.scan(lambda state, _: tx.update(None, state, params)[::-1], state, length=1)[1]


FRONTS = {
    "estimate": lambda x: lp_estimate(coupled, h="adaptive", bounds=(-9, 9))(x).grad,
    "sampled": lambda x: lp_grad(coupled, p=3, L=1)(x, key=KEY),
    "jacobian": lp_jacobian(sharded_output, h="fixed"),
    "jvp": lambda x: lp_jvp(sharded_output, (x,), (x,)),
    "transform": first_update,
    "differentiable": jax.grad(differentiable(coupled, h="fixed")),
}


@pytest.mark.each_value_once
@pytest.mark.parametrize("in_context", [False, True])
@pytest.mark.parametrize("front", FRONTS)
def test_each_front_traces_with_explicitly_sharded_parameters(front, in_context):
    params, shardings = sharded_params(mesh := line_of_devices(), 32 if front == "transform" else 2)
    with jax.set_mesh(mesh) if in_context else contextlib.nullcontext():
        found = jax.eval_shape(FRONTS[front], jax.device_put(params, shardings))
    like = (0, 0) if front == "jvp" else params
    assert jax.tree.structure(found) == jax.tree.structure(like)


@axis_types
def test_sharded_parameters_outside_jit(axis_type):
    sharding = NamedSharding(line_of_devices(axis_type), P("devices"))
    grad = lp_grad(lambda x: jnp.sum(x**2), N=2, h=0.1)
    found = grad(jax.device_put(point(64), sharding), key=KEY)
    assert found.sharding.is_equivalent_to(sharding, 1)
    assert relative_error(found, grad(point(64), key=KEY)) < 1e-4


def test_a_blackbox_cannot_use_a_mesh():
    with pytest.raises(ValueError, match="`executor`"):
        lp_grad(blackbox(np.sum), mesh=line_of_devices())(np.ones(2))


def test_two_processes():
    # In a network namespace of their own, the processes have no interface but loopback.
    isolate = ["unshare", "--map-root-user", "--net"]
    if sys.platform != "linux" or subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("needs a network namespace")
    script = Path(__file__).with_name("two_processes.py")
    run = subprocess.run(
        [*isolate, sys.executable, script], capture_output=True, text=True, timeout=200
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("matches on 2 processes") == 2
