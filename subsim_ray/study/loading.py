"""A study: what a study file says, checked and built into the objects of the Python call."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from subsim_ray.api.methods import METHODS, settings_of
from subsim_ray.api.options import DEFAULTS, OPTIONS, RUN_OPTIONS
from subsim_ray.model.account import Account, UsedFile
from subsim_ray.model.data.along import check_along
from subsim_ray.model.data.experiments import Experiment
from subsim_ray.model.data.origins import Origin
from subsim_ray.model.distances import find_distance
from subsim_ray.model.errors import InputError, RunFolderError
from subsim_ray.model.layout import Tied
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.readers import Observed
from subsim_ray.readers.files import read_bytes
from subsim_ray.results.loading import load
from subsim_ray.results.result import Result
from subsim_ray.store.writer import holds_simulations
from subsim_ray.study.data import StudyData
from subsim_ray.study.errors import explain
from subsim_ray.study.parts import Parts
from subsim_ray.study.priors import as_written, build_prior, read_priors
from subsim_ray.study.schema import ExperimentTable, StudyFile, TopLevel
from subsim_ray.study.text import StudyText, read_study_text, run_dir_of, study_path
from subsim_ray.study.user_code import imported_from


@dataclass(frozen=True)
class Study:
    """A study that is ready to run.

    Attributes
    ----------
    method
        The name of the function that runs it, such as ``"sample"``.
    options
        The keywords that the file gives that function, but for the run folder.
    problem
        None for a failure probability, which has no data.
    accounts
        How the data were read: by experiment, or under "" where there is only one.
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
    accounts: dict[str, Observed]
    run_dir: Path
    _files: tuple[Path, ...]
    _shown: dict[str, dict[str, str]]
    _calibration: Path | None = None
    """The run folder of the study that this one is given."""

    @property
    def base(self) -> Path:
        """The folder that the study's paths are relative to."""
        return self.path.absolute().parent

    @property
    def observed(self) -> Observed | None:
        """The account of the data, unless there are several or none."""
        return self.accounts.get("")

    def describe_data(self) -> list[str]:
        """Lines that let a user see that the right numbers were read."""
        named = [(f"{name}: " * bool(name), each) for name, each in self.accounts.items()]
        return [lead + line for lead, each in named for line in each.describe()]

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
        if overrides.get("emulate") and not self.options.get("emulate"):
            options.pop("n_samples", None)  # The study's is for its plain levels.
        if options.get("emulate") and not options.get("reuse") and self._calibration:
            begun = options["run_dir"] and holds_simulations(Path(options["run_dir"]))
            if not begun and holds_simulations(self._calibration):
                options["reuse"] = [self._calibration]
        parts = {"summary": self.summary, "constraint": self.constraint, **self._shown}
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


