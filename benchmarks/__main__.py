"""List the benchmarks, under the question that each folder answers."""

import argparse
import ast
from pathlib import Path

from benchmarks.paths import ROOT


def headline(path: Path) -> str:
    """The docstring's first line. The file is not imported, since some need other packages."""
    return (ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "").partition("\n")[0]


def scripts(folder: Path) -> dict[str, Path]:
    """The files under `folder` that can be run, by the name that `python -m` takes."""
    found = {}
    for path in folder.rglob("*.py"):
        if '\nif __name__ == "__main__":' in path.read_text("utf-8"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            found[name.removesuffix(".__main__")] = path
    return dict(sorted(found.items()))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("Run each as `python -m NAME`. With --help it says more.")
    for package in sorted((ROOT / "benchmarks").glob("*/__init__.py")):
        print(f"\n{headline(package)}")
        for name, path in scripts(package.parent).items():
            print(f"  {name:<40} {headline(path)}")


if __name__ == "__main__":
    main()
