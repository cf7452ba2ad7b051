"""The pure core on two CPU devices, against `vr.fit`. Arguments: cases of the shared suite."""

import sys
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.test_every_model import CASES, assert_agrees_with_fit, replicate_of

if __name__ == "__main__":
    mesh, spec = jax.sharding.Mesh(np.array(jax.devices()), ("devices",)), jax.P("devices")
    for name in sys.argv[1:] or CASES:
        step = jax.shard_map(jax.vmap(replicate_of(name)), mesh=mesh, in_specs=spec, out_specs=spec)
        datasets, found = jax.device_get(jax.jit(step)(jax.random.split(jax.random.key(0), 4)))
        assert_agrees_with_fit(name, datasets, found)
        print(f"{name}: agrees, with the statuses {found.status}", flush=True)
        jax.clear_caches()
