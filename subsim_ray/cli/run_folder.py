"""Find and name run folders, without loading the user's code."""

from pathlib import Path

from subsim_ray.cli.output import command_line
from subsim_ray.model.errors import RunFolderError
from subsim_ray.study.text import read_study_text, run_dir_of, study_path


def find_run(path: Path) -> Path:
    """The run folder that a user means: `path` itself, or that of the study at `path`."""
    study = study_path(path)
    if (path / "manifest.json").exists() or study.suffix.lower() != ".toml" or not study.is_file():
        return path
    folder = run_dir_of(read_study_text(study))
    if not folder.exists():
        raise RunFolderError(
            f"{study} has no run in {folder}. Start one with: {command_line('run', study)}\n"
            "If it ran with --run-dir, give that folder."
        )
    return folder


def beside(folder: Path, *words: object) -> Path:
    """A run folder named after another."""
    return folder.resolve().with_name("-".join(map(str, [folder.resolve().name, *words])))
