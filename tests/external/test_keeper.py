"""No process and no folder is left, whatever ends a run."""

import contextlib
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from subsim_ray.external import Command
from subsim_ray.external.child import process
from subsim_ray.model.errors import SimulationFailed
from tests.waiting import clock_held, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="detached children need /proc")


def test_a_time_out_ends_the_whole_tree(stubborn, pids, rng):
    with (
        clock_held(process, until=lambda: len(pids.all()) == 3),
        pytest.raises(SimulationFailed, match=r"(?s)timed out after 2 s.*started"),
    ):
        Command([stubborn], timeout=2)({}, rng)
    assert len(pids.all()) == 3 and not pids.alive()
    assert Command(["echo", "1"])({}, rng) == [1]


def test_a_time_out_holds_under_a_flood(rng):
    with pytest.raises(SimulationFailed, match="timed out"):
        Command(["yes"], output="out", timeout=0.2)({}, rng)


def test_what_a_good_run_leaves_running_is_ended(script, pids, rng):
    assert Command([script(f"setsid sleep 600 & echo $! > {pids.path}; echo 1")])({}, rng) == [1]
    assert pids.all() and not pids.alive()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_the_death_of_the_worker_ends_the_tree(stubborn, pids, here, number):
    code = (
        "import signal, numpy; from subsim_ray.external import Command;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"Command([{stubborn!r}], scratch='scratch')({{}}, numpy.random.default_rng())"
    )
    worker = subprocess.Popen([sys.executable, "-c", code], start_new_session=True)
    try:
        wait_for(lambda: len(pids.all()) == 3)
        with pids.path.open("a") as file:
            print(psutil.Process(pids.all()[0]).ppid(), file=file)  # The keeper must go too.
    finally:
        os.killpg(worker.pid, number)
        worker.wait()
    wait_for(lambda: not pids.alive())
    assert not list((here / "scratch").iterdir())


@pytest.mark.parametrize("death", ["kill -TERM $$", "kill -KILL $$", "kill -HUP $$", "exit 137"])
def test_an_outside_kill_is_retried_afresh_with_the_same_seed(script, here, rng, death):
    log = here / "log"
    body = f'ls; echo $1 >> "{log}"; touch 1; [ $(wc -l < "{log}") = 1 ] && {death}; echo $1'
    output = Command([script(body), "{{seed}}"])({}, rng)
    assert [float(seed) for seed in log.read_text().split()] == [*output, *output]


def test_a_kill_that_repeats_is_a_failure(script, pids, rng):
    with pytest.raises(SimulationFailed, match=r"each of 3 attempts.*SIGKILL") as caught:
        Command([script(f"echo $$ >> {pids.path}; kill -KILL $$")])({}, rng)
    assert len(pids.all()) == 3 and "command.txt" in caught.value.files


def test_a_killed_keeper_is_replaced(script, pids, rng):
    body = f"echo $$ >> {pids.path}; [ $(wc -l < {pids.path}) = 1 ] && sleep 600; echo 1"
    with ThreadPoolExecutor(1) as pool:
        output = pool.submit(Command([script(body)], timeout=120), {}, rng)
        wait_for(pids.all)
        psutil.Process(pids.all()[0]).parent().kill()
        assert output.result() == [1]
    wait_for(lambda: not pids.alive())


def test_exit_codes_survive_a_parent_that_ignores_its_children(script, rng):
    child = os.fork()
    if child == 0:
        code = 1
        with contextlib.suppress(BaseException):
            signal.signal(signal.SIGCHLD, signal.SIG_IGN)
            try:
                Command([script("echo 1; exit 3")])({}, rng)
            except SimulationFailed as error:
                code = int("code 3" not in str(error))
        os._exit(code)
    assert os.waitpid(child, 0)[1] == 0
