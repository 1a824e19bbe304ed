"""An external program as a simulator."""

import contextlib
import os
import shlex
import tempfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.external import arguments
from subsim_ray.external.bundle import (
    StrPath,
    default_target,
    gather,
    inner_path,
    read_source,
    write_file,
)
from subsim_ray.external.child.keeper import Keeper, borrowed_keeper, retry_kills
from subsim_ray.external.child.keeper_main import remove_folder
from subsim_ray.external.child.launchers import UNPINNED
from subsim_ray.external.child.process import LOG_BYTES, Outcome, Stream, run_program
from subsim_ray.external.child.program import (
    Program,
    own_files,
    script_digest,
    with_decimal_points,
)
from subsim_ray.external.child.verdict import Criteria, explain, quirks_of
from subsim_ray.external.output.readers import Reader
from subsim_ray.external.output.sources import (
    MAX_ANSWER_BYTES,
    Counted,
    Output,
    as_sources,
    read_part,
)
from subsim_ray.external.templates import InputFile, parse_template
from subsim_ray.external.values import LARGEST_SEED, Values, draw_seed
from subsim_ray.model.account import Account, UsedFile
from subsim_ray.model.checks import whole
from subsim_ray.model.errors import InputError, SimulationFailed, SimulatorUnavailable
from subsim_ray.model.spelling import listed
from subsim_ray.model.types import Params
from subsim_ray.presentation.code import account_of


@dataclass(frozen=True)
class Filled:
    """The command line, the added environment and the input files of one simulation.

    `templates` are what the `files` were made from.
    """

    argv: list[str]
    env: dict[str, str]
    files: dict[str, bytes]
    templates: Mapping[str, InputFile]


