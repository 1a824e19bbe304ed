"""Strike a run at random moments, and check that it ends as an unbroken one does.

The simulator is an external program that logs when it starts and ends.
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from scipy import stats

import subsim_ray as ss
from benchmarks.tables import markdown
from subsim_ray.engine.ray.embedded import quiet_ray
from subsim_ray.method.records import Key
from subsim_ray.store.journal import read_journal
from subsim_ray.store.lock import is_locked

KILLS = ("kill worker", "kill driver", "kill client")
FAULTS = (*KILLS, "term worker", "term node", "delete file", "cut file", "outage")
REFUSED, OUTAGE = 4, 5  # The client's exit codes.
WORKERS = 4
# A result that is this fresh may still be on its way to the journal.
IN_TRANSIT = 0.25
SOLVER = """\
import os, random, sys, time
log, m, seed, seconds = sys.argv[1:]
def note(what):
    with open(log, "a") as file:
        file.write(f"{m}/{seed} {os.getpid()} {what} {time.time()}\\n")
if os.path.exists(log + ".down"):
    sys.exit("no licence")
note("start")
time.sleep(float(seconds))
print(float(m) + random.Random(seed).gauss(0, 0.05))
note("end")
"""


def parallel_of(seed: int) -> int:
    """Stages overlap in three runs of four."""
    return 1 if seed % 4 == 3 else 4


def run(folder: Path, seed: int, budget: int, seconds: float, **where: Any) -> ss.Result:
    name = where.get("backend", "ray")
    program = [sys.executable, "-ISc", SOLVER, str(folder / f"{name}.log")]
    command = ss.Command([*program, "{{m}}", "{{seed}}", str(seconds)])
    problem = ss.Problem({"m": stats.uniform(-1, 2)}, command, 0.3, distance="scaled")
    options = {"workers": WORKERS, "progress": False, "run_dir": folder / name, **where}
    options["parallel"] = parallel_of(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ss.sample(problem, 25, refine=True, max_simulations=budget, seed=seed, **options)


class Nodes:
    """A head without workers and two nodes, all on this machine."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        from ray.cluster_utils import Cluster

        stack.enter_context(quiet_ray())
        self._root = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        stack.enter_context(mock.patch.dict(os.environ, RAY_TMPDIR=str(self._root)))
        self._cluster, self._count = Cluster(), 0
        stack.callback(self._cluster.shutdown)
        self._add(num_cpus=0, include_dashboard=False)
        self._nodes = [self._add(num_cpus=WORKERS // 2) for _ in range(2)]
        self.address = self._cluster.address

    def shut_one_down(self) -> None:
        """Send SIGTERM to all its processes, as a machine or a batch system does; add another."""
        node = self._nodes.pop(0)
        raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
        for process in [raylet, *raylet.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.terminate()
        time.sleep(2)
        self._cluster.remove_node(node, allow_graceful=False)
        self._nodes.append(self._add(num_cpus=WORKERS // 2))

    def _add(self, **options: Any) -> Any:
        folder = str(self._root / str(self._count or "ray"))
        self._count += 1
        return self._cluster.add_node(temp_dir=folder, dashboard_agent_listen_port=0, **options)


@dataclass(frozen=True)
class Outcome:
    faults: Counter[str]
    refused: int
    """Times that the folder was refused by name and left as it was, and then restored."""
    identical: bool
    simulations: int
    repeated: int
    not_in_flight: int
    """Repeated simulations that had ended well before any fault, and whose record was sound."""
    left: int
    """Processes of any kind that outlived the run."""


class Chaos:
    """One run in a process of its own, started again whenever it is killed."""

    def __init__(
        self, folder: Path, seed: int, budget: int, nodes: Nodes | None, workers: int
    ) -> None:
        self._workers = workers
        self._folder, self._shape, self._nodes = folder, (seed, budget), nodes
        self._log, self._random = folder / "ray.log", random.Random(seed)
        self._faults: list[tuple[str, float]] = []
        self._family: set[psutil.Process] = set()
        self._erased: set[str] = set()
        self._refused = 0
        self._log.touch()
        self._start()

    def strike(self, fault: str, spacing: int) -> None:
        """Wait for the run to get further, and strike at a random moment."""
        self._wait_for(self._random.randint(spacing // 2, spacing))
        time.sleep(self._random.uniform(0, 0.3))
        if fault == "outage":
            self._stage_outage()
        elif fault == "term node" and self._nodes:
            self._faults.append((fault, time.time()))
            self._nodes.shut_one_down()
        else:
            # Between two tasks or two drivers, there may be none to signal.
            while self._client.poll() is None and not self._signal(fault):
                time.sleep(0.02)

    def _wait_for(self, count: int) -> None:
        goal = len(self._lines()) + count
        while len(self._lines()) < goal and self._client.poll() is None:
            time.sleep(0.05)

    def _signal(self, fault: str) -> bool:
        title = {"worker": "ray::run_order", "driver": "ray::Driver"}.get(fault.split()[1])
        try:
            client = psutil.Process(self._client.pid)
            self._family.update(client.children(recursive=True))
            family = psutil.Process().children(recursive=True)
            targets = [p for p in family if _command(p).startswith(title)] if title else [client]
            number = signal.SIGTERM if fault.startswith("term") else signal.SIGKILL
            self._random.choice(targets).send_signal(number)
        except (psutil.NoSuchProcess, IndexError):
            return False
        self._faults.append((fault, time.time()))
        if title is None:
            self._client.wait()
            self._start() if fault == "kill client" else self._damage(fault)
        return True

    def _damage(self, fault: str) -> None:
        """Spoil one stored file, or two of one stage, and resume."""
        run_dir, copy = self._folder / "ray", self._folder / f"copy{len(self._faults)}"
        while is_locked(run_dir):
            time.sleep(0.1)
        shutil.copytree(run_dir, copy)
        files = sorted([*run_dir.glob("[mds]*.*"), *run_dir.glob("*/0*.*")])
        first = self._random.choice(files)
        for path in {first, self._random.choice([p for p in files if p.stem == first.stem])}:
            data = path.read_bytes()
            path.write_bytes(data[: self._random.randint(0, len(data))])
            if fault == "delete file":
                path.unlink()
        self._erased |= {value for *_, value in _recorded(copy) - _recorded(run_dir)}
        damaged = {path: path.read_bytes() for path in files if path.exists()}
        self._start()
        # The solver's log cannot tell that it has resumed: the killed client's tasks write to it.
        while self._client.poll() is None and all(
            path.read_bytes() == damaged.get(path) for path in run_dir.glob("journal/*.log")
        ):
            time.sleep(0.1)
        if self._client.poll() == REFUSED:
            damaged.pop(run_dir / "status.json", None)
            assert all(path.read_bytes() == data for path, data in damaged.items())
            self._refused += 1
            shutil.copytree(copy, run_dir, dirs_exist_ok=True)
            self._start()

    def _stage_outage(self) -> None:
        down = Path(f"{self._log}.down")
        down.touch()
        if self._client.wait() != OUTAGE:
            raise RuntimeError(f"The run ended with status {self._client.returncode} in an outage.")
        self._faults.append(("outage", time.time()))
        down.unlink()
        self._start()

    def outcome(self) -> Outcome:
        if self._client.wait():
            raise RuntimeError(f"The run ended with status {self._client.returncode}.")
        found = ss.load(self._folder / "ray")
        serial = run(self._folder, *self._shape, 0, backend="serial")
        identical = found.log_evidence == serial.log_evidence and all(
            np.array_equal(getattr(found, name), getattr(serial, name))
            for name in ("values", "weights", "distances", "n_simulations", "n_failed")
        )
        attempts: dict[str, dict[str, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
        for key, pid, what, when in map(str.split, self._lines()):
            attempts[key][pid][what] = float(when)
        lost = [(key, times) for key, tries in attempts.items() for times in [*tries.values()][:-1]]
        early = sum(
            not self._was_in_flight(times) and f"{float(key.split('/')[0]):.9g}" not in self._erased
            for key, times in lost
        )
        faults, counts = Counter(fault for fault, _ in self._faults), (len(lost), early)
        return Outcome(faults, self._refused, identical, found.n_simulations, *counts, self._left())

    def _start(self) -> None:
        address = self._nodes.address if self._nodes else "local"
        arguments = ["--client", str(self._folder), *map(str, self._shape), address]
        arguments.append(str(self._workers))
        self._client = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.faults.chaos", *arguments]
        )

    def _lines(self) -> list[str]:
        return self._log.read_text().splitlines()

    def _was_in_flight(self, times: dict[str, float]) -> bool:
        # Ray needs a moment to end the tasks of a dead owner, and they may begin one more call.
        end = times.get("end", np.inf) + IN_TRANSIT
        return any(times["start"] - 2 <= when <= end for _, when in self._faults)

    def _left(self) -> int:
        solvers = {p for p in psutil.process_iter() if str(self._log) in _command(p)}
        _, alive = psutil.wait_procs(self._family | solvers, timeout=120)
        return sum(bool(_command(process)) for process in alive)


def _command(process: psutil.Process) -> str:
    """Empty for a process that has ended."""
    try:
        return " ".join(process.cmdline())
    except psutil.Error:
        return ""


def _recorded(run_dir: Path) -> set[tuple[str, Key, str]]:
    """The place and the parameter of each simulation in the journals. Some share a parameter."""
    return {
        (path.name, key, f"{each.values[0]:.9g}")
        for path in run_dir.glob("journal/*.log")
        for key, each in read_journal(path).simulations.items()
    }


def trial(
    folder: Path, seed: int, budget: int, faults: Sequence[str], workers: int = WORKERS
) -> Outcome:
    """Strike one run with each of the faults, in a random order. Nodes need a cluster."""
    with contextlib.ExitStack() as stack:
        nodes = Nodes(stack) if "term node" in faults else None
        chaos = Chaos(folder, seed, budget, nodes, workers)
        for fault in random.Random(seed).sample(faults, len(faults)):
            chaos.strike(fault, spacing=budget // (len(faults) + 1))
        return chaos.outcome()


def client(folder: str, seed: str, budget: str, address: str, workers: str) -> int:
    try:
        run(Path(folder), int(seed), int(budget), 0.3, address=address, workers=int(workers))
    except ss.RunFolderError as error:
        print(f"Refused: {error}", file=sys.stderr)
        return REFUSED
    except ss.SimulatorUnavailable as error:
        if "outage" not in str(error):
            raise
        return OUTAGE
    return 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=7, help="each has every fault twice")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--client", nargs=5, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.client:
        sys.exit(client(*options.client))
    rows, total = [], Counter[str]()
    for seed in range(options.first, options.first + options.runs):
        embedded = seed % 3 == 2
        faults = [fault for fault in FAULTS if not (embedded and fault == "term node")]
        with tempfile.TemporaryDirectory() as folder:
            found = trial(Path(folder), seed, 320, 2 * faults)
        total += found.faults
        struck = [seed, "embedded" if embedded else "3 nodes", parallel_of(seed)]
        struck += [found.faults.total(), found.refused]
        counts = [found.simulations, found.repeated, found.not_in_flight, found.left]
        rows.append([*struck, "yes" if found.identical else "NO", *counts])
        print(rows[-1], file=sys.stderr)
    header = ["seed", "Ray", "parallel", "faults", "refusals", "equals serial", "simulations"]
    print(markdown([*header, "repeated", "of them needlessly", "processes left"], rows))
    print(", ".join(f"{fault}: {total[fault]}" for fault in FAULTS))


if __name__ == "__main__":
    main()
