"""A script that clears up after an embedded Ray, whose agents outlive a killed client.

It reads the name of Ray's temporary folder, and waits for another line or the end of the pipe.
Then it ends what Ray started for that folder, which is unique, and removes it.
"""

import contextlib
import os
import re
import shutil
import signal
import sys
import time
from pathlib import Path


def belongs_to(process: Path, folder: bytes) -> bool:
    command = (process / "cmdline").read_bytes()
    if not command.startswith(b"ray::"):
        option = rb"\0--(temp|logs?)[-_]dir=" + re.escape(folder) + rb"[/\0]"
        return re.search(option, command) is not None
    # It has replaced its arguments by a title, but still holds its log open.
    logs = Path(os.fsdecode(folder)).resolve()
    return any(link.resolve().is_relative_to(logs) for link in (process / "fd").iterdir())


def end_processes(folder: bytes) -> None:
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if belongs_to(process, folder):
                os.kill(int(process.name), signal.SIGKILL)


def main() -> None:
    folder = sys.stdin.buffer.readline().removesuffix(b"\n")
    if not folder:
        return
    if not sys.stdin.buffer.readline():
        time.sleep(1)  # Ray's own processes are dying, and may yet write their logs.
    end_processes(folder)
    shutil.rmtree(os.fsdecode(folder), ignore_errors=True)


if __name__ == "__main__":
    main()
