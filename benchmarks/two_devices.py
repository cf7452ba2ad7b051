"""The pure core of every model on two CPU devices, against one. Arguments: the cases to run."""

import sys
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
sys.path.insert(0, str(Path(__file__).parents[1]))

import vitalrates as vr
from tests.test_every_model import CASES


def compare(case):
    source = vr.problem(case.model, case.design)
    problem = vr.problem(case.fitted or case.model, case.design)

    @jax.vmap
    def plain(key):
        found = problem.mle(source.simulate(key, source.params(case.truth)))
        return found.status, found.estimate, found.se

    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("d",))
    sharded = jax.shard_map(plain, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    keys = jax.random.split(jax.random.key(0), 4)
    one, two = (jax.jit(step)(keys) for step in (plain, sharded))
    for found, expected in zip(two, one, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    print(f"{case.name}: the same on both, with statuses {two[0]}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        compare(CASES[name])
        jax.clear_caches()
