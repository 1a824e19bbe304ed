"""Find a study's file and its run folder, without loading the user's code."""

from pathlib import Path

from subsim_ray.cli.output import command_line
from subsim_ray.cli.study_text import StudyText, read_study_text
from subsim_ray.model.errors import RunFolderError


def study_path(path: Path) -> Path:
    """`path`, or the `study.toml` in it if it is a folder."""
    return path / "study.toml" if path.is_dir() else path


def run_dir_of(text: StudyText) -> Path:
    """The run folder that a study names, or else ``runs/<name of the file>`` beside it."""
    tables = [t for key, t in text.content.items() if key != "prior" and isinstance(t, dict)]
    named = next((t["run_dir"] for t in tables if isinstance(t.get("run_dir"), str)), None)
    return text.path.parent / (Path(named).expanduser() if named else Path("runs", text.path.stem))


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
