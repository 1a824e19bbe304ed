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

from subsim_ray.engine.progress import Progress, duration
from subsim_ray.model.errors import InputWarning

_PLAIN_EVERY = 30.0


def status_line(progress: Progress) -> str:
    parts = [f"{progress.done:,}/{progress.total:,}"]
    if progress.tolerance is not None:
        parts.append(f"tolerance {progress.tolerance:.4g}")
    if progress.acceptance_rate is not None:
        parts.append(f"acceptance {progress.acceptance_rate:.0%}")
    parts.append(f"{progress.n_failed:,} failed")
    if progress.retries:
        parts.append(f"{progress.retries:,} retried")
    if progress.workers > 1:
        parts.append(f"{progress.busy:,} of {progress.workers:,} workers busy")
    if progress.nodes > 1:
        parts.append(f"{progress.nodes:,} nodes")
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
        self._cluster = (1, 0)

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
        cluster = progress.nodes, progress.workers
        if progress.nodes and cluster != self._cluster and max(cluster[0], self._cluster[0]) > 1:
            nodes = f"{progress.nodes:,} node{'s' * (progress.nodes > 1)}"
            self._say(f"Ray has {nodes}, with room for {progress.workers:,} at once.")
            self._cluster = cluster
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
