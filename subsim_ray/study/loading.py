"""A study: what a study file says, checked and built into the objects of the Python call."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from subsim_ray.api.methods import METHODS, settings_of
from subsim_ray.api.options import DEFAULTS, OPTIONS, RUN_OPTIONS
from subsim_ray.model.distances import find_distance
from subsim_ray.model.errors import InputError
from subsim_ray.model.noise import MODELS
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.model.user_code import check_arguments
from subsim_ray.readers import Observed, read_with_notes
from subsim_ray.study.errors import explain
from subsim_ray.study.priors import build_prior, read_priors
from subsim_ray.study.schema import ColumnTable, NoiseTable, ObservedTable, StudyFile, TopLevel
from subsim_ray.study.text import StudyText, read_study_text, run_dir_of, study_path
from subsim_ray.study.user_code import imported_from, load_object, own_trace, source_path


@dataclass(frozen=True)
class Study:
    """A study that is ready to run.

    Attributes
    ----------
    method
        The name of the function that runs it, such as ``"sample"``.
    options
        The keywords that the file gives that function, but for the run folder.
    problem, observed
        None for a failure probability, which has no data.
    run_dir
        The run folder that the file names, or else ``runs/<name of the file>`` beside it.
    """

    path: Path
    method: str
    options: dict[str, Any]
    prior: Prior
    simulator: Any
    summary: Any
    constraint: Any
    problem: Problem | None
    observed: Observed | None
    run_dir: Path
    _files: tuple[Path, ...]

    @property
    def base(self) -> Path:
        """The folder that the study's paths are relative to."""
        return self.path.absolute().parent

    def paths(self) -> list[Path]:
        """Every file and folder that the study needs, the study file first, as absolute paths."""
        files = [self.path, *self._files, *imported_from(self.base)]
        return list(dict.fromkeys(Path(os.path.normpath(file.absolute())) for file in files))

    def setting(self, name: str) -> Any:
        """An option as the file gives it, or else its default."""
        return self.options.get(name, settings_of(self.method).get(name) or DEFAULTS[name])

    def split_options(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The method's own settings, and the options that a run which follows it takes over."""
        shared = {"seed", *RUN_OPTIONS}
        settings = {name: value for name, value in self.options.items() if name not in shared}
        options = {name: value for name, value in self.options.items() if name in shared}
        options.pop("keep_outputs", None)
        return settings, options

    def run(self, **overrides: Any) -> Any:
        """Call the method, with `overrides` in place of the file's values."""
        options = {"run_dir": self.run_dir} | self.options | overrides
        method = METHODS[self.method]
        if self.problem is not None:
            return method(self.problem, **options)
        parts = {"summary": self.summary, "constraint": self.constraint}
        return method(self.simulator, self.prior, **parts, **options)


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file, or the `study.toml` in a folder. No simulation is run.

    Raises `InputError` with the line at fault.
    """
    text = read_study_text(study_path(Path(path)))
    try:
        stated = StudyFile.model_validate(text.content)
    except ValidationError as error:
        raise InputError(explain(error, text)) from None
    return _Builder(text, stated).study()


def load_inference(path: Path) -> tuple[Study, Problem]:
    """A study that has data, and its problem."""
    study = load_study(path)
    if study.problem is None:
        raise InputError(f"{study.path} is a [{study.method}] study, which has no posterior.")
    return study, study.problem


class _Builder:
    """Builds the parts of a study, and keeps a list of the files that they come from."""

    def __init__(self, text: StudyText, stated: TopLevel) -> None:
        self.text, self.stated = text, stated
        self.base = text.path.absolute().parent
        self.files: list[Path] = []

    def study(self) -> Study:
        stated = self.stated
        prior = self._prior()
        observed, data = self._observed(stated.observed) if stated.observed else (None, None)
        with self._at("simulator"):
            has_file = stated.observed is not None and stated.observed.file is not None
            simulator = stated.simulator.build(self.base, self._column if has_file else None)
            self.files += stated.simulator.paths(self.base)
        parts = {}
        for key in ("summary", "distance", "constraint"):
            if (value := getattr(stated, key)) is not None:
                named = key == "distance" and ":" not in value and not value.endswith(".py")
                parts[key] = value if named else self._function(value, key)
        with self._at("distance"):
            find_distance(parts.get("distance", "euclidean"))
        if stated.noise is not None and observed is not None:
            parts["noise"] = self._noise(stated.noise, observed)
        for name in stated.include:
            with self._at("include"):
                self.files += self._included(name)

        table = getattr(stated, stated.method)
        options = table.given() if table else {}
        for key, value in options.items():
            if OPTIONS[key].kind == "function" and isinstance(value, str):
                options[key] = self._function(value, stated.method, key)
            elif OPTIONS[key].kind == "paths":
                options[key] = [self.base / Path(name).expanduser() for name in value]
                self.files += filter(Path.exists, options[key])  # A resumed run needs none.
        options.pop("run_dir", None)
        with self._at():
            problem = Problem(prior, simulator, data, **parts) if observed else None
            if problem is not None:
                problem.allows(prior.values(np.zeros(prior.dimension)))
        return Study(
            path=self.text.path,
            method=stated.method,
            options=options,
            prior=prior,
            simulator=simulator,
            summary=parts.get("summary"),
            constraint=parts.get("constraint"),
            problem=problem,
            observed=observed,
            run_dir=run_dir_of(self.text),
            _files=tuple(self.files),
        )

    @contextmanager
    def _at(self, *keys: str) -> Iterator[None]:
        """Say where in the file an error comes from."""
        try:
            yield
        except Exception as error:
            message = str(error) if isinstance(error, InputError) else own_trace(error, self.files)
            if message is None:
                raise
            name = f"{'.'.join(keys)}: " if keys else ""
            raise InputError(f"{self.text.place(keys)}: {name}{message}") from error

    def _function(self, reference: str, *keys: str) -> Any:
        with self._at(*keys):
            self.files += filter(None, [source_path(reference, self.base)])
            return load_object(reference, self.base)

    def _included(self, name: str) -> list[Path]:
        if (self.base / name).exists():
            return [self.base / name]
        relative = bool(name) and not Path(name).is_absolute()
        if relative and (found := sorted(self.base.glob(name))):
            return found
        raise InputError(f"Nothing matches '{name}'. Paths are relative to the study file.")

    def _prior(self) -> Prior:
        built: dict[str, Any] = {}
        for name, stated in self.stated.prior.items():
            if name in TopLevel.model_fields and isinstance(stated, str):
                raise InputError(
                    f"{self.text.place(['prior', name])}: '{name}' belongs at the top of the "
                    "file, above the first [table]."
                )
            if name in built:
                raise InputError(f"{self.text.place(['prior', name])}: {name} is in the file too.")
            if name == "file" and isinstance(stated, str):
                with self._at("prior", name):
                    self._add_priors(stated, built)
            elif isinstance(stated, str) and ":" in stated:
                built[name] = self._function(stated, "prior", name)
            else:
                with self._at("prior", name):
                    built[name] = build_prior(stated, built)
        with self._at("prior"):
            return Prior(built)

    def _add_priors(self, file: str, built: dict[str, Any]) -> None:
        self.files.append(self.base / Path(file).expanduser())
        for where, name, stated in read_priors(self.text.path.parent / Path(file).expanduser()):
            try:
                if name in built:
                    raise InputError("It has a prior already.")
                built[name] = build_prior(stated, built)
            except InputError as error:
                raise InputError(f"{where}: {name}: {error}") from None

    def _observed(self, table: ObservedTable) -> tuple[Observed, Any]:
        """An account of the data, and the data as the problem gets them."""
        if table.file is not None:
            self.files.append(self.base / Path(table.file).expanduser())
            with self._at("observed", "file"):
                observed = self._read(table.columns)
            return observed, observed.values
        if table.function is not None:
            function = self._function(table.function, "observed", "function")
            with self._at("observed", "function"):
                check_arguments("function", function, ())
                data = function()
            return Observed(np.empty(0), table.function), data
        with self._at("observed", "values"):
            try:
                values = np.array(table.values, dtype=float, ndmin=1)
            except (TypeError, ValueError, OverflowError):
                raise InputError(
                    "Give a number, a list of numbers, or lists of equal length. "
                    "Write nan for a missing value."
                ) from None
        return Observed(values, self.text.path.name), values

    def _noise(self, table: NoiseTable, observed: Observed) -> Any:
        if table.model is None:
            return self._function(table.function or "", "noise", "function")
        settings = table.settings()
        for key, setting in settings.items():
            if isinstance(setting, ColumnTable):
                with self._at("noise", key):
                    values = self._column(setting.column)
                # One column beside several holds a value for each row.
                by_row = len(setting.column) == 1 and observed.values.ndim == 2
                settings[key] = values[:, None] if by_row else values
        return MODELS[table.model](**settings)

    def _read(self, columns: str | list[Any] | None) -> Observed:
        """Columns of the data's file: the data, or others such as their times or error bars."""
        table = self.stated.observed
        if table is None or table.file is None:
            raise InputError("A column can only be named where [observed] has a file.")
        how = table.model_dump(exclude={"file", "values", "function", "columns"})
        return read_with_notes(
            self.text.path.parent / Path(table.file).expanduser(), columns, **how
        )

    def _column(self, columns: str | list[Any]) -> Floats:
        return self._read(columns).values
