"""What `predict` and `calibrate` take over from a study."""

from pathlib import Path
from typing import Any

from subsim_ray.api.options import RunOptions
from subsim_ray.cli.study import Study, load_study
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem


def load_inference(path: Path) -> tuple[Study, Problem]:
    """A study that has data, and its problem."""
    study = load_study(path)
    if study.problem is None:
        raise InputError(f"{study.path} is a [{study.method}] study, which has no posterior.")
    return study, study.problem


def split_options(study: Study) -> tuple[dict[str, Any], dict[str, Any]]:
    """The study's settings of its method, and its options for where and how to run."""
    shared = {"seed", *RunOptions.__annotations__}
    settings = {name: value for name, value in study.options.items() if name not in shared}
    options = {name: value for name, value in study.options.items() if name in shared}
    options.pop("keep_outputs", None)
    return settings, options


def beside(folder: Path, *words: object) -> Path:
    """A run folder named after another."""
    return folder.resolve().with_name("-".join(map(str, [folder.resolve().name, *words])))
