"""Showing a run's progress: a live bar in a terminal, plain lines anywhere else."""

import sys
import time
import warnings
from collections.abc import Callable

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from subsim_ray.engine.progress import Progress
from subsim_ray.model.errors import InputWarning

_PLAIN_EVERY = 30.0


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{seconds:.0f} s"


def status_line(progress: Progress) -> str:
    parts = [f"{progress.done:,}/{progress.total:,}"]
    if progress.tolerance is not None:
        parts.append(f"tolerance {progress.tolerance:.4g}")
    if progress.acceptance_rate is not None:
        parts.append(f"acceptance {progress.acceptance_rate:.0%}")
    parts.append(f"{progress.n_failed:,} failed")
    if progress.retries:
        parts.append(f"{progress.retries:,} retried")
    if progress.seconds_left is not None:
        parts.append(f"about {duration(progress.seconds_left)} left")
    elif progress.stage_seconds_left is not None:
        parts.append(f"{duration(progress.stage_seconds_left)} left in this stage")
    if progress.quiet_seconds > 30:
        parts.append(f"none finished for {duration(progress.quiet_seconds)}")
    return ", ".join(parts)


class Display:
    """Takes snapshots and shows what is new in them, on standard error.

    `mode` is True, False, None (on in a terminal or notebook) or the user's own function.
    """

    def __init__(self, mode: bool | Callable[[Progress], None] | None) -> None:
        self._callback = mode if callable(mode) else None
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self._terminal = self._console.is_terminal and not self._console.is_jupyter
        wanted = self._terminal or self._console.is_jupyter if mode is None else mode
        self._on = bool(wanted) and self._callback is None
        self._live: Live | None = None
        self._said: set[str] = set()
        self._spoke = time.monotonic()

    def __call__(self, progress: Progress) -> None:
        if self._callback is not None:
            self._callback(progress)
        for notice in self._new(progress.notices):
            if self._on:
                self._say(f"Note: {notice}")
            else:  # Silence must not hide why a run is waiting.
                warnings.warn(notice, InputWarning, stacklevel=2)
        if not self._on:
            return
        for line in self._new(progress.finished):
            self._say(line)
        if self._terminal:
            self._draw(progress)
        elif progress.total and time.monotonic() - self._spoke > _PLAIN_EVERY:
            self._say(f"{progress.label}: {status_line(progress)}")

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()

    def _new(self, lines: tuple[str, ...]) -> list[str]:
        new = [line for line in lines if line not in self._said]
        self._said.update(new)
        return new

    def _say(self, line: str) -> None:
        self._spoke = time.monotonic()
        if self._terminal:
            self._console.print(line)
        else:
            print(line, file=sys.stderr, flush=True)

    def _draw(self, progress: Progress) -> None:
        row = Table.grid(padding=(0, 1))
        bar = ProgressBar(progress.total or None, progress.done, width=12)
        row.add_row(
            Text(progress.label), bar, Text(status_line(progress) if progress.total else "")
        )
        if self._live is None:
            redirect = sys.stdout.isatty()  # Or the user's prints would leave their pipe.
            self._live = Live(
                console=self._console, transient=True, auto_refresh=False, redirect_stdout=redirect
            )
            self._live.start()
        self._live.update(row, refresh=True)
