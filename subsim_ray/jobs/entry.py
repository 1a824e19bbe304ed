"""The cluster's side: what a job runs on the head node.

Every worker of a job imports this module, so it imports little.
"""

import importlib.util
import json
import os
import runpy
import sys
from pathlib import Path

LAYOUT = "subsim-layout.json"
# With the Python that runs Ray, which need not be the one on the head's PATH.
LAUNCH = (
    'cd "${SUBSIM_RAY_ROOT:-.}" && exec "${SUBSIM_RAY_PYTHON:-python}" -m subsim_ray.jobs.entry'
)
_NEEDED = ["numpy", "scipy", "cloudpickle", "click", "pydantic", "rich", "typing_extensions"]
_NEEDED += ["tomli"] * (sys.version_info < (3, 11))


def settle_in() -> None:
    """Make this process see the study's files as `subsim-ray run` does in the study's folder."""
    root = Path.cwd()
    os.environ.update(SUBSIM_RAY_ROOT=str(root), SUBSIM_RAY_PYTHON=sys.executable)
    if (root / LAYOUT).exists():
        layout = json.loads((root / LAYOUT).read_bytes())
        os.chdir(root / layout["folder"])
        # Last on the path, where a file such as signal.py hides no library.
        sys.path += [str(root / folder) for folder in layout["import_path"]]


def run_folder(stated: str) -> Path:
    """Outside the job's own folder, which is a cache that Ray reuses and clears."""
    home = Path.home() / Path(os.environ.get("SUBSIM_RAY_RUNS") or "subsim-runs").expanduser()
    return home / Path(stated).expanduser()


def main(action: str, stated: str, *arguments: str) -> None:
    """Run a study, show a run's status, or send its folder."""
    folder = run_folder(stated)
    if action != "run" and not (folder / "manifest.json").is_file():
        _fail(4, f"The cluster has no run in {folder}. Check the name, or give --run-dir.")
    if action == "send":
        from subsim_ray.jobs.transfer import offer

        offer(folder)
        return
    if missing := [name for name in _NEEDED if importlib.util.find_spec(name) is None]:
        _fail(
            5,
            f"The cluster's Python, {sys.executable}, lacks {', '.join(missing)}. Install them on "
            f"every node, or submit with: {' '.join(f'--pip {name}' for name in missing)}",
        )
    if action == "run":
        settle_in()
        # Whatever the study says about addresses and back ends was meant for another machine.
        sys.argv[1:] = ["run", f"--run-dir={folder}", f"--address={os.environ['RAY_ADDRESS']}"]
    else:
        sys.argv[1:] = ["status", str(folder)]
    sys.argv += arguments
    runpy.run_module("subsim_ray.cli", run_name="__main__")


def _fail(code: int, message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(code)


if __name__ == "__main__":
    main(*sys.argv[1:])
