"""Run by test_devices.py, inside a fresh network namespace."""

import fcntl
import socket
import struct
import subprocess
import sys

ADDRESS = "127.0.0.1:47211"


def launch():
    set_flags, up = 0x8914, 1
    with socket.socket() as control:
        fcntl.ioctl(control, set_flags, struct.pack("16sH22x", b"lo", up))
    workers = [subprocess.Popen([sys.executable, __file__, str(rank)]) for rank in range(2)]
    try:
        sys.exit(any([worker.wait(180) for worker in workers]))  # noqa: C419
    finally:
        for worker in workers:
            worker.kill()


def work(rank):
    import jax
    import jax.numpy as jnp
    import numpy as np

    import lpjax

    jax.distributed.initialize(ADDRESS, 2, rank, coordinator_bind_address=ADDRESS)
    mesh = jax.make_mesh((2,), ("directions",))
    x, f = np.linspace(-1, 1, 50, dtype=np.float32), lambda x: jnp.sum(jnp.sin(x))
    alone, divided = (
        jax.jit(lpjax.lp_grad(f, N=7, h=0.1, mesh=m))(x, key=jax.random.key(0))
        for m in (None, mesh)
    )
    np.testing.assert_allclose(divided.addressable_data(0), alone, atol=1e-4)
    print(f"matches on {jax.process_count()} processes")


if __name__ == "__main__":
    work(int(sys.argv[1])) if sys.argv[1:] else launch()
