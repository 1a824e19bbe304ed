"""What building any part of a study takes: its files, its functions, and the line of an error."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.study.text import StudyText
from subsim_ray.study.user_code import load_object, own_trace, source_path


class Parts:
    """Loads what a study names, and keeps a list of the files that it comes from."""

    def __init__(self, text: StudyText) -> None:
        self.text, self.base = text, text.path.absolute().parent
        self.files: list[Path] = []
        self.shown: dict[str, dict[str, str]] = {"labels": {}, "units": {}}
        """The arguments of these names, from all the places in the file that give some."""

    def show(self, name: str, label: Any, unit: Any) -> None:
        for key, text in (("label", label), ("unit", unit)):
            if text is not None and not isinstance(text, str):
                raise InputError(f"{key} must be text in quotes, not {text!r}.")
            if text is not None:
                self.shown[f"{key}s"][name] = text

    @contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Say where in the file an error comes from."""
        try:
            yield
        except Exception as error:
            message = str(error) if isinstance(error, InputError) else own_trace(error, self.files)
            if message is None:
                raise
            name = f"{'.'.join(keys)}: " if keys else ""
            raise InputError(f"{self.text.place(keys)}: {name}{message}") from error

    def function(self, reference: str, *keys: str) -> Any:
        with self.at(*keys):
            self.files += filter(None, [source_path(reference, self.base)])
            return load_object(reference, self.base)

    def file(self, name: str) -> Path:
        """Its path, as messages should give it."""
        self.files.append(self.base / Path(name).expanduser())
        return self.text.path.parent / Path(name).expanduser()
