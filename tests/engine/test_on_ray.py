"""The driver actor and its tasks, on a real Ray that the tests' user started."""

import importlib
import os
import random
import signal
import sys
import threading
import time
from collections import Counter

import numpy as np
import psutil
import pytest
import ray

import subsim_ray as ss
from subsim_ray.model.errors import SimulatorError
from tests import linear
from tests.store import test_long_outputs as long
from tests.support import assert_identical, noisy, problem_with, serial
from tests.waiting import meet, seem_to_take, wait_for

pytestmark = pytest.mark.usefixtures("ray_cluster")
RAY_SLOTS = 4


def on_ray(problem, **options):
    return serial(problem, backend="ray", **options)


def note(path, text):
    with path.open("a") as file:
        file.write(f"{text}\n")


@pytest.mark.parametrize("workers", [1, 3])
def test_any_number_of_workers_gives_the_serial_arrays_also_after_a_serial_start(workers, tmp_path):
    problem = problem_with(lambda p, rng: noisy(p, rng) + np.random.rand() * random.random() / 20)
    if workers == 1:
        serial(problem, max_levels=1, run_dir=tmp_path)
    result = on_ray(problem, tolerance=0.02, workers=workers, run_dir=tmp_path)
    assert_identical(result, serial(problem, tolerance=0.02))
    assert ray.is_initialized()


def test_each_chain_is_a_task_of_its_own_in_a_worker_process(tmp_path):
    def simulate(params, rng):
        context = ray.get_runtime_context()
        note(tmp_path / "log", f"{params['m']!r} {context.get_task_id()} {context.get_actor_id()}")
        meet(tmp_path / "workers", 2)
        time.sleep(0.005)
        return noisy(params, rng)

    result = on_ray(problem_with(simulate), max_levels=2)
    log = [line.split() for line in (tmp_path / "log").read_text().splitlines()]
    assert {actor for *_, actor in log} == {"None"}
    task_at = {float(m): task for m, task, _ in log}
    found = result.simulations
    tasks = np.array([task_at[m] for m in found["params"]["m"]])
    for level in (1, 2):
        own = found["stage"] == level
        assert len(set(tasks[own])) == len(set(zip(tasks[own], found["chain"][own], strict=True)))
        assert len(set(tasks[own])) == 20
    assert len(set(tasks[found["stage"] == 0])) > 4
    pids = {int(worker.rpartition(":")[2]) for worker in found["worker"]}
    assert len(pids) > 1
    assert os.getpid() not in pids


@pytest.mark.parametrize(
    ("options", "most"), [({"workers": 2}, 2), ({"resources": {"cpus": 2}}, 2)]
)
def test_no_more_simulations_run_at_once_than_allowed(options, most, tmp_path):
    def simulate(params, rng):
        meet(tmp_path / "workers", most)
        wait_for((tmp_path / "seen busy").exists)
        time.sleep(0.05)
        return noisy(params, rng)

    def watch(progress):
        seen.append(progress)
        if progress.busy >= most:
            (tmp_path / "seen busy").touch()

    seen, options = [], {"n_samples": 30, "max_levels": 1, **options}
    found = on_ray(problem_with(simulate), progress=watch, **options).simulations
    assert (seen[-1].nodes, seen[-1].workers, max(each.busy for each in seen)) == (1, most, most)
    start, end = found["started"], found["started"] + found["seconds"]
    assert 1 < max(np.sum((start <= t) & (t + 1e-3 < end)) for t in start) <= most


def test_a_module_beside_the_script_reaches_workers_that_cannot_import_it(tmp_path, monkeypatch):
    path = tmp_path / "beside_the_script.py"
    path.write_text("GAIN = 2\ndef simulate(params, rng):\n    return GAIN * params['m']\n")
    monkeypatch.syspath_prepend(tmp_path)
    problem = problem_with(importlib.import_module(path.stem).simulate)
    path.unlink()
    assert_identical(on_ray(problem, max_levels=1), serial(problem, max_levels=1))
    del sys.modules[path.stem]


def test_a_simulator_that_holds_a_lock_fails_early_and_names_it():
    mutex = threading.Lock()

    def simulate(params, rng):
        with mutex:
            return noisy(params, rng)

    with pytest.raises(ss.InputError, match=r"simulator -> mutex \(a lock\)"):
        on_ray(problem_with(simulate))


