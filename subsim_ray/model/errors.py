"""The errors and warnings of the package."""

import shlex
from collections.abc import Mapping


class SubsimError(Exception):
    """Base of the errors whose message is meant for the user, cause and cure included."""


class InputError(SubsimError, ValueError):
    """Something that the user stated cannot be used."""


class RunFolderError(SubsimError, RuntimeError):
    """The run folder is in use, unreadable or cannot be written."""


class SimulatorError(SubsimError, RuntimeError):
    """The user's code stopped the run. The message holds its traceback and parameters."""


class SimulatorUnavailable(SubsimError, RuntimeError):
    """The simulator could not be asked, which says nothing about the parameters.

    It stops the run whatever `on_failure` says, and never counts as a failed simulation.
    """


class MissingExtra(SubsimError, ImportError):
    """An optional package is not installed."""

    @classmethod
    def of(cls, package: str, extra: str) -> "MissingExtra":
        """The error for `package`, which the extra named `extra` provides."""
        # One at a time, the three of this extra would take three attempts.
        needed = "arviz h5netcdf h5py" if extra == "arviz" else shlex.quote(package)
        return cls(
            f"This needs {package}, which is not installed. In a checkout of subsim_ray, run: "
            f'pip install ".[{extra}]" (or, anywhere: pip install {needed})'
        )


class SimulationFailed(Exception):
    """What a simulator raises for "no answer at these parameters".

    Parameters
    ----------
    message
        Why, with whatever helps to find the cause, such as the tail of a log.
    files
        Contents by relative path. Those of the first few failures are kept in the run folder.
    """

    def __init__(self, message: str = "", files: Mapping[str, bytes] | None = None) -> None:
        super().__init__(message)
        self.files = dict(files or {})


class InputWarning(UserWarning):
    """Something about the problem or the settings deserves a look."""


class ResultWarning(UserWarning):
    """The result is worth less than it may seem."""
