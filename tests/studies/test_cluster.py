"""A real Dask cluster on the loopback interface. Its workers are shared, as they start slowly."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from tests.studies.test_scale import stamps
from vitalrates.studies import cluster as clusters

pytestmark = pytest.mark.xdist_group("cluster")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def running():
    from distributed import Client, LocalCluster

    env = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    options = {"n_workers": 0, "threads_per_worker": 1, "memory_limit": 0, "env": env}
    with LocalCluster(**options, **LOOPBACK) as own, Client(own, set_as_default=False) as client:
        yield own, client


@pytest.fixture
def cluster(running, monkeypatch):
    monkeypatch.setattr(clusters, "_GRACE", 0.3)
    monkeypatch.setattr(clusters, "_POLL", 0.05)
    return running


def scale(cluster, count):
    cluster[0].scale(count)
    until(lambda: len(cluster[1].nthreads()) == count)


def until(is_so):
    deadline = time.monotonic() + 120
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def study(gate=None, **options):
    """Its method says which process ran it, and from replicate 32 on waits for the gate's file."""

    def generate(rng):
        return rng.normal(size=5), {"mean": 0.0}

    def mean(data):
        while gate and len(list(gate.parent.glob("out/chunks/*"))) >= 4 and not gate.exists():
            time.sleep(0.01)
        time.sleep(0.003)
        return {"mean": data.mean(), "process": os.getpid()}

    methods = {"mean": vr.method(mean, jit=False)}
    return vr.study(generate, methods=methods, **{"replicates": 256, "keep": True} | options)


def column(result, name):
    return result.estimates().query("name == @name")["estimate"].to_numpy()


def in_background(cluster, **options):
    pool = ThreadPoolExecutor(1)
    future = pool.submit(study, scheduler=cluster[0].scheduler_address, **options)
    pool.shutdown(wait=False)
    return future


def set_status(client, name, workers=None):
    def change(dask_worker):
        dask_worker.status = type(dask_worker.status)[name]

    client.run(change, workers=workers)


def test_workers_that_are_absent_join_late_and_are_all_lost(cluster, caplog, tmp_path):
    scale(cluster, 0)
    gate, out = tmp_path / "gate", tmp_path / "out"
    future = in_background(cluster, gate=gate, out=out, chunk_size=8)
    until(lambda: "The cluster has no workers" in caplog.text)
    scale(cluster, 1)
    until(lambda: len(stamps(out)) >= 4)
    (first,) = cluster[1].run(os.getpid).values()
    os.kill(first, signal.SIGKILL)
    cluster[0].scale(0)
    until(lambda: "Every worker has been lost" in caplog.text)
    assert f"Finished chunks are in {out}" in caplog.text
    assert "unfinished" in vr.summarise(out).warnings[0]
    scale(cluster, 2)
    gate.touch()
    result = future.result(120)
    assert set(column(result, "process")) == {first, *cluster[1].run(os.getpid).values()}
    np.testing.assert_array_equal(column(result, "mean"), column(study(), "mean"))


def test_one_chunk_reaches_every_worker_and_each_has_its_own_device(cluster):
    from vitalrates.studies.remote import own_device

    scale(cluster, 2)
    result = in_background(cluster).result(120)
    assert set(column(result, "process")) == set(cluster[1].run(os.getpid).values())
    assert sorted(cluster[1].run(lambda: own_device(jax.devices()).id).values()) == [0, 1]


def test_paused_workers_give_up_their_work_or_are_reported(cluster, caplog):
    scale(cluster, 2)
    client, future = cluster[1], in_background(cluster, replicates=1024)
    until(lambda: all(client.processing().values()))
    set_status(client, "paused")
    until(lambda: "2 of 2 workers have paused" in caplog.text)
    assert "give --out DIR" in caplog.text
    set_status(client, "running", list(client.nthreads())[:1])
    try:
        result = future.result(60)
    finally:
        set_status(client, "running")
    np.testing.assert_array_equal(column(result, "mean")[:256], column(study(), "mean"))


def test_a_worker_of_another_version_is_refused(cluster):
    def pretend(version):
        import vitalrates

        vitalrates.__version__ = version

    scale(cluster, 2)
    cluster[1].run(pretend, "0.0.1")
    try:
        with pytest.raises(vr.VitalratesError, match="has 0.0.1 of vitalrates, not "):
            in_background(cluster).result(120)
    finally:
        cluster[1].run(pretend, vr.__version__)


def test_a_result_that_never_arrives_holds_up_no_other_study(cluster, monkeypatch):
    """As when a study ends, and closes its client, while a result is being fetched."""
    answer, stuck, is_released = clusters._Cluster._answer, [], threading.Event()

    def late(self, sent):
        if not stuck:
            stuck.append(sent)
            is_released.wait()
        return answer(self, sent)

    monkeypatch.setattr(clusters._Cluster, "_answer", late)
    scale(cluster, 2)
    first = in_background(cluster, replicates=8)
    until(lambda: stuck)
    try:
        second = in_background(cluster, replicates=8).result(30)
    finally:
        is_released.set()
    np.testing.assert_array_equal(column(first.result(60), "mean"), column(second, "mean"))


def test_wide_workers_keep_a_design_of_jax_arrays_in_64_bits(cluster, x64):
    scale(cluster, 2)
    offsets = jnp.array([1 + 1e-12, 2.0])

    def generate(key):
        return (offsets - 1) * 1e12 + jax.random.normal(key, (2,)), {"first": 1.0}

    options = {"methods": {"own": lambda data: {"first": (data[0], 1.0)}}, "replicates": 4096}
    there = vr.study(generate, **options, batching="wide", scheduler=cluster[0].scheduler_address)
    pd.testing.assert_frame_equal(there.to_frame(), vr.study(generate, **options).to_frame())
    assert abs(there.performance[0]["bias"]) < 4 / 4096**0.5


def test_a_lost_scheduler_ends_the_study_with_a_way_to_resume(monkeypatch, tmp_path):
    from distributed import LocalCluster

    monkeypatch.setattr(clusters, "_TIMEOUT", 1)
    with LocalCluster(n_workers=0, **LOOPBACK) as own:
        future = in_background([own], out=tmp_path)
        until(lambda: own.scheduler.tasks)
    with pytest.raises(vr.VitalratesError, match="no longer answers.*run it again to resume"):
        future.result(60)