def test_a_simulator_class_is_built_once_in_each_worker(tmp_path):
    class Solver:
        def __init__(self):
            self.lock = threading.Lock()
            note(tmp_path / "built", os.getpid())

        def __call__(self, params, rng):
            return noisy(params, rng)

    on_ray(problem_with(Solver), max_levels=2)
    assert set(Counter((tmp_path / "built").read_text().split()).values()) == {1}


def test_an_exception_comes_back_with_the_users_traceback(tmp_path):
    def simulate(params, rng):
        return 1 / (params["m"] < 0.9)

    wanted = r"(?s)at m=0\.9.*test_on_ray\.py.*return 1 / .*ZeroDivisionError"
    with pytest.raises(SimulatorError, match=wanted):
        on_ray(problem_with(simulate), run_dir=tmp_path)


def test_slow_simulations_under_way_are_kept_when_another_raises(tmp_path):
    draws = serial(problem_with(), max_levels=0).simulations["params"]["m"].tolist()

    def started():
        return len((tmp_path / "started").read_text().split())

    def simulate(params, rng):
        note(tmp_path / "started", params["m"])
        index = draws.index(params["m"])
        if index == 5:
            wait_for(lambda: started() >= 6)
            (tmp_path / "raised").touch()
            return 1 / 0
        if index >= 4:
            wait_for((tmp_path / "raised").exists)
            time.sleep(1)  # A run that did not wait would end now, and lose this one.
        seem_to_take(100)
        return noisy(params, rng)

    with pytest.raises(SimulatorError, match="ZeroDivisionError"):
        on_ray(problem_with(simulate), run_dir=tmp_path / "run", workers=2, progress=True)
    assert 5 <= ss.load(tmp_path / "run").n_simulations == started() - 1 < 20


def chosen_call(stage, step):
    """The serial run, and the parameter of one of its simulations."""
    reference = serial(problem_with(), n_samples=50, max_levels=2)
    found = reference.simulations
    return reference, found["params"]["m"][(found["stage"] == stage) & (found["step"] == step)][3]


def driver_of(worker):
    """The newest driver among the processes of a worker's raylet."""
    found = psutil.process_iter(["ppid", "cmdline", "create_time"])
    siblings = [p for p in found if p.info["ppid"] == worker.ppid() and p.info["cmdline"]]
    drivers = [p for p in siblings if p.info["cmdline"][0].startswith("ray::Driver")]
    return max(drivers, key=lambda p: p.info["create_time"])


@pytest.mark.parametrize("victim", ["worker", "driver"])
def test_a_kill_in_mid_chain_changes_nothing_and_the_chain_is_replayed(tmp_path, victim):
    reference, chosen = chosen_call(stage=1, step=3)
    found = reference.simulations
    earlier = found["params"]["m"][np.flatnonzero(found["params"]["m"] == chosen)[0] - 1]

    def simulate(params, rng):
        note(tmp_path / "log", repr(params["m"]))
        if params["m"] == earlier:
            time.sleep(0.3)
        if params["m"] == chosen and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            (psutil.Process() if victim == "worker" else driver_of(psutil.Process())).kill()
            time.sleep(600)
        return noisy(params, rng)

    seen = []
    result = on_ray(problem_with(simulate), n_samples=50, max_levels=2, progress=seen.append)
    assert_identical(result, reference)
    calls = Counter(map(float, (tmp_path / "log").read_text().split()))
    assert (calls[earlier], calls[chosen]) == (1, 2)
    assert any(f"{victim} died" in notice for each in seen for notice in each.notices)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [linear.NOISE, None], ids=["solver", "random"])