class _Builder(Parts):
    def __init__(self, text: StudyText, stated: TopLevel) -> None:
        super().__init__(text)
        self.stated = stated
        self.accounts: dict[str, Observed] = {}
        self._results: dict[Path, Result] = {}
        self._origins: dict[str, Origin] = {}
        self._written: dict[str, str] = {}
        self._used = [UsedFile("study file", text.path.name, text.digest)]

    def study(self) -> Study:
        stated = self.stated
        given = self._given()
        prior = self._prior(given.prior if given else {})
        parts: dict[str, Any] = {}
        if given and stated.simulator is None:
            summary = stated.summary and self.function(stated.summary, "summary")
            parts = {"simulator": given.simulator, "summary": summary}
        elif stated.experiments:
            tables = stated.experiments.items()
            parts["experiments"] = {n: self._experiment(t, "experiments", n) for n, t in tables}
        else:
            only = self._experiment(stated)
            parts = {key: part for key, part in vars(only).items() if key != "settings"}
        for key in ("distance", "constraint"):
            if (value := getattr(stated, key)) is not None:
                named = key == "distance" and ":" not in value and not value.endswith(".py")
                parts[key] = value if named else self.function(value, key)
        with self.at("distance"):
            find_distance(parts.get("distance", "euclidean"))
        for name in stated.include:
            with self.at("include"):
                self.files += self._included(name)

        table = getattr(stated, stated.method)
        options = table.stated() if table else {}
        for key, value in options.items():
            if OPTIONS[key].kind == "function" and isinstance(value, str):
                options[key] = self.function(value, stated.method, key)
            elif OPTIONS[key].kind == "paths":
                options[key] = [self.base / Path(name).expanduser() for name in value]
                self.files += filter(Path.exists, options[key])  # A resumed run needs none.
        options.pop("run_dir", None)
        options |= {"given": given.problem} if given else {}
        shown = {key: own | getattr(stated, key) for key, own in self.shown.items()}
        with self.at():
            problem = Problem(prior, **parts, **shown) if self.accounts else None
            if problem is not None:
                problem.origins = self._origins
                problem.allows(prior.values(np.zeros(prior.dimension)))
        return Study(
            path=self.text.path,
            method=stated.method,
            options=options,
            prior=prior,
            simulator=problem.simulator if problem else parts["simulator"],
            summary=parts.get("summary"),
            constraint=parts.get("constraint"),
            problem=problem,
            accounts=self.accounts,
            run_dir=run_dir_of(self.text),
            _files=tuple(self.files),
            _shown=shown,
            _calibration=given.run_dir if given else None,
        )

    def _given(self) -> Study | None:
        """The calibration that a failure probability follows."""
        if (name := self.stated.calibration) is None:
            return None
        with self.at(self.stated.method, "given"):
            path = study_path(self.base / Path(name).expanduser())
            if "failure_probability" in read_study_text(path).content:
                raise InputError(f"{name} has no data. Name the study file of the calibration.")
            found = load_study(path)
        self.files += found.paths()
        return found

    def _experiment(self, own: ExperimentTable | TopLevel, *keys: str) -> Experiment:
        """One of the experiments, or the study's only one. It takes what it lacks from the top."""

        def stated(key: str) -> tuple[Any, tuple[str, ...]]:
            if getattr(own, key) is None:
                return getattr(self.stated, key), (key,)
            return getattr(own, key), (*keys, key)

        table, where = stated("observed")
        model = getattr(stated("noise")[0], "model", None)
        limits = model == "gaussian" and stated("summary")[0] is None
        times = [each.times for each in stated("simulator")[0].output or ()]
        column = next((each for each in times if isinstance(each, str)), None)
        data = table and StudyData(self, table, where, limits=limits, times=column)
        spec, where = stated("simulator")
        with self.at(*where):
            simulator = spec.build(self.base, data.column if data and data.has_file else None)
            self.files += spec.paths(self.base)
        reference, where = stated("summary")
        summary = reference and self.function(reference, *where)
        if data is None:
            return Experiment(simulator, None, summary)
        self.accounts[keys[-1] if keys else ""] = data.account
        table, where = stated("noise")
        noise = table and data.noise(table, where)
        settings = {}
        for name, value in getattr(own, "settings", {}).items():
            with self.at(*keys, "settings", name):
                settings[name] = _setting(value)
        observed = data.data(getattr(simulator, "output_names", None))
        self._origins[keys[-1] if keys else ""] = data.origin(observed)
        with self.at(*keys, "observed", "along"):
            check_along(observed, data.along)
        return Experiment(simulator, observed, summary, noise, settings, data.along)

    def _included(self, name: str) -> list[Path]:
        if (self.base / name).exists():
            return [self.base / name]
        relative = bool(name) and not Path(name).is_absolute()
        if relative and (found := sorted(self.base.glob(name))):
            return found
        raise InputError(f"Nothing matches '{name}'. Paths are relative to the study file.")

    def _prior(self, calibrated: Prior | dict[str, Any]) -> Prior:
        built = {name: calibrated[name] for name in calibrated}
        for name, entry in self.stated.prior.items():
            with self.at("prior", name):
                if name in calibrated:
                    raise InputError("The given study infers it. List only further inputs here.")
                stated = self._without_labels(name, entry)
            if name in TopLevel.model_fields and isinstance(stated, str):
                raise InputError(
                    f"{self.text.place(['prior', name])}: '{name}' belongs at the top of the "
                    "file, above the first [table]."
                )
            if name in built:
                raise InputError(f"{self.text.place(['prior', name])}: {name} is in the file too.")
            if name == "file" and isinstance(stated, str):
                with self.at("prior", name):
                    self._add_priors(stated, built)
            elif name == "posterior" and isinstance(stated, str):
                with self.at("prior", name):
                    entries = self._posterior(stated).as_prior()
                    if twice := [key for key in entries if key in built]:
                        raise InputError(f"{twice[0]} has a prior already.")
                    built |= entries
            elif isinstance(stated, dict) and "posterior" in stated:
                with self.at("prior", name):
                    if len(stated) > 1 or not isinstance(stated["posterior"], str):
                        raise InputError('Give the run folder alone: { posterior = "runs/first" }.')
                    built[name] = self._posterior(stated["posterior"])
            elif isinstance(stated, str) and ":" in stated:
                built[name] = self.function(stated, "prior", name)
            else:
                with self.at("prior", name):
                    built[name] = build_prior(stated, built)
        with self.at("prior"):
            prior = Prior(built)
        prior.written, prior.account = self._written, Account(files=tuple(self._used))
        return prior

    def _without_labels(self, name: str, entry: Any) -> Any:
        """An entry of the prior, once what a report shows of it has been noted."""
        if isinstance(entry, dict):
            entry = dict(entry)
            self.show(name, entry.pop("label", None), entry.pop("unit", None))
        if (text := as_written(entry)) is not None:
            self._written[name] = text
        return entry

    def _posterior(self, name: str) -> Result:
        """One object for each folder, so that its parameters are drawn together."""
        path = self.file(name)
        if (key := path.resolve()) not in self._results:
            try:
                self._results[key] = load(path)
            except RunFolderError as error:
                raise InputError(str(error)) from None
        return self._results[key]

    def _add_priors(self, file: str, built: dict[str, Any]) -> None:
        path = self.file(file)
        for where, name, stated in read_priors(path):
            try:
                if name in built:
                    raise InputError("It has a prior already.")
                built[name] = build_prior(self._without_labels(name, stated), built)
            except InputError as error:
                raise InputError(f"{where}: {name}: {error}") from None
        self._used.append(UsedFile.of("priors", path.name, read_bytes(path)))


def _setting(value: Any) -> Any:
    """A constant, or a tie to a parameter."""
    if not isinstance(value, dict):
        return np.array(value) if isinstance(value, list) else value
    if "tied" not in value or value.keys() - {"tied", "scale", "offset"}:
        raise InputError('Give a number, a text, a list, or a tie such as { tied = "name" }.')
    return Tied(value["tied"], value.get("scale", 1), value.get("offset", 0))
