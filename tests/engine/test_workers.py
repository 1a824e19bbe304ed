"""A worker is to the user's code what their own process would be."""

import concurrent.futures
import ctypes
import multiprocessing
import os
import sys
import time
import types
from pathlib import Path

import numpy as np
import pytest

import subsim_ray as ss
from subsim_ray.engine.ray.embedded import quiet_ray
from subsim_ray.engine.threads import _controls
from subsim_ray.identity.ownership import is_installed
from subsim_ray.shipping import pack, unpack
from tests.support import assert_identical, noisy, problem_with

SCALE = None


@pytest.fixture(scope="module")
def two_gpus():
    """Ray needs no real ones to hand them out."""
    import ray

    with pytest.MonkeyPatch.context() as patch:
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            patch.delenv(name, raising=False)
        with quiet_ray():
            ray.init(address="local", num_cpus=2, num_gpus=2, include_dashboard=False)
            try:
                yield
            finally:
                ray.shutdown()


def outputs(simulator, count=4, **options):
    options = {"seed": 1, "max_simulations": count, "progress": False} | options
    return ss.rejection(problem_with(simulator), 1, **options).simulations["summary"].ravel()


def test_the_blas_gets_a_thread_for_each_cpu(two_gpus):
    def threads(params, rng):
        return _controls()[0][0]()

    assert set(outputs(threads, resources={"cpus": 2})) == {2}


def set_scale(scale):
    global SCALE
    SCALE = scale


class Part:
    def __init__(self, value):
        self.value = value


def scaled(part):
    return Part(SCALE * part.value)


def test_a_process_pool_works_inside_a_simulator(two_gpus):
    def pooled(params, rng):
        with multiprocessing.get_context("fork").Pool(1, set_scale, [2]) as pool:
            [part] = pool.map(scaled, [Part(params["m"])])
        spawn = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, spawn, set_scale, [3]) as pool:
            return pool.submit(scaled, part).result().value

    plain = outputs(lambda params, rng: params["m"], 1, backend="serial")
    np.testing.assert_allclose(outputs(pooled, 1), 6 * plain)


@pytest.mark.parametrize("backend", ["ray", "serial"])
def test_a_run_starts_in_the_users_folder_and_leaves_it_so(
    backend, two_gpus, tmp_path, monkeypatch
):
    class Settled:
        def __init__(self):
            os.chdir("solver")

        def __call__(self, params, rng):
            return float(Path("value").read_text())

    (tmp_path / "solver").mkdir()
    (tmp_path / "value").write_text("1")
    (tmp_path / "solver/value").write_text("2")
    monkeypatch.chdir(tmp_path)
    assert set(outputs(Settled, 12, backend=backend)) == {2}
    assert set(outputs(lambda p, rng: float(Path("value").read_text()), backend=backend)) == {1}


def test_a_worker_process_never_gets_a_second_gpu(two_gpus):
    def device(params, rng):
        time.sleep(0.02)
        return 10 * os.getpid() + int(os.environ["CUDA_VISIBLE_DEVICES"])

    import ray

    @ray.remote(num_gpus=1, num_cpus=0)
    class Holder:
        def gpu(self):
            return ray.get_gpu_ids()[0]

    # The worker that had the only free GPU is idle when the other is the only free one.
    seen, holders, found = [], [Holder.remote() for _ in range(2)], []
    ray.get([holder.gpu.remote() for holder in holders])
    for turn in range(2):
        ray.kill(holders[turn])
        found += outputs(device, resources={"gpus": 1}, progress=seen.append).tolist()
        if not turn:
            holders.append(Holder.remote())
            ray.get(holders[-1].gpu.remote())
    assert {int(each) % 10 for each in found} == {0, 1}
    assert len({int(each) // 10 for each in found}) == len(set(found))
    assert not seen[-1].retries
    # That notice is about the machine's speed.
    assert [each for each in seen[-1].notices if "slow to start workers" not in each] == []


def test_an_installed_module_of_any_class_travels_by_name(monkeypatch):
    class Lazy(types.ModuleType):
        pass

    monkeypatch.setitem(sys.modules, "lazy_solver", module := Lazy("lazy_solver"))
    module.handle = ctypes.pointer(ctypes.c_int())
    assert unpack(pack(lambda: module))() is module


def test_a_package_that_pip_put_in_any_folder_is_installed(tmp_path, monkeypatch):
    (tmp_path / "solver-1.dist-info").mkdir()
    (tmp_path / "solver-1.dist-info/RECORD").write_text("solver/core.py,sha256=0,1\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert is_installed(str(tmp_path / "solver/core.py"))
    assert not is_installed(str(tmp_path / "model.py"))


def test_numbas_generators_are_seeded_for_each_call():
    numba = pytest.importorskip("numba", reason="pip install numba")
    kick = numba.njit(lambda: np.random.normal())
    problem = problem_with(lambda params, rng: noisy(params, rng) + kick())
    assert_identical(
        *(ss.sample(problem, 20, max_levels=1, seed=1, backend="serial") for _ in "ab")
    )