class Command(Counted):
    """Runs a program in a fresh folder for each simulation, and reads its answer.

    ``{{name}}``, ``{{name:.12e}}``, ``{{name:10}}`` (a fixed width), ``{{name[0]}}`` and
    ``{{seed}}`` are filled in templates, arguments and environment. Files are read now, and
    travel with the object.

    Parameters
    ----------
    argv
        The program and its arguments. No shell is used. A program or script given by a relative
        path is sent to the workers; any other must be installed there.
    templates
        ``{name in the scratch folder: path}`` of the files with placeholders, or a list of paths.
    files
        Files and folders to send unchanged, in the same forms.
    output
        A file name, a reader, a function of the scratch folder, or a list of these.
        By default, every number on standard output.
    timeout
        Seconds after which a run is ended and counts as failed. By default there is no limit.
    env
        Variables to add to the environment.
    stdin
        The template or file to feed to standard input.
    exit_codes
        The exit codes of a good run.
    failure_patterns, success_patterns
        Regular expressions for a line of either stream: none of the first may appear, and all
        of the second must.
    n_values
        How many values a good run gives. A problem without a summary sets this from its data.
    delimiters
        What opens and closes a placeholder.
    solver
        "calculix" or "ngspice" adds checks for that solver's silent faults, and "other" none.
        By default the program's name decides.
    scratch
        Where workers make the scratch folders. By default, their temporary folder.
    on_workers_only
        Do not look for the program on this machine.
    base
        The folder that relative paths start from. By default, the current one.

    Notes
    -----
    ``{".": "model"}`` in `files` sends a folder's contents. A script among the arguments (.py, .sh,
    .R, .jl, .pl, .awk) is sent too. Files keep their dates, and a backslash separates folders.
    A format that moves the prior's median by more than 0.1% gets a warning.

    A failure keeps the first and last 32 KiB of each stream, and up to 40 files of 256 KiB each and
    2 MiB in all. Processes that detach themselves are ended only on Linux.
    """

    labels: tuple[str, ...] | None = None
    """What the output's values are called, where the interface calls them anything."""
    output_names: tuple[str, ...] | None = None
    """Those, if they are the user's own names. Named data are matched against them."""

    def __init__(
        self,
        argv: Sequence[StrPath],
        templates: Mapping[str, StrPath] | Sequence[StrPath] = (),
        files: Mapping[str, StrPath] | Sequence[StrPath] = (),
        output: Output = None,
        timeout: float | None = None,
        *,
        env: Mapping[str, str] | None = None,
        stdin: str | None = None,
        exit_codes: Collection[int] = (0,),
        failure_patterns: Sequence[str] = (),
        success_patterns: Sequence[str] = (),
        n_values: int | None = None,
        delimiters: Sequence[str] = ("{{", "}}"),
        solver: str | None = None,
        scratch: StrPath | None = None,
        on_workers_only: bool = False,
        base: StrPath = ".",
    ) -> None:
        words = arguments.words(argv)
        base = Path(base).absolute()
        quirks = quirks_of(solver, words)
        self._max_width = quirks.max_width
        self._delimiters = arguments.delimiters(delimiters)
        self._criteria = Criteria(
            arguments.exit_codes(exit_codes),
            arguments.patterns(failure_patterns) + quirks.failure_patterns,
            arguments.patterns(success_patterns) + quirks.success_patterns,
            arguments.timeout(timeout),
        )
        self._shape = None if n_values is None else (whole("n_values", n_values),)
        self._sources = as_sources(output)
        self._scratch = None if scratch is None else base / Path(scratch).expanduser()
        self._on_workers_only = on_workers_only

        decks = arguments.by_target(templates, base)
        sources = arguments.by_target(files, base)
        self._inputs = self._read_inputs({inner_path(t, "target"): p for t, p in decks.items()})
        self._decks = [
            UsedFile.of("template", t, read_source(p, "template")) for t, p in decks.items()
        ]
        self._line = shlex.join(words)
        results = {str(s.file) for s in self._sources if isinstance(s, Reader) and s.file}
        # A word that names a file that travels means the travelling copy.
        moved = {str(path): f"./{target}" for target, path in (sources | decks).items()}
        outside = (word for word in words if word.startswith("../"))
        moved |= {word: moved[str(base / word)] for word in outside if str(base / word) in moved}
        named = {*moved, *sources, *self._inputs, *results}
        for word in own_files(words, base):
            if Path(word).as_posix() not in named:
                sources.setdefault(default_target(word), base / word)
                moved[word] = f"./{default_target(word)}"
        name, *rest = (moved.get(word, word) for word in words)
        self._files, self._folders = gather(sources, {*self._inputs, *results})
        # What came with a folder may be an old output. What is named is meant as input.
        self._unnamed = [target for target in self._files if target not in sources]

        self._program = Program.named(name, base, {*self._inputs, *self._files})
        own = self._program.target
        self._scripts = {own, *(t for t, path in decks.items() if os.access(path, os.X_OK))}
        if own is not None and own not in self._inputs:
            self._files[own] = self._files[own].as_executable()
        self._arguments = [parse_template(w, f"The argument {w!r}", delimiters) for w in rest]
        self._words = [script_digest(word) or word for word in (name, *rest)]
        self._env = {
            key: parse_template(value, f"The variable {key}", delimiters)
            for key, value in arguments.environment(env).items()
        }
        there = {*self._inputs, *self._files}
        self._stdin = None if stdin is None else inner_path(stdin, "standard input")
        if self._stdin is not None and self._stdin not in there:
            raise InputError(f"`stdin` is {stdin}, which is in neither `templates` nor `files`.")
        there |= {*results, *self._folders, "."}
        absent = (w for w in rest if not Path(w).is_absolute() and str(Path(w)) not in there)
        self._left_behind = [word for word in absent if os.path.lexists(base / word)]

    def _read_inputs(self, templates: Mapping[str, Path]) -> dict[str, InputFile]:
        """The files to write for each run, by target."""
        return {
            target: parse_template(
                read_source(path, "template"), path.name, self._delimiters, self._max_width
            )
            for target, path in templates.items()
        }

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._program.name!r}, ...)"

    def fingerprint(self) -> Any:
        """What decides the output. Time-outs and places are left out."""
        return {
            "argv": self._words,
            "delimiters": self._delimiters,
            "env": {name: value.fingerprint() for name, value in self._env.items()},
            "templates": {target: file.fingerprint() for target, file in self._inputs.items()},
            "files": {target: file.digest for target, file in self._files.items()},
            "stdin": self._stdin,
            "output": [s.fingerprint() if isinstance(s, Reader) else s for s in self._sources],
            "exit_codes": list(self._criteria.exit_codes),
            "failure_patterns": list(self._criteria.failure_patterns),
            "success_patterns": list(self._criteria.success_patterns),
        }

    def account(self) -> Account:
        """For a report. The environment's values are left out: one may be a licence key."""
        sent = (UsedFile("input file", target, file.digest) for target, file in self._files.items())
        found = Account({"simulator": self._line}, (*self._decks, *sent))
        read = [s.account() if isinstance(s, Reader) else account_of("", s) for s in self._sources]
        facts = {
            "input files": listed([file.name for file in found.files]),
            "environment": ", ".join(self._env),
            "output read": "; ".join(text for each in read for text in each.facts.values()),
        }
        files = tuple(file for each in read for file in each.files)
        return found | Account({key: text for key, text in facts.items() if text}, files)

    def preflight(self, params: Params, optional: Collection[str] = ()) -> None:
        """Raise `InputError` for a missing program, unknown placeholders or unused parameters."""
        values = self._values(params, LARGEST_SEED)
        missing = self._program_fault(values)
        faults = [missing] if missing else []
        texts = (*self._inputs.values(), *self._arguments, *self._env.values())
        try:
            used = {name for text in texts for name in text.check(values)}
            values.require_used(used, optional, self._cure_for_unused())
        except InputError as error:
            faults.append(str(error))
        if faults:
            raise InputError("\n".join(faults))

    def _values(self, params: Params, seed: int) -> Values:
        return Values(params, seed)

    def _cure_for_unused(self) -> str:
        left, right = self._delimiters
        return f"Write {left}its name{right} in a template, an argument or `env`"

    def _program_fault(self, values: Values) -> str | None:
        if (own := self._program.target) is not None:
            file = self._files.get(own)
            content = file.data if file else self._inputs[own].render(values)
            return self._program.script_fault(content)
        try:
            if not self._on_workers_only:
                env = {name: value.text(values) for name, value in self._env.items()}
                self._program.path(Path(), os.environ | env)
        except SimulatorUnavailable as error:
            return f"{error} If only the workers have it, set on_workers_only."
        return None

    def fill(self, params: Params, rng: np.random.Generator) -> Filled:
        """What the program would be given, without running it."""
        values = self._values(params, draw_seed(rng))
        return Filled(
            [self._program.name, *(argument.text(values) for argument in self._arguments)],
            {name: value.text(values) for name, value in self._env.items()},
            {target: file.render(values) for target, file in self._inputs.items()},
            self._inputs,
        )

    def __call__(self, params: Params, rng: np.random.Generator) -> Any:
        """Run the program once. Raises `SimulationFailed` if it gives no whole answer."""
        filled = self.fill(params, rng)
        return retry_kills(lambda: self._attempt(filled))

    def _attempt(self, filled: Filled) -> Any:
        with borrowed_keeper() as keeper, contextlib.ExitStack() as cleanup:
            folder = self._lay_out(keeper, filled, cleanup)
            outcome = self._run(keeper, filled, folder)
            try:
                self._criteria.judge(outcome)
                old = {name: self._files[name] for name in self._unnamed}
                parts = [read_part(s, folder, outcome, old, filled.files) for s in self._sources]
                return self._assemble(parts)
            except (SimulationFailed, SimulatorUnavailable) as error:
                if self._left_behind:
                    note = f"Not in `files`, so not in its folder: {shlex.join(self._left_behind)}"
                    error.args = (f"{error}\n{note}",)
                raise explain(
                    error, filled.argv, filled.env, folder, outcome, filled.files, self._files
                ) from None

    def _lay_out(self, keeper: Keeper, filled: Filled, cleanup: contextlib.ExitStack) -> Path:
        """A fresh folder with everything in it that the program needs."""
        parent = str(self._scratch or tempfile.gettempdir())
        try:
            root = keeper.folder(parent)
            folder = Path(tempfile.mkdtemp(prefix="run-", dir=root))
            cleanup.callback(remove_folder, folder)
            for name in self._folders:
                (folder / name).mkdir(parents=True, exist_ok=True)
            for name, file in self._files.items():
                file.place(folder / name, root / "cache")
            for name, data in filled.files.items():
                write_file(folder / name, data, name in self._scripts)
        except OSError as error:
            raise SimulatorUnavailable(
                f"Cannot write a scratch folder in {parent} on {os.uname().nodename}: "
                f"{error.strerror}. Free some room there, or set `scratch`."
            ) from None
        return folder

    def _environment(self, filled: Filled, folder: Path) -> dict[str, str]:
        return UNPINNED | with_decimal_points(dict(os.environ)) | {"PWD": str(folder)} | filled.env

    def _run(self, keeper: Keeper, filled: Filled, folder: Path) -> Outcome:
        env = self._environment(filled, folder)
        path = self._program.path(folder, env)
        patterns = self._criteria.failure_patterns + self._criteria.success_patterns
        is_read = any(not isinstance(s, Reader) or s.file is None for s in self._sources)
        streams = Stream(patterns, MAX_ANSWER_BYTES if is_read else LOG_BYTES), Stream(patterns)
        try:
            return run_program(
                keeper, path, filled.argv, env, folder, self._stdin, self._criteria.timeout, streams
            )
        except OSError as error:
            raise self._program.cannot_start(error) from None
