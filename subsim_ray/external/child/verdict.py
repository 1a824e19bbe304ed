"""Judge how a program ended, and gather what explains a failure."""

import os
import re
import shlex
import shutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from subsim_ray.external.child.keeper import OUTSIDE_SIGNALS, Killed, describe_exit
from subsim_ray.external.child.launchers import LAUNCHERS, refusal
from subsim_ray.external.child.process import LOG_BYTES, Outcome, shortened
from subsim_ray.model.checks import one_of
from subsim_ray.model.errors import SimulationFailed, SimulatorUnavailable

KEPT_FILES = 40
KEPT_FILE_BYTES = 256 * 1024
KEPT_BYTES = 2 * 1024**2
_TAIL_LINES = 12
# What a shell or the loader exits with when a command or a library is not there.
_NOT_FOUND = 127


@dataclass(frozen=True)
class Quirks:
    """The ways in which a known solver goes wrong and still exits with 0."""

    program: str = "(?!)"
    failure_patterns: tuple[str, ...] = ()
    success_patterns: tuple[str, ...] = ()
    max_width: int | None = None


_SOLVERS = {
    "calculix": Quirks(
        program=r"ccx(?:[-_]?\d[\d.]*)?(?:_MT|_i[48]|_static|_dynamic|_pardiso|_pastix)?",
        # The second is all that a misspelt keyword gives. The card is then left out.
        failure_patterns=(r"\*ERROR", r"Card image cannot be inter"),
        success_patterns=("Job finished",),
        max_width=20,
    ),
    # After an aborted analysis, `linearize` pads the result to its full length.
    "ngspice": Quirks(program="ngspice", failure_patterns=(r"simulation\(s\) aborted",)),
    "other": Quirks(),
}


def quirks_of(solver: str | None, argv: Sequence[str]) -> Quirks:
    """The quirks of the solver named, or else of the one that `argv` runs."""
    if solver is None:
        names = [Path(word).name for word in argv]
        names = names if names[0] in LAUNCHERS else names[:1]
        known = (q for q in _SOLVERS.values() for name in names if re.fullmatch(q.program, name))
        return next(known, Quirks())
    one_of("solver", solver, _SOLVERS)
    return _SOLVERS[solver]


@dataclass(frozen=True)
class Criteria:
    """What a run must meet before its output is read."""

    exit_codes: tuple[int, ...]
    failure_patterns: tuple[str, ...]
    success_patterns: tuple[str, ...]
    timeout: float | None

    def judge(self, outcome: Outcome) -> None:
        """Raise unless the run went well."""
        code = outcome.code
        found = outcome.stdout.found | outcome.stderr.found
        if code is None:
            raise SimulationFailed(f"The program timed out after {self.timeout:g} s.")
        printed = [found[pattern] for pattern in self.failure_patterns if pattern in found]
        if code not in self.exit_codes:
            ended = f"The program {describe_exit(code)}"
            if cause := refusal(outcome):
                raise SimulatorUnavailable(f"The launcher started nothing: {cause}.")
            # A wrapper script reports its solver's death by signal N as 128 + N.
            if -code in OUTSIDE_SIGNALS or code - 128 in OUTSIDE_SIGNALS:
                raise Killed(f"{ended}.")
            if code == _NOT_FOUND:
                raise SimulatorUnavailable(
                    f"{ended}: a command or library that it needs is missing."
                )
            raise SimulationFailed(f"{ended} and printed: {printed[0]}" if printed else f"{ended}.")
        if printed:
            raise SimulationFailed(f"The program printed: {printed[0]}")
        for pattern in self.success_patterns:
            if pattern not in found:
                raise SimulationFailed(f"The program never printed '{pattern}'.")


def explain(
    error: SimulationFailed | SimulatorUnavailable,
    argv: Sequence[str],
    env: Mapping[str, str],
    folder: Path,
    outcome: Outcome,
    decks: Collection[str],
    unchanged: Collection[str],
) -> Exception:
    """`error` with the command, the folder, the logs' tails and the files worth keeping."""
    line = " ".join([*(f"{k}={shlex.quote(v)}" for k, v in env.items()), shlex.join(argv)])
    lines = [str(error)]
    if outcome.left_processes:
        lines.append("It returned while processes of its own still ran, and those were ended.")
    lines += [f"Command: {line}", f"Folder: {folder} on {os.uname().nodename} (now removed)"]
    files = {"command.txt": os.fsencode(line + "\n")}
    for name, stream in (("stdout", outcome.stdout), ("stderr", outcome.stderr)):
        data = files[f"{name}.txt"] = _clipped(stream.data)
        if tail := [t for t in data.decode(errors="replace").splitlines() if t.strip()]:
            lines += [f"End of {name}:", *(f"  {t[:200].rstrip()}" for t in tail[-_TAIL_LINES:])]
    message = "\n".join(lines)
    if isinstance(error, SimulatorUnavailable):
        return SimulatorUnavailable(message)
    if folder.is_dir() and shutil.disk_usage(folder).free < 1024**2:
        return SimulatorUnavailable(
            f"The scratch disk is full: free it, or set `scratch`.\n{message}"
        )
    kind = Killed if isinstance(error, Killed) else SimulationFailed
    # A script may have sent the solver's messages to a file of the same name as ours.
    written = _keepsakes(folder, decks, unchanged) | error.files
    return kind(message, written | {k: v for k, v in files.items() if v or k not in written})


def _clipped(data: bytes) -> bytes:
    half = LOG_BYTES // 2
    return shortened(data[:half], data[-half:], len(data)) if len(data) > 2 * LOG_BYTES else data


def _keepsakes(
    folder: Path, decks: Collection[str], unchanged: Collection[str]
) -> dict[str, bytes]:
    """The filled decks, then what the program wrote, smallest first; of large files, the ends."""
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]
    sizes = {
        path.relative_to(folder).as_posix(): path.stat().st_size
        for path in paths
        if not path.is_symlink() and path.is_file() and os.access(path, os.R_OK)
    }
    order = sorted((name not in decks, sizes[name], name) for name in sizes.keys() - set(unchanged))
    kept: dict[str, bytes] = {}
    half = KEPT_FILE_BYTES // 2
    for _, size, name in order[:KEPT_FILES]:
        if sum(map(len, kept.values())) + min(size, KEPT_FILE_BYTES) > KEPT_BYTES:
            break
        with (folder / name).open("rb") as file:
            head = file.read(half)
            file.seek(max(len(head), size - half))
            kept[name] = shortened(head, file.read(half), size)
    return kept
