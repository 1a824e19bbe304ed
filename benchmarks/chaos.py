"""Kill workers, the driver actor and the client at random moments, and check that nothing is lost.

The simulator is an external program that logs when it starts and ends.
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from scipy import stats

import subsim_ray as ss
from benchmarks.tables import markdown

VICTIMS = ("worker", "driver", "client")
WORKERS = 4
# A result that is this fresh may still be on its way to the journal.
IN_TRANSIT = 0.25
SOLVER = """\
import os, random, sys, time
log, m, seed, seconds = sys.argv[1:]
def note(what):
    with open(log, "a") as file:
        file.write(f"{m}/{seed} {os.getpid()} {what} {time.time()}\\n")
note("start")
time.sleep(float(seconds))
print(float(m) + random.Random(seed).gauss(0, 0.05))
note("end")
"""


def run(folder: Path, seed: int, n_samples: int, seconds: float, backend: str) -> ss.Result:
    program = [sys.executable, "-ISc", SOLVER, str(folder / f"{backend}.log")]
    command = ss.Command([*program, "{{m}}", "{{seed}}", str(seconds)])
    problem = ss.Problem({"m": stats.uniform(-1, 2)}, command, 0.3)
    limits = {"max_levels": 2, "min_acceptance": 0, "workers": WORKERS, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ss.sample(
            problem, n_samples, seed=seed, backend=backend, run_dir=folder / backend, **limits
        )


@dataclass(frozen=True)
class Outcome:
    kills: Counter[str]
    identical: bool
    simulations: int
    repeated: int
    not_in_flight: int
    """Repeated simulations that had ended well before any kill."""
    left: int
    """Processes of any kind that outlived the run."""


class Chaos:
    """One run in a process of its own, started again whenever it is killed."""

    def __init__(self, folder: Path, seed: int, n_samples: int) -> None:
        self._folder, self._seed, self._size = folder, seed, n_samples
        self._log, self._random = folder / "ray.log", random.Random(seed)
        self._kills: list[tuple[str, float]] = []
        self._family: set[psutil.Process] = set()
        self._log.touch()
        self._start()

    def strike(self, victim: str) -> None:
        """Wait for the run to be under way again, and kill at a random moment."""
        goal = len(self._lines()) + self._random.randint(6, 16)
        while len(self._lines()) < goal and self._client.poll() is None:
            time.sleep(0.02)
        time.sleep(self._random.uniform(0, 0.3))
        while self._client.poll() is None and not self._kill(victim):
            time.sleep(0.02)  # Between two tasks or two drivers, there may be none to kill.

    def _kill(self, victim: str) -> bool:
        title = {"worker": "ray::run_order", "driver": "ray::Driver"}.get(victim)
        try:
            client = psutil.Process(self._client.pid)
            family = client.children(recursive=True)
            self._family.update(family)
            targets = [p for p in family if _command(p).startswith(title)] if title else [client]
            self._random.choice(targets).kill()
        except (psutil.NoSuchProcess, IndexError):
            return False
        self._kills.append((victim, time.time()))
        if victim == "client":
            self._client.wait()
            self._start()
        return True

    def outcome(self) -> Outcome:
        if self._client.wait():
            raise RuntimeError(f"The run ended with status {self._client.returncode}.")
        found, serial = ss.load(self._folder / "ray"), run(self._folder, *self._shape, 0, "serial")
        identical = found.log_evidence == serial.log_evidence and all(
            np.array_equal(getattr(found, name), getattr(serial, name))
            for name in ("values", "distances", "n_simulations", "n_failed")
        )
        attempts: dict[str, dict[str, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
        for key, pid, what, when in map(str.split, self._lines()):
            attempts[key][pid][what] = float(when)
        lost = [times for tries in attempts.values() for times in list(tries.values())[:-1]]
        early = sum(not self._was_in_flight(times) for times in lost)
        kills = Counter(victim for victim, _ in self._kills)
        return Outcome(kills, identical, found.n_simulations, len(lost), early, self._left())

    @property
    def _shape(self) -> tuple[int, int]:
        return self._seed, self._size

    def _start(self) -> None:
        arguments = ["--client", str(self._folder), *map(str, self._shape)]
        self._client = subprocess.Popen([sys.executable, "-m", "benchmarks.chaos", *arguments])

    def _lines(self) -> list[str]:
        return self._log.read_text().splitlines()

    def _was_in_flight(self, times: dict[str, float]) -> bool:
        # Ray needs a moment to end the tasks of a dead owner, and they may begin one more call.
        end = times.get("end", np.inf) + IN_TRANSIT
        return any(times["start"] - 2 <= when <= end for _, when in self._kills)

    def _left(self) -> int:
        solvers = {p for p in psutil.process_iter() if str(self._log) in _command(p)}
        _, alive = psutil.wait_procs(self._family | solvers, timeout=20)
        return sum(bool(_command(process)) for process in alive)


def _command(process: psutil.Process) -> str:
    """Empty for a process that has ended."""
    try:
        return " ".join(process.cmdline())
    except psutil.Error:
        return ""


def trial(folder: Path, seed: int, n_samples: int, rounds: int) -> Outcome:
    """Kill each kind of victim `rounds` times in one run."""
    chaos = Chaos(folder, seed, n_samples)
    for victim in random.Random(seed).sample(VICTIMS * rounds, 3 * rounds):
        chaos.strike(victim)
    return chaos.outcome()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4, help="each has nine kills")
    parser.add_argument("--client", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.client:
        folder, seed, n_samples = options.client
        run(Path(folder), int(seed), int(n_samples), 0.3, "ray")
        return
    rows = []
    for seed in range(options.runs):
        with tempfile.TemporaryDirectory() as folder:
            found = trial(Path(folder), seed, n_samples=60, rounds=3)
        kills = " / ".join(str(found.kills[victim]) for victim in VICTIMS)
        counts = [found.simulations, found.repeated, found.not_in_flight, found.left]
        rows.append([seed, kills, "yes" if found.identical else "NO", *counts])
    header = ["seed", "kills: worker / driver / client", "equals serial", "simulations"]
    print(markdown([*header, "repeated", "of them not in flight", "processes left"], rows))


if __name__ == "__main__":
    main()
