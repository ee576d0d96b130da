"""What only a process of its own can show: devices, hosts, signals and memory."""

import json
import signal
import socket
import time

import pytest

from tests.support import ROOT, output_of, python
from tests.test_docs import snippets

PRELUDE = """
import json, sys, jax, jax.numpy as jnp, numpy as np, jaxde
def search(**settings):
    ridges = lambda x: jnp.max(jnp.abs(x - 0.3))
    return jaxde.minimize(ridges, [-1] * 3, 1, algorithm="lsrtde", max_evals=600, **settings)
"""


@pytest.mark.quick
@pytest.mark.slow
def test_any_number_of_runs_spreads_over_devices():
    code = """
devices = jax.devices()
alone = search(runs=5, devices=devices[:1])
spread = search(runs=5)
inside = jax.jit(lambda key: search(runs=5, key=key, devices=devices[1:]))(0)
assert inside.fun.devices() == set(devices[1:])
assert all((spread.x + jax.device_put(1.0, device)).devices() == {device} for device in devices)
assert len(set(alone.fun.tolist())) == 5
np.testing.assert_allclose(spread.x, alone.x, atol=1e-4)
np.testing.assert_allclose(inside.x, alone.x, atol=1e-4)
P, mesh = jax.P, jax.sharding.Mesh(devices, ("outer",))
each = lambda key: search(key=key[0]).x[None]
own = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=P("outer"), out_specs=P("outer")))
np.testing.assert_allclose(own(jnp.arange(3))[0], alone.x[0], atol=1e-4)
"""
    output_of(python(PRELUDE + code, env={"JAX_NUM_CPU_DEVICES": "3"}))


@pytest.mark.slow
def test_a_search_takes_no_device_that_it_does_not_need():
    code = """
devices = jax.devices()
def holders(runs):
    used = set()
    def look(_):
        used.update(device for array in jax.live_arrays() for device in array.devices())
        return True
    search(runs=runs, callback=look)
    return used
assert holders(None) == set(devices[:1]) and holders(2) == set(devices[:2])

# A host search keeps to the first CPU, and its function keeps the default device, as it would a GPU.
import gc; gc.collect()
jax.config.update("jax_default_device", devices[2])
def simulate(x):
    assert not any(devices[2] in array.devices() for array in jax.live_arrays())
    assert jnp.zeros(()).devices() == {devices[2]}
    return float(x @ x)
result = jaxde.minimize(jaxde.on_host(simulate), [-1] * 3, 1, algorithm="de", max_evals=60)
assert type(result.x) is np.ndarray
"""
    output_of(python(PRELUDE + code, env={"JAX_NUM_CPU_DEVICES": "3"}))


@pytest.mark.slow
def test_a_job_that_cannot_fit_is_refused_before_compiling_and_the_default_fits_itself():
    code = """
        import resource, jax, jax.numpy as jnp, pytest, jaxde
        from tests.support import compiling_nothing, sphere
        jnp.zeros(1).block_until_ready()
        taken = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (taken + 4 * 10**9,) * 2)
        for name, dim, settings in [
            ("history", 2, dict(history=1e9, max_evals=2e9)),
            ("runs", 2, dict(runs=1e9)),
            ("runs", 1000, dict(runs=2000, algorithm="rde", devices=jax.devices())),
            ("runs", 10_000, dict(runs=64, algorithm="cma-es", callback=print)),
            ("population", 20_000, dict(algorithm="rde")),
            ("batch_size", 5000, dict(batch_size=10**6)),
        ]:
            for fun in (sphere, jaxde.on_host(sphere))[: 2 - ("devices" in settings)]:
                with compiling_nothing(), pytest.raises(MemoryError, match=f"needs about [0-9,.]+ GB.*lower.* {name}"):
                    jaxde.minimize(fun, [-1] * dim, 1, **settings)
        with pytest.raises(MemoryError, match="lower history"):
            jaxde.Solver([-1], 1, history=1e9, max_evals=2e9)
        with pytest.raises(MemoryError, match="chunk_size"):
            field = lambda x: jnp.sum(jnp.sort(x[0] * jnp.arange(2e8)))
            jaxde.minimize(field, [-1] * 3, 1, algorithm="de", max_evals=90)
        result = jaxde.minimize(sphere, [-1] * 20_000, 1, target=1e9)
        assert result.success and result.nfev > 0
        """
    output_of(python(code, cwd=ROOT, env={"JAX_NUM_CPU_DEVICES": "2"}))


@pytest.mark.slow
def test_large_runs_take_turns_and_so_need_no_more_memory_than_was_checked():
    code = """
        import os, jaxde
        from tests.support import sphere
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        assert jaxde.minimize(sphere, [-1] * 10_000, 1, algorithm="cma-es", runs=8, max_evals=62).success.all()
        print(1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]))
        """
    assert int(output_of(python(code, cwd=ROOT))) < 8 * 160e6  # the states of all eight


@pytest.mark.slow
def test_a_callback_with_a_large_batch_does_not_wait_for_the_only_core():
    code = """
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        from tests.support import host_sphere, spy
        assert spy.minimize(host_sphere, [-1] * 2000, 1, max_evals=640, algorithm="cma-es", batch_size=64).nfev == 640
        """
    output_of(python(code, cwd=ROOT), timeout=100)


@pytest.mark.wide
def test_two_hosts_share_the_runs_and_both_get_them_all():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    (recipe,) = snippets(ROOT / "docs" / "devices.md", "py")
    check = """
import json, numpy as np
np.testing.assert_allclose(result.x, jaxde.minimize(problem, problem.lower, problem.upper, **settings).x, atol=1e-2)
print(json.dumps([jax.process_count(), result.fun.tolist(), float(result.best().fun)]))
"""
    hosts = [python(recipe + check, address, 2, number) for number in range(2)]
    try:
        first, second = (json.loads(output_of(host, 120).splitlines()[-1]) for host in hosts)
    finally:
        for host in hosts:
            host.kill()
    assert first == second and first[0] == 2 and len(first[1]) == 5 and len(set(first[1])) > 1


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_so_far():
    process = python(
        """
        import signal, jax.numpy as jnp, jaxde
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            jaxde.minimize(lambda x: jnp.sum(x**2), [-1] * 3, 1, max_evals=2e9, runs=3, progress=True, algorithm="de")
        except KeyboardInterrupt as stop:
            best = stop.result.best()
            print(jaxde.Status(int(best.status)).name, best.fun < 1e-6, 0 < best.nfev < 2e9)
        """
    )
    while process.stderr.read(1) not in ("%", ""):
        pass
    time.sleep(2)
    process.send_signal(signal.SIGINT)
    assert output_of(process, timeout=20).split() == ["INTERRUPTED", "True", "True"]


@pytest.mark.wide
def test_chunk_size_caps_memory():
    code = """
        import jax.numpy as jnp, jaxde
        def simulate(x):
            field = jnp.sqrt(jnp.abs(x[0]) + jnp.arange(12_500_000, dtype=jnp.float32))  # 50 MB
            return jnp.sum(field * field[::-1]) + field[(1e6 * jnp.abs(x[1])).astype(int)]
        method = jaxde.ALGORITHMS["rde"](population=64)
        result = jaxde.minimize(simulate, [-1] * 3, 1, algorithm=method, max_evals=64, runs=2, chunk_size=4)
        assert result.success.all()
        print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
        """
    assert int(output_of(python(code))) < 1.5e6
