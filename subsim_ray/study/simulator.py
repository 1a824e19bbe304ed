"""The `[simulator]` table of a study file, in all its forms."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import field_validator, model_validator

from subsim_ray import external
from subsim_ray.external.bundle import default_target, source_path
from subsim_ray.external.child.program import own_files
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats
from subsim_ray.study.tables import OneOrMany, Seconds, StudyTable
from subsim_ray.study.user_code import load_object

ObservedColumn = Callable[[str], Floats]


def _keywords(*classes: Any, but: str = "") -> set[str]:
    """What these classes take, less the words in `but`."""
    return {key for each in classes for key in inspect.signature(each).parameters} - {*but.split()}


_READERS = {
    reader.__name__.lower(): reader
    for reader in (external.Numbers, external.Table, external.Regex, external.Json, external.Npy)
}
_READER_KEYS = {kind: _keywords(each) for kind, each in _READERS.items()} | {"python": {"function"}}
_FORM_KEYS = {
    "python": _keywords(external.PythonSimulator, but="simulator"),
    "command": _keywords(external.Command, but="argv base"),
    "dakota": _keywords(external.Dakota, external.Command, but="argv base options output"),
    "pest": _keywords(external.Pest, external.Command, but="argv base options output"),
    "umbridge": _keywords(external.UMBridge, but="url"),
}


def _allow_only(allowed: set[str], given: dict[str, Any], what: str) -> None:
    if stray := sorted(set(given) - allowed):
        raise ValueError(
            f"{what} takes no {', '.join(stray)}. Its keys are: {', '.join(sorted(allowed))}"
        )


class OutputSpec(StudyTable):
    """Where the answer is in a program's output."""

    reader: Literal["numbers", "table", "regex", "json", "npy", "python"] | None = None
    file: str | None = None
    after: str | None = None
    before: str | None = None
    last: bool | None = None
    columns: Annotated[list[int | str], OneOrMany] | None = None
    rows: int | None = None
    widths: list[int] | None = None
    time: int | str | None = None
    times: list[float] | str | None = None
    pattern: str | None = None
    keys: Annotated[list[str], OneOrMany] | None = None
    function: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _file_name(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _keys_suit_the_reader(self) -> "OutputSpec":
        kind = self._kind()
        _allow_only(_READER_KEYS[kind], self.stated("reader"), f"The {kind} reader")
        needed = {"regex": "pattern", "python": "function", "npy": "file"}.get(kind)
        if needed and getattr(self, needed) is None:
            raise ValueError(f"The {kind} reader needs the key {needed}")
        return self

    def _kind(self) -> str:
        """The reader named, or else the first that takes all the keys given."""
        if self.reader:
            return self.reader
        given = set(self.stated("reader"))
        suffix = Path(self.file or "").suffix.lower()
        if given == {"file"} and suffix in (".json", ".npy"):
            return suffix[1:]
        return max(_READER_KEYS, key=lambda kind: len(given & _READER_KEYS[kind]))

    def build(self, base: Path, observed_column: ObservedColumn | None) -> Any:
        """The reader, or the user's function."""
        if self.function is not None:
            return load_object(self.function, base)
        options = self.stated("reader")
        if isinstance(self.times, str):
            if observed_column is None:
                raise InputError(
                    f"times = {self.times!r} names a column of the observed data's file, but this "
                    "study has no such file. List the times instead: times = [0.1, 0.2]."
                )
            options["times"] = observed_column(self.times)
        return _READERS[self._kind()](**options)


class SimulatorSpec(StudyTable):
    """One of `python`, `command`, `dakota`, `pest` and `umbridge`, with the keys that it takes."""

    python: str | None = None
    command: list[str] | None = None
    dakota: list[str] | None = None
    pest: list[str] | None = None
    umbridge: str | None = None

    timeout: Seconds | None = None
    on_workers_only: bool | None = None

    args: list[Any] | None = None
    kwargs: dict[str, Any] | None = None

    templates: dict[str, str] | None = None
    files: dict[str, str] | list[str] | None = None
    output: Annotated[list[OutputSpec], OneOrMany] | None = None
    env: dict[str, str] | None = None
    stdin: str | None = None
    exit_codes: Annotated[list[int], OneOrMany] | None = None
    failure_patterns: Annotated[list[str], OneOrMany] | None = None
    success_patterns: Annotated[list[str], OneOrMany] | None = None
    n_values: int | None = None
    delimiters: tuple[str, str] | None = None
    solver: Literal["calculix", "ngspice", "other"] | None = None
    scratch: str | None = None

    responses: list[str] | int | None = None
    variables: list[str] | None = None
    format: Literal["standard", "aprepro", "json"] | None = None
    labeled: bool | None = None
    seed_name: str | None = None
    components: list[str] | None = None
    parameters_file: str | None = None
    results_file: str | None = None
    verbatim: bool | None = None

    instructions: dict[str, Annotated[list[str], OneOrMany]] | None = None
    observations: list[str] | None = None
    scale: dict[str, float] | None = None
    offset: dict[str, float] | None = None
    dialect: Literal["pest", "pest++"] | None = None

    model: str | None = None
    config: dict[str, Any] | None = None
    patience: Seconds | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        return {"python": value} if isinstance(value, str) else value

    @field_validator("command", "dakota", "pest", mode="before")
    @classmethod
    def _argument_list(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError('No shell is used, so give a list, such as ["ccx", "-i", "beam"]')
        return _as_text(value)

    @field_validator("env", mode="before")
    @classmethod
    def _environment(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return dict(zip(value, _as_text(list(value.values())), strict=True))
        return value

    @field_validator("files", mode="before")
    @classmethod
    def _one_file(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | str) else value

    @field_validator("templates", mode="before")
    @classmethod
    def _same_names(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        if isinstance(names, list) and all(isinstance(name, str) for name in names):
            return {default_target(name): name for name in names}
        return value

    @model_validator(mode="after")
    def _one_form(self) -> "SimulatorSpec":
        forms = [form for form in _FORM_KEYS if getattr(self, form) is not None]
        if len(forms) != 1:
            found = f", not {' and '.join(forms)}" if forms else ""
            raise ValueError(f"Give exactly one of {', '.join(_FORM_KEYS)}{found}")
        _allow_only(_FORM_KEYS[self.form], self.stated(self.form), f"A {self.form} simulator")
        if self.form == "pest" and not (self.templates and self.instructions):
            raise ValueError("A pest simulator needs the keys templates and instructions")
        if self.form == "dakota" and self.responses is None:
            raise ValueError("A dakota simulator needs responses: their names, or how many")
        return self

    @property
    def form(self) -> str:
        """The key that says what kind of simulator this is."""
        return next(form for form in _FORM_KEYS if getattr(self, form) is not None)

    def build(self, base: Path, observed_column: ObservedColumn | None = None) -> Any:
        """The simulator, for a study file in the folder `base`.

        `observed_column` gives a column of the observed data's file by name.
        """
        options = self.stated(self.form)
        if self.python is not None:
            simulator = load_object(self.python, base)
            return external.PythonSimulator(simulator, **options) if options else simulator
        if self.umbridge is not None:
            return external.UMBridge(self.umbridge, **options)
        if self.output is not None:
            options["output"] = [spec.build(base, observed_column) for spec in self.output]
        kind = {"command": external.Command, "dakota": external.Dakota, "pest": external.Pest}
        return kind[self.form](getattr(self, self.form), base=base, **options)

    def paths(self, base: Path) -> list[Path]:
        """The files and folders that `build` reads."""
        functions = [self.python, *(spec.function for spec in self.output or ())]
        modules = [name.rpartition(":")[0] for name in functions if name]
        names = [module for module in modules if module.endswith(".py")]
        instructions = [name for some in (self.instructions or {}).values() for name in some]
        for group in (self.templates, instructions, self.files):
            names += group.values() if isinstance(group, dict) else group or ()
        names += own_files(self.command or self.dakota or self.pest or (), base)
        return [source_path(name, base) for name in dict.fromkeys(names)]


def _as_text(items: Any) -> Any:
    """Let `["-np", 4]` stand for `["-np", "4"]`."""
    if not isinstance(items, list):
        return items
    return [str(item) if type(item) in (int, float) else item for item in items]
