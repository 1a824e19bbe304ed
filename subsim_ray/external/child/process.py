"""Run a program once, and watch what it prints."""

import contextlib
import itertools
import math
import os
import re
import selectors
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from subsim_ray.external.child.keeper import POLL, Keeper

LOG_BYTES = 64 * 1024
"""How much of a stream is kept, unless it holds the answer: half from each end."""

_CHUNK = 64 * 1024


def shortened(head: bytes, tail: bytes, size: int) -> bytes:
    """The two ends of a text of `size` bytes, with a note of what lay between."""
    missing = size - len(head) - len(tail)
    return head + (f"\n[... {missing} bytes left out ...]\n".encode() if missing else b"") + tail


def _paragraph(text: str) -> str:
    first, *rest = (line.strip() for line in text.split("\n"))
    return "\n  ".join([first, *itertools.takewhile(bool, rest[:2])])


class Stream:
    """Keeps the two ends of a stream, and looks for patterns in all of it, line by line."""

    def __init__(self, patterns: Sequence[str], limit: int = LOG_BYTES) -> None:
        self._from_match: dict[str, str] = {}
        self.size = 0
        self._patterns = [re.compile(pattern, re.MULTILINE) for pattern in patterns]
        self._room = limit - LOG_BYTES // 2
        self._head = bytearray()
        self._tail = b""
        self._open_line = b""

    def feed(self, data: bytes) -> None:
        """Take the next bytes; none at all mean the end."""
        self.size += len(data)
        room = self._room - len(self._head)
        self._head += data[:room]
        self._tail = (self._tail + data[room:])[-LOG_BYTES // 2 :]
        if self._patterns:
            self._search(self._open_line + data, at_end=not data)

    def _search(self, data: bytes, at_end: bool) -> None:
        lines, ended, self._open_line = data.rpartition(b"\n")
        if at_end or len(self._open_line) > _CHUNK:
            # A line without end is searched in pieces that overlap.
            lines, self._open_line = data, self._open_line[-1024:]
        text = lines.decode(errors="replace").replace("\r\n", "\n").removesuffix("\r")
        for pattern in self._patterns:
            if (so_far := self._from_match.get(pattern.pattern)) is not None:
                if ended or at_end:  # A message's next lines may come in a later piece.
                    self._from_match[pattern.pattern] = f"{so_far}\n{text[:400]}"[:400]
            elif match := pattern.search(text):
                start = max(text.rfind("\n", 0, match.start()) + 1, match.start() - 100)
                self._from_match[pattern.pattern] = text[start : start + 400]

    @property
    def found(self) -> dict[str, str]:
        """The first line that matched, with those that continue it, by pattern."""
        return {pattern: _paragraph(text) for pattern, text in self._from_match.items()}

    @property
    def whole(self) -> bool:
        """Whether nothing was left out."""
        return self.size == len(self._head) + len(self._tail)

    @property
    def data(self) -> bytes:
        """What was kept."""
        return shortened(bytes(self._head), self._tail, self.size)


@dataclass(frozen=True)
class Outcome:
    """How a program ended. `code` is None after a time-out, and negative for a signal."""

    code: int | None
    left_processes: bool
    stdout: Stream
    stderr: Stream


def run_program(
    keeper: Keeper,
    path: str,
    argv: Sequence[str],
    env: Mapping[str, str],
    folder: Path,
    stdin: str | None,
    timeout: float | None,
    streams: tuple[Stream, Stream],
) -> Outcome:
    """Run a program to its end. However this returns or raises, none of its processes is left."""
    with contextlib.ExitStack() as ours:
        pipes: dict[int, Stream] = {}
        try:
            with contextlib.ExitStack() as theirs:
                source = folder / stdin if stdin else Path(os.devnull)
                fds = [theirs.enter_context(source.open("rb")).fileno()]
                for stream in streams:
                    read_end, write_end = os.pipe()
                    ours.callback(os.close, read_end)
                    theirs.callback(os.close, write_end)
                    os.set_blocking(read_end, False)
                    pipes[read_end] = stream
                    fds.append(write_end)
                keeper.start(path, argv, env, folder, fds)
            if _follow(keeper, pipes, timeout):
                code: int | None
                code, left_processes = keeper.wait()
            else:
                keeper.stop()
                code, left_processes = None, False
        except BaseException:
            keeper.close()
            raise
        for fd, stream in pipes.items():
            with contextlib.suppress(BlockingIOError):
                while data := os.read(fd, _CHUNK):
                    stream.feed(data)
            stream.feed(b"")
    return Outcome(code, left_processes, *streams)


def _follow(keeper: Keeper, pipes: Mapping[int, Stream], timeout: float | None) -> bool:
    """Read the pipes until the program has ended (True) or its time is up."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    with selectors.PollSelector() as selector:
        for source in (keeper.link.fileno(), *pipes):
            selector.register(source, selectors.EVENT_READ)
        while True:
            left = deadline - time.monotonic()
            for key, _ in selector.select(min(POLL, left)):
                if key.fd not in pipes:
                    return True
                if data := os.read(key.fd, _CHUNK):
                    pipes[key.fd].feed(data)
                else:
                    selector.unregister(key.fd)
            if left <= 0:
                return False
