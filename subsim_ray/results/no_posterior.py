"""The base of results whose samples are something other than a posterior."""

from typing import NoReturn

from subsim_ray.model.errors import InputError
from subsim_ray.results.result import Result


class NoPosterior(Result):
    """Adjusting or smoothing such samples would give plausible nonsense."""

    def adjusted(self) -> NoReturn:
        self._refuse("adjusted")

    def draw(self, n: int, seed: int | None = None) -> NoReturn:
        self._refuse("draw")

    def _refuse(self, name: str) -> NoReturn:
        raise InputError(
            f"{name}() needs a posterior, and this is a run of {self.run.manifest.method}. "
            "Use its `samples` as they are."
        )