def test_an_emulated_run_is_the_serial_one_across_kills_in_its_search_and_its_batches(
    noise, tmp_path
):
    def line(params, rng):
        return linear.line(params, rng) + (0 if noise else rng.laplace(0, 0.1, 6))

    options = {} if noise else {"max_simulations": 150}
    reference = linear.emulated(linear.problem_with(line, noise=noise), **options)
    at = reference.simulations["params"]["a"]
    victims = {at[len(at) // 2]: "worker", at[-3]: "driver"}

    def simulate(params, rng):
        if (victim := victims.get(params["a"])) and not (tmp_path / victim).exists():
            (tmp_path / victim).touch()
            (psutil.Process() if victim == "worker" else driver_of(psutil.Process())).kill()
            time.sleep(600)
        return line(params, rng)

    with pytest.warns(ss.InputWarning, match="died"):
        problem = linear.problem_with(simulate, noise=noise)
        result = linear.emulated(problem, backend="ray", **options)
    assert_identical(result, reference)
    assert (tmp_path / "worker").exists() and (tmp_path / "driver").exists()


@pytest.mark.slow
def test_a_signalled_worker_is_lost_however_often_and_whatever_the_simulator_catches(tmp_path):
    reference, chosen = chosen_call(stage=1, step=2)
    numbers = [signal.SIGTERM, signal.SIGTERM, signal.SIGUSR2]  # nohup would mute SIGHUP.

    def simulate(params, rng):
        if params["m"] == chosen and (sent := len(list(tmp_path.iterdir()))) < len(numbers):
            (tmp_path / str(sent)).touch()
            try:
                os.kill(os.getpid(), numbers[sent])
                time.sleep(600)
            except BaseException:
                if not sent:
                    raise
                return np.nan
        return noisy(params, rng)

    seen = []
    result = on_ray(problem_with(simulate), n_samples=50, max_levels=2, progress=seen.append)
    assert_identical(result, reference)
    assert seen[-1].retries >= 3


def test_in_serial_the_users_own_exit_on_a_signal_is_no_failed_simulation(tmp_path):
    def simulate(params, rng):
        if params["m"] > 0.9:
            signal.raise_signal(signal.SIGTERM)
        return noisy(params, rng)

    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
    try:
        with pytest.raises(SystemExit, match="7"):
            serial(problem_with(simulate), run_dir=tmp_path)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert (ss.load(tmp_path).stop_reason, ss.load(tmp_path).n_failed) == ("interrupted", 0)


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "step"), [(0, 0), (1, 2)])
def test_a_segfault_that_repeats_is_one_failed_simulation(stage, step):
    _, chosen = chosen_call(stage, step)

    def crashing(params, rng):
        if params["m"] == chosen:
            os.kill(os.getpid(), signal.SIGSEGV)
        return noisy(params, rng)

    seen = []
    result = on_ray(problem_with(crashing), n_samples=50, max_levels=2, progress=seen.append)
    failing = problem_with(lambda p, rng: np.nan if p["m"] == chosen else noisy(p, rng))
    assert_identical(result, serial(failing, n_samples=50, max_levels=2))
    assert [failure.params for failure in result.failures] == [{"m": chosen}]
    assert "died in each of 3 attempts" in result.failures[0].message
    assert seen[-1].retries >= 3


def test_more_workers_than_chains_is_said_with_a_size_to_use():
    with pytest.warns(UserWarning, match=r"4 workers and only 2 chains.*n_samples=20"):
        on_ray(problem_with(), n_samples=10, max_levels=1)


def test_a_request_that_no_node_meets_is_explained_and_shown_whole_until_max_time():
    from ray.autoscaler.v2.sdk import get_cluster_status

    def an_hour_later(driver):
        real = time.time
        time.time = lambda: real() + 3600

    def watch(progress):
        status = get_cluster_status(ray.get_runtime_context().gcs_address)
        wanted = status.resource_demands.ray_task_actor_demand
        demand.append(sum(each.count for kind in wanted for each in kind.bundles_by_count))
        if demand[-1] >= 200 > max(demand[:-1], default=0):
            for name in ray.util.list_named_actors():
                ray.get_actor(name).__ray_call__.remote(an_hour_later)

    demand = []
    with pytest.warns(UserWarning, match=r"No Ray node has .*licence 1"):
        options = {"resources": {"licence": 1}, "max_time": 3600, "progress": watch}
        result = on_ray(problem_with(), n_samples=200, **options)
    assert (result.stop_reason, result.n_simulations, max(demand)) == ("time", 0, 200)


def test_long_outputs_come_back_unread_and_outlive_a_temporary_folder():
    result = on_ray(long.problem_of(), **long.GOAL)
    assert result.run_dir is None
    long.assert_right(result)
